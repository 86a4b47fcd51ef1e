"""Read dates that are written out, in their many spellings.

A label is first split into fields, such as ``{"year": "2024", "month": "jan"}``. The fields then
make a time. Numbered periods and times in several columns use that second step too.
"""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from forecastle import log
from forecastle.errors import DataError, option
from forecastle.io.readers import words
from forecastle.io.readers.words import MONTHS

Fields = Mapping[str, Any]
_NAME = rf"(?P<month>{'|'.join(MONTHS)})\.?"
_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"'?(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[a-z]+\.?, )?"
QUARTER, WEEK = r"(?:q|qtr|quarter|quartal|t|trim|k|kv)\.? ?0?", r"(?:w|wk|week|kw|cw) ?"
TIME_OF_DAY = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
)
_TIME = rf"(?:(?:t|,? ){TIME_OF_DAY} ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
_PATTERNS = (
    rf"(?P<year>\d{{4}})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?{_TIME}",
    rf"(?P<one>\d\d?)(?P<mark>[-/.]) ?(?P<two>\d\d?)[-/.] ?{_ANY_YEAR}{_TIME}",
    rf"{_DAY}\.?[-/ ]?{_NAME}[-/, ]*{_ANY_YEAR}{_TIME}",
    rf"{_NAME}[-/ ]{_DAY}[-/, ]+{_ANY_YEAR}{_TIME}",
    rf"{_YEAR}[-/ ]?{_NAME}(?:[-/ ]{_DAY})?",
    rf"{_NAME}[-/, ]*{_ANY_YEAR}",
    rf"{_YEAR}[-/: ]?{QUARTER}(?P<quarter>[1-4])",
    rf"{QUARTER}(?P<quarter>[1-4])[-/ ]?{_ANY_YEAR}",
    rf"(?P<quarter>[1-4])(?:\.|st|nd|rd|th)? ?{QUARTER}[-/ ]?{_ANY_YEAR}",
    rf"{_YEAR}[-/ ]?[hs]0?(?P<semester>[12])",
    rf"[hs](?P<semester>[12])[-/ ]{_YEAR}",
    rf"{_YEAR}[-/ ]?{WEEK}(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
    rf"{WEEK}(?P<week>\d\d?)[-/, ]+{_YEAR}",
    rf"{_YEAR}(?:[-/年]|[- ]?m)(?P<month>\d\d?)月?",
    rf"(?P<month>\d\d?)[-/]{_YEAR}",
    rf"(?P<month>0\d|1[0-2])\.{_YEAR}",
    rf"{_YEAR}(?:(?P<month>0[1-9]|1[0-2])(?:(?P<day>[0-3]\d){_TIME})?)?",
    rf"{_YEAR}(?P<footnote> \d(?:, ?\d)*|[epr])",
    rf"{_YEAR}(?P<month>[01]\d)(?P<day>[0-3]\d)t?(?P<hour>[0-2]\d)(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?",
)
FISCAL_YEAR = re.compile(
    r"(?:q(?P<quarter>[1-4])[- ]?)?(?P<prefix>fy ?|gj ?)?(?P<year>\d{4}|\d\d)"
    r"(?:[-/\u2013](?P<next>\d{4}|\d\d))?(?:[- ]?q(?P<after>[1-4]))?"
)
_INTERVAL = re.compile(r" (?:-|\u2013|to|bis) |/(?=\d{4}-\d\d)")
_ASIDE = re.compile(
    rf"(?:{words.FOOTNOTE_MARK}| \([a-z/]+\)|(?<=\d{{4}})(?: ?\w[)/],?)+)$"
    r"|\b(?:de|of) |^(?:week ending|w/[ec]) "
)
_ORDERS = {  # the meaning of the three numbers in 01/02/03, by what comes first
    "day": {"one": "day", "two": "month"},
    "month": {"one": "month", "two": "day"},
    "year": {"one": "year", "two": "month", "year": "day"},
}
_CHECKED_FIELDS = ("year", "semester", "quarter", "month", "week", "day", "one", "footnote", "zone")
_DAY_LENGTH = datetime.timedelta(days=1)
_FUTURE_YEARS = 15  # a year of two digits lies at most so far ahead
_LAST_SHORT_YEAR = (datetime.date.today().year + _FUTURE_YEARS) % 100


def _normalised(label: str) -> str:
    """Return a label with English months, and without footnote marks or filler words."""

    def in_english(word: re.Match[str]) -> str:
        return MONTHS[number - 1] if (number := words.month_number(word[0])) else word[0]

    return re.sub(r"[a-z]{3,}", in_english, _ASIDE.sub("", words.plain(label)))


def filled_fields(match: re.Match[str] | None) -> Fields:
    return {name: text for name, text in match.groupdict().items() if text} if match else {}


def _matched(text: str) -> Fields:
    matches = (re.fullmatch(_WEEKDAY + pattern, text) for pattern in _PATTERNS)
    return filled_fields(next(filter(None, matches), None))


def fields_of(label: str) -> Fields:
    """Split a date into its fields, or return none. An interval is dated by its start."""
    start, *end = _INTERVAL.split(text := _normalised(label), maxsplit=1)
    is_interval = end and (_matched(end[0]) or re.fullmatch(TIME_OF_DAY, end[0]))
    return _matched(start if is_interval and not start.isdigit() else text)


def fiscal_fields(label: str) -> Fields:
    """Split a label such as "FY2024 Q1" or "2023/24" into its fields, or return none."""
    fields = filled_fields(FISCAL_YEAR.fullmatch(_normalised(label)))
    return {**fields, "quarter": fields["after"]} if "after" in fields else fields


def is_fiscal(label: str) -> bool:
    """Check whether a label says that it is a fiscal year, or spans two successive years."""
    fields = fiscal_fields(label)
    if "next" not in fields:
        return "prefix" in fields
    follows = (int(fields["next"]) - int(fields["year"])) % 100 == 1
    return follows and ("prefix" in fields or len(fields["year"]) == 4)


def looks_like_date(value: object) -> bool:
    """Check whether a value is a date, or spells one. The commonest cases are settled first."""
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return True
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text := str(value)):
        return True
    if not re.search(r"\d\d", text) or re.fullmatch(r"-?(\d{1,3}|\d+\.\d{1,3}|\d+\.\d{5,})", text):
        return False
    return bool(fields_of(text)) or is_fiscal(text)


def hours_of(fields: Fields) -> float:
    """Return the time of day in hours, or NaN if a clock cannot show it."""
    hour, minute = int(fields.get("hour", 0)), int(fields.get("minute", 0))
    second = float(fields.get("second", "0").replace(",", "."))
    if "half" in fields:
        hour = hour % 12 + 12 * (fields["half"] == "pm")
    return hour + minute / 60 + second / 3600 if hour <= 24 and max(minute, second) < 60 else np.nan


def _wall_time(fields: Fields, sundays: bool) -> datetime.datetime | None:
    """Return the time that the fields make, or None if there is no such time."""
    try:
        year, month = int(fields["year"]), fields.get("month", 1)
        if year < 100:
            year += 2000 if year <= _LAST_SHORT_YEAR else 1900
        month = MONTHS.index(month) + 1 if month in MONTHS else int(month)
        month += 3 * (int(fields.get("quarter", 1)) - 1) + 6 * (int(fields.get("semester", 1)) - 1)
        day = within_year = datetime.datetime(year, month, int(fields.get("day", 1)))
        if "day of the year" in fields:
            day = within_year = day + _DAY_LENGTH * (fields["day of the year"] - 1)
        if "week" in fields:
            # The first week holds 4 January, and a week belongs to the year of its fourth day.
            fourth = day.replace(day=4)
            days = 7 * (int(fields["week"]) - 1) - (fourth.weekday() + sundays) % 7
            day = fourth + _DAY_LENGTH * (days + int(fields.get("weekday", 1)) - 1)
            within_year = fourth + _DAY_LENGTH * (days + 3)
        time = day + datetime.timedelta(hours=hours_of(fields))
    except (KeyError, ValueError, OverflowError):
        return None
    return time if within_year.year == year else None


def assemble(
    dates: Sequence[Fields], first: str | None = None, sundays: bool = False
) -> pd.DatetimeIndex:
    """Return the wall time of each set of fields, or NaT.

    ``first`` says what comes first in 01/02/03. Weeks begin on Mondays as in ISO 8601, or else
    on ``sundays``.
    """
    order = _ORDERS[first or "month"]
    ordered = ({order.get(name, name): text for name, text in fields.items()} for fields in dates)
    return pd.DatetimeIndex([_wall_time(text, sundays) for text in ordered], dtype="datetime64[us]")


def from_iso(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Read the spelling that programs write, which is quick. Return None for any other."""
    with contextlib.suppress(pa.ArrowInvalid, pa.ArrowTypeError):
        return pd.DatetimeIndex(pa.array(labels, pa.string()).cast(pa.timestamp("us")).to_numpy())
    return None


def refuse(labels: pd.Index, bad: Any, name: Hashable) -> None:
    """Raise an error that names the first bad label, if there is one."""
    if np.any(bad):
        raise DataError(
            f'"{labels[np.argmax(bad)]}" in the column "{name}" is not a date in a known spelling. '
            f"Write dates as 2024-01-31, or pass {option('time_format')}, or "
            f"{option('timestamp_column')} if they are in another column."
        )


def read(labels: pd.Index, name: Hashable, first: str | None) -> pd.DatetimeIndex:
    """Read distinct labels. NaT stands for a year or a quarter that sums up finer periods."""
    if (stamps := from_iso(labels)) is not None:
        return stamps
    dates = [fields_of(label) for label in labels]
    refuse(labels, (stamps := assemble(dates, first)).isna(), name)
    fields = pd.DataFrame(dates, columns=_CHECKED_FIELDS)
    has, years = fields.notna(), fields["year"]
    # If a year occurs twice, the number after it is a part of it, as in "2024 1" and "2024 2".
    if not years[has["footnote"]].is_unique:
        refuse(labels, has["footnote"], name)
    by_day = (has["day"] | has["one"]).any()
    # If most labels name one month, "Jan 23" is a day without a year.
    most_in_a_month = fields["month"].value_counts().max()
    if not by_day and len(labels) > 2 and most_in_a_month > len(labels) / 4 + 1:
        refuse(labels, years.str.len() == 2, name)
    grain = 2 * (has["month"] | has["week"] | has["one"]) + (has["quarter"] | has["semester"])
    coarser = grain < grain.max()
    # One coarser label is a stray value, unless it heads the total of the months beside it.
    is_total = name == "header" and years[coarser].isin(years[~coarser]).all()
    if by_day or (coarser.sum() == 1 and not is_total):
        refuse(labels, coarser, name)
    stamps = stamps.where(~coarser)
    return _with_zone(stamps, fields["zone"], name) if has["zone"].any() else stamps


def _with_zone(stamps: pd.DatetimeIndex, zone: pd.Series, name: Hashable) -> pd.DatetimeIndex:
    """Apply the UTC offset of each label, such as "+01:00" or "z", to its wall time."""
    if zone.isna().any():
        raise DataError(
            f'Only some timestamps in "{name}" have a time zone. Give it to all or none.'
        )
    digits = zone.str.replace(r"\D", "", regex=True).str.ljust(4, "0").astype(int)
    minutes = (digits // 100 * 60 + digits % 100) * np.where(zone.str[0] == "-", -1, 1)
    offsets = pd.to_timedelta(minutes.to_numpy(), unit="min").as_unit("us")
    if offsets.nunique() == 1:
        return stamps.tz_localize(datetime.timezone(offsets[0].to_pytimedelta()))
    # Offsets do not say which zone they belong to, so the zone's future cannot be known.
    # The hour that the end of summer time repeats has one time of day too, but on one date.
    if (stamps - stamps.normalize()).nunique() == 1 and stamps.normalize().nunique() > 1:
        log.note(f'"{name}" has several UTC offsets at one time of day; keeping the local dates.')
        return stamps
    log.note(f'"{name}" has several UTC offsets; converting to UTC.')
    return (stamps - offsets).tz_localize("UTC")
