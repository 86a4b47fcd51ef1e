"""The non-parametric time series forecaster."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import by_phase, count_observed, nan_mean, weighted_quantiles
from forecastle.core.panel import Panel
from forecastle.errors import check_choice
from forecastle.models.base import Task
from forecastle.models.baselines.naive import ArrayModel


class NPTS(ArrayModel):
    """Past values of the same phase as the forecast distribution, recent ones weighing more.

    The quantiles of that distribution are computed exactly, so nothing is sampled.
    """

    defaults: ClassVar = {
        **ArrayModel.defaults,
        "kernel_type": "exponential",
        "exp_kernel_weights": 1.0,
        "use_seasonal_model": True,
        "min_cycles": 8,  # A series with fewer values at some phase is treated as not seasonal.
    }
    _seconds_per_value = 3e-7

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        settings, history = self.hyperparameters, self._history(panel)
        check_choice("kernel_type", settings["kernel_type"], ("exponential", "uniform"))
        # The weight falls by the factor e ** -exp_kernel_weights over a quarter of the history.
        rate = 4 * settings["exp_kernel_weights"] * (settings["kernel_type"] == "exponential")
        age = np.arange(history.shape[1])[::-1] / self._recent(panel).lengths[:, None]
        weights = np.exp(-rate * age)
        forecast = empirical_forecast(history, weights, 1, self.task)
        period = self._season_length(panel) if settings["use_seasonal_model"] else 1
        enough = count_observed(by_phase(history, period)).min(-1) >= settings["min_cycles"]
        if period > 1 and enough.any():
            seasonal = empirical_forecast(history[enough], weights[enough], period, self.task)
            forecast.put(enough, seasonal)
        return forecast


def empirical_forecast(
    history: np.ndarray, weights: np.ndarray, period: int, task: Task
) -> Forecast:
    """Return the weighted distribution of each phase's past values as a forecast."""
    values = by_phase(history, period)
    weights = by_phase(np.where(np.isnan(history), np.nan, weights), period)
    levels = task.quantile_levels
    phase = np.arange(task.horizon) % period
    mean = nan_mean(values * weights) / nan_mean(weights)
    return Forecast(mean[:, phase], weighted_quantiles(values, weights, levels)[:, phase], levels)
