"""Find a table among rows of text: its header of one or more rows, and where its data begins."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from forecastle.errors import DataError, LayoutError
from forecastle.io import columns
from forecastle.io.readers import numbers, time_parts, words
from forecastle.io.readers.dates import looks_like_date

Rows = Sequence[Sequence[str]]
SEARCHED_ROWS = 200  # far more than any title block
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_MAX_JOINED = 3  # rows, that make up the names
_MAX_LABELS = 6  # columns, at the left, among which the time is expected
_MAX_METADATA = 40  # rows, under the header
_MIN_RUN = 3  # rows of one shape, which a header of numbers does not make
_FULL_ROW = 0.7  # the quantile of the filled cells; titles and notes make up the lower ones


@dataclass(frozen=True)
class Header:
    names: list[str]
    row: int  # the main one
    body: int  # the first row of data


def is_comment(row: Sequence[str]) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")


def is_period(name: str) -> bool:
    """Check whether a column is named after a date or a month."""
    return looks_like_date(name) or words.month_number(words.plain(name)) is not None


def no_header_error() -> DataError:
    return LayoutError(
        "Found no header row above the data. The file needs one line of column names, such as "
        '"item_id,timestamp,target", and at least two columns.'
    )


def find_header(rows: Rows) -> Header | None:
    rows = [[cell.strip() for cell in row] for row in rows[:SEARCHED_ROWS]]
    comments = next((k for k, row in enumerate(rows) if any(row) and not is_comment(row)), 0)
    main = _main_row([[] if k < comments else row for k, row in enumerate(rows)])
    if main is None and comments:  # some programs write the header as the last comment
        main = (
            max(k for k in range(comments) if any(rows[k]))
            if any(map(any, rows[:comments]))
            else None
        )
        if main is not None:
            rows[main][0] = rows[main][0].lstrip("# ") or "#"
    if main is None or len(rows[main]) < 2:
        return None
    body = _first_data_row(rows, main)
    return Header(_names(rows, main, body), main, body)


def header_above(rows: Rows, body: int) -> Header:
    """For data that begins at this row. Columns without a name stay without."""
    rows = [[cell.strip() for cell in row] for row in rows[: body + SEARCHED_ROWS]]
    width = max(
        (len(row) for row in rows[body : body + _MAX_METADATA] if _holds_data(row)), default=2
    )
    above = [k for k in range(max(body - _MAX_JOINED, 0), body) if not is_comment(rows[k])]
    counts = {
        k: sum(map(bool, rows[k])) for k in above if len(rows[k]) <= width and any(rows[k][1:])
    }
    if not counts:
        return Header([""] * width, max(body - 1, 0), body)
    main = max(counts, key=counts.__getitem__)
    rows[main] += [""] * (width - len(rows[main]))
    return Header(_names(rows, main, body), main, body)


def header_by_shape(rows: Rows) -> Header | None:
    """Return the header above the first run of rows that hold values in the same columns."""
    shapes = [
        tuple(_is_value(cell.strip()) for cell in row[:_MAX_LABELS]) if _holds_data(row) else None
        for row in rows[:SEARCHED_ROWS]
    ]
    for row, shape in enumerate(shapes):
        if shape and shapes[row : row + _MIN_RUN] == [shape] * _MIN_RUN:
            return header_above(rows, row)
    return None


def _is_value(cell: str) -> bool:
    return (
        numbers.looks_like_number(cell)
        or looks_like_date(cell)
        or cell.casefold() in numbers.MISSING
    )


def _holds_data(row: Sequence[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    return not is_comment(row) and sum(map(_is_value, cells)) >= 2


def _main_row(rows: Rows) -> int | None:
    """The first row that is as full as the body and does not read like data."""
    filled = [count for row in rows if (count := sum(map(bool, row)))]
    if not filled:
        return None
    typical = np.quantile(filled, _FULL_ROW, method="nearest")
    candidates: list[int] = []
    for number, row in enumerate(rows[:100]):
        cells = [cell for cell in row if cell]
        if len(row) < typical - 1 or not cells:
            continue
        dates = sum(map(looks_like_date, cells))
        # Beside periods, the columns that name the rows may themselves have no name.
        unnamed = row[:_MAX_LABELS].count("") if dates >= max(3, len(cells) / 2) else not row[0]
        if len(cells) + unnamed < typical:
            continue
        values = sum(bool(_NUMBER.fullmatch(c)) and not looks_like_date(c) for c in cells)
        usual = [cell for cell in cells if _is_usual(cell)]  # but not "Month" under each series
        if (
            usual
            and (len(set(usual)) == len(usual) or not candidates)
            and not (dates == 1 and len(cells) == 2)
        ):
            return number
        if (
            (not values and (not dates or dates >= max(3, len(cells) / 2)))
            or _counts_periods(cells)
            or _heads_dates(row, rows[number + 1 : number + 3])
        ):
            candidates.append(number)
        elif candidates:
            break
    return candidates[0] if candidates else None


def _is_usual(cell: str) -> bool:
    usual = columns.is_usual_name(cell, columns.TIME_NAMES + columns.ID_NAMES)
    return usual or time_parts.role_of(cell) == "year"


def _heads_dates(row: Sequence[str], below: Rows) -> bool:
    """Whether it begins with a word, under which dates follow."""
    dates = [looks_like_date(each[0]) for each in below if each]
    return bool(row[0]) and not re.search(r"\d", row[0]) and bool(dates) and all(dates)


def _counts_periods(cells: Sequence[str]) -> bool:
    """Whether its numbers are evenly spaced, as 202401 or a spreadsheet's day numbers are."""
    counts = [int(cell) for cell in cells if re.fullmatch(r"\d{5,6}", cell)]
    steps = np.diff(counts)
    return len(counts) >= max(3, len(cells) - 4) and bool(
        (steps > 0).all() and np.median(steps) <= 31
    )


def _first_data_row(rows: Rows, main: int) -> int:
    """Under the header may come more names, units and other metadata."""
    later = [row for row in rows[main + 1 :] if any(row) and not is_comment(row)]
    usual = later[len(later) // 2 :][:20]
    width = len(rows[main])
    cells = [[row[k] for row in usual if k < len(row) and row[k]] for k in range(width)]
    dated = [k for k, own in enumerate(cells[:_MAX_LABELS]) if _mostly(map(looks_like_date, own))]
    spelt = [k for k in dated if not _mostly(map(str.isdigit, cells[k]))]
    valued = [k for k, own in enumerate(cells) if _mostly(map(numbers.looks_like_number, own[:5]))]
    time = next(iter(spelt or dated), None)

    def is_metadata(row: Sequence[str]) -> bool:
        row = [*row, *[""] * width]
        if time is not None and re.search(r"\d\d", row[time]):
            return False
        if time is not None and row[time] and (spelt or time == 0):
            return True  # a label such as "Unit" stands where the date should
        worded = [row[k] for k in valued if row[k].casefold() not in numbers.MISSING]
        named = any(row[k] for k in range(width) if k not in valued and _is_usual(rows[main][k]))
        return bool(worded) and not named and not any(map(numbers.looks_like_number, worded))

    body = main + 1
    for number in range(main + 1, min(main + _MAX_METADATA, len(rows))):
        if is_metadata(rows[number]) and not is_comment(rows[number]) and any(rows[number]):
            body = number + 1
        elif any(rows[number]) and not is_comment(rows[number]):
            return body
    return main + 1


def _mostly(answers: Iterable[bool]) -> bool:
    listed = list(answers)
    return sum(listed) > len(listed) / 2


def _names(rows: Rows, main: int, body: int) -> list[str]:
    """Other rows of the header are joined to the main one only as far as it needs them."""
    names = list(rows[main])
    above = list(range(main - 1, -1, -1))[:_MAX_JOINED]
    above = above[
        : next((k for k, number in enumerate(above) if not any(rows[number][1:])), len(above))
    ]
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
    """Whether a row holds the ends of repeated names, each under the same beginning every time."""
    pairs = [pair for pair in zip(main, lower, strict=False) if any(pair)]
    ends = [end for _, end in pairs]
    repeated = len(set(pairs)) == len({top for top, _ in pairs}) == len(set(ends)) < len(pairs)
    return repeated and all(top and re.fullmatch(r"[^\W\d_][\w .-]*", end) for top, end in pairs)


def _rejoined(beginning: str, end: str) -> str:
    """A hyphen at the end of a line splits a word."""
    if beginning.endswith("-") and end[:1].islower():
        return beginning[:-1] + end
    return f"{beginning} {end}".strip()


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """A cell of the upper row spans the empty ones to its right."""
    names, spanning = [], ""
    for top, bottom in zip(upper, lower, strict=True):
        spanning = top or spanning
        if _is_usual(bottom) or _is_usual(top) or not bottom or (top == bottom):
            names.append(bottom if _is_usual(bottom) or not top else top)
            spanning = ""
        else:
            names.append(f"{spanning} {bottom}".strip())
    return names
