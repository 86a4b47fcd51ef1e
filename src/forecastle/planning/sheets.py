"""Write tables as formatted sheets with formulas and charts. A user's text stays text."""

from __future__ import annotations

import datetime
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import pandas as pd

from forecastle.io.limits import check_sheet_rows
from forecastle.planning.xlsx import Formula, SheetCells

EDITABLE_COLOR = "#FFF7CC"
_WIDTHS = (13, 60)  # characters
_SURVEYED_ROWS = 500
_PRINTED_COLUMNS = 24  # on one page
_HEADER = {"bold": True, "bg_color": "#DDE5EE", "bottom": 1, "text_wrap": True, "valign": "top"}
_SHADED = {"bg_color": "#EEF4FA"}
_EDITABLE = {"bg_color": EDITABLE_COLOR, "border": 1, "border_color": "#D9D2A6"}
_FIRST_DATE = datetime.datetime(1900, 3, 1)  # Spreadsheet programs disagree on earlier dates.
_SMALL = 20  # a number below this is shown with a decimal
_DASHED = {"color": "#8FB4DC", "width": 1, "dash_type": "dash"}
_LINES = {  # of a chart, in the order of its columns
    "Sold": {"color": "#404040", "width": 1.5},
    "Plan": {"color": "#1F6FC5", "width": 2.25},
    "Statistical": {"color": "#E08A1E", "width": 1.25},
    "Low": _DASHED,
    "High": _DASHED,
}
CHART_DATA = "Chart data"


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table and its look.

    A cell may hold a ``Formula``. In its text, [Plan] is that column's cell in the same row, and
    [Overrides!Plan] is all rows of that column. No formula contains a user's text.
    """

    name: str
    table: pd.DataFrame  # Its first column names the rows.
    shaded: Sequence[str] = ()
    editable: Sequence[str] = ()
    hidden: Sequence[str] = ()
    formats: Mapping[str, str] = field(default_factory=dict)  # number formats, by column
    alerts: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # red outside a range
    charts: Sequence[pd.DataFrame] = ()  # Each is a block of columns on the sheet ``CHART_DATA``.
    is_hidden: bool = False

    @cached_property
    def cells(self) -> SheetCells:
        """The header and the filled cells, exactly as they are written."""
        check_sheet_rows(len(self.table))
        cells: SheetCells = {0: dict(enumerate(map(str, self.table.columns)))}
        for column, (_, values) in enumerate(self.table.items()):
            for row, value in enumerate(values.tolist(), 1):
                if not pd.isna(value) and value != "":
                    cell = value if isinstance(value, Formula) else stored_value(value)
                    cells.setdefault(row, {})[column] = cell if column else str(value)
        return cells


def formulas(texts: Any, values: pd.Series) -> pd.Series:
    """Give each value that is not blank the formula that computes it: one for all, or one each."""
    pairs = zip(pd.Series(texts, values.index), values, strict=True)
    cells = [None if pd.isna(value) else Formula(text, value) for text, value in pairs]
    return pd.Series(cells, values.index, object)


def stored_value(value: Any) -> float | datetime.datetime | str:
    """Convert a value to one that every spreadsheet program saves again without a change."""
    if isinstance(value, int | float):
        return float(f"{value:.15g}") + 0.0  # A sheet has 15 digits, and no negative zero.
    if not isinstance(value, datetime.date):
        return str(value)
    moment = datetime.datetime(*value.timetuple()[:6])
    return moment if moment >= _FIRST_DATE else str(moment).removesuffix(" 00:00:00")


def workbook_of(sheets: Sequence[Sheet]) -> bytes:
    """Return the bytes of an .xlsx file with these sheets."""
    import xlsxwriter

    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        style = cache(lambda **look: book.add_format(look))
        references = {sheet.name: sheet.table for sheet in sheets}
        for sheet in sheets:
            page = book.add_worksheet(sheet.name)
            if sheet.charts:
                _draw(book, page, sheet.charts)
            else:
                _write(page, sheet, style, references)
    return buffer.getvalue()


def _write(page: Any, sheet: Sheet, style: Any, tables: Mapping[str, pd.DataFrame]) -> None:
    """Write a sheet's table. ``style`` makes a cell format, and formulas refer to ``tables``."""
    from xlsxwriter.utility import quote_sheetname, xl_col_to_name

    @cache
    def reference(name: str) -> str:
        title, _, column = name.rpartition("!")
        letter = xl_col_to_name(tables[title or sheet.name].columns.get_loc(column))
        rows = f"{quote_sheetname(title)}!${letter}$2:${letter}${len(tables.get(title, ())) + 1}"
        return rows.removeprefix(f"{sheet.name}!") if title else f"{letter}{{row}}"

    table = sheet.table
    page.add_write_handler(str, type(page).write_string)  # Text never becomes a formula or a link.
    page.set_landscape()
    page.fit_to_pages(table.shape[1] // _PRINTED_COLUMNS + 1, 0)
    if sheet.is_hidden:
        page.hide()
    if table.shape[1] > 2:
        page.freeze_panes(1, 1)
        page.repeat_rows(0)
        page.repeat_columns(0)
        page.autofilter(0, 0, len(table), table.shape[1] - 1)
        page.set_row(0, 32)
    formats = dict.fromkeys(sheet.editable, "General") | {"Reason": "@", **sheet.formats}
    for column, (name, cells) in enumerate(table.items()):
        look = _EDITABLE if name in sheet.editable else _SHADED if name in sheet.shaded else {}
        texts = [cell for cell in cells.head(_SURVEYED_ROWS) if isinstance(cell, str)]
        is_text = name == "Reason" or texts or not column
        side = {"align": "left", "indent": 1} if is_text else {"align": "right"}
        cell_style = cache(partial(style, **look, **side))
        page.write_string(0, column, str(name), style(**_HEADER, **side))
        # A title may take two lines, and needs room for the button of its filter.
        longest = max(len(str(name)) // 2, *map(len, [*str(name).split(), *texts])) + 5
        width = 30 if name == "Reason" else min(max(longest, _WIDTHS[0]), _WIDTHS[1])
        page.set_column(column, column, width, None, {"hidden": name in sheet.hidden})
        if name in sheet.alerts:
            (low, high), top = sheet.alerts[name], f"{xl_col_to_name(column)}2"
            test = f"=AND(N({top})>0,OR({top}<={low},{top}>={high}))"
            rule = {"type": "formula", "criteria": test, "format": style(bg_color="#F4B6B6")}
            page.conditional_format(1, column, len(table), column, rule)
        for row in range(1, len(table) + 1):
            cell = sheet.cells.get(row, {}).get(column)
            if cell is None and not look:
                continue
            value = cell.value if isinstance(cell, Formula) else cell
            form = cell_style(num_format=_number_format(value, formats.get(name)))
            if isinstance(cell, Formula):
                text = re.sub(r"\[(.+?)]", lambda match: reference(match[1]), cell.text)
                page.write_formula(row, column, text.format(row=row + 1), form, value)
            else:
                page.write(row, column, cell, form)


def _number_format(value: Any, of_column: str | None) -> str:
    """Return the format of a cell. That of its column, if it has one, applies to all but text."""
    if isinstance(value, str):
        return "@"
    if isinstance(value, datetime.datetime):
        return of_column or "yyyy-mm-dd"
    return of_column or ("#,##0.0" if value and value % 1 and abs(value) < _SMALL else "#,##0")


def _draw(book: Any, page: Any, blocks: Sequence[pd.DataFrame]) -> None:
    """Draw a line chart of each block: a column of dates under its title, and then ``_LINES``."""
    page.fit_to_pages(1, 1)
    for number, block in enumerate(blocks):
        chart, first = book.add_chart({"type": "line"}), number * block.shape[1]
        for column, (line, (name, values)) in enumerate(
            zip(_LINES.values(), block.iloc[:, 1:].items(), strict=True), first + 1
        ):
            if count := values.count():
                dot = {"type": "circle", "fill": {"color": line["color"]}, "border": {"none": True}}
                series = {
                    "name": name,
                    "categories": [CHART_DATA, 1, first, len(block), first],
                    "values": [CHART_DATA, 1, column, len(block), column],
                    "line": line,
                    "marker": dot if count == 1 else None,
                }
                chart.add_series(series)
        # XlsxWriter would take a title such as "=A1" for a formula, so the title is a cell.
        chart.set_title({"name": [CHART_DATA, 0, first], "name_font": {"size": 12}})
        chart.set_x_axis({"num_font": {"rotation": -45}, "label_position": "low"})
        grid = {"visible": True, "line": {"color": "#E3E3E3"}}
        chart.set_y_axis({"major_gridlines": grid, "num_format": "General"})
        chart.set_legend({"position": "bottom"})
        chart.set_size({"width": 630, "height": 330})
        page.insert_chart(17 * (number // 2), 10 * (number % 2), chart)
