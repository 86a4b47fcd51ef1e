"""Split UTF-8 text into cells: by pyarrow, or row by row if the rows are ragged."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.csv

from forecastle.data.readers import cells
from forecastle.data.readers.cells import Cells
from forecastle.errors import DataError

_SEPARATORS = ("\t", ";", "|", ",")  # The comma is last: it also occurs inside numbers and names.
_SAMPLE_ROWS = 200


def read_delimited(content: bytes) -> Cells:
    if not content[:4096].strip() and not content.strip():
        raise DataError("The file is empty.")
    separators: tuple[str, ...] = _SEPARATORS
    if declared := re.match(rb'"?sep=(.)"?[,;]*(\r\n|\r|\n)', content):
        separators, content = (declared[1].decode(),), content[declared.end() :]
    lines = content[: 2**22].splitlines(keepends=True)[:_SAMPLE_ROWS]
    try:
        separator, header, names, skipped = _dialect(lines, separators)
        body = pa.py_buffer(content)[sum(map(len, lines[:skipped])) :]
        try:
            arrays = _split_quickly(body, len(names), separator, quoted=b'"' in content)
        except pa.ArrowInvalid:
            stream = io.StringIO(content.decode(), newline="")
            rows = list(_reader(stream, separator, strict=content.count(b'"') % 2 == 1))
            return cells.from_rows(rows, header, separator)
    except csv.Error as error:
        raise DataError(f"The file is not valid CSV ({error}). Look for a stray quote.") from None
    return cells.tidy(names, arrays, header, separator)


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _dialect(lines: list[bytes], separators: tuple[str, ...]) -> tuple[str, int, list[str], int]:
    """The separator, the header's row number and names, and the lines up to the first data."""
    text = [line.decode(errors="replace") for line in lines]
    samples = {separator: list(_reader(text, separator)) for separator in separators}
    split = {separator: sum(len(row) > 1 for row in rows) for separator, rows in samples.items()}
    for separator, rows in samples.items():
        if split[separator] < 0.7 * max(split.values()):
            continue
        header = cells.find_header(rows)
        if header is not None and len(rows[header]) > 1:
            reader = _reader(text, separator)
            names = next(itertools.islice(reader, header, None))
            return separator, header, names, reader.line_num
    raise cells.no_header_error()


def _split_quickly(
    body: pa.Buffer, width: int, separator: str, quoted: bool
) -> list[pa.ChunkedArray]:
    if quoted and re.search(f'[{re.escape(separator)}] +"'.encode(), body[: 2**16].to_pybytes()):
        raise pa.ArrowInvalid("pyarrow does not see a quote that follows a space")
    names = [str(number) for number in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=names, block_size=2**23),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return list(table.columns)
