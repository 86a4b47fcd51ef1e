"""Exponential smoothing of many series under many fixed settings, looping over time alone."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import count_observed, count_true, fit_lines, nan_mean, zero_filled

_START_STEPS = 8  # for the first level and slope, which one value would leave to noise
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

    A missing value counts as having been forecast exactly. At each step only the series that have
    begun are touched, and by the sorting they are a leading slice.
    """
    length = values.shape[1]
    level, trend, near, far, error, work = _states(6, len(values), len(grid.alpha))
    level[:], trend[:] = _start_states(values, lengths, grid)
    season, seen = _states(period, *level.shape), ~np.isnan(values)
    observed, targets = (
        np.ascontiguousarray(each.T, np.float32)[..., None] for each in (seen, zero_filled(values))
    )
    begun = np.searchsorted(-lengths, np.arange(-length, 0), side="right")
    has_gaps = (observed[..., 0].sum(1) < begun).tolist()
    reach = grid.trend_multiples(lead)[:, -1].astype(np.float32)

    # Arrays of one shape multiply about twice as fast as ones that must be broadcast.
    rates = _states(5, *level.shape)
    rates[:] = np.stack([grid.alpha, grid.beta, grid.gamma, grid.phi, reach])[:, None]
    damps, learns_trend = bool((grid.phi != 1).any()), bool(grid.beta.any())

    for n, times in itertools.groupby(range(length), begun.tolist().__getitem__):
        lvl, trd, err, tmp, near_sum, far_sum = (
            each[:n] for each in (level, trend, error, work, near, far)
        )
        alpha, beta, gamma, phi, multiple = rates[:, :n]
        target, known, phases = targets[:, :n], observed[:, :n], list(season[:, :n])
        for time in times:
            if lead > 1 and (ahead := time + lead - 1) < length:
                np.multiply(trd, multiple, tmp)
                tmp += lvl
                tmp -= target[ahead]
                if period > 1:
                    tmp += phases[(ahead - length) % period]
                if has_gaps[ahead]:
                    tmp *= known[ahead]
                far_sum += np.square(tmp, tmp)
            if damps:
                trd *= phi
            lvl += trd
            np.subtract(target[time], lvl, err)
            if period > 1:
                err -= phases[(time - length) % period]
            if has_gaps[time]:
                err *= known[time]
            lvl += np.multiply(err, alpha, tmp)
            if learns_trend:
                trd += np.multiply(err, beta, tmp)
            if period > 1:
                phases[(time - length) % period] += np.multiply(err, gamma, tmp)
            near_sum += np.square(err, tmp)

    far_count = count_true(seen & (np.arange(-length, 0) >= lead - 1 - lengths[:, None]))
    near /= np.maximum(count_true(seen), 1)[:, None]
    far = (
        near
        if lead == 1
        else far / np.where(far_count >= 4, far_count, np.nan)[:, None].astype(np.float32)
    )
    return Smoothed(level, trend, season, near, far)


def _states(count: int, series: int, settings: int) -> np.ndarray:
    """Zeros ``[count, series, settings]``, whose longer axis is contiguous, for NumPy's loops."""
    if series > settings:
        return np.zeros((count, settings, series), np.float32).transpose(0, 2, 1)
    return np.zeros((count, series, settings), np.float32)


def _start_states(
    values: np.ndarray, lengths: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """The trend starts from the overall slope, and the level from the first few values."""
    steps = np.arange(_START_STEPS)
    columns = values.shape[1] - lengths[:, None] + steps
    first = np.take_along_axis(values, np.minimum(columns, values.shape[1] - 1), 1)
    first[steps >= lengths[:, None]] = np.nan
    unseen = np.isnan(first).all(1)
    first[unseen, 0] = nan_mean(values[unseen], 0.0)
    # Any two values lie on a line, so the slope of a very short series is not believed.
    belief = np.clip((count_observed(values) - 2) / 4, 0, 1)
    trend = (belief * fit_lines(values)[1])[:, None] * grid.drift
    # Smoothing backwards over the first values weighs them like this.
    weights = (1 - np.minimum(grid.alpha, _MAX_START_ALPHA)) ** steps[:, None]
    total = ~np.isnan(first) @ weights
    level = (
        np.nan_to_num(first) @ weights - trend * ((~np.isnan(first) * (steps + 1)) @ weights)
    ) / total
    return level, trend
