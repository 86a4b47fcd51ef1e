"""A robust estimate of a series' normal behaviour, against which outliers are measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecastle.core.nanops import (
    along_rows,
    by_phase,
    cells_of,
    count_observed,
    is_whole,
    nan_median,
    packed,
    unpacked,
    zero_filled,
)
from forecastle.core.seasonality import repeated

NORMAL_MEDIAN = 0.6745  # the median absolute value of standard normal noise
_NORMAL_TAIL = 1.96  # its 95% quantile
_ODD_SHARE = 0.05  # of the values; anything more common than this is part of the noise
# The repeats that each cycle needs, shortest cycle first. With fewer, a long cycle's pattern would
# mostly be noise.
_CYCLES_FOR_PROFILE = (1.9, 3.9, 3.9)
_SLIVER = 1e-3  # the floor on the noise as a share of the level, about the size of rounding
_PARTIAL_CYCLE = 0.25  # a cycle is partial if more than this share of its phases is missing


@dataclass(frozen=True, eq=False)
class Baseline:
    """A series on a variance-stabilising scale, split into a season, a trend line and a level.

    For a series that is never negative the scale is the square root, which lies between additive
    and multiplicative noise and suits counts. The matrices are ``[series, time]``.
    """

    rooted: np.ndarray  # [series, 1]
    season: np.ndarray
    line: np.ndarray
    level: np.ndarray  # NaN where a value is missing
    size: np.ndarray  # [series, 1], the median absolute value
    resolution: np.ndarray  # [series, 1], the floor on the noise

    @classmethod
    def of(cls, values: np.ndarray, cycles: Sequence[int]) -> Baseline:
        rooted = np.fmin.reduce(values, axis=1, keepdims=True) >= 0
        signal = np.where(rooted, np.sqrt(np.abs(values)), values)
        count, time = count_observed(values)[:, None], np.arange(-values.shape[1], 0)
        season, slope = np.zeros_like(signal), _median_slope(signal, 1)
        for period, least in zip(cycles, _CYCLES_FOR_PROFILE, strict=False):
            if (seen := count >= least * period).any():
                slope = np.where(seen, _median_slope(signal, period), slope)
                season += seen * _median_profile(signal - season - slope * time, period)
        # A difference of one in a count is never an outlier, nor is a tiny one in a noiseless
        # series.
        size = nan_median(np.abs(signal), 0.0)[:, None]
        one_unit = is_whole(values) * 0.5 / np.sqrt(np.maximum(size * rooted, 1))
        resolution = np.maximum(one_unit, _SLIVER * size) + 1e-300
        line = slope * time
        return cls(rooted, season, line, signal - season - line, size, resolution)

    def inward(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.rooted, np.sqrt(np.abs(values)), values)

    def less(self, excess: np.ndarray) -> np.ndarray:
        """Return the series without an excess, on its own scale."""
        signal = self.season + self.line + self.level - excess
        return np.where(self.rooted, np.maximum(signal, 0) ** 2, signal)

    def seasonal_doubt(self, level: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the excess that seasonality could explain in some cells, if it grew with level."""
        row = cells_of(cells)[0]
        growth = np.abs((level[cells] + self.line[cells]) / self.size[row, 0] - 1)
        # A local level that lies in the pattern's trough shows only half of the growth.
        return 2 * zero_filled(growth * self.rooted[row, 0]) * np.ptp(self.season, axis=1)[row]

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The medians of the three observed levels before and after a step, ``[2, series, time]``.

        With only two levels, the further one is counted twice. With only one, it is the median.
        """
        dense, order = packed(self.level)
        first, rows = np.isnan(dense).argmin(1)[:, None], np.arange(len(dense))[:, None]
        padded = np.pad(dense, ((0, 0), (2, 2)), mode="edge")
        padded[rows, first + np.arange(2)] = dense[rows, first]
        one, two, three = padded[:, :-2], padded[:, 1:-1], padded[:, 2:]
        medians = np.maximum(np.minimum(one, two), np.minimum(np.maximum(one, two), three))
        medians = np.pad(medians, ((0, 0), (1, 1)), constant_values=np.nan)
        sides = medians[:, :-4], np.where(np.isnan(dense), np.nan, medians[:, 4:])
        return np.array([unpacked(side, order) for side in sides])

    @cached_property
    def noise(self) -> np.ndarray:
        """Two estimates ``[2, series, 1]`` of the one-step errors' standard deviation.

        The first comes from their median. The second comes from their tail, and ignores only a few
        extreme errors. Where large errors are common, as with frequent promotions, they set it.
        """
        errors = np.sort(np.abs(self.level - self.neighbours[0]))
        last = count_observed(errors)[:, None] - 1
        ranks = np.hstack([last // 2, last - 2 - (_ODD_SHARE * last).astype(int)])
        median, tail = along_rows(errors, ranks.clip(0)).T[..., None]
        quiet = np.fmax(median / NORMAL_MEDIAN, self.resolution)
        return np.array([quiet, np.fmax(quiet, tail / _NORMAL_TAIL)])


def _median_slope(signal: np.ndarray, lag: int) -> np.ndarray:
    return nan_median(signal[:, lag:] - signal[:, :-lag], 0.0)[:, None] / lag


def _median_profile(level: np.ndarray, period: int) -> np.ndarray:
    """Estimate the seasonal pattern ``[series, time]`` by the median of each phase.

    If only two cycles were seen and they disagree, the smaller departure is used.
    """
    folded = by_phase(level, period)
    centres = nan_median(folded.transpose(0, 2, 1))
    # The median of a partial cycle is not its level, so such a cycle uses that of the next one.
    partial = np.isnan(folded).mean(1)[:, :-1] > _PARTIAL_CYCLE
    centres[:, :-1] = np.where(partial & ~np.isnan(centres[:, 1:]), centres[:, 1:], centres[:, :-1])
    departures = folded - centres[:, None]
    # The median of two departures and a zero is the one that is nearer to zero, or zero.
    zero = np.where(count_observed(departures) == 2, 0, np.nan)
    return repeated(zero_filled(nan_median(np.dstack([departures, zero]))), level.shape[1])
