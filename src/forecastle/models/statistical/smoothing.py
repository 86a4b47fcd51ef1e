"""Exponential smoothing of many series under many fixed settings at once."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import along_rows, count_observed, fit_lines, nan_mean, zero_filled

_START_STEPS = 8  # for the first level and slope, which one value would leave to noise
_SCANNED_CELLS = 400_000  # steps times series times settings, which stay in the CPU's cache
_MAX_START_ALPHA = 0.95  # at 1, a missing first value would leave no weight at all


@dataclass(frozen=True)
class Grid:
    """Settings of the additive-error model with a damped trend. Each array is ``[setting]``."""

    alpha: np.ndarray
    beta: np.ndarray
    gamma: np.ndarray
    phi: np.ndarray
    drift: np.ndarray  # the share of the whole series' slope that the trend starts from

    @classmethod
    def of(cls, settings: list[tuple[float, float, float, float, float]]) -> Grid:
        return cls(*np.array(settings, np.float32).T.copy())

    @property
    def parameter_counts(self) -> np.ndarray:
        return 2.0 + (self.drift > 0) + (self.beta > 0) + (self.gamma > 0) + 0.5 * (self.phi < 1)

    @property
    def has_one_fixed_trend(self) -> bool:
        return not (self.beta.any() or (self.phi != 1).any() or (self.drift != self.drift[0]).any())

    def trend_multiples(self, horizon: int) -> np.ndarray:
        """How many times the trend has been added after each step: ``[setting, horizon]``."""
        return np.cumsum(self.phi[:, None] ** np.arange(1, horizon + 1), axis=1)

    def variance_multiples(self, horizon: int, period: int) -> np.ndarray:
        """The forecast variance at each step, relative to the first: ``[setting, horizon]``."""
        echo = self.alpha[:, None] + self.beta[:, None] * self.trend_multiples(horizon)
        echo = echo + self.gamma[:, None] * (np.arange(1, horizon + 1) % period == 0)
        return 1 + np.cumsum(echo**2, axis=1) - echo**2


@dataclass(frozen=True)
class Smoothed:
    """The final states, and the in-sample errors. Each array starts with ``[series, setting]``."""

    level: np.ndarray
    trend: np.ndarray
    season: np.ndarray  # [phase, series, setting]; phase 0 is the next step's
    near_error: np.ndarray  # mean squared error one step ahead
    far_error: np.ndarray  # mean squared error ``lead`` steps ahead; NaN for a short series


def smooth(values: np.ndarray, lengths: np.ndarray, grid: Grid, period: int, lead: int) -> Smoothed:
    """Filter ``values [series, time]``, right-aligned and sorted by falling length.

    A missing value counts as having been forecast exactly.
    """
    states, season = (_states(count, len(values), len(grid.alpha)) for count in (4, period))
    states[:2] = _start_states(values, lengths, grid)
    if period == 1 and grid.has_one_fixed_trend:
        _filter_levels(values, lengths, grid.alpha, lead, states)
    else:
        _filter(values, lengths, grid, lead, states, season)
    level, trend, near, far = states
    count = count_observed(values)
    far_count = count - count_observed(_first_steps(values, lengths, lead - 1))
    near /= np.maximum(count, 1)[:, None].astype(np.float32)
    far /= np.where(far_count >= 4, far_count, np.nan)[:, None].astype(np.float32)
    return Smoothed(level, trend, season, near, near if lead == 1 else far)


def _filter(
    values: np.ndarray,
    lengths: np.ndarray,
    grid: Grid,
    lead: int,
    states: np.ndarray,
    season: np.ndarray,
) -> None:
    """Run the smoothing recursion over time, and update ``states`` and ``season`` in place.

    ``states`` holds the level, the trend, and the sums of the near and the far squared errors.
    Each step touches only the series that have begun, which come first.
    """
    length, period = values.shape[1], len(season)
    scratch = _states(2, *season.shape[1:])
    observed, targets = (
        np.ascontiguousarray(array.T, np.float32)[..., None]
        for array in (~np.isnan(values), zero_filled(values))
    )
    begun = np.searchsorted(-lengths, np.arange(-length, 0), side="right")
    has_gaps = (observed[..., 0].sum(1) < begun).tolist()
    reach = grid.trend_multiples(lead)[:, -1].astype(np.float32)

    # Arrays of one shape multiply about twice as fast as ones that must be broadcast.
    rates = _states(5, *season.shape[1:])
    rates[:] = np.stack([grid.alpha, grid.beta, grid.gamma, grid.phi, reach])[:, None]

    for n, times in itertools.groupby(range(length), begun.tolist().__getitem__):
        level, trend, near, far = states[:, :n]
        error, work = scratch[:, :n]
        alpha, beta, gamma, phi, multiple = rates[:, :n]
        target = targets[:, :n]
        known = observed[:, :n]
        phases = list(season[:, :n])
        for time in times:
            if lead > 1 and (ahead := time + lead - 1) < length:
                np.multiply(trend, multiple, work)
                work += level
                work -= target[ahead]
                if period > 1:
                    work += phases[(ahead - length) % period]
                if has_gaps[ahead]:
                    work *= known[ahead]
                far += np.square(work, work)
            trend *= phi
            level += trend
            np.subtract(target[time], level, error)
            phase = phases[(time - length) % period]
            if period > 1:
                error -= phase
            if has_gaps[time]:
                error *= known[time]
            level += np.multiply(error, alpha, work)
            trend += np.multiply(error, beta, work)
            if period > 1:
                phase += np.multiply(error, gamma, work)
            near += np.square(error, work)


def _filter_levels(
    values: np.ndarray, lengths: np.ndarray, alpha: np.ndarray, lead: int, states: np.ndarray
) -> None:
    """Do what ``_filter`` does for a fixed trend and no season, without a loop over time."""
    level, trend, near, far = states.mT
    length = values.shape[1]
    time = np.arange(1 - length, 1, dtype=np.float32)[:, None, None]
    level += trend * lengths  # all is measured from a line that ends at zero
    rest = np.ascontiguousarray(values.T[:, None]) - time * trend[0]  # [time, 1, series]
    if complete := (seen := ~np.isnan(rest)).all():
        seen = seen[..., :1]
    rest[np.isnan(rest)] = 0
    depth = min(max(_SCANNED_CELLS // level.size, 1), length)
    levels, errors = np.empty((2, depth + 1, *level.shape), np.float32)
    for first in range(0, length, depth):
        gain = alpha[:, None] * seen[first : first + depth]
        levels[0], count = level, len(gain)
        np.multiply(gain, rest[first : first + count], out=levels[1 : count + 1])
        _scan(1 - gain, levels[: count + 1])
        level[:] = levels[count]
        for total, start in ((near, first), (far, first + lead - 1)):
            targets = rest[start : start + count]
            error = np.subtract(levels[: len(targets)], targets, out=errors[: len(targets)])
            if not complete:
                error *= seen[start : start + count] & (time[first:][: len(error)] > -lengths)
            total += np.einsum("tgs,tgs->gs", error, error)


def _scan(kept: np.ndarray, terms: np.ndarray) -> None:
    """Compute ``terms[t + 1] += kept[t] * terms[t]`` for every step, by a parallel scan."""
    if len(terms) > 1:
        terms[1::2] += kept[::2] * terms[:-1:2]
        _scan(kept[2::2] * kept[1:-1:2], terms[1::2])
        terms[2::2] += kept[1::2] * terms[1:-1:2]


def _first_steps(values: np.ndarray, lengths: np.ndarray, count: int) -> np.ndarray:
    """Return the first values of each series, as ``[series, count]``."""
    columns = values.shape[1] - lengths[:, None] + np.arange(count)
    first = along_rows(values, np.minimum(columns, values.shape[1] - 1))
    first[columns >= values.shape[1]] = np.nan
    return first


def _states(count: int, series: int, settings: int) -> np.ndarray:
    """Return zeros ``[count, series, settings]`` whose longer axis is contiguous, for speed."""
    if series > settings:
        return np.zeros((count, settings, series), np.float32).mT
    return np.zeros((count, series, settings), np.float32)


def _start_states(
    values: np.ndarray, lengths: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first level, from the first few values, and the first trend, from the slope."""
    steps = np.arange(_START_STEPS)
    first = _first_steps(values, lengths, _START_STEPS)
    if (unseen := count_observed(first) == 0).any():
        first[unseen, 0] = nan_mean(values[unseen], 0.0)
    # Any two values lie on a line, so the slope of a very short series is not believed.
    belief = np.clip((count_observed(values) - 2) / 4, 0, 1)
    trend = (belief * fit_lines(values)[1])[:, None] * grid.drift
    # Smoothing backwards over the first values weighs them like this.
    weights = (1 - np.minimum(grid.alpha, _MAX_START_ALPHA)) ** steps[:, None]
    seen = ~np.isnan(first)
    total = zero_filled(first) @ weights - trend * ((seen * (steps + 1)) @ weights)
    return total / (seen @ weights), trend
