"""Statistics along the last axis of arrays with missing values, without warnings or loops."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Sorting these takes 1 ms, while importing SciPy's filter takes 150 ms.
_MAX_SORTED_VALUES = 300_000
# Values are clipped at this many mean absolute deviations. Otherwise two outliers would make a peak
# in the autocorrelation at their distance.
_REINED_DEVIATIONS = 5


def count_true(marked: np.ndarray) -> np.ndarray:
    """Count the True values. NumPy adds them several times faster as narrow integers."""
    return marked.view(np.uint8).sum(-1, np.uint32).astype(int)


def count_observed(values: np.ndarray) -> np.ndarray:
    return values.shape[-1] - count_true(np.isnan(values))


def nan_mean(values: np.ndarray, empty: float | np.ndarray = np.nan, axis: int = -1) -> np.ndarray:
    total = _sums(values, axis)
    if values.shape[axis] and not np.count_nonzero(np.isnan(total)):
        return np.asarray(total / np.int64(values.shape[axis]))
    count = count_observed(values if axis == -1 else np.moveaxis(values, axis, -1))
    return np.where(count > 0, _sums(zero_filled(values), axis) / np.maximum(count, 1), empty)


def _sums(values: np.ndarray, axis: int) -> np.ndarray:
    """Add up along an axis. ``einsum`` does short rows several times faster than ``sum``."""
    if axis == -1 and values.dtype.kind == "f":
        return np.einsum("...t->...", values)
    return values.sum(axis)


def centred(values: np.ndarray) -> np.ndarray:
    """Subtract each row's mean, and keep the precision of the values."""
    return values - nan_mean(values, 0.0)[..., None].astype(values.dtype)


def zero_filled(values: np.ndarray) -> np.ndarray:
    """Replace NaN by 0. ``np.nan_to_num`` also looks for infinities, and is slower."""
    filled = np.array(values)
    np.copyto(filled, 0, where=np.isnan(filled))
    return filled


def zero_share(values: np.ndarray, empty: float = np.nan) -> np.ndarray:
    """Return the share of the observed values that are zero."""
    count = count_observed(values)
    return np.where(count > 0, count_true(values == 0) / np.maximum(count, 1), empty)


def is_flag(values: np.ndarray) -> np.ndarray:
    """Tell whether every observed value is 0 or 1. The last axis is kept, with size 1."""
    return ((values == 0) | (values == 1) | np.isnan(values)).all(-1, keepdims=True)


def is_whole(values: np.ndarray) -> np.ndarray:
    """Tell whether every observed value is a whole number. The last axis is kept, with size 1."""
    return ((values == np.rint(values)) | np.isnan(values)).all(-1, keepdims=True)


def unit_range(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale each row from 0 to 1 in single precision, and also return its range ``[row, 1]``."""
    low, high = (extreme.reduce(values, axis=1, keepdims=True) for extreme in (np.fmin, np.fmax))
    unit = high - low + 1e-300
    return in_single_precision(values, low, unit), unit


def in_single_precision(values: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return ``(values - origin) / unit``, rounded only at the end."""
    departures = values - origin
    return np.multiply(departures, 1 / unit, out=np.empty(departures.shape, np.float32))


def along_rows(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return ``np.take_along_axis`` on the last axis, through one flat index, which is much faster.

    No column may be negative.
    """
    rows, width = values.shape[:-1], values.shape[-1]
    return values.take(columns + width * np.arange(math.prod(rows)).reshape(*rows, 1))


def forward_fill(values: np.ndarray) -> np.ndarray:
    if not (missing := np.isnan(values)).any():
        return values.copy()
    source = np.where(missing, 0, np.arange(values.shape[-1]))
    return along_rows(values, np.maximum.accumulate(source, axis=-1))


def fill_both_ways(values: np.ndarray) -> np.ndarray:
    filled = forward_fill(values)
    first = along_rows(filled, np.isnan(filled).argmin(-1)[..., None])
    np.copyto(filled, first, where=np.isnan(filled))
    return filled


def nan_quantiles(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return the quantiles, with the levels last. ``np.nanquantile`` loops over rows in Python."""
    ordered = np.sort(values, axis=-1)
    complete = not np.isnan(ordered[..., -1]).any()
    count = ordered.shape[-1] if complete else count_observed(ordered)[..., None]
    last = np.maximum(count - 1, 0)
    position = last * np.asarray(levels)
    below = position.astype(int)
    low, high = (
        ordered[..., ranks] if complete else along_rows(ordered, ranks)
        for ranks in (below, np.minimum(below + 1, last))
    )
    return low + (position - below) * (high - low)


def weighted_quantiles(
    values: np.ndarray, weights: np.ndarray, levels: Sequence[float]
) -> np.ndarray:
    """Return the smallest observed values whose cumulative weight reaches each level."""
    order = np.argsort(values, axis=-1)
    mass = np.take_along_axis(np.where(np.isnan(values), 0.0, weights), order, -1).cumsum(-1)
    reached = np.stack([(mass < level * mass[..., -1:]).sum(-1) for level in levels], -1)
    return np.take_along_axis(values, np.take_along_axis(order, reached, -1), -1)


def by_phase(values: np.ndarray, period: int) -> np.ndarray:
    """Fold ``[series, time]`` into ``[series, phase, cycle]``. Phase 0 is the next step's."""
    padding = np.full((len(values), -values.shape[1] % period), np.nan, values.dtype)
    padded = np.concatenate([padding, values], axis=1)
    return padded.reshape(len(values), padded.shape[1] // period, period).transpose(0, 2, 1)


def centred_mean(values: np.ndarray, width: int, least: float = 1.0) -> np.ndarray:
    """Return a centred moving average, NaN where less than ``least`` of its weight is observed."""
    return moving_average(~np.isnan(values), width, least)(values)


def moving_average(
    observed: np.ndarray, width: int, least: float
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that gives the ``centred_mean`` of values observed in these places."""
    length, half = observed.shape[1], width // 2

    def sums_around(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(places), length + 2 * half), np.result_type(values, np.float32))
        np.copyto(padded[:, half : half + length], values, where=places)
        sums = _window_sums(padded, width)
        return sums if width % 2 else (sums[:, 1:] + sums[:, :-1]) / 2

    counted = observed[:1] if observed.all() else observed
    count = sums_around(counted, counted)
    count[count < max(least * width - 1e-6, 0.25)] = np.nan
    return lambda values: sums_around(values, observed) / count


def window_means(values: np.ndarray, width: int) -> np.ndarray:
    """Return the mean of the observed values in each ``width`` neighbouring columns, or NaN."""
    if not (missing := np.isnan(values)).any():
        return _window_sums(values, width) / width
    with np.errstate(invalid="ignore"):
        count = _window_sums((~missing).astype(values.dtype), width)
        return _window_sums(zero_filled(values), width) / count


def _window_sums(values: np.ndarray, width: int) -> np.ndarray:
    """Sum each window of ``width`` columns by doubling, faster and more exactly than ``cumsum``."""
    if width == 1:
        return values
    halves = _window_sums(values, half := width // 2)
    if width % 2 == 0:
        return halves[:, :-half] + halves[:, half:]
    return halves[:, : -half - 1] + halves[:, half:-1] + values[:, width - 1 :]


def fit_lines(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's least-squares line, as its value at column 0 and its slope."""
    time, observed = np.arange(values.shape[-1], dtype=float), 1.0 * ~np.isnan(values)
    count, level = np.maximum(_sums(observed, -1), 1), nan_mean(values, 0.0)
    centre = observed @ time / count
    departures = zero_filled(values - level[..., None])
    slope = (departures @ time - centre * _sums(departures, -1)) / np.maximum(
        observed @ time**2 - count * centre**2, 1e-9
    )
    return level - slope * centre, slope


def autocorrelation(values: np.ndarray, lags: int | None = None) -> np.ndarray:
    """Return the autocorrelation ``[series, lag]`` up to ``lags``, or else up to the length.

    Outliers are clipped first.
    """
    reined = centred(values)
    reach = _REINED_DEVIATIONS * nan_mean(np.abs(reined), 0.0)[:, None].astype(np.float32)
    reined, length = zero_filled(reined.clip(-reach, reach)), values.shape[1]
    lags = length if lags is None else lags
    size = min(base << math.ceil(math.log2((length + lags + 4) / base)) for base in (2, 3, 5))
    spectrum = np.fft.rfft(reined, size)
    products = np.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[:, : max(lags, 3) + 1]
    return products / (products[:, :1] + 1e-6)


def nan_median(values: np.ndarray, empty: float = np.nan) -> np.ndarray:
    median = nan_quantiles(values, [0.5])[..., 0] if values.shape[-1] else nan_mean(values)
    return np.where(np.isnan(median), empty, median)


def packed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Move each row's observed values to its end, and also return the columns they came from."""
    observed = ~np.isnan(values)
    if (observed[:, 1:] >= observed[:, :-1]).all():
        return values, None
    order = np.argsort(observed, axis=1, kind="stable")
    return along_rows(values, order), order


def unpacked(values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    if order is None:
        return values
    result = np.empty_like(values)
    np.put_along_axis(result, order, values, 1)
    return result


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    """Return the median of the ``width`` nearest observed values, where ``width`` is odd.

    Near either end the window stops at the end. A row with fewer values gets their median.
    """
    dense, order = packed(values)
    length, half = dense.shape[1], width // 2
    count = count_observed(dense)
    # The rows are filtered end to end, and windows that span two rows are then overwritten.
    medians = _median_filter(zero_filled(dense).ravel(), width).reshape(dense.shape)
    last = max(length - 1 - half, 0)
    medians[:, last:] = medians[:, [last]]
    first = np.minimum(length - count + half, last)[:, None]
    np.copyto(medians, along_rows(medians, first), where=np.arange(length) < first)
    if (short := count < width).any():
        medians[short] = nan_median(dense[short])[:, None]
    medians[np.isnan(dense)] = np.nan
    return unpacked(medians, order)


def _median_filter(values: np.ndarray, width: int) -> np.ndarray:
    if "scipy.ndimage" in sys.modules or values.size * width > _MAX_SORTED_VALUES:
        from scipy.ndimage import median_filter

        return median_filter(values, width)
    windows = sliding_window_view(np.pad(values, width // 2), width)
    return np.sort(windows)[:, width // 2].copy()


def shifted(values: np.ndarray, steps: int) -> np.ndarray:
    """Lag the values by ``steps``, or lead them if that is negative, and pad with NaN."""
    result, length = np.empty_like(values), values.shape[-1]
    if steps >= 0:
        result[..., :steps], result[..., steps:] = np.nan, values[..., : max(length - steps, 0)]
    else:
        result[..., steps:], result[..., :steps] = np.nan, values[..., -steps:]
    return result


def cells_of(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the True cells, faster than ``np.nonzero`` on a matrix."""
    return np.divmod(np.flatnonzero(marked), max(marked.shape[1], 1))


def runs(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, first column and stop of each unbroken run of True."""
    rows, columns = cells_of(np.diff(marked, axis=1, prepend=False, append=False))
    return rows[::2], columns[::2], columns[1::2]
