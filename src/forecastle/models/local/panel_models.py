"""Exponential smoothing and Theta for a whole panel at once.

Nothing is optimised per series. Every series is filtered under a grid of fixed settings, on the
raw and on the log scale, and the forecasts are averaged with weights from their fit.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from forecastle.data.forecast import Forecast, normal_scores
from forecastle.data.panel import Panel
from forecastle.models.local.baselines import ArrayModel
from forecastle.models.local.decomposition import estimate_effects
from forecastle.models.local.npts import empirical_forecast
from forecastle.models.local.smoothing import Grid, smooth
from forecastle.models.matrices import nan_mean

_STATE_CELLS = 40_000  # series times settings; the states of a batch then stay in the CPU's cache
_SPARSE_SHARE = 0.3
# Akaike weights would stake everything on one setting, so they are softened in two ways.
_TEMPERING, _MOST_EVIDENCE = 0.4, 60
_GROWTH_DAMPING = 0.8  # per cycle, of a trend on the log scale, which would otherwise compound


@dataclass(frozen=True)
class _Candidate:
    """The average forecast on one scale, and the log of its total weight."""

    forecast: Forecast
    evidence: np.ndarray  # [series]


class PanelETS(ArrayModel):
    """Exponential smoothing with damped trends, up to two seasons and covariate effects."""

    defaults: ClassVar[Mapping[str, Any]] = {**ArrayModel.defaults, "max_ts_length": None}
    covariates = ("known",)
    _follows_lines = True
    _seconds_per_value = 1.2e-6
    _scales: ClassVar[tuple[str, ...]] = ("additive", "log")

    def _grid(self, seasonal: bool) -> Grid:
        trends = [
            (0, 1, 0),
            (0, 1, 0.5),
            (0, 1, 1),
            (0.05, 0.95, 1),
            (0.2, 0.85, 1),
        ]  # beta, phi, drift
        settings = itertools.product(
            (0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.0),
            trends,
            (0, 0.2, 0.5) if seasonal else (0,),
        )
        return Grid.of(
            [(a, a * b, (1 - 0.7 * a) * g, phi, drift) for a, (b, phi, drift), g in settings]
        )

    def _periods(self, panel: Panel) -> list[float]:
        if given := self.hyperparameters["seasonal_period"]:
            return [given] if given > 1 else []
        return list(panel.axis.cycles[:2])

    def _recent(self, panel: Panel) -> Panel:
        longest = max(self._periods(panel), default=1)
        return panel.last(
            self.hyperparameters["max_ts_length"] or int(np.clip(6 * longest, 300, 4500))
        )

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        panel, periods = self._recent(panel), self._periods(panel)
        period = round(periods[0]) if periods and periods[0] == round(periods[0]) <= 200 else 1
        grid = self._grid(period > 1)
        forecast = Forecast.missing(len(panel), self.task.horizon, self.task.quantile_levels)
        order = np.argsort(-panel.lengths, kind="stable")
        for batch in np.array_split(order, -(-len(order) * len(grid.alpha) // _STATE_CELLS)):
            forecast.put(batch, self._predict_batch(panel.take(batch), future[batch], grid, period))
        return forecast

    def _predict_batch(self, panel: Panel, future: np.ndarray, grid: Grid, period: int) -> Forecast:
        history, horizon, levels = (
            self._history(panel),
            self.task.horizon,
            self.task.quantile_levels,
        )
        periods, covariates = self._periods(panel), _numeric_covariates(panel, future)
        lowest = np.fmin.reduce(history, axis=1)
        effects = {"additive": estimate_effects(history, periods, covariates, horizon)}
        positive = lowest > 0
        if positive.any():
            logs = np.log(np.where(positive[:, None], history, 1.0))
            effects["log"] = effects["multiplicative"] = estimate_effects(
                logs, periods, covariates, horizon
            )

        candidates = []
        for scale in self._scales:
            if scale in effects:
                usable = positive | (scale == "additive")
                values = np.where(usable[:, None] | np.isnan(history), history, 1.0)
                candidate = self._candidate(
                    values, panel.lengths, effects[scale], scale, grid, period
                )
                candidate.evidence[~usable] = -np.inf
                candidates.append(candidate)
        weights = _softmax(np.stack([each.evidence for each in candidates], 1))[0]
        parts = [
            each.forecast.rescale(np.zeros((len(panel), 1)), weights[:, [k]])
            for k, each in enumerate(candidates)
        ]
        forecast = Forecast(sum(p.mean for p in parts), sum(p.quantiles for p in parts), levels)  # type: ignore[arg-type]

        sparse = (lowest == 0) & (
            nan_mean(np.where(np.isnan(history), np.nan, history == 0)) > _SPARSE_SHARE
        )
        if sparse.any():
            forecast.put(sparse, self._sparse(history[sparse], period))
        return forecast

    def _sparse(self, history: np.ndarray, period: int) -> Forecast:
        """Demand with many zeros is far from normal, so it gets its recent distribution."""
        horizon, levels = self.task.horizon, self.task.quantile_levels
        age = np.arange(history.shape[1])[::-1]
        forecast = empirical_forecast(history, 0.5 ** (age / max(10, period)), 1, horizon, levels)
        long = (~np.isnan(history)).sum(1) >= 12 * period
        if period > 1 and long.any():
            weights = 0.5 ** (age / (10 * period))
            forecast.put(long, empirical_forecast(history[long], weights, period, horizon, levels))
        return forecast

    def _candidate(
        self,
        history: np.ndarray,
        lengths: np.ndarray,
        effect: np.ndarray,
        scale: str,
        grid: Grid,
        period: int,
    ) -> _Candidate:
        horizon, levels, length = self.task.horizon, self.task.quantile_levels, history.shape[1]
        past, ahead = effect[:, :length], effect[:, length:]
        if scale == "additive":
            adjusted, stretch = history - past, np.zeros(len(history))
        elif scale == "log":
            adjusted = np.log(history) - past
            stretch = nan_mean(adjusted + past)
        else:
            adjusted = history / np.exp(past)
            stretch = nan_mean(np.where(np.isnan(history), np.nan, past))
        # The filter runs in float32, so each series is standardised first.
        centre = nan_mean(adjusted)[:, None]
        spread = np.maximum(
            nan_mean(np.abs(adjusted - centre))[:, None], 1e-12 * np.abs(centre) + 1e-300
        )
        lead = max(1, round(horizon / 4))
        state = smooth(
            (adjusted - centre) / spread, lengths, grid, period if grid.gamma.any() else 1, lead
        )

        count = (~np.isnan(history)).sum(1)[:, None].astype(np.float32)
        growth = grid.variance_multiples(horizon, period)
        near = np.maximum(state.near_error, 1e-10)
        far = np.maximum(
            np.where(np.isnan(state.far_error), near * growth[:, lead - 1], state.far_error), 1e-10
        )
        misfit = 0.8 * np.log(near) + 0.2 * np.log(far) + 2 * (np.log(spread) + stretch[:, None])
        size = grid.parameter_counts
        penalty = 2 * size * count / np.maximum(count - size - 1, 0.5)
        effective = np.minimum(count, _MOST_EVIDENCE)
        weights, evidence = _softmax(-0.5 * _TEMPERING * (effective * misfit + penalty))

        multiples = grid.trend_multiples(horizon)
        if scale == "log":
            multiples = np.cumsum(
                np.diff(multiples, prepend=0)
                * _GROWTH_DAMPING ** (np.arange(1, horizon + 1) / max(period, 1)),
                axis=1,
            )
        mean = (weights * state.level).sum(1, keepdims=True) + (weights * state.trend) @ multiples
        mean += (weights * state.season).sum(2).T[:, np.arange(horizon) % len(state.season)]
        inflation = (count + 1) / np.maximum(count - 3, 1)
        variance = (weights * near) @ growth * inflation
        # Lean towards the errors that were really made further ahead.
        ratio = (weights * far).sum(1, keepdims=True) * inflation / variance[:, [lead - 1]]
        variance *= ratio ** (0.5 * np.minimum(np.arange(horizon) / max(lead - 1, 1), 1))
        variance += (
            (weights * near).sum(1, keepdims=True)
            * 0.5
            * np.arange(horizon) ** 2
            / count
            * (weights @ grid.alpha**2)[:, None]
        )
        mean, deviation = centre + spread * mean, spread * np.sqrt(variance) * 0.95

        if scale == "log":
            deviation = np.minimum(deviation, 1.5)
            quantiles = np.exp(
                (mean + ahead)[..., None] + deviation[..., None] * normal_scores(levels)
            )
            forecast = Forecast(np.exp(mean + ahead + deviation**2 / 2), quantiles, levels)
        elif scale == "additive":
            forecast = Forecast.normal(mean + ahead, deviation, levels)
        else:
            forecast = Forecast.normal(mean * np.exp(ahead), deviation * np.exp(ahead), levels)
        return _Candidate(forecast, evidence)


class PanelTheta(PanelETS):
    """Simple exponential smoothing with half the series' slope as drift, on adjusted values."""

    _seconds_per_value = 6e-7
    _scales = ("additive", "multiplicative")

    def _grid(self, seasonal: bool) -> Grid:
        alphas = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)
        return Grid.of([(alpha, 0, 0, 1, 0.5) for alpha in alphas])


def _softmax(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights along axis 1, and the log of their total before normalising."""
    best = scores.max(1, keepdims=True)
    weights = np.exp(scores - best)
    total = weights.sum(1, keepdims=True)
    return weights / total, (best + np.log(total))[:, 0]


def _numeric_covariates(panel: Panel, future: np.ndarray) -> np.ndarray | None:
    """Known covariates over history and horizon. A category becomes indicators, if it has few."""
    if not panel.schema.known:
        return None
    known = np.concatenate([panel.tail(int(panel.lengths.max()), panel.known), future], axis=1)
    columns = [
        known[..., [k]]
        if feature.categories is None
        else known[..., [k]] == np.arange(len(feature.categories))
        for k, feature in enumerate(panel.schema.known)
        if len(feature.categories or ()) <= 12
    ]
    return np.concatenate(columns, axis=-1, dtype=float) if columns else None
