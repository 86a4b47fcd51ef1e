"""Handle a permanent level shift, such as a lost customer or an added machine.

Models follow the new level, but keep taking the seasonality and the noise from the old one, or
scale them when the series has only moved. The steps since the shift show which is right.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from forecastle.core.nanops import nan_mean, zero_filled
from forecastle.transforms.batch import Batch
from forecastle.transforms.findings import Findings

_MIN_BLOCK = 7  # the fewest steps that give a level and the scatter around it
_MIN_BLOCKS = 5  # Three contain the shift, and the others show that it is unusual.
# A shift is this many times any other change of level, which is rare in a random walk of ten
# blocks.
_PLAIN = 4.0
# A shift is this many times the scatter. Two blocks of a straight line are five times their scatter
# apart.
_ABRUPT = 10.0
# The logarithm turns linear below this share of the highest level, so that changes in tiny values
# are not shifts.
_LOG_KNEE = 0.02
# The largest ratio between similar scatters. Two blocks of seven values exceed it 1 time in 50.
_ALIKE = 3.0


def restate_steps(batch: Batch) -> tuple[Batch, list[Findings]]:
    """Adjust the history before a series' one clear level shift to the new level."""
    season = batch.panel.axis.season_length
    # Whole seasons, so that seasonality cancels in a mean.
    block = season * -(-_MIN_BLOCK // season)
    if (count := batch.length // block) < _MIN_BLOCKS:
        return batch, []

    def block_means(values: np.ndarray) -> np.ndarray:
        return nan_mean(values[:, -count * block :].reshape(len(values), count, block))

    levels = block_means(batch.values)
    levels[np.arange(count, 0, -1) * block > batch.panel.lengths[:, None]] = np.nan
    # A fall to a hundredth is clear on the log scale, however much the old level has varied.
    logs = np.arcsinh(levels / (_LOG_KNEE * np.fmax.reduce(np.abs(levels), axis=1))[:, None])
    first = np.maximum(_plain_step(levels), _plain_step(logs))
    if not (rows := np.flatnonzero(first >= 0)).size:
        return batch, []
    # A shift that coincides with a change in a covariate is left alone, since the covariate may
    # reverse it.
    own = np.ones(len(rows), bool)
    for covariate in batch.covariates(rows):
        changes = _across(block_means(covariate))
        own &= changes[np.arange(len(rows)), first[rows]] <= changes.max(1) * (1 - 1 / _PLAIN)
    values = batch.values.copy()
    found = [_restate(values, row, (count - first[row]) * block, block) for row in rows[own]]
    return replace(batch, values=values), [step.among(batch.series) for step in found if step]


def _across(levels: np.ndarray) -> np.ndarray:
    """Return the size of the change over each three blocks, of which the middle may be mixed."""
    return zero_filled(np.abs(levels[:, 2:] - levels[:, :-2]))


def _plain_step(levels: np.ndarray) -> np.ndarray:
    """Return the first of the three blocks around each row's one lasting level shift, or -1."""
    across = _across(levels)
    first = across.argmax(1)[:, None]
    offset = np.arange(levels.shape[1]) - first
    elsewhere = np.where((offset < 0) | (offset > 1), np.diff(levels, append=np.nan), np.nan)
    since = np.where(offset > 2, levels - np.take_along_axis(levels, first + 2, 1), 0)
    largest_other = np.fmax.reduce(np.fmax(np.abs(elsewhere), np.abs(since)), axis=1)
    known = np.isfinite(elsewhere).sum(1) >= _MIN_BLOCKS - 3
    return np.where(known & (across.max(1) > _PLAIN * largest_other), first[:, 0], -1)


def _restate(matrix: np.ndarray, row: int, within: int, block: int) -> Findings | None:
    """Restate a row in place, if the blocks from ``within`` steps before its end hold a step."""
    values = matrix[row]
    near = values[-within:][: 4 * block]
    contrasts = np.convolve(zero_filled(near[block:] - near[:-block]), np.ones(block), "valid")
    first = block - within + np.abs(contrasts).argmax()  # the first at the new level, from the end
    before, after = values[: first - 1][-block:], values[first:][1 : 1 + block]
    old, new = nan_mean(before), nan_mean(after)
    then, now = nan_mean(np.abs(before - old)), nan_mean(np.abs(after - new))
    # Where one level is many times the other, so is its scatter, and the smaller one counts.
    scatter = min(then, now) if 0 < _PLAIN * min(old, new) < max(old, new) else max(then, now)
    if not (len(after) == block and min(then, now) > 0 and _ABRUPT * scatter < abs(new - old)):
        return None  # The series is constant (closed or stuck), or it only trends.

    can_move = np.nanmin(before) + new - old >= 0 or np.nanmin(values) < 0
    moved = abs(np.log(then / now)) if can_move else np.inf
    scaled = abs(np.log(new / old * then / now)) if min(old, new) > 0 else np.inf
    if min(moved, scaled) >= np.log(_ALIKE):
        values[:first], action = np.nan, "hidden from the models"
    elif moved <= scaled:
        values[:first], action = values[:first] + new - old, "moved to the new level"
    else:
        values[:first], action = values[:first] * new / old, "scaled to the new level"
    values[first - 1 : first + 1] = np.nan  # Either may be part old and part new.
    detail, action = f"a step from {old:.4g} to {new:.4g}", f"the history before it is {action}"
    return Findings("step", np.array([row]), detail, action, position=np.array([first]))
