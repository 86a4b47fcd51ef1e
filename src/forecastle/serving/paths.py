"""Joint samples of the horizon: a Gaussian copula over each step's distribution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.hierarchy import Tree
from forecastle.core.nanops import is_whole, zero_share
from forecastle.core.panel import Panel
from forecastle.fitted import Fitted
from forecastle.io import limits
from forecastle.postprocess import copula
from forecastle.postprocess.marginals import Marginals
from forecastle.transforms.constraints import find_direction

_BLOCK_VALUES = 200_000  # few enough for the CPU's cache
_HISTORY_STEPS = 200  # that show whether a series is a count, and how often it is zero


@dataclass(frozen=True, eq=False)
class Joint:
    """The distribution of the whole horizon, for the series of an expanded panel."""

    panel: Panel
    forecast: Forecast
    low: np.ndarray  # [series, 1, 1]
    high: np.ndarray
    roots: np.ndarray  # [kind, horizon, horizon], of the correlation between steps
    kind: np.ndarray  # [series]
    tree: Tree | None

    @classmethod
    def of(cls, fitted: Fitted, panel: Panel, forecast: Forecast) -> Joint:
        tree, horizon = fitted.tree(panel), fitted.settings.horizon
        sizes = (np.ones(len(panel)) if tree is None else tree.sizes)[:, None, None]
        roots = [
            np.linalg.cholesky(copula.correlation(each, horizon))
            for each in fitted.dependence_or_default()
        ]
        low, high = (sizes * bound for bound in fitted.bounds)
        kind = 1 * copula.is_sparse(forecast)
        return cls(
            fitted.expand(panel), forecast, low, high, np.array(roots, np.float32), kind, tree
        )

    def blocks(self, series: np.ndarray, values_each: int) -> Iterator[np.ndarray]:
        size = max(_BLOCK_VALUES // values_each, 1)
        return (series[first : first + size] for first in range(0, len(series), size))

    def marginals(self, rows: np.ndarray, whole: np.ndarray | bool = False) -> Marginals:
        """The quantiles of the series that are ``whole`` are rounded first, to keep the mean."""
        forecast = self.forecast.take(rows)
        quantiles = np.where(whole, np.rint(forecast.quantiles), forecast.quantiles)
        active = 1 - zero_share(self._history(rows), 0.0)[:, None, None]
        return Marginals.of(
            forecast.holding(forecast.mean, quantiles), self.low[rows], self.high[rows], active
        )

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """``[series, 1, 1]``: whether a series holds whole numbers only."""
        history = self._history(rows)
        return np.asarray(is_whole(history) & ~np.isnan(history).all(1, keepdims=True))[..., None]

    def _history(self, rows: np.ndarray) -> np.ndarray:
        part = self.panel.take(rows)
        return part.tail(int(min(part.lengths.max(), _HISTORY_STEPS)))

    def sample(self, count: int, seed: int) -> np.ndarray:
        """``[series, horizon, sample]``. An aggregate's paths are the sums of its series'."""
        horizon, random = self.forecast.mean.shape[1], np.random.default_rng(seed)
        paths = np.empty((len(self.panel), horizon, count))
        own = len(self.panel) if self.tree is None else self.tree.summing.shape[1]
        factors = self._factors(count, random)
        alone = np.float32(np.sqrt(1 - sum(share for _, share, _ in factors)))
        for rows in self.blocks(np.arange(own), horizon * count):
            shocks = alone * random.standard_normal((len(rows), horizon, count), np.float32)
            for group, share, shared in factors:
                shocks += np.float32(np.sqrt(share)) * shared[group[rows]]
            for kind in np.unique(self.kind[rows]):
                shocks[self.kind[rows] == kind] = self.roots[kind] @ shocks[self.kind[rows] == kind]
            paths[rows] = self._values(rows, shocks)
        if self.tree is not None:
            paths[own:] = (self.tree.summing @ paths[:own].reshape(own, -1)).reshape(
                -1, horizon, count
            )
        return paths

    def _factors(
        self, count: int, random: np.random.Generator
    ) -> list[tuple[np.ndarray, float, np.ndarray]]:
        """For each level of a hierarchy: the series' groups, their share, and each one's shocks."""
        if self.tree is None:
            return []
        horizon, every = self.forecast.mean.shape[1], np.arange(len(self.panel))
        deviations = [self.marginals(rows).deviation() for rows in self.blocks(every, 25 * horizon)]
        factors = copula.shared_factors(self.tree, np.concatenate(deviations).mean(1))
        return [
            (group, share, random.standard_normal((group.max() + 1, horizon, count), np.float32))
            for group, share in factors
            if share > 0
        ]

    def _values(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        history, whole = self._history(rows), self.counts(rows)
        values = self.marginals(rows, whole).at(scores)
        if whole.any():
            low, high = np.ceil(self.low[rows]), np.floor(self.high[rows])
            values = np.where(whole, np.clip(np.rint(values), low, high), values)
        if (direction := find_direction(history)[:, None, None]).any():
            last = np.fmax.reduce(direction[..., 0] * history, axis=1)[:, None, None]
            running = direction * np.maximum.accumulate(
                np.maximum(direction * values, last), axis=1
            )
            values = np.where(direction != 0, running, values)
        return values


def check_request(fitted: Fitted, series: int, columns: int) -> None:
    """Before any model runs."""
    horizon = fitted.settings.horizon
    if len({*fitted.settings.levels, 0.5}) < 2:
        raise ValueError(
            "The predictor forecasts only the median, which says nothing of the spread. Fit it "
            "with more quantile_levels."
        )
    limits.check_forecast_size(series, horizon, columns)
    limits.check_forecast_size(4, horizon, horizon)  # the correlations between the steps
