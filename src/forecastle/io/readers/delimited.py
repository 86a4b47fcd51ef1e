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
from forecastle.io.readers.aligned import is_data, split_aligned
from forecastle.io.readers.blocks import blocks_of
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.choice import Score, choose
from forecastle.io.readers.clean_up import clean_up
from forecastle.io.readers.header import (
    SEARCHED_ROWS,
    find_header,
    is_comment,
    is_value,
)
from forecastle.io.readers.options import SPACES, ReadOptions
from forecastle.io.readers.selection import choose_table

_SEPARATORS = ("\t", ";", "|", ",")  # The comma is last: it also occurs inside numbers and names.
_SCORED_CELLS = 12  # at the start of each row
_MAX_SEARCHED_BYTES = 2**25  # for further tables; a larger file was written by a program
_SURVEYED_BYTES = 2**22  # room for the first lines of even a very wide table


def read_delimited(content: bytes, options: ReadOptions) -> Cells:
    """Return the cells of a text file. If it holds several tables, one of them is chosen."""
    if not content or content.isspace():
        raise DataError("The file is empty.")
    lines = content[:_SURVEYED_BYTES].splitlines(keepends=True)
    # Of the comments at the top, the last may be the header.
    comments = len(list(itertools.takewhile(lambda line: line.startswith(b"#"), lines)))
    if not options.data_row and comments > 2:
        content, lines = content[sum(map(len, lines[: comments - 2])) :], lines[comments - 2 :]
    head = [line.decode(errors="replace") for line in lines[:SEARCHED_ROWS]]
    try:
        separator = options.separator or _choose_separator(head)
        separator = "\t" if separator == "tab" else separator
        if separator == SPACES:
            rows = split_aligned(content.decode().splitlines())
            return choose_table(blocks_of(rows, options), " ", options)
        if not options.data_row and (header := find_header(list(_reader(head, separator)))):
            # A quoted name may span several lines, so the reader counts those of the header.
            list(itertools.islice(reader := _reader(head, separator), header.body))
            body = pa.py_buffer(content)[sum(map(len, lines[: reader.line_num])) :]
            if _is_plain(body, separator):
                with contextlib.suppress(pa.ArrowInvalid):  # The rows are ragged.
                    arrays = _split_quickly(body, len(header.names), separator, b'"' in content)
                    return clean_up(header, arrays, separator)
        stream = io.StringIO(content.decode(), newline="")
        rows = list(_reader(stream, separator, strict=content.count(b'"') % 2 == 1))
    except csv.Error as error:
        raise DataError(f"The file is not valid CSV ({error}). Look for a stray quote.") from None
    return choose_table(blocks_of(rows, options), separator, options)


def _choose_separator(lines: list[str]) -> str:
    """Return the declared separator, or else the one that splits off the most values.

    ``csv.Sniffer`` is not used, because titles, notes and decimal commas mislead it.
    """
    if declared := re.match(r'"?sep=(.)', "".join(lines[:1])):
        return declared[1]
    lines = [line for line in lines if line.strip() and not is_comment([line])]
    splits = {mark: [row for row in _reader(lines, mark) if row[1:]] for mark in _SEPARATORS}
    if all(len(rows) < len(lines) for rows in splits.values()):
        splits[SPACES] = [line.split() for line in lines if "\t" not in line and is_data(line)]

    most = max(map(len, splits.values()))

    def score(mark: str) -> Score:
        rows = [[cell.strip() for cell in row[:_SCORED_CELLS]] for row in splits[mark]]
        # A digit beside another separator shows that a cell holds several, unless it is a number.
        others = "".join(_SEPARATORS).replace(mark, "")
        unsplit = re.compile(rf"\d[{others}]|[{others}]\d")
        has_clean_row = any(all(is_value(c) or not unsplit.search(c) for c in row) for row in rows)
        values = "".join(filter(is_value, itertools.chain(*rows)))
        return 2 * len(rows) >= most, has_clean_row, len(rows) + sum(map(str.isdigit, values))

    return choose({mark: score(mark) for mark in splits})


def _is_plain(body: pa.Buffer, separator: str) -> bool:
    """Check whether the lines under the header are one table that pyarrow can split."""
    mark = re.escape(separator).encode()
    # pyarrow does not see a quote that follows a space.
    if re.search(rb'%b +"' % mark, body[: 2**16]):
        return False
    # A blank row that is followed by a word may begin another table.
    gap = rb"\n[%b\r ]*\n[%b\" ]*[^\s\d\"%b]" % (mark, mark, mark)
    return len(body) >= _MAX_SEARCHED_BYTES or not re.search(gap, body)


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _split_quickly(
    body: pa.Buffer, width: int, separator: str, quoted: bool
) -> list[pa.ChunkedArray]:
    """Split the lines under the header into columns of text, with pyarrow."""
    names = [str(number) for number in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=names, block_size=2**23),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=quoted, invalid_row_handler=_skip_comment
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return table.columns


def _skip_comment(row: Any) -> str:
    return "skip" if row.text.startswith("# ") else "error"
