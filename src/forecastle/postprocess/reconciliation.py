"""Make forecasts of series and of their aggregates add up."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.hierarchy import Tree
from forecastle.transforms.bounds import Bounds
from forecastle.transforms.pipeline import Applied, Request, Transform

# MinTrace (Wickramasuriya et al., 2019) with a diagonal covariance. The default comes first: it is
# an orthogonal projection, which cannot raise the total squared error.
METHODS = (
    "mintrace_ols",
    "mintrace_variance",
    "mintrace_spread",
    "mintrace_structural",
    "bottom_up",
)


@dataclass(frozen=True)
class Reconciliation(Transform):
    """For a forecast of the request's series and their aggregates."""

    hierarchy: tuple[tuple[Hashable, ...], ...]
    method: str
    bounds: Bounds

    def apply(self, request: Request) -> Applied:
        return Applied(invert=partial(self._reconciled, Tree.of(request.panel, self.hierarchy)))

    def _reconciled(self, tree: Tree, forecast: Forecast) -> Forecast:
        low = self.bounds.low
        if self.bounds.automatic and min(forecast.quantiles.min(), forecast.mean.min()) < low:
            low = -np.inf  # the floor has yielded to some series
        return reconcile(forecast, tree, self.method, (low, self.bounds.high))


def reconcile(forecast: Forecast, tree: Tree, method: str, bounds: tuple[float, float]) -> Forecast:
    """Move each mean so that all add up, and its quantiles along with it.

    ``bounds`` are those of one series; an aggregate's are the sum of its series' bounds. What is
    forecast as zero stays so, and an interval that reaches down to zero is scaled and not shifted.
    """
    count = tree.summing.shape[1]
    bottom = forecast.mean[:count]
    if method != "bottom_up":
        bottom = bottom + _mintrace_shift(forecast.mean, tree, _variances(forecast, tree, method))
    silent = ~forecast.quantiles[:count].any(-1) & (forecast.mean[:count] == 0)
    bottom = np.where(silent, 0, bottom.clip(*bounds))
    mean = np.vstack([bottom, tree.summing @ bottom])
    low, high = (tree.sizes[:, None, None] * bound for bound in bounds)
    old, shift = forecast.mean[..., None], (mean - forecast.mean)[..., None]
    # Each quantile takes a share of the shift: in full above the mean, and none of it at zero.
    share = (
        np.minimum(forecast.quantiles / np.where(old > 0, old, np.inf), 1) if bounds[0] == 0 else 1
    )
    return forecast.holding(mean, np.sort((forecast.quantiles + share * shift).clip(low, high)))


def _variances(forecast: Forecast, tree: Tree, method: str) -> np.ndarray:
    if method == "mintrace_ols":
        return np.ones(len(forecast.mean))
    spread = np.ptp(forecast.quantiles, axis=-1).mean(axis=1)
    if method == "mintrace_structural" or not spread.any():
        return tree.sizes
    spread = np.maximum(spread / spread.max(), 1e-7)
    return spread**2 if method == "mintrace_variance" else spread


def _mintrace_shift(mean: np.ndarray, tree: Tree, variances: np.ndarray) -> np.ndarray:
    """Solved in the space of the constraints, which is sparse and has one row per aggregate."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count = tree.summing.shape[1]
    spread_out = sparse.diags_array(variances[:count]) @ tree.summing.T
    system = tree.summing @ spread_out + sparse.diags_array(variances[count:])
    return spread_out @ splu(system.tocsc()).solve(mean[count:] - tree.summing @ mean[:count])
