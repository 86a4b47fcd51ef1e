"""Find sentinel values: numbers such as -999 that stand for "no reading"."""

from __future__ import annotations

import numpy as np

_NINES = [10.0**digits - short for digits in range(2, 11) for short in (1, 0.1, 0.01)]
_SIZES = [*_NINES, 32767, 2**31 - 1, 1e20, 1e30]
_CODES = np.sort([*_SIZES, *(-size for size in _SIZES), -32768, 65535, 2**32 - 1]).astype(
    np.float32
)
_MIN_OTHERS = 5  # the fewest other values that show what is normal for a series
_MAX_SHARE = 0.6  # a value that fills more of a series is its level, not a sentinel
_MIN_REPEATS = 3  # a real extreme seldom recurs exactly
_APART = 0.5  # a code's gap to the other values must exceed this share of its size
_RETURNS = 3  # returned goods may lie this many units below a series' other values
# The gap that a code needs to the other values, in multiples of their range:
_BELOW_ZERO = 0.25  # for a negative value in a series that has no other
_FAR = 3  # for a negative value that repeats
_ABSURD = 50  # for a positive value among mostly zeros


def find_sentinels(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Mark the sentinels among the values of series that lie end to end. None may be empty."""
    first, series = np.cumsum(lengths) - lengths, np.arange(len(lengths)).repeat(lengths)
    found = np.zeros(len(values), bool)
    # A series may use two codes, and the outer one hides the inner.
    while (new := _outermost_codes(np.where(found, np.nan, values), first, series)).any():
        found |= new
    return found


def is_usual_code(values: np.ndarray) -> np.ndarray:
    """Mark the numbers that are commonly used as placeholders, such as -999 or 65535."""
    single = values.clip(-1e38, 1e38).astype(np.float32)
    return _CODES.take(np.searchsorted(_CODES, single), mode="clip") == single


def _outermost_codes(values: np.ndarray, first: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Mark each series' minimum or maximum if it is a sentinel, far from all the other values."""
    found = np.zeros(len(values), bool)
    for sign in (-1, 1):
        extreme = (np.fmin if sign < 0 else np.fmax).reduceat(values, first)
        looks_coded = is_usual_code(extreme) & (sign * extreme > 0)
        is_negative_minimum = (extreme < 0) & (sign < 0)
        if not (looks_coded | is_negative_minimum).any():
            continue
        at_extreme = values == extreme[series]
        others = np.where(at_extreme, np.nan, values)
        count, rest = (np.add.reduceat(mask, first) for mask in (at_extreme, ~np.isnan(others)))
        low, high = np.fmin.reduceat(others, first), np.fmax.reduceat(others, first)
        gap = low - extreme if sign < 0 else extreme - high
        spread = high - low
        repeated = (count >= _MIN_REPEATS) & (extreme == np.rint(extreme))
        apart = looks_coded & (gap > np.maximum(spread, _APART * np.abs(extreme)))
        far_below = is_negative_minimum & repeated & (gap > _FAR * spread)
        # Returns of -1 or -2 in small counts are real, and lie right beside the zeros.
        is_no_return = (gap > np.maximum(_BELOW_ZERO * spread, _RETURNS)) | (extreme <= -_NINES[0])
        lone_negative = is_negative_minimum & (low >= 0) & is_no_return & (looks_coded | repeated)
        coded = (apart | far_below) & (spread > 0) | lone_negative
        # A positive code in a mostly zero series is usually real, such as a machine that is either
        # off or at 99, or a rare order of 999.
        zeros = np.add.reduceat(values == 0, first)
        coded &= (sign < 0) | (2 * zeros < rest) | (gap > _ABSURD * spread)
        plausible = (rest >= _MIN_OTHERS) & (count <= _MAX_SHARE * (count + rest))
        found |= at_extreme & (coded & plausible)[series]
    return found
