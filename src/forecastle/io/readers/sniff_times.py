"""Find where a table keeps its time: the one place that looks for it."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError, LayoutError, option, some
from forecastle.io import columns
from forecastle.io.readers import dates, time_formats, time_parts, words
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.options import ReadOptions, listed
from forecastle.io.readers.recipe import TimeRecipe

_STEP_NAMES = (("step", "timestep", "timeidx", "timeindex", "t", "yearweek", "yearmonth"),)
_MIN_PERIODS = 3  # one or two headers can look like dates by chance
_DATED_SHARE = 0.8  # of a column's cells; the rest may be totals, or mistakes that are reported
_MIN_ACROSS = {"month": 6, "quarter": 4, "hour": 12}


def period_columns(names: Iterable[Hashable], options: ReadOptions) -> list[Hashable]:
    """The columns whose names are dates, if the table has one column per period."""
    names = list(names)
    has_time = options.timestamp_column or columns.by_usual_name(names, columns.TIME_NAMES[:3])
    if has_time or options.layout == "long":
        return []
    periods = [name for name in names if dates.looks_like_date(name)]
    counted = [name for name in names if re.fullmatch(r"[1-9]\d{4,5}", str(name))]  # 45292, 202401
    periods = max(periods, counted, key=len)
    had_periods = options.recalled("layout") == "periods"
    if (
        not periods
        and (options.layout == "wide" or had_periods)
        and not any(time_parts.role_of(n) or columns.is_usual_name(n, _STEP_NAMES) for n in names)
    ):
        return numbered_columns(names)
    return periods if had_periods or len(periods) >= _MIN_PERIODS else []


def numbered_columns(names: Iterable[Hashable]) -> list[Hashable]:
    """The longest run of names that count on by one, such as d_1, d_2 and d_3."""
    runs: list[list[Hashable]] = [[]]
    for name in names:
        steps = time_formats.step_numbers(pd.Index([*runs[-1][-1:], name], dtype=object))
        if steps is None or (runs[-1] and steps[1] != steps[0] + 1):
            runs.append([])
        runs[-1].append(name)
    return longest if len(longest := max(runs, key=len)) >= _MIN_PERIODS else []


def across_columns(names: Iterable[Hashable], role: str) -> list[Hashable]:
    """The columns that are named after a month, a quarter or an hour."""
    return [name for name in names if time_parts.fits(role, [name])]


def find_time(cells: Cells, options: ReadOptions) -> TimeRecipe:
    periods = period_columns(cells.columns, options)
    if periods and not (numbered_columns(periods) and dated_columns(cells)[1]):
        return TimeRecipe({}, *time_formats.choose(pd.Index(periods), "header", options))
    remembered, roles = options.recalled("time"), _roles(cells, options)
    time = TimeRecipe(roles, across=_role_across(cells, roles, options))
    if list(roles) == ["year"] and time.across is None:
        time = TimeRecipe({"date": roles["year"]})
    if "date" in time.columns:
        values = cells.distinct(name := time.columns["date"]).values
        spelling = time_formats.choose(values[~totals_among(values)], name, options)
        time = replace(time, format=spelling[0], first=spelling[1])
    elif "week" in roles and "epiweek" in (options.time_format, remembered and remembered.format):
        time = replace(time, format="epiweek")
    if "hour" in (*roles, time.across):
        labels = (
            cells.distinct(roles["hour"]).values
            if "hour" in roles
            else across_columns(cells.columns, "hour")
        )
        first = time_parts.first_hour(labels)
        time = replace(
            time,
            first_hour=(remembered.first_hour if remembered else 0) if first is None else first,
        )
    if "year" in time.columns and "month" in (*roles, time.across):
        time = replace(time, first_month=_first_month(cells, time, remembered))
    if len(roles) > 1 or time.across:
        log.note(time.words + ".", warn=time.first_month > 1)
    return time


def totals_among(labels: pd.Index) -> np.ndarray:
    if labels.dtype != object or dates.from_iso(labels) is not None:
        return np.zeros(len(labels), bool)
    return np.array([words.is_summary(label) for label in labels], bool)


def dated_columns(cells: Cells) -> tuple[list[Hashable], list[Hashable]]:
    """The columns that hold dates, and those of them that are not mere numbers."""
    dated, spelled = [], []
    for name in cells.columns:
        sample = [cell for cell in cells.sample(name)[::4] if not words.is_summary(cell)]
        if sample and np.mean([*map(dates.looks_like_date, sample)]) > _DATED_SHARE:
            dated.append(name)
            if not any(str(cell).replace(".", "", 1).isdigit() for cell in sample):
                spelled.append(name)
    return dated, spelled


def _roles(cells: Cells, options: ReadOptions) -> dict[str, Hashable]:
    names, given = list(cells.columns), options.timestamp_column
    if given is not None:
        chosen = [
            require_column(names, name, option("timestamp_column")) for name in listed(given, names)
        ]
        if len(chosen) != 1:
            return _given_roles(cells, chosen)
        return _with_finer_parts(cells, chosen[0], options)
    remembered = options.recalled("time")
    if remembered and remembered.columns and set(remembered.columns.values()) <= set(names):
        return dict(remembered.columns)
    return _with_finer_parts(cells, _main_column(cells), options)


def _main_column(cells: Cells) -> Hashable:
    """A usual name, else the only dates, else a year, else whatever is named like a time."""
    names = list(cells.columns)
    years = [name for name in names if time_parts.role_of(name) == "year"]
    named = columns.by_usual_name(names, columns.TIME_NAMES[:3])
    if len(named) == 1 and not (years and time_parts.fits("day", cells.sample(named[0]))):
        return columns.only_candidate(named, "time", option("timestamp_column"))
    dated, spelled = dated_columns(cells)
    full = [name for name in spelled if name not in years]
    candidates = (
        (named if len(named) > 1 else [])
        or columns.by_usual_name(full, columns.TIME_NAMES)
        or _earliest(cells, full)
        or columns.by_usual_name([n for n in dated if n not in years], columns.TIME_NAMES[:4])
        or years
        or columns.by_usual_name(names, columns.TIME_NAMES + _STEP_NAMES)
        or [name for name in names if time_parts.role_of(name) in ("month", "week")]
    )
    if not candidates:
        raise LayoutError(
            f"Found no column of dates among {some(names, 10)}. Pass {option('timestamp_column')}."
        )
    return columns.only_candidate(candidates, "time", option("timestamp_column"))


def _earliest(cells: Cells, names: list[Hashable]) -> list[Hashable]:
    """Of dates such as order and shipment, the first, if the others never come before it."""
    if len(names) < 2:
        return names
    with contextlib.suppress(DataError, TypeError), log.verbosity(0), log.apart():
        stamps = []
        for name in names:
            own = cells.distinct(name)
            read = time_formats.read(
                own.values, name, *time_formats.choose(own.values, name, ReadOptions())
            )
            stamps.append(read.take(own.codes, allow_fill=True, fill_value=pd.NaT))
        varies = stamps[0].nunique() >= max(each.nunique() for each in stamps) / 2
        if varies and not any((each < stamps[0]).any() for each in stamps[1:]):
            names, later = names[:1], names[1:]
    if len(names) == 1:
        log.note(
            f'"{names[0]}" is taken as the time, and not {some(later)}, which is never earlier. '
            f"Pass {option('timestamp_column')} to choose.",
            warn=True,
        )
    return names


def _parts_among(cells: Cells, names: Iterable[Hashable]) -> dict[str, Hashable]:
    """The columns whose name and labels both say which part of a time they are."""
    found: dict[str, Hashable] = {}
    for name in names:
        if (role := time_parts.role_of(name)) is None:
            continue
        sample = cells.sample(name)
        options = {"day": ["day", "day of the year"], "period": []}.get(role, [role])
        if role == "period" and any(
            time_parts.fits(each, sample) for each in ("month", "week", "quarter", "semester")
        ):
            options = [time_parts.role_of_labels(cells.distinct(name).values) or "month"]
        if fitting := [each for each in options if time_parts.fits(each, sample)]:
            found.setdefault(fitting[0], name)
    return found


def _with_finer_parts(cells: Cells, main: Hashable, options: ReadOptions) -> dict[str, Hashable]:
    """A year with what divides it, or a date with its time of day."""
    given = [] if options.id_column is None else listed(options.id_column, cells.columns)
    taken = [
        main,
        *(match_column(cells.columns, n) for n in (*given, *options.value_columns)),
    ]
    parts = _parts_among(cells, [name for name in cells.columns if name not in taken])
    roles, by_day = {"date": main}, True
    if time_parts.role_of(main) == "year" and time_parts.fits("year", cells.sample(main)):
        sets = (
            ["month", "day"],
            ["day of the year"],
            ["week"],
            ["month"],
            ["quarter"],
            ["semester"],
        )
        finer = next((each for each in sets if set(each) <= set(parts)), [])
        roles = {"year": main} | {role: parts[role] for role in finer}
        by_day = any(role.startswith("day") for role in finer)
        if (
            finer == ["week"]
            and "day" in parts
            and time_parts.fits("weekday", cells.sample(parts["day"]))
        ):
            roles["weekday"], by_day = parts["day"], True
    elif "hour" in parts:
        by_day = all(_is_whole_day(cell) for cell in cells.sample(main))
    if by_day and "hour" in parts and _is_time_of_day(cells, main, parts["hour"]):
        roles |= {role: parts[role] for role in ("hour", "minute") if role in parts}
    return roles


def _is_whole_day(cell: object) -> bool:
    text = str(cell).removesuffix(" 00:00:00").removesuffix("T00:00:00")
    return dates.looks_like_date(cell) and ":" not in text


def _is_time_of_day(cells: Cells, main: Hashable, name: Hashable) -> bool:
    """Bare numbers count only if they tell the rows of a day apart; else they are a measurement."""
    if not any(
        str(cell).replace(".", "", 1).isdigit() and len(str(cell)) < 5
        for cell in cells.sample(name)
    ):
        return True
    days, hours = cells.distinct(main).codes, cells.distinct(name).codes
    return bool(len(np.unique(hours[days == days[len(days) // 2]])) > 1)


def _given_roles(cells: Cells, names: Sequence[Hashable]) -> dict[str, Hashable]:
    """By their names; or else from the coarsest to the finest, as they are listed."""
    if len(roles := _parts_among(cells, names)) == len(names) and "year" in roles:
        return roles
    if names and not time_parts.fits("year", cells.sample(names[0])):
        order = ["date", "hour", "minute"]
    elif len(names) == 2:
        order = [
            "year",
            time_parts.role_of_labels(cells.distinct(names[1]).values) or "day of the year",
        ]
    else:
        order = ["year", "month", "day", "hour", "minute"]
    if not 0 < len(names) <= len(order):
        raise DataError(
            f"{option('timestamp_column')} must list a date and its time of day, or a year and its "
            f"parts from the coarsest to the finest; got {some(names) or 'nothing'}."
        )
    return dict(zip(order, names, strict=False))


def _role_across(cells: Cells, roles: dict[str, Hashable], options: ReadOptions) -> str | None:
    if options.layout == "long" or len(roles) > 1 or options.aggregate:
        return None
    for role in ("month", "quarter") if "year" in roles else ("hour",):
        labels = across_columns(cells.columns, role)
        places = np.sort(time_parts.part_numbers(role, labels))
        # Bare numbers could name shops, so they must be all the year's months or the day's hours.
        bare = all(str(label).isdigit() for label in labels)
        whole = {"month": 12, "quarter": 4, "hour": 24}[role]
        enough = len(labels) == whole if bare else len(labels) >= _MIN_ACROSS[role]
        even = enough and len(set(np.diff(places).round(6))) == 1
        if even and (role != "hour" or all(map(_is_whole_day, cells.sample(roles["date"])))):
            return role
    return None


def _first_month(cells: Cells, time: TimeRecipe, remembered: TimeRecipe | None) -> int:
    """Where months run on through January under one year's label, the year is a fiscal one."""
    if time.across:
        months = time_parts.part_numbers("month", across_columns(cells.columns, "month"))
        return int(months[0]) if (np.diff(months) % 12 == 1).all() and len(months) == 12 else 1
    own, years = cells.distinct(time.columns["month"]), cells.filled_down(time.columns["year"])
    months = time_parts.part_numbers("month", own.values)[own.codes]
    follows, turns = np.diff(months) % 12 == 1, np.diff(years) != 0
    runs_on = follows & ~turns & (months[1:] == 1)
    starts = np.unique(months[1:][follows & turns])
    if runs_on.any() and len(starts) == 1 and starts[0] > 1:
        return int(starts[0])
    return remembered.first_month if remembered else 1
