"""Split text whose columns are lined up with spaces."""

from __future__ import annotations

import collections
import re

import numpy as np

from forecastle.io.readers.header import is_value


def split_aligned(lines: list[str]) -> list[list[str]]:
    """Split lines into cells, at the places that all lines of data leave blank.

    Where the lines of data do not line up, each run of spaces separates two cells.
    """
    lines = [line.expandtabs().rstrip() for line in lines]
    data = [line for line in lines if is_data(line)]
    if not data:
        return [[line.strip()] if line else [] for line in lines]
    width = max(map(len, data))
    filled = np.zeros(width + 2, bool)
    for line in data:
        filled[1 : len(line) + 1] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    starts, stops = np.flatnonzero(np.diff(filled)).reshape(-1, 2).T
    counts = collections.Counter(len(line.split()) for line in data)
    if len(counts) == 1 and len(starts) != next(iter(counts)):
        return [line.split() for line in lines]
    return [_cells(line, starts, stops) if line else [] for line in lines]


def is_data(line: str) -> bool:
    """Check whether most words of a line are numbers or dates."""
    parts = line.split()
    valued = sum(map(is_value, parts))
    return valued >= max(2, len(parts) / 2) and not line.startswith("#")


def _cells(line: str, starts: np.ndarray, stops: np.ndarray) -> list[str]:
    """Put each word into the column that it overlaps most, or lies nearest to."""
    words = list(re.finditer(r"(?:# *)?\S+", line))
    if len(words) == len(starts):
        return [word[0] for word in words]
    cells: list[list[str]] = [[] for _ in starts]
    for word in words:
        overlap = np.minimum(stops, word.end()) - np.maximum(starts, word.start())
        cells[int(overlap.argmax())].append(word[0])
    return [" ".join(words) for words in cells]
