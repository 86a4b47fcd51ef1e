"""From rows of text to cells: split the tables apart, and drop what is not data."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecastle import log
from forecastle.errors import DataError, some
from forecastle.io.readers import numbers, words
from forecastle.io.readers.cells import Cells, NumberCell
from forecastle.io.readers.dates import looks_like_date
from forecastle.io.readers.header import (
    SEARCHED_ROWS,
    Header,
    Rows,
    find_header,
    header_above,
    header_by_shape,
    is_comment,
    is_period,
)
from forecastle.io.readers.options import ReadOptions

_PADDING = " \t\r\n\xa0\u200b\ufeff\x1a\0"
_MAX_TITLE_ROWS = 3
_NOTE_ROWS = 50  # that are looked ahead, so that a long file is not read twice


@dataclass(frozen=True)
class Block:
    """One of the tables of a sheet or a text file."""

    title: str
    header: Header
    rows: Rows  # of data
    first_row: int  # in the file, from 0

    def cells(self, separator: str | None) -> Cells:
        """A short row is padded; one with stray cells is refused."""
        width = len(self.header.names)
        rows = _without_legend(
            [r if len(r) == width or not is_comment(r) else [] for r in self.rows]
        )
        for number, row in enumerate(rows):
            if any(cell.strip() for cell in row[width:]) and not _is_note(rows, number):
                raise DataError(
                    f"Row {self.first_row + number + 1:,} has {len(row)} cells but the header has "
                    f"{width}. Quote values that hold the separator, or name the extra column."
                )
        arrays = [
            pa.chunked_array(
                [pa.array([row[k] if k < len(row) else "" for row in rows], pa.string())]
            )
            for k in range(width)
        ]
        typed = frozenset(cell for row in rows for cell in row if isinstance(cell, NumberCell))
        return replace(
            clean_up(self.header, arrays, separator),
            number_cells=typed,
            data_row=self.first_row + 1,
        )


def blocks_of(rows: Rows, options: ReadOptions) -> list[Block]:
    """Split rows into tables. A further one begins after a blank row, with a header of its own."""
    if options.data_row is None:
        header = header_by_shape(rows) if options.finds_data_by_shape else find_header(rows)
    elif options.data_row <= len(rows):
        header = header_above(rows, options.data_row - 1)
    else:
        raise DataError(f"There is no row {options.data_row:,}; the table has {len(rows):,}.")
    if header is None:
        return []
    starts = {0: header}
    for number in range(header.body + 1, len(rows)):
        after_blank = any(rows[number]) and not any(cell.strip() for cell in rows[number - 1])
        if (
            after_blank
            and number > max(starts) + starts[max(starts)].body
            and _may_begin(rows[number])
        ):
            own = find_header(list(itertools.takewhile(any, rows[number : number + SEARCHED_ROWS])))
            if (
                own is not None
                and own.row <= _MAX_TITLE_ROWS
                and _holds_values(rows, number + own.body)
            ):
                starts[number] = own
    blocks = []
    for (start, own), stop in zip(starts.items(), [*list(starts)[1:], len(rows)], strict=True):
        titles = [cell for row in rows[start : start + own.row] for cell in row if cell.strip()]
        title = titles[-1].strip() if titles else ""
        blocks.append(Block(title, own, rows[start + own.body : stop], start + own.body))
    return blocks


def _without_legend(rows: Rows) -> Rows:
    """Whatever follows the last value, if a blank row sets it off from the table."""
    tail = range(len(rows) - 1, max(len(rows) - _NOTE_ROWS, 0) - 1, -1)
    last = next(
        (k for k in tail if _holds_values(rows, k) or any(map(looks_like_date, rows[k][:2]))),
        len(rows),
    )
    blank = next((k for k in range(last, len(rows)) if not any(map(str.strip, rows[k]))), len(rows))
    if notes := sum(any(map(str.strip, row)) for row in rows[blank:]):
        log.note(f"Dropped {notes:,} rows of notes under the table.")
    return rows[:blank]


def _may_begin(row: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in row if cell.strip()]
    valued = any(numbers.looks_like_number(cell) and not looks_like_date(cell) for cell in filled)
    return not valued and (len(filled) == 1 or not looks_like_date(filled[0] if filled else ""))


def _holds_values(rows: Rows, number: int) -> bool:
    return number < len(rows) and any(
        numbers.looks_like_number(cell.strip()) for cell in rows[number]
    )


def _is_note(rows: Rows, number: int) -> bool:
    """Whether a row and all after it are prose, whose commas mean nothing."""
    return not any(
        _holds_values(rows, later) for later in range(number, min(number + _NOTE_ROWS, len(rows)))
    )


def stacked(parts: Mapping[str, Cells], label: str) -> Cells:
    """Tables with the same columns as one, with their names in a further column."""
    first, *others = parts.values()
    if any(list(each.columns) != list(first.columns) for each in others):
        raise DataError(
            f"The {label}s {some(parts)} have different columns, so they cannot be joined."
        )
    columns: dict[Hashable, pa.ChunkedArray] = {
        name: pa.chunked_array(
            [chunk for each in parts.values() for chunk in each.columns[name].chunks], pa.string()
        )
        for name in first.columns
    }
    names = pa.chunked_array([pa.repeat(name, len(each)) for name, each in parts.items()])
    log.note(f'Joined {len(parts)} {label}s, whose names are in the column "{label}".')
    typed = first.number_cells.union(*(each.number_cells for each in others))
    return Cells({label: names, **columns}, first.separator, number_cells=typed)


def clean_up(header: Header, arrays: list[pa.ChunkedArray], separator: str | None) -> Cells:
    """Trim, then drop blank rows, repeated headers, notes and columns with nothing in them."""
    if header.row:
        log.note(f"Skipped {header.row} lines above the header.")
    if below := header.body - header.row - 1:
        log.note(f"Took {below} rows under the header for names or metadata.")
    names = [" ".join(name.replace("\ufeff", "").split()) for name in header.names]
    arrays = [pc.utf8_trim(array, _PADDING) for array in arrays]
    filled = [pc.not_equal(array, "").to_numpy() for array in arrays]
    count: np.ndarray = np.array(filled).sum(axis=0, dtype=np.int32)
    keep = count > 0
    if all(names[:2]) and len(names) > 1:
        repeats = [pc.equal(array, name) for array, name in zip(arrays[:2], names, strict=False)]
        keep &= ~pc.and_(*repeats).to_numpy()
    if (alone := (count == 1) & filled[0]).any():
        keep &= ~(alone & pc.starts_with(arrays[0], "#").to_numpy())
    while keep.any() and _is_footnote(
        arrays, last := len(keep) - 1 - int(keep[::-1].argmax()), count
    ):
        keep[last] = False
    if not keep.any():
        raise DataError("The file has a header but no rows of data.")
    if dropped := int(((count > 0) & ~keep).sum()):
        log.note(f"Dropped {dropped:,} rows of totals, notes or repeated headers.")
    table: dict[Hashable, pa.ChunkedArray] = {}
    empty = []
    for number, (name, array) in enumerate(zip(names, arrays, strict=True)):
        if not (filled[number] & keep).any() and not is_period(name):
            empty += [name] if name else []
        elif name in table:
            raise DataError(f'The column name "{name}" is used twice. Rename one.')
        else:
            table[name or f"Unnamed: {number}"] = array if keep.all() else array.filter(keep)
    if empty:
        log.note(f"Dropped {len(empty)} empty columns: {some(empty)}.")
    return Cells(table, separator, empty=tuple(empty))


def _is_footnote(arrays: list[pa.ChunkedArray], row: int, count: np.ndarray) -> bool:
    cells = [text for array in arrays if (text := array[row].as_py())]
    top = [text for array in arrays if (text := array[0].as_py())]
    dated = any(looks_like_date(text) and not text.isdigit() for text in top)
    if row == 0 or any(looks_like_date(cell) and not cell.isdigit() for cell in cells):
        return len(cells) > 1 and row > 0 and cells[0].endswith(":")  # such as "Updated:"
    if len(cells) == 1:
        return count[0] > 1 and not numbers.looks_like_number(cells[0])
    numeric = [array for array in arrays if numbers.looks_like_number(array[0].as_py())]
    # A legend, a symbol and its meaning, has a word where a wide table has numbers.
    is_legend = len(cells) == 2 < len(numeric) and any(array[row].as_py() for array in numeric)
    is_prose = (dated or is_legend or " " in cells[0] or cells[0].endswith(":")) and not any(
        numbers.looks_like_number(cell) or cell.casefold() in numbers.MISSING for cell in cells
    )
    # A series may itself be called "Total", but then its rows have dates.
    return (dated and words.is_summary(cells[0])) or (is_prose and bool(numeric))
