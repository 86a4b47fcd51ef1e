"""Choose the format in which a column spells its times, and read the column in that format."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from forecastle import log
from forecastle.core.timeaxis import as_stamps, iso
from forecastle.errors import DataError, option
from forecastle.io.frequency import infer_axis
from forecastle.io.numeric import numbers_or_nan
from forecastle.io.readers import dates, words
from forecastle.io.readers.choice import Score, choose, trial
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import TIME_FORMATS

MIN_COMPLETENESS = 2 / 3  # the share of its steps that a regular column must hold
_ROUNDING = 0.06  # of a month; decimal years are often written with two decimals
NUMBERED = re.compile(r"([^\W\d_]+[ _.-]?)(\d{1,5})")
_UNIX_UNITS = {"s": -np.inf, "ms": 1e11, "us": 1e14, "ns": 1e17}  # each from 1973 on
# The formats that plain numbers may have, the likelier first, and the range of such numbers.
_RANGES = {
    "spreadsheet": (20_000, 70_000),  # 1954 to 2091
    "yyyymm": (100_000, 300_000),
    "yyyyww": (100_000, 300_000),
    "dates": (1000, np.inf),
    "unix": (1e8, np.inf),
    "year.month": (1000, 3000),
    "year.quarter": (1000, 3000),
    "decimal": (1000, 3000),
}
# For a year with a numbered part: the part, the factor that makes it whole, and its base.
_YEAR_PARTS = {
    "yyyymm": ("month", 1, 100),
    "yyyyww": ("week", 1, 100),
    "epiweek": ("week", 1, 100),
    "year.month": ("month", 100, 100),
    "year.quarter": ("quarter", 10, 10),
}


def choose_format(values: pd.Index, name: Hashable, options: ReadOptions) -> tuple[str, str | None]:
    """Return the format of a column's distinct values, and what comes first in 01/02/03."""
    labels = _labels(values)
    if isinstance(labels, pd.DatetimeIndex) or dates.from_iso(labels) is not None:
        return "dates", None
    remembered, given = options.recalled("time"), options.time_format
    recalled = [remembered.format] if remembered and remembered.format != "dates" else []
    formats = [given] if given else [*recalled, *_plausible_formats(labels)]
    # Weeks that ISO lacks are read as epidemiological ones, even if "yyyyww" was given.
    if "yyyyww" in formats and not remembered:
        formats.insert(formats.index("yyyyww") + 1, "epiweek")
    named_weeks = bool(re.search(r"week|wk|kw|woche|ww", words.plain(name)))

    def score(candidate: str) -> Score:
        counts_weeks = candidate in ("yyyyww", "epiweek")
        with trial():
            times = read(labels, name, candidate, None) if formats[1:] else labels
            # Irregular numbers such as 200130 are rather days with a short year than weeks.
            is_free = given or candidate in recalled or not counts_weeks or len(times) < 3
            if is_free or is_regular(times):
                return True, candidate in recalled, counts_weeks and named_weeks
        return False, False, candidate == "dates"

    chosen = choose({candidate: score(candidate) for candidate in formats})
    if chosen not in ("dates", given, *recalled):
        log.note(f'Reading "{name}" as {TIME_FORMATS[chosen]}.', warn=chosen == "epiweek")
        is_unnamed = not re.search(r"month|mm|monat|mes", words.plain(name))
        if chosen == "yyyymm" and is_unnamed and labels.str[:4].nunique() == 1:
            log.note(
                f'"{name}" may hold weeks, and not months. If so, pass '
                f"{option('time_format', 'yyyyww')}.",
                warn=True,
            )
    return chosen, _choose_first(labels, name, options) if chosen == "dates" else None


def _plausible_formats(labels: pd.Index) -> list[str]:
    """Return the formats that the look and the range of the labels allow, the likelier first."""
    if step_numbers(labels) is not None:
        return ["steps"]
    if np.isnan(numbers := _numbers(labels)).any():
        is_month = len(labels) == 1 and re.fullmatch(r"\d{4}-(0\d|1[0-2])", labels[0])
        return ["fiscal" if not is_month and all(map(dates.is_fiscal, labels)) else "dates"]
    if labels.str.match(r"(19|20)\d\d[01]\d[0-3]\d").all():  # such as 20240131
        return ["dates"]
    low, high = numbers.min(), numbers.max()
    formats = [name for name, (least, most) in _RANGES.items() if least <= low and high < most]
    return [*formats, "steps" if low < 1000 or high < 10_000 else "dates"]


def _choose_first(labels: pd.Index, name: Hashable, options: ReadOptions) -> str | None:
    """Choose the order of dates such as 01/02/03. Return None if the column has no such dates."""
    fields = [dates.fields_of(label) for label in labels]
    if not any("one" in found for found in fields):
        return None
    if options.dayfirst is not None:
        return "day" if options.dayfirst else "month"
    is_short = all(found.get("mark") == "-" and len(found["year"]) == 2 for found in fields)
    orders = ["day", "month", "year"] if is_short else ["day", "month"]
    readings = {first: dates.assemble(fields, first) for first in orders}
    remembered = getattr(options.recalled("time"), "first", None)

    def refusal(tied: list[str]) -> str:
        one, other = readings[tied[0]], readings[tied[-1]]
        dates.refuse(labels, one.isna(), name)
        row = (one != other).argmax()
        return (
            f'"{labels[row]}" in the column "{name}" could be {iso(one[row])} or '
            f"{iso(other[row])}. Pass {option('dayfirst', True)} or {option('dayfirst', False)}, "
            "or write dates as 2024-01-31."
        )

    scores = {
        first: (times.notna().sum(), first == remembered, is_regular(times))
        for first, times in readings.items()
    }
    chosen = choose(scores, refusal, lambda first: readings[first].asi8.tobytes())
    if chosen != remembered:
        log.note(f'Reading the dates in "{name}" {chosen} first.', warn=remembered is not None)
    return chosen


def completeness(times: pd.Index) -> float:
    """Return the share of the steps between the first and last time that occur; 0 if irregular."""
    stamps = as_stamps(times.dropna().unique().sort_values())
    if len(stamps) < 2 or not (found := infer_axis(stamps, np.array([0, len(stamps)]))):
        return 0.0
    return float(len(stamps) / (np.ptp(found[1].ticks) // found[0].step + 1))


def is_regular(times: pd.Index) -> bool:
    return completeness(times) >= MIN_COMPLETENESS


def read(values: pd.Index, name: Hashable, time_format: str, first: str | None) -> pd.Index:
    """Return timestamps, or whole steps. NaT stands for a label that sums up other periods."""
    labels = _labels(values)
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if time_format == "dates":
        return dates.read(labels, name, first)
    if "%z" in time_format:
        return _with_offsets(labels, name, time_format)
    if "%" in time_format:
        times = pd.to_datetime(labels, format=time_format, errors="coerce")
    elif time_format == "fiscal":
        times = dates.assemble([dates.fiscal_fields(label) for label in labels])
    else:
        dates.refuse(labels, ~np.isfinite(numbers := _numbers(labels)), name)
        times = _from_numbers(numbers, time_format)
    dates.refuse(labels, times.isna(), name)
    return times


def _labels(values: pd.Index) -> pd.Index:
    """Return timestamps as they are, and anything else as text."""
    if isinstance(values.dtype, pd.ArrowDtype):  # As text, a time would lose its zone.
        values = pd.Index(pa.array(values.array).to_pandas())
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex) or not len(values):
        return pd.DatetimeIndex(values)
    if types.infer_dtype(values) == "floating" and (values % 1 == 0).all():
        values = values.astype(np.int64)
    return values if types.infer_dtype(values) == "string" else pd.Index([*map(str, values)])


def step_numbers(labels: pd.Index) -> np.ndarray | None:
    """Return the numbers of labels that share one word, such as d_1, d_2 and d_3."""
    if not NUMBERED.fullmatch(labels[0]) or dates.looks_like_date(labels[0]):
        return None
    parts = labels.str.extract(f"^{NUMBERED.pattern}$")
    return np.asarray(parts[1], float) if parts[0].nunique(dropna=False) == 1 else None


def _numbers(labels: pd.Index) -> np.ndarray:
    if (steps := step_numbers(labels)) is not None:
        return steps
    return np.asarray(numbers_or_nan(labels.str.replace(",", ".")), float)


def _from_numbers(numbers: np.ndarray, time_format: str) -> pd.Index:
    """Convert numbers to times in a numeric format. A number that does not fit becomes missing."""
    if time_format == "steps":
        return pd.Index(numbers.astype(np.int64)).where(numbers % 1 == 0)
    if time_format == "spreadsheet":
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30", errors="coerce").round("s")
    if time_format == "unix":
        *_, unit = (name for name, least in _UNIX_UNITS.items() if numbers.max() >= least)
        return pd.to_datetime(numbers, unit=unit, errors="coerce").round("ms")
    if time_format == "decimal":
        return _from_decimal_years(numbers)
    role, factor, base = _YEAR_PARTS[time_format]
    whole = (numbers * factor).round(6)
    fields = [{"year": number // base, role: number % base} for number in whole]
    return dates.assemble(fields, sundays=time_format == "epiweek").where(whole % 1 == 0)


def _from_decimal_years(numbers: np.ndarray) -> pd.DatetimeIndex:
    """Return months if all numbers lie at the start, or all in the middle, of one; or else days."""
    for within, tolerance in ((0.0, _ROUNDING), (0.5, 2 * _ROUNDING)):
        months = 12 * numbers - within
        if (np.abs(months - np.rint(months)) <= tolerance).all():
            return dates.assemble([{"year": k // 12, "month": k % 12 + 1} for k in np.rint(months)])
    years = dates.assemble([{"year": year} for year in numbers])
    # A rounded number may lie just before its midnight.
    days = numbers % 1 * (365 + years.is_leap_year) + 0.25
    return years + days.astype(int).astype("timedelta64[D]")


def _with_offsets(labels: pd.Index, name: Hashable, pattern: str) -> pd.DatetimeIndex:
    """Read times whose UTC offsets may differ, as they do across a change to summer time."""
    try:
        spelt = [datetime.datetime.strptime(label, pattern).isoformat() for label in labels]
    except ValueError as error:
        raise DataError(
            f'The column "{name}" does not follow {option("time_format")}: {error}.'
        ) from None
    return dates.read(pd.Index(spelt), name, None)
