"""Open a file as cells: tell its format, and choose the member, sheet or table with the data."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from forecastle import log
from forecastle.errors import DataError, option, some
from forecastle.io import sql
from forecastle.io.readers import archive, tsf
from forecastle.io.readers.blocks import Block, blocks_of, stacked
from forecastle.io.readers.cells import Cells, NoRowsError
from forecastle.io.readers.choice import Score, choose, trial
from forecastle.io.readers.delimited import read_delimited
from forecastle.io.readers.encoding import to_utf8
from forecastle.io.readers.header import no_header_error
from forecastle.io.readers.json_records import is_json, read_records
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parquet import read_parquet
from forecastle.io.readers.time_columns import holds_series
from forecastle.io.readers.workbook import EVERY_SHEET, read_workbook
from forecastle.places import is_database, place_of

Readers = Mapping[Any, Callable[[], Cells]]  # by the name of a file, a sheet or a table
_FRONT_MATTER = re.compile(
    r"index|contents?|cover|notes?|metadata.*|read ?me|about|enquiries", re.I
)


def open_cells(source: str | os.PathLike[str], options: ReadOptions) -> Cells:
    """Return the cells of a file, an archive, a folder of Parquet files or a database's table."""
    path = place_of(source)
    if is_database(path):
        return Cells.of(sql.Table.at(path, options.table).read())
    if not path.exists():
        raise FileNotFoundError(f'There is no file "{path}".')
    if path.is_dir():
        return Cells.of(read_parquet(path, path.name))
    members = archive.read_members(path, options.table, options.recalled("table"))
    readers = {
        name: partial(_from_bytes, content, path.name, options) for name, content in members.items()
    }
    return _only_part(readers, f'"{path.name}" has tables in the files', "table")


def _from_bytes(content: bytes, name: str, options: ReadOptions) -> Cells:
    if content.startswith(b"PAR1"):
        return Cells.of(read_parquet(pa.BufferReader(content), name))
    if archive.is_workbook(content):
        return _from_workbook(content, name, options)
    if tsf.is_tsf(content):
        return tsf.read_tsf(content)
    text, encoding = to_utf8(content, options.encoding, options.recalled("encoding"))
    found = read_records(text) if is_json(text) else read_delimited(text, options)
    return _from(
        found if isinstance(found, Cells) else _one_table(*found, options), encoding=encoding
    )


def _from_workbook(content: bytes, name: str, options: ReadOptions) -> Cells:
    readers = {}
    names: list[str] = []  # of the sheets that have only a header
    for title, rows in read_workbook(
        content, name, options.sheet, options.recalled("sheet")
    ).items():
        blocks = blocks_of(rows, options) if len(rows) >= (options.data_row or 0) else []
        if blocks and blocks[0].rows:
            readers[title] = partial(_one_table, blocks, None, options)
        elif blocks:
            names += blocks[0].header.names
    if not readers:
        raise NoRowsError(names) if names else no_header_error()
    if (options.sheet or options.recalled("sheet")) == EVERY_SHEET:
        scores = _scores(readers)
        sheets = {name: readers[name]() for name in scores if scores[name] == max(scores.values())}
        return _from(stacked(sheets, "sheet"), sheet=EVERY_SHEET)
    return _only_part(readers, f'"{name}" has tables in the sheets', "sheet")


def _one_table(blocks: list[Block], separator: str | None, options: ReadOptions) -> Cells:
    """Read the table that is asked for, all tables if they are alike, or the one with series."""
    if not blocks:
        raise no_header_error()
    readers = {k: partial(block.cells, separator) for k, block in enumerate(blocks, 1)}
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
            return stacked({block.title: block.cells(separator) for block in blocks}, "table")
        rows = [row for block in blocks for row in block.rows]
        return replace(blocks[0], rows=rows).cells(separator)
    return _only_part(readers, "The file has series in the tables", "table")


def _only_part(readers: Readers, opening: str, argument: str) -> Cells:
    """Read the one file, sheet or table that holds series, or ask which is meant."""
    every = f", or {option(argument, EVERY_SHEET)} to join them" if argument == "sheet" else ""
    name, *others = readers
    if others:
        name = choose(
            _scores(readers),
            lambda tied: f"{opening} {some(tied)}. Pass {option(argument)}{every}.",
        )
        log.note(f'Reading the {argument} "{name}", the only one with series.')
    return _from(readers[name](), **{argument: name})


def _scores(readers: Readers) -> dict[Any, Score]:
    """Score each part by whether it holds series, and then by not being named like a preface."""
    scores: dict[Any, Score] = dict.fromkeys(readers, (False, False))
    for name, read in readers.items():
        with trial():
            if holds_series(read()):
                scores[name] = (True, not _FRONT_MATTER.fullmatch(str(name)))
    return scores


def _from(cells: Cells, **origin: object) -> Cells:
    """Record where the cells came from, for the recipe."""
    return replace(cells, origin=cells.origin | {k: v for k, v in origin.items() if v is not None})
