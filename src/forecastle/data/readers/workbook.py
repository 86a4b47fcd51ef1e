"""Read one sheet of an Excel workbook as text cells."""

from __future__ import annotations

import datetime
import io
import re
import zipfile

from forecastle import log
from forecastle.data import limits
from forecastle.data.readers import cells
from forecastle.data.readers.cells import Cells
from forecastle.errors import DataError, some, unknown_name


def read_workbook(content: bytes, name: str, sheet: str | int | None) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_size(content, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        if sheet is not None and sheet not in names:
            raise DataError(unknown_name("sheet", sheet, names))
        sheets = {
            title: [
                [_spell(cell) for cell in row] for row in book.get_sheet_by_name(title).to_python()
            ]
            for title in (names if sheet is None else [str(sheet)])
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(f'"{name}" is not a readable workbook: {error}') from None

    headers = {title: cells.find_header(rows[:200]) for title, rows in sheets.items()}
    tables = {
        title: header
        for title, header in headers.items()
        if header is not None and len(sheets[title][header]) > 1 and len(sheets[title]) > header + 1
    }
    if not tables:
        raise cells.no_header_error()
    if len(tables) > 1:
        raise DataError(f'"{name}" has tables in the sheets {some(tables)}. Pass sheet.')
    ((title, header),) = tables.items()
    if len(sheets) > 1:
        log.note(f'Reading the sheet "{title}", the only one with a table.')
    return cells.from_rows(sheets[title], header, None)


def _spell(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e16:
            return str(int(cell))
        # A trailing zero shows that the point in 1.234 is a decimal one.
        return repr(cell) + ("0" if re.fullmatch(r"-?\d+\.\d{3}", repr(cell)) else "")
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell)


def _check_size(content: bytes, name: str) -> None:
    """The parser lays a sheet out as a full rectangle, so one far-off cell can exhaust memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        limits.check_unpacked_size(name, sum(member.file_size for member in members), len(content))
        for member in members:
            if not member.filename.endswith(".xml"):
                continue
            width = height = 0
            with archive.open(member) as stream:
                while block := stream.read(2**22) + stream.readline(2**16):
                    found = re.findall(rb"""\br=["']([A-Z]{1,3})(\d{1,9})["']""", block)
                    width = max([width, *map(_column_number, {column for column, _ in found})])
                    height = max([height, *(int(row) for _, row in found)])
            if width * height > limits.MAX_SHEET_CELLS:
                raise DataError(
                    f'A sheet of "{name}" spans {height:,} rows by {width:,} columns; the limit is '
                    f"{limits.MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
