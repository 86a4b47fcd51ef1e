"""Choose how a column spells its times, and read it that way. Two readings are never left open."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from forecastle import log
from forecastle.core.timeaxis import iso
from forecastle.errors import DataError, option
from forecastle.io.frequency import infer_axis
from forecastle.io.readers import dates, words
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import TIME_FORMATS

_FIRST_YEAR = 1000  # smaller whole numbers are steps
_LAST_YEAR = 3000  # and so are larger ones
_SPREADSHEET_DAYS = (20_000, 70_000)  # 1954 to 2091
_UNIX_UNITS = {"s": 1e8, "ms": 1e11, "us": 1e14, "ns": 1e17}  # each from 1973 on
_ROUNDING = 0.06  # of a month; decimal years are often written with two decimals
_NUMBERED = re.compile(r"([^\W\d_]+[ _.-]?)(\d{1,5})")
_MIN_COMPLETENESS = 2 / 3  # of the steps that a regular column spans, which it must hold


def choose(values: pd.Index, name: Hashable, options: ReadOptions) -> tuple[str, str | None]:
    """The format of a column's distinct values, and what comes first in 01/02/03."""
    values = _labels(values)
    if isinstance(values, pd.DatetimeIndex) or dates.from_iso(values) is not None:
        return "dates", None
    remembered, chosen = options.recalled("time"), options.time_format
    if chosen is None and remembered is not None and remembered.format != "dates":
        with contextlib.suppress(DataError):
            read(values, name, remembered.format, None)
            chosen = remembered.format
    if chosen is None:
        chosen = _format_of(values, name)
        if chosen != "dates":
            log.note(f'Reading "{name}" as {TIME_FORMATS[chosen]}.')
    if chosen == "yyyyww" and remembered is None and _needs_epiweeks(_numbers(values)):
        chosen = "epiweek"
        log.note(
            f'"{name}" has a week that ISO lacks. Reading it as {TIME_FORMATS[chosen]}.', warn=True
        )
    if chosen != "dates":
        return chosen, None
    return chosen, _choose_first(values, name, options.dayfirst, remembered and remembered.first)


def read(values: pd.Index, name: Hashable, time_format: str, first: str | None) -> pd.Index:
    """Timestamps, or whole steps. NaT stands for a label that sums up other periods."""
    values = _labels(values)
    if isinstance(values, pd.DatetimeIndex):
        return values
    if time_format == "dates":
        return dates.read(values, name, first)
    if "%z" in time_format:
        return _with_offsets(values, name, time_format)
    if "%" in time_format:
        times = pd.to_datetime(values, format=time_format, errors="coerce")
    elif time_format == "fiscal":
        times = _from_fiscal_years(values)
    else:
        if np.isnan(numbers := _numbers(values)).any():
            raise dates.refusal(values, np.isnan(numbers), name)
        times = _from_numbers(numbers, time_format)
    if times.isna().any():
        raise dates.refusal(values, times.isna(), name)
    return times


def _labels(values: pd.Index) -> pd.Index:
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex) or not len(values):
        return pd.DatetimeIndex(values)
    if types.infer_dtype(values) == "floating" and (values % 1 == 0).all():
        values = values.astype(np.int64)
    if types.infer_dtype(values) == "string":
        return values
    return pd.Index([v.isoformat() if hasattr(v, "isoformat") else str(v) for v in values])


def step_numbers(labels: pd.Index) -> np.ndarray | None:
    """Of labels such as d_1, d_2 and d_3, which share one word."""
    if not len(labels) or not _NUMBERED.fullmatch(str(labels[0])):
        return None
    parts = labels.astype(str).str.extract(f"^{_NUMBERED.pattern}$")
    if parts[0].isna().any() or parts[0].nunique() > 1 or dates.looks_like_date(labels[0]):
        return None
    return np.asarray(parts[1], float)


def _numbers(values: pd.Index) -> np.ndarray:
    if (steps := step_numbers(values)) is not None:
        return steps
    return np.asarray(pd.to_numeric(values.str.replace(",", "."), errors="coerce"), float)


def _format_of(values: pd.Index, name: Hashable) -> str:
    if step_numbers(values) is not None:
        return "steps"
    if np.isnan(numbers := _numbers(values)).any():
        labels = (dates.normalised(value) for value in values)
        alone = len(values) == 1 and re.fullmatch(r"\d{4}-(0\d|1[0-2])", values[0])
        return "fiscal" if not alone and all(map(dates.is_fiscal, labels)) else "dates"
    low, high, whole = numbers.min(), numbers.max(), not (numbers % 1).any()
    if low >= _SPREADSHEET_DAYS[0] and high < _SPREADSHEET_DAYS[1]:
        return "spreadsheet"
    if low >= _UNIX_UNITS["s"] and not values.str.match(r"(19|20)\d\d[01]\d[0-3]\d").all():
        return "unix"
    if low >= _FIRST_YEAR and high < _LAST_YEAR:
        return "dates" if whole else _format_of_fractions(numbers)
    if whole and low >= 100 * _FIRST_YEAR and high < 100 * _LAST_YEAR:
        return _month_or_week(numbers, name)
    return "steps" if whole and (low < _FIRST_YEAR or high < 10 * _FIRST_YEAR) else "dates"


def _format_of_fractions(numbers: np.ndarray) -> str:
    hundredths = np.round(numbers % 1 * 100, 6)
    if np.isin(hundredths, range(1, 13)).all():
        return "year.month"
    return "year.quarter" if np.isin(hundredths, (10, 20, 30, 40)).all() else "decimal"


def _month_or_week(numbers: np.ndarray, name: Hashable) -> str:
    if (numbers % 100).max() > 12 or re.search(r"week|wk|kw|woche|ww", words.plain(name)):
        weeks = _from_numbers(numbers, "yyyyww")
        return "yyyyww" if weeks.isna().any() or len(weeks) < 3 or _is_regular(weeks) else "dates"
    if np.ptp(numbers // 100) == 0 and not re.search(r"month|mm|monat|mes", words.plain(name)):
        log.note(
            f'"{name}" may hold weeks, and not months. If so, pass '
            f"{option('time_format', 'yyyyww')}.",
            warn=True,
        )
    return "yyyymm"


def _needs_epiweeks(numbers: np.ndarray) -> bool:
    """Check whether some week, such as 202553, exists only if weeks begin on Sundays."""
    return not np.isnan(numbers).any() and (
        _from_numbers(numbers, "yyyyww").hasnans and not _from_numbers(numbers, "epiweek").hasnans
    )


def _from_numbers(numbers: np.ndarray, time_format: str) -> pd.Index:
    if time_format == "steps":
        return pd.Index(
            np.where(numbers % 1, np.nan, numbers)
            if (numbers % 1).any()
            else numbers.astype(np.int64)
        )
    if time_format == "spreadsheet":
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30", errors="coerce").round("s")
    if time_format == "unix":
        unit = [
            name for name, least in _UNIX_UNITS.items() if name == "s" or numbers.max() >= least
        ]
        return pd.to_datetime(numbers, unit=unit[-1], errors="coerce").round("ms")
    if time_format == "decimal":
        return _from_decimal_years(numbers)
    role, shift, base = {
        "yyyymm": ("month", 1, 100),
        "yyyyww": ("week", 1, 100),
        "epiweek": ("week", 1, 100),
        "year.month": ("month", 100, 100),
        "year.quarter": ("quarter", 10, 10),
    }[time_format]
    year, part = np.divmod(np.rint(numbers * shift).astype(np.int64), base)
    parts = pd.DataFrame({"year": year, role: part})
    return pd.DatetimeIndex(dates.assemble(parts, sundays=time_format == "epiweek"))


def _from_decimal_years(numbers: np.ndarray) -> pd.DatetimeIndex:
    """Months, if all lie at the start or all in the middle of one; otherwise days."""
    months = (numbers - 1970) * 12
    for within, tolerance in ((0.0, _ROUNDING), (0.5, 2 * _ROUNDING)):
        if (np.abs(months - within - np.rint(months - within)) <= tolerance).all():
            starts = np.rint(months - within).astype("datetime64[M]")
            return pd.DatetimeIndex(starts.astype("datetime64[us]"))
    first, following = (
        (np.floor(numbers) - 1970 + k).astype("datetime64[Y]").astype("datetime64[D]")
        for k in (0, 1)
    )
    days = np.floor(numbers % 1 * (following - first).astype(int) + 0.25).astype(int)
    return pd.DatetimeIndex((first + days).astype("datetime64[us]"))


def _with_offsets(values: pd.Index, name: Hashable, pattern: str) -> pd.DatetimeIndex:
    """Read times whose UTC offsets may differ, as they do across a change to summer time."""
    try:
        spelt = [datetime.datetime.strptime(value, pattern).isoformat() for value in values]
    except ValueError as error:
        raise DataError(
            f'The column "{name}" does not follow {option("time_format")}: {error}.'
        ) from None
    return dates.read(pd.Index(spelt), name, None)


def _from_fiscal_years(values: pd.Index) -> pd.DatetimeIndex:
    labels = pd.Series([dates.normalised(value) for value in values], dtype=object)
    parts = labels.str.extract(f"^{dates.FISCAL_YEAR.pattern}$")
    quarter = parts["before"].where(parts["before"].notna(), parts["after"])
    wall = dates.assemble(pd.DataFrame({"year": parts["year"].fillna("2000"), "quarter": quarter}))
    return pd.DatetimeIndex(wall).where(parts["year"].notna().to_numpy())


def _choose_first(
    values: pd.Index, name: Hashable, dayfirst: bool | None, remembered: str | None
) -> str | None:
    """The order that is given; else the valid one; else the remembered; else the regular one."""
    parts = dates.split(values, name)
    if not (orders := dates.orders(parts)):
        return None
    if dayfirst is not None:
        return "day" if dayfirst else "month"
    readings = {first: dates.in_order(parts, first) for first in orders}
    valid = {first: stamps for first, stamps in readings.items() if not np.isnat(stamps).any()}
    if not valid:
        return min(readings, key=lambda first: np.isnat(readings[first]).sum())
    if remembered in valid:
        return remembered
    if len({stamps.tobytes() for stamps in valid.values()}) == 1:
        chosen = list(valid)[:1]
    else:
        chosen = [first for first, stamps in valid.items() if _is_regular(pd.DatetimeIndex(stamps))]
    if len(chosen) != 1:
        one, other, *_ = valid.values()
        at = int((one != other).argmax())
        raise DataError(
            f'"{values[at]}" in the column "{name}" could be {iso(pd.Timestamp(one[at]))} or '
            f"{iso(pd.Timestamp(other[at]))}. Pass {option('dayfirst', True)} or "
            f"{option('dayfirst', False)}, or write dates as 2024-01-31."
        )
    log.note(f'Reading the dates in "{name}" {chosen[0]} first.', warn=remembered is not None)
    return chosen[0]


def _is_regular(stamps: pd.DatetimeIndex) -> bool:
    distinct = stamps.unique().sort_values()
    return completeness(distinct, np.array([0, len(distinct)])) >= _MIN_COMPLETENESS


def completeness(stamps: pd.DatetimeIndex, bounds: np.ndarray) -> float:
    """Return the share of sorted series' steps that have a row, or 0 if they are irregular."""
    if (found := infer_axis(stamps, bounds)) is None:
        return 0.0
    ticks = found[1].ticks
    return float(
        len(stamps) / ((ticks[bounds[1:] - 1] - ticks[bounds[:-1]]) // found[0].step + 1).sum()
    )
