"""Events, rare flags and proven cycles: taken out of a history, and put back into its forecast."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform
from forecastle.transforms.rules.adjustment import Effect
from forecastle.transforms.rules.decomposition import Decomposition


@dataclass(frozen=True, eq=False)
class BatchEffects:
    """What is kept of a batch's decomposition. Series have their numbers in the request."""

    series: np.ndarray  # [series]
    positions: np.ndarray  # in the panel's flat arrays, where the effects change the history
    adjusted: np.ndarray  # [position]
    ahead: np.ndarray  # [3, series, horizon]: the shift, the factor and their standard error
    touched: np.ndarray  # [series], whether it has any effect
    findings: list[Findings]
    events: list[Effect]

    @classmethod
    def of(cls, parts: Decomposition, kept: np.ndarray | None = None) -> BatchEffects:
        """Of the series that the mask ``kept`` marks."""
        batch, effects = parts.batch, parts.adjustment
        kept = np.ones(len(batch), bool) if kept is None else kept
        # A series that would be left with no value at all is better seen as it is.
        usable = kept & ~np.isnan(effects.values).all(1)
        changed = (effects.values != batch.values) & ~np.isnan(batch.values) & usable[:, None]
        horizon = (kept, slice(batch.length, None))
        ahead = effects.shift[horizon], effects.factor[horizon], np.sqrt(effects.variance[horizon])
        events = [each.take(kept[each.series]) for each in effects.named]
        return cls(
            batch.series[kept],
            batch.positions(changed),
            effects.values[changed],
            np.array(ahead),
            effects.touched.any(1)[kept],
            [each.take(kept[each.series]).among(batch.series) for each in parts.findings],
            [replace(each, series=batch.series[each.series]) for each in events],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedEffects(Applied):
    touched: np.ndarray  # [series], whether it has any effect
    events: list[Effect]  # the calendar's, over the horizon


@dataclass(frozen=True)
class Effects(Transform):
    """Each series is examined on its own, with what the training panel shares as its prior."""

    holidays: str | None
    shared: tuple[tuple[str, tuple[float, float]], ...]  # each event's mean effect and its spread
    closures: tuple[str, ...]

    covariates = frozenset({"flags"})

    def apply(self, request: Request) -> AppliedEffects:
        batches = map_batches(request, lambda b: BatchEffects.of(self.decomposed(b, request)))
        return self.gathered(request, batches)

    def decomposed(self, batch: Batch, request: Request) -> Decomposition:
        return Decomposition(batch, self.holidays, dict(self.shared), self.closures, request.events)

    def gathered(self, request: Request, batches: Iterable[BatchEffects]) -> AppliedEffects:
        values, touched = request.panel.values.copy(), np.zeros(len(request.panel), bool)
        ahead, findings, events = np.zeros((3, *request.future.shape[:2])), [], []
        ahead[1], changed = 1, False
        for batch in batches:
            values[batch.positions], ahead[:, batch.series] = batch.adjusted, batch.ahead
            touched[batch.series] = batch.touched
            changed |= batch.positions.size > 0
            findings += batch.findings
            events += batch.events
        adjusted = request.with_values(values) if changed else None
        return AppliedEffects(
            adjusted, partial(_restored, ahead), findings, touched=touched, events=events
        )

    def of(self, request: Request) -> AppliedEffects:
        return request.once(self.key, lambda: self.apply(request))


def _restored(ahead: np.ndarray, forecast: Forecast) -> Forecast:
    shift, factor, std_error = ahead
    if not (rows := np.flatnonzero(((factor != 1) | (shift != 0) | (std_error != 0)).any(1))).size:
        return forecast
    part = forecast.take(rows).rescale(shift[rows], factor[rows]).widened(std_error[rows])
    return forecast.replacing(rows, part.mean, part.quantiles)
