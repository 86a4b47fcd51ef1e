"""Quantiles for a model that gives only a point forecast, from its errors on held-out steps."""

from __future__ import annotations

import numpy as np

from forecastle.core.fold import Fold, last_origin, steps_from
from forecastle.core.forecast import MEAN, MEDIAN, Levels, normal_scores
from forecastle.core.panel import Panel, sample_series, spans
from forecastle.models.windows.sampling import Windows

_WANTED_ORIGINS = 60  # a small panel makes them up from earlier windows
_POOLED_ERRORS = 200  # from neighbouring steps, so that a decile rests on twenty
FIRST_FIT_SHARE = 0.6  # of the time, for the shorter panel; learning the rest is a warm start


def hold_out(panel: Panel, horizon: int, seed: int, most: int = 2000) -> tuple[Panel, Windows]:
    """Return the panel up to one date, and origins after it. Few series give several each."""
    extra = -(-_WANTED_ORIGINS // len(panel)) - 1
    steps = horizon + min(extra, int(np.median(panel.lengths)) // 8)
    held = steps_from(panel, last_origin(panel, steps, 1 / 3)).clip(0, panel.lengths)
    chosen = sample_series(len(panel), most, seed)
    counts = (np.clip(held, horizon, steps) - horizon + 1) * (held > 0) * (held < panel.lengths)
    counts = counts[chosen]
    origins = spans((panel.lengths - held)[chosen], counts)
    shorter = Fold.cut(panel, held, horizon).train
    return shorter, Windows(panel, np.repeat(chosen, counts), origins, horizon)


def point_of(aim: float | None) -> str:
    return MEAN if aim is None else MEDIAN


def residual_quantiles(errors: np.ndarray, levels: Levels, aim: float | None) -> np.ndarray:
    """``[horizon, level]`` from scaled ``errors [origin, horizon]``, pooling neighbouring steps.

    One stretch of errors says little about bias, so they are centred on what the point forecast
    aims at: the quantile at the level ``aim``, or the mean if that is None.
    """
    origins, horizon = errors.shape
    if np.isfinite(errors).sum() < 3:
        return np.tile(normal_scores(levels) - normal_scores([aim or 0.5]), (horizon, 1))
    radius, offsets = _POOLED_ERRORS // (2 * origins), []
    for step in range(horizon):
        near = errors[:, max(step - radius, 0) : step + radius + 1]
        pool = (
            near[np.isfinite(near)] if np.isfinite(near).sum() >= 3 else errors[np.isfinite(errors)]
        )
        centre = (
            pool.clip(*np.quantile(pool, [0.01, 0.99])).mean()
            if aim is None
            else np.quantile(pool, aim)
        )
        offsets.append(np.quantile(pool, levels) - centre)
    return np.array(offsets)
