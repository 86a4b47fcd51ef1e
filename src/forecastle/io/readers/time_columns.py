"""Choose where a table keeps its time: in one column, in several, or in its header."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.schema import require_column
from forecastle.errors import DataError, option, some
from forecastle.io import columns
from forecastle.io.readers import dates, numbers, time_formats, words
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.choice import choose, trial
from forecastle.io.readers.options import ReadOptions, listed
from forecastle.io.readers.recipe import TimeRecipe
from forecastle.io.readers.time_parts import fits, role_of
from forecastle.io.readers.time_recipe import read_times, recipe_of, roles_of

Place = tuple[Hashable, ...]  # the columns that hold the time; none stands for the header
_STEP_NAMES = (("step", "timestep", "timeidx", "timeindex", "t", "yearweek", "yearmonth"),)
_COUNTED = re.compile(r"\b(day|week|month|quarter|hour|period|step|tag|woche|jour|dia)s?\b")
_MIN_PERIODS = 3  # one or two labels can look like regular dates by chance
_DATED_SHARE = 0.8  # of a column's cells; the rest may be totals, or mistakes that are reported
_LEFT_COLUMNS = 8  # among which a time without a usual name is looked for


class _Evidence(NamedTuple):
    """The score of a place as that of the time, with the strongest evidence first."""

    named_date: bool = False  # such as "timestamp" or "date"
    dates_in_header: bool = False
    spelt_dates: bool = False  # which are not mere numbers
    dates_under_period_name: bool = False  # such as 202401 under "month"
    earliest_dates: bool = False  # such as those of the order, beside those of the shipment
    named_year: bool = False
    named_period: bool = False  # such as "time" or "week"
    named_step: bool = False
    named_part: bool = False  # such as "Monat"
    regularity: float = 0.0  # of columns for which nothing else speaks


def choose_time(cells: Cells, options: ReadOptions, from_file: bool) -> TimeRecipe:
    """Return where the time is and how it is spelt. What is given or remembered is followed."""
    names, remembered = list(cells.columns), options.recalled("time")
    if options.timestamp_column is not None:
        given = listed(options.timestamp_column, names)
        place = tuple(require_column(names, name, option("timestamp_column")) for name in given)
    elif remembered and remembered.columns and set(remembered.columns.values()) <= set(names):
        return recipe_of(cells, dict(remembered.columns), options)
    elif not (place := _choose_place(cells, options, from_file)):
        periods = pd.Index(period_columns(cells, options))
        return TimeRecipe({}, *time_formats.choose_format(periods, "header", options))
    return recipe_of(cells, roles_of(cells, place, options), options)


def _choose_place(cells: Cells, options: ReadOptions, from_file: bool) -> Place:
    """Return the columns that most likely hold the time. A near tie is refused."""
    argument = option("timestamp_column")
    if not (scores := _candidates(cells, options, from_file)):
        raise DataError(
            f"Found no column of dates among {some(cells.columns, 10)}. Pass {argument}."
        )

    def refusal(tied: list[Place]) -> str:
        ways = (
            f"{option('timestamp_column', list(place) if place[1:] else place[0])} gives times "
            f"such as {some(cells.sample(place[0])[:1])}"
            for place in tied
        )
        return f"The time can be read in several ways: {'; '.join(ways)}. Pass one of these."

    place = choose(scores, refusal)
    if scores[place].earliest_dates:
        log.note(
            f"Using {some(place)} as the time column, since no other date of a row is earlier. "
            f"Pass {argument} to choose.",
            warn=True,
        )
    elif place not in ((), (columns.TIMESTAMP,)):
        log.note(f"Using {some(place)} as the time column.")
    return place


def _candidates(cells: Cells, options: ReadOptions, from_file: bool) -> dict[Place, _Evidence]:
    """Score each place for which there is any evidence that it holds the time."""
    names = list(cells.columns)
    years = [name for name in names if role_of(name) == "year"]
    # Beside a year, a "date" may be the day of the month.
    named = [
        name
        for name in columns.by_usual_name(names, columns.TIME_NAMES[:3])
        if not (years and fits("day", cells.sample(name)))
    ]
    if named and from_file and len(cells.distinct(named[0]).values) == 1:
        # One date on every row may be the day of the export.
        named = [n for n in names if _is_spelt(cells, n) and _regularity(cells, (n,))] or named
    if named:  # Nothing outweighs this, so the other columns need not be looked at.
        return {
            (n,): _Evidence(True, spelt_dates=len(named) > 1 and _is_spelt(cells, n)) for n in named
        }
    scores: dict[Place, _Evidence] = {}
    if periods := period_columns(cells, options):
        is_numbered = time_formats.step_numbers(pd.Index(periods, str)) is not None
        scores[()] = _Evidence(dates_in_header=not is_numbered)
    spelt = [name for name in names if name not in years and _is_spelt(cells, name)]
    for number, name in enumerate(names):
        is_dated = name not in (*years, *periods) and _is_dated(cells, name)
        is_period = columns.is_usual_name(name, columns.TIME_NAMES)
        evidence = _Evidence(
            spelt_dates=name in spelt,
            dates_under_period_name=is_dated and is_period,
            earliest_dates=len(spelt) > 1 and name == spelt[0] and _is_earliest(cells, spelt),
            named_year=name in years,
            named_period=is_period,
            named_step=columns.is_usual_name(name, _STEP_NAMES),
            named_part=role_of(name) in ("month", "week"),
        )
        is_counted = name not in periods and _COUNTED.search(words.plain(name))
        if any(evidence):
            scores[name,] = evidence
        elif from_file and number < _LEFT_COLUMNS and (is_dated or is_counted):
            # The next columns may divide a year, down to the hour.
            for size in range(4 if is_dated else 1):
                if regularity := _regularity(cells, place := tuple(names[number:][: size + 1])):
                    scores[place] = _Evidence(regularity=regularity)
    return scores


def holds_series(cells: Cells) -> bool:
    """Check whether a table has times and values, even if reading them needs an argument."""
    return any(
        _has_values(cells, place) and (not place or len(cells.distinct(place[0]).values) > 1)
        for place in _candidates(cells, ReadOptions(), from_file=True)
    )


def _has_values(cells: Cells, place: Place) -> bool:
    return any(numbers.is_numeric(cells, name) for name in cells.columns if name not in place)


def _is_dated(cells: Cells, name: Hashable) -> bool:
    """Check whether nearly all cells in a sample of the column look like dates."""
    sample = [cell for cell in cells.sample(name)[::4] if not words.is_summary(cell)]
    return sum(map(dates.looks_like_date, sample)) > _DATED_SHARE * len(sample)


def _is_spelt(cells: Cells, name: Hashable) -> bool:
    """Check whether a column holds dates that are not mere numbers, as years are."""
    is_number = any(str(cell).replace(".", "", 1).isdigit() for cell in cells.sample(name))
    return not is_number and _is_dated(cells, name)


def _is_earliest(cells: Cells, names: list[Hashable]) -> bool:
    """Check whether the first of several dates varies, and is never later than the others."""
    with trial():
        stamps = []
        for name in names:
            codes, labels = cells.distinct(name)
            spelling = time_formats.choose_format(labels, name, ReadOptions())
            times = time_formats.read(labels, name, *spelling).tz_localize(None)
            stamps.append(times.take(codes, fill_value=pd.NaT))
        first, *others = stamps
        return not any(
            (other < first).any() or other.nunique() > 2 * first.nunique() for other in others
        )
    return False


def _regularity(cells: Cells, place: Place) -> float:
    """Count the times that some columns make, less their gaps. Return 0 unless they are regular.

    The rows must also run forwards or backwards in time, which those of a measurement do not.
    """
    with trial():
        roles = roles_of(cells, place, ReadOptions())
        codes, times = read_times(cells, recipe_of(cells, roles, ReadOptions()))
        steps = np.diff(times.argsort().argsort()[codes], prepend=0)
        in_order = max(np.isin(steps, (0, direction)).mean() for direction in (1, -1))
        completeness = time_formats.completeness(times)
        is_regular = min(completeness, in_order) >= time_formats.MIN_COMPLETENESS
        if is_regular and len(times) >= _MIN_PERIODS and _has_values(cells, place):
            return completeness * len(times)
    return 0.0


def period_columns(cells: Cells, options: ReadOptions) -> list[Hashable]:
    """Return the columns whose names are dates, or else numbered steps such as d_1 and d_2."""
    if options.layout == "long":
        return []
    names = list(cells.columns)
    counted = [name for name in names if re.fullmatch(r"[1-9]\d{4,5}", str(name))]  # 45292, 202401
    periods = max([*filter(dates.looks_like_date, names)], counted, key=len)
    if len(periods) >= (1 if options.recalled("layout") == "periods" else _MIN_PERIODS):
        # A year with an unknown mark is among them too, so that it is refused and not lost.
        years = {str(name)[:4] for name in periods}
        between = names[names.index(periods[0]) : names.index(periods[-1])]
        return periods + [n for n in between if str(n)[:4].isdigit() and str(n)[:4] not in years]

    def run_of(place: int) -> object:
        """Return a key that neighbouring columns share if their names count up by one."""
        match = time_formats.NUMBERED.fullmatch(str(names[place]))
        return (match[1], int(match[2]) - place) if match else place

    runs = ([names[k] for k in run] for _, run in itertools.groupby(range(len(names)), run_of))
    if len(longest := max(runs, key=len, default=[])) < _MIN_PERIODS:
        return []
    return longest if numbers.is_numeric(cells, longest[0]) else longest[1:]  # V1 may hold the ids
