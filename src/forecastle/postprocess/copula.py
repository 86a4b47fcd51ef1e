"""A Gaussian copula, which describes how forecast errors are correlated across steps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forecastle.core.forecast import Forecast, normal_score_of, normal_scores
from forecastle.core.intermittency import RECENT_STEPS, is_intermittent
from forecastle.core.panel import Panel, sample_series
from forecastle.core.regression import normal_equations, penalised
from forecastle.evaluation.cross_validation import ScoredCells

_MEMORIES = (1.5, 6.0, 24.0)  # the time constants, in steps, of three autoregressive components
# The prior variance shares of those three, a random walk and a level error, for dense and for
# sparse series. The rest of the variance is independent.
_PRIOR = np.array([[0.15, 0.1, 0.05, 0.25, 0.15], [0.03, 0.02, 0.0, 0.0, 0.08]])
_PRIOR_ROWS = 4  # the prior counts as this many backtests of one series
_MAX_ROWS, _MAX_STEPS = 4000, 64  # plenty for five shares, at a bounded cost
_MAX_SCORE = 2.5  # normal scores are clipped here, so that outliers cannot dominate
_MAX_SHARED = 0.98  # below 1, so that the correlation matrix has a Cholesky factor
_RIDGE = 1e-4  # enough to choose among mixes that fit alike, as they do over a few steps


def is_sparse(history: Panel) -> np.ndarray:
    """Mark the intermittent series, whose errors get a correlation of their own."""
    return is_intermittent(history.recent(RECENT_STEPS), history.axis.season_length)


def fit_copula(backtest: ScoredCells) -> np.ndarray:
    """Estimate each component's share of the error, in a row each for dense and sparse series."""
    if not backtest.forecasts:
        return _PRIOR
    forecast, folds = Forecast.concatenate(backtest.forecasts), backtest.folds
    if len(forecast.levels) < 2 or folds[0].horizon < 2:
        return _PRIOR
    actual = np.concatenate([fold.actual for fold in folds])
    rows = sample_series(len(actual), _MAX_ROWS, 0)
    steps = np.unique(np.geomspace(1, actual.shape[1], _MAX_STEPS).round().astype(int) - 1)
    actual, forecast = actual[rows], forecast.take(rows)
    scores = _scores(actual[:, steps], forecast.quantiles[:, steps], forecast.levels)
    sparse = np.concatenate([is_sparse(fold.history) for fold in folds])[rows]
    return np.array([_shares(scores[sparse == k], steps, _PRIOR[k]) for k in (0, 1)])


def correlation(shares: np.ndarray, horizon: int) -> np.ndarray:
    """Return the correlation matrix of the errors, given each component's share."""
    matrix = np.tensordot(shares, _components(np.arange(horizon)), axes=1)
    np.fill_diagonal(matrix, 1)
    return matrix


def _components(steps: np.ndarray) -> np.ndarray:
    """Return the correlations ``[component, step, step]`` that each component has alone."""
    first, second = np.minimum.outer(steps, steps) + 1, np.maximum.outer(steps, steps) + 1
    fading = [np.exp((first - second) / memory) for memory in _MEMORIES]
    return np.array([*fading, np.sqrt(first / second), np.ones(first.shape)])


def _scores(actual: np.ndarray, quantiles: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return each value's normal score under its forecast, or NaN if missing or certain."""
    scores = normal_score_of(actual, quantiles, levels, (quantiles < actual[..., None]).sum(-1))
    # A value that equals several quantiles, as zero often does, gets the mean of their scores.
    ties = np.isclose(quantiles, actual[..., None], rtol=1e-9, atol=0)
    middle = (ties * normal_scores(levels)).sum(-1) / np.maximum(ties.sum(-1), 1)
    scores = np.where(ties.any(-1), middle, scores)
    return np.where(np.ptp(quantiles, axis=-1) > 0, scores.clip(-_MAX_SCORE, _MAX_SCORE), np.nan)


def _shares(scores: np.ndarray, steps: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Fit the mix of components to the scores' correlations, and shrink it towards the prior."""
    seen, known = 1.0 * ~np.isnan(scores), np.nan_to_num(scores)
    pairs, energy = seen.T @ seen, (known**2).T @ seen
    measured = known.T @ known / np.sqrt(np.maximum(energy * energy.T, 1e-12))
    # Each sampled step is weighted by the number of steps around it that it represents.
    stands_for = np.gradient(steps)
    weights = np.triu(np.outer(stands_for, stands_for) * pairs, 1)
    if not weights.any():
        return prior
    columns = _components(steps).reshape(len(prior), -1)
    shares = non_negative_fit(columns, measured.ravel(), weights.ravel(), prior)
    rows = seen.any(1).sum()
    return capped(prior + (shares - prior) * rows / (rows + _PRIOR_ROWS))


def capped(shares: np.ndarray) -> np.ndarray:
    """Scale down shares of a variance that would leave too little of it unshared."""
    return shares * min(1, _MAX_SHARED / max(shares.sum(), 1e-9))


def non_negative_fit(
    columns: np.ndarray, target: np.ndarray, weights: np.ndarray, start: np.ndarray | float = 0.0
) -> np.ndarray:
    """Fit ``columns [column, row]`` to a target by weighted least squares, with no negative slope.

    A small ridge penalty draws the slopes towards ``start``.
    """
    from scipy.optimize import nnls

    gram, moment = normal_equations(columns, target, weights)
    ridge = _RIDGE * max(gram.diagonal().max(), 1e-300)
    root = np.linalg.cholesky(penalised(gram, ridge))
    return np.asarray(nnls(root.T, np.linalg.solve(root, moment + ridge * start))[0])
