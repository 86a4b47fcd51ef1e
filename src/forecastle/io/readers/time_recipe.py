"""Work out how the chosen columns make up the time, and read the time of each row."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.schema import match_column
from forecastle.errors import DataError, option, some
from forecastle.io.readers import dates, numbers, time_formats, time_parts, words
from forecastle.io.readers.cells import Cells, Distinct
from forecastle.io.readers.choice import trial
from forecastle.io.readers.options import ReadOptions, listed
from forecastle.io.readers.recipe import TimeRecipe
from forecastle.io.readers.time_parts import fits, role_of

_DIVISIONS = (["month", "day"], ["day of the year"], ["week"], ["month"], ["quarter"], ["semester"])
_ACROSS = {"month": (6, 12), "quarter": (4, 4), "hour": (12, 24)}  # the fewest columns, and all


def roles_of(cells: Cells, place: Sequence[Hashable], options: ReadOptions) -> dict[str, Hashable]:
    """Give each column of the time its role: by name, or else from the coarsest to the finest."""
    if len(place) == 1:
        return _with_finer_parts(cells, place[0], options)
    if len(roles := _parts_among(cells, place)) == len(place) and "year" in roles:
        return roles
    order = ["year", "month", "day", "hour", "minute"]
    if place and not fits("year", cells.sample(place[0])):
        order = ["date", "hour", "minute"]
    elif len(place) == 2:
        order[1] = time_parts.role_of_labels(cells.distinct(place[1]).values) or "day of the year"
    if not 0 < len(place) <= len(order):
        raise DataError(
            f"{option('timestamp_column')} must list a date and its time of day, or a year and its "
            f"parts from the coarsest to the finest; got {some(place) or 'nothing'}."
        )
    return dict(zip(order, place, strict=False))


def _parts_among(cells: Cells, names: Iterable[Hashable]) -> dict[str, Hashable]:
    """Return the columns whose name and labels agree on the part of the time that they hold."""
    found: dict[str, Hashable] = {}
    for name in names:
        role = role_of(name)
        if role == "period":
            role = time_parts.role_of_labels(cells.distinct(name).values) or "month"
        elif role == "day" and not fits(role, cells.sample(name)):
            role = "day of the year"
        if role and fits(role, cells.sample(name)):
            found.setdefault(role, name)
    return found


def _with_finer_parts(cells: Cells, main: Hashable, options: ReadOptions) -> dict[str, Hashable]:
    """Join a year with the columns that divide it, and a day with its time of day."""
    spoken_for = (*listed(options.id_column, cells.columns), *options.value_columns)
    taken = [main, *(match_column(cells.columns, name) for name in spoken_for)]
    parts = _parts_among(cells, [name for name in cells.columns if name not in taken])
    roles = {"date": main}
    if role_of(main) == "year" and fits("year", cells.sample(main)):
        finer = next((division for division in _DIVISIONS if set(division) <= set(parts)), [])
        roles = {"year": main} | {role: parts[role] for role in finer}
        if "week" in roles and "day" in parts and fits("weekday", cells.sample(parts["day"])):
            roles["weekday"] = parts["day"]
    if "hour" in parts and _names_days(cells, roles):
        # Bare numbers are a measurement, unless they tell the rows of one day apart.
        sample = cells.sample(parts["hour"])
        is_bare = any(re.fullmatch(r"(?=.{1,4}$)\d+\.?\d*", str(cell)) for cell in sample)
        days, hours = cells.distinct(main).codes, cells.distinct(parts["hour"]).codes
        if not is_bare or np.ptp(hours[days == days[len(days) // 2]]):
            roles |= {role: parts[role] for role in ("hour", "minute") if role in parts}
    return roles


def _names_days(cells: Cells, roles: dict[str, Hashable]) -> bool:
    """Check whether the columns name whole days, which a time of day may then divide."""
    if "date" not in roles:
        return any("day" in role for role in roles)
    return all(
        dates.looks_like_date(cell) and ":" not in str(cell).removesuffix("00:00:00")
        for cell in cells.sample(roles["date"])
    )


def across_columns(names: Iterable[Hashable], role: str) -> list[Hashable]:
    """Return the columns that are named after a month, a quarter or an hour."""
    return [name for name in names if fits(role, [name])]


def _role_across(cells: Cells, roles: dict[str, Hashable], options: ReadOptions) -> str | None:
    """Return the part of the time that runs across the top, beside years or days down the side."""
    if options.layout == "long" or len(roles) > 1 or options.aggregate:
        return None
    for role in ("month", "quarter") if "year" in roles else ("hour",):
        labels = across_columns(cells.columns, role)
        steps = np.diff(np.sort(time_parts.part_numbers(role, labels))).round(6)
        # Bare numbers could name shops, so they must be all the year's months or the day's hours.
        fewest, whole = _ACROSS[role]
        is_bare = all(str(label).isdigit() for label in labels)
        enough = len(labels) == whole if is_bare else len(labels) >= fewest
        if enough and not np.ptp(steps) and (role != "hour" or _names_days(cells, roles)):
            return role
    return None


def recipe_of(cells: Cells, roles: dict[str, Hashable], options: ReadOptions) -> TimeRecipe:
    """Work out how the columns with these roles spell the time."""
    remembered = options.recalled("time") or TimeRecipe()
    across = _role_across(cells, roles, options)
    if list(roles) == ["year"] and across is None:
        roles = {"date": roles["year"]}
    labels = {role: cells.distinct(name).values for role, name in roles.items()}
    if across:
        labels[across] = across_columns(cells.columns, across)
    found: dict[str, Any] = {}
    if "date" in labels:
        dated = labels["date"][~_totals_among(labels["date"])]
        found["format"], found["first"] = time_formats.choose_format(dated, roles["date"], options)
    if "hour" in labels:
        hours = time_parts.part_numbers("hour", labels["hour"])
        if 0 not in hours and not any(":" in str(label) for label in labels["hour"]):
            found["first_hour"] = 1 if hours.max() >= 24 else remembered.first_hour
    if "month" in labels and "year" in labels:
        months = time_parts.part_numbers("month", labels["month"])
        if not across:
            months = months[cells.distinct(roles["month"]).codes]
            first = _first_month(cells.filled_down(roles["year"]), months)
            found["first_month"] = first or remembered.first_month
        elif len(months) == 12 and (np.diff(months) % 12 == 1).all():
            found["first_month"] = int(months[0])
    time = TimeRecipe(roles, across=across, **found)
    if "week" in labels:
        by_sunday = replace(time, format="epiweek")
        if "epiweek" in (options.time_format, remembered.format):
            time = by_sunday
        # The two calendars have a week 53 in different years.
        elif not _can_read(cells, time) and _can_read(cells, by_sunday):
            log.note("ISO lacks one of the weeks, so they are read as epidemiological.", warn=True)
            time = by_sunday
    if len(labels) > 1:
        log.note(time.words + ".", warn=time.first_month > 1)
    return time


def _first_month(years: np.ndarray, months: np.ndarray) -> int | None:
    """Return the first month of a fiscal year, in which months run on through January."""
    follows, turns = np.diff(months) % 12 == 1, np.diff(years) != 0
    runs_on = follows & ~turns & (months[1:] == 1)
    starts = np.unique(months[1:][follows & turns])
    return int(starts[0]) if runs_on.any() and len(starts) == 1 and starts[0] > 1 else None


def _can_read(cells: Cells, time: TimeRecipe) -> bool:
    with trial():
        read_times(cells, time)
        return True
    return False


def read_times(cells: Cells, time: TimeRecipe) -> Distinct:
    """Read the time of each row. A row of totals has the code -1, or the time NaT."""
    *coarser, finest = time.columns.values()
    rows = _without_undated_totals(cells, finest)
    if coarser:
        parts = {}
        for role, name in time.columns.items():
            codes, labels = cells.distinct(name)
            is_merged = role in ("year", "date") and codes[0] >= 0
            codes = cells.filled_down(name)[rows] if is_merged else cells.filled(name, rows)
            parts[role] = Distinct(codes, labels)
        codes, times = time_parts.assemble(parts, time)
    else:
        labels = cells.distinct(finest).values
        codes, labels = Distinct(cells.filled(finest, rows), labels).without(_totals_among(labels))
        times = time_formats.read(labels, finest, time.format, time.first)
    if isinstance(rows, slice):
        return Distinct(codes, times)
    return Distinct(np.where(rows, codes[np.cumsum(rows) - 1], -1), times)


def _totals_among(labels: pd.Index) -> np.ndarray:
    """Mark the labels of a date column that name a summary, such as "Total" or "Average"."""
    if labels.dtype != object or dates.from_iso(labels) is not None:
        return np.zeros(len(labels), bool)
    return np.array([words.is_summary(label) for label in labels], bool)


def _without_undated_totals(cells: Cells, time_column: Hashable) -> np.ndarray | slice:
    """Select all rows but those that lack a time and say "Total" in some other cell."""
    if not (undated := cells.distinct(time_column).codes < 0).any():
        return slice(None)
    totals = np.zeros(len(cells), bool)
    for name in cells.columns:
        if role_of(name) or not numbers.is_numeric(cells, name):
            distinct = cells.distinct(name)
            totals |= np.array([*map(words.is_total, distinct.values), False])[distinct.codes]
    return ~(undated & totals)
