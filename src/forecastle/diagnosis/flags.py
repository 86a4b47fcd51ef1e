"""The effects of the user's own flags, where they are too rare for a backtest to be sure of one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from forecastle.diagnosis import events
from forecastle.diagnosis.baseline import Baseline
from forecastle.diagnosis.batch import Batch
from forecastle.diagnosis.effects import Effect
from forecastle.diagnosis.evidence import Estimate, Residuals
from forecastle.diagnosis.findings import Findings
from forecastle.diagnosis.occasions import Standing
from forecastle.matrices import cells_of

_RARE = 0.1  # of the steps; the models learn a more common flag themselves
_LEAST_STEPS = 15  # fewer give no level to measure a flag against
_LEVEL_STEPS = 11  # of a running median, which a few flagged steps do not move


def flag_effects(
    batch: Batch, values: np.ndarray, baseline: Baseline
) -> Iterator[tuple[Effect, list[Findings]]]:
    """A step under two rare flags goes to the one whose effect is better supported."""
    observed = ~np.isnan(values)
    eligible, states = (observed.sum(1) >= _LEAST_STEPS) & ~baseline.sparse, {}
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
    standing = np.full(len(rows), Standing.NAMED)

    def estimate_of(mark: np.ndarray) -> Estimate:
        readings = [np.where(mark[:, : batch.length], each, np.nan) for each in forms]
        return Estimate.of(readings, noise, standing)

    strength = np.array([estimate_of(mark).support(standing) for mark in marks])
    owner = np.where(marks, strength[..., None], -1).argmax(0)
    for number, name in enumerate(states):
        mark = marks[number] & (owner == number)
        estimate = estimate_of(mark)
        if (chosen := estimate.support(standing) >= 1).any():
            row, column = cells_of(mark & chosen[:, None])
            sizes = events.sized(estimate.take(row), 1.0, residuals.size[row, 0])
            found = events.findings_of(rows[chosen], name, estimate.take(chosen))
            yield Effect(rows[row], column, *sizes), found
