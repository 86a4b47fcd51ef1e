"""A quick screening by means, which spares most series the slower search for outliers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forecastle.core.nanops import count_observed, nan_mean, unit_range
from forecastle.core.seasonality import phase_means, repeated, seasonal_slope

_MIN_VALUES = 50  # with fewer, one outlier has too much influence on the mean
_CYCLES_FOR_PHASE_MEANS = 8  # the same, for the mean of each phase
# In mean absolute errors. That is 3.8 standard deviations, and the search asks for about 5.
_MAX_ERROR = 4.75


def may_hold_faults(values: np.ndarray, cycles: Sequence[int]) -> np.ndarray:
    """Mark all series but those that are long, have no gap, and never move unusually far."""
    count, padding = count_observed(values), np.isnan(values).argmin(1)
    clear = (count >= _MIN_VALUES) & (count + padding == values.shape[1])
    for period in cycles:  # the search removes a season that it has seen about twice
        clear &= (count < 1.9 * period) | (count >= _CYCLES_FOR_PHASE_MEANS * period)
    if not clear.any():
        return ~clear
    values, count = values[clear], count[clear]
    is_positive = np.fmin.reduce(values, axis=1, keepdims=True) >= 0
    rest = unit_range(np.where(is_positive, np.sqrt(np.abs(values)), values))[0]
    time = np.arange(-rest.shape[1], 0, dtype=np.float32)
    for period in (1, *cycles):
        if (seen := count >= _CYCLES_FOR_PHASE_MEANS * period).any():
            part = rest[seen]
            part -= seasonal_slope(part, period) * time
            rest[seen] = part - repeated(phase_means(part, period), len(time))
    clear[clear] = _is_calm(rest)
    return ~clear


def _is_calm(rest: np.ndarray) -> np.ndarray:
    """Mark the rows in which no value is far from the medians of the three on either side.

    Those two medians must also be close to each other.
    """
    one, two, three = rest[:, :-2], rest[:, 1:-1], rest[:, 2:]
    medians = np.maximum(np.minimum(one, two), np.minimum(np.maximum(one, two), three))
    calm = np.ones(len(rest), bool)
    for errors in (
        rest[:, 3:] - medians[:, :-1],
        rest[:, :-3] - medians[:, 1:],
        medians[:, 4:] - medians[:, :-4],
    ):
        np.abs(errors, out=errors)
        calm &= np.fmax.reduce(errors, axis=1) < _MAX_ERROR * nan_mean(errors)
    return calm
