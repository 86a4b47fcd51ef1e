"""Where the usual reading of a file fails, form the others and take the one that makes series.

A candidate is nothing but a set of options, so every reading that a refusal names can be asked for.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.errors import DataError, option
from forecastle.io import columns
from forecastle.io.frequency import infer_axis
from forecastle.io.indexing import Rows
from forecastle.io.readers import dates, numbers, sniff_times, time_parts, words
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import parse
from forecastle.io.readers.sniff import sniff

Choice = Mapping[str, Any]  # fields of ``ReadOptions``
_CLEAR_LEAD = 1.2  # times the next reading's score
_MIN_COMPLETENESS = 0.75  # of the steps between a series' ends, that have a row
_MIN_LENGTH = 3  # of the longest series; any two dates are regular
_TIME_COLUMNS = 8  # at the left, among which the time is looked for
_NAMED_READINGS = 3
_COUNTED = re.compile(r"\b(day|week|month|quarter|hour|period|step|tag|woche|jour|dia)s?\b")
_PARTS = (
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "day of the year"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
)


@dataclass(frozen=True, eq=False)
class Reading:
    choice: Choice
    score: float  # the values that lie in regular series, discounted by the gaps between them
    table: pd.DataFrame

    @property
    def words(self) -> str:
        return " and ".join(option(name, value) for name, value in self.choice.items())


def weigh(
    tables: Mapping[tuple[tuple[str, Any], ...], Callable[[], Cells]], options: ReadOptions
) -> list[Reading]:
    """The readings that make regular series, best first, and each result once.

    ``tables`` has a way to cut the file into cells under each set of options.
    """
    found: list[Reading] = []
    with log.verbosity(0), log.apart():
        for split, cut in tables.items():
            with contextlib.suppress(DataError):
                found += _readings(cut(), options, dict(split))
    distinct: list[Reading] = []
    for each in sorted(found, key=lambda each: (-each.score, len(each.choice))):
        if not any(_same(each.table, other.table) for other in distinct):
            distinct.append(each)
    return distinct


def holds_series(read: Callable[[], Cells]) -> bool:
    """Whether some reading of a table makes series, or fails only for want of an answer."""
    try:
        cells = read()
    except DataError:
        return False
    return sniff_times.has_times_and_values(cells) or bool(
        weigh({(): lambda: cells}, ReadOptions())
    )


def clear_winner(readings: list[Reading], error: DataError) -> Reading:
    """``error`` is what the usual reading ended in."""
    if not readings:
        raise error
    best, *others = readings
    if not others or best.score >= _CLEAR_LEAD * others[0].score:
        return best
    named = "; ".join(
        f"{each.words} gives {len(each.table.index.unique(0)):,} series of {len(each.table):,} rows"
        for each in readings[:_NAMED_READINGS]
    )
    raise DataError(f"The file can be read in several ways: {named}. Pass one of these.")


def _readings(cells: Cells, options: ReadOptions, split: Choice) -> Iterator[Reading]:
    for choice in _choices(cells, options):
        try:
            recipe = sniff(cells, replace(options, **choice), from_file=True)
            table = parse(cells, recipe).indexed()
        except DataError:
            continue
        if score := _score(
            table, bool(options.aggregate or options.duplicates not in (None, "error"))
        ):
            yield Reading({**split, **choice}, score, table)
            if not choice:  # the names of its columns have settled it
                return


def _choices(cells: Cells, options: ReadOptions) -> Iterator[Choice]:
    """What the user has said stays as it is."""
    yield {}
    if options.time_format is None and any(time_parts.role_of(n) == "week" for n in cells.columns):
        yield {"time_format": "epiweek"}
    if options.timestamp_column is not None:
        return
    if options.layout is None and sniff_times.numbered_columns(cells.columns):
        yield {"layout": "wide"}
    names = list(cells.columns)[:_TIME_COLUMNS]
    for roles in _PARTS:
        for first in range(len(names) - len(roles) + 1):
            own = names[first : first + len(roles)]
            if all(_fits(cells, name, role) for name, role in zip(own, roles, strict=True)):
                yield {"timestamp_column": own}
    for name in names:
        if _holds_dates(cells, name) or _counts_steps(cells, name):
            yield {"timestamp_column": name}


def _fits(cells: Cells, name: Hashable, role: str) -> bool:
    sample = cells.sample(name)
    if role == "year":
        return bool(sample) and all(
            re.fullmatch(r"(1[6-9]|2[01])\d\d", str(each)) for each in sample
        )
    return time_parts.role_of(name) in (None, role) and time_parts.fits(role, sample)


def _holds_dates(cells: Cells, name: Hashable) -> bool:
    return bool(sample := cells.sample(name)) and all(map(dates.looks_like_date, sample))


def _counts_steps(cells: Cells, name: Hashable) -> bool:
    return bool(_COUNTED.search(words.plain(name))) and numbers.is_whole(cells, name)


def _score(table: pd.DataFrame, repeats_allowed: bool) -> float:
    if repeats_allowed:
        table = table[~table.index.duplicated()]
    rows = Rows.of(table.index)
    numeric = [name for name in table.columns if columns.is_number(table[name])]
    if not numeric or not len(table) or rows.repeats().size or rows.lengths.max() < _MIN_LENGTH:
        return 0.0
    if (found := infer_axis(rows.stamps, rows.bounds)) is None:
        return 0.0
    axis, ticks = found[0], found[1].ticks
    completeness = (
        len(table) / ((ticks[rows.bounds[1:] - 1] - ticks[rows.bounds[:-1]]) // axis.step + 1).sum()
    )
    if completeness < _MIN_COMPLETENESS:
        return 0.0
    # Of two readings with the same values, the one with fewer and longer series explains more.
    return float(table[numeric].count().sum() * completeness * np.log(rows.lengths.mean() + 1))


def _same(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    return one.shape == other.shape and all(
        itertools.starmap(
            np.array_equal, ((_times(one), _times(other)), (_numbers(one), _numbers(other)))
        )
    )


def _times(table: pd.DataFrame) -> np.ndarray:
    return np.asarray(Rows.of(table.index).stamps.asi8)


def _numbers(table: pd.DataFrame) -> np.ndarray:
    return np.nan_to_num(table.select_dtypes("number").to_numpy(float))
