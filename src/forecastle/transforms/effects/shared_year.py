"""Learn the yearly pattern that a panel's series share, though each is too noisy to show it.

These are group seasonal indices. A date's index comes from the other years alone, so a regression
on it measures how much of it repeats.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.clocks import DAY, YEAR
from forecastle.core.nanops import centred_mean, zero_filled

_YEARS = 5  # on either side; a pattern from further away has often changed


@dataclass(frozen=True, eq=False)
class SharedYear:
    first_day: int
    departures: np.ndarray  # [day], the mean departure from the yearly mean; NaN if unknown

    @classmethod
    def of(cls, values: np.ndarray, days: np.ndarray, span: int, year: int) -> SharedYear:
        """Average ``values [series, time]``, whose steps of ``span`` days begin on ``days``."""
        departures = values - centred_mean(values, year, least=0.0)
        seen = ~np.isnan(departures)
        days = np.broadcast_to(days, values.shape)[seen]
        covered = (days[:, None] - days.min() + np.arange(span)).ravel()
        sums = np.bincount(covered, departures[seen].repeat(span))
        return cls(int(days.min()), sums / np.bincount(covered))

    def index(self, days: np.ndarray, grid: int) -> np.ndarray:
        """Return the seasonal index of steps that run from ``days[0]`` up to ``days[1]``.

        With a ``grid`` of 7, the other years are aligned by weekday.
        """
        parts = np.array([zero_filled(self.departures), ~np.isnan(self.departures)])
        running, totals = np.pad(parts.cumsum(1), ((0, 0), (1, 0))), np.zeros((2, *days.shape[1:]))
        for years in (*range(-_YEARS, 0), *range(1, _YEARS + 1)):
            shift = round(years * YEAR / DAY / grid) * grid - self.first_day
            first, stop = (days + shift).clip(0, len(self.departures))
            totals += running[:, stop] - running[:, first]
        return np.asarray(totals[0] / np.maximum(totals[1], 1))
