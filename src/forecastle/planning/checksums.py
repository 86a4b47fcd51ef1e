"""Find what a person has changed in a workbook, whatever program saved the file.

Every workbook has a hidden sheet with a checksum of each cell as it was written. The cells are
compared with this record.
"""

from __future__ import annotations

import base64
import datetime
import gzip
import json
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import Any

import pandas as pd

from forecastle.planning.override_table import END, ORDER, REASON, START
from forecastle.planning.sheets import Sheet, stored_value
from forecastle.planning.titles import HEADERS, ORDERS_SHEET, OVERRIDES_SHEET
from forecastle.planning.xlsx import CHART, Book, Formula, SheetCells, address

RECORD_SHEET = "Checksums"
_RECORD_HEADER = "Forecastle finds your edits with this sheet. Do not change it."
_RECORD_CELL_CHARACTERS = 8000  # Excel allows 32,767.
_EDITABLE_COLUMNS = {OVERRIDES_SHEET: range(5, 9), ORDERS_SHEET: (1, 3)}  # F to I; B and D


def record_sheet(sheets: Sequence[Sheet], overrides: list[dict[str, Any]]) -> Sheet:
    """Build the hidden sheet that records what the other sheets hold, and the overrides' dates."""
    dates = defaultdict(list)
    for row in overrides:
        period = {name: str(row[name]) for name in (START, END) if name in row}
        dates[override_checksum(row, REASON)].append(period)
    record = {
        "rows": {sheet.name: _row_checksums(sheet.name, sheet.cells) for sheet in sheets},
        "attachments": [f"{CHART} {sheet.name}" for sheet in sheets for _ in sheet.charts],
        "overrides": [*map(override_checksum, overrides)],
        "dates": dates,
    }
    packed = gzip.compress(json.dumps(record).encode(), compresslevel=6, mtime=0)
    text, size = base64.b64encode(packed).decode(), _RECORD_CELL_CHARACTERS
    pieces = [text[start : start + size] for start in range(0, len(text), size)]
    return Sheet(RECORD_SHEET, pd.DataFrame({_RECORD_HEADER: pieces}), is_hidden=True)


def read_record(book: Book) -> dict[str, Any] | None:
    """Return the record of what was written, or None if it is missing or was changed."""
    cells = [cell for row in book.sheets.get(RECORD_SHEET, {}).values() for cell in row.values()]
    if cells[:1] != [_RECORD_HEADER]:
        return None
    try:
        packed = base64.b64decode("".join(cells[1:]), validate=True)
        return {"dates": {}, "attachments": [], **json.loads(gzip.decompress(packed))}
    except (ValueError, TypeError, OSError, EOFError, zlib.error):
        return None


@lru_cache(maxsize=1)  # ``read_book`` returns the same book while its file is unchanged.
def other_changes(book: Book) -> list[str]:
    """Name everything that differs from the record, if there is one, apart from the overrides."""
    if (record := read_record(book)) is None:
        return []
    written = record["rows"]
    changes = [f'the removed sheet "{title}"' for title in written if title not in book.sheets]
    for title, cells in book.sheets.items():
        if title in written:
            changes += _changed_cells(title, written[title], cells)
        elif title != RECORD_SHEET:
            changes.insert(0, f'the added sheet "{title}"')
    return [*changes, *(Counter(book.attachments) - Counter(record["attachments"]))]


def _changed_cells(title: str, written: list[tuple[int, str]], cells: SheetCells) -> list[str]:
    """Return the addresses of the cells of a sheet that differ from the ``written`` checksums.

    Rows that were only sorted are no change. Nor are added overrides, which may come and go.
    """

    def tail(checksums: str) -> str:
        return "".join(checksums.split(",", 2)[2:])  # It leaves out the item and the month.

    written_at, added_tails = defaultdict(list), set()
    if title == OVERRIDES_SHEET:
        # An added override has no sales and no forecast, and at most a note of the dates it covers.
        added_tails = {"", *(tail(key) for _, key in written if tail(key).startswith(",,,"))}
    for row, checksums in reversed(written):
        written_at[checksums].append(row)
    new = {}
    for row, checksums in _row_checksums(title, cells):
        is_override = any(
            str(cells[row].get(k, "")).strip() for k in _EDITABLE_COLUMNS.get(title, ())
        )
        if written_at[checksums]:
            written_at[checksums].pop()
        elif not (is_override and tail(checksums) in added_tails):
            new[row] = checksums
    missing = {
        row: key for key, rows in written_at.items() for row in rows if tail(key) not in added_tails
    }
    changed = []
    for row in sorted(missing | new):
        pairs = zip_longest(
            missing.get(row, "").split(","), new.get(row, "").split(","), fillvalue=""
        )
        changed += [address(title, row, k) for k, (was, now) in enumerate(pairs) if was != now]
    return changed


def _row_checksums(title: str, cells: SheetCells) -> list[tuple[int, str]]:
    """Return each row's number and its cells' checksums, joined by commas, without yellow cells."""
    rows = []
    for row, line in cells.items():
        skipped = _EDITABLE_COLUMNS.get(title, ()) if row else ()
        checksums = [
            _checksum(line[column]) if column in line and column not in skipped else ""
            for column in range(max(line, default=0) + 1)
        ]
        rows.append((row, ",".join(checksums).rstrip(",")))
    return rows


def override_checksum(override: dict[str, Any], *left_out: str) -> str:
    """Summarise what was typed for an override. Its dates are not part of that."""
    names = [name for name in (*HEADERS, ORDER) if name not in left_out]
    return ",".join(_checksum(cell_text(override.get(name, ""))) for name in names)


def cell_text(cell: Any) -> str:
    """Convert a cell to text. A number gets the 15 digits that a sheet keeps."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _checksum(cell: Any) -> str:
    """Summarise a cell in a way that survives being saved by another spreadsheet program."""
    if isinstance(cell, Formula):
        # Its result follows the edits, and its references move in a sort. The operators stay.
        cell = [re.sub(r"[^-+*/^&<>=(),]", "", cell.text)]
    if isinstance(cell, int | float | datetime.date) and not isinstance(cell, bool):
        cell = stored_value(cell)
    if isinstance(cell, str):  # Programs differ in how they store line breaks and control codes.
        cell = re.sub(r"[\x00-\x1f]|_x[0-9A-Fa-f]{4}_", "", cell)
    return f"{zlib.crc32(repr(cell).encode()):x}"
