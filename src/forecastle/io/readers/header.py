"""Choose the header of a table among rows of text, and find where its data begins."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from forecastle.errors import DataError
from forecastle.io import columns
from forecastle.io.readers import numbers, time_parts, words
from forecastle.io.readers.choice import Score, choose
from forecastle.io.readers.dates import looks_like_date

Rows = Sequence[Sequence[str]]
SEARCHED_ROWS = 200  # far more than any title block
_MAX_JOINED = 3  # rows that make up the names
_MAX_LABELS = 6  # columns at the left that name the rows or hold the time
_MAX_METADATA = 40  # rows under the header
_MIN_RUN = 3  # rows of values, or periods in a row; fewer may be a part of the title
_FULL_ROW = 0.7  # the quantile of the filled cells; titles and notes make up the lower ones


@dataclass(frozen=True)
class Header:
    """The names of a table's columns, and the rows where they and the data stand."""

    names: list[str]
    row: int  # the main one
    body: int  # the first row of data


def is_comment(row: Sequence[str]) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")


def is_period(name: str) -> bool:
    """Check whether a column is named after a date or a month."""
    return looks_like_date(name) or words.month_number(words.plain(name)) is not None


def no_header_error() -> DataError:
    return DataError(
        "Found no header row above the data. The file needs one line of column names, such as "
        '"item_id,timestamp,target", and at least two columns.'
    )


def is_value(cell: str) -> bool:
    """Check whether a cell holds a number or a date."""
    return numbers.looks_like_number(cell) or looks_like_date(cell)


def find_header(rows: Rows, body: int | None = None) -> Header | None:
    """Return the header of the first table. ``body`` is its first row of data, if that is known.

    The columns of a table without a header have empty names.
    """
    rows = [[cell.strip() for cell in row] for row in rows[: (body or 0) + SEARCHED_ROWS]]
    lines = [k for k, row in enumerate(rows) if any(row) and not is_comment(row)]
    if not (filled := [sum(map(bool, rows[k])) for k in lines if k >= (body or 0)]):
        return None
    width = int(np.quantile(filled, _FULL_ROW, method="nearest"))
    if body is None:
        above, first = _rows_above_data(rows, lines, width)
        # Some programs write the header as the last comment.
        last = [k for k in range(lines[0]) if any(rows[k])][-1:]
        above += [k for k in last if sum(map(bool, rows[k])) >= width]
    else:
        above, first = [k for k in lines if body - _MAX_JOINED <= k < body], body
    scores = {k: _score(rows[k], width) for k in above if any(rows[k][1:])}
    blanks = [""] * max(map(len, rows[first or 0 :][:_MIN_RUN]))
    if not scores:
        return None if first is None or not blanks[1:] else Header(blanks, max(first - 1, 0), first)
    names = rows[main := choose(scores)]
    if is_comment(names):
        names[0] = names[0].lstrip("# ") or "#"
    if body is None:
        body = _first_data_row(rows, main, [k for k in lines if k > main])
    else:
        names += blanks[len(names) :]
    return Header(_names(rows, main, body), main, body)


def _rows_above_data(rows: Rows, lines: list[int], width: int) -> tuple[list[int], int | None]:
    """Return the rows that could be the header, and the row of data that ended the search.

    ``lines`` are the numbers of the rows that are neither blank nor comments, and ``width`` is the
    number of filled cells in a full row.
    """
    above: list[int] = []
    has_header = False
    for place, number in enumerate(lines):
        row, *below = run = [rows[k] for k in lines[place : place + _MIN_RUN]]
        is_full, has_usual_name, _ = _score(row, width)
        names = [cell for cell in row if cell]
        if (
            len(set(names)) < len(names)
            and not any(map(is_value, row))
            and any(map(_names_periods, below[:1]))
        ):
            continue  # a heading, such as "Year", that is repeated over each period
        # Values such as 1500 look like years, so after a header, periods need a usual name too.
        heads_periods = _names_periods(names) and not (
            below and all(looks_like_date(r[0]) for r in run)
        )
        signs = (has_usual_name, heads_periods)
        if (all(signs) if has_header else any(signs)) or _holds_words(row, below):
            above.append(number)
            has_header = has_header or bool(is_full)
            continue
        # A run of values is a part of the title if the table is much wider.
        begins_run = sum(map(_holds_data, run)) == _MIN_RUN and 2 * len(row) > width
        # So is a row of values right above usual names, such as a station's coordinates.
        is_preface = any(
            _score(next_row, width)[1] and _holds_words(next_row, [])
            for next_row in rows[number + 1 : number + 2]
        )
        if (is_full if has_header else begins_run) and not is_preface:
            return above, number
    return above, None


def _score(row: Sequence[str], width: int) -> Score:
    """Score a row as the header: by being as full as the data, and then by its usual names."""
    cells = [cell for cell in row if cell]
    # The columns that name the rows may themselves have no name.
    unnamed = row[:_MAX_LABELS].count("") if _names_periods(cells) else not any(row[:1])
    is_full = len(cells) + unnamed >= width and len(row) >= width - 1 and not is_comment(row)
    usual = [cell for cell in cells if _is_usual(cell)]
    # "Month" may stand under each series as its frequency, and "Date" before that of the report.
    is_metadata = len(set(usual)) < len(usual) or (len(cells) == 2 and looks_like_date(cells[1]))
    return is_full, is_full and bool(usual) and not is_metadata, min(len(cells) + unnamed, width)


def _holds_data(row: Sequence[str]) -> bool:
    """Check whether a row has at least two values."""
    values = (cell for cell in row if cell and (is_value(cell) or numbers.is_missing(cell)))
    return len(list(itertools.islice(values, 2))) == 2


def _holds_words(row: Sequence[str], below: Rows) -> bool:
    """Check whether a row holds nothing but words, or has a word or a blank corner over values."""
    for place, (name, *cells) in enumerate(zip(row[:_MAX_LABELS], *below, strict=False)):
        is_name = not re.search(r"\d", name) and not (place and numbers.is_missing(name))
        if is_name and cells and all(map(is_value, cells)):
            return True
    return not any(re.fullmatch(r"[-+]?[\d.,]*\d", cell) or looks_like_date(cell) for cell in row)


def _names_periods(cells: Sequence[str]) -> bool:
    """Check whether most cells are dates, or rise evenly as a spreadsheet's day numbers do."""
    steps = np.diff([int(cell) for cell in cells if re.fullmatch(r"\d{5,6}", cell)])
    if len(steps) + 1 >= max(_MIN_RUN, len(cells) - 4) and 0 < min(steps) <= np.median(steps) <= 31:
        return True
    return sum(map(looks_like_date, set(cells))) >= max(_MIN_RUN, len(cells) / 2)


def _is_usual(cell: str) -> bool:
    """Check whether a cell is a usual name for a column of times or of ids."""
    usual = columns.is_usual_name(cell, columns.TIME_NAMES + columns.ID_NAMES)
    return usual or time_parts.role_of(cell) == "year"


def _first_data_row(rows: Rows, main: int, later: list[int]) -> int:
    """Return the first row of data, below any further names, units and other metadata.

    ``main`` is the row of the header, and ``later`` are the filled rows under it. Rows from the
    middle of the data show which columns hold dates, numbers and ids.
    """
    width = len(rows[main])
    data = [k for k in later if _holds_data(rows[k])] or later
    typical = [rows[k] for k in data[len(data) // 2 :][:20]]
    cells = [[row[k] for row in typical if any(row[k : k + 1])] for k in range(width)]
    dated = [k for k, column in enumerate(cells[:_MAX_LABELS]) if _mostly(looks_like_date, column)]
    spelt = [k for k in dated if not _mostly(str.isdigit, cells[k])]
    valued = [k for k, column in enumerate(cells) if _mostly(numbers.looks_like_number, column[:5])]
    named = [k for k, name in enumerate(rows[main]) if _is_usual(name) and k not in valued]

    def is_metadata(number: int) -> bool:
        row = [*rows[number], *[""] * width]
        for time in (spelt or dated)[:1]:
            if re.search(r"\d\d", row[time]):
                return False
            if row[time] and (spelt or time == 0):
                return True  # a label such as "Unit" stands where the date should
        worded = [row[k] for k in valued if not numbers.is_missing(row[k])]
        has_id = any(row[k] for k in named)
        return (
            bool(worded or spelt) and not has_id and not any(map(numbers.looks_like_number, worded))
        )

    metadata = list(itertools.takewhile(is_metadata, later[:_MAX_METADATA]))
    return 1 + (metadata[-1] if 0 < len(metadata) < len(later[:_MAX_METADATA]) else main)


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    return sum(map(test, cells)) > len(cells) / 2


def _names(rows: Rows, main: int, body: int) -> list[str]:
    """Join the other rows of the header to the main one, as far as its names need them."""
    names = list(rows[main])
    above = itertools.takewhile(lambda k: any(rows[k][1:]), range(main)[::-1][:_MAX_JOINED])
    for number in (*above, *range(main + 1, body)[:_MAX_JOINED]):
        other = [*rows[number], *[""] * len(names)][: len(names)]
        filled = [name for name in names if name]
        bare_parts = (
            sum(time_parts.fits(role, [name]) for name in filled for role in ("month", "quarter"))
            >= 3
        )
        if number > main and _continues(rows[main], other):
            names = [_rejoined(*pair) for pair in zip(names, other, strict=True)]
        elif len(set(filled)) < len(filled) or (bare_parts and any(map(looks_like_date, other))):
            upper, lower = (other, names) if number < main else (names, other)
            names = _joined(upper, lower)
        elif sum(map(bool, other)) == 1 or number < main:  # the name of the dates, set apart
            names = [
                new if _is_usual(new) and not _is_usual(old) and not is_period(old) else old
                for old, new in zip(names, other, strict=True)
            ]
    return names


def _continues(main: Sequence[str], lower: Sequence[str]) -> bool:
    """Check whether a row holds the ends of repeated names, each always under one beginning."""
    pairs = [pair for pair in zip(main, lower, strict=False) if any(pair)]
    ends = [end for _, end in pairs]
    repeated = len(set(pairs)) == len({top for top, _ in pairs}) == len(set(ends)) < len(pairs)
    return repeated and all(top and re.fullmatch(r"[^\W\d_][\w .-]*", end) for top, end in pairs)


def _rejoined(beginning: str, end: str) -> str:
    """Join two lines of a name. A hyphen at the end of the first one splits a word."""
    if beginning.endswith("-") and end[:1].islower():
        return beginning[:-1] + end
    return f"{beginning} {end}".strip()


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Join two rows of names. A cell of the upper row spans the empty ones to its right."""
    names, spanning = [], ""
    for top, bottom in zip(upper, lower, strict=True):
        spanning = top or spanning
        if _is_usual(bottom) or _is_usual(top) or not bottom or (top == bottom):
            names.append(bottom if _is_usual(bottom) or not top else top)
            spanning = ""
        else:
            names.append(f"{spanning} {bottom}".strip())
    return names
