"""Fast look-ups in a right-aligned history ``[series, time]``. Position -1 is the latest step."""

from __future__ import annotations

import numpy as np


class RunningSums:
    """A history with cumulative sums, so that the mean of any span takes constant time.

    Positions have the series on their second-to-last axis, or broadcast against that.
    """

    def __init__(self, values: np.ndarray) -> None:
        count, self._length = values.shape
        observed = ~np.isnan(values)
        self._values = np.full((count, self._length + 1), np.nan, np.float32)
        self._values[:, 1:] = values
        self._total, self._count = np.zeros(self._values.shape), None
        if not observed.all():
            values, self._count = (
                np.where(observed, values, 0),
                np.zeros(self._total.shape, np.int32),
            )
            observed.cumsum(1, out=self._count[:, 1:])
        values.cumsum(1, dtype=float, out=self._total[:, 1:])
        self._ends = (np.arange(count)[:, None] + 1) * (self._length + 1) - 1

    def _index(self, positions: np.ndarray | int) -> np.ndarray:
        return self._ends + np.minimum(np.maximum(positions, -self._length), 0)

    def at(self, positions: np.ndarray) -> np.ndarray:
        return self._values.take(self._index(positions + 1))

    def block_means(self, edges: np.ndarray) -> np.ndarray:
        """Return the means between consecutive ``edges``, which decrease along the first axis."""
        index = self._index(edges)
        total, count = (
            self._total.take(index),
            index if self._count is None else self._count.take(index),
        )
        with np.errstate(invalid="ignore"):
            return ((total[:-1] - total[1:]) / (count[:-1] - count[1:])).astype(np.float32)

    def mean(self, start: np.ndarray | int, stop: np.ndarray | int = 0) -> np.ndarray:
        """Return the mean of the positions ``start:stop``, or NaN if none is observed."""
        low, high = self._index(start), self._index(stop)
        count = (
            high - low if self._count is None else self._count.take(high) - self._count.take(low)
        )
        with np.errstate(invalid="ignore"):
            return ((self._total.take(high) - self._total.take(low)) / count).astype(np.float32)
