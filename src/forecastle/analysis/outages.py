"""Tell an outage from a new level. In an outage, a series is stuck or has dropped far."""

from __future__ import annotations

import numpy as np

from forecastle.core.clocks import DAY
from forecastle.core.nanops import nan_mean
from forecastle.core.timeaxis import TimeAxis

# These were set by judgement, and then checked on the tuning tasks of benchmarks.anomalies.
_MAX_KEPT_SHARE = 0.75  # of the expected value; a series that keeps more has not dropped
_MAX_DROP_P_VALUE = 0.2  # a drop ends at a value inside the central 80% of its forecast
_MAX_SHIFT_STEPS = 12  # anomalies in a row; more of them are a new level, unless they are a drop
_MIN_STUCK_STEPS = 3  # two equal values are too often a coincidence
_MIN_PRECEDENTS = 3  # earlier runs of equal values that make such runs a habit of the series
_MIN_ONSET_Z_SCORE = 3  # of the fall with which a drop in the stored history begins
_MAX_ONSET_EXCEPTIONS = 0.02  # the share of its steps that may be as high as before
_USUAL_CYCLES = 52  # that show the usual level: a year of weeks, or 52 days of hours
_MAX_STORED_DAYS = 120  # after as many days of zeros, the forecasts too take a series to have ended
MAX_OUTAGE_SHARE = 0.25  # of a history, so that most of it shows what is normal


def earliest_onset(stored: int, axis: TimeAxis) -> int:
    """Return the first stored step at which an outage can begin. An older state is normal."""
    steps = max(_MAX_STORED_DAYS * DAY / axis.step_length, _MIN_STUCK_STEPS)
    return stored - int(min(steps, MAX_OUTAGE_SHARE * stored))


def stuck_p_values(values: np.ndarray, stored: int, earliest: int) -> np.ndarray:
    """Return for each step the chance of lying in so long a run of equal values.

    The lengths of runs are taken to be geometric, as estimated from the stored steps. Runs of
    zeros are compared with zeros, and other runs with other values.
    """
    p_values, observed = np.ones(len(values)), np.flatnonzero(~np.isnan(values))
    starts = np.flatnonzero(np.diff(values[observed], prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(observed))
    is_zero, is_stored = values[observed[starts]] == 0, observed[starts] < stored
    for run in np.flatnonzero((lengths >= _MIN_STUCK_STEPS) & (observed[starts] >= earliest)):
        earlier, length = lengths[:run][is_stored[:run]], lengths[run]
        alike = earlier[is_zero[: len(earlier)] == is_zero[run]]
        if np.count_nonzero(2 * alike >= length) >= _MIN_PRECEDENTS:
            continue
        share = (alike.sum() + 1) / (earlier.sum() + 2)
        repeat = (np.count_nonzero(alike > 1) + 1) / (len(alike) + 2)
        # A sensor that hangs repeats its last good value, so that one is not part of the outage.
        steps = observed[starts[run] + (not is_zero[run]) : starts[run] + length]
        p_values[steps] = share * (length * (1 - repeat) + repeat) * repeat ** (length - 1)
    return p_values


def onset_of_drop(history: np.ndarray, earliest: int, period: int) -> int:
    """Return the step at which a drop that still lasts may have begun, or else the length.

    Each step is compared with the one a ``period`` before it, which needs no forecast.
    """
    sizes = np.abs(history)
    changes = sizes[period:] - sizes[:-period]
    ordinary, recent = np.split(changes, [max(earliest - period, 0)])
    if np.count_nonzero(~np.isnan(ordinary)) < 2:
        return len(history)
    for step in earliest + np.flatnonzero(recent < -_MIN_ONSET_Z_SCORE * np.nanstd(ordinary)):
        since, usual = sizes[step:], np.resize(sizes[step - period : step], len(sizes) - step)
        is_low = np.nansum(since - _MAX_KEPT_SHARE * usual) < 0
        if is_low and np.mean(since > usual) < _MAX_ONSET_EXCEPTIONS:
            return int(step)
    return len(history)


def recent_rise(history: np.ndarray, period: int) -> float:
    """Return the size of the last cycle over that of the median cycle, and at least 1."""
    cycles = min(len(history) // period, _USUAL_CYCLES)
    sizes = nan_mean(np.abs(history[len(history) - cycles * period :]).reshape(cycles, period))
    sizes = sizes[sizes > 0]
    return max(float(sizes[-1] / np.median(sizes)), 1) if sizes.size else 1


class Episodes:
    """Each series' current run of anomalies that lie on one side of their forecasts."""

    def __init__(self, num_series: int) -> None:
        self.steps = np.zeros(num_series, int)
        self.first_row = np.zeros(num_series, int)
        self.first_p_value = np.ones(num_series)
        self.rise = np.ones(num_series)  # the ``recent_rise`` before the first anomaly
        self._sums = np.zeros((2, num_series))  # of the actual and of the expected values

    @property
    def _kept_share(self) -> np.ndarray:
        """The actual values of each episode, as a share of the expected ones."""
        with np.errstate(all="ignore"):
            return np.abs(np.divide(*self._sums))

    @property
    def is_drop(self) -> np.ndarray:
        """Whether each episode is a drop. The return from a surge is none, however steep."""
        return (self.steps > 0) & (self._kept_share * self.rise < _MAX_KEPT_SHARE)

    @property
    def is_new_level(self) -> np.ndarray:
        """Whether each episode has lasted so long that it is accepted as a new level."""
        return (self.steps > _MAX_SHIFT_STEPS) & ~self.is_drop

    def drop_goes_on(
        self, series: np.ndarray, actual: np.ndarray, expected: np.ndarray, p_values: np.ndarray
    ) -> np.ndarray:
        """Tell whether a value is low, and nearer in ratio to the drop than to its forecast."""
        with np.errstate(all="ignore"):
            is_nearer = np.abs(actual / expected) <= np.sqrt(self._kept_share[series])
        return self.is_drop[series] & is_nearer & (p_values < _MAX_DROP_P_VALUE)

    def add(
        self, series: np.ndarray, rows: np.ndarray, pairs: np.ndarray, p_values: np.ndarray
    ) -> None:
        """Add an anomaly to each series. ``pairs`` holds the actual and the expected values."""
        turns = np.greater(*pairs) != np.greater(*self._sums[:, series])
        begins = (self.steps[series] == 0) | turns
        fresh = series[begins]
        self.steps[fresh], self._sums[:, fresh] = 0, 0
        self.first_row[fresh], self.first_p_value[fresh] = rows[begins], p_values[begins]
        self.steps[series] += 1
        # Older steps fade, so that a drop ends when the series settles a little below its forecast.
        self._sums[:, series] = self._sums[:, series] * (1 - 1 / _MAX_SHIFT_STEPS) + pairs
