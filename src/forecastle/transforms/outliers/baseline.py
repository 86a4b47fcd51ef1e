"""The ordinary course of a series, estimated so that no odd value can bend it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecastle.core.intermittency import is_intermittent
from forecastle.core.nanops import (
    along_rows,
    by_phase,
    by_row,
    count_observed,
    is_whole,
    nan_median,
    nan_quantiles,
    quantiles_of_sorted,
    zero_filled,
)

_FAR_LAG = 15  # over so many steps a slope stands out of the noise
_ODD_SHARE = 0.05  # of the values; anything more common than this is part of the noise
_PER_QUARTILE = 1.1  # 0.87 would be exact, but so low a quantile is itself noisy
_FEW_ODD, _FEW_ODD_IN = (2, 5), 8  # but in a short series one in eight may be, from two to five
NORMAL_MEDIAN, _NORMAL_TAIL = 0.6745, 1.96  # of absolute normal noise, at 50% and 95%
# Of each cycle, the shortest first. From fewer, a long one would mostly be a copy of the noise.
_MIN_CYCLES = (1.9, 3.9, 3.9)
_NEAR_OVER_FAR = 2  # the slope of single steps is believed up to this multiple of the far one
_SLIVER = 1e-3  # of the level, which is about what rounding leaves
_PARTIAL_CYCLE = 0.25  # of its phases missing


@dataclass(frozen=True, eq=False)
class Baseline:
    """A series on the scale where its noise is even, split into a seasonal pattern and the rest.

    For a series that is never negative that is the square root, which lies between additive and
    multiplicative noise and is exact for counts.
    """

    rooted: np.ndarray  # [series, 1]
    season: np.ndarray  # [series, time]
    rest: np.ndarray  # [series, time], NaN where a value is missing
    slope: np.ndarray  # [series, 1], the usual change of ``rest`` in a step
    resolution: np.ndarray  # [series, 1], the least noise that is believed
    sparse: np.ndarray  # [series]

    @classmethod
    def of(cls, values: np.ndarray, cycles: Sequence[int]) -> Baseline:
        rooted = np.fmin.reduce(values, axis=1, keepdims=True) >= 0
        signal = by_row(rooted, np.sqrt(np.abs(values)), values)
        count = count_observed(values)[..., None]
        # Most single steps of a sawtooth rise too, so the slope must also show from afar.
        near, far = (_usual_slope(signal, lag) for lag in (1, _FAR_LAG))
        steepest = _NEAR_OVER_FAR * np.abs(far)
        slope = np.where(count > 2 * _FAR_LAG, np.clip(near, -steepest, steepest), near)
        season = np.zeros_like(signal)
        for period, least in zip(cycles, _MIN_CYCLES, strict=False):
            if not (seen := count >= least * period).any():
                break
            slope = np.where(seen, _usual_slope(signal, period), slope)
            level = signal - season - slope * np.arange(-signal.shape[1], 0)
            season += seen * _median_profile(level, period)
        size = nan_median(np.abs(signal), 0.0)[:, None]
        whole = is_whole(values)
        # One unit of a count is never odd, nor a sliver of a series that has no noise at all.
        one_unit = np.where(rooted, 0.5 / np.maximum(size, 1) ** 0.5, 0.5)
        resolution = np.maximum(whole * one_unit, _SLIVER * size) + 1e-300
        return cls(rooted, season, signal - season, slope, resolution, is_intermittent(values))

    def take(self, rows: np.ndarray) -> Baseline:
        return Baseline(*(each[rows] for each in vars(self).values()))

    def put(self, rows: np.ndarray, other: Baseline) -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows] = new

    def inward(self, values: np.ndarray) -> np.ndarray:
        return by_row(self.rooted, np.sqrt(np.abs(values)), values)

    def outward(self, signal: np.ndarray) -> np.ndarray:
        """Back on the series' own scale."""
        squares = np.maximum(signal, 0)
        return by_row(self.rooted, np.square(squares, out=squares), signal)

    def in_single_precision(self, values: np.ndarray) -> np.ndarray:
        """For tests that ignore level and scale, and are much quicker in half the memory."""
        centred = values - nan_median(values, 0.0)[:, None]
        return (centred / (self.resolution / _SLIVER)).astype(np.float32)

    @property
    def line(self) -> np.ndarray:
        return self.slope * np.arange(-self.rest.shape[1], 0)


def noise_level(errors: np.ndarray) -> np.ndarray:
    """A standard deviation along the last axis that ignores a few odd errors, and no more.

    Where large errors are common, as with frequent promotions, they set the level.
    """
    return noise_levels(errors)[0]


def noise_levels(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``noise_level``, and a quiet one for which a quarter of the errors may be odd."""
    ordered = np.abs(errors)
    ordered.sort(axis=-1)
    last = np.maximum(count_observed(errors)[..., None] - 1, 0)
    odd = np.maximum((_ODD_SHARE * last).astype(int), np.clip(last // _FEW_ODD_IN, *_FEW_ODD))
    middle, tail = (along_rows(ordered, np.maximum(rank, 0)) for rank in (last // 2, last - odd))
    usual = np.fmax(middle / NORMAL_MEDIAN, tail / _NORMAL_TAIL)
    return usual, np.fmin(usual, _PER_QUARTILE * quantiles_of_sorted(ordered, [0.75]))


def _usual_slope(signal: np.ndarray, lag: int) -> np.ndarray:
    return nan_median(signal[:, lag:] - signal[:, :-lag], 0.0)[:, None] / lag


def _median_profile(level: np.ndarray, period: int) -> np.ndarray:
    """``[series, time]``. Of two cycles that disagree, the less remarkable one is believed."""
    folded = by_phase(level, period)
    centres = nan_quantiles(folded.transpose(0, 2, 1), [0.5])[..., 0]
    # The middle of part of a cycle is not its level, so such a cycle borrows the next one's.
    partial = np.isnan(folded).mean(1)[:, :-1] > _PARTIAL_CYCLE
    centres[:, :-1] = np.where(partial & ~np.isnan(centres[:, 1:]), centres[:, 1:], centres[:, :-1])
    ordered = np.sort(folded - centres[:, None], axis=-1)
    count = count_observed(ordered)[..., None]
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, -1)
    high = np.take_along_axis(ordered, np.minimum(count // 2, ordered.shape[-1] - 1), -1)
    profile = np.where(count > 2, (low + high) / 2, np.clip(0, low, high))[..., 0]
    return zero_filled(profile)[:, np.arange(-level.shape[1], 0) % period]
