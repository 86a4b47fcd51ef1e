"""Bursts: frequent values that dwarf all others, at times that cannot be predicted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.nanops import (
    autocorrelation,
    count_observed,
    nan_mean,
    nan_quantiles,
    runs,
)
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform

_MAX_SHARE = 0.15  # the most steps in bursts; the quiet range excludes this share at each end
_FENCE = 20  # a burst exceeds the quiet range by this multiple of its width
_MIN_BURSTS = 6  # fewer are outliers, or may be events
_MAX_REGULARITY = 0.3  # the highest autocorrelation; regular bursts can be forecast
_ACTION = "masked for the models, and put back into the mean and the top quantiles"


class _Mixture(NamedTuple):
    series: np.ndarray  # [row]
    positions: np.ndarray  # of the bursts, in the panel's flat arrays
    share: np.ndarray  # [row], the share of steps in bursts
    mean: np.ndarray  # [row], the mean value in a burst
    quantiles: np.ndarray  # [row, level], of all steps; NaN where that is not a burst


@dataclass(frozen=True)
class Bursts(Transform):
    """Masks bursts from the models, and mixes them back into the forecast of the quiet steps."""

    def apply(self, request: Request) -> Applied:
        found = map_batches(request, partial(_find_bursts, request.levels))
        if not (mixtures := list(filter(None, found))):
            return Applied()
        bursts = _Mixture(*map(np.concatenate, zip(*mixtures, strict=True)))
        detail, facts = "bursts in {share:.0%} of the steps", {"share": bursts.share}
        return Applied(
            replace(request, panel=request.panel.masked([bursts.positions])),
            partial(_mixed, bursts),
            [Findings("structure", bursts.series, detail, _ACTION, facts)],
        )


def _find_bursts(levels: Levels, batch: Batch) -> _Mixture | None:
    """Find the series with frequent, irregular bursts, and measure those."""
    low, high = nan_quantiles(batch.values, [_MAX_SHARE, 1 - _MAX_SHARE]).T[..., None]
    burst = (batch.values > high + _FENCE * (high - low)) & (high > low) & (low != 0)
    row, start, stop = runs(burst)
    if not (chosen := np.bincount(row, minlength=len(batch)) >= _MIN_BURSTS).any():
        return None
    correlation = autocorrelation(np.where(np.isnan(batch.values), np.nan, burst)[chosen])
    longest = np.zeros(len(batch), int)
    np.maximum.at(longest, row, stop - start)
    between_bursts = np.arange(correlation.shape[1]) > longest[chosen, None]
    chosen[chosen] = (correlation * between_bursts).max(1) < _MAX_REGULARITY
    burst &= chosen[:, None]
    values, in_burst = batch.values[chosen], burst[chosen]
    share = in_burst.sum(1) / count_observed(values)
    tail = np.where(np.array(levels) > 1 - share[:, None], nan_quantiles(values, levels), np.nan)
    mean = nan_mean(np.where(in_burst, values, np.nan))
    return _Mixture(batch.series[chosen], batch.positions(burst), share, mean, tail)


def _mixed(bursts: _Mixture, forecast: Forecast) -> Forecast:
    """Put the bursts back into the mean and the top quantiles of a forecast of the quiet steps."""
    quiet = forecast.take(bursts.series)
    mean = quiet.mean + bursts.share[:, None] * (bursts.mean[:, None] - quiet.mean)
    quantiles = np.fmax(quiet.quantiles, bursts.quantiles[:, None])
    return forecast.replacing(bursts.series, mean, quantiles)
