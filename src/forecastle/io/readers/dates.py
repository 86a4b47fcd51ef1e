"""Dates that are written out, in their many spellings. The order of day and month is given."""

from __future__ import annotations

import contextlib
import datetime
import functools
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import pyarrow as pa

from forecastle import log
from forecastle.errors import DataError, option
from forecastle.io.readers import words
from forecastle.io.readers.words import MONTHS

_NAME = rf"(?P<name>{'|'.join(MONTHS)})\.?"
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
    rf"{_YEAR}(?P<footnote> ?\d[)/]| \d)",
    rf"{_YEAR}(?P<month>[01]\d)(?P<day>[0-3]\d)t?(?P<hour>[0-2]\d)(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?",
)
FISCAL_YEAR = re.compile(
    r"(?:q(?P<before>[1-4])[- ]?)?(?P<prefix>fy ?|gj ?)?(?P<year>\d{4}|\d\d)"
    r"(?:[-/\u2013](?P<next>\d{4}|\d\d))?(?:[- ]?q(?P<after>[1-4]))?"
)
_INTERVAL = re.compile(r" (?:-|\u2013|to|bis) |/(?=\d{4}-\d\d)")
_ASIDE = re.compile(
    rf"(?:{words.FOOTNOTE_MARK}| \([a-z/]+\))$|\b(?:de|of) |^(?:week ending|w/[ec]) "
)
_MIN_COARSER = 2  # labels of years or quarters among months; one alone is a stray value
_FUTURE_YEARS = 15  # a year of two digits lies at most so far ahead


@functools.cache
def _spellings() -> list[re.Pattern[str]]:
    return [re.compile(f"^{_WEEKDAY}{pattern}$") for pattern in _PATTERNS]


def normalised(value: object) -> str:
    """With English months, without footnote marks, and cut to its start if it is an interval."""
    text = words.plain(value.isoformat() if hasattr(value, "isoformat") else value)
    text = re.sub(r"[a-z]{3,}", _in_english, _ASIDE.sub("", text))
    start, *end = _INTERVAL.split(text, maxsplit=1)
    is_interval = end and (_is_spelt(end[0]) or re.fullmatch(TIME_OF_DAY, end[0]))
    return start if is_interval and not start.isdigit() else text


def _in_english(word: re.Match[str]) -> str:
    return word[0] if (number := words.month_number(word[0])) is None else MONTHS[number - 1]


def _is_spelt(text: str) -> bool:
    return any(pattern.match(text) for pattern in _spellings())


def is_fiscal(text: str) -> bool:
    """For a normalised label such as "fy2024" or "2023/24"."""
    if (match := FISCAL_YEAR.fullmatch(text)) is None:
        return False
    if match["next"] is None:
        return match["prefix"] is not None
    follows = (int(match["next"]) - int(match["year"])) % 100 == 1
    return follows and (match["prefix"] is not None or len(match["year"]) == 4)


def looks_like_date(value: object) -> bool:
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return True
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text := str(value)):
        return True
    if not re.search(r"\d\d", text) or re.fullmatch(r"-?(\d{1,3}|\d+\.\d{1,3})", text):
        return False
    return _is_spelt(text := normalised(value)) or is_fiscal(text)


def from_iso(values: pd.Index) -> pd.DatetimeIndex | None:
    """The quick way, for the spelling that programs write."""
    with contextlib.suppress(pa.ArrowInvalid, pa.ArrowTypeError):
        return pd.DatetimeIndex(pa.array(values, pa.string()).cast(pa.timestamp("us")).to_numpy())
    return None


def refusal(values: pd.Index, bad: np.ndarray, name: Hashable) -> DataError:
    return DataError(
        f'"{values[bad.argmax()]}" in the column "{name}" is not a date in a known spelling. Write '
        f"dates as 2024-01-31, or pass {option('time_format')}, or {option('timestamp_column')} if "
        "they are in another column."
    )


def split(values: pd.Index, name: Hashable) -> pd.DataFrame:
    """The named parts of each value, as text."""
    found, left = [], pd.Series([normalised(value) for value in values], dtype=object)
    for pattern in _spellings():
        parts = left.str.extract(pattern).dropna(subset="year")
        if len(parts):
            found.append(parts.dropna(axis=1, how="all"))
            left = left.drop(parts.index)
        if left.empty:
            return pd.concat(found).sort_index()
    raise refusal(values, np.isin(np.arange(len(values)), left.index), name)


def orders(parts: pd.DataFrame) -> list[str]:
    """What may come first in dates such as 01/02/03. Empty if there are none."""
    if "one" not in parts:
        return []
    short = (parts["mark"] == "-").all() and (parts["year"].str.len() == 2).all()
    return ["day", "month", "year"] if short else ["day", "month"]


def in_order(parts: pd.DataFrame, first: str | None) -> np.ndarray:
    """Wall time, or NaT where the parts make no date with this one first."""
    if "one" not in parts:
        return assemble(parts)
    sources = {"day": ("year", "two", "one"), "year": ("one", "two", "year")}.get(
        first or "", ("year", "one", "two")
    )
    filled = {
        role: parts[source].where(parts["one"].notna(), parts.get(role, np.nan))
        for role, source in zip(("year", "month", "day"), sources, strict=True)
    }
    return assemble(parts.assign(**filled))


def read(values: pd.Index, name: Hashable, first: str | None) -> pd.DatetimeIndex:
    """NaT stands for a year or a quarter among finer periods, which sums them up."""
    if (stamps := from_iso(values)) is not None:
        return stamps
    parts = split(values, name)
    if np.isnat(wall := in_order(parts, first)).any():
        raise refusal(values, np.isnat(wall), name)
    if "footnote" in parts:
        # If a year occurs twice, its number counts a part of it, as in "2024 1" and "2024 2".
        repeated = parts.pop("footnote").notna() & parts["year"].duplicated(keep=False)
        if repeated.any():
            raise refusal(values, repeated.to_numpy(), name)
    short = "day" not in parts and "name" in parts and (parts["year"].str.len() == 2).any()
    if short and len(wall) > 2 and parts["name"].value_counts().iloc[0] > len(wall) / 4 + 1:
        raise refusal(values, np.ones(1, bool), name)  # "Jan 23" among "Jan 22" has no year
    filled = parts.notna()
    grain = np.where(filled.drop(columns="year").any(axis=1), 2, 0)
    grain -= filled.filter(["quarter", "semester"]).any(axis=1).to_numpy()
    if (coarser := grain < grain.max()).any():
        by_day = filled.filter(["day", "one"]).any(axis=None)
        within = np.isin(parts["year"][coarser], parts["year"][~coarser])
        if by_day or (coarser.sum() < _MIN_COARSER and not (within.all() and name == "header")):
            raise refusal(values, coarser, name)
        wall[coarser] = np.datetime64("NaT")
    return _with_zone(wall, parts.get("zone"), name)


def assemble(parts: pd.DataFrame, sundays: bool = False) -> np.ndarray:
    """Wall time from named parts, or NaT. Weeks begin on Mondays as in ISO 8601, or on Sundays."""

    def number(name: str, default: np.ndarray | int) -> np.ndarray:
        if name not in parts:
            return np.broadcast_to(default, len(parts))
        values = parts[name].astype(str).str.replace(",", ".").astype(float).to_numpy()
        return np.where(np.isnan(values), default, values)

    year = number("year", 0).astype(int)
    century = np.where(year <= (datetime.date.today().year + _FUTURE_YEARS) % 100, 2000, 1900)
    year = np.where(parts["year"].astype(str).str.len() <= 2, century + year, year)
    month = number("month", 3 * number("quarter", 2 * number("semester", 1) - 1) - 2)
    if "name" in parts:
        named = parts["name"].str[:3].map({name: k + 1 for k, name in enumerate(MONTHS)})
        month = np.where(named.isna(), month, named)
    months = ((year - 1970) * 12 + month.astype(int) - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (number("day", 1).astype(int) - 1)
    valid = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    days += number("day of the year", 1).astype(int) - 1
    valid &= days.astype("datetime64[Y]") == months.astype("datetime64[Y]")
    if "week" in parts:
        week = number("week", 0).astype(int)
        fourth = months.astype("datetime64[D]") + 3  # 4 January always lies in week 1
        begin = fourth - (fourth.astype(int) + 3 + sundays) % 7 + 7 * (week - 1)
        in_year = (begin + 3).astype("datetime64[Y]") == months.astype("datetime64[Y]")
        valid &= in_year | parts["week"].isna().to_numpy()
        days = np.where(week > 0, begin + (number("weekday", 1).astype(int) - 1), days)
    hour, minute, second = number("hour", 0), number("minute", 0), number("second", 0)
    if "half" in parts:
        hour = np.where(parts["half"].isna(), hour, hour % 12 + 12 * (parts["half"] == "pm"))
    valid &= (hour <= 24) & (minute < 60) & (second < 60)
    time = np.round((hour * 3600 + minute * 60 + second) * 1e6).astype("timedelta64[us]")
    return np.where(valid, days + time, np.datetime64("NaT", "us"))


def _with_zone(wall: np.ndarray, zone: pd.Series | None, name: Hashable) -> pd.DatetimeIndex:
    stamps = pd.DatetimeIndex(wall)
    if zone is None:
        return stamps
    if zone.isna().any():
        raise DataError(
            f'Only some timestamps in "{name}" have a time zone. Give it to all or none.'
        )
    digits = zone.str.replace(r"\D", "", regex=True).str.ljust(4, "0").astype(int)
    minutes = ((digits // 100 * 60 + digits % 100) * np.where(zone.str[0] == "-", -1, 1)).to_numpy()
    if (minutes == minutes[0]).all():
        return stamps.tz_localize(datetime.timezone(datetime.timedelta(minutes=int(minutes[0]))))
    # Offsets do not say which zone they belong to, so the zone's future cannot be known.
    if (stamps - stamps.normalize()).nunique() == 1:
        log.note(f'"{name}" has several UTC offsets at one time of day; keeping the local dates.')
        return stamps
    log.note(f'"{name}" has several UTC offsets; converting to UTC.')
    return (stamps - minutes.astype("timedelta64[m]")).tz_localize("UTC")
