"""A series that is independent noise around a level, line or seasonal pattern stays near it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.holidays import given_covariates
from forecastle.core.nanops import (
    centred,
    count_observed,
    fit_lines,
    in_single_precision,
    nan_mean,
    nan_quantiles,
    packed,
    unit_range,
    zero_filled,
    zero_share,
)
from forecastle.core.seasonality import phase_means
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.effects.transform import Effects
from forecastle.transforms.findings import Findings
from forecastle.transforms.local_clock import LocalClock
from forecastle.transforms.pipeline import Applied, Request, Transform

_MIN_STEADY_STEPS = 50  # in fewer, a slow random walk passes for noise
_STATIONARY = 0.6  # the KPSS statistic, which white noise passes about one time in fifty
_TREND_STATIONARY = 0.19  # likewise around a line
_PLAIN_WANDER = 1.35  # the ratio of far changes to near ones; it is 1 for noise
_MAX_ZEROS = 0.1  # sparse demand is left to the models
_SLOPE_SCORE = 4.0  # the t statistic that a slope needs
_BEND = 0.6  # of a line's rise over the horizon; even the straightest history may yet flatten
_TOLERANCE = 0.25  # standard deviations that a forecast may stray, beyond what is uncertain
_MIN_CYCLES = 4  # for a pattern whose own error is small against the noise
_EVIDENT, _EVIDENT_LATELY = 3, 3.3  # standard errors; of several tests, few may fail by chance
_LATEST_SPANS = (3, 10, 30)  # steps, so that a change shows whenever it began
_SCATTER_STEPS, _SCATTER_RANGE = 40, (0.45, 1.9)  # of their variance, about 3 standard errors
# The squared relative spread of the phases' variances: what may be real, and per cycle by chance.
_UNEVEN, _UNEVEN_BY_CHANCE = 0.1, 5


@dataclass(frozen=True, eq=False)
class _Bands:
    series: np.ndarray  # [row]
    centre: np.ndarray  # [row, horizon]
    offsets: np.ndarray  # [row, level], the quantiles of the noise
    tolerance: np.ndarray  # [row, horizon, level]


@dataclass(frozen=True)
class Stationary(Transform):
    """Holds only for a series without ``effects``, a late surprise or any covariate.

    What looks like noise may be the work of a covariate, which the models can foresee.
    """

    effects: Effects

    alters_history = False

    def apply(self, request: Request) -> Applied:
        if given_covariates(request.panel.schema) or request.panel.schema.past:
            return Applied()
        if request.applied(LocalClock()).request is not None:  # a pattern would be out of phase
            return Applied()
        plain = np.ones(len(request.panel), bool)
        effects = self.effects.of(request)
        for series in [f.series for f in effects.findings] + [e.series for e in effects.events]:
            plain[series] = False
        if request.other_level is not None:
            plain &= request.other_level[:, 1] == 0
        if not plain.any():
            return Applied()
        found = map_batches(request, lambda b: _find_bands(b, plain[b.series], request.levels))
        bands = [each for each in found if each is not None and each.series.size]
        facts, action = {"name": "a level or line that never wanders"}, "the forecast stays near it"
        findings = [Findings("structure", each.series, "{name}", action, facts) for each in bands]
        return Applied(invert=partial(_within, bands), findings=findings)


def _within(bands: list[_Bands], forecast: Forecast) -> Forecast:
    forecast = forecast.copy() if bands else forecast
    for band in bands:
        own, usual = forecast.take(band.series), band.centre[..., None] + band.offsets[:, None]
        quantiles = np.clip(own.quantiles, usual - band.tolerance, usual + band.tolerance)
        least = band.tolerance.min(-1)
        mean = np.clip(own.mean, band.centre - least, band.centre + least)
        forecast.put(band.series, own.holding(mean, np.sort(quantiles)))
    return forecast


def _find_bands(batch: Batch, eligible: np.ndarray, levels: Levels) -> _Bands | None:
    count = count_observed(batch.values)
    eligible = eligible & (count >= _MIN_STEADY_STEPS) & (zero_share(batch.values) < _MAX_ZEROS)
    scaled, unit = unit_range(batch.values)
    if not (rows := np.flatnonzero(eligible & ~_plainly_wanders(batch, scaled))).size:
        return None
    values, count = batch.values[rows], count[rows, None]
    line, slope = _evident_line(values, count, batch.horizon)
    unit, centre = unit[rows], line[:, batch.length :]
    noise = in_single_precision(values, line[:, : batch.length], unit)
    parameters, white = np.ones_like(count), np.ones(len(rows), bool)
    for period in batch.cycles:
        if _MIN_CYCLES * period <= batch.length:
            profile, even = _evident_profile(noise, period, count)
            noise -= profile.take(np.arange(-batch.length, 0) % period, axis=1)
            centre += unit * profile[:, np.arange(batch.horizon) % period]
            parameters = np.where(profile.any(1, keepdims=True), period, parameters)
            white &= even
    limit = np.where(slope[:, 0] == 0, _STATIONARY, _TREND_STATIONARY)
    white &= _is_white(packed(noise)[0], count[:, 0], limit)
    if not white.any():
        return None
    parameters = parameters + 3 * (slope != 0)  # the end of a line is known a quarter as well
    noise, used = noise[white], (parameters / count)[white]
    deviation = unit[white] * np.sqrt(nan_mean(noise**2))[:, None]
    offsets = unit[white] * nan_quantiles(noise, levels) / np.sqrt(1 - used)
    # Standard errors, in units of the noise. A quantile far out in the tail is known less well.
    of_level = np.sqrt(used)
    of_quantile = np.sqrt(0.25 / (np.array(levels) * (1 - np.array(levels))) / count[white])
    tolerance = deviation * (_TOLERANCE + 2 * (of_level + of_quantile))
    bend = _BEND * np.abs(slope[white]) * np.arange(batch.horizon)
    series = batch.series[rows[white]]
    return _Bands(series, centre[white], offsets, tolerance[:, None] + bend[..., None])


def _plainly_wanders(batch: Batch, values: np.ndarray) -> np.ndarray:
    """A quick test that spares most series the full one: far changes exceed near ones."""
    season = max((each for each in batch.cycles if _MIN_CYCLES * each <= batch.length), default=1)
    lags = season, season * max(_MIN_STEADY_STEPS // 3 // season, 3)
    changes = (values[:, lag:] - values[:, :-lag] for lag in lags)
    near, far = (nan_mean(np.abs(centred(each))) for each in changes)
    return far > _PLAIN_WANDER * near


def _evident_line(
    values: np.ndarray, count: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares line to the horizon's end, and its slope or 0 if that may be chance."""
    start, slope = (each[:, None] for each in fit_lines(values))
    mean = nan_mean(values)[:, None]
    variance, explained = nan_mean((values - mean) ** 2)[:, None], (slope * count) ** 2 / 12
    evident = explained * count > _SLOPE_SCORE**2 * (variance - explained)
    line = slope * evident * np.arange(values.shape[1] + horizon, dtype=float)
    line += np.where(evident, start, mean)
    return line, slope * evident


def _evident_profile(
    noise: np.ndarray, period: int, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each phase's mean, or zeros if those may be chance; and whether all phases scatter alike."""
    profile = phase_means(noise, period)
    scatter = np.maximum(phase_means(noise**2, period) - profile**2, 0)
    usual = nan_mean(scatter)[:, None]
    between = nan_mean(profile**2)[:, None] * count / (period - 1)
    within = usual * count / np.maximum(count - period, 1)
    evident = (between > within * (1 + _EVIDENT * np.sqrt(2 / (period - 1)))) & (
        count >= _MIN_CYCLES * period
    )
    unevenness = nan_mean((scatter / (usual + 1e-300) - 1) ** 2) * (usual[:, 0] > 0)
    return profile * evident, unevenness < _UNEVEN + _UNEVEN_BY_CHANCE * period / count[:, 0]


def _is_white(noise: np.ndarray, count: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """No drift, no memory, and latest values like the rest, in level and in scatter."""
    variance = nan_mean(noise**2, 0.0)
    scores, white = zero_filled(noise), variance > 0
    scores /= np.sqrt(variance, dtype=np.float32)[:, None]
    for lag in (1, 2, 3):
        memory = np.vecdot(scores[:, lag:], scores[:, :-lag])
        white &= np.abs(memory) < _EVIDENT * np.sqrt(count)
    for span in _LATEST_SPANS:
        white &= np.abs(scores[:, -span:].sum(1)) < _EVIDENT_LATELY * np.sqrt(span)
    recent = nan_mean(scores[:, -_SCATTER_STEPS:] ** 2)
    white &= (recent > _SCATTER_RANGE[0]) & (recent < _SCATTER_RANGE[1])
    drift = scores[white].cumsum(1)
    white[white] = np.vecdot(drift, drift) < (limit * count**2)[white]
    return white
