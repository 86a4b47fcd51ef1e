"""Shapes that a history has kept without exception: it never falls, or it is a straight line.

A history vouches for its shape only under covariates like those that it has seen. Where the known
covariates are about to move otherwise, the constraint is lifted and the models decide.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from forecastle.core.covariates import one_hot
from forecastle.core.forecast import Forecast
from forecastle.core.holidays import given_covariates
from forecastle.core.nanops import count_observed, forward_fill, packed, zero_filled
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform

_MIN_CHANGES = 24  # without a fall; shorter streaks are common in growing series
_MIN_RISES = 8  # a few rises in a row are chance
_MIN_LINE_CHANGES = 5  # fewer may be alike by rounding
_STRAIGHT = 1e-9  # of a change; the others differ from it by no more than rounding
# Beyond this leverage, a regression knows the expected change less well than one observation would.
_MAX_LEVERAGE = 1.0


@dataclass(frozen=True)
class Monotonic(Transform):
    """A series that has never fallen, or never risen, does not in its forecast either."""

    alters_history = False

    def apply(self, request: Request) -> Applied:
        direction, last = self.limits(request)
        series = np.flatnonzero(direction)
        names = np.where(direction[series] > 0, "never falls", "never rises")
        found = Findings("structure", series, "{name}", "nor does the forecast", {"name": names})
        return Applied(invert=partial(_monotonic, direction, last), findings=[found])

    def limits(self, request: Request) -> np.ndarray:
        """``[2, series]``: the direction, as 1, -1 or 0 for none, and the value to go on from."""
        limits = np.zeros((2, len(request.panel)))
        for series, direction, last in map_batches(request, _supported_directions):
            limits[:, series] = direction, last
        return limits


def _supported_directions(batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    direction = find_direction(batch.values)
    if not (rows := np.flatnonzero(direction)).size:
        return rows, rows, rows
    batch, direction = batch.take(rows), direction[rows]
    expected, leverage = _changes_ahead(batch)
    supported = ((direction[:, None] * expected >= 0) & (leverage <= _MAX_LEVERAGE)).all(1)
    return batch.series, direction * supported, forward_fill(batch.values)[:, -1]


def find_direction(values: np.ndarray) -> np.ndarray:
    """``[series]``: 1 where the series never falls, -1 where it never rises, and else 0."""
    latest, direction = np.diff(values[:, -_MIN_RISES:], axis=1), np.zeros(len(values), int)
    rows = np.flatnonzero(~((latest > 0).any(1) & (latest < 0).any(1)))  # a quick first test
    if not rows.size:
        return direction
    changes = np.diff(packed(values[rows])[0], axis=1)
    rises, falls = (changes > 0).sum(1), (changes < 0).sum(1)
    enough = (count_observed(changes) >= _MIN_CHANGES) & (rises + falls >= _MIN_RISES)
    direction[rows] = enough * (1 * (falls == 0) - (rises == 0))
    return direction


def running_extreme(values: np.ndarray, direction: np.ndarray, last: np.ndarray) -> np.ndarray:
    """``values [series, horizon, k]`` that go on from ``last`` in a ``direction`` of 1 or -1."""
    sign, last = direction[:, None, None], last[:, None, None]
    return sign * np.maximum.accumulate(np.maximum(sign * values, sign * last), axis=1)


def _monotonic(direction: np.ndarray, last: np.ndarray, forecast: Forecast) -> Forecast:
    if not (rows := np.flatnonzero(direction)).size:
        return forecast
    both = np.dstack([forecast.mean[rows], forecast.quantiles[rows]])
    both = running_extreme(both, direction[rows], last[rows])
    return forecast.replacing(rows, both[..., 0], both[..., 1:])


@dataclass(frozen=True)
class StraightLines(Transform):
    """Continues a constant or straight series, which a model of many would only approximate."""

    alters_history = False

    def apply(self, request: Request) -> Applied:
        lines = [each for each in map_batches(request, _supported_lines) if each[0].size]
        return Applied(invert=partial(_on_lines, lines))


def _supported_lines(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The series, and their lines over the horizon."""
    latest = np.diff(batch.values[:, -3:], axis=1)
    bent = np.abs(latest[:, 1:] - latest[:, :1]) > 2 * _STRAIGHT * np.abs(latest[:, :1])
    if not (rows := np.flatnonzero(~bent.any(1))).size:  # a quick first test
        return rows, np.zeros((0, batch.horizon))
    batch = batch.take(rows)
    changes = np.diff(batch.values, axis=1, prepend=np.nan)
    low, high = np.fmin.reduce(changes, axis=1), np.fmax.reduce(changes, axis=1)
    straight = (high - low <= _STRAIGHT * np.abs(high)) & ~np.isnan(batch.values[:, -1])
    rows = np.flatnonzero(straight & (count_observed(changes) >= _MIN_LINE_CHANGES))
    if rows.size:
        rows = rows[(_changes_ahead(batch.take(rows))[1] <= _MAX_LEVERAGE).all(1)]
    steps = np.arange(1, batch.horizon + 1)
    return batch.series[rows], batch.values[rows, -1:] + high[rows, None] * steps


def _on_lines(lines: list[tuple[np.ndarray, np.ndarray]], forecast: Forecast) -> Forecast:
    forecast = forecast.copy() if lines else forecast
    for series, line in lines:
        forecast.put(series, Forecast.normal(line, np.zeros_like(line), forecast.levels))
    return forecast


def _changes_ahead(batch: Batch) -> np.ndarray:
    """``[2, series, horizon]``, from a regression of a series' changes on its covariates' changes.

    That is the change that is expected at each step, and the step's leverage. A move of a covariate
    that has never moved has an unbounded leverage.
    """
    given = given_covariates(batch.panel.schema)
    if not given or not len(batch):
        return np.zeros((2, len(batch), batch.horizon))
    target = np.diff(batch.values, axis=1)
    columns = one_hot(batch.known[..., : len(given)], given).values
    moves = zero_filled(np.diff(columns, axis=1))
    moves /= np.abs(moves).max(axis=1, keepdims=True) + 1e-300
    design = np.dstack([np.ones(moves.shape[:2]), moves])
    past = design[:, : -batch.horizon] * ~np.isnan(target)[..., None]
    ahead, across = design[:, -batch.horizon :], past.transpose(0, 2, 1)
    inverse = np.linalg.inv(across @ past + 1e-9 * np.eye(design.shape[-1]))
    expected = ahead @ (inverse @ (across @ zero_filled(target)[..., None]))
    return np.array([expected[..., 0], np.einsum("shc,shc->sh", ahead @ inverse, ahead)])
