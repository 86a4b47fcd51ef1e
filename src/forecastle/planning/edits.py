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
from functools import lru_cache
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
    CONTEXT,
    END,
    MONTH,
    NUMBERS,
    ORDER,
    REASON,
    SOLD,
    SOLD_BEFORE,
    START,
    SUPPLY,
    cell_value,
    checked_override,
    checked_overrides,
    dated,
)
from forecastle.planning.sheets import EDITABLE_COLOR, Sheet, stored_value
from forecastle.planning.xlsx import CHART, Book, Formula, SheetCells, address, read_book

OVERRIDES_SHEET, ORDERS_SHEET, SUMMARY_SHEET = "Overrides", "Orders", "Summary"
HEADERS = {ITEM_ID: "Item", MONTH: "Month", **{name: name.title() for name in (*ACTIONS, REASON)}}
EDITABLE = [HEADERS[name] for name in (*ACTIONS, REASON)]
STEPS = "Steps"  # This column is filled in the rows of the forecast, and empty in added rows.
SO_FAR, FROM, TO = "Sold so far", "From", "To"
FIRST_STEP, LAST_STEP = "First step of the forecast", "Last step of the forecast"
EVERYTHING = "(all items)"  # It stands under "Item" where an override has no item and no month.

_COLUMNS = [*HEADERS, ORDER, *CONTEXT]
_EDITABLE_COLUMNS = {OVERRIDES_SHEET: range(5, 9), ORDERS_SHEET: (1, 3)}  # F to I; B and D
_RECORD_SHEET = "Checksums"
_RECORD_HEADER = "Forecastle finds your edits with this sheet. Do not change it."
_RECORD_CELL_CHARACTERS = 8000  # Excel allows 32,767.
_MAX_NAMED_CHANGES = 10
_HOW_TO_KEEP = (
    "Plan again with this workbook's overrides: name it after --overrides, or pass the result of "
    "read_overrides as overrides. To drop an override, clear its cells."
)


def read_overrides(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read the overrides from the yellow cells of a workbook.

    Changes to other cells are not overrides, and a warning names them.

    Parameters
    ----------
    path
        A workbook that ``write_workbook`` or ``forecastle plan`` wrote.

    Returns
    -------
    pandas.DataFrame
        The columns "item_id", "month", "set", "add", "scale", "reason" and "order", and the dates
        "start" and "end" that each override was made for. A month that was set after it had begun
        also has what was "sold_so_far", up to the date "sold_before", and an order has the
        "supply" that was on hand and incoming. ``apply_overrides``, ``recommend_orders`` and
        ``write_workbook`` take this table.

    Raises
    ------
    DataError
        If a yellow cell holds text in place of a number, an error, or a formula that was never
        calculated.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle.planning import read_overrides, write_workbook
    >>> days = pd.date_range("2024-04-01", "2024-05-31")
    >>> tea = pd.DataFrame({"item_id": "tea", "timestamp": days})
    >>> history, forecast = tea[:30].assign(target=2), tea[30:].assign(mean=2)
    >>> fair = pd.DataFrame([{"item_id": "tea", "month": "2024-05", "add": 40}])
    >>> path = write_workbook("fair.xlsx", history, forecast, overrides=fair)
    >>> read_overrides(path)[["item_id", "month", "add"]]
      item_id    month   add
    0     tea  2024-05  40.0
    """
    path = local_path(path)
    book = read_book(path.read_bytes(), str(path))
    table = as_table(typed_overrides(book).values())
    if changes := _other_changes(book):
        log.warning(f'These changes in "{path}" are not applied: {_listed(changes)}.')
    return table


def workbook_overrides(overrides: Any) -> list[dict[str, Any]]:
    """Check overrides that are to be written, and return the filled cells of each."""
    rows = checked_overrides(overrides)
    if others := [name for row in rows for name in row if name not in _COLUMNS]:
        raise DataError(
            f'The workbook holds overrides by item and month, and not by "{others[0]}".'
        )
    return [{name: cell for name, cell in row.items() if cell != EVERYTHING} for row in rows]


def record_sheet(sheets: Sequence[Sheet], overrides: list[dict[str, Any]]) -> Sheet:
    """Build the hidden sheet that records what the other sheets hold, and the overrides' dates."""
    dates = defaultdict(list)
    for row in overrides:
        period = {name: str(row[name]) for name in (START, END) if name in row}
        dates[_checksum_of(row, REASON)].append(period)
    record = {
        "rows": {sheet.name: _row_checksums(sheet.name, sheet.cells) for sheet in sheets},
        "attachments": [f"{CHART} {sheet.name}" for sheet in sheets for _ in sheet.charts],
        "overrides": [*map(_checksum_of, overrides)],
        "dates": dates,
    }
    packed = gzip.compress(json.dumps(record).encode(), compresslevel=6, mtime=0)
    text, size = base64.b64encode(packed).decode(), _RECORD_CELL_CHARACTERS
    pieces = [text[start : start + size] for start in range(0, len(text), size)]
    return Sheet(_RECORD_SHEET, pd.DataFrame({_RECORD_HEADER: pieces}), is_hidden=True)


def check_replaceable(path: Path, overrides: Any) -> Book | None:
    """Refuse a path unless a new workbook with these overrides keeps every edit in its file.

    Return the workbook that is there, if there is one.
    """
    if path.suffix.lower() != ".xlsx":
        raise ValueError(f'The workbook "{path}" must end in .xlsx.')
    overrides = workbook_overrides(overrides)
    if not path.exists() or not (content := path.read_bytes()):
        return None
    try:
        _check_edits_are_kept(book := read_book(content, str(path)), overrides)
        if path.read_bytes() != content:
            raise DataError("It was saved just now. Try again.")
    except DataError as error:
        raise DataError(
            f'"{path}" was not replaced. {error} To leave it as it is, write the new workbook '
            "under another name."
        ) from None
    return book


def _check_edits_are_kept(book: Book, overrides: list[dict[str, Any]]) -> None:
    record = _read_record(book)
    if record is None:
        # A workbook without a record cannot have been edited if no other program has saved it.
        is_ours = EDITABLE_COLOR[1:].encode() in book.styles and _RECORD_SHEET not in book.sheets
        if book.was_saved_again or not is_ours:
            raise DataError(
                f'Its edits cannot be found, because the hidden sheet "{_RECORD_SHEET}" is missing '
                "or changed. It may be from another program, or from an earlier Forecastle."
            )
    elif changes := _other_changes(book):
        raise DataError(
            f"These changes would be lost: {_listed(changes)}. Only the yellow cells, and "
            f'overrides added below those of "{OVERRIDES_SHEET}", are carried over. Undo the rest.'
        )
    typed = typed_overrides(book)
    present = [*map(_checksum_of, typed.values())]
    kept = Counter(map(_checksum_of, overrides))
    missing = Counter(present) - kept
    if lost := [cell for cell, checksum in zip(typed, present, strict=True) if checksum in missing]:
        raise DataError(f"The overrides at {_listed(lost)} would be lost. {_HOW_TO_KEEP}")
    if record and Counter(record["overrides"]) & (kept - Counter(present)):
        raise DataError(f"An override that was removed from it would come back. {_HOW_TO_KEEP}")


def titled_rows(book: Book, title: str) -> dict[int, dict[Any, Any]]:
    """Return the filled cells below a sheet's header, by row and by the title of their column."""
    (_, header), *rows = book.sheets.get(title, {}).items() or [(0, {})]
    return {row: {header.get(k): cell for k, cell in cells.items()} for row, cells in rows}


def summary_of(book: Book) -> dict[str, Any]:
    """Return the facts on a workbook's summary, by name."""
    return {
        row.get("Plan", ""): row.get("Value") for row in titled_rows(book, SUMMARY_SHEET).values()
    }


def typed_overrides(book: Book) -> dict[str, dict[str, Any]]:
    """Read, check and date the overrides of a workbook, by the address of their first cell.

    One that was carried over keeps its dates. A new or changed one gets those of the workbook's
    forecast, unless it names an item or a month that the workbook does not list.
    """
    typed, facts = _typed_demand(book), summary_of(book)
    listed = [row for row in titled_rows(book, OVERRIDES_SHEET).values() if STEPS in row]
    known: dict[str, set[Any]] = {
        ITEM_ID: {EVERYTHING, *(row.get("Item") for row in listed)},
        MONTH: {str(row.get("Month"))[: len("2024-01")] for row in listed},
    }
    dates = record["dates"] if (record := _read_record(book)) else {}
    # An order is for the first step of its item, which is the earliest of the item's rows.
    listed.sort(key=lambda row: str(row.get(FROM)), reverse=True)
    starts = {row.get("Item"): row.get(FROM) for row in listed}
    for number, row in titled_rows(book, ORDERS_SHEET).items():
        place, item = address(ORDERS_SHEET, number, 1), row.get("Item")
        order, reason = (cell_value(row.get(title, "")) for title in ("Order", "Reason"))
        override = {ITEM_ID: item, ORDER: order, REASON: reason}
        is_edited = order != row.get("Recommended", order) or str(reason).strip()
        if is_edited or _checksum_of(override, REASON) in dates:
            if order == "":
                raise DataError(f"The order at {place} is blank. Type 0, or the recommended one.")
            override = checked_override(override, f"order at {place}")
            parts = [row.get(title) for title in ("On hand", "Incoming")]
            override[SUPPLY] = sum(part for part in parts if isinstance(part, int | float))
            typed[place] = override, dict.fromkeys((FROM, TO), starts.get(item))

    overrides = {}
    for place, (override, row) in typed.items():
        start, end = row.get(FROM, facts.get(FIRST_STEP)), row.get(TO, facts.get(LAST_STEP))
        is_listed = all(_text(override[key]) in known[key] for key in known if key in override)
        if carried := dates.get(_checksum_of(override, REASON)):
            override |= carried.pop(0)
        elif start and is_listed:
            # A total counts what was sold only if the planner could see that.
            counts_sold = SO_FAR in row if STEPS in row else bool(record)
            override = dated(override, str(start), str(end), counts_sold)
        if "set" in override and SO_FAR in row and START not in override:
            override |= {SOLD: row[SO_FAR], SOLD_BEFORE: str(start)}
        overrides[place] = override
    return overrides


def _typed_demand(book: Book) -> dict[str, tuple[dict[str, Any], dict[Any, Any]]]:
    """Return each override of the sheet "Overrides" and its whole row, by its address."""
    if OVERRIDES_SHEET not in book.sheets:
        raise DataError(f'The workbook has no sheet "{OVERRIDES_SHEET}". Restore that name.')
    header = next(iter(book.sheets[OVERRIDES_SHEET].values()), {})
    for title in HEADERS.values():
        if list(header.values()).count(title) != 1:
            raise DataError(
                f'The sheet "{OVERRIDES_SHEET}" needs exactly one column "{title}". Restore its '
                "header row."
            )
    column_of, overrides = {title: column for column, title in header.items()}, {}
    for number, row in titled_rows(book, OVERRIDES_SHEET).items():
        blank = [title for title in EDITABLE if not str(cell_value(row.get(title, ""))).strip()]
        if blank == EDITABLE:
            continue
        first = min(column_of[title] for title in EDITABLE if title not in blank)
        place = address(OVERRIDES_SHEET, number, first)
        given = {
            name: cell_value(row.get(title, ""))
            for name, title in HEADERS.items()
            if title not in blank
        }
        blanks = [given[ITEM_ID], given[MONTH]].count("")
        if blanks == 2 or (blanks and STEPS in row):
            raise DataError(
                f"The override at {place} has lost its item or its month. Fill that in. To change "
                f'every item or month, add a row below the others, with "{EVERYTHING}" as its '
                "item or with an empty month."
            )
        label = f'override at {place} for "{printable(str(given[ITEM_ID]))}"'
        overrides[place] = checked_override(given, label), row
    return overrides


def as_table(overrides: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """Put checked overrides into a table in which a blank is NaN for a number, and "" for text."""
    table = pd.DataFrame(overrides, columns=_COLUMNS, dtype=object)
    numbers = dict.fromkeys([*NUMBERS, SOLD, SUPPLY], float)
    texts = {name: spelt_ids(table[name]) for name in _COLUMNS if name not in numbers}
    texts[ITEM_ID] = texts[ITEM_ID].where(texts[ITEM_ID] != EVERYTHING, "")
    return table.assign(**texts).astype(numbers)


def _read_record(book: Book) -> dict[str, Any] | None:
    """Return the record of what was written, or None if it is missing or was changed."""
    cells = [cell for row in book.sheets.get(_RECORD_SHEET, {}).values() for cell in row.values()]
    if cells[:1] != [_RECORD_HEADER]:
        return None
    try:
        packed = base64.b64decode("".join(cells[1:]), validate=True)
        return {"dates": {}, "attachments": [], **json.loads(gzip.decompress(packed))}
    except (ValueError, TypeError, OSError, EOFError, zlib.error):
        return None


@lru_cache(maxsize=1)  # ``read_book`` returns the same book while its file is unchanged.
def _other_changes(book: Book) -> list[str]:
    """Name everything that differs from the record, if there is one, apart from the overrides."""
    if (record := _read_record(book)) is None:
        return []
    written, titles = record["rows"], [title for title in book.sheets if title != _RECORD_SHEET]
    changes = [f'the added sheet "{title}"' for title in titles if title not in written]
    changes += [f'the removed sheet "{title}"' for title in written if title not in titles]
    for title in filter(written.__contains__, titles):
        before, after = _unmatched_rows(title, dict(written[title]), book.sheets[title])
        for row in sorted(before | after):
            pairs = zip_longest(
                *(rows.get(row, "").split(",") for rows in (before, after)), fillvalue=""
            )
            changes += [address(title, row, k) for k, (old, new) in enumerate(pairs) if old != new]
    return [*changes, *(Counter(book.attachments) - Counter(record["attachments"]))]


def _unmatched_rows(
    title: str, before: dict[int, str], cells: SheetCells
) -> tuple[dict[int, str], dict[int, str]]:
    """Return the checksums of the rows that are missing from a sheet, and of those that are new.

    Rows that were only sorted are neither. Nor are added overrides, which may come and go.
    """

    def tail(checksums: str) -> str:
        return "".join(checksums.split(",", 2)[2:])  # It leaves out the item and the month.

    # An added override has no sales and no forecast, and at most a note of the dates it covers.
    added_tails = {"", *(end for end in map(tail, before.values()) if end.startswith(",,,"))}
    added_tails = added_tails if title == OVERRIDES_SHEET else set()
    written_at, new = defaultdict(list), {}
    for row, checksums in reversed(before.items()):
        written_at[checksums].append(row)
    for row, checksums in _row_checksums(title, cells):
        is_override = any(
            str(cells[row].get(k, "")).strip() for k in _EDITABLE_COLUMNS.get(title, ())
        )
        if written_at[checksums]:
            written_at[checksums].pop()
        elif checksums and not (is_override and tail(checksums) in added_tails):
            new[row] = checksums
    missing = {
        row: key for key, rows in written_at.items() for row in rows if tail(key) not in added_tails
    }
    return missing, new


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


def _checksum_of(override: dict[str, Any], *left_out: str) -> str:
    """Summarise what was typed for an override. Its dates are not part of that."""
    names = [name for name in (*HEADERS, ORDER) if name not in left_out]
    return ",".join(
        _checksum(_text(override.get(name, "")).replace(EVERYTHING, "")) for name in names
    )


def _text(cell: Any) -> str:
    """Spell a cell, and a number with the 15 digits that a sheet keeps."""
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


def _listed(changes: list[str]) -> str:
    return printable(first_few(changes[:_MAX_NAMED_CHANGES], len(changes)))
