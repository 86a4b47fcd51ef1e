"""One-off episodes that have ended: a lockdown, a strike, a stock-out, a stuck sensor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import (
    along_rows,
    cells_of,
    count_observed,
    fill_both_ways,
    nan_mean,
    nan_median,
    packed,
    running_median,
    runs,
    unpacked,
)
from forecastle.core.panel import spans
from forecastle.transforms.batch import Batch
from forecastle.transforms.outliers.baseline import NORMAL_MEDIAN, Baseline
from forecastle.transforms.outliers.excuses import excused
from forecastle.transforms.outliers.single import Contrasts

_WIDTHS = (11, 21, 41, 81, 161, 321, 641)  # of the running medians; each sees a third as long a run
_EDGE = 4.2  # one-step errors; an episode begins or ends abruptly, and a swing does not
_SHARPNESS = 0.7  # of an episode's depth, what its sharper edge must cover
_DEPTH = 6.0  # the series' usual departures from the running median
_CLIFF, _DEPTH_AT_CLIFF = 10.0, 3.3  # past so plain an edge, it may be shallow against the seasons
_OUTSKIRTS = 2.5  # likewise; a recovery belongs to the episode until it is this close
_SIDE_STEPS = 7  # a week of days, so that the level beside a run has every weekday
_MEDIAN_POINTS, _NOISE_STEPS = 20, 1000  # values that are enough for a level, and for the noise
_ORDINARY_STEPS = 3  # on either side, before an episode counts as over
_MAX_EDGE_STEPS = 24  # about six edges; an edge no sharper than that many is an everyday one
_MAX_ALIKE = 2  # more episodes of one sign and size are how the series behaves
_RARE_EDGE = 1.5  # times the everyday ones
_ERROR_OVER_NOISE = 1.2  # a value's distance from the median of three others, in white noise
_MAX_OF_WIDTH = 0.45  # a median follows a run that fills half of its window


@dataclass(frozen=True, eq=False)
class LevelShifts:
    masked: np.ndarray  # [series, time]
    expected: np.ndarray  # [series, time], where it is masked


def find_level_shifts(batch: Batch, baseline: Baseline, contrasts: Contrasts) -> LevelShifts:
    masked = np.zeros(contrasts.level.shape, bool)
    expected = np.full(masked.shape, np.nan)
    edges = np.abs(contrasts.after - contrasts.before)
    # An episode's own edges and its recovery are large errors, of which a short series has few.
    quiet = contrasts.quiet_noise
    edges = np.where(edges > _EDGE * quiet, edges, 0)
    count = count_observed(contrasts.level)
    # An edge that is no sharper than many others is an everyday one.
    rank = min(_MAX_EDGE_STEPS, edges.shape[1] - 1)
    rows = np.flatnonzero(edges.any(1) & ~baseline.sparse)
    edges[rows] *= edges[rows] > _RARE_EDGE * -np.partition(-edges[rows], rank, axis=1)[:, [rank]]
    suspicious, sharpest = edges.any(1) & ~baseline.sparse, edges.max(1)
    least_edge = _SHARPNESS * np.where(sharpest > _CLIFF * quiet[:, 0], _DEPTH_AT_CLIFF, _DEPTH)
    # The widest first: a narrow median follows a long episode, and would see only its edges.
    for width in reversed(_WIDTHS):
        if not (rows := np.flatnonzero(suspicious & (count >= width))).size:
            continue
        level = np.where(masked[rows], np.nan, contrasts.level[rows])
        departure = level - _ordinary_level(level, width)
        sample = departure[:, :: 1 + 2 * (departure.shape[1] // _NOISE_STEPS)]
        noise = np.fmax(
            nan_median(np.abs(sample))[:, None] / NORMAL_MEDIAN, quiet[rows] / _ERROR_OVER_NOISE
        )
        deep = (edges[rows] > least_edge[rows, None] * noise).any(1)
        rows, level, departure, noise = (each[deep] for each in (rows, level, departure, noise))
        if not rows.size:
            continue
        scores, order = packed(departure / noise)
        heights, abrupt = (
            each / noise if order is None else along_rows(each / noise, order)
            for each in (level, edges[rows])
        )
        cliff = _CLIFF * quiet[rows, 0] / noise[:, 0]
        found = unpacked(_ended_runs(scores, heights, abrupt, cliff, width), order)
        if found.any():
            own = baseline.take(rows)
            found = _without_excused(batch, rows, own, departure, found)
            ordinary = own.outward(own.rest + own.season - departure)
            masked[rows] |= found
            expected[rows] = np.where(found, ordinary, expected[rows])
    return LevelShifts(masked, expected)


def _ordinary_level(level: np.ndarray, width: int) -> np.ndarray:
    """A running median. A wide one of a long series is taken of every few values."""
    stride = width // _MEDIAN_POINTS | 1
    if stride == 1 or level.shape[1] < _NOISE_STEPS:
        return running_median(level, width)
    coarse = running_median(level[:, stride // 2 :: stride], width // stride | 1)
    nearest = np.minimum(np.arange(level.shape[1]) // stride, coarse.shape[1] - 1)
    return fill_both_ways(coarse)[:, nearest]


def _ended_runs(
    scores: np.ndarray, heights: np.ndarray, abrupt: np.ndarray, cliff: np.ndarray, width: int
) -> np.ndarray:
    """Deep, rare runs of one sign with ordinary values on both sides. ``scores`` has no gaps.

    ``heights`` is the series itself, ``abrupt`` the size of the edge at each step, and ``cliff``
    that of a plain one, likewise in units of the series' departures.
    """
    found, length = np.zeros(scores.shape, bool), scores.shape[1]
    for sign in (-1, 1):
        row, start, stop = runs(sign * scores > _OUTSKIRTS)
        if not row.size:
            continue
        cells, first = spans(row * length + start, stop - start), np.cumsum(stop - start)
        first -= stop - start
        depth = np.add.reduceat(sign * scores.ravel()[cells], first) / (stop - start)
        sharpest = np.maximum.reduceat(abrupt.ravel()[cells], first)
        deep = (depth > np.where(sharpest > cliff[row], _DEPTH_AT_CLIFF, _DEPTH)) & (
            stop - start > 1
        )
        deepest = np.zeros(len(scores))
        np.maximum.at(deepest, row[deep], depth[deep])
        alike = (depth > deepest[row] / 2) & (stop - start > 1)
        chosen = deep & alike & (np.bincount(row, alike, len(scores))[row] <= _MAX_ALIKE)
        chosen &= (sharpest > _SHARPNESS * depth) & (stop - start < _MAX_OF_WIDTH * width)
        row, start, stop, depth = (each[chosen] for each in (row, start, stop, depth))
        near = [_beside(scores, row, *side, _ORDINARY_STEPS) for side in ((start, -1), (stop, 1))]
        chosen = (np.abs(np.mean(near, axis=-1)) < _OUTSKIRTS).all(0)
        before, after = (
            nan_mean(_beside(heights, row, *side, _SIDE_STEPS)) for side in ((start, -1), (stop, 1))
        )
        chosen &= np.abs(after - before) < depth  # or else it is part of a real step
        found.ravel()[spans((row * length + start)[chosen], (stop - start)[chosen])] = True
    return found


def _beside(
    values: np.ndarray, row: np.ndarray, edge: np.ndarray, way: int, count: int
) -> np.ndarray:
    """``[run, count]``: the values before a run's start, or from its stop on."""
    columns = edge[:, None] + way * np.arange(count) - (way < 0)
    inside = (columns >= 0) & (columns < values.shape[1])
    return np.where(inside, values[row[:, None], columns * inside], np.nan)


def _without_excused(
    batch: Batch, rows: np.ndarray, baseline: Baseline, departure: np.ndarray, found: np.ndarray
) -> np.ndarray:
    """An episode stays if most of its steps have an excuse other than each other."""
    suspects = cells_of(found)
    kept = excused(batch, rows, baseline, departure, suspects)
    _, start, stop = runs(found)
    share = np.add.reduceat(kept, np.cumsum(stop - start) - (stop - start)) / (stop - start)
    found[suspects] = np.repeat(share < 0.5, stop - start)
    return found


def episode_means(values: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """The mean over each run of ``masked``, in the order of ``runs``."""
    _, start, stop = runs(masked)
    return np.add.reduceat(values[masked], np.cumsum(stop - start) - (stop - start)) / (
        stop - start
    )
