"""The effects of the user's own flags, where they are too rare for a backtest to be sure of one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from forecastle.core.nanops import cells_of
from forecastle.transforms.batch import Batch
from forecastle.transforms.findings import Findings
from forecastle.transforms.rules import events
from forecastle.transforms.rules.adjustment import Effect
from forecastle.transforms.rules.baseline import Baseline
from forecastle.transforms.rules.calendar_regressors import Prior
from forecastle.transforms.rules.evidence import Estimate, Residuals

_RARE = 0.1  # of the steps; the models learn a more common flag themselves
_MIN_STEPS = 15  # fewer give no level to measure a flag against
_LEVEL_STEPS = 11  # of a running median, which a few flagged steps do not move


def flag_effects(
    batch: Batch, values: np.ndarray, baseline: Baseline
) -> Iterator[tuple[Effect, list[Findings]]]:
    """A step under two rare flags goes to the one whose effect is better supported."""
    observed = ~np.isnan(values)
    eligible, states = (observed.sum(1) >= _MIN_STEPS) & ~baseline.sparse, {}
    for name, state in batch.states():
        count = (state[:, : batch.length] & observed).sum(1)
        if (rare := eligible & (count > 0) & (count <= _RARE * observed.sum(1))).any():
            states[name] = state & rare[:, None]
    if not states:
        return
    rows = np.flatnonzero(np.any([each.any(1) for each in states.values()], axis=0))
    marks = np.array([each[rows] for each in states.values()])  # [state, series, time + horizon]
    hidden = marks[..., : batch.length].sum(0) > 0
    residuals = Residuals.from_level(values[rows], baseline.take(rows), _LEVEL_STEPS, hidden)
    forms = residuals.absolute, residuals.relative
    absolute, relative = (np.where(hidden, np.nan, each) for each in forms)
    noise = [
        each[:, 0] for each in replace(residuals, absolute=absolute, relative=relative).noise()
    ]
    prior = np.full(len(rows), Prior.NAMED)

    def estimate_of(mark: np.ndarray) -> Estimate:
        readings = [np.where(mark[:, : batch.length], each, np.nan) for each in forms]
        return Estimate.of(readings, noise, prior)

    strength = np.array([estimate_of(mark).support(prior) for mark in marks])
    owner = np.where(marks, strength[..., None], -1).argmax(0)
    for number, name in enumerate(states):
        mark = marks[number] & (owner == number)
        estimate = estimate_of(mark)
        if (chosen := estimate.support(prior) >= 1).any():
            row, column = cells_of(mark & chosen[:, None])
            sizes = events.sized(estimate.take(row), 1.0, residuals.size[row, 0])
            found = events.findings_of(rows[chosen], name, estimate.take(chosen))
            yield Effect(rows[row], column, *sizes), found
