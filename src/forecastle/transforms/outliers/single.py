"""Detect single outliers, and surprising values at the very end of a series."""

from __future__ import annotations

import numpy as np

from forecastle.core.intermittency import is_intermittent
from forecastle.core.nanops import (
    along_rows,
    count_observed,
    nan_quantiles,
    packed,
    unpacked,
)
from forecastle.transforms.batch import Batch
from forecastle.transforms.outliers.baseline import Baseline
from forecastle.transforms.outliers.exemptions import is_exempt

MIN_VALUES = 7  # the fewest values from which the noise can be estimated
_THRESHOLD = 4.8  # in one-step errors, which is about six standard deviations of white noise
# This is divided by the length and added to the threshold, since a short series may look quiet by
# luck.
_SHORT_ALLOWANCE = 30
_PEAK_PLAY = 0.5  # A seasonal peak may vary by this share of its height.
_ABSURD = 20  # intermittent demand keeps spikes up to this multiple of its orders' 85% quantile


def find_outliers(
    batch: Batch, values: np.ndarray, baseline: Baseline
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the outliers and the surprises, and return them with each step's excess.

    ``values`` are the batch's without their effects, and ``baseline`` describes them.
    """
    before, after = baseline.neighbours
    count = count_observed(baseline.level)[:, None]
    threshold = np.where(count < MIN_VALUES, np.inf, _THRESHOLD + _SHORT_ALLOWANCE / (count - 4))
    limit = threshold * baseline.noise[1]
    # At a step to another level, the value lies between its two sides, and has no excess.
    excess = baseline.level - baseline.level.clip(np.fmin(before, after), np.fmax(before, after))
    excess, at_end = _judge_the_end(excess, baseline, limit)

    # One occurrence of an event may differ from the rest by as much as the effect itself.
    effect = np.abs(baseline.inward(batch.values) - baseline.inward(values))
    beyond = np.abs(excess) - limit - effect
    odd, sparse = beyond > 0, is_intermittent(values)
    odd[sparse] &= _is_absurd(values[sparse])
    if odd.any():
        unusual = beyond[odd] > baseline.seasonal_doubt(np.fmax(before, after), odd)
        unusual &= np.abs(excess[odd]) > _PEAK_PLAY * np.abs(baseline.season[odd])
        odd[odd] = unusual & ~is_exempt(batch, baseline, excess, odd)
    surprises = at_end & (odd | ~at_end).all(1, keepdims=True)
    return odd & ~surprises, surprises, excess


def _judge_the_end(
    excess: np.ndarray, baseline: Baseline, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the corrected excess, and mark the last value or a similar pair of last values.

    Two outliers at the end would hide each other, so they are compared with earlier values.
    """
    level, order = packed(baseline.level)
    excess, before = (
        part if order is None else along_rows(part, order)
        for part in (excess, baseline.neighbours[0])
    )
    third, *two = (level[:, -3:] - before[:, [-2]]).T
    pair = (np.abs(two) > limit[:, 0]).all(0) & (two[0] * two[1] > 0)
    # If the value before them departs too, the three steps are a real change of level.
    excess[pair, -2:] = np.transpose(two * ~(third / two[0] > 0.5))[pair]
    at_end = np.zeros(level.shape, bool)
    at_end[:, -2], at_end[:, -1] = pair, True
    return unpacked(excess, order), unpacked(at_end, order)


def _is_absurd(values: np.ndarray) -> np.ndarray:
    sizes = np.where(values == 0, np.nan, np.abs(values))
    enough = count_observed(sizes)[:, None] > MIN_VALUES
    return enough & (sizes > _ABSURD * nan_quantiles(sizes, [0.85]))
