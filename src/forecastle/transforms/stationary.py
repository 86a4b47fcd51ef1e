"""Constrain forecasts of series that are white noise around a level, line or seasonal pattern."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.holidays import given_covariates
from forecastle.core.intermittency import is_intermittent
from forecastle.core.nanops import (
    autocorrelation,
    centred,
    count_observed,
    fit_lines,
    nan_mean,
    nan_quantiles,
    packed,
    unit_range,
    zero_filled,
)
from forecastle.core.seasonality import phase_means, repeated
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.effects.transform import Effects
from forecastle.transforms.findings import Findings
from forecastle.transforms.local_clock import LocalClock
from forecastle.transforms.pipeline import Applied, Request, Transform

_MAX_WANDER = 1.35  # the largest ratio of long-lag to short-lag changes, which is 1 for noise
_MIN_STEPS = 50  # With fewer, a slow random walk looks like noise.
_LAGS = 25  # of the autocorrelation, enough to cover a day of hourly steps
_MAX_Z_SCORE = 3.5  # White noise fails one of the tests about one time in twenty.
_BEND = 0.6  # the tolerance as a share of a trend's rise, since any trend may flatten
_TOLERANCE = 0.25  # standard deviations that a forecast may stray, beyond two standard errors


class _Bands(NamedTuple):
    """Forecast limits ``[row, horizon, column]``, for the mean and then each quantile."""

    series: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Stationary(Transform):
    """Clips the forecast of a series that is white noise around a fixed pattern.

    A series with ``effects``, a surprising last value or a covariate is left alone. What looks like
    noise may be caused by a covariate, which the models can use.
    """

    effects: Effects

    alters_history = False

    def apply(self, request: Request) -> Applied:
        schema = request.panel.schema
        # After a change to summer time, a pattern would be out of phase.
        if given_covariates(schema) or schema.past or request.applied(LocalClock()).request:
            return Applied()
        eligible, effects = np.ones(len(request.panel), bool), self.effects.of(request)
        for series in [f.series for f in effects.findings] + [e.series for e in effects.events]:
            eligible[series] = False
        if request.other_level is not None:
            eligible &= request.other_level[:, 1] == 0
        search = partial(_find_bands, eligible, request.levels)
        bands = list(filter(None, map_batches(request, search)))
        name, action = "keeps returning to one level or line", "applied to the forecast"
        findings = [Findings.of_constraint(band.series, name, action) for band in bands]
        return Applied(invert=partial(_clipped, bands), findings=findings)


def _clipped(bands: list[_Bands], forecast: Forecast) -> Forecast:
    forecast = forecast.copy() if bands else forecast
    for series, low, high in bands:
        columns = forecast.take(series).columns.clip(low, high)
        forecast.put(series, Forecast.from_columns(columns, forecast.levels).ordered())
    return forecast


def _find_bands(eligible: np.ndarray, levels: Levels, batch: Batch) -> _Bands | None:
    """Return the limits for the ``eligible`` series that are noise around a fixed course."""
    count = count_observed(batch.values)
    eligible = eligible[batch.series] & (count >= _MIN_STEPS) & ~is_intermittent(batch.values)
    period = min(batch.period, batch.panel.axis.season_length)
    if not (eligible := eligible & ~_wanders(batch.values, period)).any():
        return None
    batch, count = batch.take(np.flatnonzero(eligible)), count[eligible, None]
    course, slope, parameters = _deterministic_part(batch, count, period)
    noise = batch.values - course[:, : batch.length]
    white = _is_white(noise, period)
    white[white] = _is_white(np.abs(noise[white]), period)  # The variance must be constant too.
    if not white.any():
        return None

    noise, used, quantiles = noise[white], (parameters / count)[white], np.array([0.5, *levels])
    offsets = nan_quantiles(noise, quantiles.tolist()) / np.sqrt(1 - used)
    offsets[:, 0] = 0
    # In units of the noise. A quantile far out in the tail is known less well.
    std_error = np.sqrt(used) + np.sqrt(0.25 / (quantiles * (1 - quantiles)) / count[white])
    tolerance = np.sqrt(nan_mean(noise**2))[:, None] * (_TOLERANCE + 2 * std_error)
    bend = _BEND * np.abs(slope[white]) * np.arange(batch.horizon)
    usual = course[white, batch.length :, None] + offsets[:, None]
    reach = tolerance[:, None] + bend[..., None]
    return _Bands(batch.series[white], usual - reach, usual + reach)


def _wanders(values: np.ndarray, period: int) -> np.ndarray:
    """Mark the series whose long-lag changes clearly exceed their short-lag ones."""
    values, lags = unit_range(values)[0], (period, period * max(_MIN_STEPS // 3 // period, 3))
    near, far = (nan_mean(np.abs(centred(values[:, lag:] - values[:, :-lag]))) for lag in lags)
    return far > _MAX_WANDER * near


def _deterministic_part(batch: Batch, count: np.ndarray, period: int) -> tuple[np.ndarray, ...]:
    """Return a line plus a pattern as ``[series, time + horizon]``, its slope and its parameters.

    The slope is kept only if it is significant. The pattern is shrunk towards zero by the share of
    its variance that the noise explains.
    """
    values, time = batch.values, np.arange(batch.length + batch.horizon)
    start, slope = (part[:, None] for part in fit_lines(values))
    line = start + slope * time
    variance = nan_mean((values - line[:, : batch.length]) ** 2)[:, None]
    trends = slope**2 * count**3 / 12 > _MAX_Z_SCORE**2 * variance
    line = np.where(trends, line, nan_mean(values)[:, None])

    profile = phase_means(values - line[:, : batch.length], period)
    between = nan_mean(profile**2)[:, None]
    kept = np.fmax(1 - (variance - between) * period / (count - period) / between, 0).clip(max=1)
    course = line + kept * repeated(profile, batch.length, batch.horizon)
    # The estimated end of a line has four times the variance of an estimated mean.
    return course, slope * trends, 1 + 3 * trends + kept * (period - 1)


def _is_white(noise: np.ndarray, period: int) -> np.ndarray:
    """Test for white noise by the means of the latest steps and phases, and autocorrelations."""
    scores = noise - nan_mean(noise)[:, None]
    scores /= np.sqrt(nan_mean(scores**2))[:, None]
    latest = zero_filled(packed(scores)[0])[:, ::-1].cumsum(1)
    white = (latest**2 < _MAX_Z_SCORE**2 * np.arange(1, noise.shape[1] + 1)).all(1)
    scores = scores[white]
    by_phase = phase_means(scores, period) / np.sqrt(period)
    largest = np.abs(np.hstack([by_phase, autocorrelation(scores, _LAGS)[:, 1:]])).max(1)
    white[white] = largest * np.sqrt(count_observed(scores)) < _MAX_Z_SCORE
    return white
