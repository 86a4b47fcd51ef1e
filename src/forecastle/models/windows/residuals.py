"""Quantiles for a model that gives only a point forecast, from its errors on held-out steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from forecastle.core.fold import Fold, last_origin, steps_from
from forecastle.core.forecast import MEAN, MEDIAN, normal_scores
from forecastle.core.panel import Panel, sample_series, spans
from forecastle.models.base import Task
from forecastle.models.windows.sampling import Windows

_WANTED_ORIGINS = 60  # a small panel makes them up from earlier windows
_POOLED_ERRORS = 200  # from neighbouring steps, so that a decile rests on twenty


def hold_out(panel: Panel, task: Task, most: int = 2000) -> tuple[Panel, Windows]:
    """Split off the last steps. Return the panel before them, and the windows that cover them.

    The windows come from at most ``most`` series. In a small panel, each series gives several.
    """
    horizon = task.horizon
    extra = -(-_WANTED_ORIGINS // len(panel)) - 1
    steps = horizon + min(extra, int(np.median(panel.lengths)) // 8)
    held = steps_from(panel, last_origin(panel, steps, 1 / 3)).clip(0, panel.lengths)
    chosen = sample_series(len(panel), most, task.seed)
    counts = (np.clip(held, horizon, steps) - horizon + 1) * (held > 0) * (held < panel.lengths)
    counts = counts[chosen]
    origins = spans((panel.lengths - held)[chosen], counts)
    shorter = Fold.cut(panel, held, horizon).train
    return shorter, Windows(panel, np.repeat(chosen, counts), origins, horizon)


def point_of(aim: float | None) -> str:
    """Name the kind of a point forecast that estimates the level ``aim``, or the mean for None."""
    return MEAN if aim is None else MEDIAN


def held_out_quantiles(
    panel: Panel,
    task: Task,
    aim: float | None,
    train: Callable[[Panel], None],
    errors_of: Callable[[Windows], np.ndarray],
) -> np.ndarray:
    """Train without the last steps, and return the quantiles ``[horizon, level]`` of their errors.

    ``errors_of`` gives scaled errors ``[window, horizon]``, and neighbouring steps are pooled. One
    period says little about bias, so the errors are centred on what the point forecast aims at:
    the quantile at the level ``aim``, or the mean if that is None.
    """
    shorter, held = hold_out(panel, task)
    train(shorter)
    errors = errors_of(held) if len(held) else np.empty(0)
    levels = task.quantile_levels
    if len(everything := errors[np.isfinite(errors)]) < 3:
        return np.tile(normal_scores(levels) - normal_scores([aim or 0.5]), (task.horizon, 1))
    radius, offsets = _POOLED_ERRORS // (2 * len(held)), []
    for step in range(task.horizon):
        near = errors[:, max(step - radius, 0) : step + radius + 1]
        if len(pool := near[np.isfinite(near)]) < 3:
            pool = everything
        winsorised = pool.clip(*np.quantile(pool, [0.01, 0.99]))
        centre = winsorised.mean() if aim is None else np.quantile(pool, aim)
        offsets.append(np.quantile(pool, levels) - centre)
    return np.array(offsets)
