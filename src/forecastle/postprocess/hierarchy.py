"""Forecast the aggregates of a hierarchy too, and make all forecasts add up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.series_index import Chains, SeriesIndex
from forecastle.postprocess.copula import capped, non_negative_fit
from forecastle.transforms.bounds import Bounds
from forecastle.transforms.pipeline import Applied, Request, Transform

BOTTOM_UP, LIMITED = "bottom_up", "mintrace_limited"
# All but the first are MinTrace (Wickramasuriya et al., 2019) with a diagonal covariance.
METHODS = (
    BOTTOM_UP,
    LIMITED,
    "mintrace_spread",
    "mintrace_variance",
    "mintrace_structural",
    "mintrace_ols",
)


def index_of(request: Request, hierarchy: Chains) -> SeriesIndex:
    """Return the index of a request's series, which is built once for each request."""
    return request.once((SeriesIndex, hierarchy), partial(SeriesIndex.of, request.panel, hierarchy))


@dataclass(frozen=True)
class Aggregation(Transform):
    """Adds the aggregates to a request.

    They are summed after ``masking``, so that one series' fault does not reach the others.
    """

    hierarchy: Chains
    masking: tuple[Transform, ...]

    def apply(self, request: Request) -> Applied:
        panel, index = request.panel, index_of(request, self.hierarchy)
        expanded = index.expand(panel, summed=request.after(self.masking).panel)
        future = index.with_means(request.future, panel.schema.known)
        return Applied(replace(request, panel=expanded, future=future, aggregates=len(index.ids)))


@dataclass(frozen=True)
class Reconciliation(Transform):
    """Makes a forecast of the request's series and their aggregates add up."""

    hierarchy: Chains
    method: str
    bounds: Bounds
    off_schedule: Callable[[Request], np.ndarray]  # the steps at which a series adds nothing

    def apply(self, request: Request) -> Applied:
        index = index_of(request, self.hierarchy)
        floors = self.bounds.lows(request.panel)
        return Applied(invert=partial(self._reconciled, index, floors, self.off_schedule(request)))

    def _reconciled(
        self, index: SeriesIndex, floors: np.ndarray, off: np.ndarray, forecast: Forecast
    ) -> Forecast:
        if self.bounds.automatic:  # an automatic floor is lifted for a series forecast below it
            lowest = np.minimum(forecast.quantiles.min((1, 2)), forecast.mean.min(1))
            floors = np.where(lowest[: index.own] < floors, -np.inf, floors)
        return reconcile(forecast.filled(off, 0), index, self.method, (floors, self.bounds.high))


def reconcile(
    forecast: Forecast, index: SeriesIndex, method: str, bounds: tuple[np.ndarray | float, float]
) -> Forecast:
    """Adjust the means so that they add up, and move the quantiles with them.

    ``bounds`` are those of the series, and an aggregate's are the sum of its series' bounds. A
    forecast of zero stays zero, and an interval that reaches down to zero is scaled and not
    shifted.
    """
    count = index.own
    low, high = (index.with_sums(np.broadcast_to(bound, count))[:, None] for bound in bounds)
    bottom, least, most = forecast.mean[:count], low[:count], high[:count]
    if method == LIMITED:  # A mean moves at most halfway to a bound, so none is pushed to zero.
        least, most = (bottom + least) / 2, (bottom + most) / 2
    if method != BOTTOM_UP:
        bottom = bottom + _mintrace_shift(forecast.mean, index, _variances(forecast, index, method))
    silent = ~forecast.quantiles[:count].any(-1) & (forecast.mean[:count] == 0)
    mean = index.with_sums(np.where(silent, 0, bottom.clip(least, most)))
    old, shift = forecast.mean[..., None], (mean - forecast.mean)[..., None]
    # Each quantile takes a share of the shift: in full above the mean, and none of it at zero.
    share = np.minimum(forecast.quantiles / np.where(old > 0, old, np.inf), 1)
    quantiles = forecast.quantiles + np.where(low[..., None] == 0, share, 1) * shift
    quantiles = np.sort(quantiles.clip(low[..., None], high[..., None]))
    return forecast.with_values(mean, quantiles).filled(index.where_all(silent), 0)


def _variances(forecast: Forecast, index: SeriesIndex, method: str) -> np.ndarray:
    """Return the diagonal of the covariance. A forecast with a larger entry is moved further."""
    if method == "mintrace_ols":
        return np.ones(len(forecast.mean))
    spread = np.ptp(forecast.quantiles, axis=-1).mean(axis=1)
    if method == "mintrace_structural" or not spread.any():
        return index.with_sums(np.ones(index.own))
    spread = np.maximum(spread / spread.max(), 1e-7)
    return spread**2 if method == "mintrace_variance" else spread


def _mintrace_shift(mean: np.ndarray, index: SeriesIndex, variances: np.ndarray) -> np.ndarray:
    """Return how far each series' mean moves, from a sparse system with a row per aggregate."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count = index.own
    spread_out = sparse.diags_array(variances[:count]) @ index.summing.T
    system = index.summing @ spread_out + sparse.diags_array(variances[count:])
    return spread_out @ splu(system.tocsc()).solve(mean[count:] - index.summing @ mean[:count])


def shared_factors(index: SeriesIndex, deviation: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Return each series' group at each level, and the share of variance that a group shares.

    The shares are fitted so that sums of the series have the variance of the aggregates' own
    forecasts. ``deviation`` is ``[series + aggregate]``.
    """
    from scipy import sparse

    count, level = index.own, index.level[index.own :]
    bottom_deviation = deviation[:count]
    groups = [parents - parents.min() for parents in index.parents]
    alone, columns = index.summing @ bottom_deviation**2, []
    for group in groups:
        members = sparse.csr_array((bottom_deviation, (np.arange(count), group)))
        columns.append(((index.summing @ members) ** 2).sum(axis=1) - alone)
    wanted = deviation[count:] ** 2
    weights = (wanted > 0) / np.maximum(wanted, alone + 1e-150) ** 2 / np.bincount(level)[level]
    shares = non_negative_fit(np.array(columns), wanted - alone, weights)
    return [pair for pair in zip(groups, capped(shares).tolist(), strict=True) if pair[1] > 0]
