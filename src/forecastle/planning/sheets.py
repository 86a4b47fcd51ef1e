"""Tables as sheets that are pleasant to read, in which a user's text stays text."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from forecastle.io.limits import check_sheet_rows

_WIDTHS = (13, 60)  # characters
_SURVEYED_ROWS = 500
_HEADER = {"bold": True, "bg_color": "#DDE5EE", "bottom": 1, "text_wrap": True, "valign": "top"}
_SHADED, _EDITABLE = (
    {"bg_color": "#EEF4FA"},
    {"bg_color": "#FFF7CC", "border": 1, "border_color": "#D9D2A6"},
)
_SMALL = 20  # a number below this is shown with a decimal


@dataclass(frozen=True, eq=False)
class Sheet:
    name: str
    table: pd.DataFrame  # its first column names the rows
    shaded: Sequence[str] = ()
    percent: Sequence[str] = ()
    editable: Sequence[str] = ()


def workbook_of(sheets: Sequence[Sheet]) -> bytes:
    import xlsxwriter

    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        for sheet in sheets:
            check_sheet_rows(len(sheet.table))
            _write(book, sheet)
    return buffer.getvalue()


def _write(book: Any, sheet: Sheet) -> None:
    page, table = book.add_worksheet(sheet.name), sheet.table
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
        formats = {
            kind: book.add_format(look | {"num_format": code})
            for kind, code in _codes(sheet, name).items()
        }
        page.write_string(0, column, str(name), book.add_format(_HEADER | side))
        texts = [cell for cell in cells.head(_SURVEYED_ROWS) if isinstance(cell, str)]
        longest = max(map(len, [*str(name).split(), *texts])) + 3
        page.set_column(
            column, column, 40 if name == "Reason" else min(max(longest, _WIDTHS[0]), _WIDTHS[1])
        )
        for row, cell in enumerate(cells.tolist(), 1):
            if pd.isna(cell):
                page.write_blank(
                    row, column, None, formats["text" if name == "Reason" else "whole"]
                )
            elif column == 0 or not isinstance(cell, int | float | pd.Timestamp):
                page.write_string(row, column, str(cell), formats["text"])
            elif isinstance(cell, pd.Timestamp):
                page.write_datetime(row, column, cell, formats["date"])
            else:
                page.write_number(
                    row,
                    column,
                    cell,
                    formats["small" if cell % 1 and abs(cell) < _SMALL else "whole"],
                )


def _codes(sheet: Sheet, name: object) -> dict[str, str]:
    number = "0%" if name in sheet.percent else "General" if name in sheet.editable else None
    date = "mmm yyyy" if name == "Month" else "yyyy-mm-dd"
    return {"text": "@", "date": date, "whole": number or "#,##0", "small": number or "#,##0.0"}
