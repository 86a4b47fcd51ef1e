"""One-off episodes that have ended: a lockdown, a strike, a stock-out, a stuck sensor."""

from __future__ import annotations

import numpy as np

from forecastle.core.intermittency import is_intermittent
from forecastle.core.nanops import (
    along_rows,
    count_observed,
    nan_median,
    packed,
    running_median,
    runs,
    unpacked,
)
from forecastle.transforms.batch import Batch
from forecastle.transforms.outliers.baseline import NORMAL_MEDIAN, Baseline
from forecastle.transforms.outliers.exemptions import is_exempt

# Each running median takes this many values, spaced by one of the strides. The widest comes first,
# since a narrow one follows a long episode and would see only its edges.
_MEDIAN_POINTS = 11
_STRIDES = (81, 27, 9, 3, 1)
_EDGE = 4.2  # in one-step errors; an episode begins or ends abruptly, unlike a slow swing
_EVERYDAY_STEPS = 24  # about six edges; if that many are as sharp, such edges are normal
_RARE_EDGE = 1.5  # a rare edge is this many times a normal one
_DEPTH = 6.0  # an episode's least depth, in usual departures from the running median
_OUTSKIRTS = 2.5  # in the same unit; a recovery is part of the episode until it is this close
_SHARPNESS = 0.7  # the share of an episode's depth that its sharper edge must cover
_MAX_ALIKE = 2  # more episodes of one sign and size are the series' normal behaviour


def find_episodes(
    batch: Batch, values: np.ndarray, baseline: Baseline
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the steps of episodes, and return them with their excess over the ordinary level."""
    level, order = packed(baseline.level)
    before, after = (
        side if order is None else along_rows(side, order) for side in baseline.neighbours
    )
    edges, quiet = np.abs(after - before), baseline.noise[0]
    edges[~(edges > _EDGE * quiet)] = 0
    rows = edges.any(1) & ~is_intermittent(values)
    edges[rows] *= edges[rows] > _RARE_EDGE * np.sort(edges[rows])[:, -_EVERYDAY_STEPS:][:, :1]
    # The length of each series that has a rare edge, and else 0.
    lengths, repaired = count_observed(level) * (rows & edges.any(1)), level.copy()
    for stride in _STRIDES:
        if not (rows := np.flatnonzero(lengths >= (width := stride * _MEDIAN_POINTS))).size:
            continue
        chosen_rows = repaired[rows]
        ordinary = running_median(chosen_rows[:, ::-stride], _MEDIAN_POINTS).repeat(stride, axis=1)
        ordinary = ordinary[:, level.shape[1] - 1 :: -1]
        noise = np.fmax(
            nan_median(np.abs(chosen_rows - ordinary))[:, None] / NORMAL_MEDIAN, quiet[rows]
        )
        scores = (chosen_rows - ordinary) / noise
        is_level = np.abs([before[rows] - ordinary, after[rows] - ordinary]) < _OUTSKIRTS * noise
        rest = ordinary / noise, edges[rows] / noise, is_level, width
        found = _ended_runs(scores, *rest) | _ended_runs(-scores, *rest)
        repaired[rows] = np.where(found, ordinary, chosen_rows)
    excess = unpacked(level - repaired, order)
    if (found := np.abs(excess) > 0).any():
        # An episode is left unmasked if at least half of its steps are exempt.
        exempt = is_exempt(batch, baseline, excess, found)
        exempt |= np.abs(excess[found]) < baseline.seasonal_doubt(baseline.level - excess, found)
        _, start, stop = runs(found)
        found[found] = np.repeat(run_means(exempt, stop - start) < 0.5, stop - start)
    return found, excess


def _ended_runs(
    scores: np.ndarray, ordinary: np.ndarray, edges: np.ndarray, is_level: np.ndarray, width: int
) -> np.ndarray:
    """Mark the deep and rare runs of high ``scores`` that have ordinary values on both sides.

    The rows have no gaps, and are in units of the series' usual departure from its running median.
    ``is_level [2, series, time]`` says if the three values before and after a step are near it.
    """
    row, start, stop = runs(high := scores > _OUTSKIRTS)
    if not (lengths := stop - start).size:
        return high
    depth = run_means(scores[high], lengths) * (lengths > 1)
    sharpest = np.maximum.reduceat(edges[high], np.cumsum(lengths) - lengths)
    deepest = np.zeros(len(scores))
    np.maximum.at(deepest, row, depth)
    alike = depth > deepest[row] / 2
    chosen = alike & (np.bincount(row, alike)[row] <= _MAX_ALIKE) & (depth > _DEPTH)
    chosen &= (sharpest > _SHARPNESS * depth) & (lengths < width // 2)
    chosen &= is_level[0, row, start] & is_level[1, row, stop - 1] & (stop + 3 <= scores.shape[1])
    chosen &= np.abs(ordinary[row, stop - 1] - ordinary[row, start]) < depth  # else a level shift
    high[high] = np.repeat(chosen, lengths)
    return high


def run_means(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the mean of each run, for runs that lie end to end in ``values``."""
    return np.add.reduceat(values, np.cumsum(lengths) - lengths) / lengths
