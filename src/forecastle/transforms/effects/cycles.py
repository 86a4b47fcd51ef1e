"""A cycle that no calendar has, such as a rota of ten days."""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import autocorrelation, count_observed
from forecastle.core.seasonality import likeliest_period, phase_of, seasonal_profile
from forecastle.transforms.batch import Batch

_SEARCHED_STEPS = 1000
_MIN_REPEATS = 4
_MIN_RECOVERY, _MIN_SCORE = 0.4, 5.0  # of the autocorrelation; the latter in standard errors


def find_cycles(batch: Batch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' period, or 0, and the cycle's part in ``[series, time + horizon]``."""
    rest = _winsorised(values[:, -_SEARCHED_STEPS:])
    rest = (rest - np.fmin.reduce(rest, axis=1, keepdims=True)).astype(np.float32)
    unit = np.fmax.reduce(rest, axis=1, keepdims=True) + 1e-30
    rest, time = rest / unit, np.arange(-batch.length, batch.horizon)
    searched = np.arange(-rest.shape[1], 0)
    for cycle in (each for each in batch.cycles if each <= batch.period):
        rest -= seasonal_profile(rest, cycle)[:, phase_of(searched, cycle)]
    count = count_observed(rest)[:, None]
    correlation = autocorrelation(rest, rest.shape[1] // _MIN_REPEATS + 2)
    periods, recovery = likeliest_period(correlation, count)
    proven = recovery > np.maximum(_MIN_RECOVERY, _MIN_SCORE / np.sqrt(count + 1))
    proven &= (count >= _MIN_REPEATS * periods) & ~np.isin(periods, batch.cycles)
    periods, cycles = (periods * proven)[:, 0], np.zeros(batch.steps.shape)
    for period in np.unique(periods[periods > 0]).tolist():
        rows = periods == period
        cycles[rows] = unit[rows] * seasonal_profile(rest[rows], period)[:, phase_of(time, period)]
    return periods, cycles


def _winsorised(values: np.ndarray) -> np.ndarray:
    """Two spikes are no cycle, so no value is more extreme than one that has come often enough."""
    rank = min(_MIN_REPEATS, values.shape[1]) - 1
    low = np.partition(values, rank, axis=1)[:, [rank]]
    high = -np.partition(-values, rank, axis=1)[:, [rank]]
    return np.where(values > high, high, np.where(values < low, low, values))
