"""Average the forecasts of a grid of smoothing settings, with weights from their fit."""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import count_observed, nan_mean
from forecastle.core.seasonality import repeated
from forecastle.models.statistical.smoothing import Grid, smooth

# Akaike weights would stake everything on one setting, so they are softened in two ways.
_TEMPERING, _MAX_EVIDENCE = 0.4, 60
_GROWTH_DAMPING = 0.8  # per cycle, of a trend on the log scale, which would otherwise compound
_FAR_SHARE = 0.2  # of the misfit; errors further ahead matter more, but are fewer and overlap
_MIN_SPREAD = 1e-12  # of a series' size; a flat one gets this
_NARROWING = 0.95  # real errors have heavy tails, so their deciles lie inside the normal ones


def extrapolate(
    grid: Grid,
    period: int,
    horizon: int,
    lengths: np.ndarray,
    values: np.ndarray,
    log_scale: np.ndarray,
    compounding: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean and the deviation ``[row, horizon]``, and the log of each row's weight.

    ``values`` are in single precision, and no larger than about 1. ``log_scale`` is the log of each
    row's unit, which makes the fits on the raw and the log scale comparable. ``compounding`` marks
    the rows that hold logarithms.
    """
    centre = nan_mean(values)[:, None].astype(np.float32)
    scores = values - centre
    spread = np.maximum(nan_mean(np.abs(scores))[:, None], _MIN_SPREAD).astype(np.float32)
    scores /= spread
    lead, steps = max(1, round(horizon / 4)), np.arange(horizon)
    state = smooth(scores, lengths, grid, period if grid.gamma.any() else 1, lead)

    count = count_observed(values)[:, None].astype(np.float32)
    growth = grid.variance_multiples(horizon, period)
    near = np.maximum(state.near_error, 1e-10)
    far = np.where(np.isnan(state.far_error), near * growth[:, lead - 1], state.far_error)
    far = np.maximum(far, 1e-10)
    misfit = (1 - _FAR_SHARE) * np.log(near) + _FAR_SHARE * np.log(far)
    misfit = misfit + 2 * (np.log(spread) + log_scale[:, None])
    size = grid.parameter_counts
    penalty = 2 * size * count / np.maximum(count - size - 1, 0.5)
    log_weights = -0.5 * _TEMPERING * (np.minimum(count, _MAX_EVIDENCE) * misfit + penalty)
    best = log_weights.max(1, keepdims=True)
    weights = np.exp(log_weights - best)
    total = weights.sum(1, keepdims=True)
    weights /= total
    evidence = (best + np.log(total))[:, 0]

    rises = (weights * state.trend) @ grid.phi[:, None] ** (steps + 1)
    rises[compounding] *= _GROWTH_DAMPING ** ((steps + 1) / period)
    mean = (weights * state.level).sum(1, keepdims=True) + rises.cumsum(1)
    profile = np.einsum("rg,prg->rp", weights.astype(np.float32), state.season)
    mean += repeated(profile, 0, horizon)

    near, far = weights * near, weights * far
    inflation = (count + 1) / np.maximum(count - 3, 1)
    variance = near @ growth * inflation
    # Lean towards the errors that were really made further ahead.
    ratio = far.sum(1, keepdims=True) * inflation / variance[:, [lead - 1]]
    variance *= np.exp(np.log(ratio) * (0.5 * np.minimum(steps / max(lead - 1, 1), 1)), dtype="f4")
    # The slope is an estimate too, and the more a series wanders the worse.
    variance += (
        0.5 * near.sum(1, keepdims=True) * steps**2 / count * (weights @ grid.alpha**2)[:, None]
    )
    return centre + spread * mean, _NARROWING * spread * np.sqrt(variance), evidence
