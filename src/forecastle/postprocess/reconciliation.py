"""Make forecasts of series and of their aggregates add up."""

from __future__ import annotations

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.hierarchy import Tree
from forecastle.core.holdout import Holdout
from forecastle.core.panel import Panel
from forecastle.evaluation.evaluator import Evaluator
from forecastle.metrics.array_metric import scoring_on

# MinTrace (Wickramasuriya et al., 2019) with a diagonal covariance. The default comes first: it is
# an orthogonal projection, which cannot raise the total squared error.
METHODS = (
    "mintrace_ols",
    "mintrace_variance",
    "mintrace_spread",
    "mintrace_structural",
    "bottom_up",
)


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


def choose_method(
    tree: Tree,
    panel: Panel,
    backtests: list[tuple[Holdout, Forecast]],
    evaluator: Evaluator,
    bounds: tuple[float, float],
) -> str:
    """The method with the best score on the expanded panel, averaged over windows and levels."""
    scores = []
    for holdout, forecast in backtests:
        position = panel.ids.get_indexer(holdout.history.ids)
        back = panel.lengths[position] - holdout.history.lengths
        aligned = back == back.max()
        holdout, position = holdout.take(aligned), position[aligned]
        # A series too short for this window takes part with its actual values, and is not scored.
        steps = panel.future_steps(holdout.horizon) - back.max()
        actual = np.nan_to_num(panel.gather(panel.values, slice(None), steps))
        base = Forecast.normal(actual, np.zeros_like(actual), forecast.levels)
        base.put(position, forecast.take(aligned))
        candidates = [reconcile(base, tree, method, bounds).take(position) for method in METHODS]
        for level in np.unique(tree.level[position]):
            rows = tree.level[position] == level
            with scoring_on(evaluator.metric, holdout.take(rows)) as score:
                scores.append(
                    [score(each.take(rows).at_levels(evaluator.levels)) for each in candidates]
                )
    defined = [row for row in scores if np.isfinite(row).all()]
    return METHODS[int(np.mean(defined, axis=0).argmax())] if defined else METHODS[0]
