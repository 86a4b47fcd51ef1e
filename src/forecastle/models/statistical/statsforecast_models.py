"""StatsForecast's models, fitted to each series as it is forecast."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from forecastle import log
from forecastle.core.forecast import Forecast
from forecastle.core.nanops import forward_fill, nan_quantiles
from forecastle.core.panel import Panel
from forecastle.errors import check_choice
from forecastle.models.base import Cost, Model
from forecastle.models.traits import EVENTS, Traits

_SHARED = {"seasonal_period": None, "max_ts_length": 2500, "n_jobs": None}
_WORTH_A_POOL = 4.0  # seconds of work left; starting the processes costs about two
_LONGEST_STATE_SEASON = 24  # a state for each phase makes longer ones very slow
_IMPORT_SECONDS, _VALUES_PER_SERIES = 1.5, 30  # a series' fixed cost, in values that take as long
_PROBED_SERIES = 8  # which are timed, to see whether a pool pays
_CHUNKS_PER_JOB = 8  # series differ in cost, and small chunks even that out
_RECENT_HORIZONS, _RECENT_STEPS = 4, 50  # enough for the deciles of sparse demand
_MAX_SEASONAL_SEARCH = 600  # season times length; beyond it, a series takes a good part of a second
_DECOMPOSED_SEASONS, _DECOMPOSED_STEPS = 14, 300


class StatsForecastModel(Model):
    """Hyperparameters other than the shared ones go to the StatsForecast class unchanged."""

    defaults: ClassVar[Mapping[str, Any]] = _SHARED
    _traits = Traits(
        priority=4,
        prior_weight=0.3,
        libraries=("statsforecast.models",),
        loops_over_series=True,
        covariate_regressor=EVENTS,
    )
    _library_name: ClassVar[str | None] = None
    _not_passed_on: ClassVar[tuple[str, ...]] = tuple(_SHARED)
    _seconds_per_value: ClassVar[tuple[float, float]] = (3e-5, 3e-5)  # without and with seasons

    def cost(self, panel: Panel) -> Cost:
        values = float((self._recent(panel).lengths + _VALUES_PER_SERIES).sum())
        return Cost(predict=self._rate(panel) * values, startup=_IMPORT_SECONDS)

    def _rate(self, panel: Panel) -> float:
        return self._seconds_per_value[self._season_length(panel) > 1]

    def _recent(self, panel: Panel) -> Panel:
        return panel.last(self.hyperparameters["max_ts_length"] or panel.lengths)

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        panel, horizon = self._recent(panel), future.shape[1]
        self._estimator(panel, 1)  # Bad hyperparameters fail here, and not once per series.
        probe = np.zeros(len(panel), bool)
        probe[:: max(len(panel) // _PROBED_SERIES, 2)] = True
        forecast = Forecast.missing(len(panel), horizon, self.task.quantile_levels)
        started = time.perf_counter()
        forecast.put(probe, self._predict_serially(panel.take(probe), horizon))
        work = (time.perf_counter() - started) * (~probe).sum() / probe.sum()

        rest, jobs = np.flatnonzero(~probe), self.hyperparameters["n_jobs"]
        jobs = (
            min(jobs, self.task.threads)
            if isinstance(jobs, int) and jobs > 0
            else self.task.threads
        )
        if jobs == 1 or work < _WORTH_A_POOL:
            forecast.put(rest, self._predict_serially(panel.take(rest), horizon))
            return forecast
        from joblib import Parallel, delayed, parallel_config

        chunks = np.array_split(rest, min(_CHUNKS_PER_JOB * jobs, len(rest)))
        with parallel_config("loky", n_jobs=jobs, inner_max_num_threads=1):
            parts = Parallel(max_nbytes=None, idle_worker_timeout=10)(
                delayed(self._predict_serially)(panel.take(chunk).compact(), horizon)
                for chunk in chunks
            )
        forecast.put(rest, Forecast.concatenate(parts))
        return forecast

    def _predict_serially(self, panel: Panel, horizon: int) -> Forecast:
        forecast = Forecast.missing(len(panel), horizon, self.task.quantile_levels)
        period = self._season_length(panel)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for number in range(len(panel)):
                values = _without_gaps(panel.series(number), period)
                if len(values) > 2 and np.ptp(values) == 0:
                    forecast.mean[number] = forecast.quantiles[number] = values[0]
                    continue
                estimator = self._estimator(panel, period if len(values) >= 2 * period else 1)
                try:
                    forecast.mean[number], forecast.quantiles[number] = self._forecast(
                        estimator, values, horizon
                    )
                except Exception:  # The library raises many kinds; NaN calls for the fallback.
                    continue
        return forecast

    def _estimator(self, panel: Panel, period: int) -> Any:
        from statsforecast import models

        arguments = {k: v for k, v in self.hyperparameters.items() if k not in self._not_passed_on}
        kind = getattr(models, self._library_name or type(self).__name__)
        return kind(season_length=period, **arguments)

    def _forecast(
        self, estimator: Any, values: np.ndarray, horizon: int
    ) -> tuple[np.ndarray, np.ndarray]:
        levels = self.task.quantile_levels
        widths = [round(abs(200 * level - 100), 6) for level in levels]
        asked = sorted(set(widths) - {0}) or None
        result = estimator.forecast(y=values, h=horizon, level=asked)
        keys = [
            "mean" if not width else f"{'lo' if level < 0.5 else 'hi'}-{width}"
            for level, width in zip(levels, widths, strict=True)
        ]
        return np.asarray(result["mean"]), np.column_stack([result[key] for key in keys])


def _without_gaps(values: np.ndarray, period: int) -> np.ndarray:
    """Fill a gap with the value one season earlier, or failing that with the one before it."""
    if not np.isnan(values).any():
        return values.copy()
    cycles = np.pad(values, (0, -len(values) % period), constant_values=np.nan).reshape(-1, period)
    filled = forward_fill(forward_fill(cycles.T).T.ravel()[: len(values)])
    return filled[np.isnan(filled).sum() :]


class AutoETS(StatsForecastModel):
    """Exponential smoothing with error, trend and season chosen by AICc."""

    defaults: ClassVar[Mapping[str, Any]] = {**_SHARED, "model": "ZZZ", "damped": None, "phi": None}
    _library_name = "AutoETS"
    _seconds_per_value = (3e-5, 2.5e-4)

    def _estimator(self, panel: Panel, period: int) -> Any:
        estimator = super()._estimator(panel, period if period <= _LONGEST_STATE_SEASON else 1)
        if estimator.season_length == 1:
            estimator.model = estimator.model[:2] + "N"
        return estimator


class ETS(AutoETS):
    """Exponential smoothing with additive error, trend and season."""

    defaults: ClassVar[Mapping[str, Any]] = {**AutoETS.defaults, "model": "AAA", "damped": False}
    _seconds_per_value = (1e-5, 3e-5)


class AutoCES(StatsForecastModel):
    """Complex exponential smoothing."""

    defaults: ClassVar[Mapping[str, Any]] = {**_SHARED, "model": "Z"}
    _seconds_per_value = (1e-4, 2e-4)


class ARIMA(StatsForecastModel):
    """ARIMA of a given order."""

    defaults: ClassVar[Mapping[str, Any]] = {
        **_SHARED,
        "order": (1, 1, 1),
        "seasonal_order": (0, 0, 0),
        "include_mean": True,
        "include_drift": False,
        "include_constant": None,
        "method": "CSS-ML",
        **{"blambda": None, "biasadj": False, "fixed": None},
    }


class AutoARIMA(StatsForecastModel):
    """Seasonal ARIMA with its order found by a stepwise search.

    The search takes minutes for a long season or history. With ``decompose``, STL then takes the
    season out, and the search is for a plain ARIMA of the recent rest.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        **_SHARED,
        **{"d": None, "D": None, "max_d": 2, "max_D": 1, "max_order": 5},
        **{"max_p": 5, "max_q": 5, "max_P": 2, "max_Q": 2},
        **{"start_p": 2, "start_q": 2, "start_P": 1, "start_Q": 1},
        **{"stationary": False, "seasonal": True, "stepwise": True, "nmodels": 94},
        **{"approximation": True, "allowdrift": True, "allowmean": True},
        "decompose": True,
    }
    _not_passed_on = (*_SHARED, "decompose")
    _seconds_per_value = (3e-4, 1.5e-3)

    def _decomposes(self, panel: Panel) -> bool:
        settings, period = self.hyperparameters, self._season_length(panel)
        slow = period > 1 and period * np.median(panel.lengths) > _MAX_SEASONAL_SEARCH
        return bool(slow and settings["decompose"] and settings["seasonal"])

    def _recent(self, panel: Panel) -> Panel:
        panel, seasons = super()._recent(panel), _DECOMPOSED_SEASONS * self._season_length(panel)
        return panel.last(max(seasons, _DECOMPOSED_STEPS)) if self._decomposes(panel) else panel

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

    defaults: ClassVar[Mapping[str, Any]] = {**_SHARED, "decomposition_type": "multiplicative"}


class DynamicOptimizedTheta(Theta):
    """Theta with an optimised, continually revised trend line."""


class AutoTheta(Theta):
    """The best fitting of four Theta variants."""

    _seconds_per_value = (8e-5, 8e-5)


class MSTL(StatsForecastModel):
    """STL for each natural cycle that the history covers twice, then ETS on what remains."""

    _seconds_per_value = (5e-5, 1e-4)

    def _estimator(self, panel: Panel, period: int) -> Any:
        given = self.hyperparameters["seasonal_period"]
        return [int(given)] if given else [round(cycle) for cycle in panel.axis.cycles]

    def _forecast(
        self, estimator: Any, values: np.ndarray, horizon: int
    ) -> tuple[np.ndarray, np.ndarray]:
        from statsforecast import models

        periods = [period for period in estimator if 1 < period < len(values) / 2]
        return super()._forecast(
            models.MSTL(periods) if periods else models.AutoETS(), values, horizon
        )


class StatEnsemble(StatsForecastModel):
    """The median of AutoETS, AutoARIMA and AutoTheta."""

    _seconds_per_value = (4e-4, 1.8e-3)

    def _estimator(self, panel: Panel, period: int) -> Any:
        members = AutoETS(self.task), AutoARIMA(self.task, decompose=False), AutoTheta(self.task)
        return [member._estimator(panel, period) for member in members]

    def _forecast(
        self, estimator: Any, values: np.ndarray, horizon: int
    ) -> tuple[np.ndarray, np.ndarray]:
        forecast = super()._forecast
        means, quantiles = zip(
            *(forecast(member, values, horizon) for member in estimator), strict=True
        )
        return np.median(means, axis=0), np.median(quantiles, axis=0)


class StatsForecast(StatsForecastModel):
    """Any of StatsForecast's model objects, as ``model``. It may also be the key itself."""

    defaults: ClassVar[Mapping[str, Any]] = {**_SHARED, "model": None}
    _seconds_per_value = (2e-4, 5e-4)

    def _estimator(self, panel: Panel, period: int) -> Any:
        if not hasattr(model := self.hyperparameters["model"], "forecast"):
            raise ValueError(f"model must be one of StatsForecast's model objects, got {model!r}.")
        return copy.deepcopy(model)

    def _forecast(
        self, estimator: Any, values: np.ndarray, horizon: int
    ) -> tuple[np.ndarray, np.ndarray]:
        try:
            return super()._forecast(estimator, values, horizon)
        except Exception:  # It has no intervals, so the series' own changes lend it theirs.
            mean = np.asarray(estimator.forecast(y=values, h=horizon)["mean"], float)
        lags = np.arange(1, horizon + 1).clip(max=len(values) // 2)
        changes = [values[lag:] - values[:-lag] for lag in lags]
        offsets = [nan_quantiles(c - np.median(c), self.task.quantile_levels) for c in changes]
        return mean, mean[:, None] + offsets


class IntermittentModel(StatsForecastModel):
    """A demand rate from the library. Quantiles are the recent values', scaled to that rate."""

    def _estimator(self, panel: Panel, period: int) -> Any:
        from statsforecast import models

        return getattr(models, type(self).__name__)()

    def _forecast(
        self, estimator: Any, values: np.ndarray, horizon: int
    ) -> tuple[np.ndarray, np.ndarray]:
        rate = np.asarray(estimator.forecast(y=values, h=horizon)["mean"], float)
        recent = values[-max(_RECENT_HORIZONS * horizon, _RECENT_STEPS) :]
        quantiles = nan_quantiles(recent, self.task.quantile_levels)
        if recent.min() >= 0 and recent.mean() > 0:
            return rate, rate[:, None] * quantiles / recent.mean()
        return rate, rate[:, None] + quantiles - recent.mean()


class Croston(IntermittentModel):
    """Croston's method, by default with the bias correction of Syntetos and Boylan."""

    defaults: ClassVar[Mapping[str, Any]] = {**_SHARED, "variant": "SBA"}

    def _estimator(self, panel: Panel, period: int) -> Any:
        from statsforecast import models

        variants = {
            "SBA": models.CrostonSBA,
            "classic": models.CrostonClassic,
            "optimized": models.CrostonOptimized,
        }
        check_choice("Croston variant", self.hyperparameters["variant"], variants)
        return variants[self.hyperparameters["variant"]]()


class ADIDA(IntermittentModel):
    """Exponential smoothing of demand aggregated over its mean interval."""


class IMAPA(IntermittentModel):
    """ADIDA averaged over several aggregation levels."""
