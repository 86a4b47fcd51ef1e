"""Keep forecasts to shapes that a history has always had: monotonic, or a straight line.

A history is evidence for its shape only under covariates like those it has seen. Where the known
covariates are about to move differently, the constraint is lifted and the models decide.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from forecastle.core.covariates import one_hot
from forecastle.core.forecast import Forecast
from forecastle.core.holidays import given_covariates
from forecastle.core.nanops import count_observed, count_true, forward_fill, packed, zero_filled
from forecastle.core.regression import normal_equations, posterior
from forecastle.transforms.batch import Batch, by_series
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform

_MIN_CHANGES = 24  # the fewest changes without a reversal; shorter streaks are common in growth
_MIN_RISES = 8  # a few rises in a row are chance
_MIN_LINE_CHANGES = 5  # fewer may be alike by rounding
_STRAIGHT = 1e-9  # the relative tolerance within which changes are equal up to rounding
# Beyond this leverage, the regression's estimate of a change is less certain than one observation.
_MAX_LEVERAGE = 1.0


@dataclass(frozen=True)
class Monotonic(Transform):
    """Keeps the forecast monotonic for a series that has never fallen, or never risen."""

    alters_history = False

    def apply(self, request: Request) -> Applied:
        direction, last = self.limits(request)
        series = np.flatnonzero(direction)
        names = np.where(direction[series] > 0, "never falls", "never rises")
        found = Findings.of_constraint(series, names, "applied to the forecast")
        return Applied(invert=partial(_monotonic, direction, last), findings=[found])

    def limits(self, request: Request) -> np.ndarray:
        """Return ``[2, series]``: the direction (1, -1, or 0 for none) and the last value."""
        return zero_filled(by_series(request, _supported_directions, 2)).T


def _supported_directions(batch: Batch) -> np.ndarray:
    """Return each series' ``Monotonic.limits``, unless its covariates may reverse it."""
    limits = np.zeros((len(batch), 2))
    limits[:, 0] = direction = find_direction(batch.values)
    if (rows := np.flatnonzero(direction)).size:
        expected, leverage = _changes_ahead(batch.take(rows))
        supported = (direction[rows, None] * expected >= 0) & (leverage <= _MAX_LEVERAGE)
        limits[rows, 0] *= supported.all(1)
        limits[rows, 1] = forward_fill(batch.values[rows])[:, -1]
    return limits


def find_direction(values: np.ndarray) -> np.ndarray:
    """Return 1 for each series that never falls, -1 for each that never rises, and else 0."""
    changes = np.diff(packed(values)[0])
    rises, falls = count_true(changes > 0), count_true(changes < 0)
    enough = (count_observed(changes) >= _MIN_CHANGES) & (rises + falls >= _MIN_RISES)
    return enough * (1 * (falls == 0) - (rises == 0))


def running_extreme(values: np.ndarray, direction: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Make ``values [series, horizon, k]`` monotonic from ``last``, in a direction of 1 or -1."""
    sign, last = direction[:, None, None], last[:, None, None]
    return sign * np.maximum.accumulate(np.maximum(sign * values, sign * last), axis=1)


def _monotonic(direction: np.ndarray, last: np.ndarray, forecast: Forecast) -> Forecast:
    if not (rows := np.flatnonzero(direction)).size:
        return forecast
    both = running_extreme(forecast.take(rows).columns, direction[rows], last[rows])
    return forecast.replacing(rows, both[..., 0], both[..., 1:])


@dataclass(frozen=True)
class StraightLines(Transform):
    """Extends a constant or straight series exactly, which a global model only approximates."""

    alters_history = False

    def apply(self, request: Request) -> Applied:
        return Applied(invert=partial(_on_lines, by_series(request, _lines, request.horizon)))


def _lines(batch: Batch) -> np.ndarray:
    """Return each series' line over the horizon, or NaN if it is not straight."""
    changes = np.diff(batch.values, prepend=np.nan)
    low, high = np.fmin.reduce(changes, axis=1), np.fmax.reduce(changes, axis=1)
    straight = high - low <= _STRAIGHT * np.abs(high)
    straight &= count_observed(changes) >= _MIN_LINE_CHANGES
    if (rows := np.flatnonzero(straight)).size:
        straight[rows] = (_changes_ahead(batch.take(rows))[1] <= _MAX_LEVERAGE).all(1)
    slope = np.where(straight, high, np.nan)[:, None]
    return batch.values[:, -1:] + slope * np.arange(1, batch.horizon + 1)


def _on_lines(lines: np.ndarray, forecast: Forecast) -> Forecast:
    if not (rows := np.flatnonzero(~np.isnan(lines[:, 0]))).size:
        return forecast
    return forecast.replacing(rows, lines[rows], lines[rows, :, None])


def _changes_ahead(batch: Batch) -> np.ndarray:
    """Regress each series' changes on its covariates' changes, and predict over the horizon.

    Return ``[2, series, horizon]``: the expected change at each step, and the step's leverage. A
    change in a covariate that has never changed has an unbounded leverage.
    """
    given = given_covariates(batch.panel.schema)
    if not given:
        return np.zeros((2, len(batch), batch.horizon))
    target = np.diff(batch.values, axis=1)
    columns = one_hot(batch.known[..., : len(given)], given).values
    moves = zero_filled(np.diff(columns, axis=1))
    moves /= np.abs(moves).max(axis=1, keepdims=True) + 1e-300
    design = np.dstack([np.ones(moves.shape[:2]), moves])
    past, ahead = design[:, : -batch.horizon], design[:, -batch.horizon :]
    gram, moment = normal_equations(past.mT, zero_filled(target), ~np.isnan(target))
    slopes, covariance = posterior(gram, moment, 1e-9)
    return np.array([np.vecdot(ahead, slopes[:, None]), np.vecdot(ahead @ covariance, ahead)])
