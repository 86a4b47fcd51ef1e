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

# A running median takes so many values, this many steps apart. The widest comes first, since a
# narrow one follows a long episode and would see only its edges.
_MEDIAN_POINTS = 11
_STRIDES = (81, 27, 9, 3, 1)
_EDGE = 4.2  # one-step errors; an episode begins or ends abruptly, and a swing does not
_EVERYDAY_STEPS = 24  # about six edges; so many that are as sharp are everyday ones
_RARE_EDGE = 1.5  # times the everyday ones
_DEPTH = 6.0  # times the series' usual departure from the running median
_OUTSKIRTS = 2.5  # likewise; a recovery belongs to the episode until it is this close
_SHARPNESS = 0.7  # of an episode's depth, what its sharper edge must cover
_MAX_ALIKE = 2  # More episodes of one sign and size are how the series behaves.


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
        own = repaired[rows]
        ordinary = running_median(own[:, ::-stride], _MEDIAN_POINTS).repeat(stride, axis=1)
        ordinary = ordinary[:, level.shape[1] - 1 :: -1]
        noise = np.fmax(nan_median(np.abs(own - ordinary))[:, None] / NORMAL_MEDIAN, quiet[rows])
        scores = (own - ordinary) / noise
        is_level = np.abs([before[rows] - ordinary, after[rows] - ordinary]) < _OUTSKIRTS * noise
        rest = ordinary / noise, edges[rows] / noise, is_level, width
        found = _ended_runs(scores, *rest) | _ended_runs(-scores, *rest)
        repaired[rows] = np.where(found, ordinary, own)
    excess = unpacked(level - repaired, order)
    if (found := np.abs(excess) > 0).any():
        # An episode is real if most of its steps are exempt.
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
    chosen &= np.abs(ordinary[row, stop - 1] - ordinary[row, start]) < depth  # or it is a step
    high[high] = np.repeat(chosen, lengths)
    return high


def run_means(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the mean of each run, for runs that lie end to end in ``values``."""
    return np.add.reduceat(values, np.cumsum(lengths) - lengths) / lengths
