"""Outliers and temporary level shifts are masked. One at the very end also widens the interval."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.effects.transform import Adjusted, Effects
from forecastle.transforms.findings import Findings
from forecastle.transforms.outliers.faults import Faults
from forecastle.transforms.outliers.screen import may_hold_faults
from forecastle.transforms.pipeline import Applied, Request, Transform

_RAMP = 0.2  # of probability, over which a quantile passes from one outcome to the other


class _Screened(NamedTuple):
    series: np.ndarray
    positions: np.ndarray  # of the masked values, in the panel's flat arrays
    other_level: np.ndarray
    findings: list[Findings]
    adjusted: list[Adjusted]  # all series, and then the masked ones again


@dataclass(frozen=True)
class Outliers(Transform):
    """Masks what ``effects`` do not explain. Later steps cannot tell that from a missing value."""

    effects: Effects

    def apply(self, request: Request) -> Applied:
        batches = list(map_batches(request, partial(self._screened, request)))
        other_level, findings = np.zeros((len(request.panel), 2)), []
        for batch in batches:
            other_level[batch.series] = batch.other_level
            findings += batch.findings
        panel = request.panel.masked([batch.positions for batch in batches])
        masked = replace(request, panel=panel, other_level=other_level)
        # Most series had nothing masked, so their effects need not be estimated again.
        effects = (each for batch in batches for each in batch.adjusted)
        masked.once(self.effects.key, lambda: self.effects.gathered(masked, effects))
        return Applied(masked, findings=findings)

    def _screened(self, request: Request, batch: Batch) -> _Screened:
        effects = [self.effects.adjusted(request, batch)]
        if not (rows := np.flatnonzero(may_hold_faults(effects[0].telling, batch.cycles))).size:
            return _Screened(rows, rows, np.zeros((0, 2)), [], effects)
        faults, batch = Faults(effects[0].take(rows)), batch.take(rows)
        positions, spoilt = batch.positions(faults.masked), faults.masked.any(1)
        if spoilt.any():
            again = batch.take(np.flatnonzero(spoilt)).masked(faults.masked[spoilt])
            effects.append(self.effects.adjusted(request, again))
        findings = [each.among(batch.series) for each in faults.findings]
        return _Screened(batch.series, positions, faults.other_level, findings, effects)


@dataclass(frozen=True)
class PossibleLevelShift(Transform):
    """Lets the outer quantiles on one side reach to the other level that ``Outliers`` left open."""

    alters_history = False

    def apply(self, request: Request) -> Applied:
        if request.other_level is None:
            return Applied()
        return Applied(invert=partial(_hedged, request.other_level))


def _hedged(other_level: np.ndarray, forecast: Forecast) -> Forecast:
    if not (rows := np.flatnonzero(other_level[:, 1])).size:
        return forecast
    jump, chance = other_level[rows].T[..., None]
    levels = np.array(forecast.levels)
    tail = np.where(jump > 0, 1 - levels, levels)
    reached = np.clip((chance - tail) / _RAMP + 0.5, 0, 1) * (tail < 0.5)
    quantiles = forecast.quantiles[rows] + (jump * reached)[:, None]
    return forecast.replacing(rows, forecast.mean[rows] + chance / 2 * jump, quantiles)
