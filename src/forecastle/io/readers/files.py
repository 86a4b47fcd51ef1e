"""From a path to cells: pick the format, and the file, sheet or table that holds the data."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from forecastle import log
from forecastle.core.schema import match_column
from forecastle.errors import DataError, option, some
from forecastle.io import columns
from forecastle.io.readers import archive, clean_up, numbers, tsf
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.delimited import read_delimited, rows_of
from forecastle.io.readers.encoding import to_utf8
from forecastle.io.readers.header import first_data_row, no_header_error
from forecastle.io.readers.options import SPACES, ReadOptions, listed
from forecastle.io.readers.parquet import read_parquet
from forecastle.io.readers.weighing import holds_series
from forecastle.io.readers.workbook import EVERY_SHEET, read_workbook
from forecastle.places import place_of, size_of

_FRONT_MATTER = re.compile(
    r"index|contents?|cover|notes?|metadata.*|read ?me|about|enquiries", re.I
)
_MAX_WEIGHED_BYTES = 2**24  # each other reading costs a pass, and a larger file is a program's


def open_cells(source: str | os.PathLike[str], options: ReadOptions) -> Cells:
    path = place_of(source)
    if not path.exists():
        raise FileNotFoundError(f'There is no file "{path}".')
    if path.is_dir():
        return Cells.of(read_parquet(path, path.name))
    members = archive.read_members(path, options.table, options.recalled("table"))
    readers = {
        name: lambda content=content: _from_bytes(content, path.name, options)
        for name, content in members.items()
    }
    name = _choose(readers, f'"{path.name}" has tables in the files', "table")
    return _from(readers[name](), table=name)


def other_splits(source: str | os.PathLike[str], options: ReadOptions) -> list[dict[str, Any]]:
    """The options under which a file may be cut into cells, beginning with none."""
    splits: list[dict[str, Any]] = [{}]
    if not (path := place_of(source)).is_file():
        return splits
    if size_of(path) > _MAX_WEIGHED_BYTES:
        return []
    tables: list[tuple[dict[str, Any], Any]] = []
    for content in archive.read_members(path, options.table, options.recalled("table")).values():
        if archive.is_workbook(content):
            sheets = read_workbook(content, path.name, options.sheet, options.recalled("sheet"))
            tables += [({}, rows) for rows in sheets.values()]
        elif not content.startswith(b"PAR1") and len(content) <= _MAX_WEIGHED_BYTES:
            text = to_utf8(content, options.encoding, options.recalled("encoding"))[0]
            tables.append(({}, rows_of(text, options.separator)[0]))
            if options.separator is None:
                tables.append(({"separator": SPACES}, rows_of(text, SPACES)[0]))
    for split, rows in tables:
        first = first_data_row(rows) if options.data_row is None else None
        others = [split] if first is None else [split, {**split, "data_row": first + 1}]
        splits += [each for each in others if each not in splits]
    return splits


def read_static(path: str | os.PathLike[str], options: ReadOptions, ids: pd.Index) -> pd.DataFrame:
    """Indexed by item; or, where ids have several parts, with those that it has as columns."""
    cells = open_cells(
        path, options := replace(options, sheet=None, table=None, separator=None, data_row=None)
    )
    given = listed(options.id_column, cells.columns)
    keys = [key for name in given if (key := match_column(cells.columns, name))]
    by_parts = bool(keys) and len(given) > 1
    free = [name for name in cells.columns if name != "Unnamed: 0"]
    keys = keys or (columns.by_usual_name(cells.columns, columns.ID_NAMES) or free)[:1]
    names = [name for name in free if name not in keys]
    decimal = numbers.find_decimal(cells, names, options)
    table = {n: numbers.read_column(cells, n, decimal, options.missing_markers) for n in names}
    labels = {key: cells.distinct(key).values.take(cells.filled(key)) for key in keys}
    if by_parts:
        return pd.DataFrame(labels | table)
    # Text does not say whether 7 is a number, so the series' own ids decide.
    own = {str(item): item for item in ids} if cells.is_text(keys[0]) else {}
    index = pd.Index([own.get(label, label) for label in labels[keys[0]]], name=columns.ITEM_ID)
    return pd.DataFrame(table, index)


def _from_bytes(content: bytes, name: str, options: ReadOptions) -> Cells:
    if content.startswith(b"PAR1"):
        return Cells.of(read_parquet(pa.BufferReader(content), name))
    if archive.is_workbook(content):
        return _from_workbook(content, name, options)
    if tsf.is_tsf(content):
        return tsf.read_tsf(content)
    text, encoding = to_utf8(content, options.encoding, options.recalled("encoding"))
    found = read_delimited(text, options.data_row, options.separator)
    return _from(
        found if isinstance(found, Cells) else _one_table(*found, options), encoding=encoding
    )


def _from_workbook(content: bytes, name: str, options: ReadOptions) -> Cells:
    sheets = read_workbook(content, name, options.sheet, options.recalled("sheet"))
    readers = {
        title: lambda blocks=blocks: _one_table(blocks, None, options)
        for title, rows in sheets.items()
        if (blocks := _tables_of(rows, options.data_row)) and blocks[0].rows
    }
    if not readers:
        raise no_header_error()
    if (options.sheet or options.recalled("sheet")) == EVERY_SHEET:
        joined = clean_up.stacked(
            {title: readers[title]() for title in _with_series(readers)}, "sheet"
        )
        return _from(joined, sheet=EVERY_SHEET)
    title = _choose(readers, f'"{name}" has tables in the sheets', "sheet")
    if len(sheets) > 1:
        log.note(f'Reading the sheet "{title}", the only one with series.')
    return _from(readers[title](), sheet=title)


def _tables_of(rows: list[list[str]], data_row: int | None) -> list[clean_up.Block]:
    """A sheet is not passed over because its header is hard to find."""
    if data_row is not None:
        return clean_up.blocks_of(rows, data_row) if data_row <= len(rows) else []
    if blocks := clean_up.blocks_of(rows):
        return blocks
    return [] if (first := first_data_row(rows)) is None else clean_up.blocks_of(rows, first + 1)


def _one_table(blocks: list[clean_up.Block], separator: str | None, options: ReadOptions) -> Cells:
    if not blocks:
        raise no_header_error()
    readers = {k: lambda block=block: block.cells(separator) for k, block in enumerate(blocks, 1)}
    wanted = options.recalled("table") if options.table is None else options.table
    if isinstance(wanted, int) and (len(blocks) > 1 or options.table is not None):
        if wanted not in readers:
            raise DataError(
                f"There is no table {wanted}; the file has {len(blocks)}, counted from 1."
            )
        return _from(readers[wanted](), table=wanted)
    if len(blocks) == 1:
        return readers[1]()
    if all(block.header.names == blocks[0].header.names for block in blocks):
        titles = [block.title for block in blocks]
        if len(set(titles)) == len(blocks) and all(titles):
            return clean_up.stacked({each.title: each.cells(separator) for each in blocks}, "table")
        rows = [row for block in blocks for row in block.rows]
        return replace(blocks[0], rows=rows).cells(separator)
    number = _choose(readers, "The file has series in the tables", "table")
    log.note(f"Reading table {number} of {len(blocks)}, the only one with series.")
    return _from(readers[number](), table=number)


Readers = Mapping[Any, Callable[[], Cells]]


def _choose(readers: Readers, opening: str, argument: str) -> Any:
    """The one part that holds series."""
    names = list(readers) if len(readers) == 1 else _with_series(readers)
    if len(names) > 1:
        every = f", or {option(argument, EVERY_SHEET)} to join them" if argument == "sheet" else ""
        raise DataError(f"{opening} {some(names)}. Pass {option(argument)}{every}.")
    return names[0]


def _with_series(readers: Readers) -> list[Any]:
    """Those that hold series; or all, if none does."""
    with log.verbosity(0), log.apart():
        found = [name for name, read in readers.items() if holds_series(read)]
    data = [name for name in found if not _FRONT_MATTER.fullmatch(str(name))]
    return data or found or list(readers)


def _from(cells: Cells, **origin: object) -> Cells:
    return replace(cells, origin=cells.origin | {k: v for k, v in origin.items() if v is not None})
