"""Reasons to keep a value that looks odd: it comes back every cycle, or a covariate explains it."""

from __future__ import annotations

import numpy as np

from forecastle.core.clocks import MEAN_MONTH
from forecastle.core.nanops import cells_of, count_observed, nan_median, zero_filled
from forecastle.transforms.batch import Batch
from forecastle.transforms.outliers.baseline import Baseline

_ECHO = 0.35  # the share of an excess that another cycle or a covariate must account for
_FEW_CYCLES = 4  # With fewer, the seasonal pattern may itself hold part of the peak.
# The largest seasonal excess, as a multiple of the ordinary level on the square-root scale. It is a
# peak of about five times the ordinary value.
_SEASONAL_REACH = 1.2
_PUNCTUAL_STEPS = 24  # In a longer cycle, a peak may be a step out of place.
_SOLE_ODDITY = 0.6  # a covariate is unusual in a step that holds this share of its variation


def is_exempt(
    batch: Batch, baseline: Baseline, excess: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """Tell for each marked cell of ``suspects [series, time]`` whether it is exempt.

    A suspect is exempt if a covariate explains it, or if most of the two cycles on either side show
    a similar excess. Suspects in one unbroken run do not count as repeats of each other.
    """
    (row, column), suspect_excess = cells_of(suspects), excess[suspects]
    exempt, count = _is_explained(batch, excess, suspects), count_observed(excess)[row]
    run = np.zeros(excess.shape, int)
    run[suspects] = np.cumsum(np.diff(row * (batch.length + 1) + column, prepend=-2) > 1)
    for period in _periods(batch):
        slack = (-1, 0, 1) if period > _PUNCTUAL_STEPS or period % 1 else (0,)
        lags = np.rint(period * np.array([[-2], [-1], [1], [2]])).astype(int) + slack
        columns = column + lags[..., None]  # [cycle, slack, suspect]
        inside = (columns >= 0) & (columns < batch.length)
        cells = row, columns * inside
        others = excess[cells] + baseline.season[cells] * (count < _FEW_CYCLES * period)
        others[~inside | (run[cells] == run[suspects])] = np.nan
        echoes, chances = np.sum(
            [(others / suspect_excess > _ECHO).any(1), np.isfinite(others).any(1)], 1
        )
        # Years are few, so half of them are enough.
        exempt |= (echoes > 0) & (2 * echoes + (period == batch.year) > chances)
        if period == batch.year:
            # A peak that was seen only once may well be seasonal. It is kept if its date recurs
            # within the horizon.
            ordinary = (baseline.level + baseline.line + baseline.season)[suspects] - suspect_excess
            due = (column + period < batch.length + batch.horizon) & (count > period)
            exempt |= (
                due & (chances == 0) & (np.abs(suspect_excess) < _SEASONAL_REACH * np.abs(ordinary))
            )
    return exempt


def _periods(batch: Batch) -> set[float]:
    """Return the cycles in which a peak may repeat."""
    month = [MEAN_MONTH / batch.step_days] if 1 <= batch.step_days < 2 else []
    return {*batch.cycles, *month, *([batch.year] if batch.sees_years else [])}


def _is_explained(batch: Batch, excess: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Mark the suspects that a covariate predicts, or at which a covariate is itself unusual."""
    rows = np.flatnonzero(suspects.any(1))
    excess, (row, column) = excess[rows], cells_of(suspects[rows])
    suspect_excess, explained = excess[row, column], np.zeros(len(row), bool)
    for covariate in batch.covariates(rows):
        unusual = zero_filled(covariate - nan_median(covariate, 0.0)[:, None]) * ~np.isnan(excess)
        here, energy = unusual[row, column], (unusual**2).sum(1)[row]
        slope = (np.nansum(unusual * excess, axis=1)[row] - here * suspect_excess) / (
            energy - here**2
        )
        explained |= (slope * here / suspect_excess > _ECHO) | (here**2 > _SOLE_ODDITY * energy)
    return explained
