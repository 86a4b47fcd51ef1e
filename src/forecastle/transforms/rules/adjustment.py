"""Effects that are taken out of a history before the models see it, and put back afterwards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from forecastle.core.nanops import nan_median, shifted

_MIN_FACTOR = 0.3  # dividing by less would mostly magnify noise, so the step is masked instead


@dataclass(frozen=True, eq=False)
class Effect:
    """At some cells of ``[series, time + horizon]``, ``v`` becomes ``factor * v + shift``."""

    series: np.ndarray  # [cell]
    column: np.ndarray  # [cell]
    factor: np.ndarray  # [cell]
    shift: np.ndarray  # [cell]
    std_error: np.ndarray  # [cell], the standard deviation that the effect adds to a forecast
    name: np.ndarray | None = None  # [cell], for an event of the calendar

    def take(self, cells: np.ndarray) -> Effect:
        parts = (self.series, self.column, self.factor, self.shift, self.std_error)
        series, column, factor, shift, std_error = (each[cells] for each in parts)
        name = None if self.name is None else self.name[cells]
        return Effect(series, column, factor, shift, std_error, name)


@dataclass(frozen=True, eq=False)
class Season:
    """Like an ``Effect``, at every step of some series."""

    series: np.ndarray  # [row]
    factor: np.ndarray  # [row, time + horizon]
    shift: np.ndarray
    std_error: np.ndarray


class Adjustment:
    """A history with effects taken out one after another, and the sum of those effects."""

    def __init__(self, values: np.ndarray, horizon: int) -> None:
        shape = (len(values), values.shape[1] + horizon)
        self.values, self._length = values.copy(), values.shape[1]
        self.factor, self.shift, self.variance = np.ones(shape), np.zeros(shape), np.zeros(shape)
        self.named: list[Effect] = []  # over the horizon, whose first step is column 0
        self._floor = np.where(np.fmin.reduce(values, axis=1) >= 0, 0, -np.inf)

    def take_out(self, effect: Effect | Season) -> None:
        """No cell may occur twice in one effect."""
        length = self._length
        cells = effect.series if isinstance(effect, Season) else (effect.series, effect.column)
        factor = self.factor[cells]
        if effect.shift.any():
            self.shift[cells] += factor * effect.shift
        self.variance[cells] += (factor * effect.std_error) ** 2
        self.factor[cells] = factor * effect.factor
        if isinstance(effect, Season):
            past = effect.factor[:, :length], effect.shift[:, :length]
            self._undo(effect.series, *past, self._floor[effect.series, None])
            return
        part = effect.take(effect.column < length)
        self._undo((part.series, part.column), part.factor, part.shift, self._floor[part.series])
        if effect.name is not None:
            ahead = effect.take(effect.column >= length)
            ahead.column[:] -= length
            self.named.append(ahead)

    def _undo(self, cells: Any, factor: np.ndarray, shift: np.ndarray, floor: np.ndarray) -> None:
        rest = np.maximum((self.values[cells] - shift) / np.maximum(factor, 1e-9), floor)
        self.values[cells] = np.where(factor < _MIN_FACTOR, np.nan, rest)

    def steepness(self, rows: np.ndarray) -> np.ndarray:
        """``[row, time]``: how far a value is off if the effects come a step or two late."""
        factor = self.factor[rows]
        course = factor * nan_median(self.values[rows], 0.0)[:, None] + self.shift[rows]
        steepness = np.zeros_like(course)
        for lag in (-2, -1, 1, 2):
            steepness = np.fmax(steepness, np.abs(shifted(course, lag) - course))
        return (steepness / np.maximum(factor, _MIN_FACTOR))[:, : self._length]

    @property
    def touched(self) -> np.ndarray:
        """``[series, time + horizon]``."""
        return (self.factor != 1) | (self.shift != 0)
