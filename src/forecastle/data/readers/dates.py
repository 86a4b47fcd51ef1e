"""Read timestamps in their many spellings. The order of day and month is never guessed."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from forecastle import log
from forecastle.data import columns
from forecastle.data.frequency import infer_axis
from forecastle.data.timeaxis import iso
from forecastle.errors import DataError, some

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>(?:{'|'.join(_MONTHS)})[a-z]*)\.?"
_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
TIME_OF_DAY = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
)
_TIME = rf"(?:(?:t|,? ){TIME_OF_DAY} ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
_SPELLINGS = tuple(
    re.compile(f"^{_WEEKDAY}{pattern}$")
    for pattern in (
        rf"(?P<year>\d{{4}})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?{_TIME}",
        rf"(?P<one>\d\d?)(?P<mark>[-/.]) ?(?P<two>\d\d?)[-/.] ?{_ANY_YEAR}{_TIME}",
        rf"{_DAY}\.?[-/ ]?{_NAME}[-/, ]*{_ANY_YEAR}{_TIME}",
        rf"{_NAME}[-/ ]{_DAY}[-/, ]+{_ANY_YEAR}{_TIME}",
        rf"{_YEAR}[-/ ]{_NAME}(?:[-/ ]{_DAY})?",
        rf"{_NAME}[-/, ]*{_ANY_YEAR}",
        rf"{_YEAR}[-/ ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
        rf"{_YEAR}[- ]?w(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
        rf"{_YEAR}(?:[-/]|[- ]?m)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}(?:(?P<month>0[1-9]|1[0-2])(?:(?P<day>[0-3]\d){_TIME})?)?",
    )
)


def looks_like_date(value: object) -> bool:
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return True
    text = " ".join(str(value).casefold().split())
    return any(pattern.match(text) for pattern in _SPELLINGS)


def find_time_column(table: pd.DataFrame, given: Hashable | None) -> Hashable:
    """The named column, else one with a usual name that holds dates, else the only dates."""
    if given is not None:
        return columns.require_column(table.columns, given, "timestamp_column")
    head = table.head(50)
    dated = [
        name
        for name in table.columns
        if len(sample := head[name].dropna()) and np.mean([*map(looks_like_date, sample)]) > 0.8
    ]
    spelled = [name for name in dated if not head[name].astype(str).str.isdigit().any()]
    candidates = (
        columns.by_usual_name(table.columns, columns.TIME_NAMES[:3])
        or columns.by_usual_name(spelled, columns.TIME_NAMES)
        or spelled
        or columns.by_usual_name(dated, columns.TIME_NAMES)
        or columns.by_usual_name(table.columns, columns.TIME_NAMES)
    )
    if not candidates:
        raise DataError(
            f"Found no column of dates among {some(table.columns, 10)}. Pass timestamp_column."
        )
    return columns.only_candidate(candidates, "time", "timestamp_column")


def to_timestamps(
    values: pd.Index, name: Hashable, dayfirst: bool | None = None
) -> pd.DatetimeIndex:
    """Convert a column's distinct values, none of them missing."""
    if isinstance(values, pd.DatetimeIndex):
        return values
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if not len(values):
        return pd.DatetimeIndex([])
    if types.infer_dtype(values) == "floating" and (values % 1 == 0).all():
        values = values.astype(np.int64)
    if types.infer_dtype(values) != "string":
        values = pd.Index([v.isoformat() if hasattr(v, "isoformat") else str(v) for v in values])
    with contextlib.suppress(pa.ArrowInvalid):
        return pd.DatetimeIndex(pa.array(values, pa.string()).cast(pa.timestamp("us")).to_numpy())

    text = pd.Series(values, dtype=object).str.casefold().str.split().str.join(" ")

    def refusal(bad: np.ndarray) -> DataError:
        return DataError(
            f'"{values[bad.argmax()]}" in the column "{name}" is not a date in a known spelling. '
            "Write dates as 2024-01-31, or pass timestamp_column if they are in another column."
        )

    if (counted := _from_count(text, name)) is not None:
        return counted
    parts = _parts(text, refusal)
    stamps = _choose_order(parts, name, values, dayfirst) if "one" in parts else _assemble(parts)
    if np.isnat(stamps).any():
        raise refusal(np.isnat(stamps))
    short = "day" not in parts and "name" in parts and (parts["year"].str.len() == 2).any()
    if short and len(stamps) > 2 and parts["name"].value_counts().iloc[0] > len(stamps) / 4 + 1:
        raise refusal(np.ones(1, bool))  # "Jan 23" among "Jan 22" and "Jan 24" has no year
    return _with_zone(stamps, parts.get("zone"), name)


def _from_count(text: pd.Series, name: Hashable) -> pd.DatetimeIndex | None:
    """Unix times, and the day numbers of spreadsheets."""
    for pattern, unit, origin, label in (
        (r"\d{9,10}", "s", "unix", "Unix time in seconds"),
        (r"\d{12,13}", "ms", "unix", "Unix time in milliseconds"),
        (r"[2-6]\d{4}(\.\d+)?", "D", "1899-12-30", "a spreadsheet's day numbers"),
    ):
        if (
            text.str.fullmatch(pattern).all()
            and not text.str.match(r"(19|20)\d\d[01]\d[0-3]\d").all()
        ):
            log.note(f'Reading "{name}" as {label}.')
            stamps = pd.DatetimeIndex(pd.to_datetime(text.map(float), unit=unit, origin=origin))
            return stamps.round("s" if unit == "D" else "ms")
    return None


def _parts(text: pd.Series, refusal: Callable[[np.ndarray], DataError]) -> pd.DataFrame:
    found, left = [], text
    for pattern in _SPELLINGS:
        parts = left.str.extract(pattern).dropna(subset="year")
        if len(parts):
            found.append(parts.dropna(axis=1, how="all"))
            left = left.drop(parts.index)
        if left.empty:
            break
    if len(left):
        raise refusal(text.index.isin(left.index))
    parts = pd.concat(found).sort_index()
    # A bare number among full dates is a stray value, not the first of January.
    whole_year = parts.drop(columns="year").isna().all(axis=1).to_numpy()
    if whole_year.any() and not whole_year.all():
        raise refusal(whole_year)
    return parts


def _assemble(parts: pd.DataFrame) -> np.ndarray:
    """Wall time from named parts. NaT where they make no date."""

    def number(name: str, default: np.ndarray | int) -> np.ndarray:
        if name not in parts:
            return np.broadcast_to(default, len(parts))
        values = parts[name].astype(str).str.replace(",", ".").astype(float).to_numpy()
        return np.where(np.isnan(values), default, values)

    year = number("year", 0).astype(int)
    century = np.where(year <= (datetime.date.today().year + 15) % 100, 2000, 1900)
    year = np.where(parts["year"].str.len() <= 2, century + year, year)
    month = number("month", 3 * number("quarter", 1) - 2)
    if "name" in parts:
        named = parts["name"].str[:3].map({name: k + 1 for k, name in enumerate(_MONTHS)})
        month = np.where(named.isna(), month, named)
    months = ((year - 1970) * 12 + month.astype(int) - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (number("day", 1).astype(int) - 1)
    valid = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    if "week" in parts:
        week = number("week", 0).astype(int)
        fourth = months.astype("datetime64[D]") + 3  # 4 January always lies in ISO week 1
        monday = fourth - (fourth.astype(int) + 3) % 7 + 7 * (week - 1)
        in_year = (monday + 3).astype("datetime64[Y]") == months.astype("datetime64[Y]")
        valid &= in_year | parts["week"].isna().to_numpy()
        days = np.where(week > 0, monday + (number("weekday", 1).astype(int) - 1), days)
    hour, minute, second = number("hour", 0), number("minute", 0), number("second", 0)
    if "half" in parts:
        hour = np.where(parts["half"].isna(), hour, hour % 12 + 12 * (parts["half"] == "pm"))
    valid &= (hour <= 24) & (minute < 60) & (second < 60)
    time = np.round((hour * 3600 + minute * 60 + second) * 1e6).astype("timedelta64[us]")
    return np.where(valid, days + time, np.datetime64("NaT", "us"))


def _choose_order(
    parts: pd.DataFrame, name: Hashable, values: pd.Index, dayfirst: bool | None
) -> np.ndarray:
    """Of day first and month first, the one that is valid, or else the one that is regular."""

    def reading(**roles: str) -> np.ndarray:
        filled = {
            role: parts[source].where(parts["one"].notna(), parts.get(role, np.nan))
            for role, source in roles.items()
        }
        return _assemble(parts.assign(**filled))

    readings = {"day": reading(day="one", month="two"), "month": reading(day="two", month="one")}
    if dayfirst is not None:
        return readings["day" if dayfirst else "month"]
    if (parts["mark"] == "-").all() and (parts["year"].str.len() == 2).all():
        readings["year"] = reading(year="one", month="two", day="year")
    valid = {first: stamps for first, stamps in readings.items() if not np.isnat(stamps).any()}
    if not valid:
        return min(readings.values(), key=lambda stamps: np.isnat(stamps).sum())
    if len({stamps.tobytes() for stamps in valid.values()}) == 1:
        chosen = list(valid)[:1]
    else:
        chosen = [first for first, stamps in valid.items() if _is_regular(stamps)]
    if len(chosen) != 1:
        one, other, *_ = valid.values()
        at = int((one != other).argmax())
        raise DataError(
            f'"{values[at]}" in the column "{name}" could be {iso(pd.Timestamp(one[at]))} or '
            f"{iso(pd.Timestamp(other[at]))}. Pass dayfirst=True or dayfirst=False, or write "
            "dates as 2024-01-31."
        )
    log.note(f'Reading the dates in "{name}" {chosen[0]} first.')
    return valid[chosen[0]]


def _is_regular(stamps: np.ndarray) -> bool:
    distinct = pd.DatetimeIndex(np.unique(stamps))
    if (found := infer_axis(distinct, np.array([0, len(distinct)]))) is None:
        return False
    axis, placement = found
    return bool(np.ptp(placement.ticks) / axis.step < 1.5 * len(distinct))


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
