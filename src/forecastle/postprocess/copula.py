"""How forecast errors move together: across steps, from backtests, and across a hierarchy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forecastle.core.forecast import Forecast, normal_scores
from forecastle.core.hierarchy import Tree
from forecastle.core.panel import sample_series

_MEMORIES = (1.5, 6.0, 24.0)  # steps, of errors that fade
# The shares of those, of a random walk and of an error in the level. The rest is independent.
_PRIOR = np.array([[0.15, 0.1, 0.05, 0.25, 0.15], [0.03, 0.02, 0.0, 0.0, 0.08]])
_PRIOR_ROWS = 4  # backtests of one series, which the prior counts as
_MAX_ROWS, _MAX_STEPS = 4000, 64  # plenty for five shares, at a bounded cost
_MAX_SCORE = 2.5  # an error further out says no more about its neighbours
_MAX_SHARED = 0.98  # below 1, so that the correlation matrix has a Cholesky factor
_SPARSE_MEDIAN = 0.3  # of the mean
_SWEEPS = 40  # of coordinate descent, which is plenty for a handful of shares


def is_sparse(forecast: Forecast) -> np.ndarray:
    """``[series]``. Demand that is mostly zero has errors of its own kind."""
    mostly_zero = (forecast.median < _SPARSE_MEDIAN * forecast.mean).mean(1) > 0.5
    return mostly_zero & (forecast.quantiles[..., 0] >= 0).all(1)


def learn_dependence(backtests: Sequence[tuple[np.ndarray, Forecast]]) -> np.ndarray:
    """``[2, component]``, for dense and for sparse series, from actual values and forecasts."""
    if not backtests or len(backtests[0][1].levels) < 2 or backtests[0][0].shape[1] < 2:
        return _PRIOR
    actual, forecast = (
        np.concatenate([a for a, _ in backtests]),
        Forecast.concatenate([f for _, f in backtests]),
    )
    rows = sample_series(len(actual), _MAX_ROWS, 0)
    steps = np.unique(np.geomspace(1, actual.shape[1], _MAX_STEPS).round().astype(int) - 1)
    actual, forecast = actual[rows], forecast.take(rows)
    scores, sparse = (
        _scores(actual[:, steps], forecast.quantiles[:, steps], forecast.levels),
        is_sparse(forecast),
    )
    return np.array([_shares(scores[sparse == k], steps, _PRIOR[k]) for k in (0, 1)])


def correlation(shares: np.ndarray, horizon: int) -> np.ndarray:
    matrix = sum(
        share * each for share, each in zip(shares, _components(np.arange(horizon)), strict=True)
    )
    return np.where(np.eye(horizon, dtype=bool), 1.0, matrix)


def _components(steps: np.ndarray) -> list[np.ndarray]:
    first, second = np.minimum.outer(steps, steps) + 1, np.maximum.outer(steps, steps) + 1
    fading = [np.exp((first - second) / memory) for memory in _MEMORIES]
    return [*fading, np.sqrt(first / second), np.ones(first.shape)]


def _scores(actual: np.ndarray, quantiles: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Each value's normal score under its forecast; NaN if it is missing or was certain."""
    own, actual = normal_scores(levels), actual[..., None]
    lower = np.clip((quantiles < actual).sum(-1, keepdims=True) - 1, 0, len(levels) - 2)
    low, high = (np.take_along_axis(quantiles, lower + k, -1) for k in (0, 1))
    with np.errstate(all="ignore"):
        scores = own[lower] + (actual - low) / (high - low) * np.diff(own)[lower]
    # A value that several quantiles share, as zero is, lies in the middle of them.
    ties = np.isclose(quantiles, actual, rtol=1e-9, atol=0)
    middle = (ties * own).sum(-1, keepdims=True) / np.maximum(ties.sum(-1, keepdims=True), 1)
    scores = np.where(ties.any(-1, keepdims=True), middle, scores)[..., 0]
    return np.where(np.ptp(quantiles, axis=-1) > 0, scores.clip(-_MAX_SCORE, _MAX_SCORE), np.nan)


def _shares(scores: np.ndarray, steps: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The mix of components that is nearest to the scores' own correlations."""
    seen, known = 1.0 * ~np.isnan(scores), np.nan_to_num(scores)
    pairs, energy = seen.T @ seen, (known**2).T @ seen
    measured = known.T @ known / np.sqrt(np.maximum(energy * energy.T, 1e-12))
    # A step stands for those around it, since a total adds up them all.
    stands_for = np.gradient(steps) if len(steps) > 1 else np.ones(1)
    weights = np.triu(np.outer(stands_for, stands_for) * pairs, 1)
    if not weights.any():
        return prior
    columns = np.array([each.ravel() for each in _components(steps)]).T
    weights = weights.ravel() / weights.sum()
    gram, moment = columns.T * weights @ columns, columns.T * weights @ measured.ravel()
    shares = _non_negative_fit(gram, moment, prior)
    rows = seen.any(1).sum()
    shares = prior + (shares - prior) * rows / (rows + _PRIOR_ROWS)
    return shares * min(1, _MAX_SHARED / max(shares.sum(), 1e-9))


def _non_negative_fit(gram: np.ndarray, moment: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Least squares by coordinate descent, which stays near ``start`` where the data is silent."""
    shares = start.astype(float)
    for _ in range(_SWEEPS):
        for k in np.flatnonzero(gram.diagonal() > 1e-9):
            shares[k] = max(shares[k] + (moment[k] - gram[k] @ shares) / gram[k, k], 0)
    return shares


def shared_factors(tree: Tree, deviation: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """For each level of aggregates: each series' group, and the variance that a group shares.

    The shares are those under which the sums of the series scatter as much as the aggregates' own
    forecasts say. ``deviation`` is ``[series + aggregate]``.
    """
    from scipy import sparse

    count, level = tree.summing.shape[1], tree.level[tree.summing.shape[1] :]
    own, levels = deviation[:count], np.unique(level)
    groups = [np.asarray(tree.summing[level == each].argmax(axis=0)).ravel() for each in levels]
    alone, columns = tree.summing @ own**2, []
    for group in groups:
        members = sparse.csr_array((own, (np.arange(count), group)))
        columns.append(np.asarray(((tree.summing @ members) ** 2).sum(axis=1)).ravel() - alone)
    wanted = deviation[count:] ** 2
    weights = (wanted > 0) / np.maximum(wanted, alone + 1e-150) ** 2 / np.bincount(level)[level]
    matrix = np.array(columns)
    shares = _non_negative_fit(
        matrix * weights @ matrix.T, matrix * weights @ (wanted - alone), np.zeros(len(groups))
    )
    shares *= min(1, _MAX_SHARED / max(shares.sum(), 1e-9))
    return list(zip(groups, shares.tolist(), strict=True))
