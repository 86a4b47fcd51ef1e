"""Statistics along the last axis of arrays with missing values, without warnings or loops."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np


def nan_mean(values: np.ndarray, empty: float | np.ndarray = np.nan, axis: int = -1) -> np.ndarray:
    observed = ~np.isnan(values)
    count = observed.sum(axis)
    return np.where(
        count > 0, np.where(observed, values, 0).sum(axis) / np.maximum(count, 1), empty
    )


def zero_share(values: np.ndarray, empty: float = np.nan) -> np.ndarray:
    """The share of the observed values that are zero."""
    return nan_mean(np.where(np.isnan(values), np.nan, values == 0), empty)


def forward_fill(values: np.ndarray) -> np.ndarray:
    source = np.where(np.isnan(values), 0, np.arange(values.shape[-1]))
    return np.take_along_axis(values, np.maximum.accumulate(source, axis=-1), -1)


def fill_both_ways(values: np.ndarray) -> np.ndarray:
    return forward_fill(forward_fill(values)[..., ::-1])[..., ::-1]


def nan_quantiles(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """``np.nanquantile`` with the levels last; NumPy's own loops over rows in Python."""
    ordered = np.sort(values, axis=-1)
    last = np.maximum((~np.isnan(values)).sum(-1, keepdims=True) - 1, 0)
    position = last * np.asarray(levels)
    below = position.astype(int)
    low = np.take_along_axis(ordered, below, -1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), -1)
    return low + (position - below) * (high - low)


def weighted_quantiles(
    values: np.ndarray, weights: np.ndarray, levels: Sequence[float]
) -> np.ndarray:
    """The smallest observed values whose cumulative weight reaches each level."""
    order = np.argsort(values, axis=-1)
    mass = np.take_along_axis(np.where(np.isnan(values), 0.0, weights), order, -1).cumsum(-1)
    reached = np.stack([(mass < level * mass[..., -1:]).sum(-1) for level in levels], -1)
    return np.take_along_axis(values, np.take_along_axis(order, reached, -1), -1)


def by_phase(values: np.ndarray, period: int) -> np.ndarray:
    """Fold ``[series, time]`` into ``[series, phase, cycle]``. Phase 0 is the next step's."""
    padding = np.full((len(values), -values.shape[1] % period), np.nan, values.dtype)
    padded = np.concatenate([padding, values], axis=1)
    return padded.reshape(len(values), -1, period).transpose(0, 2, 1)


def centred_mean(values: np.ndarray, width: int, least: float = 1.0) -> np.ndarray:
    """A centred moving average, NaN where less than ``least`` of its weight is observed."""
    return moving_average(~np.isnan(values), width, least)(values)


def moving_average(
    observed: np.ndarray, width: int, least: float
) -> Callable[[np.ndarray], np.ndarray]:
    """``centred_mean`` for any values that are observed in these places."""
    (rows, length), half = observed.shape, width // 2

    def window_sums(array: np.ndarray | float) -> np.ndarray:
        padded = np.zeros((rows, length + 2 * half + 1))
        np.copyto(padded[:, half + 1 : half + 1 + length], array, where=observed)
        total = padded.cumsum(1)
        sums = total[:, width:] - total[:, :-width]
        return sums if width % 2 else (sums[:, 1:] + sums[:, :-1]) / 2

    count = window_sums(1.0)
    count[count < max(least * width - 1e-6, 0.25)] = np.nan
    return lambda values: window_sums(values) / count


def fit_lines(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's least-squares line, as its value at column 0 and its slope."""
    time = np.where(np.isnan(values), np.nan, np.arange(values.shape[-1]))
    centre, level = nan_mean(time, 0.0), nan_mean(values, 0.0)
    time -= centre[..., None]
    slope = nan_mean(time * (values - level[..., None]), 0.0) / np.maximum(
        nan_mean(time**2, 0.0), 1e-9
    )
    return level - slope * centre, slope
