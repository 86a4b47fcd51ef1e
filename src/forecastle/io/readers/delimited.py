"""Split UTF-8 text into cells: by pyarrow, or row by row if the rows are ragged."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.csv

from forecastle.errors import DataError
from forecastle.io.readers import clean_up
from forecastle.io.readers.aligned import split_aligned
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.header import SEARCHED_ROWS, Header, find_header, no_header_error
from forecastle.io.readers.options import SPACES

_SEPARATORS = ("\t", ";", "|", ",")  # The comma is last: it also occurs inside numbers and names.
_KEPT_COMMENTS = 2  # of those at the top, since the last may be the header
_MAX_SEARCHED_BYTES = 2**25  # for further tables; a larger file was written by a program
_RIVAL_SHARE = 0.7  # of the rows that the best separator splits, for another to be tried
_SURVEYED_BYTES = 2**22  # room for the first lines of even a very wide table


def read_delimited(
    content: bytes, data_row: int | None, given: str | None
) -> Cells | tuple[list[clean_up.Block], str]:
    """The cells of a plain file; or else its tables, and their separator."""
    if not content[:4096].strip() and not content.strip():
        raise DataError("The file is empty.")
    if given == SPACES or data_row is not None:
        rows, separator = rows_of(content, given)
        return clean_up.blocks_of(rows, data_row), separator
    separators = _SEPARATORS if given is None else ("\t" if given == "tab" else given,)
    if declared := re.match(rb'"?sep=(.)"?[,;]*(\r\n|\r|\n)', content):
        separators, content = (declared[1].decode(),), content[declared.end() :]
    lines = content[:_SURVEYED_BYTES].splitlines(keepends=True)
    comments = len(list(itertools.takewhile(lambda line: line.startswith(b"#"), lines)))
    if (skipped := comments - _KEPT_COMMENTS) > 0:
        content, lines = content[sum(map(len, lines[:skipped])) :], lines[skipped:]
    try:
        separator, header, above = _dialect(lines[:SEARCHED_ROWS], separators)
        start = sum(map(len, lines[:above]))
        with contextlib.suppress(pa.ArrowInvalid):
            if not _has_gaps(content, start, separator):
                body, quoted = pa.py_buffer(content)[start:], b'"' in content
                arrays = _split_quickly(body, len(header.names), separator, quoted)
                return clean_up.clean_up(header, arrays, separator)
        stream = io.StringIO(content.decode(), newline="")
        rows = list(_reader(stream, separator, strict=content.count(b'"') % 2 == 1))
    except csv.Error as error:
        raise DataError(f"The file is not valid CSV ({error}). Look for a stray quote.") from None
    return clean_up.blocks_of(rows), separator


def rows_of(content: bytes, given: str | None) -> tuple[list[list[str]], str]:
    """Split by the given separator, or by the one that splits most lines."""
    text = content.decode()
    if given == SPACES:
        return split_aligned(text.splitlines()), " "
    head = text[:_SURVEYED_BYTES].splitlines()[:SEARCHED_ROWS]
    likeliest = max(_SEPARATORS, key=lambda mark: sum(mark in line for line in head))
    separator = "\t" if given == "tab" else given or likeliest
    try:
        return list(_reader(io.StringIO(text, newline=""), separator)), separator
    except csv.Error as error:
        raise DataError(f"The file is not valid CSV ({error}). Look for a stray quote.") from None


def _has_gaps(content: bytes, start: int, separator: str) -> bool:
    """Whether a blank row is followed by a word, which may begin another table."""
    mark = re.escape(separator).encode()
    gap = re.compile(rb"\n[%b\r ]*\n[%b\" ]*[^\s\d\"%b]" % (mark, mark, mark))
    return len(content) < _MAX_SEARCHED_BYTES and gap.search(content, start) is not None


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _dialect(lines: list[bytes], separators: tuple[str, ...]) -> tuple[str, Header, int]:
    """The separator, the header, and the number of lines before the data."""
    text = [line.decode(errors="replace") for line in lines]
    samples = {separator: list(_reader(text, separator)) for separator in separators}
    split = {
        separator: sum(len(row) > 1 and not row[0].startswith("#") for row in rows)
        for separator, rows in samples.items()
    }
    for separator, rows in samples.items():
        if split[separator] < _RIVAL_SHARE * max(split.values()):
            continue
        if (header := find_header(rows)) is not None:
            reader = _reader(text, separator)
            next(itertools.islice(reader, header.body - 1, None))
            return separator, header, reader.line_num
    raise no_header_error()


def _split_quickly(
    body: pa.Buffer, width: int, separator: str, quoted: bool
) -> list[pa.ChunkedArray]:
    if quoted and re.search(f'[{re.escape(separator)}] +"'.encode(), body[: 2**16].to_pybytes()):
        raise pa.ArrowInvalid("pyarrow does not see a quote that follows a space")
    names = [str(number) for number in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=names, block_size=2**23),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=quoted, invalid_row_handler=_skip_comment
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return list(table.columns)


def _skip_comment(row: Any) -> str:
    return "skip" if row.text.startswith("# ") else "error"
