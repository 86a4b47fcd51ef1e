"""A file's cells as text, and the search for its header among title and blank rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecastle import log
from forecastle.data import columns
from forecastle.data.readers.dates import looks_like_date
from forecastle.errors import DataError, some

_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


@dataclass(frozen=True)
class Cells:
    """Trimmed text columns under their header."""

    columns: dict[str, pa.ChunkedArray]
    separator: str | None = None  # None for a workbook, whose own numbers are unambiguous


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The first row that is as full as the body and does not read like data."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return None
    typical = np.quantile([count for count in filled if count], 0.7, method="nearest")
    candidates = []
    for number, row in enumerate(rows[:100]):
        cells = [cell.strip() for cell in row if cell.strip()]
        if not cells or len(cells) + (not row[0].strip()) < typical:
            continue
        dates = sum(looks_like_date(cell) for cell in cells)
        numbers = sum(bool(_NUMBER.fullmatch(c)) and not looks_like_date(c) for c in cells)
        named = any(columns.is_usual_name(c, columns.TIME_NAMES + columns.ID_NAMES) for c in cells)
        if named and not (dates == 1 and len(cells) == 2):
            return number
        if not numbers and (not dates or dates >= max(3, len(cells) / 2)):
            candidates.append(number)
        elif candidates:
            break
    return candidates[0] if candidates else None


def no_header_error() -> DataError:
    return DataError(
        "Found no header row above the data. The file needs one line of column names, such as "
        '"item_id,timestamp,target", and at least two columns.'
    )


def from_rows(rows: Sequence[Sequence[str]], header: int, separator: str | None) -> Cells:
    """Build from rows of unequal length. A short row is padded; one with stray cells is refused."""
    names, body = list(rows[header]), rows[header + 1 :]
    for number, row in enumerate(body):
        if any(cell.strip() for cell in row[len(names) :]):
            raise DataError(
                f"Row {header + number + 2:,} has {len(row)} cells but the header has "
                f"{len(names)}. Quote values that hold the separator, or name the extra column."
            )
    arrays = [
        pa.chunked_array([pa.array([row[k] if k < len(row) else "" for row in body], pa.string())])
        for k in range(len(names))
    ]
    return tidy(names, arrays, header, separator)


def tidy(
    names: Sequence[str], arrays: list[pa.ChunkedArray], above: int, separator: str | None
) -> Cells:
    """Trim, then drop blank rows, repeated headers, footnotes and columns with nothing in them."""
    if above:
        log.note(f"Skipped {above} lines above the header.")
    names = [" ".join(name.replace("\ufeff", "").split()) for name in names]
    arrays = [pc.utf8_trim(array, " \t\r\n\xa0\u200b\ufeff\x1a\0") for array in arrays]
    filled = [pc.not_equal(array, "").to_numpy() for array in arrays]
    count: np.ndarray = np.array(filled).sum(axis=0, dtype=np.int32)
    keep = count > 0
    if all(names[:2]) and len(names) > 1:
        repeats = [pc.equal(array, name) for array, name in zip(arrays[:2], names, strict=False)]
        keep &= ~pc.and_(*repeats).to_numpy()
    while keep.any() and _is_footnote(
        arrays, last := len(keep) - 1 - int(keep[::-1].argmax()), count
    ):
        keep[last] = False
    if not keep.any():
        raise DataError("The file has a header but no rows of data.")
    if dropped := int(((count > 0) & ~keep).sum()):
        log.note(f"Dropped {dropped:,} rows of totals, notes or repeated headers.")

    table: dict[str, pa.ChunkedArray] = {}
    empty = []
    for number, (name, array) in enumerate(zip(names, arrays, strict=True)):
        if not (filled[number] & keep).any() and not looks_like_date(name):
            empty += [name] if name else []
        elif name in table:
            raise DataError(f'The column name "{name}" is used twice. Rename one.')
        else:
            table[name or f"Unnamed: {number}"] = array if keep.all() else array.filter(keep)
    if empty:
        log.note(f"Dropped {len(empty)} empty columns: {some(empty)}.")
    return Cells(table, separator)


def _is_footnote(arrays: list[pa.ChunkedArray], row: int, count: np.ndarray) -> bool:
    cells = [text for array in arrays if (text := array[row].as_py())]
    if row == 0 or any(looks_like_date(cell) and not cell.isdigit() for cell in cells):
        return False
    if len(cells) == 1:
        return count[0] > 1 and not _NUMBER.fullmatch(cells[0])
    # A series may itself be called "Total", but then its rows have dates.
    dated = any(looks_like_date(t) and not t.isdigit() for a in arrays if (t := a[0].as_py()))
    return dated and bool(_SUMMARY.fullmatch(cells[0]))
