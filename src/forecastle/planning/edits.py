"""Read a planner's overrides from a workbook, and refuse to replace it if edits would be lost."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.errors import DataError, first_few, printable
from forecastle.io.columns import ITEM_ID
from forecastle.io.ids import spelt_ids
from forecastle.places import local_path
from forecastle.planning.checksums import (
    RECORD_SHEET,
    cell_text,
    other_changes,
    override_checksum,
    read_record,
)
from forecastle.planning.override_table import (
    CONTEXT,
    EVERYTHING,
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
from forecastle.planning.sheets import EDITABLE_COLOR
from forecastle.planning.titles import (
    EDITABLE,
    FIRST_STEP,
    FROM,
    HEADERS,
    LAST_STEP,
    ORDERS_SHEET,
    OVERRIDES_SHEET,
    SO_FAR,
    STEPS,
    SUMMARY_SHEET,
    TO,
)
from forecastle.planning.xlsx import Book, address, read_book

_COLUMNS = [*HEADERS, ORDER, *CONTEXT]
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
    if changes := other_changes(book):
        log.warning(f'These changes in "{path}" are not applied: {_listed(changes)}.')
    return table


def workbook_overrides(overrides: Any) -> list[dict[str, Any]]:
    """Check overrides that are to be written, and return the filled cells of each."""
    rows = list(checked_overrides(overrides).values())
    if others := [name for row in rows for name in row if name not in _COLUMNS]:
        raise DataError(
            f'The workbook holds overrides by item and month, and not by "{others[0]}".'
        )
    return rows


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
    record = read_record(book)
    if record is None:
        # A workbook without a record cannot have been edited if no other program has saved it.
        is_ours = EDITABLE_COLOR[1:].encode() in book.styles and RECORD_SHEET not in book.sheets
        if book.was_saved_again or not is_ours:
            raise DataError(
                f'Its edits cannot be found, because the hidden sheet "{RECORD_SHEET}" is missing '
                "or changed. It may be from another program, or from an earlier Forecastle."
            )
    elif changes := other_changes(book):
        raise DataError(
            f"These changes would be lost: {_listed(changes)}. Only the yellow cells, and "
            f'overrides added below those of "{OVERRIDES_SHEET}", are carried over. Undo the rest.'
        )
    typed = {place: override_checksum(row) for place, row in typed_overrides(book).items()}
    present, kept = Counter(typed.values()), Counter(map(override_checksum, overrides))
    if lost := [place for place, checksum in typed.items() if present[checksum] > kept[checksum]]:
        raise DataError(f"The overrides at {_listed(lost)} would be lost. {_HOW_TO_KEEP}")
    if record and Counter(record["overrides"]) & (kept - present):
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
    facts, record = summary_of(book), read_record(book)
    dates = record["dates"] if record else {}
    listed = [row for row in titled_rows(book, OVERRIDES_SHEET).values() if STEPS in row]
    # An order is for the first step of its item, which is the earliest of the item's rows.
    listed.sort(key=lambda row: str(row.get(FROM)), reverse=True)
    first_steps = {row.get("Item"): row.get(FROM) for row in listed}
    months = {str(row.get("Month"))[: len("2024-01")] for row in listed}
    known: dict[str, Any] = {ITEM_ID: first_steps, MONTH: months}

    overrides = {}
    for place, override, row in [*_typed_demand(book), *_typed_orders(book, dates)]:
        start, end = row.get(FROM, facts.get(FIRST_STEP)), row.get(TO, facts.get(LAST_STEP))
        if ORDER in override:
            start = first_steps.get(row["Item"])
        is_listed = all(cell_text(override[key]) in known[key] for key in known if key in override)
        if carried := dates.get(override_checksum(override, REASON)):
            override |= carried.pop(0)
        elif start and is_listed:
            # A total counts what was sold only if the planner could see that.
            counts_sold = SO_FAR in row if STEPS in row else bool(record)
            override = dated(override, str(start), str(end), counts_sold)
        if "set" in override and SO_FAR in row and START not in override:
            override |= {SOLD: row[SO_FAR], SOLD_BEFORE: str(start)}
        overrides[place] = override
    return overrides


def _typed_demand(book: Book) -> Iterator[tuple[str, Any, Any]]:
    """Yield the address, the override and the whole row of each edit of the sheet "Overrides"."""
    if OVERRIDES_SHEET not in book.sheets:
        raise DataError(f'The workbook has no sheet "{OVERRIDES_SHEET}". Restore that name.')
    header = next(iter(book.sheets[OVERRIDES_SHEET].values()), {})
    for title in HEADERS.values():
        if list(header.values()).count(title) != 1:
            raise DataError(
                f'The sheet "{OVERRIDES_SHEET}" needs exactly one column "{title}". Restore its '
                "header row."
            )
    column_of = {title: column for column, title in header.items()}
    for number, row in titled_rows(book, OVERRIDES_SHEET).items():
        filled = [title for title in EDITABLE if str(cell_value(row.get(title, ""))).strip()]
        if not filled:
            continue
        place = address(OVERRIDES_SHEET, number, min(column_of[title] for title in filled))
        given = {
            name: cell_value(row.get(title, ""))
            for name, title in HEADERS.items()
            if title in filled or title not in EDITABLE
        }
        blanks = [given[ITEM_ID], given[MONTH]].count("")
        if blanks == 2 or (blanks and STEPS in row):
            raise DataError(
                f"The override at {place} has lost its item or its month. Fill that in. To change "
                f'every item or month, add a row below the others, with "{EVERYTHING}" as its '
                "item or with an empty month."
            )
        label = f'override at {place} for "{printable(str(given[ITEM_ID]))}"'
        yield place, checked_override(given, label), row


def _typed_orders(book: Book, carried: Any) -> Iterator[tuple[str, Any, Any]]:
    """Do as ``_typed_demand`` for the sheet "Orders".

    ``carried`` has the checksums of the overrides that were written. Such an order stays one, even
    where it equals the recommended order.
    """
    for number, row in titled_rows(book, ORDERS_SHEET).items():
        order, reason = (cell_value(row.get(title, "")) for title in ("Order", "Reason"))
        override = {ITEM_ID: row.get("Item"), ORDER: order, REASON: reason}
        is_edited = order != row.get("Recommended", order) or str(reason).strip()
        if is_edited or override_checksum(override, REASON) in carried:
            place = address(ORDERS_SHEET, number, 1)
            if order == "":
                raise DataError(f"The order at {place} is blank. Type 0, or the recommended one.")
            parts = row.get("On hand"), row.get("Incoming")
            override[SUPPLY] = sum(part for part in parts if isinstance(part, int | float))
            yield place, checked_override(override, f"order at {place}"), row


def as_table(overrides: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """Put checked overrides into a table in which a blank is NaN for a number, and "" for text."""
    table = pd.DataFrame(overrides, columns=_COLUMNS, dtype=object)
    numbers = dict.fromkeys([*NUMBERS, SOLD, SUPPLY], float)
    texts = {name: spelt_ids(table[name]) for name in _COLUMNS if name not in numbers}
    return table.assign(**texts).astype(numbers)


def _listed(changes: list[str]) -> str:
    return printable(first_few(changes[:_MAX_NAMED_CHANGES], len(changes)))
