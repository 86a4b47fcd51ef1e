"""Read a planner's overrides from a workbook, and refuse to replace one whose edits would be lost.

Every workbook has a hidden sheet with a checksum of each cell as it was written. Comparing the
cells with this record finds what a person has changed since, whatever program saved the file.
"""

from __future__ import annotations

import base64
import datetime
import gzip
import json
import os
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.errors import DataError, first_few, printable
from forecastle.io.columns import ITEM_ID
from forecastle.io.lifecycle import spelt_ids
from forecastle.places import local_path
from forecastle.planning.override_table import (
    ACTIONS,
    MONTH,
    REASON,
    cell_value,
    checked_override,
    override_table,
)
from forecastle.planning.sheets import EDITABLE_COLOR, Sheet, stored_value
from forecastle.planning.xlsx import Book, SheetCells, address, read_book

OVERRIDES_SHEET = "Overrides"
HEADERS = {ITEM_ID: "Item", MONTH: "Month", **{name: name.title() for name in (*ACTIONS, REASON)}}
EDITABLE = [HEADERS[name] for name in (*ACTIONS, REASON)]
STEPS = "Steps"  # This column is filled in the rows of the forecast, and empty in added rows.
EVERYTHING = "(all items)"  # It stands under "Item" where an override has no item and no month.

_EDITABLE_COLUMNS = range(5, 9)  # These are F to I on the sheet "Overrides".
_RECORD_SHEET = "Checksums"
_RECORD_HEADER = "Forecastle finds your edits with this sheet. Do not change it."
_RECORD_CELL_CHARACTERS = 8000  # Excel allows 32,767.
_MAX_NAMED_CHANGES = 10
_HOW_TO_KEEP = (
    "Plan again with this workbook's overrides: name it after --overrides, or pass the result of "
    "read_overrides as overrides. To drop an override, clear its cells."
)


def read_overrides(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read the rows that were filled in on a workbook's sheet "Overrides".

    Text in place of a number, an error and a formula that was never calculated raise
    ``DataError``. Changes to other cells are not overrides, and a warning names them.

    Parameters
    ----------
    path
        A workbook that ``write_workbook`` or ``forecastle plan`` wrote.

    Returns
    -------
    pandas.DataFrame
        The columns "item_id", "month", "set", "add", "scale" and "reason", as ``apply_overrides``
        and ``write_workbook`` take them.
    """
    path = local_path(path)
    book = read_book(path.read_bytes(), str(path))
    table = _as_table(_typed_overrides(book).values())
    if (record := _read_record(book)) and (changes := _other_changes(book, record)):
        log.warning(f'These changes in "{path}" are not applied: {_listed(changes)}.')
    return table


def workbook_overrides(overrides: Any) -> pd.DataFrame:
    """Check overrides that are to be written, and return them as ``read_overrides`` would."""
    table = override_table(pd.DataFrame() if overrides is None else overrides)
    rows = [
        checked_override(row, f"override {number}")
        for number, row in enumerate(table.astype(object).to_dict("records"), 1)
    ]
    if others := [name for row in rows for name in row if name not in HEADERS]:
        raise DataError(
            f'The workbook holds overrides by item and month, and not by "{others[0]}".'
        )
    return _as_table(rows)


def record_sheet(sheets: Sequence[Sheet], overrides: pd.DataFrame) -> Sheet:
    """Build the hidden sheet that records what the other sheets hold."""
    rows = {sheet.name: _row_checksums(sheet.name, sheet.cells) for sheet in sheets}
    record = json.dumps({"rows": rows, "overrides": _override_checksums(overrides)})
    text = base64.b64encode(gzip.compress(record.encode(), compresslevel=6, mtime=0)).decode()
    size = _RECORD_CELL_CHARACTERS
    pieces = [text[start : start + size] for start in range(0, len(text), size)]
    return Sheet(_RECORD_SHEET, pd.DataFrame({_RECORD_HEADER: pieces}), is_hidden=True)


def check_replaceable(path: Path, overrides: Any) -> None:
    """Refuse a path unless a new workbook with these overrides keeps every edit in its file."""
    if path.suffix.lower() != ".xlsx":
        raise ValueError(f'The workbook "{path}" must end in .xlsx.')
    overrides = workbook_overrides(overrides)
    if not path.exists() or not (content := path.read_bytes()):
        return
    try:
        _check_edits_are_kept(read_book(content, str(path)), overrides)
        if path.read_bytes() != content:
            raise DataError("It was saved just now. Try again.")
    except DataError as error:
        raise DataError(
            f'"{path}" was not replaced. {error} To leave it as it is, write the new workbook '
            "under another name."
        ) from None


def _check_edits_are_kept(book: Book, overrides: pd.DataFrame) -> None:
    record = _read_record(book)
    if record is None:
        # A workbook without a record cannot have been edited if no other program has saved it.
        is_ours = EDITABLE_COLOR[1:].encode() in book.styles and _RECORD_SHEET not in book.sheets
        if book.was_saved_again or not is_ours:
            raise DataError(
                f'Its edits cannot be found, because the hidden sheet "{_RECORD_SHEET}" is missing '
                "or changed. It may be from another program, or from an earlier Forecastle."
            )
    elif changes := _other_changes(book, record):
        raise DataError(
            f"These changes would be lost: {_listed(changes)}. Only the yellow cells of the sheet "
            f'"{OVERRIDES_SHEET}", and overrides added below them, are carried over. Undo the '
            "others."
        )
    typed = _typed_overrides(book)
    present = _override_checksums(_as_table(typed.values()))
    kept = Counter(_override_checksums(overrides))
    missing = Counter(present) - kept
    if lost := [cell for cell, checksum in zip(typed, present, strict=True) if checksum in missing]:
        raise DataError(f"The overrides at {_listed(lost)} would be lost. {_HOW_TO_KEEP}")
    if record and Counter(record["overrides"]) & (kept - Counter(present)):
        raise DataError(f"An override that was removed from it would come back. {_HOW_TO_KEEP}")


def _typed_overrides(book: Book) -> dict[str, dict[str, Any]]:
    """Read and check each filled row of the sheet "Overrides", by the address of its first edit."""
    if OVERRIDES_SHEET not in book.sheets:
        raise DataError(f'The workbook has no sheet "{OVERRIDES_SHEET}". Restore that name.')
    (_, header), *rows = book.sheets[OVERRIDES_SHEET].items() or [(0, {})]
    for title in HEADERS.values():
        if list(header.values()).count(title) != 1:
            raise DataError(
                f'The sheet "{OVERRIDES_SHEET}" needs exactly one column "{title}". Restore its '
                "header row."
            )
    column_of, overrides = {title: column for column, title in header.items()}, {}
    for row, cells in rows:
        values = {title: cells.get(column_of[title], "") for title in HEADERS.values()}
        blank = [title for title in EDITABLE if not str(cell_value(values[title])).strip()]
        if blank == EDITABLE:
            continue
        first = min(column_of[title] for title in EDITABLE if title not in blank)
        place = address(OVERRIDES_SHEET, row, first)
        given = {
            name: cell_value(values[title]) for name, title in HEADERS.items() if title not in blank
        }
        blanks = [given[ITEM_ID], given[MONTH]].count("")
        if blanks == 2 or (blanks and column_of.get(STEPS) in cells):
            raise DataError(
                f"The override at {place} has lost its item or its month. Fill that in. To change "
                f'every item or month, add a row below the others, with "{EVERYTHING}" as its '
                "item or with an empty month."
            )
        label = f'override at {place} for "{printable(str(given[ITEM_ID]))}"'
        overrides[place] = checked_override(given, label)
    return overrides


def _as_table(rows: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """Put checked overrides into a table in which a blank is NaN for a number, and "" for text."""
    table = pd.DataFrame(rows, columns=list(HEADERS), dtype=object)
    texts = {name: spelt_ids(pd.Index(table[name], object)) for name in (ITEM_ID, MONTH, REASON)}
    texts[ITEM_ID] = texts[ITEM_ID].where(texts[ITEM_ID] != EVERYTHING, "")
    return table.assign(**texts).astype(dict.fromkeys(ACTIONS, float))


def _read_record(book: Book) -> dict[str, Any] | None:
    """Return the record of what was written, or None if it is missing or was changed."""
    cells = [cell for row in book.sheets.get(_RECORD_SHEET, {}).values() for cell in row.values()]
    if cells[:1] != [_RECORD_HEADER]:
        return None
    try:
        return dict(
            json.loads(gzip.decompress(base64.b64decode("".join(cells[1:]), validate=True)))
        )
    except (ValueError, TypeError, OSError, EOFError, zlib.error):
        return None


def _other_changes(book: Book, record: dict[str, Any]) -> list[str]:
    """Name everything that differs from the record, apart from the overrides."""
    written, titles = record["rows"], [title for title in book.sheets if title != _RECORD_SHEET]
    changes = [f'the added sheet "{title}"' for title in titles if title not in written]
    changes += [f'the removed sheet "{title}"' for title in written if title not in titles]
    for title in filter(written.__contains__, titles):
        before, after = dict(written[title]), dict(_row_checksums(title, book.sheets[title]))
        if title == OVERRIDES_SHEET:
            before, after = _unmatched_override_rows(before, after, book.sheets[title])
        for row in sorted(before | after):
            pairs = zip_longest(
                *(rows.get(row, "").split(",") for rows in (before, after)), fillvalue=""
            )
            changes += [address(title, row, k) for k, (old, new) in enumerate(pairs) if old != new]
    return changes + book.attachments


def _unmatched_override_rows(
    before: dict[int, str], after: dict[int, str], cells: SheetCells
) -> tuple[dict[int, str], dict[int, str]]:
    """Leave out the rows that were only sorted, and the added overrides, which may come and go."""

    def is_added(checksums: str) -> bool:
        return checksums.count(",") < 2  # It holds no more than an item and a month.

    written_at, unmatched = defaultdict(list), {}
    for row, checksums in before.items():
        written_at[checksums].append(row)
    for row, checksums in after.items():
        is_override = any(str(cells[row].get(k, "")).strip() for k in _EDITABLE_COLUMNS)
        if written_at[checksums]:
            written_at[checksums].pop()
        elif checksums and not (is_added(checksums) and is_override):
            unmatched[row] = checksums
    missing = {row: key for key, rows in written_at.items() for row in rows if not is_added(key)}
    return missing, unmatched


def _row_checksums(title: str, cells: SheetCells) -> list[tuple[int, str]]:
    """Return each row's number and its cells' checksums, joined by commas, without yellow cells."""
    rows = []
    for row, line in cells.items():
        skipped = _EDITABLE_COLUMNS if title == OVERRIDES_SHEET and row else ()
        checksums = [
            _checksum(line[column]) if column in line and column not in skipped else ""
            for column in range(max(line) + 1)
        ]
        rows.append((row, ",".join(checksums).rstrip(",")))
    return rows


def _override_checksums(overrides: pd.DataFrame) -> list[str]:
    return [",".join(map(_checksum, row)) for row in overrides.itertuples(index=False)]


def _checksum(cell: Any) -> str:
    """Summarise a cell in a way that survives being saved by another spreadsheet program."""
    if isinstance(cell, int | float | datetime.date) and not isinstance(cell, bool):
        cell = stored_value(cell)
    if isinstance(cell, str):  # Programs differ in how they store line breaks and control codes.
        cell = re.sub(r"[\x00-\x1f]|_x[0-9A-Fa-f]{4}_", "", cell)
    return f"{zlib.crc32(repr(cell).encode()):x}"


def _listed(changes: list[str]) -> str:
    return printable(first_few(changes[:_MAX_NAMED_CHANGES], len(changes)))
