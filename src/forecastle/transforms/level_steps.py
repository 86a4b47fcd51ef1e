"""A series that has stepped to another level for good: a customer lost, or a machine added.

Models follow the new level, but go on drawing the season and the noise from the old one, or scale
them when they have only moved. The steps since the change show which is right.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import arcsinh, count_true, nan_mean, zero_filled
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.effects.transform import Effects
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform

_MIN_BLOCK = 7  # steps, for a level and the scatter around it
_MIN_BLOCKS = 5  # three hold the step, and the others show that it is no everyday change
_PLAIN = 4.0  # times any other change of level; a random walk of ten blocks seldom has that
_ABRUPT = 10.0  # times the scatter; two blocks of a straight line are five times theirs apart
_LOG_KNEE = 0.02  # of the highest level; the ups and downs of a trickle are no changes of level
_ALIKE = 3.0  # a ratio; the scatters of two blocks of seven values differ by more 1 time in 50
_MOVED = "the history before it is moved to the new level"
_SCALED = "the history before it is scaled to the new level"
_FORGOTTEN = "the history before it is hidden from the models"


@dataclass(frozen=True, eq=False)
class _Step:
    series: int
    age: int  # the values since
    old: float
    new: float
    gain: float  # 1, or new over old; NaN if the old level says nothing of the new

    def restate(self, history: np.ndarray) -> None:
        first = len(history) - self.age
        # Not as departures from the level, so that the zeros of a closed day stay exact.
        history[:first] = history[:first] * self.gain + (self.new - self.old) * (self.gain == 1)
        history[first - 1 : first + 1] = np.nan  # either may be part old and part new

    @property
    def finding(self) -> Findings:
        action = _FORGOTTEN if np.isnan(self.gain) else _MOVED if self.gain == 1 else _SCALED
        detail, facts = "a step from {old:.4g} to {new:.4g}", {"old": self.old, "new": self.new}
        series, position = np.array([self.series]), np.array([-self.age])
        return Findings("step", series, detail, action, facts, position)


@dataclass(frozen=True)
class LevelSteps(Transform):
    """Restates the history before a series' one plain step, as it would be at the new level."""

    effects: Effects | None = None  # that follow, and need estimating again for those series alone

    def apply(self, request: Request) -> Applied:
        # Members with and without effects share the search.
        found = request.once(_find_steps, lambda: list(map_batches(request, _find_steps)))
        if not (steps := [step for batch in found for step in batch]):
            return Applied()
        panel, values = request.panel, request.panel.values.copy()
        for step in steps:
            step.restate(values[panel.begin[step.series] : panel.end[step.series]])
        restated = request.with_values(values)
        if self.effects is not None:
            self.effects.carry_over(request, restated, np.array([step.series for step in steps]))
        return Applied(restated, findings=[step.finding for step in steps])


def _find_steps(batch: Batch) -> list[_Step]:
    season = batch.panel.axis.season_length
    block = season * -(-_MIN_BLOCK // season)  # whole seasons, so that none shows in a mean
    if (count := batch.length // block) < _MIN_BLOCKS:
        return []
    levels = _block_means(batch.values, block)
    levels[np.arange(count, 0, -1) * block > batch.panel.lengths[:, None]] = np.nan
    # A fall to a hundredth is plain in the logarithm, however much the old level has swung.
    logs = arcsinh(levels / (_LOG_KNEE * np.fmax.reduce(np.abs(levels), axis=1))[:, None])
    blocks = np.maximum(_plain_step(levels), _plain_step(logs))
    rows = np.flatnonzero(blocks >= 0)
    if len(blocks := blocks[rows]):
        # What a covariate has brought about, it may take back.
        own = np.ones(len(rows), bool)
        for covariate in batch.covariates(rows):
            changes = _across(_block_means(covariate, block))
            own &= changes[np.arange(len(rows)), blocks] <= changes.max(1) * (1 - 1 / _PLAIN)
        rows, blocks = rows[own], blocks[own]
    steps = (
        _measured(int(batch.series[row]), batch.values[row], (count - first) * block, block)
        for row, first in zip(rows, blocks, strict=True)
    )
    return [step for step in steps if step is not None]


def _block_means(values: np.ndarray, block: int) -> np.ndarray:
    """``[series, blocks]``, counted back from the last step."""
    count = values.shape[1] // block
    return nan_mean(values[:, -count * block :].reshape(len(values), count, block))


def _across(levels: np.ndarray) -> np.ndarray:
    """The size of the change over each three blocks, of which the middle one may be mixed."""
    return zero_filled(np.abs(levels[:, 2:] - levels[:, :-2]))


def _plain_step(levels: np.ndarray) -> np.ndarray:
    """The first of the three blocks around each row's one step that has held, or -1."""
    across, changes = _across(levels), np.abs(levels[:, 1:] - levels[:, :-1])
    step, found = across.max(1), np.full(len(levels), -1)
    # A quick first test: only the two changes that make the step may be large.
    if not (rows := np.flatnonzero(count_true(_PLAIN * changes >= step[:, None]) <= 2)).size:
        return found
    levels, changes, first = levels[rows], changes[rows], across[rows].argmax(1)[:, None]
    offset = np.arange(levels.shape[1]) - first
    others = np.where((offset[:, :-1] < 0) | (offset[:, :-1] > 1), changes, np.nan)
    since = np.where(offset > 2, np.abs(levels - np.take_along_axis(levels, first + 2, 1)), 0)
    rival = np.fmax(np.fmax.reduce(others, axis=1), zero_filled(since).max(1))
    known = np.isfinite(others).sum(1) >= _MIN_BLOCKS - 3
    found[rows] = np.where(known & (step[rows] > _PLAIN * rival), first[:, 0], -1)
    return found


def _measured(series: int, values: np.ndarray, within: int, block: int) -> _Step | None:
    """For a step in the three blocks that begin ``within`` steps before the end."""
    near = values[-within:][: 4 * block]
    contrasts = np.convolve(zero_filled(near[block:] - near[:-block]), np.ones(block), "valid")
    first = len(values) - within + block + int(np.abs(contrasts).argmax())
    before, after = values[: first - 1][-block:], values[first + 1 :][:block]
    if len(after) < block:
        return None
    old, new = float(nan_mean(before)), float(nan_mean(after))
    then, now = nan_mean(np.abs(before - old)), nan_mean(np.abs(after - new))
    # Where one level is many times the other, so is its scatter, and the smaller one counts.
    multiplied = 0 < _PLAIN * min(old, new) < max(old, new)
    scatter = min(then, now) if multiplied else max(then, now)
    if not (min(then, now) > 0 and _ABRUPT * scatter < abs(new - old)):
        return None  # it stands still, and is closed or stuck; or it only climbs or falls
    can_move = np.nanmin(before) + new - old >= 0 or np.nanmin(values) < 0
    gains = np.array([1.0 if can_move else np.inf, new / old if min(old, new) > 0 else np.inf])
    misfit = np.abs(np.log(gains * then / now))
    gain = gains[misfit.argmin()] if misfit.min() < np.log(_ALIKE) else np.nan
    return _Step(series, len(values) - first, old, new, float(gain))
