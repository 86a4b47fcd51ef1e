"""Exponential smoothing and Theta for a whole panel at once.

Nothing is optimised per series. Every series is filtered under a grid of fixed settings, on the
raw and on the log scale, and the forecasts are averaged with weights from their fit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from forecastle.core.covariates import one_hot
from forecastle.core.forecast import Forecast
from forecastle.core.intermittency import is_intermittent
from forecastle.core.nanops import count_observed, nan_mean, zero_share
from forecastle.core.panel import Panel
from forecastle.models.baselines.naive import ArrayModel
from forecastle.models.baselines.npts import empirical_forecast
from forecastle.models.statistical.averaging import extrapolate
from forecastle.models.statistical.decomposition import estimate_effects
from forecastle.models.statistical.scales import ScaledRows
from forecastle.models.statistical.smoothing import Grid
from forecastle.models.traits import EVENTS, Traits

_STATE_CELLS = 70_000  # rows times settings; the states of a batch then stay in the CPU's cache
_REMEMBERED_ORDERS = 4  # in a half-life; with fewer, one ordinary lull looks like the end of demand
_LEVEL_FIRST = 0.7  # The more of an error the level takes, the less is left for the season.
_HALF_LIFE = 10  # steps of sparse demand, or cycles where each phase has its own distribution
_MIN_SPARSE_CYCLES = 12  # Fewer values at a phase are too few to estimate a distribution.
_MAX_LOG_DEVIATION = 1.5  # a log-normal's mean explodes beyond it


class PanelETS(ArrayModel):
    """Exponential smoothing with damped trends, up to two seasons and covariate effects."""

    defaults: ClassVar = {
        **ArrayModel.defaults,
        "max_ts_length": None,
        # The forecasts are averaged over this grid, so a coarse one does as well as an optimiser.
        "alphas": (0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.0),
        # Each trend is beta as a share of alpha, the damping phi, and the share of the whole
        # series' slope that it starts from.
        "trends": ((0, 1, 0), (0, 1, 0.5), (0, 1, 1), (0.05, 0.95, 1), (0.2, 0.85, 1)),
        "gammas": (0, 0.2, 0.5),
    }
    covariates = ("known",)
    _traits = Traits(
        priority=0,
        fallback_priority=2,
        in_process=True,
        family="statistical",
        continues_lines=True,
        covariate_regressor=EVENTS,
    )
    _seconds_per_value = 1.2e-6
    _read_cycles, _read_steps = 6, (300, 4500)  # Older steps cost time, and have almost no weight.
    _max_period = 200  # A longer season is not smoothed, since each of its phases is a state.

    def _grid(self, seasonal: bool) -> Grid:
        settings = self.hyperparameters
        return Grid.of(
            [
                (alpha, alpha * beta, (1 - _LEVEL_FIRST * alpha) * gamma, phi, drift)
                for alpha in settings["alphas"]
                for beta, phi, drift in settings["trends"]
                for gamma in (settings["gammas"] if seasonal else (0,))
            ]
        )

    def _periods(self, panel: Panel) -> list[float]:
        if given := self.hyperparameters["seasonal_period"]:
            return [given] if given > 1 else []
        return list(panel.axis.cycles[:2])

    def _recent(self, panel: Panel) -> Panel:
        longest = max(self._periods(panel), default=1)
        return panel.last(
            self.hyperparameters["max_ts_length"]
            or int(np.clip(self._read_cycles * longest, *self._read_steps))
        )

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        panel, shortest = self._recent(panel), min(self._periods(panel), default=1)
        period = round(shortest) if shortest == round(shortest) <= self._max_period else 1
        grid = self._grid(period > 1)
        forecast = Forecast.missing(len(panel), future.shape[1], self.task.quantile_levels)
        order = np.argsort(-panel.lengths, kind="stable")
        for batch in np.array_split(order, -(-2 * len(order) * len(grid.alpha) // _STATE_CELLS)):
            forecast.put(batch, self._predict_batch(panel.take(batch), future[batch], grid, period))
        return forecast

    def _predict_batch(self, panel: Panel, future: np.ndarray, grid: Grid, period: int) -> Forecast:
        """Forecast on the raw scale, and blend that with the log scale for a positive series."""
        history, horizon = self._history(panel), self.task.horizon
        rows = ScaledRows(history)
        known = np.hstack([panel.tail(history.shape[1], panel.known), future])
        covariates = one_hot(known, panel.schema.known).values.mT[rows.series]
        effects = estimate_effects(rows.values, self._periods(panel), covariates)
        smoother = partial(extrapolate, grid, period, horizon, panel.lengths[rows.series])
        forecast = self._forecast_rows(rows, effects[:, :-horizon], effects[:, -horizon:], smoother)

        if (sparse := rows.lowest == 0).any():
            sparse &= is_intermittent(history, period)
        if sparse.any():
            forecast.put(sparse, self._sparse(history[sparse], period))
        return forecast

    def _forecast_rows(
        self, rows: ScaledRows, past: np.ndarray, ahead: np.ndarray, smoother: Callable
    ) -> Forecast:
        """Smooth the rows without their ``past`` effects, add those ``ahead``, and blend the rows.

        ``smoother`` takes the last three arguments of ``extrapolate``.
        """
        levels, logged = self.task.quantile_levels, rows.logged
        log_scale = logged * nan_mean(rows.values)
        mean, deviation, evidence = smoother(rows.values - past, log_scale, logged)
        deviation[logged] = np.minimum(deviation[logged], _MAX_LOG_DEVIATION)
        mean = mean + ahead
        quantiles = Forecast.normal(mean, deviation, levels).quantiles
        mean[logged] = np.exp(mean[logged] + deviation[logged] ** 2 / 2)
        quantiles[logged] = np.exp(quantiles[logged])
        return Forecast(rows.blend(mean, evidence), rows.blend(quantiles, evidence), levels)

    def _sparse(self, history: np.ndarray, period: int) -> Forecast:
        """Forecast demand with many zeros by its recent distribution, which is far from normal."""
        age = np.arange(history.shape[1])[::-1]
        half_life = np.maximum(
            max(_HALF_LIFE, period), _REMEMBERED_ORDERS / (1.001 - zero_share(history))
        )
        forecast = empirical_forecast(history, 0.5 ** (age / half_life[:, None]), 1, self.task)
        long = count_observed(history) >= _MIN_SPARSE_CYCLES * period
        if period > 1 and long.any():
            weights = 0.5 ** (age / (_HALF_LIFE * period))
            forecast.put(long, empirical_forecast(history[long], weights, period, self.task))
        return forecast


class PanelTheta(PanelETS):
    """Simple exponential smoothing with half the series' slope as drift, on adjusted values.

    In a row of logarithms only the effects multiply, and the smoothing is of the values themselves.
    """

    defaults: ClassVar = {
        **PanelETS.defaults,
        "alphas": (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0),
        "trends": ((0, 1, 0.5),),
        "gammas": (0,),
    }
    _seconds_per_value = 2.5e-7
    _traits = replace(PanelETS._traits, fallback_priority=0)

    def _forecast_rows(
        self, rows: ScaledRows, past: np.ndarray, ahead: np.ndarray, smoother: Callable
    ) -> Forecast:
        adjusted, logged = rows.values - past, rows.logged[:, None]
        log_scale = rows.logged * nan_mean(rows.values - adjusted)
        np.exp(adjusted, out=adjusted, where=logged)
        mean, deviation, evidence = smoother(adjusted, log_scale, np.zeros_like(rows.logged))
        factor = np.exp(ahead * logged)
        mean = rows.blend(factor * mean + ahead * ~logged, evidence)
        deviation = rows.blend(factor * deviation, evidence, shifted=False)
        return Forecast.normal(mean, deviation, self.task.quantile_levels)
