"""Simple forecasts, computed for a whole panel at once."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import by_phase, centred, nan_mean, nan_quantiles
from forecastle.core.panel import Panel
from forecastle.models.base import Cost, Model
from forecastle.models.traits import Traits


class LocalModel(Model):
    """A model that forecasts each series from its own last ``max_ts_length`` steps."""

    defaults: ClassVar = {
        "max_ts_length": 2500,
        "seasonal_period": None,
        "n_jobs": None,
    }

    def _recent(self, panel: Panel) -> Panel:
        return panel.last(self.hyperparameters["max_ts_length"] or panel.lengths)


class ArrayModel(LocalModel):
    """A local model that forecasts all series at once, in NumPy."""

    _traits = Traits(priority=0, in_process=True, family="statistical")
    _seconds_per_value: ClassVar[float] = 6e-8

    def _history(self, panel: Panel) -> np.ndarray:
        """Return the recent values as ``[series, time]``, with NaN before a series' start."""
        return panel.tail(int(self._recent(panel).lengths.max()))

    def cost(self, panel: Panel) -> Cost:
        values = self._recent(panel).lengths.sum() + 3 * len(panel) * self.task.horizon
        return Cost(predict=self._seconds_per_value * float(values))


class Naive(ArrayModel):
    """The last observed value, with the normal errors of a random walk."""

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        return self._walk(self._recent(panel), 1)

    def _walk(self, panel: Panel, lag: int) -> Forecast:
        """Repeat the latest value of each phase. Its variance grows with the cycles since then."""
        cycle, phase = np.divmod(np.arange(self.task.horizon), lag)
        latest, age = panel.tail(lag), np.ones((len(panel), lag))
        if (gaps := np.isnan(latest).any(axis=1) & (panel.lengths > lag)).any():
            newest_first = by_phase(self._history(panel.take(gaps)), lag)[..., ::-1]
            back = (~np.isnan(newest_first)).argmax(-1)
            latest[gaps] = np.take_along_axis(newest_first, back[..., None], -1)[..., 0]
            age[gaps] += back
        variance = panel.mean(panel.lagged_changes(lag) ** 2)
        if (unknown := np.isnan(variance)).any():
            history = self._history(panel.take(unknown))
            variance[unknown] = 2 * nan_mean(centred(history) ** 2)
        deviation = np.sqrt(variance[:, None] * (age[:, phase] + cycle))
        return Forecast.normal(latest[:, phase], deviation, self.task.quantile_levels)


class SeasonalNaive(Naive):
    """The value one season ago. Naive for a series that has not yet seen a whole season."""

    _traits = replace(Naive._traits, fallback_priority=1)

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        period, panel = self._season_length(panel), self._recent(panel)
        forecast = self._walk(panel, period)
        unseen = np.isnan(forecast.mean) | (panel.lengths[:, None] < period)
        if unseen.any():
            forecast.put(unseen, self._walk(panel, 1).take(unseen))
        return forecast


class Average(ArrayModel):
    """The mean and the quantiles of the history."""

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        return self._average(self._history(panel), 1)

    def _average(self, history: np.ndarray, period: int) -> Forecast:
        levels = self.task.quantile_levels
        phase = np.arange(self.task.horizon) % period
        folded = by_phase(history, period)
        return Forecast(nan_mean(folded)[:, phase], nan_quantiles(folded, levels)[:, phase], levels)


class SeasonalAverage(Average):
    """The mean and the quantiles of the same phase in earlier seasons."""

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        history = self._history(panel)
        forecast = self._average(history, self._season_length(panel))
        if (unseen := np.isnan(forecast.mean)).any():
            forecast.put(unseen, self._average(history, 1).take(unseen))
        return forecast


class Zero(ArrayModel):
    """Zero, which an ensemble can use to shrink forecasts of sparse demand."""

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        zeros = np.zeros(future.shape[:2])
        return Forecast.normal(zeros, zeros, self.task.quantile_levels)
