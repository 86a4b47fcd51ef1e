"""ETS, ARIMA, Theta and the other classical models of StatsForecast."""

from __future__ import annotations

import copy
from typing import Any, ClassVar

import numpy as np

from forecastle import log
from forecastle.core.forecast import Forecast
from forecastle.core.nanops import nan_quantiles
from forecastle.core.panel import Panel
from forecastle.models.baselines.naive import LocalModel
from forecastle.models.statistical.statsforecast_base import StatsForecastModel

_DEFAULTS = {**LocalModel.defaults, "prediction_intervals": None}


class AutoETS(StatsForecastModel):
    """Exponential smoothing with error, trend and season chosen by AICc."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "distribution": None,
        "model": "ZZZ",
        "damped": None,
        "phi": None,
    }
    _seconds_per_value = (3e-5, 2.5e-4)
    _max_period = 24  # A longer season is ignored, since a state for each phase is very slow.

    def _estimator(self, panel: Panel, period: int) -> Any:
        estimator = super()._estimator(panel, period if period <= self._max_period else 1)
        if estimator.season_length == 1:
            estimator.model = estimator.model[:2] + "N"
        return estimator


class ETS(AutoETS):
    """Exponential smoothing with additive error, trend and season."""

    defaults: ClassVar = {**AutoETS.defaults, "model": "AAA", "damped": False}
    _seconds_per_value = (1e-5, 3e-5)


class AutoCES(StatsForecastModel):
    """Complex exponential smoothing."""

    defaults: ClassVar = {**_DEFAULTS, "model": "Z", "distribution": None}
    _seconds_per_value = (1e-4, 2e-4)


class ARIMA(StatsForecastModel):
    """ARIMA of a given order."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "distribution": None,
        "order": (1, 1, 1),
        "seasonal_order": (0, 0, 0),
        "include_mean": True,
        "include_drift": False,
        "include_constant": None,
        "method": "CSS-ML",
        "blambda": None,
        "biasadj": False,
        "fixed": None,
    }


class AutoARIMA(StatsForecastModel):
    """Seasonal ARIMA with its order found by a stepwise search.

    The search takes minutes for a long season or history. With ``decompose``, STL then takes the
    season out, and the search is for a plain ARIMA of the recent rest.
    """

    defaults: ClassVar = {
        **_DEFAULTS,
        **dict.fromkeys(("d", "D", "ic", "method", "truncate", "trace", "distribution")),
        **dict.fromkeys(("test", "test_kwargs", "seasonal_test", "seasonal_test_kwargs")),
        **dict.fromkeys(("blambda", "biasadj")),
        "max_d": 2,
        "max_D": 1,
        "max_order": 5,
        "max_p": 5,
        "max_q": 5,
        "max_P": 2,
        "max_Q": 2,
        "start_p": 2,
        "start_q": 2,
        "start_P": 1,
        "start_Q": 1,
        "stationary": False,
        "seasonal": True,
        "stepwise": True,
        "nmodels": 94,
        "approximation": True,
        "allowdrift": True,
        "allowmean": True,
        "decompose": True,
    }
    _not_passed_on = (*LocalModel.defaults, "decompose")
    _seconds_per_value, _seconds_per_search = (3e-4, 1.5e-3), 0.12
    _max_search_size = 600  # Beyond this season times length, one search takes about a second.
    _stl_seasons, _stl_steps = 14, 300  # After STL, the longer of these two histories is read.

    def _decomposes(self, panel: Panel) -> bool:
        settings = self.hyperparameters
        period = self._season_length(panel)
        slow = period > 1 and period * np.median(panel.lengths) > self._max_search_size
        return bool(slow and settings["decompose"] and settings["seasonal"])

    def _recent(self, panel: Panel) -> Panel:
        panel, seasons = super()._recent(panel), self._stl_seasons * self._season_length(panel)
        return panel.last(max(seasons, self._stl_steps)) if self._decomposes(panel) else panel

    def _rate(self, panel: Panel) -> float:
        return self._seconds_per_value[0] if self._decomposes(panel) else super()._rate(panel)

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        if self._decomposes(panel):
            steps = self._recent(panel).lengths.max()
            log.note(f"AutoARIMA takes the season out by STL, and reads the last {steps} steps.")
        return super().predict(panel, future)

    def _estimator(self, panel: Panel, period: int) -> Any:
        from statsforecast import models

        if period == 1 or not self._decomposes(panel):
            return super()._estimator(panel, period)
        return models.MSTL(period, trend_forecaster=super()._estimator(panel, 1))


class Theta(StatsForecastModel):
    """The standard Theta method."""

    defaults: ClassVar = {**_DEFAULTS, "decomposition_type": "multiplicative"}


class DynamicOptimizedTheta(Theta):
    """Theta with an optimised, continually revised trend line."""


class AutoTheta(Theta):
    """The best fitting of four Theta variants."""

    defaults: ClassVar = {**Theta.defaults, "model": None, "distribution": None}
    _seconds_per_value = (8e-5, 8e-5)


class MSTL(StatsForecastModel):
    """STL for each natural cycle that the history covers twice, then ETS on what remains.

    Its ``seasonal_period`` may be a list of several.
    """

    defaults: ClassVar = {
        **_DEFAULTS,
        "trend_forecaster": None,
        "stl_kwargs": None,
    }
    _seconds_per_value = (5e-5, 1e-4)

    def _season_length(self, panel: Panel) -> int:
        return int(np.min(self.hyperparameters["seasonal_period"] or panel.axis.season_length))

    def _estimator(self, panel: Panel, period: int) -> Any:
        """Return only the periods, since the estimator depends on the length of each series."""
        given = self.hyperparameters["seasonal_period"]
        return [round(cycle) for cycle in np.atleast_1d(given or panel.axis.cycles)]

    def _forecast(self, estimator: Any, values: np.ndarray) -> Forecast:
        from statsforecast import models

        periods = [period for period in estimator if 1 < period < len(values) / 2]
        arguments = copy.deepcopy(self._arguments)
        trend = arguments.get("trend_forecaster", models.AutoETS())
        return super()._forecast(models.MSTL(periods, **arguments) if periods else trend, values)


class StatEnsemble(StatsForecastModel):
    """The median of AutoETS, AutoARIMA and AutoTheta."""

    _seconds_per_value, _seconds_per_search = (4e-4, 1.8e-3), 0.12

    def _estimator(self, panel: Panel, period: int) -> Any:
        members = AutoETS(self.task), AutoARIMA(self.task, decompose=False), AutoTheta(self.task)
        return [member._estimator(panel, period) for member in members]

    def _forecast(self, estimator: Any, values: np.ndarray) -> Forecast:
        parts = [StatsForecastModel._forecast(self, member, values) for member in estimator]
        mean = np.median([part.mean for part in parts], axis=0)
        return parts[0].with_values(mean, np.median([part.quantiles for part in parts], axis=0))


class StatsForecast(StatsForecastModel):
    """Any of StatsForecast's model objects, as ``model``. It may also be the key itself."""

    defaults: ClassVar = {**LocalModel.defaults, "model": None}
    _not_passed_on = tuple(defaults)
    _seconds_per_value = (2e-4, 5e-4)

    def _estimator(self, panel: Panel, period: int) -> Any:
        model = self.hyperparameters["model"]
        if isinstance(model, type) or not hasattr(model, "forecast"):
            raise ValueError(f"model must be one of StatsForecast's model objects, got {model!r}.")
        return model

    def _forecast(self, estimator: Any, values: np.ndarray) -> Forecast:
        horizon, levels = self.task.horizon, self.task.quantile_levels
        try:
            return super()._forecast(estimator, values)
        except Exception:  # The model has no intervals, so they come from the series' changes.
            mean = np.asarray(estimator.forecast(y=values, h=horizon)["mean"], float)
        lags = np.arange(1, horizon + 1).clip(max=len(values) // 2)
        changes = [values[lag:] - values[:-lag] for lag in lags]
        offsets = [nan_quantiles(change - np.median(change), levels) for change in changes]
        return Forecast(mean, mean[:, None] + offsets, levels)
