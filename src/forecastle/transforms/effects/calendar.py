"""The events from which a calendar effect may be counted: holidays, month ends and dates."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from dateutil.easter import easter

from forecastle.core.clocks import SHORTEST_MONTH, first_day_of, month_of, weekday_of
from forecastle.core.holidays import holidays_by_name, working_days

_DATES = pd.date_range("2001-01-01", "2001-12-31")
_MONTHS, _WEEKDAYS = list(_DATES.month_name().unique()), list(_DATES.day_name().unique())
_ORDINALS = ("first", "second", "third", "fourth")
# Days before and after a calendar event. Around a fixed one, the dates themselves reach further.
_NEAR, _FAR, _HALF_YEAR = (-7, 7), (-45, 45), (0, 214)
_NAMED_DAYS = {  # by the event, and the days after it
    ("Easter", -47): "Shrove Tuesday",
    ("Easter", -2): "Good Friday",
    ("Easter", 1): "Easter Monday",
    ("Easter", 39): "Ascension Day",
    ("Easter", 50): "Whit Monday",
    ("Easter", 60): "Corpus Christi",
    ("Thanksgiving", 1): "Black Friday",
    ("Christmas Day", -1): "Christmas Eve",
    ("New Year's Day", -1): "New Year's Eve",
}


@dataclass(frozen=True, eq=False)
class CalendarEvent:
    """Recurring ``days``, such as each Easter. An event is a window within ``reach`` of each."""

    days: np.ndarray  # since 1970
    reach: tuple[int, int] = (0, 0)
    comparisons: int = 1  # calendar events that are as likely to matter, before the data is seen
    declared: bool = False  # by the user's calendar

    def is_testable(self, first: int, stop: int) -> bool:
        """Tell whether its event can occur twice in these days, or once if it is declared."""
        days = self.days[(self.days + self.reach[1] >= first) & (self.days + self.reach[0] < stop)]
        return len(days) >= (1 if self.declared else 2)


@functools.lru_cache(maxsize=32)
def calendar_events(years: range, region: str | None, span: int) -> dict[str, CalendarEvent]:
    """Return the calendar events of these years by name, for steps of ``span`` days.

    Of two that fit equally well, the selection prefers the one that is listed first.
    """
    found = _candidates(years, region, span)
    return {name: event for name, event in found.items() if event.days.size}


def _candidates(years: range, region: str | None, span: int) -> dict[str, CalendarEvent]:
    """List all calendar events, including those that do not occur in these years."""
    days = np.arange(*first_day_of((np.array([years.start, years.stop]) - 1970) * 12))
    working = weekday_of(days) < 5 if region is None else working_days(region, years)
    found: dict[str, CalendarEvent] = {}
    if region is not None:
        named = holidays_by_name(region, years, observed=False)
        lieu = holidays_by_name(region, years, observed=True) if span == 1 else {}
        named |= {
            f"{name} or its day off": days
            for name, days in lieu.items()
            if len(days) > len(named.get(name, ()))
        }
        every = np.unique(np.concatenate([days[:0], *named.values()]))
        found["a holiday"] = CalendarEvent(every, _NEAR, declared=True)
        found["a day off"] = CalendarEvent(days[~working], (-1, 1), declared=True)
        found["a bridge day"] = CalendarEvent(
            days[working & ~np.roll(working, 1) & ~np.roll(working, -1)]
        )
        for name, dates in named.items():
            day_of_year = dates - first_day_of(month_of(dates) // 12 * 12)
            moves = np.ptp(day_of_year) > _NEAR[1]
            found[name] = CalendarEvent(dates, _FAR if moves else _NEAR, len(named), declared=True)
    january = (np.array(years) - 1970) * 12
    november, easters = first_day_of(january + 10), [easter(year) for year in years]
    feasts = {
        "Easter": CalendarEvent(np.array(easters, "datetime64[D]").astype(int), (-48, 61), 5),
        "Lunar New Year": CalendarEvent(lunar_new_year(np.array(years)), _FAR, 20),
        "Thanksgiving": CalendarEvent(november + (3 - weekday_of(november)) % 7 + 21, _NEAR, 5),
        "Christmas Day": CalendarEvent(first_day_of(january + 11) + 24, _NEAR, 2),
        "New Year's Day": CalendarEvent(first_day_of(january), _NEAR, 2),
    }
    found |= {name: days for name, days in feasts.items() if name not in found}
    if span >= SHORTEST_MONTH:  # trading days; the date itself is the season there
        found["a working day"] = CalendarEvent(days[working])
        found["a day"] = CalendarEvent(days)
        return found | {
            f"a {name}": CalendarEvent(days[weekday_of(days) == k], comparisons=7)
            for k, name in enumerate(_WEEKDAYS)
        }
    return found | dict(_in_each_month(days, working)) | dict(_in_each_year(days, span))


def _in_each_month(days: np.ndarray, working: np.ndarray) -> Iterator[tuple[str, CalendarEvent]]:
    workdays, starts = days[working], first_day_of(np.unique(month_of(days)))
    for unit, size, reach in (("month", 1, (-7, 27)), ("quarter", 3, (-14, 14))):
        yield f"the first day of the {unit}", CalendarEvent(starts[::size], reach, 2)
        turns = np.flatnonzero(np.diff(month_of(workdays) // size))
        yield f"the last working day of the {unit}", CalendarEvent(workdays[turns], (-3, 0), 4)
        yield f"the first working day of the {unit}", CalendarEvent(workdays[turns + 1], (0, 3), 4)
    for date in range(2, 29):
        after = np.searchsorted(workdays, due := starts + date - 1).clip(max=len(workdays) - 1)
        before = after - (workdays[after] > due)
        for side, moved in (("before", before), ("after", after)):
            name = f"day {date} of the month or the working day {side}"
            yield name, CalendarEvent(workdays[moved], (0, 1), 54)


def _in_each_year(days: np.ndarray, span: int) -> Iterator[tuple[str, CalendarEvent]]:
    months = month_of(days)
    date, is_last = days - first_day_of(months), month_of(days + 7) != months
    for number, month in enumerate(_MONTHS):
        in_month = np.flatnonzero(months % 12 == number)
        yield f"1 {month}", CalendarEvent(days[in_month[date[in_month] == 0]], _HALF_YEAR, 12)
        weeks = {word: date[in_month] // 7 == k for k, word in enumerate(_ORDINALS)}
        for word, week in (weeks | {"last": is_last[in_month]}).items() if span == 1 else ():
            chosen = days[in_month[week]]
            for k, weekday in enumerate(_WEEKDAYS):
                on_it = chosen[weekday_of(chosen) == k]
                yield f"the {word} {weekday} of {month}", CalendarEvent(on_it, comparisons=420)


def event_name(event: str, first: int, last: int) -> str:
    """Name the days from ``first`` to ``last`` after a calendar event, as a person would."""
    if (month := event.removeprefix("1 ")) in _MONTHS:
        start = datetime.date(2001, _MONTHS.index(month) + 1, 1)
        ends = (start + datetime.timedelta(days) for days in (first, last))
        return " to ".join(dict.fromkeys(f"{date.day} {_MONTHS[date.month - 1]}" for date in ends))
    if event.removeprefix("a ") in ("day", "working day", *_WEEKDAYS):  # counted in a month
        return f"an extra{event[1:]}"
    if first == last == 0:
        return event
    if event.startswith("the first day"):
        if first == last > 0:
            return event.replace("the first day", f"day {first + 1}")
        return event.replace("first day", _part_of_period(first, last))
    for (feast, day), name in _NAMED_DAYS.items():
        is_far = min(abs(first), abs(last)) > _NEAR[1] >= last - first
        if feast == event and first <= day <= last and (first == last or is_far):
            return name if first == last else f"the days around {name}"
    if first < 0 < last:
        return f"the days around {event}"
    side, (near, far) = "after" if last > 0 else "before", sorted((abs(first), abs(last)))
    days = "the day" if far == 1 else f"the {far} days"
    if near <= 1:
        return f"{days} {side} {event}" if near else f"{event} and {days} {side}"
    return f"{near if near == far else f'{near} to {far}'} days {side} {event}"


def _part_of_period(first: int, last: int) -> str:
    """Name some days of a month or a quarter, which are counted from its first day."""
    if first == last == -1:
        return "last day"
    if last - first >= 2 * _NEAR[1]:
        return "time"
    if first < 0 <= last:
        return "turn"
    return ("end", "start", "middle", "end")[(first + last) // 20 + 1]


def lunar_new_year(years: np.ndarray) -> np.ndarray:
    """Return the day of the new moon, in Beijing, that falls from 21 January to 20 February.

    The moon's phases follow the leading terms of Meeus, Astronomical Algorithms, chapter 49.
    """
    # In 1985 a leap month put it on the later of two such days.
    earliest = first_day_of((years - 1970) * 12) + 20 + (years == 1985)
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
