"""A quick forecast of each window, from which a global model need only learn the departures."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forecastle.core.nanops import by_phase, fill_both_ways, nan_mean
from forecastle.core.seasonality import repeated, seasonal_slope

_ALPHAS = np.array([0.1, 0.3, 0.6, 1.0], np.float32)
_SMOOTHED_STEPS = 36  # older ones have almost no weight in the smoothing
_SHARPNESS = 8  # a level with a tenth more error gets half the weight
_FADE = 0.8  # the weight of a cycle, relative to the next
_SINGLE_CYCLE_WEIGHT = 0.3  # of a profile whose noise cannot be measured
_CYCLES_FOR_SLOPE = 1.5  # for enough changes on the cycle before to give a slope


class BaselineForecast:
    """A level, a slope and a seasonal profile for each row of ``context``, in its units.

    ``forecast`` and ``season`` are ``[window, horizon]``, and ``adjusted`` is the context without
    the season. ``levels [window, alpha]`` are smoothed from slowly to not at all. The other
    attributes are ``[window, 1]``.
    """

    def __init__(self, context: np.ndarray, periods: Sequence[int], horizon: int) -> None:
        length = context.shape[1]
        lag = periods[0] if periods and _CYCLES_FOR_SLOPE * periods[0] <= length else 1
        self.slope = seasonal_slope(context, lag)
        trend = self.slope * np.arange(-length, 0, dtype=np.float32)
        season = np.zeros((len(context), length + horizon), np.float32)
        past, self.season = np.hsplit(season, [length])
        for period in periods:
            season += repeated(_profile(context - past - trend, period), length, horizon)
        self.adjusted = context - past
        recent = self.adjusted[:, -_SMOOTHED_STEPS:]
        filled = np.nan_to_num(fill_both_ways(recent))
        smoothed = np.tensordot(filled, _smoothers(filled.shape[1]), 1)  # [window, alpha, step]
        self.levels = smoothed[..., -1]
        # The levels, their mean absolute errors one step ahead and their alphas are each averaged,
        # with weights from those errors.
        errors = nan_mean(np.abs(recent[:, None, 1:] - smoothed[..., :-1]), 1.0) + 1e-6
        weights = (errors.min(1, keepdims=True) / errors) ** _SHARPNESS
        weights /= weights.sum(1, keepdims=True)
        self.level, self.noise, self.smoothing_level = (
            (weights * array).sum(1, keepdims=True) for array in (self.levels, errors, _ALPHAS)
        )
        steps = np.arange(1, horizon + 1, dtype=np.float32)
        self.forecast = self.level + 0.5 * self.smoothing_level * self.slope * steps + self.season


def _profile(values: np.ndarray, period: int) -> np.ndarray:
    """Average each phase's departures, and shrink them by how much the cycles disagree."""
    folded = by_phase(values, period)
    folded = folded - nan_mean(folded, 0.0, axis=1)[:, None]
    seen, known = ~np.isnan(folded), np.nan_to_num(folded)
    weights = seen * np.float32(_FADE) ** np.arange(folded.shape[-1], dtype=np.float32)[::-1]
    profile = (known * weights).sum(-1) / np.maximum(weights.sum(-1), 1e-9)
    count = seen.sum((1, 2))
    freedom = count - seen.any(-1).sum(-1)
    noise = (((known - profile[..., None]) * seen) ** 2).sum((1, 2)) / np.maximum(freedom, 1)
    signal = (profile**2).mean(-1) * count / period
    shrinkage = np.where(
        freedom > period / 4, np.clip(1 - noise / (signal + 1e-12), 0, 1), _SINGLE_CYCLE_WEIGHT
    )
    return profile * shrinkage[:, None].astype(np.float32)


def _smoothers(length: int) -> np.ndarray:
    """Return ``[step, alpha, step]``: each value's weight in the level after each step."""
    age = np.arange(length) - np.arange(length)[:, None, None]
    weights = np.where(age >= 0, (1 - _ALPHAS[:, None]) ** np.abs(age), 0)
    return (weights / weights.sum(0)).astype(np.float32)
