"""The cycles of a right-aligned history ``[series, time]``. Position -1 is the latest step.

No result depends on how far a row is padded, so a series reads the same alone as among others.
"""

from __future__ import annotations

import numpy as np

from forecastle.core.history import History
from forecastle.core.nanops import nan_mean, zero_filled

_PROFILE_CYCLES = 32
_CYCLE_FADE = 0.9  # the weight of a cycle in the profile, relative to the next
_WHITENING = 0.8  # full differencing would bury a long smooth cycle in the noise
_LONGEST_LAG = 0.6  # of the history, so that most of a cycle has been seen twice


def phase_of(positions: np.ndarray, period: float) -> np.ndarray:
    """The column of ``seasonal_profile`` that each position falls in."""
    return ((positions + 0.5) % period * (round(period) / period)).astype(int)


def seasonal_profile(values: np.ndarray, period: float) -> np.ndarray:
    """``[series, phase]``: the harmonics on which the odd and the even cycles agree."""
    width = round(period)
    values = values[:, -round(_PROFILE_CYCLES * period) :]
    length = values.shape[1]
    if length <= width:
        return np.zeros((len(values), width), np.float32)
    slope = nan_mean(values[:, width:] - values[:, :-width], 0.0)[:, None] / width
    level = values - (slope * np.arange(-length, 0)).astype(np.float32)
    first = np.isnan(values).argmin(1)[:, None] - length
    start = np.minimum(np.maximum(np.arange(-length, 0) - width // 2, first), -width)
    departures = level - History(level).mean(start, start + width)

    cycles = np.arange(max(int(np.ceil(length / period)), 2))
    columns = length - np.rint((cycles[:, None] + 1) * period).astype(int) + np.arange(width)
    folded = departures[:, columns.clip(0, length - 1)]  # [series, cycle, phase]
    seen = ~np.isnan(folded) & (columns >= 0) & (columns < length)
    weights = seen * (_CYCLE_FADE**cycles).astype(np.float32)[:, None]
    weighted = np.where(seen, folded, 0) * weights
    odd, even, both = (
        np.fft.rfft(weighted[:, part].sum(1) / np.maximum(weights[:, part].sum(1), 1e-9))
        for part in (slice(0, None, 2), slice(1, None, 2), slice(None))
    )
    shared, power = _pooled((odd * even.conj()).real), _pooled(np.abs(both) ** 2)
    gain = np.clip(shared / (power + 1e-9), 0, 1)
    gain[:, 0] = 0
    return np.fft.irfft(both * gain, width).astype(np.float32)


def without_phase_means(values: np.ndarray, period: int) -> np.ndarray:
    """Less the mean slope and each phase's mean. Crude beside a profile, and far quicker."""
    time = np.arange(-values.shape[1], 0)
    slope = nan_mean(values[:, period:] - values[:, :-period], 0.0)[:, None] / period
    level = values - slope.astype(values.dtype) * time.astype(values.dtype)
    if period > 1:
        level -= phase_means(level, period).take(time % period, axis=1)
    return level


def phase_means(values: np.ndarray, period: int) -> np.ndarray:
    """``[series, phase]``, 0 where a phase is never observed. Phase 0 is the next step's."""
    total = phase_sums(values, period)
    if np.isnan(total).any():
        return phase_sums(zero_filled(values), period) / np.maximum(phase_counts(values, period), 1)
    visits = (values.shape[-1] + np.arange(period)) // period
    return total / np.maximum(visits, 1).astype(total.dtype)


def phase_counts(values: np.ndarray, period: int) -> np.ndarray:
    """``[series, phase]``, of the observed values; or ``[1, phase]`` if all series are alike."""
    observed = ~np.isnan(values)
    alike = len(values) and (observed == observed[0]).all()
    return phase_sums((observed[:1] if alike else observed).astype(values.dtype), period)


def phase_sums(values: np.ndarray, period: int) -> np.ndarray:
    cycles, spare = divmod(values.shape[-1], period)
    folded = values[..., spare:].reshape(*values.shape[:-1], cycles, period)
    total = np.ones(cycles, values.dtype) @ folded
    total[..., period - spare :] += values[..., :spare]
    return total


def _pooled(spectrum: np.ndarray) -> np.ndarray:
    """Each harmonic summed with its neighbours, of which a higher one has more."""
    harmonic = np.arange(spectrum.shape[1])
    reach = (harmonic + 1) // 3
    total = np.cumsum(spectrum, axis=1, dtype=float)
    high = np.minimum(harmonic + reach, harmonic[-1])
    return total[:, high] - total[:, np.maximum(harmonic - reach - 1, 0)]


def likeliest_period(correlation: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lag at which the correlation recovers most, and by how much. Each is ``[series, 1]``.

    It is not tested against noise: the network has learnt what such a lag is worth.
    """
    rho = _WHITENING * correlation[:, 1:2].clip(0, 1)
    lagged = (1 + rho**2) * correlation[:, 1:-1] - rho * (correlation[:, :-2] + correlation[:, 2:])
    lagged /= 1 + rho**2 - 2 * rho * correlation[:, 1:2]
    recovery = lagged - np.maximum(np.minimum.accumulate(lagged, axis=1), 0)
    recovery[np.arange(1, lagged.shape[1] + 1) > _LONGEST_LAG * lengths] = 0
    best, strength = recovery.argmax(1)[:, None], recovery.max(1, keepdims=True)
    return np.where(strength > 1e-3, best + 1, 0), np.maximum(strength, 0)
