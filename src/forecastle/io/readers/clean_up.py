"""Make cells of the text under a header, without the rows and columns that hold no data."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecastle import log
from forecastle.errors import DataError, some
from forecastle.io.readers import numbers, words
from forecastle.io.readers.cells import Cells, NoRowsError
from forecastle.io.readers.dates import looks_like_date
from forecastle.io.readers.header import (
    Header,
    is_period,
    is_value,
)

_PADDING = " \t\r\n\xa0\u200b\ufeff\x1a\0"
_NOTE_CELLS = 3  # the most that a note under a wide table fills
_TOP_ROWS = 5  # of which one shows the kind of each column
_NOTE_ROWS = 50  # under a blank row, that count as set off from the table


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
    count = np.array(filled).sum(axis=0, dtype=np.int32)
    keep = count > 0
    if names[1:] and all(names[:2]):  # A row that repeats the first two names is a header.
        keep &= ~pc.and_(*map(pc.equal, arrays[:2], names)).to_numpy()
    keep &= (count > 1) | ~pc.starts_with(arrays[0], "#").to_numpy()  # without comments
    keep[_end_of_data(arrays[: len(names)], count, keep) :] = False
    for stray in filled[len(names) :]:
        if (stray & keep).any():
            raise DataError(
                f"Row {first_row + (stray & keep).argmax() + 1:,} has more cells than the "
                f"{len(names)} of the header. Quote values that hold the separator, or name the "
                "extra column."
            )
    if not keep.any():
        raise NoRowsError(names)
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


def _end_of_data(arrays: list[pa.ChunkedArray], count: np.ndarray, keep: np.ndarray) -> int:
    """Return the row at which the notes under a table begin.

    ``count`` is the number of filled cells in each row, and ``keep`` marks the rows that may be
    data. Rows are compared, from the last one up, with a typical row from the top of the table.
    """

    def row_at(number: int) -> list[str]:
        return [array[number].as_py() for array in arrays]

    top = range(min(len(keep), _TOP_ROWS))
    typical = max(top, key=lambda number: sum(map(is_value, row_at(number))), default=0)
    for number in range(len(keep) - 1, typical, -1):
        # A note is set off if only short rows stand between it and a blank row.
        above = count[typical:number][:-_NOTE_ROWS:-1]
        is_set_off = 0 in above[np.maximum.accumulate(above) <= _NOTE_CELLS]
        if keep[number] and not _is_note(row_at(number), row_at(typical), is_set_off):
            return number + 1
    return typical + 1


def _is_note(row: list[str], typical: list[str], is_set_off: bool) -> bool:
    """Check whether a row at the end of a table is a note, a legend or a total, and not data.

    ``typical`` is a row of data, and ``is_set_off`` says that a blank row lies just above.
    """
    first, *others = [*filter(None, row)] or [""]
    is_dated, has_date = (
        any(looks_like_date(cell) and not cell.isdigit() for cell in line)
        for line in (typical, row)
    )
    if is_dated and (has_date or words.is_summary(first)):
        # A series may itself be called "Total", but then its rows have dates.
        return not has_date or first.endswith(":")
    expected = [cell for cell, model in zip(row, typical, strict=True) if is_value(model)]
    is_wide = not is_dated and not is_value(typical[0]) and len(expected) > 2 * _NOTE_CELLS
    if is_set_off and is_wide and not any(row[_NOTE_CELLS:]) and sum(map(is_value, others)) < 2:
        return True  # such as "Base year, 2015"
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
