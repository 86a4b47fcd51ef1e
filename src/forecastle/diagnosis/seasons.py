"""Proven cycles that are too long or too unusual for every model to find, as effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from forecastle.diagnosis import events, periods
from forecastle.diagnosis.baseline import NORMAL_MEDIAN, SPARSE_SHARE, Baseline, noise_level
from forecastle.diagnosis.batch import Batch
from forecastle.diagnosis.effects import Season
from forecastle.diagnosis.findings import Findings
from forecastle.matrices import (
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

_LEAST_RATIO = 0.35  # a deeper trough is subtracted, since dividing by it would magnify noise
_SMALL_COUNT = 10  # the medians of smaller counts are too coarse for a profile
_MOST_CYCLES = 30  # enough for a steady median, and the shape may drift
_WAVE_YEARS = 3  # over more, a line would not hold, and the wave would take up its error
_WAVE_ERROR_SHARE = 0.1  # of the wave's size; next year's is never quite the same
_YEAR_SMOOTHING = 7  # days; a running median keeps the sharp start of a season


def yearly_effects(
    batch: Batch, baseline: Baseline, proven: np.ndarray
) -> Iterator[tuple[Season, list[Findings]]]:
    """``proven`` marks the series that are known to have a yearly season already."""
    if not 24 <= batch.year < 400 or batch.length < periods.YEARS_FOR_WAVE * batch.year:
        return
    values, (repeats, smooth) = (
        baseline.outward(baseline.rest),
        periods.yearly_evidence(batch, baseline),
    )
    if (rows := np.flatnonzero(repeats | proven)).size:
        smoothing = _YEAR_SMOOTHING if batch.step_days < 2 else 1
        year = np.full(len(rows), batch.year)
        parts = _profile(values[rows], year, batch.horizon, periods.MOST_YEARS, smoothing)
        yield Season(rows, *parts), [_found(rows, "a yearly season")]
    if (rows := np.flatnonzero(smooth & ~proven)).size:
        parts = _wave(values[rows], batch.year, batch.horizon)
        yield Season(rows, *parts), [_found(rows, "a yearly wave")]


def cycle_effects(
    batch: Batch, baseline: Baseline, period: np.ndarray
) -> Iterator[tuple[Season, list[Findings]]]:
    """For a ``period`` in steps for each series, or 0."""
    for width in np.unique(np.rint(period[period > 0])):
        rows = np.flatnonzero(np.rint(period) == width)
        own = baseline.take(rows)
        parts = _profile(own.outward(own.rest), period[rows], batch.horizon, _MOST_CYCLES, 1)
        distinct, which = np.unique(period[rows], return_inverse=True)
        names = np.array([f"a cycle of {each:.4g} steps" for each in distinct], object)[which]
        yield Season(rows, *parts), [_found(rows, names)]


def _found(rows: np.ndarray, name: np.ndarray | str) -> Findings:
    return Findings("cycle", rows, "{name}", events.ACTION, {"name": name})


def _profile(
    values: np.ndarray, period: np.ndarray, horizon: int, most: int, smoothing: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factor, shift and standard error of history and horizon, from each phase's median."""
    length, width = values.shape[1], round(period[0])
    time = np.arange(-length, horizon) + 0.5
    distinct, which = np.unique(period, return_inverse=True)
    phase = (time % distinct[:, None] * (width / distinct[:, None])).astype(int)[which]

    def pooled(departures: np.ndarray) -> np.ndarray:
        folded = periods.fold(departures, period, width, most)
        near = [np.roll(folded, k - smoothing // 2, axis=1) for k in range(smoothing)]
        return np.concatenate(near, axis=-1) if smoothing > 1 else folded

    def spread(profile: np.ndarray) -> np.ndarray:
        return along_rows(profile, phase)

    # The median of small counts lies well below their mean.
    small = zero_share(values) > SPARSE_SHARE
    small[small] = nan_quantiles(values[small], [0.99])[:, 0] < _SMALL_COUNT

    def usual(departures: np.ndarray, empty: float) -> np.ndarray:
        visits = pooled(departures)
        profile = nan_median(visits, empty)
        profile[small] = nan_mean(visits[small], empty)
        return spread(profile)

    trend, floored = _trend(values, width), np.fmin.reduce(values, axis=1, keepdims=True) >= 0
    positive = floored & (trend.min(1, keepdims=True) > 0)
    ratio = usual(values / np.where(positive, trend, np.nan), 1.0)
    difference = usual(values - trend, 0.0)
    scaled, added = values - trend * ratio[:, :length], values - trend - difference[:, :length]
    multiplies = positive & (nan_mean(np.abs(scaled)) < 1.05 * nan_mean(np.abs(added)))[:, None]
    divides = multiplies & (ratio.min(1, keepdims=True) >= _LEAST_RATIO)

    held = np.pad(trend, ((0, 0), (0, horizon)), mode="edge")
    shift = np.where(multiplies, held * ratio, difference)
    # Measured from the peak, what is left of a series that is never negative is not either.
    shift -= np.where(np.isnan(values), -np.inf, shift[:, :length]).max(1, keepdims=True)
    errors = np.where(multiplies, scaled, added)
    std_error = _standard_error(pooled(np.abs(errors)), errors[:, -max(width // 6, 12) :])
    return np.where(divides, ratio, 1), np.where(divides, 0, shift), spread(std_error)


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
    ordered, count = np.sort(values - line, axis=1), count_observed(values)[..., None]
    spare = np.maximum(count // (2 * width), count // 100)
    low, high = np.take_along_axis(ordered, np.hstack([spare, count - 1 - spare]), 1).T[..., None]
    level, columns = np.clip(values - line, low, high), np.arange(values.shape[1])
    first, mean = np.isnan(values).argmin(1)[:, None], centred_mean(level, width, 0.6)
    mean[(columns < first + width // 2) | (columns >= len(columns) - width // 2)] = np.nan
    mean = fill_both_ways(mean)
    mean = np.where(np.isnan(mean), nan_mean(level)[:, None], mean)
    return mean + np.take_along_axis(line, np.maximum(columns, first), 1)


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
    divides = (closer & (logs.min(1) > np.log(_LEAST_RATIO)))[:, None]
    shift -= shift.max(1, keepdims=True)
    std_error = np.broadcast_to(_WAVE_ERROR_SHARE * shift.std(1, keepdims=True), shift.shape)
    return np.where(divides, np.exp(logs), 1), np.where(divides, 0, shift), std_error


def _robust_fit(target: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' slopes and errors, by least squares with Cauchy's weights."""
    weights = 1.0 * ~np.isnan(target)
    for _ in range(3):
        gram = (weights[:, None] * columns.T) @ columns + 1e-9 * np.eye(columns.shape[1])
        moments = (weights * zero_filled(target)) @ columns
        slopes = np.linalg.solve(gram, moments[..., None])[..., 0]
        errors = target - slopes @ columns.T
        weights = zero_filled(1 / (1 + (errors / (3 * noise_level(errors) + 1e-300)) ** 2))
    return slopes, errors
