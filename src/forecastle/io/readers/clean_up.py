"""Turn rows of text into cells: split the tables apart, and drop what is not data."""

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
    is_comment,
    is_period,
    is_value,
)
from forecastle.io.readers.options import ReadOptions

_PADDING = " \t\r\n\xa0\u200b\ufeff\x1a\0"
_MAX_TITLE_ROWS = 3
_NOTE_CELLS = 3  # at the left, which a legend under a wide table fills
_TOP_ROWS = 5  # of which one shows the kind of each column
_NOTE_ROWS = 50  # under a blank row, that count as set off from the table


@dataclass(frozen=True)
class Block:
    """One of the tables of a sheet or a text file."""

    title: str
    header: Header
    rows: Rows  # of data
    first_row: int  # in the file, from 0

    def cells(self, separator: str | None) -> Cells:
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
    if not (header := find_header(rows, options.data_row and options.data_row - 1)):
        return []
    starts = {0: header}
    for number in range(header.body + 1, len(rows)):
        is_past_header = number > max(starts) + starts[max(starts)].body
        if is_past_header and not "".join(rows[number - 1]).strip() and _may_begin(rows[number]):
            run = list(itertools.takewhile(any, rows[number : number + SEARCHED_ROWS]))
            own = find_header(run)
            if own and own.row <= _MAX_TITLE_ROWS and any(own.names):
                first = itertools.chain(*run[own.body :][:1])
                if any(numbers.looks_like_number(cell.strip()) for cell in first):
                    starts[number] = own
    blocks = []
    for (start, own), stop in zip(starts.items(), [*list(starts)[1:], len(rows)], strict=True):
        titles = [cell for row in rows[start : start + own.row] for cell in row if cell.strip()]
        title = titles[-1].strip() if titles else ""
        blocks.append(Block(title, own, rows[start + own.body : stop], start + own.body))
    return blocks


def _may_begin(row: Sequence[str]) -> bool:
    """Check whether a row could be a title or a header."""
    filled = [cell.strip() for cell in row if cell.strip()]
    valued = any(numbers.looks_like_number(cell) and not looks_like_date(cell) for cell in filled)
    return bool(filled) and not valued and (len(filled) == 1 or not looks_like_date(filled[0]))


def stacked(parts: Mapping[str, Cells], label: str) -> Cells:
    """Join tables that have the same columns, and put their names in a further column."""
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


def clean_up(
    header: Header, arrays: list[pa.ChunkedArray], separator: str | None, first_row: int = 0
) -> Cells:
    """Trim the cells, and drop blank rows, repeated headers, notes and empty columns.

    An array beyond the header's columns holds stray cells, which only notes may have.
    """
    if header.row:
        log.note(f"Skipped {header.row} lines above the header.")
    if below := header.body - header.row - 1:
        log.note(f"Took {below} rows under the header for names or metadata.")
    names = [" ".join(name.replace("\ufeff", "").split()) for name in header.names]
    arrays = [pc.utf8_trim(array, _PADDING) for array in arrays]
    filled = [pc.not_equal(array, "").to_numpy() for array in arrays]
    count: np.ndarray = np.array(filled).sum(axis=0, dtype=np.int32)
    keep = count > 0
    if names[1:] and all(names[:2]):
        keep &= ~pc.and_(*map(pc.equal, arrays[:2], names)).to_numpy()
    if (alone := (count == 1) & filled[0]).any():
        keep &= ~(alone & pc.starts_with(arrays[0], "#").to_numpy())

    def row_at(number: int) -> list[str]:
        return [array[number].as_py() for array in arrays[: len(names)]]

    # The rows at the end are compared with the one at the top that has the most values.
    top = range(min(len(keep), _TOP_ROWS))
    first = max(top, key=lambda number: sum(map(is_value, row_at(number))), default=0)
    for number in range(len(keep) - 1, first, -1):
        is_set_off = not count[first:number][-_NOTE_ROWS:].all()
        if keep[number] and not _is_note(row_at(number), row_at(first), is_set_off):
            break
        keep[number] = False
    for stray in filled[len(names) :]:
        if (stray & keep).any():
            raise DataError(
                f"Row {first_row + (stray & keep).argmax() + 1:,} has more cells than the "
                f"{len(names)} of the header. Quote values that hold the separator, or name the "
                "extra column."
            )
    if not keep.any():
        raise DataError("The file has a header but no rows of data.")
    if dropped := int(((count > 0) & ~keep).sum()):
        log.note(f"Dropped {dropped:,} rows of totals, notes or repeated headers.")
    table: dict[Hashable, pa.ChunkedArray] = {}
    empty = []
    for number, (name, array) in enumerate(zip(names, arrays, strict=False)):
        if not (filled[number] & keep).any() and not is_period(name):
            empty += [name] if name else []
        elif name in table:
            raise DataError(f'The column name "{name}" is used twice. Rename one.')
        else:
            table[name or f"Unnamed: {number}"] = array if keep.all() else array.filter(keep)
    if empty:
        log.note(f"Dropped {len(empty)} empty columns: {some(empty)}.")
    return Cells(table, separator, empty=tuple(empty))


def _is_note(row: list[str], typical: list[str], is_set_off: bool) -> bool:
    """Check whether a row at the end of a table is a note, a legend or a total, and not data."""
    first, *others = [*filter(None, row)] or [""]
    is_dated, has_date = (
        any(looks_like_date(cell) and not cell.isdigit() for cell in each)
        for each in (typical, row)
    )
    if is_dated and (has_date or words.is_summary(first)):
        # A series may itself be called "Total", but then its rows have dates.
        return not has_date or first.endswith(":")
    expected = [cell for cell, model in zip(row, typical, strict=True) if is_value(model)]
    if is_set_off and not is_dated and expected[2 * _NOTE_CELLS :] and not any(row[_NOTE_CELLS:]):
        return True
    for cell, model in zip(row, typical, strict=True):
        is_gap = cell and numbers.is_missing(cell) and not numbers.is_missing(first)
        if (is_gap or is_value(cell)) and (is_value(model) or not model):
            return False
    # A row that has a name, and words in place of its values, is data with mistakes.
    is_mistake = (
        row.count("") <= typical.count("") and not is_value(typical[0]) and " " not in first
    )
    is_legend = any(expected) and not is_mistake
    return not others or (bool(expected) and (is_set_off or is_dated or is_legend))
