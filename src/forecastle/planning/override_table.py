"""Check a table of overrides before it is applied or written, so that both read it alike."""

from __future__ import annotations

import contextlib
import datetime
import math
import os
import re
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from forecastle.core.schema import match_column
from forecastle.errors import DataError
from forecastle.io.columns import ITEM_ID, TIMESTAMP
from forecastle.io.numeric import numbers_or_nan
from forecastle.io.plain_tables import read_plain
from forecastle.io.readers.files import open_cells
from forecastle.io.readers.options import ReadOptions
from forecastle.planning.tables import plain_table
from forecastle.planning.xlsx import Formula, read_book

ACTIONS = ("set", "add", "scale")
ORDER = "order"  # a quantity that replaces the recommended one
NUMBERS = (*ACTIONS, ORDER)
MONTH = "month"
START, END = "start", "end"  # the first and the last date of the period
REASON = "reason"
# A workbook says what a month had sold before a date, which stands in for the history on that date.
SOLD, SOLD_BEFORE = "sold_so_far", "sold_before"
SUPPLY = "supply"  # the units on hand and incoming when an order was typed
CONTEXT = (START, END, SOLD, SOLD_BEFORE, SUPPLY)
EVERYTHING = "(all items)"  # A workbook has it as the item of an override without item and month.
OWN_COLUMNS = (ITEM_ID, TIMESTAMP, MONTH, *NUMBERS, REASON, *CONTEXT)

_MONTH_FORMATS = ("%Y-%m", "%Y%m", "%m-%Y", "%b-%Y", "%B-%Y", "%Y-%b", "%Y-%B", "%Y-%m-%d")
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")  # the point may separate thousands


def override_table(overrides: Any) -> pd.DataFrame:
    """Return a table or a file of overrides with its columns under their usual names."""
    if isinstance(overrides, str | os.PathLike):
        overrides = _read_file(overrides)
    table = plain_table(overrides, "overrides", (), OWN_COLUMNS)
    if len(repeated := table.columns[table.columns.duplicated()]):
        raise DataError(f'The overrides have two columns named "{repeated[0]}". Keep one.')
    return table


def checked_override(row: dict[Any, Any], label: str) -> dict[Any, Any]:
    """Return the filled cells of a row, with its number as a float and its month as "2024-05".

    A row that has a reason and no number is a note. ``label`` names the row in errors.
    """
    given = {name: cell for name, cell in row.items() if not pd.isna(cell) and cell != ""}
    if given.get(ITEM_ID) == EVERYTHING:
        del given[ITEM_ID]
    if not str(given.get(REASON, "")).strip():
        given.pop(REASON, None)
    actions = [name for name in NUMBERS if name in given]
    if len(actions) > 1 or not (actions or REASON in given):
        raise DataError(f'The {label} needs one number, under "set", "add" or "scale".')
    for name in actions:
        number = _number(given[name])
        if not math.isfinite(number) or (name == "scale" and number < 0):
            raise DataError(
                f'The {label} has "{given[name]}" under "{name}", and needs one number there, '
                "without units or thousands separators. A scale is at least 0."
            )
        if name == ORDER and (number < 0 or number % 1 or ITEM_ID not in given):
            raise DataError(f"The {label} needs an item, and a whole order of at least 0.")
        given[name] = number
    if MONTH in given:
        given[MONTH] = _month(given[MONTH], label)
    return given


def checked_overrides(overrides: Any) -> dict[str, dict[Any, Any]]:
    """Return each row of a table or a file as ``checked_override`` does. None has no rows.

    The keys are labels for messages, such as 'override 2 (item_id "tea")'.
    """
    rows = [] if overrides is None else override_table(overrides).astype(object).to_dict("records")
    checked = {}
    for number, row in enumerate(rows, 1):
        selection = ", ".join(
            f'{name} "{cell}"'
            for name, cell in row.items()
            if name not in (*NUMBERS, REASON, *CONTEXT) and not pd.isna(cell) and cell != ""
        )
        label = f"override {number} ({selection or 'everything'})"
        checked[label] = checked_override(row, label)
    return checked


def dated(override: dict[Any, Any], start: Any, end: Any, counts_sold: bool) -> dict[Any, Any]:
    """Give an override the dates that it was made for, so that it means the same in a later plan.

    ``start`` and ``end`` are those of the forecast. A month's total that ``counts_sold`` begins
    with the month, a scale has no end, and an order is for the first step alone.
    """
    dates = {START: start, END: start if ORDER in override else end}
    if "set" in override and MONTH in override and counts_sold:
        del dates[START]
    elif "scale" in override or override.keys().isdisjoint(NUMBERS):
        del dates[END]
    return override if override.keys() & {START, END} else override | dates


def fits_supply(override: dict[Any, Any], supply: float) -> bool:
    """Tell whether the stock is still the one that an order was typed for.

    Otherwise the order may have been placed, and must not be proposed again.
    """
    return math.isclose(float(override.get(SUPPLY, supply)), supply, abs_tol=1e-9)


def cell_value(cell: Any) -> Any:
    """Return the value of a workbook's cell, and refuse an error or an uncalculated formula."""
    if not isinstance(cell, Formula):
        return cell
    if cell.value is None:
        raise DataError(
            f'The cell {cell.address} holds "{cell.text}", which has no value. Type the value in, '
            "or correct the formula and save the workbook in a spreadsheet program."
        )
    return cell.value


def _number(cell: Any) -> float:
    """Convert a cell to a number. Dates, flags and text that is not plainly a number give NaN."""
    if isinstance(cell, str) and not _AMBIGUOUS_NUMBER.fullmatch(cell.strip()):
        return float(numbers_or_nan([cell])[0])
    is_number = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
    return float(cell) if is_number else math.nan


def _month(cell: Any, label: str) -> str:
    """Spell a month as "2024-05". A date stands for a month only if it is its first or last day."""
    text = str(cell).strip()
    if isinstance(cell, float):  # As a number, 2024.10 is the same as 2024.1.
        text = str(int(cell)) if cell.is_integer() else ""
    text = re.sub(r"[ T]\d\d:\d\d.*", "", text)
    for layout in _MONTH_FORMATS:
        with contextlib.suppress(ValueError, OverflowError):
            day = datetime.datetime.strptime(re.sub(r"[\s/.-]+", "-", text), layout)
            if 1 in (day.day, (day + datetime.timedelta(days=1)).day):
                return f"{day.year:04}-{day.month:02}"
    raise DataError(f'The {label} has "{cell}" as its month. Write a month as 2024-05.')


def _read_file(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a file so that no filled cell becomes a blank one, which would select everything."""
    table, cells = read_plain(path), open_cells(path, ReadOptions())
    if (local := Path(path).expanduser()).suffix.lower() == ".xlsx" and local.is_file():
        for title, sheet in read_book(local.read_bytes(), local.name).sheets.items():
            for line in sheet.values() if cells.origin.get("sheet") in (None, title) else ():
                for cell in line.values():
                    cell_value(cell)
    for name in filter(cells.is_text, cells.columns):
        text = pd.Series(cells.columns[name].to_pylist(), dtype=object)
        is_verbatim = match_column((ITEM_ID, MONTH, REASON), name) is not None
        table[name] = text.where(table[name].isna() | is_verbatim, table[name])
    return table
