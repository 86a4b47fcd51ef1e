"""Split the rows of a sheet or a text file into the tables that it holds."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import pyarrow as pa

from forecastle.errors import DataError
from forecastle.io.readers import numbers
from forecastle.io.readers.cells import Cells, NumberCell
from forecastle.io.readers.clean_up import clean_up
from forecastle.io.readers.dates import looks_like_date
from forecastle.io.readers.header import (
    SEARCHED_ROWS,
    Header,
    Rows,
    find_header,
    is_comment,
)
from forecastle.io.readers.options import ReadOptions

_MAX_TITLE_ROWS = 3  # above a further table


@dataclass(frozen=True)
class Block:
    """One of the tables of a sheet or a text file."""

    title: str
    header: Header
    rows: Rows  # of data
    first_row: int  # in the file, from 0

    def cells(self, separator: str | None) -> Cells:
        """Turn the rows into columns, and clean them up. Comments become blank rows."""
        width = len(self.header.names)
        # A last column takes the cells that a row has too many.
        rows = [
            [*row[:width], *[""] * (width - len(row)), "".join(row[width:])]
            if len(row) == width or not is_comment(row)
            else [""] * (width + 1)
            for row in self.rows
        ]
        arrays = [
            pa.chunked_array([[row[k] for row in rows]], pa.string()) for k in range(width + 1)
        ]
        typed = frozenset(cell for row in rows for cell in row if isinstance(cell, NumberCell))
        return replace(clean_up(self.header, arrays, separator, self.first_row), number_cells=typed)


def blocks_of(rows: Rows, options: ReadOptions) -> list[Block]:
    """Split rows into tables. A further one begins after a blank row, with a header of its own."""
    if (options.data_row or 0) > len(rows):
        raise DataError(f"There is no row {options.data_row:,}; the table has {len(rows):,}.")
    header = find_header(rows, options.data_row and options.data_row - 1)
    blocks, start = [], 0
    while header:
        body = start + header.body
        stop, next_header = _next_table(rows, body)
        above = itertools.chain(*rows[start : start + header.row])
        titles = ["", *filter(str.strip, above)]
        blocks.append(Block(titles[-1].strip(), header, rows[body:stop], body))
        start, header = stop, next_header
    return blocks


def _next_table(rows: Rows, body: int) -> tuple[int, Header | None]:
    """Return the row at which the data from ``body`` on ends, and the header that follows it."""
    for number in range(body + 1, len(rows)):
        if not "".join(rows[number - 1]).strip() and (header := _header_at(rows, number)):
            return number, header
    return len(rows), None


def _header_at(rows: Rows, start: int) -> Header | None:
    """Return the header of the table that begins at this row with a title or with names, if any."""
    cells = [cell.strip() for cell in rows[start] if cell.strip()]
    has_number = any(numbers.looks_like_number(c) and not looks_like_date(c) for c in cells)
    if not cells or has_number or (cells[1:] and looks_like_date(cells[0])):
        return None
    header = find_header(run := list(itertools.takewhile(any, rows[start : start + SEARCHED_ROWS])))
    if not header or header.row > _MAX_TITLE_ROWS or not any(header.names):
        return None
    first_cells = map(str.strip, itertools.chain(*run[header.body :][:1]))
    return header if any(map(numbers.looks_like_number, first_cells)) else None
