"""Choose among the candidate readings of a file.

A candidate is a way to cut the file into cells, and a choice of where those keep the time.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import pandas as pd

from forecastle import log
from forecastle.errors import DataError, LayoutError, option
from forecastle.io.readers import candidates, files
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.options import SPACES, ReadOptions
from forecastle.places import place_of, size_of

Result = TypeVar("Result")
_CLEAR_LEAD = 1.2  # times the next reading's score
_MAX_SCORED_BYTES = 2**24  # each candidate costs a pass, and a larger file is a program's


@dataclass(frozen=True, eq=False)
class _Reading:
    options: ReadOptions
    arguments: list[str]  # that ask for this reading
    score: float
    table: pd.DataFrame


def read_best(
    path: str | os.PathLike[str],
    options: ReadOptions,
    read: Callable[[Cells, ReadOptions], Result],
) -> Result:
    """Apply ``read`` to the best reading of a file.

    The reading that the column names suggest wins if it makes a table, whose series may be short
    or irregular. If ``read`` raises a ``LayoutError`` on it, the highest score wins, provided
    that its lead is clear.
    """
    try:
        with log.held_back():
            return read(files.open_cells(path, options), options)
    except LayoutError:
        if not (readings := _ranked(path, options)):
            raise
    best, *others = readings
    if others and best.score < _CLEAR_LEAD * others[0].score:
        named = "; ".join(
            f"{' and '.join(reading.arguments)} gives {len(reading.table.index.unique(0)):,} "
            f"series of {len(reading.table):,} rows"
            for reading in readings[:3]
        )
        raise DataError(f"The file can be read in several ways: {named}. Pass one of these.")
    log.note(
        f"The file makes regular series only with {' and '.join(best.arguments)}, so it is read "
        "that way."
    )
    return read(files.open_cells(path, best.options), best.options)


def _ranked(path: str | os.PathLike[str], options: ReadOptions) -> list[_Reading]:
    """Return the readings that make regular series, best first, and each result only once."""
    readings = []
    for cells, cut, arguments in _cuts(path, options):
        for choice in candidates.choices(cells, options):
            score, table = candidates.score(cells, chosen := replace(cut, **choice))
            if table is not None:
                asked = [*arguments, *(option(name, value) for name, value in choice.items())]
                readings.append(_Reading(chosen, asked, score, table))
                if not choice:  # the names of the columns have settled it
                    break
    distinct: dict[bytes, _Reading] = {}
    for reading in sorted(readings, key=lambda each: (-each.score, len(each.arguments))):
        values = reading.table.select_dtypes("number").droplevel(0)
        distinct.setdefault(pd.util.hash_pandas_object(values).to_numpy().tobytes(), reading)
    return list(distinct.values())


def _cuts(
    path: str | os.PathLike[str], options: ReadOptions
) -> Iterator[tuple[Cells, ReadOptions, list[str]]]:
    """Yield each way to cut a file into cells, with its options and the arguments that name it."""
    if (place := place_of(path)).is_file() and size_of(place) > _MAX_SCORED_BYTES:
        return
    used: set[str | None] = set()
    for separator in [options.separator] if options.separator else [None, ",", SPACES]:
        if None in used or separator in used:  # None is the separator of a file that is not text
            continue
        for by_shape in (False,) if options.data_row else (False, True):
            cut = replace(options, separator=separator, finds_data_by_shape=by_shape)
            with contextlib.suppress(DataError):
                with log.verbosity(0), log.apart():
                    cells = files.open_cells(path, cut)
                used.add(cells.separator)
                arguments = [option("separator", separator)] * (separator != options.separator)
                yield cells, cut, arguments + [option("data_row", cells.data_row)] * by_shape
                if not all(map(cells.is_text, cells.columns)):
                    return  # a typed format, such as Parquet, has only one cut
