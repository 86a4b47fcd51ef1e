"""Read everything that a person can put into a workbook, with the address of each cell.

The reader of data files gives an error, or a formula that was never calculated, as an empty cell.
This one also scans the file's XML for those, and for what lies outside the cells, such as notes.
"""

from __future__ import annotations

import io
import itertools
import posixpath
import zipfile
import zlib
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

from forecastle.errors import DataError
from forecastle.io import limits

SheetCells = dict[int, dict[int, Any]]  # the filled cells by row and column, both counted from 0

# XlsxWriter puts both of these into a workbook. A program that saves it again drops at least one.
_XLSXWRITER_MARKS = (b'rupBuild="4505"', b'calcId="124519" fullCalcOnLoad="1"')
CHART = "a chart, picture or shape on"
_ATTACHMENT_TAGS = {
    "hyperlink": "a link at",
    "dataValidation": "a dropdown or input rule at",
    "oddHeader": "a page header at",
    "oddFooter": "a page footer at",
    "comment": "a note at",
    "threadedComment": "a note at",
    **dict.fromkeys(("twoCellAnchor", "oneCellAnchor", "absoluteAnchor"), CHART),
}
# zipfile raises RuntimeError for a member that is encrypted, or packed by an unknown method.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    KeyError,
    ValueError,
    EOFError,
    RuntimeError,
)


@dataclass(frozen=True)
class Formula:
    """A cell with a formula or an error. Its value is None if the file holds no usable result."""

    text: str
    value: Any
    address: str = ""


@dataclass(frozen=True, eq=False)
class Book:
    """The content of a workbook."""

    sheets: dict[str, SheetCells]
    attachments: list[str]  # whatever is not a cell, such as a note, described for a message
    was_saved_again: bool  # by another program than XlsxWriter
    styles: bytes  # as XML


def address(sheet: str, row: int, column: int) -> str:
    """Name a cell as a spreadsheet does, such as Orders!B2."""
    from xlsxwriter.utility import quote_sheetname, xl_rowcol_to_cell

    return f"{quote_sheetname(sheet)}!{xl_rowcol_to_cell(row, column)}"


@lru_cache(maxsize=1)  # A plan reads the last workbook several times, to see if it was saved again.
def read_book(content: bytes, name: str) -> Book:
    """Read the bytes of an .xlsx file. ``name`` is for messages."""
    from python_calamine import CalamineError

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            limits.check_unpacked_size(name, unpacked, len(content))
            return _read_archive(archive, content)
    except (CalamineError, *_DAMAGE) as error:
        raise DataError(f'"{name}" is not a readable workbook: {error}.') from None


def _read_archive(archive: zipfile.ZipFile, content: bytes) -> Book:
    """Read the values with calamine, and put the formulas and errors of the XML in their place."""
    from python_calamine import CalamineWorkbook

    index, parts = archive.read("xl/workbook.xml"), _related_parts(archive, "xl/workbook.xml")
    was_saved_again = not all(mark in index for mark in _XLSXWRITER_MARKS)
    values = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets, contents = {}, ElementTree.fromstring(index)
    # Spreadsheet programs keep their own settings, such as filters, as reserved or hidden names.
    attachments = [
        f'the defined name "{name}"'
        for entry in contents.iterfind(".//{*}definedName")
        if not (name := entry.attrib["name"]).startswith("_xl")
        and entry.get("hidden") not in ("1", "true")
    ]
    for entry in contents.iterfind(".//{*}sheet"):
        title = entry.attrib["name"]
        (part,) = (parts[value] for key, value in entry.items() if key.endswith("}id"))
        formulas, found = _scan_sheet(archive, part, title)
        attachments += found
        cells: SheetCells = defaultdict(dict)
        for row, line in enumerate(values.get_sheet_by_name(title).to_python(False)):
            if line.count("") < len(line):
                cells[row] = {column: cell for column, cell in enumerate(line) if cell != ""}
        for (row, column), (text, has_result) in formulas.items():
            value = cells[row].get(column, "")
            # XlsxWriter calculates nothing, and stores 0 as the result of every formula.
            is_usable = has_result and (was_saved_again or value != 0)
            cells[row][column] = Formula(
                text, value if is_usable else None, address(title, row, column)
            )
        sheets[title] = dict(sorted(cells.items()))
    return Book(sheets, attachments, was_saved_again, archive.read("xl/styles.xml"))


def _scan_sheet(
    archive: zipfile.ZipFile, part: str, title: str
) -> tuple[dict[tuple[int, int], tuple[str, bool]], list[str]]:
    """Find a sheet's formulas and errors, with whether each has a result, and its attachments."""
    from xlsxwriter.utility import xl_cell_to_rowcol

    formulas, found, last_row, last_column = {}, [], 0, 0
    shared: dict[str | None, str] = {}  # Excel writes a formula once for all its copies.
    # Notes and drawings lie in other members of the archive, to which the sheet refers.
    members = [part, *_related_parts(archive, part).values()]
    parsers = [ElementTree.iterparse(archive.open(m)) for m in members if m.endswith(".xml")]
    for _, element in itertools.chain(*parsers):
        namespace, _, tag = element.tag.partition("}")
        if tag == "c" and len(element):
            row, column = xl_cell_to_rowcol(element.attrib["r"])
            last_row, last_column = max(last_row, row), max(last_column, column)
            formula, result = element.find(f"{namespace}}}f"), element.findtext(f"{namespace}}}v")
            if element.get("t") == "e":
                formulas[row, column] = (result or "#N/A", False)
            elif formula is not None:
                is_empty_text = element.get("t") == "str" and result is not None
                text = shared[formula.get("si")] = formula.text or shared.get(formula.get("si"), "")
                formulas[row, column] = (f"={text}", bool(result) or is_empty_text)
        elif tag in _ATTACHMENT_TAGS and (element.attrib or element.text or len(element)):
            cells = element.get("ref") or element.get("sqref", "")
            found.append(f"{_ATTACHMENT_TAGS[tag]} {title}!{cells}".rstrip("!"))
        elif tag == "row":
            element.clear()
    # The values are then read as a full rectangle, which one stray cell can make enormous.
    if (last_row + 1) * (last_column + 1) > limits.MAX_SHEET_CELLS:
        raise ValueError(
            f"it has stray cells as far out as {address(title, last_row, last_column)}"
        )
    return formulas, found


def _related_parts(archive: zipfile.ZipFile, part: str) -> dict[str, str]:
    """Return the members of the archive that a member refers to, by the id of the reference."""
    folder, name = posixpath.split(part)
    if (listing := f"{folder}/_rels/{name}.rels") not in archive.namelist():
        return {}
    return {
        link.attrib["Id"]: posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip(
            "/"
        )
        for link in ElementTree.fromstring(archive.read(listing))
        if link.get("TargetMode") != "External"
    }
