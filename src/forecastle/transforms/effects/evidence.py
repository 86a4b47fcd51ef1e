"""Measure how well a term predicts each of its occurrences from the others.

A gain is a fall in the squared error, in units of what the term would gain by chance.
"""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import running_median, zero_filled
from forecastle.transforms.batch import Batch
from forecastle.transforms.effects.regression import Regression
from forecastle.transforms.effects.terms import CALENDAR, WAVE, Term

_SEEN_ONCE = 0.25  # the share of its in-sample gain that a user-named term gets if seen once
_PRIOR_OCCURRENCES = 8  # the prior counts as this many occurrences that differ only by noise
# A level and its χ² quantile. Other real effects lie beyond it, and do not inflate the estimate.
_PLACEBO_LEVEL, _PLACEBO_SQUARE = 0.95, 3.84
_SPELL = 31  # the window, in steps, over which the noise is measured


def gains_out_of_sample(
    fit: Regression, term: Term, column: np.ndarray, left: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return a term's leave-one-out gain with a slope per series, and with one shared slope.

    The first is ``[series]``. ``column`` and the residuals ``left`` are whitened, and both are
    ``[series, time]``.
    """
    observed = ~np.isnan(fit.target)
    starts, times = _occurrences(fit, term, observed)
    number = np.maximum(starts.cumsum(1) - 1, 0)
    width = number.max() + 1
    cells = (number + width * np.arange(len(left))[:, None]).ravel()
    moment = np.bincount(cells, (column * left).ravel(), len(left) * width).reshape(-1, width)
    energy = np.bincount(cells, (column**2).ravel(), len(left) * width).reshape(-1, width)
    named = _is_named(fit, term)
    series_gain = _gain(moment, energy, ridge, named)

    # Occurrences in different series count as one if they begin at the same time.
    group = np.unique(times[starts], return_inverse=True)[1]
    each = np.nonzero(starts)[0], number[starts]
    sums = [np.bincount(group, part[each], minlength=1)[None] for part in (moment, energy)]
    shared = _gain(sums[0], sums[1], ridge.min(keepdims=True), named)[0]

    rest = left - (moment.sum(1) / (energy.sum(1) + ridge))[:, None] * column
    inflation = _local_inflation(column, rest, observed)
    if term.kind == CALENDAR:
        inflation = np.maximum(inflation, _placebo_inflation(fit.batch, column, rest))
    return series_gain / inflation, float(
        shared / np.average(inflation, weights=energy.sum(1) + 1e-30)
    )


def occurrence_starts(signal: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Mark ``[series, time]`` the first observed step of each rise of a signal above its mean."""
    return _first_steps(_onsets(signal, observed) * observed)


def _onsets(signal: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Label each run above a signal's mean with its first step, counted from 1. Others get 0."""
    signal = np.broadcast_to(signal[:, : observed.shape[1]], observed.shape)
    mean = (signal * observed).sum(1, keepdims=True) / np.maximum(observed.sum(1, keepdims=True), 1)
    high = signal > mean + 1e-9
    rises = np.diff(high, axis=1, prepend=False) & high
    return np.maximum.accumulate(rises * np.arange(1, high.shape[1] + 1), axis=1) * high


def _first_steps(numbers: np.ndarray) -> np.ndarray:
    return np.diff(np.maximum.accumulate(numbers, axis=1), axis=1, prepend=0) > 0


def _occurrences(fit: Regression, term: Term, observed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Mark where each occurrence of a term begins, and return the time that identifies it.

    Both are ``[series, time]``.
    """
    batch = fit.batch
    times = batch.panel.ticks(slice(None), batch.steps[:, : batch.length]) // batch.panel.axis.step
    if term.kind == WAVE:
        years = (times - times.max() - 1) // batch.year  # only another year can confirm a wave
        return _first_steps(observed * (years - years.min() + 1)), years
    signal = fit.design.signal(term)
    if term.kind == CALENDAR and np.median(past := signal[:, : batch.length]) > past.mean():
        signal = -signal  # if an event window covers most days, its gaps are the evidence
    # Series that miss different steps first see an occurrence at different times, yet it is one.
    onsets = _onsets(signal, observed)
    return _first_steps(onsets * observed), np.take_along_axis(times, onsets - 1, axis=1)


def _is_named(fit: Regression, term: Term) -> bool:
    if term.kind == CALENDAR:
        return (
            term.first == term.last == 0 and fit.design.calendar_events[str(term.source)].declared
        )
    return term.is_immediate_covariate


def _gain(moment: np.ndarray, energy: np.ndarray, ridge: np.ndarray, named: bool) -> np.ndarray:
    """Return the fall in squared error when each occurrence is predicted by the others' slope.

    ``moment`` and ``energy`` are ``[row, occurrence]``.
    """
    moments, energies = moment.sum(1, keepdims=True), energy.sum(1, keepdims=True) + ridge[:, None]
    slopes, count = (moments - moment) / (energies - energy), (energy > 0).sum(1)
    gain = (2 * slopes * moment - slopes**2 * energy).sum(1)
    if named:
        gain = np.maximum(gain, _SEEN_ONCE * (moments**2 / energies)[:, 0] / np.maximum(count, 1))
    # Occurrences that disagree by more than the noise are worth less.
    scatter = ((moment - moments / energies * energy) ** 2).sum(1) / energies[:, 0]
    return gain / (1 + np.maximum(scatter - 1, 0) * count / (count + _PRIOR_OCCURRENCES))


def _local_inflation(column: np.ndarray, rest: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Estimate each series' noise variance where the term acts, as in White (1980)."""
    changes = np.where(observed, np.abs(np.diff(rest, axis=1, prepend=0)), np.nan)
    variance, weights = zero_filled(running_median(changes, _SPELL)) ** 2, column**2 + 1e-30
    return np.maximum((weights * variance).sum(1) / weights.sum(1), 1)


def _placebo_inflation(batch: Batch, column: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Estimate each series' chance gain by a placebo test, which moves the term to other days."""
    stride = max(round(1 / batch.step_days), 1)
    spectrum = np.fft.rfft(rest) * np.fft.rfft(column).conj()
    gains = np.fft.irfft(spectrum, batch.length)[:, ::stride] ** 2
    return np.quantile(gains, _PLACEBO_LEVEL, axis=1) / _PLACEBO_SQUARE / (column**2 + 1e-30).sum(1)
