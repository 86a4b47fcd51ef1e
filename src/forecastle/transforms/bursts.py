"""Bursts: frequent values that dwarf all others, at times that nothing foretells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.nanops import (
    autocorrelation,
    count_observed,
    count_true,
    nan_mean,
    nan_quantiles,
    runs,
)
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform

_QUIET = (0.15, 0.85)  # the quantiles that hold the quiet steps, so bursts may fill the top 15%
_FENCE = 20  # times the range between those
_MIN_BURSTS = 6  # fewer are outliers, or may be events
_MAX_REGULARITY = 0.3  # their autocorrelation at any lag; bursts on a timetable can be forecast
_ACTION = "masked for the models, and put back into the mean and the top quantiles"


@dataclass(frozen=True, eq=False)
class _Mixture:
    series: np.ndarray  # [row]
    positions: np.ndarray  # of the bursts, in the panel's flat arrays
    share: np.ndarray  # [row], of the steps
    mean: np.ndarray  # [row], of a burst
    quantiles: np.ndarray  # [row, level], of all steps; NaN where that is not a burst


@dataclass(frozen=True)
class Bursts(Transform):
    """The models forecast the quiet steps, and the result is a mixture of those and the bursts."""

    def apply(self, request: Request) -> Applied:
        found = map_batches(request, partial(_find_bursts, levels=request.levels))
        if not (mixtures := [each for each in found if each is not None and each.series.size]):
            return Applied()
        quiet = request.panel.masked([each.positions for each in mixtures]).values
        detail = "bursts in {share:.0%} of the steps"
        findings = [
            Findings("structure", each.series, detail, _ACTION, {"share": each.share})
            for each in mixtures
        ]
        return Applied(request.with_values(quiet), partial(_mixed, mixtures), findings)


def _find_bursts(batch: Batch, levels: Levels) -> _Mixture | None:
    if not (rows := np.flatnonzero(_mostly_quiet(batch.values))).size:
        return None
    batch = batch.take(rows)
    low, high = nan_quantiles(batch.values, _QUIET).T[..., None]
    burst = (batch.values > high + _FENCE * (high - low)) & (high > low) & (low != 0)
    if not burst.any():
        return None
    row, start, stop = runs(burst)
    chosen = np.bincount(row, minlength=len(batch)) >= _MIN_BURSTS
    if chosen.any():
        longest = np.zeros(len(batch), int)
        np.maximum.at(longest, row, stop - start)
        correlation = autocorrelation(np.where(np.isnan(batch.values), np.nan, burst)[chosen])
        beyond_one = np.arange(correlation.shape[1]) > longest[chosen, None]
        chosen[chosen] = (correlation * beyond_one).max(1) < _MAX_REGULARITY
    burst &= chosen[:, None]
    values, own = batch.values[chosen], burst[chosen]
    share = own.sum(1) / count_observed(values)
    tail = np.where(np.array(levels) > 1 - share[:, None], nan_quantiles(values, levels), np.nan)
    mean = nan_mean(np.where(own, values, np.nan))
    return _Mixture(batch.series[chosen], batch.positions(burst), share, mean, tail)


def _mostly_quiet(values: np.ndarray) -> np.ndarray:
    """A quick first test. Beside bursts, a move between two quiet steps is tiny."""
    reach = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
    moves = values[:, 1:] - values[:, :-1]
    large = count_true(np.abs(moves, out=moves) > reach[:, None] / _FENCE)
    unquiet = (1 - _QUIET[1] + _QUIET[0]) * values.shape[1] + 2
    return large <= 2 * unquiet


def _mixed(mixtures: list[_Mixture], forecast: Forecast) -> Forecast:
    forecast = forecast.copy()
    for each in mixtures:
        quiet = forecast.take(each.series)
        mean = quiet.mean + each.share[:, None] * (each.mean[:, None] - quiet.mean)
        quantiles = np.fmax(quiet.quantiles, each.quantiles[:, None])
        forecast.put(each.series, quiet.holding(mean, quantiles))
    return forecast
