"""Proven cycles that are too long or too unusual for every model to find, as effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from forecastle.core.nanops import (
    along_rows,
    centred_mean,
    count_observed,
    fill_both_ways,
    nan_mean,
    nan_median,
    nan_quantiles,
    zero_filled,
    zero_share,
)
from forecastle.transforms.batch import Batch
from forecastle.transforms.findings import Findings
from forecastle.transforms.rules import events, periods
from forecastle.transforms.rules.adjustment import Season
from forecastle.transforms.rules.baseline import NORMAL_MEDIAN, SPARSE_SHARE, Baseline, noise_level

_MIN_RATIO = 0.35  # a deeper trough is subtracted, since dividing by it would magnify noise
_SMALL_COUNT = 10  # the medians of smaller counts are too coarse for a profile
_MAX_CYCLES = 30  # enough for a steady median, and the shape may drift
_WAVE_YEARS = 3  # over more, a line would not hold, and the wave would take up its error
_WAVE_ERROR_SHARE = 0.1  # of the wave's size; next year's is never quite the same
_YEAR_SMOOTHING = 7  # days; a running median keeps the sharp start of a season
_MIN_YEAR = 24  # steps; every model finds a yearly season in months
_RATIO_BONUS = 1.05  # in a near tie, a season is more likely to grow with the level
_LATEST_PART, _LATEST_STEPS = 6, 12  # a sixth of a cycle is about the noise that the models see
_MIN_OF_CYCLE = 0.6  # observed, for its mean to be the level
_SPARED_ONE_IN = 100  # so many values may be outliers however long the cycle is
_REWEIGHTINGS, _CAUCHY_SCALE = 3, 3  # more rounds change little; noise keeps nearly all its weight


def yearly_effects(
    batch: Batch, baseline: Baseline, proven: np.ndarray
) -> Iterator[tuple[Season, list[Findings]]]:
    """``proven`` marks the series that are known to have a yearly season already."""
    if not batch.sees_years or not _MIN_YEAR <= batch.year <= batch.length / periods.YEARS_FOR_WAVE:
        return
    repeats, smooth = periods.yearly_evidence(batch, baseline)
    if (rows := np.flatnonzero(repeats | proven)).size:
        smoothing = _YEAR_SMOOTHING if batch.step_days < 2 else 1
        year = np.full(len(rows), batch.year)
        parts = _profile(
            _unseasoned(baseline, rows), year, batch.horizon, periods.MAX_YEARS, smoothing
        )
        yield Season(rows, *parts), [_found(rows, "a yearly season")]
    if (rows := np.flatnonzero(smooth & ~proven)).size:
        parts = _wave(_unseasoned(baseline, rows), batch.year, batch.horizon)
        yield Season(rows, *parts), [_found(rows, "a yearly wave")]


def cycle_effects(
    batch: Batch, baseline: Baseline, period: np.ndarray
) -> Iterator[tuple[Season, list[Findings]]]:
    """For a ``period`` in steps for each series, or 0."""
    for width in np.unique(np.rint(period[period > 0])):
        rows = np.flatnonzero(np.rint(period) == width)
        parts = _profile(_unseasoned(baseline, rows), period[rows], batch.horizon, _MAX_CYCLES, 1)
        distinct, which = np.unique(period[rows], return_inverse=True)
        names = np.array([f"a cycle of {each:.4g} steps" for each in distinct], object)[which]
        yield Season(rows, *parts), [_found(rows, names)]


def _unseasoned(baseline: Baseline, rows: np.ndarray) -> np.ndarray:
    return baseline.outward(baseline.rest)[rows]


def _found(rows: np.ndarray, name: np.ndarray | str) -> Findings:
    return Findings("cycle", rows, "{name}", events.ACTION, {"name": name})


def _profile(
    values: np.ndarray, period: np.ndarray, horizon: int, most: int, smoothing: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factor, shift and standard error of history and horizon, from each phase's median."""
    length, width = values.shape[1], round(period[0])
    time = np.arange(-length, horizon) + 0.5
    distinct, which = np.unique(period, return_inverse=True)
    phase = (time % distinct[:, None] * (width / distinct[:, None])).astype(int)

    def pooled(departures: np.ndarray) -> np.ndarray:
        folded = periods.fold(departures, period, width, most)
        near = [np.roll(folded, k - smoothing // 2, axis=1) for k in range(smoothing)]
        return np.concatenate(near, axis=-1) if smoothing > 1 else folded

    def spread(profile: np.ndarray) -> np.ndarray:
        return profile[:, phase[0]] if len(phase) == 1 else along_rows(profile, phase[which])

    # The median of small counts lies well below their mean.
    small = zero_share(values) > SPARSE_SHARE
    small[small] = nan_quantiles(values[small], [0.99])[:, 0] < _SMALL_COUNT

    def usual(departures: np.ndarray) -> np.ndarray:
        visits = pooled(departures)
        profile = nan_median(visits, 0.0).astype(np.float32)
        profile[small] = nan_mean(visits[small], 0.0)
        return spread(profile)

    trend, floored = _trend(values, width), np.fmin.reduce(values, axis=1, keepdims=True) >= 0
    positive = floored & (trend.min(1, keepdims=True) > 0)
    # As shares of the series' size, departures lose nothing in single precision, which is quicker.
    size = np.fmax.reduce(np.abs(values), axis=1, keepdims=True) + 1e-300
    departures, level = ((each / size).astype(np.float32) for each in (values - trend, trend))
    gain, difference = usual(departures / np.where(positive, level, np.nan)), usual(departures)
    scaled, added = departures - level * gain[:, :length], departures - difference[:, :length]
    closer = nan_mean(np.abs(scaled)) < _RATIO_BONUS * nan_mean(np.abs(added))
    multiplies = positive & closer[:, None]
    divides = multiplies & (1 + gain.min(1, keepdims=True) >= _MIN_RATIO)
    errors = np.where(multiplies, scaled, added)
    latest = errors[:, -max(width // _LATEST_PART, _LATEST_STEPS) :]
    std_error = spread(size * _standard_error(pooled(np.abs(errors)), latest))

    rows, shift = np.flatnonzero(~divides), np.zeros(gain.shape)
    held = np.pad(trend[rows], ((0, 0), (0, horizon)), mode="edge")
    own = np.where(multiplies[rows], held + held * gain[rows], size[rows] * difference[rows])
    # Measured from the peak, what is left of a series that is never negative is not either.
    peak = np.where(np.isnan(values[rows]), -np.inf, own[:, :length]).max(1, keepdims=True)
    shift[rows] = own - peak
    return np.add(1, gain * divides, dtype=float), shift, std_error


def _standard_error(misses: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """``[series, phase]``: the uncertainty that the models, which see the latest noise, overlook.

    That is the profile's own error, and the greater noise of busier phases. ``misses`` is the
    absolute errors as ``[series, phase, visit]``.
    """
    usual = nan_median(misses, 0.0)
    scatter = np.mean([np.roll(usual, k, axis=1) for k in range(-2, 3)], axis=0) / NORMAL_MEDIAN
    visits, seen = np.maximum(count_observed(misses), 1), zero_filled(noise_level(latest))
    return np.sqrt(np.maximum(scatter**2 - seen**2, 0) + 2 * scatter**2 / visits)


def _trend(values: np.ndarray, width: int) -> np.ndarray:
    """The mean over a whole cycle around each step, carried to the ends along the usual slope."""
    slope = nan_median(values[:, width:] - values[:, :-width], 0.0)[:, None] / width
    line = slope * np.arange(-values.shape[1], 0)
    # Clipped to the range that the series visits every cycle, which leaves out gross outliers.
    level = values - line
    ordered, count = np.sort(level, axis=1), count_observed(values)[..., None]
    spare = np.maximum(count // (2 * width), count // _SPARED_ONE_IN)
    low, high = np.take_along_axis(ordered, np.hstack([spare, count - 1 - spare]), 1).T[..., None]
    level, columns = np.minimum(np.maximum(level, low), high), np.arange(values.shape[1])
    first, mean = np.isnan(values).argmin(1)[:, None], centred_mean(level, width, _MIN_OF_CYCLE)
    mean[(columns < first + width // 2) | (columns >= len(columns) - width // 2)] = np.nan
    mean = fill_both_ways(mean)
    short = np.isnan(mean[:, 0])
    mean[short] = nan_mean(level[short])[:, None]
    return mean + np.where(columns < first, along_rows(line, first), line)


def _wave(
    values: np.ndarray, year: float, horizon: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As ``_profile``, from two harmonics that are fitted beside a line."""
    length = values.shape[1]
    turns = np.arange(-length, horizon) / year
    waves = [f(2 * np.pi * k * turns) for k in (1, 2) for f in (np.sin, np.cos)]
    columns = np.column_stack([np.ones_like(turns), turns, *waves])
    values = np.where(turns[:length] >= -_WAVE_YEARS, values, np.nan)
    positive = np.fmin.reduce(values, axis=1, keepdims=True) > 0
    slopes, errors = _robust_fit(values, columns[:length])
    log_slopes, log_errors = _robust_fit(
        np.log(np.where(positive, values, np.nan)), columns[:length]
    )
    shift, logs = (each[:, 2:] @ columns[:, 2:].T for each in (slopes, log_slopes))
    closer = nan_mean(np.abs(values * np.expm1(-log_errors)), np.inf) < nan_mean(np.abs(errors))
    divides = (closer & (logs.min(1) > np.log(_MIN_RATIO)))[:, None]
    shift -= shift.max(1, keepdims=True)
    std_error = np.broadcast_to(_WAVE_ERROR_SHARE * shift.std(1, keepdims=True), shift.shape)
    return np.where(divides, np.exp(logs), 1), np.where(divides, 0, shift), std_error


def _robust_fit(target: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' slopes and errors, by least squares with Cauchy's weights."""
    weights = 1.0 * ~np.isnan(target)
    for _ in range(_REWEIGHTINGS):
        gram = (weights[:, None] * columns.T) @ columns + 1e-9 * np.eye(columns.shape[1])
        moments = (weights * zero_filled(target)) @ columns
        slopes = np.linalg.solve(gram, moments[..., None])[..., 0]
        errors = target - slopes @ columns.T
        weights = zero_filled(
            1 / (1 + (errors / (_CAUCHY_SCALE * noise_level(errors) + 1e-300)) ** 2)
        )
    return slopes, errors
