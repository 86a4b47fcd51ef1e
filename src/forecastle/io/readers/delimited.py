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
from forecastle.io.readers.header import (
    SEARCHED_ROWS,
    find_header,
    is_comment,
    no_header_error,
)
from forecastle.io.readers.options import SPACES, ReadOptions

_SEPARATORS = ("\t", ";", "|", ",")  # The comma is last: it also occurs inside numbers and names.
_KEPT_COMMENTS = 2  # of those at the top, since the last may be the header
_MAX_SEARCHED_BYTES = 2**25  # for further tables; a larger file was written by a program
_RIVAL_SHARE = 0.7  # of the rows that the best separator splits, for an earlier one to be preferred
_SURVEYED_BYTES = 2**22  # room for the first lines of even a very wide table


def read_delimited(
    content: bytes, options: ReadOptions
) -> Cells | tuple[list[clean_up.Block], str]:
    """Return the cells of a plain file; or else its tables, and their separator."""
    if not content or content.isspace():
        raise DataError("The file is empty.")
    if options.separator == SPACES:
        return clean_up.blocks_of(split_aligned(content.decode().splitlines()), options), " "
    has_header = not (options.data_row or options.finds_data_by_shape)
    lines = content[:_SURVEYED_BYTES].splitlines(keepends=True)
    comments = len(list(itertools.takewhile(lambda line: line.startswith(b"#"), lines)))
    if has_header and (skipped := comments - _KEPT_COMMENTS) > 0:
        content, lines = content[sum(map(len, lines[:skipped])) :], lines[skipped:]
    head = [line.decode(errors="replace") for line in lines[:SEARCHED_ROWS]]
    try:
        separator = "\t" if options.separator == "tab" else options.separator or _separator(head)
        if has_header:
            if (header := find_header(list(_reader(head, separator)))) is None:
                raise no_header_error()
            next(itertools.islice(reader := _reader(head, separator), header.body - 1, None))
            start = sum(map(len, lines[: reader.line_num]))
            with contextlib.suppress(pa.ArrowInvalid):
                if not _has_gaps(content, start, separator):
                    body, quoted = pa.py_buffer(content)[start:], b'"' in content
                    arrays = _split_quickly(body, len(header.names), separator, quoted)
                    return clean_up.clean_up(header, arrays, separator)
        stream = io.StringIO(content.decode(), newline="")
        rows = list(_reader(stream, separator, strict=content.count(b'"') % 2 == 1))
    except csv.Error as error:
        raise DataError(f"The file is not valid CSV ({error}). Look for a stray quote.") from None
    return clean_up.blocks_of(rows, options), separator


def _separator(lines: list[str]) -> str:
    """Return the declared separator, or else the first that splits many lines into equal cells.

    ``csv.Sniffer`` is not used, because titles, notes and decimal commas mislead it.
    """
    if declared := re.match(r'"?sep=(.)', "".join(lines[:1])):
        return declared[1]
    alike = {}
    for separator in _SEPARATORS:
        widths = [len(row) for row in _reader(lines, separator) if row[1:] and not is_comment(row)]
        alike[separator] = max(map(widths.count, widths), default=0)
    return next(mark for mark in alike if alike[mark] >= _RIVAL_SHARE * max(alike.values()))


def _has_gaps(content: bytes, start: int, separator: str) -> bool:
    """Whether a blank row is followed by a word, which may begin another table."""
    mark = re.escape(separator).encode()
    gap = re.compile(rb"\n[%b\r ]*\n[%b\" ]*[^\s\d\"%b]" % (mark, mark, mark))
    return len(content) < _MAX_SEARCHED_BYTES and gap.search(content, start) is not None


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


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
