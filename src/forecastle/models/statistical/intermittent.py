"""StatsForecast's models of intermittent demand."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import nan_quantiles
from forecastle.core.panel import Panel
from forecastle.errors import check_choice
from forecastle.models.statistical.statsforecast_base import StatsForecastModel

_RECENT_HORIZONS, _RECENT_STEPS = 4, 50  # enough for the deciles of sparse demand


class IntermittentModel(StatsForecastModel):
    """A demand rate from the library. Quantiles are the recent values', scaled to that rate."""

    def _estimator(self, panel: Panel, period: int) -> Any:
        return self._library_class()()

    def _forecast(self, estimator: Any, values: np.ndarray) -> Forecast:
        horizon, levels = self.task.horizon, self.task.quantile_levels
        rate = np.asarray(estimator.forecast(y=values, h=horizon)["mean"], float)
        recent = values[-max(_RECENT_HORIZONS * horizon, _RECENT_STEPS) :]
        quantiles = nan_quantiles(recent, levels)
        if recent.min() >= 0 and recent.mean() > 0:
            return Forecast(rate, rate[:, None] * quantiles / recent.mean(), levels)
        return Forecast(rate, rate[:, None] + quantiles - recent.mean(), levels)


class Croston(IntermittentModel):
    """Croston's method, by default with the bias correction of Syntetos and Boylan."""

    defaults: ClassVar = {**StatsForecastModel.defaults, "variant": "SBA"}
    _not_passed_on = tuple(defaults)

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
