"""The mean of a forecast whose model has learnt only quantiles."""

from __future__ import annotations

import numpy as np

from forecastle.core.forecast import MEDIAN, Forecast, Levels, mean_of_quantiles
from forecastle.core.intermittency import RECENT_STEPS
from forecastle.core.nanops import nan_mean, nan_quantiles, running_median, zero_share
from forecastle.core.panel import Panel

_LEVEL_STEPS = 21  # three weeks of days, so that the median passes over peaks
_HALF_LIFE = 12  # steps, in the rate of sparse demand, unless its orders are rarer
_REMEMBERED_ORDERS = 3  # the rarer the orders, the longer the memory has to be


def from_quantiles(quantiles: np.ndarray, levels: Levels) -> Forecast:
    """Return a forecast whose point is the median, until ``with_mean`` replaces that."""
    return Forecast(quantiles[..., levels.index(0.5)], quantiles, levels, MEDIAN)


def with_mean(forecast: Forecast, panel: Panel) -> Forecast:
    """Give a forecast the mean of its quantiles, corrected by the series' recent errors.

    The correction stands for the tails beyond the quantiles, which hold most of sparse demand.
    """
    recent = panel.recent(RECENT_STEPS)
    errors = recent - running_median(recent, _LEVEL_STEPS)
    seen = mean_of_quantiles(nan_quantiles(errors, forecast.levels), forecast.levels)
    overlooked = np.nan_to_num(nan_mean(errors) - seen)[:, None]
    mean = mean_of_quantiles(forecast.quantiles, forecast.levels) + overlooked
    return at_recent_rate(Forecast(mean, forecast.quantiles, forecast.levels), panel)


def at_recent_rate(forecast: Forecast, panel: Panel) -> Forecast:
    """Shift the mean forecast of sparse demand to the series' recent rate, and keep its shape.

    A model that scales each window by its own few orders cannot learn their mean.
    """
    recent = panel.recent(RECENT_STEPS)
    zeros = zero_share(recent, 0.0)
    median_is_zero = zeros > 0.5  # and so says nothing about the mean
    rows = np.flatnonzero(median_is_zero & (np.fmin.reduce(recent, axis=1) >= 0))
    if not rows.size:
        return forecast
    half_life = np.maximum(_HALF_LIFE, _REMEMBERED_ORDERS / (1.01 - zeros[rows, None]))
    weights = 0.5 ** (np.arange(recent.shape[1])[::-1] / half_life) + 0 * recent[rows]
    rate = (nan_mean(recent[rows] * weights) / nan_mean(weights))[:, None]
    forecast_mean = forecast.mean[rows].clip(0)
    mean = forecast.mean.copy()
    # A promotion or a season ahead may well lift the mean far above the recent rate.
    middle = np.median(forecast_mean, axis=1, keepdims=True)
    usual = np.clip(rate, middle, np.maximum(middle, forecast_mean.mean(1, keepdims=True)))
    mean[rows] = np.maximum(forecast_mean + rate - usual, 0)
    return forecast.with_values(mean, forecast.quantiles)
