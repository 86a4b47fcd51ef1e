"""Write tables to CSV, Parquet, xlsx or a database, so that a user's text stays text."""

from __future__ import annotations

import contextlib
import csv
import io
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.atomic import replacing_output
from forecastle.core.timeaxis import iso
from forecastle.errors import printable, require_extra
from forecastle.io.limits import check_sheet_rows
from forecastle.io.sql import Table
from forecastle.places import is_database, local_path, place_of

_SUFFIXES = (".csv", ".parquet", ".xlsx")
_SHEET = "Sheet1"
_FORMULA = re.compile(r"(?![-+]?\d+(\.\d+)?$)(\s*[-=+@]|[\t\r])")


def check_destinations(arguments: Mapping[str, Any]) -> None:
    """Check a command's output paths up front, so that it does not fail after the fit.

    The arguments named "output", "report", "plot" and "workbook" are written, and any other path
    is read. Only the workbook of overrides may be replaced by the command that reads it.
    """
    others: dict[str, Any] = {**arguments, "overrides": None}
    written = [others.pop(name, None) for name in ("output", "report", "workbook", "plot")]
    table, page, workbook, _ = written
    if page is not None:
        require_extra("report", "A report")
    inputs = [*others.values(), *(others.get("compare") or ())]
    taken = {place_of(path).resolve() for path in inputs if isinstance(path, os.PathLike)}
    for path in filter(None, written):
        is_table = path is table and is_database(path)
        if (resolved := path if is_table else local_path(path)) in taken:
            raise ValueError(f'Writing "{path}" would overwrite another file of this command.')
        if is_table:
            Table.at(path).check_writable()
            continue
        if path == table and path.suffix.lower() not in _SUFFIXES:
            raise ValueError(f'The output "{path}" must end in .csv, .parquet or .xlsx.')
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f'"{path}" cannot be written: name a file in a folder that exists.')
        if path is not workbook:
            _protect_workbook(resolved)
        taken.add(resolved)


def _protect_workbook(path: Path) -> None:
    """Refuse to replace a workbook unless it has just the one sheet that ``write_table`` writes."""
    if path.suffix.lower() != ".xlsx" or not path.exists() or not path.stat().st_size:
        return
    from python_calamine import CalamineError, CalamineWorkbook

    with contextlib.suppress(CalamineError):
        if CalamineWorkbook.from_path(str(path)).sheet_names == [_SHEET]:
            return
    raise ValueError(
        f'"{path}" was not replaced, because it is not a table that --output wrote. It may be a '
        "plan with edits. Write under another name, or delete it first."
    )


def write_table(table: pd.DataFrame, path: Any) -> None:
    """Write to a file, to a database's table, or without a ``path`` to standard output."""
    if is_database(path):
        (destination := Table.at(path)).write(table)
        log.info(f'Wrote {len(table):,} rows to "{destination}".')
        return
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write_csv(table, sys.stdout)
        return
    with replacing_output(path) as temporary:
        match path.suffix.lower():
            case ".csv":
                _write_csv(table, temporary)
            case ".parquet":
                _uniform(table).to_parquet(temporary, index=False)
            case _:
                temporary.write_bytes(_workbook(table))
        _protect_workbook(path.resolve())  # A plan may have been saved there during the fit.
    log.info(f'Wrote {len(table):,} rows to "{path}".')


def show_table(table: pd.DataFrame) -> None:
    """Print a table for a person to read."""
    text = table.to_string(index=False, float_format="{:.4f}".format, na_rep="")
    print(printable(text, lines=True))


def _text_columns(table: pd.DataFrame) -> list[Any]:
    return [name for name in table.columns if table[name].dtype.kind == "O"]


def _uniform(table: pd.DataFrame) -> pd.DataFrame:
    """Turn mixed columns, such as numeric ids with named aggregates, into text for Parquet."""
    return table.astype(dict.fromkeys(_text_columns(table), str))


def _write_csv(table: pd.DataFrame, destination: Any) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = _uniform(table)
    names = _text_columns(table)
    texts = set(map(str, table.columns)).union(*(table[name].unique() for name in names))
    risky = {text: f"'{text}" for text in texts if _FORMULA.match(text)}
    for name in names if risky else ():
        table[name] = table[name].map(risky).fillna(table[name])
    # Python quotes a carriage return by itself only if the lines end with one.
    quoting = csv.QUOTE_NONNUMERIC if "\r" in "".join(texts) else csv.QUOTE_MINIMAL
    table = table.rename(columns=risky)
    table.to_csv(destination, index=False, lineterminator="\n", quoting=quoting)


def _workbook(table: pd.DataFrame) -> bytes:
    """Return the bytes of a workbook that has the table as its only sheet."""
    import xlsxwriter

    check_sheet_rows(len(table))
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        sheet = book.add_worksheet(_SHEET)
        sheet.freeze_panes(1, 0)
        sheet.set_column(0, 1, 20)
        dates = [book.add_format({"num_format": f"yyyy-mm-dd{time}"}) for time in ("", " hh:mm:ss")]
        for row, cells in enumerate([table.columns, *table.itertuples(index=False)]):
            for column, value in enumerate(cells):
                # A sheet has no time zones, no dates before March 1900, and 15 digits.
                if isinstance(value, pd.Timestamp) and value.tz is None and value.year > 1900:
                    sheet.write_datetime(row, column, value, dates[value != value.normalize()])
                elif isinstance(value, pd.Timestamp):
                    sheet.write_string(row, column, iso(value))
                elif isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
                    if not pd.isna(value):
                        sheet.write_number(row, column, value)
                else:
                    sheet.write_string(row, column, str(value))
    return buffer.getvalue()
