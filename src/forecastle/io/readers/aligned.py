"""Split text whose columns are lined up with spaces."""

from __future__ import annotations

import itertools
import re

from forecastle.io.readers.header import is_value


def split_aligned(lines: list[str]) -> list[list[str]]:
    """Split lines into cells, at the places that all lines of data leave blank.

    Where the lines of data do not line up, each run of spaces separates two cells.
    """
    lines = [line.expandtabs().rstrip() for line in lines]
    data = [line for line in lines if is_data(line)]
    if not data:
        return [[line] for line in lines]
    # The highest character at a position is a space only if all lines are blank there.
    overlay = "".join(map(max, itertools.zip_longest(*data, fillvalue=" ")))
    spans = [column.span() for column in re.finditer("[^ ]+", overlay)]
    num_words = {len(line.split()) for line in data}
    if len(num_words) == 1 and len(spans) not in num_words:
        return [line.split() for line in lines]
    return [_cells(line, spans) for line in lines]


def is_data(line: str) -> bool:
    """Check whether most words of a line are numbers or dates."""
    parts = line.split()
    valued = sum(map(is_value, parts))
    return valued >= max(2, len(parts) / 2) and not line.startswith("#")


def _cells(line: str, spans: list[tuple[int, int]]) -> list[str]:
    """Put each word into the column that it overlaps most, or lies nearest to."""
    words = list(re.finditer(r"(?:# *)?\S+", line))
    if len(words) == len(spans):
        return [word[0] for word in words]
    cells = [""] * len(spans)
    for word in words:
        overlaps = [min(stop, word.end()) - max(start, word.start()) for start, stop in spans]
        cells[overlaps.index(max(overlaps))] += " " + word[0]
    return [cell.lstrip() for cell in cells]
