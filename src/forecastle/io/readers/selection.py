"""Choose the part that holds the data: a file of an archive, a sheet, or one of several tables."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from forecastle import log
from forecastle.errors import DataError, option, some
from forecastle.io.readers.blocks import Block
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.choice import Score, choose, trial
from forecastle.io.readers.header import no_header_error
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.time_columns import holds_series
from forecastle.io.readers.workbook import EVERY_SHEET

Readers = Mapping[Any, Callable[[], Cells]]  # by the name of a file, a sheet or a table
_FRONT_MATTER = re.compile(
    r"index|contents?|cover|notes?|metadata.*|read ?me|about|enquiries", re.I
)


def choose_table(blocks: list[Block], separator: str | None, options: ReadOptions) -> Cells:
    """Read the table that is asked for, all tables if they are alike, or the one with series."""
    if not blocks:
        raise no_header_error()
    readers = {k: partial(block.cells, separator) for k, block in enumerate(blocks, 1)}
    wanted = options.table
    if wanted is None and len(blocks) > 1:
        wanted = options.recalled("table")
    if isinstance(wanted, int):
        if wanted not in readers:
            raise DataError(
                f"There is no table {wanted}; the file has {len(blocks)}, counted from 1."
            )
        return readers[wanted]().with_origin("table", wanted)
    if any(block.header.names != blocks[0].header.names for block in blocks):
        return choose_part(readers, "The file has series in the tables", "table")
    if 1 < len(blocks) == len({block.title for block in blocks if block.title}):
        return _stacked({block.title: block.cells(separator) for block in blocks}, "table")
    rows = [row for block in blocks for row in block.rows]
    return replace(blocks[0], rows=rows).cells(separator)


def choose_part(readers: Readers, opening: str, argument: str) -> Cells:
    """Read the one file, sheet or table that holds series.

    If several do, the error begins with ``opening``, and asks for the option ``argument``.
    """
    every = f", or {option(argument, EVERY_SHEET)} to join them" if argument == "sheet" else ""
    name, *others = readers
    if others:
        name = choose(
            _scores(readers),
            lambda tied: f"{opening} {some(tied)}. Pass {option(argument)}{every}.",
        )
        log.note(f'Reading the {argument} "{name}", the only one with series.')
    return readers[name]().with_origin(argument, name)


def join_sheets(readers: Readers) -> Cells:
    """Join all sheets that hold series."""
    scores = _scores(readers)
    best = max(scores.values())
    return _stacked({name: readers[name]() for name in scores if scores[name] == best}, "sheet")


def _scores(readers: Readers) -> dict[Any, Score]:
    """Score each part by whether it holds series, and then by not being named like a preface."""
    scores: dict[Any, Score] = dict.fromkeys(readers, (False, False))
    for name, read in readers.items():
        with trial():
            if holds_series(read()):
                scores[name] = (True, not _FRONT_MATTER.fullmatch(str(name)))
    return scores


def _stacked(parts: Mapping[str, Cells], label: str) -> Cells:
    """Join tables that have the same columns, and put their names in the column ``label``."""
    first, *others = parts.values()
    try:
        table = pa.concat_tables(pa.table(part.columns) for part in parts.values())
    except pa.ArrowInvalid:
        raise DataError(
            f"The {label}s {some(parts)} have different columns, so they cannot be joined."
        ) from None
    names = pa.chunked_array([pa.repeat(name, len(part)) for name, part in parts.items()])
    columns = {label: names} | {name: table[name] for name in first.columns}
    log.note(f'Joined {len(parts)} {label}s, whose names are in the column "{label}".')
    typed = first.number_cells.union(*(other.number_cells for other in others))
    return Cells(columns, first.separator, number_cells=typed)
