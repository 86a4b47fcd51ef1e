"""Ways of counting time.

A clock splits a moment, in microseconds since 1970, into a whole number of its ticks and a
remainder, the anchor. Joining a later tick with the same anchor gives the matching later moment.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
YEAR = 365.25 * DAY
# Days of the month count from zero, and this value stands for the last day of any month.
LAST_DAY = 30
# Series indexed by integer steps are stored as microseconds from this moment in the year 8900,
# which no real date reaches.
STEP_ZERO = int(6930 * YEAR) // DAY * DAY
_OPENING_HOUR, _HOURS_OPEN = 9, 8

Pair = tuple[np.ndarray, np.ndarray]
SHORTEST_MONTH, HALF_MONTH, MEAN_MONTH = 28, 15, 365.25 / 12  # in days


@dataclass(frozen=True)
class Clock:
    """The functions that split moments into ticks and anchors, and that join them again."""

    split: Callable[[np.ndarray], Pair]
    join: Callable[[np.ndarray, np.ndarray], np.ndarray]
    tick_length: float  # on average, in microseconds
    season: int = 12  # the ticks in the conventional seasonal period; by default, a year of months


def month_of(days: np.ndarray) -> np.ndarray:
    """Return the month of each day. Both are counted from the start of 1970."""
    return _convert(days, "D", "M")


def first_day_of(months: np.ndarray) -> np.ndarray:
    """Return the first day of each month. Both are counted from the start of 1970."""
    return _convert(months, "M", "D")


def weekday_of(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7  # Monday is 0, and 1970 began on a Thursday.


def _convert(counts: np.ndarray, source: str, target: str) -> np.ndarray:
    """Convert counts between two NumPy date units.

    Calendar arithmetic is slow per element, so a large array goes through a lookup table.
    """
    if counts.size > 1000 and (span := int(np.ptp(counts)) + 1) < counts.size // 2:
        low = counts.min()
        return _convert(np.arange(low, low + span), source, target)[counts - low]
    return counts.astype(f"datetime64[{source}]").astype(f"datetime64[{target}]").astype(np.int64)


def _split_day(moments: np.ndarray) -> Pair:
    days = moments // DAY
    return days, moments - days * DAY


def _split_business_day(moments: np.ndarray) -> Pair:
    days, time = _split_day(moments)
    return (days + 3) // 7 * 5 + np.minimum(weekday_of(days), 4), time


def _join_business_day(ticks: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    return (ticks // 5 * 7 + ticks % 5 - 3) * DAY + anchor


def _split_business_hour(moments: np.ndarray) -> Pair:
    days, time = _split_business_day(moments)
    hour = np.clip(time // HOUR - _OPENING_HOUR, 0, _HOURS_OPEN - 1)
    return days * _HOURS_OPEN + hour, time % HOUR


def _join_business_hour(ticks: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    time = (ticks % _HOURS_OPEN + _OPENING_HOUR) * HOUR + anchor
    return _join_business_day(ticks // _HOURS_OPEN, time)


def _split_month(moments: np.ndarray) -> Pair:
    months = month_of(moments // DAY)
    return months, moments - first_day_of(months) * DAY


def _join_month(ticks: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    if np.max(anchor, initial=0) < SHORTEST_MONTH * DAY:  # a day that every month has
        return first_day_of(ticks) * DAY + anchor
    day, time = _split_day(anchor)
    return np.minimum(first_day_of(ticks) + day, first_day_of(ticks + 1) - 1) * DAY + time


def _split_business_month(moments: np.ndarray) -> Pair:
    days, time = _split_day(moments)
    return month_of(days), time


def _join_business_month_start(ticks: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    days = first_day_of(ticks)
    return (days + np.array([0, 0, 0, 0, 0, 2, 1])[weekday_of(days)]) * DAY + anchor


def _join_business_month_end(ticks: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    days = first_day_of(ticks + 1) - 1
    return (days - np.maximum(weekday_of(days) - 4, 0)) * DAY + anchor


def _half_month(first: int, second: int) -> Clock:
    """Make a clock that ticks on two days of each month, which are counted from zero."""

    def split(moments: np.ndarray) -> Pair:
        months, within = _split_month(moments)
        return 2 * months + (within // DAY > first), within % DAY

    def join(ticks: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return _join_month(ticks // 2, np.where(ticks % 2, second, first) * DAY + anchor)

    return Clock(split, join, YEAR / 24, season=24)


CLOCKS = {
    # An integer step is treated as a year long, so that it gets no seasonal cycle and no calendar
    # event.
    "step": Clock(
        lambda moments: (moments - STEP_ZERO, 0 * moments),
        lambda ticks, _: ticks + STEP_ZERO,
        YEAR,
        season=1,
    ),
    "absolute": Clock(lambda moments: (moments, np.zeros_like(moments)), np.add, 1, season=DAY),
    "business_hour": Clock(_split_business_hour, _join_business_hour, HOUR, season=_HOURS_OPEN),
    "day": Clock(_split_day, lambda ticks, anchor: ticks * DAY + anchor, DAY, season=7),
    "business_day": Clock(_split_business_day, _join_business_day, DAY * 7 / 5, season=5),
    "half_month_start": _half_month(0, 14),
    "half_month_end": _half_month(14, LAST_DAY),
    "month": Clock(_split_month, _join_month, YEAR / 12),
    "business_month_start": Clock(_split_business_month, _join_business_month_start, YEAR / 12),
    "business_month_end": Clock(_split_business_month, _join_business_month_end, YEAR / 12),
}
