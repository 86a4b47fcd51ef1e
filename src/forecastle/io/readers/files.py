"""Open a file as cells: tell its format, and choose the member, sheet or table with the data."""

from __future__ import annotations

import os
from functools import partial

import pyarrow as pa

from forecastle.io import sql
from forecastle.io.readers import archive, tsf
from forecastle.io.readers.blocks import blocks_of
from forecastle.io.readers.cells import Cells, NoRowsError
from forecastle.io.readers.delimited import read_delimited
from forecastle.io.readers.encoding import to_utf8
from forecastle.io.readers.header import no_header_error
from forecastle.io.readers.json_records import is_json, read_records
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parquet import read_parquet, read_parquet_folder
from forecastle.io.readers.selection import choose_part, choose_table, join_sheets
from forecastle.io.readers.workbook import EVERY_SHEET, read_workbook
from forecastle.places import is_database, place_of


def open_cells(source: str | os.PathLike[str], options: ReadOptions) -> Cells:
    """Return the cells of a file, an archive, a folder of Parquet files or a database's table."""
    path = place_of(source)
    if is_database(path):
        return Cells.of(sql.Table.at(path, options.table).read())
    if not path.exists():
        raise FileNotFoundError(f'There is no file "{path}".')
    if path.is_dir():
        return Cells.of(read_parquet_folder(path))
    members = archive.read_members(path, options.table, options.recalled("table"))
    readers = {
        name: partial(_from_bytes, content, path.name, options) for name, content in members.items()
    }
    return choose_part(readers, f'"{path.name}" has tables in the files', "table")


def _from_bytes(content: bytes, name: str, options: ReadOptions) -> Cells:
    """Read a file in the format that its content shows. Its name serves only for messages."""
    if content.startswith(b"PAR1"):
        return Cells.of(read_parquet(pa.BufferReader(content), name))
    if archive.is_workbook(content):
        return _from_workbook(content, name, options)
    if tsf.is_tsf(content):
        return tsf.read_tsf(content)
    text, encoding = to_utf8(content, options.encoding, options.recalled("encoding"))
    cells = read_records(text) if is_json(text) else read_delimited(text, options)
    return cells.with_origin("encoding", encoding)


def _from_workbook(content: bytes, name: str, options: ReadOptions) -> Cells:
    """Read the sheet that is asked for, or all sheets, or else the one that holds series."""
    readers = {}
    names: list[str] = []  # of the sheets that have only a header
    sheets = read_workbook(content, name, options.sheet, options.recalled("sheet"))
    for title, rows in sheets.items():
        blocks = blocks_of(rows, options) if len(rows) >= (options.data_row or 0) else []
        if blocks and blocks[0].rows:
            readers[title] = partial(choose_table, blocks, None, options)
        elif blocks:
            names += blocks[0].header.names
    if not readers:
        raise NoRowsError(names) if names else no_header_error()
    if (options.sheet or options.recalled("sheet")) == EVERY_SHEET:
        return join_sheets(readers).with_origin("sheet", EVERY_SHEET)
    return choose_part(readers, f'"{name}" has tables in the sheets', "sheet")
