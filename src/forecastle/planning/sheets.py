"""Tables as sheets that are pleasant to read, in which a user's text stays text."""

from __future__ import annotations

import datetime
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from forecastle.io.limits import check_sheet_rows
from forecastle.planning.xlsx import SheetCells

EDITABLE_COLOR = "#FFF7CC"
_WIDTHS = (13, 60)  # characters
_SURVEYED_ROWS = 500
_HEADER = {"bold": True, "bg_color": "#DDE5EE", "bottom": 1, "text_wrap": True, "valign": "top"}
_SHADED = {"bg_color": "#EEF4FA"}
_EDITABLE = {"bg_color": EDITABLE_COLOR, "border": 1, "border_color": "#D9D2A6"}
_FIRST_DATE = datetime.datetime(1900, 3, 1)  # Spreadsheet programs disagree on earlier dates.
_SMALL = 20  # a number below this is shown with a decimal


@dataclass(frozen=True, eq=False)
class Sheet:
    name: str
    table: pd.DataFrame  # its first column names the rows
    shaded: Sequence[str] = ()
    percent: Sequence[str] = ()
    editable: Sequence[str] = ()
    is_hidden: bool = False

    @cached_property
    def cells(self) -> SheetCells:
        """The header and the filled cells, exactly as they are written."""
        check_sheet_rows(len(self.table))
        cells: SheetCells = {0: dict(enumerate(map(str, self.table.columns)))}
        for column, (_, values) in enumerate(self.table.items()):
            for row, value in enumerate(values.tolist(), 1):
                if not pd.isna(value) and value != "":
                    cell = stored_value(value) if column else str(value)
                    cells.setdefault(row, {})[column] = cell
        return cells


def stored_value(value: Any) -> float | datetime.datetime | str:
    """Convert a value to one that every spreadsheet program saves again without a change."""
    if isinstance(value, int | float):
        return float(f"{value:.15g}") + 0.0  # A sheet has 15 digits, and no negative zero.
    if not isinstance(value, datetime.date):
        return str(value)
    moment = datetime.datetime(*value.timetuple()[:6])
    return moment if moment >= _FIRST_DATE else str(moment).removesuffix(" 00:00:00")


def workbook_of(sheets: Sequence[Sheet]) -> bytes:
    import xlsxwriter

    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        for sheet in sheets:
            _write(book, sheet)
    return buffer.getvalue()


def _write(book: Any, sheet: Sheet) -> None:
    page, table = book.add_worksheet(sheet.name), sheet.table
    page.add_write_handler(str, type(page).write_string)  # Text never becomes a formula or a link.
    if sheet.is_hidden:
        page.hide()
    page.freeze_panes(1, 1)
    page.set_landscape()
    page.fit_to_pages(1, 0)
    page.repeat_rows(0)
    if table.shape[1] > 2:
        page.autofilter(0, 0, len(table), table.shape[1] - 1)
        page.set_row(0, 32)
    for column, (name, cells) in enumerate(table.items()):
        look: dict[str, Any] = (
            _EDITABLE if name in sheet.editable else _SHADED if name in sheet.shaded else {}
        )
        is_text = name == "Reason" or not (is_numeric_dtype(cells) or name == "Month")
        look = look | (side := {"align": "left" if is_text else "right", "indent": 1})
        number = "0%" if name in sheet.percent else "General" if name in sheet.editable else None
        date = "mmm yyyy" if name == "Month" else "yyyy-mm-dd"
        as_text, as_date, as_whole, as_decimal = (
            book.add_format(look | {"num_format": code})
            for code in ("@", date, number or "#,##0", number or "#,##0.0")
        )
        page.write_string(0, column, str(name), book.add_format(_HEADER | side))
        texts = [cell for cell in cells.head(_SURVEYED_ROWS) if isinstance(cell, str)]
        longest = max(map(len, [*str(name).split(), *texts])) + 3
        page.set_column(
            column, column, 40 if name == "Reason" else min(max(longest, _WIDTHS[0]), _WIDTHS[1])
        )
        for row in range(1, len(table) + 1):
            cell = sheet.cells.get(row, {}).get(column)
            if isinstance(cell, float) and cell % 1 and abs(cell) < _SMALL:
                style = as_decimal
            elif isinstance(cell, str) or name == "Reason":
                style = as_text
            else:
                style = as_date if isinstance(cell, datetime.datetime) else as_whole
            page.write(row, column, cell, style)
