"""List the candidate readings of a table's cells, and score them.

A candidate is a set of options, so every reading that an error names can be asked for.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.errors import DataError
from forecastle.io import columns
from forecastle.io.indexing import Rows
from forecastle.io.readers import numbers, sniff_times, time_formats, time_parts, words
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import parse
from forecastle.io.readers.sniff import sniff

Choice = Mapping[str, Any]  # fields of ``ReadOptions``
_MIN_COMPLETENESS = 0.75  # of the steps between a series' ends, that have a row
_MIN_LENGTH = 3  # of the longest series; any two dates are regular
_TIME_COLUMNS = 8  # at the left, among which the time is looked for
_COUNTED = re.compile(r"\b(day|week|month|quarter|hour|period|step|tag|woche|jour|dia)s?\b")


def choices(cells: Cells, options: ReadOptions) -> Iterator[Choice]:
    """Yield the options to try, which never override those that the user gave.

    The first choice is empty, and stands for the reading that the column names suggest.
    """
    yield {}
    if options.time_format is None and "week" in map(time_parts.role_of, cells.columns):
        yield {"time_format": "epiweek"}
    if options.timestamp_column is not None:
        return
    if options.layout is None and sniff_times.numbered_columns(cells.columns):
        yield {"layout": "wide"}
    names, dated = list(cells.columns)[:_TIME_COLUMNS], sniff_times.dated_columns(cells)[0]
    for place, name in enumerate(names):
        if name in dated and time_parts.fits("year", cells.sample(name)):
            # The next columns may divide the year, down to the hour.
            for stop in range(min(place + 4, len(names)), place + 1, -1):
                yield {"timestamp_column": names[place:stop]}
        if name in dated or (_COUNTED.search(words.plain(name)) and numbers.is_whole(cells, name)):
            yield {"timestamp_column": name}


def score(cells: Cells, options: ReadOptions) -> tuple[float, pd.DataFrame | None]:
    """Read the cells in silence. Return the reading's score, and its table.

    The score counts the values, discounted by the gaps between them. It is 0, and there is no
    table, unless the series are regular and nearly complete.
    """
    with contextlib.suppress(DataError), log.verbosity(0), log.apart():
        table = parse(cells, sniff(cells, options, from_file=True)).indexed()
        merges = options.aggregate or options.duplicates not in (None, "error")
        table = table[~table.index.duplicated()] if merges else table
        rows, values = Rows.of(table.index), table.select_dtypes(["number", bool]).count().sum()
        if values and not rows.repeats().size and rows.lengths.max() >= _MIN_LENGTH:
            completeness = time_formats.completeness(rows.stamps, rows.bounds)
            if completeness >= _MIN_COMPLETENESS:
                # Of two readings with the same values, the one with longer series explains more.
                return values * completeness * np.log(rows.lengths.mean() + 1), table
    return 0.0, None


def holds_series(cells: Cells) -> bool:
    """Check whether a table has times and values, even if reading them needs an argument."""
    options, times = ReadOptions(), set(sniff_times.dated_columns(cells)[1])
    for name in cells.columns:
        if columns.is_usual_name(name, columns.TIME_NAMES) or time_parts.role_of(name) == "year":
            times.add(name)
    has_values = any(numbers.is_numeric(cells, name) for name in cells.columns.keys() - times)
    return (
        bool(sniff_times.period_columns(cells.columns, options))
        or (has_values and any(len(cells.distinct(name).values) > 1 for name in times))
        or any(score(cells, replace(options, **choice))[0] for choice in choices(cells, options))
    )
