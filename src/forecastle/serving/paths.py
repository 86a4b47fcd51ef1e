"""Joint samples of the horizon: a Gaussian copula over each step's distribution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import is_whole, zero_share
from forecastle.core.panel import Panel
from forecastle.core.series_index import SeriesIndex
from forecastle.fitted import Fitted
from forecastle.io.lifecycle import on_sale
from forecastle.postprocess import copula
from forecastle.postprocess.hierarchy import shared_factors
from forecastle.postprocess.marginals import Marginals
from forecastle.transforms.constraints import Monotonic, running_extreme
from forecastle.transforms.pipeline import Request

_BLOCK_VALUES = 200_000  # few enough for the CPU's cache
_HISTORY_STEPS = 200  # the steps that show whether a series is a count, and how often it is zero


@dataclass(frozen=True, eq=False)
class JointDistribution:
    """The distribution of the whole horizon, for a request's series and any aggregates."""

    panel: Panel  # as the models saw it
    forecast: Forecast
    low: np.ndarray  # [series, 1, 1]
    high: np.ndarray
    monotonic: np.ndarray  # [2, series], as ``Monotonic.limits`` gives them
    roots: np.ndarray  # [kind, horizon, horizon], Cholesky factors of the steps' correlation
    kind: np.ndarray  # [series], 1 for an intermittent series and 0 for any other
    index: SeriesIndex
    off_schedule: np.ndarray  # [series, horizon]
    is_zero: np.ndarray  # [series, horizon]: off the schedule, before a launch or after an end

    @classmethod
    def of(cls, fitted: Fitted, request: Request, forecast: Forecast) -> JointDistribution:
        pipelines, problem = fitted.pipelines, fitted.pipelines.problem
        masked, index = pipelines.masked(request), problem.index(request)
        low = index.with_sums(pipelines.bounds.floors(masked.panel.take(slice(index.own))))
        high = index.with_sums(np.full(index.own, pipelines.bounds.high))
        correlations = [
            copula.correlation(parameters, request.horizon) for parameters in fitted.error_copula
        ]
        is_zero = off = pipelines.off_schedule(request)
        if problem.lifecycle is not None:
            alive = on_sale(problem.lifecycle.steps(request.panel), request.horizon)
            is_zero = off | index.where_all(~alive)
        return cls(
            masked.panel,
            forecast.filled(off, 0),
            low[:, None, None],
            high[:, None, None],
            Monotonic().limits(masked),
            np.linalg.cholesky(correlations).astype(np.float32),
            copula.is_sparse(masked.panel).astype(int),
            index,
            off,
            is_zero,
        )

    def blocks(self, series: np.ndarray, values_each: int) -> Iterator[np.ndarray]:
        size = max(_BLOCK_VALUES // values_each, 1)
        return (series[first : first + size] for first in range(0, len(series), size))

    def marginals(self, rows: np.ndarray, whole: np.ndarray | bool = False) -> Marginals:
        """Return each step's distribution. ``whole`` series are rounded first, to keep the mean."""
        forecast = self.forecast.take(rows)
        quantiles = np.where(whole, np.rint(forecast.quantiles), forecast.quantiles)
        active = 1 - zero_share(self._history(rows), 0.0)[:, None, None]
        marginals = Marginals.of(
            forecast.with_values(forecast.mean, quantiles), self.low[rows], self.high[rows], active
        )
        marginals.values[self.is_zero[rows]] = 0
        return marginals

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """Mark the series that hold only whole numbers, as ``[series, 1, 1]``."""
        history = self._history(rows)
        return np.asarray(is_whole(history) & ~np.isnan(history).all(1, keepdims=True))[..., None]

    def _history(self, rows: np.ndarray) -> np.ndarray:
        return self.panel.take(rows).recent(_HISTORY_STEPS)

    def sample(self, count: int, seed: int) -> np.ndarray:
        """Draw paths ``[series, horizon, sample]``. An aggregate has the sums of its series."""
        horizon, random = self.forecast.mean.shape[1], np.random.default_rng(seed)
        num_series = self.index.own
        paths = np.empty((num_series, horizon, count))
        shared = self._shared_variances()
        alone = np.float32(np.sqrt(1 - sum(share for _, share in shared)))
        for samples in self.blocks(np.arange(count), horizon):
            shape, columns = (horizon, len(samples)), slice(samples[0], samples[-1] + 1)
            factors = [
                (group, share, random.standard_normal((group.max() + 1, *shape), np.float32))
                for group, share in shared
            ]
            for rows in self.blocks(np.arange(num_series), horizon * len(samples)):
                shocks = alone * random.standard_normal((len(rows), *shape), np.float32)
                for group, share, common in factors:
                    shocks += np.float32(np.sqrt(share)) * common[group[rows]]
                for kind in np.unique(kinds := self.kind[rows]):
                    shocks[kinds == kind] = self.roots[kind] @ shocks[kinds == kind]
                paths[rows, :, columns] = self._values(rows, shocks)
        return self.index.with_sums(paths)

    def _shared_variances(self) -> list[tuple[np.ndarray, float]]:
        """Return the groups at each level of a hierarchy, and the variance that they share."""
        if self.index.own == len(self.panel):
            return []
        horizon, every = self.forecast.mean.shape[1], np.arange(len(self.panel))
        deviations = [self.marginals(rows).deviation() for rows in self.blocks(every, 25 * horizon)]
        return shared_factors(self.index, np.concatenate(deviations).mean(1))

    def _values(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        whole = self.counts(rows)
        values = self.marginals(rows, whole).at(scores)
        low, high = self.low[rows], self.high[rows]
        if whole.any():
            values = np.where(whole, np.rint(values), values)
            low, high = np.where(whole, [np.ceil(low), np.floor(high)], [low, high])
        (direction, last), is_zero = self.monotonic[:, rows], self.is_zero[rows]
        if (one_way := direction != 0).any():
            # Later steps of a monotonic series must not continue from a forced zero.
            moving = np.where(is_zero[..., None], last[:, None, None], values)[one_way]
            values[one_way] = running_extreme(moving, direction[one_way], last[one_way])
        values.clip(low, high, out=values)
        values[is_zero] = 0
        return values
