"""A cycle that no calendar has, such as a rota of ten days."""

from __future__ import annotations

from functools import reduce

import numpy as np

from forecastle.core.nanops import along_rows, autocorrelation, count_observed, unit_range
from forecastle.core.seasonality import likeliest_period, phase_means, phase_of, seasonal_profile
from forecastle.transforms.batch import Batch

_SEARCHED_STEPS = 1000
_MIN_REPEATS = 4
_MIN_RECOVERY, _MIN_SCORE = 0.4, 5.0  # of the autocorrelation; the latter in standard errors
_HINT = 0.85  # of those, which a first look must show before the season is taken out with care
_MIN_CYCLES_FOR_HINT = 8  # with fewer, the phases' means hold much of any other cycle


def find_cycles(batch: Batch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' period, or 0, and the cycle's part in ``[series, time + horizon]``."""
    rest, unit = unit_range(_winsorised(values[:, -_SEARCHED_STEPS:]))
    seasons, count = [c for c in batch.cycles if c <= batch.period], count_observed(rest)[:, None]
    periods, cycles = (
        np.zeros(len(batch), int),
        np.zeros((len(batch), batch.length + batch.horizon)),
    )
    hinted = count[:, 0] < _MIN_CYCLES_FOR_HINT * batch.period
    if not hinted.all():
        hinted |= _strongest(reduce(_less_phase_means, seasons, rest), count)[1][:, 0] > _HINT
    if not (rows := np.flatnonzero(hinted)).size:
        return periods, cycles

    rest, count, searched = rest[rows], count[rows], np.arange(-rest.shape[1], 0)
    for season in seasons:
        rest -= seasonal_profile(rest, season)[:, phase_of(searched, season)]
    found, strength = _strongest(rest, count)
    proven = (strength > 1) & (count >= _MIN_REPEATS * found) & ~np.isin(found, batch.cycles)
    periods[rows], time = (found * proven)[:, 0], np.arange(-batch.length, batch.horizon)
    for period in np.unique(periods[periods > 0]).tolist():
        profile = seasonal_profile(rest[periods[rows] == period], period)
        cycles[periods == period] = unit[periods == period] * profile[:, phase_of(time, period)]
    return periods, cycles


def _less_phase_means(values: np.ndarray, period: int) -> np.ndarray:
    return values - phase_means(values, period).take(np.arange(-values.shape[1], 0) % period, 1)


def _strongest(rest: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest period, and its evidence as a share of what proves a cycle."""
    correlation = autocorrelation(rest, rest.shape[1] // _MIN_REPEATS + 2)
    periods, recovery = likeliest_period(correlation, count)
    return periods, recovery / np.maximum(_MIN_RECOVERY, _MIN_SCORE / np.sqrt(count + 1))


def _winsorised(values: np.ndarray) -> np.ndarray:
    """Two spikes are no cycle, so no value is more extreme than one that has come often enough."""
    ordered, count = np.sort(values, axis=1), count_observed(values)[:, None]
    rank = np.clip(count // 2, 1, _MIN_REPEATS)
    low, high = (along_rows(ordered, each) for each in (rank - 1, np.maximum(count - rank, 0)))
    return np.minimum(np.maximum(values, low), high)
