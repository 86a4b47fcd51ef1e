"""The usual value of a covariate, from which its effect is measured.

If a covariate nearly always has one value at some time of the day, week or year, as a shop is shut
on Sundays, that value is the usual one there. Its effect then belongs to the season, and the
covariate gets only what departures from it add.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from forecastle.core.nanops import by_phase, count_observed, is_flag, nan_median, nan_quantiles
from forecastle.core.panel import Panel
from forecastle.core.seasonality import repeated

_RECENT_STEPS = 400  # over a year of days, so that every season counts
_RECENT_CYCLES = 10  # if those are longer
_MIN_REPEATS = 4  # of a value at one time of a cycle; fewer are often chance
_NEARLY_ALWAYS = 0.9  # a share of the cycles, which leaves room for the holidays of a weekday


class UsualValues(NamedTuple):
    """The usual values of one covariate."""

    typical: np.ndarray  # [series, 1]
    seasonal: np.ndarray  # [series, time + horizon], NaN where the typical value holds

    @classmethod
    def of(cls, panel: Panel, kind: str, name: Hashable, length: int, horizon: int) -> UsualValues:
        """Find the usual values for the last ``length`` steps of the history and the horizon.

        The typical value is taken from the steps in which the series is not zero. That of a number
        is its median, and that of a category the commonest. A flag is typically off, unless it is
        nearly always on.
        """
        steps, column = recent_steps(panel), panel.schema.names(kind).index(name)
        recent = panel.tail(steps, getattr(panel, kind)[:, column].copy())
        is_active = np.abs(panel.tail(steps)) > 0
        active = np.where(is_active | ~is_active.any(1, keepdims=True), recent, np.nan)
        if getattr(panel.schema, kind)[column].categories is not None:
            typical = commonest(active)
        else:
            is_on = np.floor(nan_quantiles(active, [1 - _NEARLY_ALWAYS]))
            typical = np.where(is_flag(recent), is_on, nan_quantiles(active, [0.5]))
        seasonal = np.full((len(panel), length + horizon), np.nan)
        for period in panel.axis.cycles:
            regular = repeated(regular_values(panel, recent, period), length, horizon)
            seasonal = np.where(np.isnan(regular), seasonal, regular)
        return cls(typical, np.where(seasonal == typical, np.nan, seasonal))

    @property
    def values(self) -> np.ndarray:
        """The usual value at each step, as ``[series, time + horizon]``."""
        return np.where(np.isnan(self.seasonal), self.typical, self.seasonal)


def recent_steps(panel: Panel) -> int:
    """Return the number of last steps that show what is usual."""
    cycles = [_RECENT_CYCLES * period for period in panel.axis.cycles if period == round(period)]
    return int(min(max([_RECENT_STEPS, *cycles]), max(panel.lengths.max(), 1)))


def regular_values(panel: Panel, recent: np.ndarray, period: float) -> np.ndarray:
    """Return the value that each ``[series, phase]`` of a cycle nearly always has, or else NaN.

    A cycle does not count if the panel's series is zero throughout it, as in a refurbishment.
    """
    if period != round(period):  # The phases of such a cycle do not repeat.
        return np.full((len(recent), 1), np.nan)
    sizes = by_phase(np.abs(panel.tail(recent.shape[1])), round(period))  # [series, phase, cycle]
    folded = np.where((sizes > 0).any(1, keepdims=True), by_phase(recent, round(period)), np.nan)
    median = nan_median(folded)
    needed = np.maximum(_NEARLY_ALWAYS * count_observed(folded), _MIN_REPEATS)
    return np.where((folded == median[..., None]).sum(-1) >= needed, median, np.nan)


def commonest(codes: np.ndarray) -> np.ndarray:
    """Return the commonest value of each row, as ``[row, 1]``."""
    ordered, position = np.sort(codes, axis=1), np.arange(codes.shape[1])
    begins = np.diff(ordered, axis=1, prepend=np.nan) != 0
    run = position - np.maximum.accumulate(np.where(begins, position, 0), axis=1)
    return np.take_along_axis(ordered, run.argmax(axis=1)[:, None], 1)
