"""The dates on which something may happen: holidays, moving feasts, month ends and fixed dates."""

from __future__ import annotations

import calendar
import enum
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dateutil.easter import easter

from forecastle.core import clocks
from forecastle.core.holidays import holidays_by_name

_MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_ORDINALS = ("first", "second", "third", "fourth")
_FEASTS = {("Thanksgiving", 1): "Black Friday", ("Easter", -2): "Good Friday"}


class Prior(enum.IntEnum):
    """How likely an occasion is to matter before the data is seen, the likeliest first."""

    NAMED = 0  # by the user's calendar or flags
    COMMON = 1  # matters to many series
    POSSIBLE = 2  # one of hundreds


@dataclass(frozen=True, eq=False)
class CalendarRegressor:
    name: str
    days: np.ndarray  # since 1970
    prior: Prior


@functools.lru_cache(maxsize=32)
def calendar_regressors(
    first_year: int, last_year: int, region: str | None, span: int, label: int
) -> list[CalendarRegressor]:
    """For periods of ``span`` days. Of occasions that fit alike, the earlier is preferred.

    ``label`` is the day of its period, from 0, that a timestamp most likely names.
    """
    years = range(max(first_year, 1), min(last_year, 9999) + 1)
    found: list[CalendarRegressor] = []
    for name, days in ({} if region is None else holidays_by_name(region, years)).items():
        found += _around(name, days, Prior.NAMED, (-3, 3), span, label)
    for name, (days, reach) in _feasts(years).items():
        found += _around(name, days, Prior.COMMON, reach, span, label)
    if span < clocks.SHORTEST_MONTH:
        days = np.arange(*clocks.first_day_of((np.array([years[0], years[-1] + 1]) - 1970) * 12))
        found += [*_period_edges(days, label), *_fixed_dates(days, span)]
    return found


def _around(
    name: str, days: np.ndarray, prior: Prior, reach: tuple[int, int], span: int, label: int
) -> Iterator[CalendarRegressor]:
    """The occasion itself, and the days or weeks before and after it."""
    yield CalendarRegressor(name, days + label, prior)
    if span == 1:
        for offset in sorted(range(reach[0], reach[1] + 1), key=abs)[1:]:
            count = f"{abs(offset)} days" if abs(offset) > 1 else "the day"
            words = f"{count} {'after' if offset > 0 else 'before'} {name}"
            others = np.setdiff1d(days + offset, days)
            yield CalendarRegressor(_FEASTS.get((name, offset), words), others, Prior.COMMON)
    elif span < clocks.SHORTEST_MONTH:
        # In case the weeks are labelled by their other end.
        yield CalendarRegressor(f"the week of {name}", days + span - 1 - label, Prior.COMMON)
        yield CalendarRegressor(f"the week before {name}", days + label - span, Prior.COMMON)
        yield CalendarRegressor(f"the week after {name}", days + label + span, Prior.COMMON)


def _feasts(years: range) -> dict[str, tuple[np.ndarray, tuple[int, int]]]:
    """Each with the days before and after it that it may affect."""
    months = (np.array(years) - 1970) * 12
    november = clocks.first_day_of(months + 10)
    easters = np.array([easter(year) for year in years], "datetime64[D]").astype(np.int64)
    return {
        "Easter": (easters, (-7, 2)),
        "Thanksgiving": (november + (3 - clocks.weekday_of(november)) % 7 + 21, (-1, 4)),
        "Lunar New Year": (lunar_new_year(np.array(years)), (-4, 8)),
        "Christmas Day": (clocks.first_day_of(months + 11) + 24, (-3, 3)),
        "New Year's Day": (clocks.first_day_of(months), (-1, 1)),
    }


def lunar_new_year(years: np.ndarray) -> np.ndarray:
    """The day of the new moon, in Beijing, that falls from 21 January to 20 February.

    The moon's phases follow the leading terms of Meeus, Astronomical Algorithms, chapter 49.
    """
    # In 1985 a leap month put it on the later of two such days.
    earliest = clocks.first_day_of((years - 1970) * 12) + 20 + (years == 1985)
    epoch, month = 10962.59766 + 8 / 24, 29.530588861  # the first new moon of 2000, in days
    lunation = np.floor((earliest - epoch) / month) + np.arange(3)[:, None]
    sun = np.radians(2.5534 + 29.1053567 * lunation)
    moon = np.radians(201.5643 + 385.81693528 * lunation)
    node = np.radians(160.7108 + 390.67050284 * lunation)
    wobble = -0.4072 * np.sin(moon) + 0.17241 * np.sin(sun) + 0.01608 * np.sin(2 * moon)
    wobble += 0.01039 * np.sin(2 * node) + 0.00739 * np.sin(moon - sun)
    wobble -= 0.00514 * np.sin(moon + sun) - 0.00208 * np.sin(2 * sun)
    days = np.floor(epoch + month * lunation + wobble).astype(np.int64)
    return np.where(days >= earliest, days, days.max()).min(0)


def _period_edges(days: np.ndarray, label: int) -> Iterator[CalendarRegressor]:
    for unit, size in (("month", 1), ("quarter", 3)):
        for kind, among in (("day", days), ("business day", days[clocks.weekday_of(days) < 5])):
            turns = np.flatnonzero(np.diff(clocks.month_of(among) // size))
            for end, chosen in (("last", np.append(turns, -1)), ("first", np.append(0, turns + 1))):
                yield CalendarRegressor(
                    f"the {end} {kind} of the {unit}", among[chosen] + label, Prior.COMMON
                )


def _fixed_dates(days: np.ndarray, span: int) -> Iterator[CalendarRegressor]:
    """Every day of the month, date of the year and, for days, "the third Monday of May"."""
    months = clocks.month_of(days)
    month, date = months % 12, days - clocks.first_day_of(months)
    for number in range(1, 30):
        yield CalendarRegressor(
            f"day {number + 1} of the month", days[date == number], Prior.POSSIBLE
        )
    for number, name in enumerate(_MONTHS):
        own, within = days[month == number], date[month == number]
        for day in range(calendar.monthrange(2000, number + 1)[1]):
            yield CalendarRegressor(f"{day + 1} {name}", own[within == day], Prior.POSSIBLE)
        last_week = clocks.month_of(own + 7) % 12 != number
        weeks = {**{word: within // 7 == k for k, word in enumerate(_ORDINALS)}, "last": last_week}
        for weekday, spelt in enumerate(_WEEKDAYS) if span == 1 else ():
            for word, week in weeks.items():
                chosen = own[week & (clocks.weekday_of(own) == weekday)]
                yield CalendarRegressor(f"the {word} {spelt} of {name}", chosen, Prior.POSSIBLE)
