"""Seasonal and covariate effects of each series, estimated before any smoothing.

Every effect is shrunk towards zero by the evidence for it, so that nothing has to be switched on
or off. Arrays are ``[series, time]`` with the latest step last, and effects run on through the
horizon.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forecastle.models.matrices import by_phase, centred_mean, nan_mean

_HARMONICS = 10
_LONGEST_PROFILE = 30


def estimate_effects(
    values: np.ndarray, periods: Sequence[float], covariates: np.ndarray | None, horizon: int
) -> np.ndarray:
    """The sum of all effects as ``[series, time + horizon]``."""
    length = values.shape[1]
    seasonal = np.zeros((len(values), length + horizon))
    driven = np.zeros_like(seasonal)
    if covariates is not None:
        driven = _covariate_effect(values, covariates, periods)
    for period in periods:
        rest = values - (seasonal + driven)[:, :length]
        if period != round(period) and period > _LONGEST_PROFILE:
            # Near the ends the moving average holds part of the cycle, so the two take turns.
            wave = np.zeros_like(seasonal)
            for _ in range(3):
                trend = centred_mean(rest - wave[:, :length], round(period), least=0.3)
                wave = _harmonic_effect(rest - trend, period, horizon)
            seasonal += wave
        else:
            seasonal += _profile_effect(rest, round(period), horizon)
    if covariates is not None and periods:
        driven = _covariate_effect(values - seasonal[:, :length], covariates, periods)
    return seasonal + driven


def _profile_effect(values: np.ndarray, period: int, horizon: int) -> np.ndarray:
    """Classical decomposition: one index per phase, from the values less their moving average."""
    length = values.shape[1]
    folded = by_phase(values - centred_mean(values, period, least=0.7), period)
    counts = (~np.isnan(folded)).sum(-1)
    profile = nan_mean(folded, 0.0)
    freedom = counts.sum(-1) - (counts > 0).sum(-1)
    noise = np.nansum((folded - profile[..., None]) ** 2, axis=(1, 2)) / np.maximum(freedom, 1)
    profile -= profile.mean(-1, keepdims=True)
    signal = (counts * profile**2).sum(-1) / (period - 1)
    trust = _trust(noise / np.maximum(signal, 1e-300)) * (freedom >= max(period / 4, 2))
    return (profile * trust[:, None])[:, np.arange(-length, horizon) % period]


def _harmonic_effect(values: np.ndarray, period: float, horizon: int) -> np.ndarray:
    """A smooth cycle whose length is not a whole number of steps, such as a year of days."""
    length = values.shape[1]
    count = (~np.isnan(values)).sum(-1)
    if not (seen := count >= 1.75 * period).any():
        return np.zeros((len(values), length + horizon))
    observed, rest = ~np.isnan(values), np.nan_to_num(values)
    angles = (
        np.arange(-length, horizon)[:, None] * np.arange(1, _HARMONICS + 1) * 2 * np.pi / period
    )
    waves = np.exp(1j * angles)
    # Each cycle gives its own estimate of a wave; what they agree on is signal.
    cycles = np.arange(length)[::-1] // period
    estimates, sizes = [], []
    for cycle in np.unique(cycles):
        inside = cycles == cycle
        size = observed[:, inside].sum(-1, keepdims=True)
        estimates.append(2 * rest[:, inside] @ waves[:length][inside].conj() / np.maximum(size, 1))
        sizes.append(np.where(size >= period / 2, size / period, 0.0))
    each, weight = np.array(estimates), np.array(sizes)
    total, used = np.maximum(weight.sum(0), 1e-9), (weight > 0).sum(0)
    amplitude = (weight * each).sum(0) / total
    noise = (weight * np.abs(each - amplitude) ** 2).sum(0) / np.maximum(used - 1, 1) / total
    noise = (noise + centred_mean(noise, 3, least=0.5)) / 2
    amplitude *= _trust(noise / np.maximum(np.abs(amplitude) ** 2, 1e-300)) * (
        seen[:, None] & (used > 1)
    )
    return (amplitude @ waves.T).real


def _trust(noise_share: np.ndarray) -> np.ndarray:
    """A James-Stein factor, a little stricter so that pure noise mostly gets none."""
    return np.clip(1 - 1.3 * noise_share, 0, 1)


def _covariate_effect(
    values: np.ndarray, covariates: np.ndarray, periods: Sequence[float]
) -> np.ndarray:
    """Ridge regression of local deviations on the covariates' local deviations."""
    series, length = values.shape
    past = np.where(np.isnan(values)[..., None], np.nan, covariates[:, :length])
    centre = nan_mean(past, 0.0, axis=1)[:, None]
    spread = np.sqrt(nan_mean((past - centre) ** 2, 0.0, axis=1))[:, None]
    varies = spread > 1e-9 * np.abs(centre)
    standard = np.nan_to_num((covariates - centre) / np.where(varies, spread, np.inf)).clip(-8, 8)

    width = 2 * round(periods[0]) + 1 if periods and periods[0] < _LONGEST_PROFILE else 21
    inputs = np.where(np.isnan(values)[..., None], np.nan, standard[:, :length])
    inputs = inputs.transpose(0, 2, 1).reshape(-1, length)
    inputs = np.nan_to_num(inputs - centred_mean(inputs, width, 0.0)).reshape(series, -1, length)
    outputs = np.nan_to_num(values - centred_mean(values, width, 0.0))
    gram = inputs @ inputs.transpose(0, 2, 1) + 2.0 * np.eye(inputs.shape[1])
    moment = inputs @ outputs[..., None]
    slopes = np.linalg.solve(gram, moment)
    explained, total = (slopes * moment).sum((1, 2)), (outputs**2).sum(-1)
    used = varies.sum((1, 2))
    freedom = (~np.isnan(values)).sum(-1) - used - 1
    noise = (total - explained) / np.maximum(freedom, 1) * used
    trust = _trust(noise / np.maximum(explained, 1e-300)) * (freedom > 2)
    return (standard @ slopes)[..., 0] * trust[:, None]
