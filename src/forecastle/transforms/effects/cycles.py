"""Detect a cycle that is not in the calendar, such as a rota of ten days."""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import along_rows, autocorrelation, count_observed, unit_range
from forecastle.core.seasonality import likeliest_period, phase_means, repeated, seasonal_profile
from forecastle.transforms.batch import Batch

_SEARCHED_STEPS = 1000
_MIN_REPEATS = 4
_MIN_RECOVERY = 0.4  # the least rebound of the autocorrelation at the cycle's period
_MIN_Z_SCORE = 5.0  # the same, in standard errors


def find_cycles(batch: Batch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' period, or 0, and the cycle's part of ``[series, time + horizon]``."""
    rest, unit = unit_range(values[:, -_SEARCHED_STEPS:])
    count = count_observed(rest)[:, None]
    # Clip each series at its ``_MIN_REPEATS``-th most extreme values, so that two spikes cannot
    # look like a cycle.
    ranks = np.hstack([np.minimum(count, _MIN_REPEATS) - 1, count - _MIN_REPEATS]).clip(0)
    rest = rest.clip(*along_rows(np.sort(rest), ranks).T[..., None])
    seasons = [cycle for cycle in batch.cycles if cycle <= batch.period]
    for season in seasons:
        rest -= repeated(phase_means(rest, season), rest.shape[1])
    correlation = autocorrelation(rest, rest.shape[1] // _MIN_REPEATS + 2)
    found, recovery = likeliest_period(correlation, count)
    proven = recovery > np.maximum(_MIN_RECOVERY, _MIN_Z_SCORE / np.sqrt(count + 1))
    periods = (found * (proven & (count >= _MIN_REPEATS * found)))[:, 0]
    cycles = np.zeros((len(batch), batch.length + batch.horizon))
    for period in np.unique(periods[periods > 0]).tolist():
        profile = seasonal_profile(rest[rows := np.flatnonzero(periods == period)], period)
        cycles[rows] = unit[rows] * repeated(profile, batch.length, batch.horizon)
        # A calendar season that changes over time leaves a remainder, which repeats at every
        # multiple of its period and is not a new cycle.
        for season in (season for season in seasons if period % season == 0):
            periods[rows[2 * phase_means(profile, season).var(1) >= profile.var(1)]] = 0
    return periods, cycles * (periods > 0)[:, None]
