"""Seasonal and covariate effects of each series, estimated before any smoothing.

Every effect is shrunk towards zero by the evidence for it, so that nothing has to be switched on
or off. Arrays are ``[series, time]`` with the latest step last, and effects run on through the
horizon.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from forecastle.core.covariates import Moments
from forecastle.core.nanops import (
    centred,
    centred_mean,
    count_observed,
    moving_average,
    zero_filled,
)
from forecastle.core.regression import normal_equations, ridge_slopes
from forecastle.core.seasonality import phase_counts, phase_sums, repeated, seasonal_slope

_HARMONICS = 10  # resolves a year to about five weeks
_LONGEST_PROFILE = 30  # a longer cycle has too few values at each phase
_BAND = sum(np.eye(_HARMONICS, k=k) for k in (-1, 0, 1))
# Half of a harmonic's noise is its own estimate, and half is the average with its neighbours.
_NEIGHBOURS = (np.eye(_HARMONICS) + _BAND / np.sum(_BAND, axis=0)) / 2
# The share of a cycle that a moving average must have seen. Waves are refitted, and so need less.
_PROFILE_COVER, _WAVE_COVER = 0.7, 0.3
_CYCLES_FOR_WAVES = 1.75  # most of a wave must be seen twice
_STRICTNESS = 1.3  # above 1, so that pure noise mostly gets no effect at all
_MAX_SCORE = 8  # standard deviations; a covariate that has hardly varied must not explode
_LOCAL_STEPS = 21  # of the level that deviations are from, where no short cycle gives one
_RIDGE = 2.0  # steps of no effect, which keep a covariate that is seen once from fitting exactly


def estimate_effects(
    values: np.ndarray, periods: Sequence[float], covariates: np.ndarray
) -> np.ndarray:
    """Return the sum of all effects, given ``covariates [series, column, time + horizon]``."""
    length = values.shape[1]
    _, width, steps = covariates.shape
    effects = np.zeros((len(values), steps), values.dtype)
    horizon = steps - length
    rest = values
    if width and periods:  # a first estimate, to keep them out of the seasons
        rest = values - _covariate_effect(values, covariates, periods)[:, :length]
    for period in periods:
        if period == round(period) or period <= _LONGEST_PROFILE:
            effects += _profile_effect(rest - effects[:, :length], round(period), horizon)
        elif length >= _CYCLES_FOR_WAVES * period:
            effects += _harmonic_effect(rest - effects[:, :length], period, horizon)
    if width:
        effects += _covariate_effect(values - effects[:, :length], covariates, periods)
    return effects


def _profile_effect(values: np.ndarray, period: int, horizon: int) -> np.ndarray:
    """Classical decomposition: one index per phase, from the values less their moving average."""
    departures = values - centred_mean(values, period, least=_PROFILE_COVER)
    counts = phase_counts(departures, period)
    departures = zero_filled(departures)
    profile = phase_sums(departures, period) / np.maximum(counts, 1, dtype=float)
    freedom = counts.sum(-1) - (counts > 0).sum(-1)
    unexplained = np.vecdot(departures, departures) - np.vecdot(counts, profile**2)
    noise = np.maximum(unexplained, 0) / np.maximum(freedom, 1)
    profile = centred(profile)
    signal = np.vecdot(counts, profile**2) / (period - 1)
    shrinkage = _shrinkage(noise / np.maximum(signal, 1e-300)) * (freedom >= max(period / 4, 2))
    return repeated((profile * shrinkage[:, None]).astype(values.dtype), values.shape[1], horizon)


def _harmonic_effect(values: np.ndarray, period: float, horizon: int) -> np.ndarray:
    """Return a smooth cycle whose length is not a whole number of steps, such as a year of days."""
    length, observed = values.shape[1], ~np.isnan(values)
    effect = np.zeros((len(values), length + horizon))
    seen = observed.sum(-1) >= _CYCLES_FOR_WAVES * period
    # At the ends of the history, a trend would otherwise pass for part of the cycle.
    values = values - seasonal_slope(values, round(period)) * np.arange(length)
    waves = _waves(length, horizon, period)
    # Each cycle gives its own estimate of a wave; what they agree on is signal.
    edges = np.flatnonzero(np.diff(np.arange(length)[::-1] // period, prepend=-1, append=-1))
    cycles = [slice(*pair) for pair in itertools.pairwise(edges)]
    sizes = np.add.reduceat(observed, edges[:-1], axis=1, dtype=float).T[..., None]
    weight = np.where(sizes >= period / 2, sizes / period, 0.0)  # [cycle, series, 1]
    total = np.maximum(weight.sum(0), 1e-9)
    used = (weight > 0).sum(0)
    trend_of = moving_average(observed, round(period), least=_WAVE_COVER)
    # Near the ends the moving average holds part of the cycle, so the two take turns.
    for _ in range(3):
        rest = zero_filled(values - trend_of(values - effect[:, :length]))
        amplitudes = np.array([rest[:, cycle] @ waves[cycle] for cycle in cycles]).view(complex)
        amplitudes *= 2 / np.maximum(sizes, 1)
        amplitude = (weight * amplitudes).sum(0) / total
        noise = (
            (weight * np.abs(amplitudes - amplitude) ** 2).sum(0) / np.maximum(used - 1, 1) / total
        )
        shrinkage = _shrinkage(noise @ _NEIGHBOURS / np.maximum(np.abs(amplitude) ** 2, 1e-300))
        effect = (amplitude * shrinkage * (seen[:, None] & (used > 1))).view(float) @ waves.T
    return effect


@functools.lru_cache(maxsize=8)
def _waves(length: int, horizon: int, period: float) -> np.ndarray:
    """Return ``[time, 2 * harmonic]``: each harmonic's cosine and sine, side by side."""
    turns = np.arange(-length, horizon)[:, None] * np.arange(1, _HARMONICS + 1) / period
    return np.exp(2j * np.pi * turns).view(float)


def _shrinkage(noise_share: np.ndarray) -> np.ndarray:
    """Return the James-Stein factor for an effect of which this share is noise."""
    return np.clip(1 - _STRICTNESS * noise_share, 0, 1)


def _covariate_effect(
    values: np.ndarray, covariates: np.ndarray, periods: Sequence[float]
) -> np.ndarray:
    """Ridge regression of local deviations on the covariates' local deviations."""
    length, missing = values.shape[1], np.isnan(values)[:, None]
    moments = Moments.of(np.where(missing, np.nan, covariates[..., :length]))
    scores = zero_filled(moments.scores(covariates, _MAX_SCORE))

    width = 2 * round(periods[0]) + 1 if periods and periods[0] < _LONGEST_PROFILE else _LOCAL_STEPS

    def deviations(rows: np.ndarray) -> np.ndarray:
        local = centred_mean(rows.reshape(-1, length), width, 0.0).reshape(rows.shape)
        return zero_filled(rows - local)

    inputs = deviations(np.where(missing, np.nan, scores[..., :length]))
    outputs = deviations(values)
    gram, moment = normal_equations(inputs, outputs)
    slopes = ridge_slopes(gram, moment, _RIDGE)
    explained = np.vecdot(slopes, moment)
    used = np.isfinite(moments.deviation).sum((1, 2))
    freedom = count_observed(values) - used - 1
    noise = (np.vecdot(outputs, outputs) - explained) / np.maximum(freedom, 1) * used
    shrinkage = _shrinkage(noise / np.maximum(explained, 1e-300)) * (freedom > 2)
    return (slopes[:, None] @ scores)[:, 0] * shrinkage[:, None]
