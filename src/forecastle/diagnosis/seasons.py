"""Proven cycles that are too long or too unusual for every model to find, as effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from forecastle.diagnosis import events, periods
from forecastle.diagnosis.baseline import Baseline, noise_level
from forecastle.diagnosis.batch import Batch
from forecastle.diagnosis.effects import Effect
from forecastle.diagnosis.findings import Findings
from forecastle.matrices import centred_mean, fill_both_ways, nan_mean, nan_median

_LEAST_RATIO = 0.35  # a deeper trough is subtracted, since dividing by it would magnify noise
_MOST_CYCLES, _MOST_YEARS = 30, 6
_YEAR_SMOOTHING = 7  # days; a running median keeps the sharp start of a season


def season_effects(batch: Batch, baseline: Baseline) -> Iterator[tuple[Effect, list[Findings]]]:
    """At most one for each series: the year if that is strong, or else a cycle of its own."""
    values = baseline.outward(baseline.rest)
    free = np.ones(len(values), bool)
    if 24 <= batch.year < 400 and batch.length >= 1.35 * batch.year:
        repeats, smooth = periods.yearly_evidence(batch, baseline)
        free &= ~(repeats | smooth)
        if (rows := np.flatnonzero(repeats)).size:
            smoothing = _YEAR_SMOOTHING if batch.step_days < 2 else 1
            year = np.full(len(rows), batch.year)
            parts = _profile(values[rows], year, batch.horizon, _MOST_YEARS, smoothing)
            yield Effect.dense(rows, *parts), [_found(rows, "a yearly season")]
        if (rows := np.flatnonzero(smooth)).size:
            parts = _wave(values[rows], batch.year, batch.horizon)
            yield Effect.dense(rows, *parts), [_found(rows, "a yearly wave")]
    period = periods.hidden_periods(batch, baseline) * free
    for width in np.unique(np.rint(period[period > 0])):
        rows = np.flatnonzero(np.rint(period) == width)
        parts = _profile(values[rows], period[rows], batch.horizon, _MOST_CYCLES, 1)
        names = np.array([f"a cycle of {each:.4g} steps" for each in period[rows]], object)
        yield Effect.dense(rows, *parts), [_found(rows, names)]


def _found(rows: np.ndarray, name: np.ndarray | str) -> Findings:
    return Findings("cycle", rows, "{name}", events.ACTION, {"name": name})


def _profile(
    values: np.ndarray, period: np.ndarray, horizon: int, most: int, smoothing: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factor, the shift and the doubt over history and horizon, from each phase's median."""
    length, width = values.shape[1], round(period[0])
    time = np.arange(-length, horizon) + 0.5
    phase = (time % period[:, None] * (width / period[:, None])).astype(int)

    def pooled(departures: np.ndarray) -> np.ndarray:
        folded = periods.fold(departures, period, width, most)
        near = [np.roll(folded, k - smoothing // 2, axis=1) for k in range(smoothing)]
        return np.concatenate(near, axis=-1)

    def spread(profile: np.ndarray) -> np.ndarray:
        return np.take_along_axis(profile, phase, 1)

    trend = _trend(values, width)
    positive = (np.fmin.reduce(values, axis=1, keepdims=True) >= 0) & (
        trend.min(1, keepdims=True) > 0
    )
    ratio = spread(nan_median(pooled(values / np.where(positive, trend, np.nan)), 1.0))
    difference = spread(nan_median(pooled(values - trend), 0.0))
    scaled, added = values - trend * ratio[:, :length], values - trend - difference[:, :length]
    multiplies = positive & (nan_mean(np.abs(scaled)) < 1.05 * nan_mean(np.abs(added)))[:, None]
    divides = multiplies & (ratio.min(1, keepdims=True) >= _LEAST_RATIO)

    held = np.pad(trend, ((0, 0), (0, horizon)), mode="edge")
    shift = np.where(multiplies, held * ratio, difference)
    # Measured from the peak, what is left of a series that is never negative is not either.
    shift -= np.where(np.isnan(np.pad(values, ((0, 0), (0, horizon)))), -np.inf, shift).max(
        1, keepdims=True
    )
    errors = np.where(multiplies, scaled, added)
    folded = pooled(np.abs(errors))
    visits = np.maximum((~np.isnan(folded)).sum(-1), 1)
    scatter = sum(np.roll(nan_median(folded, 0.0), k, 1) for k in range(-2, 3)) / 5 / 0.6745
    scatter = np.minimum(scatter, 3 * nan_median(folded, 0.0).max(1, keepdims=True))
    # The models measure the latest noise, in which a profile fitted to it hides its own error.
    latest = np.nan_to_num(noise_level(errors[:, -max(width // 6, 12) :]))
    doubt = np.sqrt(np.maximum(scatter**2 - latest**2, 0) + 2 * scatter**2 / visits)
    return np.where(divides, ratio, 1), np.where(divides, 0, shift), spread(doubt)


def _trend(values: np.ndarray, width: int) -> np.ndarray:
    """The mean over a whole cycle around each step, carried to the ends along the usual slope."""
    slope = nan_median(values[:, width:] - values[:, :-width], 0.0)[:, None] / width
    line = slope * np.arange(-values.shape[1], 0)
    # Clipped to the range that the series visits every cycle, which leaves out gross outliers.
    ordered = np.sort(np.nan_to_num(values - line, nan=np.inf), axis=1)
    count = (~np.isnan(values)).sum(1, keepdims=True)
    spare = np.maximum(count // (2 * width), count // 100)
    low, high = (
        np.take_along_axis(ordered, k, 1) for k in (spare, np.maximum(count - 1 - spare, 0))
    )
    level = np.clip(values - line, low, high)
    mean = centred_mean(level, width, 0.6)
    columns = np.arange(values.shape[1])
    first = np.isnan(values).argmin(1)[:, None]
    mean[(columns < first + width // 2) | (columns >= values.shape[1] - width // 2)] = np.nan
    mean = fill_both_ways(mean)
    return (
        np.where(np.isnan(mean), nan_mean(level)[:, None], mean)
        + line * (columns >= first)
        + (np.take_along_axis(line, first, 1) * (columns < first))
    )


def _wave(
    values: np.ndarray, year: float, horizon: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two harmonics beside a line, by least squares that is reweighted against outliers."""
    length = values.shape[1]
    turns = np.arange(-length, horizon) / year
    waves = [f(2 * np.pi * k * turns) for k in (1, 2) for f in (np.sin, np.cos)]
    columns = np.column_stack([np.ones_like(turns), turns, *waves])
    # Beyond a few years the line would not hold, and the wave would take up its error.
    values = np.where(turns[:length] >= -3, values, np.nan)
    lowest = np.fmin.reduce(values, axis=1, keepdims=True)
    fits = []
    for target in (values, np.log(np.where(lowest > 0, values, np.nan))):
        weights, past = 1.0 * ~np.isnan(target), columns[:length]
        for _ in range(3):
            gram = (weights[:, None] * past.T) @ past + 1e-9 * np.eye(past.shape[1])
            slopes = np.linalg.solve(gram, ((weights * np.nan_to_num(target)) @ past)[..., None])[
                ..., 0
            ]
            errors = target - slopes @ past.T
            weights = np.nan_to_num(1 / (1 + (errors / (3 * noise_level(errors) + 1e-300)) ** 2))
        fits.append((slopes[:, 2:] @ columns[:, 2:].T, errors))
    (shift, errors), (logs, log_errors) = fits
    plain, scaled = (
        nan_mean(np.abs(errors)),
        nan_mean(np.abs(values * -np.expm1(-log_errors)), np.inf),
    )
    divides = ((scaled < plain) & (logs.min(1) > np.log(_LEAST_RATIO)))[:, None]
    shift -= shift.max(1, keepdims=True)
    doubt = np.broadcast_to(0.1 * shift.std(1, keepdims=True), shift.shape)
    return np.where(divides, np.exp(logs), 1), np.where(divides, 0, shift), doubt
