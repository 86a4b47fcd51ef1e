"""A first look, with means in place of medians, that spares most series the search for faults."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forecastle.core.nanops import by_row, count_observed, nan_mean, unit_range
from forecastle.core.seasonality import without_phase_means

_MIN_VALUES = 50  # in fewer, one odd value is much of the mean
_MIN_CYCLES = 8  # likewise at each phase
_SEASON_SEEN = 1.9  # cycles, from which the search takes a season out
# Times the mean absolute error. That is 3.8 standard deviations, and the search asks for about 5.
_SUSPECT = 4.75


def may_hold_faults(values: np.ndarray, cycles: Sequence[int]) -> np.ndarray:
    """``[series]``: all but those that are long, have no gap, and never move unusually far."""
    count, padding = count_observed(values), np.isnan(values).argmin(1)
    clear = (count >= _MIN_VALUES) & (count + padding == values.shape[1])
    for period in cycles:
        clear &= (count < _SEASON_SEEN * period) | (count >= _MIN_CYCLES * period)
    if clear.any():
        values, count = values if clear.all() else values[clear], count[clear]
        rooted = np.fmin.reduce(values, axis=1, keepdims=True) >= 0
        rest = unit_range(by_row(rooted, np.sqrt(np.abs(values)), values))[0]
        for period in (1, *cycles):
            if (seen := count >= _MIN_CYCLES * period).any():
                rest = by_row(seen[:, None], without_phase_means(rest, period), rest)
        clear[clear] = _is_calm(rest)
    return ~clear


def _is_calm(rest: np.ndarray) -> np.ndarray:
    """Each value against the three before it and the three after, and those against each other."""
    one, two, three = rest[:, :-2], rest[:, 1:-1], rest[:, 2:]
    middles = np.maximum(np.minimum(one, two), np.minimum(np.maximum(one, two), three))
    calm = np.ones(len(rest), bool)
    for errors in (
        rest[:, 3:] - middles[:, :-1],
        rest[:, :-3] - middles[:, 1:],
        middles[:, 4:] - middles[:, :-4],
    ):
        np.abs(errors, out=errors)
        calm &= np.fmax.reduce(errors, axis=1) < _SUSPECT * nan_mean(errors)
    return calm
