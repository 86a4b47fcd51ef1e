"""Seasonal profiles of a right-aligned history ``[series, time]``. Position -1 is the latest step.

No result depends on how far a row is padded, so a series reads the same alone as among others.
"""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import along_rows, nan_mean, window_means, zero_filled

_PROFILE_CYCLES = 32
_CYCLE_FADE = 0.9  # the weight of a cycle in the profile, relative to the next
_WHITENING = 0.8  # full differencing would bury a long smooth cycle in the noise
_LONGEST_LAG = 0.6  # of the history, so that most of a cycle has been seen twice


def phase_of(positions: np.ndarray, period: float) -> np.ndarray:
    """Return the column of ``seasonal_profile`` that each position falls in."""
    return ((positions + 0.5) % period * (round(period) / period)).astype(int)


def seasonal_profile(values: np.ndarray, period: float) -> np.ndarray:
    """Estimate the seasonal profile ``[series, phase]``.

    Each harmonic is shrunk according to how well the odd and the even cycles agree on it.
    """
    width = round(period)
    values = values[:, -round(_PROFILE_CYCLES * period) :]
    length = values.shape[1]
    if length <= width:
        return np.zeros((len(values), width), np.float32)
    time = np.arange(length)
    level = values - seasonal_slope(values, width).astype(np.float32) * time.astype(np.float32)
    # Near either end of a series, the mean of a cycle stops at that end.
    first = np.isnan(values).argmin(1)[:, None]
    start = np.minimum(np.maximum(time - width // 2, first), length - width)
    departures = level - along_rows(window_means(level, width), start)

    cycles = np.arange(max(int(np.ceil(length / period)), 2))
    columns = length - np.rint((cycles[:, None] + 1) * period).astype(int) + np.arange(width)
    folded = departures.take(columns, 1, mode="clip")  # [series, cycle, phase]
    seen = ~np.isnan(folded) & (columns >= 0) & (columns < length)
    weights = np.array([1 - cycles % 2, cycles % 2, cycles >= 0]) * _CYCLE_FADE**cycles
    total, weight = (
        weights.astype(np.float32) @ array
        for array in (np.where(seen, folded, 0), seen.astype(np.float32))
    )
    odd, even, both = np.fft.rfft(total / np.maximum(weight, 1e-9)).transpose(1, 0, 2)
    shared, power = _pooled(np.array([odd * even.conj(), both * both.conj()]).real)
    gain = np.clip(shared / (power + 1e-9), 0, 1)
    gain[:, 0] = 0
    return np.fft.irfft(both * gain, width).astype(np.float32)


def seasonal_slope(values: np.ndarray, period: int) -> np.ndarray:
    """Return the slope ``[series, 1]`` from the changes over one cycle, which no season affects."""
    return nan_mean(values[:, period:] - values[:, :-period], 0.0)[:, None] / period


def phase_means(values: np.ndarray, period: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the profile ``[..., phase]``: each phase's mean, or 0 where it is never observed.

    Phase 0 is that of the next step. With ``weights [..., time]`` no value may be missing.
    """
    if weights is not None:
        return phase_sums(values * weights, period) / (phase_sums(weights, period) + 1e-9)
    return phase_sums(zero_filled(values), period) / np.maximum(phase_counts(values, period), 1)


def repeated(profile: np.ndarray, length: int, horizon: int = 0) -> np.ndarray:
    """Repeat a profile over the last ``length`` steps of the history and over the horizon."""
    return profile.take(np.arange(-length, horizon) % profile.shape[-1], axis=-1)


def phase_counts(values: np.ndarray, period: int) -> np.ndarray:
    """Count the observed values of each phase."""
    return phase_sums((~np.isnan(values)).astype(values.dtype), period)


def phase_sums(values: np.ndarray, period: int) -> np.ndarray:
    """Add up the values of each phase."""
    cycles, spare = divmod(values.shape[-1], period)
    folded = values[..., spare:].reshape(*values.shape[:-1], cycles, period)
    total = np.ones(cycles, values.dtype) @ folded
    total[..., period - spare :] += values[..., :spare]
    return total


def harmonic_waves(time: np.ndarray, period: float, harmonics: np.ndarray) -> np.ndarray:
    """Return ``[time, 2 * harmonic]``: the cosines of a cycle's harmonics, and then the sines."""
    angles = 2 * np.pi * time[:, None] * harmonics / period
    return np.hstack([np.cos(angles), np.sin(angles)])


def _pooled(spectrum: np.ndarray) -> np.ndarray:
    """Sum each harmonic with its neighbours, over a band that widens with the frequency."""
    harmonic = np.arange(spectrum.shape[-1])
    reach = (harmonic + 1) // 3
    total = spectrum.cumsum(-1, dtype=float)
    high = np.minimum(harmonic + reach, harmonic[-1])
    return total[..., high] - total[..., np.maximum(harmonic - reach - 1, 0)]


def likeliest_period(correlation: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lag at which the autocorrelation rebounds most, and the size of the rebound.

    Both are ``[series, 1]``. There is no significance test, because PriorNet has learnt how far to
    trust such a lag.
    """
    rho = _WHITENING * correlation[:, 1:2].clip(0, 1)
    lagged = (1 + rho**2) * correlation[:, 1:-1] - rho * (correlation[:, :-2] + correlation[:, 2:])
    lagged /= 1 + rho**2 - 2 * rho * correlation[:, 1:2]
    recovery = lagged - np.maximum(np.minimum.accumulate(lagged, axis=1), 0)
    recovery[np.arange(1, lagged.shape[1] + 1) > _LONGEST_LAG * lengths] = 0
    best, strength = recovery.argmax(1)[:, None], recovery.max(1, keepdims=True)
    return np.where(strength > 1e-3, best + 1, 0), np.maximum(strength, 0)
