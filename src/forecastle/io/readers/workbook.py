"""Read the sheets of an Excel workbook as text."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from typing import Any

import pandas as pd

from forecastle.errors import DataError, option, unknown_name
from forecastle.io import limits
from forecastle.io.readers.cells import spell_number

EVERY_SHEET = "*"  # which no sheet may be called
_FIRST_DAY = datetime.datetime(1900, 1, 1)
_MAX_DRIFT = pd.Timedelta(seconds=0.25)  # data that is finer than a second has larger fractions
# A cell that closes at once has a format and no content, and the parser leaves it out.
_FILLED_CELL = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,9})["'](?![^<>]*(?:/>|></[\w:]*c>))""")


def read_workbook(
    content: bytes, name: str, sheet: str | int | None, remembered: str | None
) -> dict[str, list[list[str]]]:
    """Return the rows of the chosen sheet, or of all sheets, by their titles."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        spans = _sheet_spans(content, name) if content.startswith(b"PK") else []
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names
        if isinstance(sheet, int) and 0 <= sheet < len(titles):
            sheet = titles[sheet]
        if sheet not in (None, EVERY_SHEET, *titles):
            raise DataError(unknown_name("sheet", sheet, titles))
        chosen = [title for title in titles if title == (remembered if sheet is None else sheet)]
        if not chosen and sum(spans) > limits.MAX_SHEET_CELLS:
            raise DataError(
                f'The sheets of "{name}" span {sum(spans):,} cells; the limit is '
                f"{limits.MAX_SHEET_CELLS:,}. Pass {option('sheet')}, or delete stray cells."
            )
        return {
            title: _spelt(book.get_sheet_by_name(title).to_python()) for title in chosen or titles
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(f'"{name}" is not a readable workbook: {error}') from None


def _spelt(rows: list[list[Any]]) -> list[list[str]]:
    """Spell a sheet's cells. Times that a formula let drift off the whole second are put back."""
    stamps = [*{cell for row in rows for cell in row if isinstance(cell, datetime.datetime)}]
    exact = pd.DatetimeIndex(stamps, dtype="datetime64[us]")
    whole = exact.round("s")
    has_drifted = whole.nunique() > 1 and pd.Timedelta(0) < abs(exact - whole).max() < _MAX_DRIFT
    mended = dict(zip(stamps, whole.to_pydatetime(), strict=True)) if has_drifted else {}
    return [
        [] if row.count("") == len(row) else [_spell(mended.get(cell, cell)) for cell in row]
        for row in rows
    ]


def _spell(cell: object) -> str:
    if isinstance(cell, float):
        return spell_number(cell)
    # The parser gives 24:00 as the first day of the calendar, or as a duration.
    if cell in (_FIRST_DAY, _FIRST_DAY.date()):
        return "24:00:00"
    if (
        isinstance(cell, datetime.timedelta)
        and 0 <= (seconds := round(cell.total_seconds())) <= 86_400
    ):
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell)


def _sheet_spans(content: bytes, name: str) -> list[int]:
    """Count the cells that each sheet spans, and refuse too many.

    The parser lays a sheet out as a full rectangle, so one far-off cell can exhaust memory.
    """
    spans = []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        limits.check_unpacked_size(name, sum(member.file_size for member in members), len(content))
        for member in members:
            if not member.filename.endswith(".xml"):
                continue
            width = height = 0
            with archive.open(member) as stream:
                while block := stream.read(2**22) + stream.readline(2**16):
                    found = _FILLED_CELL.findall(block)
                    width = max([width, *map(_column_number, {column for column, _ in found})])
                    height = max([height, *(int(row) for _, row in found)])
            if width * height > limits.MAX_SHEET_CELLS:
                raise DataError(
                    f'A sheet of "{name}" spans {height:,} rows by {width:,} columns; the limit is '
                    f"{limits.MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                )
            spans.append(width * height)
    return spans


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
