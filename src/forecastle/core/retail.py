"""Retail calendars, whose months last four or five whole weeks.

A clock's name holds its rule: "retail 445 THU 1 -3" has quarters of 4, 4 and 5 weeks, and years
that begin on the first Thursday from 3 days before month 1, which is February. The odd 53rd week
falls in a year's last month. "retail 445 18448" has no such week, and a quarter that begins on day
18,448 since 1970.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np

from forecastle.core.clocks import DAY, HALF_MONTH, MEAN_MONTH, YEAR, Clock, first_day_of, month_of

WEEKDAYS = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")  # from 1970-01-01
_PATTERNS = ("445", "454", "544")
# Days from the start of a month to the earliest start of a retail year. The offsets for the weekday
# nearest to a month's end come first, then those for the month's last such weekday.
_OFFSETS = (-3, -4, -6, -7, 0, -1, -2, -5)
_MIN_MONTHS = 6  # two quarters, so that the pattern has repeated


def is_retail(clock: str) -> bool:
    return clock.startswith("retail ")


@functools.lru_cache(maxsize=8)
def retail_clock(name: str) -> Clock:
    first_day = _rule(name)

    def split(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        days = moments // DAY
        ticks = month_of(days + HALF_MONTH)
        ticks += np.rint((days - first_day(ticks)) / MEAN_MONTH).astype(int)
        ticks -= first_day(ticks) > days
        return ticks, moments - first_day(ticks) * DAY

    return Clock(split, lambda ticks, anchor: first_day(ticks) * DAY + anchor, YEAR / 12)


def _rule(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that gives the first day of each retail month of the named calendar.

    A retail month's tick is the number of the nearest calendar month.
    """
    _, pattern, *rest = name.split()
    before = 7 * np.cumsum([0, *map(int, pattern * 4)])

    def without_odd_week(ticks: np.ndarray) -> np.ndarray:
        origin = np.array(int(rest[0]))
        year, month = np.divmod(ticks - month_of(origin + HALF_MONTH), 12)
        return origin + 364 * year + before[month]

    def with_odd_week(ticks: np.ndarray) -> np.ndarray:
        month = (ticks - int(rest[1])) % 12
        earliest = first_day_of(ticks - month) + int(rest[2])
        return earliest + (WEEKDAYS.index(rest[0]) - earliest) % 7 + before[month]

    return without_odd_week if len(rest) == 1 else with_odd_week


def find_retail_clock(moments: np.ndarray) -> str | None:
    """Name the simplest calendar whose months begin on these distinct, sorted dates, if any."""
    days = moments // DAY
    gaps = np.diff(days)
    if len(days) < _MIN_MONTHS or (gaps % 7).any() or not {28, 35} <= set(gaps.tolist()):
        return None
    plain = itertools.product(_PATTERNS, days[:3])
    dated = itertools.product(_PATTERNS, [WEEKDAYS[days[0] % 7]], range(12), _OFFSETS)
    ticks = np.arange(*month_of(days[[0, -1]]) + np.array([-3, 4]))
    names = (" ".join(map(str, ("retail", *rule))) for rule in itertools.chain(plain, dated))
    return next((name for name in names if np.isin(days, _rule(name)(ticks)).all()), None)
