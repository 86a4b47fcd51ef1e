"""Single values that are far from both their neighbours, and surprises at the very end."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from forecastle.core.nanops import (
    by_phase,
    cells_of,
    count_observed,
    nan_median,
    nan_quantiles,
    packed,
    unpacked,
)
from forecastle.transforms.batch import Batch
from forecastle.transforms.outliers.baseline import Baseline, noise_levels
from forecastle.transforms.outliers.excuses import Cells, excused

_MIN_VALUES = 7  # fewer do not tell the noise
_THRESHOLD = 4.8  # one-step errors, which is about six standard deviations of white noise
_SHORT_ALLOWANCE = 30  # divided by the length and added, since little noise may be luck
_NEARBY_STEPS = 20  # on either side, which show a noisy spell
_END_STEPS = 4  # those whose neighbours include the last value
_MIN_FOR_PHASE = 8  # cycles, to know the noise at one phase
_PEAK_PLAY = 0.5  # with fewer cycles, a seasonal peak may vary by this share of its height
_ABSURD = 20  # times the 85% quantile of the orders; intermittent demand keeps any lesser spike
_MIN_ORDERS = 8  # fewer do not tell how large an order can be
_NEARBY_QUARTILE = 1.5  # in standard deviations; 1.15 would be exact


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Each value against the three before it and the three after, as ``[series, time]``."""

    level: np.ndarray  # the baseline's rest, less its line
    before: np.ndarray
    after: np.ndarray
    noise: np.ndarray  # [series, 1], of ``level - before``
    quiet_noise: np.ndarray  # [series, 1], the same where many of those errors are odd
    threshold: np.ndarray  # [series, 1], in units of the noise; infinite for a short series

    @classmethod
    def of(cls, baseline: Baseline) -> Contrasts:
        level = baseline.rest - baseline.line
        dense, order = packed(level)
        before, after = (unpacked(each, order) for each in _middles_of_three(dense))
        count = count_observed(level)[..., None]
        threshold = _THRESHOLD + _SHORT_ALLOWANCE / np.maximum(count - 4, 1)
        threshold[count < _MIN_VALUES] = np.inf
        noise, quiet = (np.fmax(each, baseline.resolution) for each in noise_levels(level - before))
        return cls(level, before, after, noise, quiet, threshold)

    def take(self, rows: np.ndarray) -> Contrasts:
        return Contrasts(*(getattr(self, each.name)[rows] for each in fields(self)))

    @cached_property
    def excess(self) -> np.ndarray:
        """The distance beyond both sides. At a step, the value lies between them and has none."""
        low, high = np.fmin(self.before, self.after), np.fmax(self.before, self.after)
        return self.level - np.minimum(np.maximum(self.level, low), high)


def _middles_of_three(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The medians of the three values before and of the three after, for rows without gaps.

    With only two, the further one stands in for the third; with one, that one.
    """
    first, length = np.isnan(values).argmin(1)[:, None], values.shape[1]
    padded = np.pad(values, ((0, 0), (2, 2)), mode="edge")
    rows = np.arange(len(values))[:, None]
    padded[rows, first + np.arange(2)] = values[rows, first]
    one, two, three = (padded[:, k : k + length + 2] for k in range(3))
    middles = np.full((len(values), length + 4), np.nan)
    higher = np.maximum(one, two)
    np.maximum(np.minimum(one, two), np.minimum(higher, three, out=higher), out=middles[:, 1:-1])
    return middles[:, :length], np.where(np.isnan(values), np.nan, middles[:, 4:])


@dataclass(frozen=True, eq=False)
class OutlierMarks:
    """``[series, time]``: the odd values, and what each would ordinarily have been."""

    outliers: np.ndarray
    surprises: np.ndarray
    expected: np.ndarray


def find_outliers(
    batch: Batch,
    values: np.ndarray,
    baseline: Baseline,
    contrasts: Contrasts,
    allowance: np.ndarray,
) -> OutlierMarks:
    """``allowance`` is a further excess that each step may have, since an event acts on it."""
    odd = _find_once(batch, values, baseline, contrasts, allowance)
    # Near the end a value has few neighbours, and one odd value can hide another.
    found = odd.outliers | odd.surprises
    if (rows := np.flatnonzero(found[:, -_END_STEPS:].any(1))).size:
        own, left = baseline.take(rows), np.where(found[rows], np.nan, values[rows])
        own = replace(own, rest=np.where(found[rows], np.nan, own.rest))
        more = _find_once(batch.take(rows), left, own, Contrasts.of(own), allowance[rows])
        odd.outliers[rows] |= more.outliers
        odd.expected[rows] = np.where(more.outliers, more.expected, odd.expected[rows])
    return odd


def _find_once(
    batch: Batch,
    values: np.ndarray,
    baseline: Baseline,
    contrasts: Contrasts,
    allowance: np.ndarray,
) -> OutlierMarks:
    excess, latest = contrasts.excess.copy(), _latest(values)
    _judge_the_end(excess, contrasts, latest)
    odd = np.abs(excess) > contrasts.threshold * contrasts.noise + allowance
    odd[baseline.sparse] &= _absurd(values[baseline.sparse])
    if (rows := np.flatnonzero(odd.any(1))).size:
        suspects = cells_of(odd[rows])
        own = excess[rows]
        errors = contrasts.level[rows] - contrasts.before[rows]
        noise = _noise_around(errors, suspects, batch.cycles)
        limit = contrasts.threshold[rows[suspects[0]], 0] * noise
        if batch.cycles:
            few = count_observed(own)[suspects[0]] < _MIN_FOR_PHASE * batch.cycles[0]
            peak = few * _PEAK_PLAY * np.abs(baseline.season[rows][suspects])
            limit = np.maximum(limit, peak)
        kept = np.abs(own[suspects]) <= limit
        kept |= excused(batch, rows, baseline.take(rows), own, suspects)
        odd[rows[suspects[0][kept]], suspects[1][kept]] = False

    series, (previous, last) = np.arange(len(values)), latest
    surprises = np.zeros_like(odd)
    surprises[series, last] = odd[series, last]
    alike = excess[series, previous] * excess[series, last] > 0
    surprises[series, previous] |= odd[series, previous] & odd[series, last] & alike
    expected = baseline.outward(baseline.rest + baseline.season - excess)
    return OutlierMarks(odd & ~surprises, surprises, expected)


def _latest(values: np.ndarray) -> np.ndarray:
    """``[2, series]``: the columns of the last but one and the last observed value."""
    backwards, rows, found = ~np.isnan(values[:, ::-1]), np.arange(len(values)), []
    for _ in range(2):
        back = backwards.argmax(1)
        found.append((values.shape[1] - 1 - back) * backwards[rows, back])
        backwards[rows, back] = False
    return np.stack(found[::-1])


def _judge_the_end(excess: np.ndarray, contrasts: Contrasts, latest: np.ndarray) -> None:
    """Two odd values at the end vouch for each other, so they are held against the earlier ones."""
    series, (previous, last) = np.arange(len(excess)), latest
    apart = contrasts.level[series, latest] - contrasts.before[series, previous]
    limit = (contrasts.threshold * contrasts.noise)[:, 0]
    both = (np.abs(apart) > limit).all(0) & (apart[0] * apart[1] > 0)
    # If the value before them is out there too, three steps have made it a real change.
    earlier = np.where(
        np.arange(excess.shape[1]) < previous[both, None], contrasts.level[both], np.nan
    )
    third = earlier[np.arange(len(earlier)), _latest(earlier)[1]]
    is_step = (third - contrasts.before[series, previous][both]) / apart[0, both] > 0.5
    rows = series[both]
    for column, distance in zip((previous, last), apart, strict=True):
        excess[rows, column[rows]] = np.where(is_step, 0, distance[rows])


def _absurd(values: np.ndarray) -> np.ndarray:
    sizes = np.where(values == 0, np.nan, np.abs(values))
    enough = count_observed(sizes)[..., None] >= _MIN_ORDERS
    return enough & (sizes > _ABSURD * nan_quantiles(sizes, [0.85]))


def _noise_around(errors: np.ndarray, suspects: Cells, cycles: list[int]) -> np.ndarray:
    """The noise near each suspect, or at its phase of the shortest cycle if that is greater."""
    row, column = suspects
    columns = column[:, None] + np.arange(-_NEARBY_STEPS, _NEARBY_STEPS + 1)
    inside = (columns >= 0) & (columns < errors.shape[1]) & (columns != column[:, None])
    nearby = np.where(inside, np.abs(errors[row[:, None], columns * inside]), np.nan)
    # These rest on few errors, so they count only where they are clearly above the series' noise.
    noise = nan_quantiles(nearby, [0.75])[:, 0] / _NEARBY_QUARTILE
    if cycles:
        same_phase = by_phase(np.abs(errors), cycles[0])[
            row, (column - errors.shape[1]) % cycles[0]
        ]
        enough = count_observed(same_phase) >= _MIN_FOR_PHASE
        noise = np.fmax(noise, enough * nan_median(same_phase, 0.0))
    return noise
