"""Reasons to keep a value that looks odd: it comes back every cycle, or a covariate explains it."""

from __future__ import annotations

import numpy as np

from forecastle.core.clocks import MEAN_MONTH
from forecastle.core.nanops import count_observed, nan_median, zero_filled
from forecastle.transforms.batch import Batch
from forecastle.transforms.outliers.baseline import Baseline

Cells = tuple[np.ndarray, ...]  # rows and columns, as ``np.nonzero`` gives them

_ECHO = 0.35  # of an excess, what another cycle or a covariate must account for
_FEW_CYCLES = 4  # with fewer, the seasonal pattern may itself hold part of the peak
_SEASONAL_REACH = 1.2  # of the ordinary level; on the root scale, about five times the value
_PUNCTUAL_CYCLE, _PUNCTUAL_YEAR = 48, 24  # steps; in a finer one, a peak may be a step out of place
_SOLE_ODDITY = 0.6  # of a covariate's squared departures, which then lie in that one step


def excused(
    batch: Batch,
    rows: np.ndarray,
    baseline: Baseline,
    excess: np.ndarray,
    suspects: Cells,
) -> np.ndarray:
    """For each suspect, a row and column of ``excess [row, time]``. ``rows`` are the batch's.

    Suspects that lie in one unbroken run are no echo of each other.
    """
    kept = _explained(batch, rows, excess, suspects)
    count = count_observed(excess)[..., None]
    run = np.full(excess.shape, -1)
    apart = np.diff(suspects[0] * (excess.shape[1] + 1) + suspects[1], prepend=-2) > 1
    run[suspects] = np.cumsum(apart)
    for period, slack in _periods(batch):
        if period < excess.shape[1] + batch.horizon:
            with_season = excess + baseline.season * (count < _FEW_CYCLES * period)
            echoes, chances = _echoes(with_season, excess[suspects], run, suspects, period, slack)
            # Years are few, so half of them are enough.
            kept |= (echoes > 0) & (2 * echoes + (period == batch.year) > chances)
            if period == batch.year:
                # Seen once, it may well be a season, and it matters only if the horizon holds it.
                due = suspects[1] + period - excess.shape[1] < batch.horizon
                own, signal = excess[suspects], (baseline.rest + baseline.season)[suspects]
                due &= np.abs(own) < _SEASONAL_REACH * np.abs(signal - own)
                kept |= (chances == 0) & due & (count[suspects[0], 0] > period)
    return kept


def _periods(batch: Batch) -> list[tuple[float, tuple[int, ...]]]:
    """The cycles in which a peak may repeat, and the steps by which it may be out of place."""
    periods: list[tuple[float, tuple[int, ...]]] = [
        (cycle, (0,) if cycle < _PUNCTUAL_CYCLE else (-1, 0, 1))
        for cycle in batch.cycles
        if cycle != batch.year
    ]
    if 1 <= batch.step_days < 2:
        periods.append((MEAN_MONTH / batch.step_days, (-1, 0, 1)))
    if batch.sees_years:
        periods.append((batch.year, (0,) if batch.year < _PUNCTUAL_YEAR else (-1, 0, 1)))
    return periods


def _echoes(
    excess: np.ndarray,
    own: np.ndarray,
    run: np.ndarray,
    suspects: Cells,
    period: float,
    slack: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """How many of the two cycles on either side show the like, and how many could have."""
    row, column = suspects
    lags = np.rint(period * np.array([-2, -1, 1, 2])).astype(int)[:, None] + slack
    columns = column[:, None, None] + lags
    inside = (columns >= 0) & (columns < excess.shape[1])
    cells = row[:, None, None], columns * inside
    others = np.where(inside & (run[cells] != run[suspects][:, None, None]), excess[cells], np.nan)
    alike = others / own[:, None, None] > _ECHO
    return alike.any(-1).sum(-1), (~np.isnan(others)).any(-1).sum(-1)


def _explained(batch: Batch, rows: np.ndarray, excess: np.ndarray, suspects: Cells) -> np.ndarray:
    """Whether a covariate's effect at other times predicts the excess, or it is odd just then."""
    row, own = suspects[0], excess[suspects]
    explained, known = np.zeros(len(row), bool), zero_filled(excess)
    for covariate in batch.covariates(rows):
        unusual = zero_filled(covariate - nan_median(covariate, 0.0)[:, None]) * ~np.isnan(excess)
        here, energy = unusual[suspects], (unusual**2).sum(1)[row]
        elsewhere = energy - here**2
        slope = ((unusual * known).sum(1)[row] - here * own) / (elsewhere + 1e-300)
        explained |= (slope * here / own > _ECHO) & (elsewhere > 0) | (
            here**2 > _SOLE_ODDITY * energy
        )
    return explained
