"""The transforms that examine a history, with what a training panel has taught them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from forecastle.core.panel import Panel, sample_series
from forecastle.transforms.batch import MAX_STEPS, Batch
from forecastle.transforms.constraints import Monotonic
from forecastle.transforms.effects import Effects
from forecastle.transforms.findings import Findings
from forecastle.transforms.outliers import Outliers
from forecastle.transforms.pipeline import Request, Transform
from forecastle.transforms.rules.adjustment import Effect
from forecastle.transforms.rules.baseline import Baseline
from forecastle.transforms.rules.calendar_alignment import (
    CalendarAlignment,
    shared_calendar_effects,
)
from forecastle.transforms.sentinels import SentinelValues
from forecastle.transforms.stationary import Stationary
from forecastle.transforms.zeros import StructuralZeros, find_zeros, shared_closures

_SAMPLED_SERIES = (20, 200)  # the least and the most, for what the panel shares
_SAMPLED_VALUES = 400_000  # long series are fewer, so that fitting costs about the same

Transforms = tuple[Transform, ...]


@dataclass(frozen=True, eq=False)
class Diagnosis:
    masked: Panel  # the series that were examined, as the models see them
    findings: list[Findings]
    events: list[Effect]  # the calendar's, over the horizon


@dataclass(frozen=True)
class Preprocessor:
    """Each group of transforms is empty where it is switched off."""

    active: bool = False
    masks: bool = False
    holidays: str | None = None
    shared_effects: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    closures: tuple[str, ...] = ()

    @property
    def sentinels(self) -> Transforms:
        return (SentinelValues(),) if self.masks else ()

    @property
    def outliers(self) -> Transforms:
        return (Outliers(self._effects),) if self.masks else ()

    @property
    def constraints(self) -> Transforms:
        if not self.active:
            return ()
        return StructuralZeros(self.closures), Monotonic(), Stationary(self._effects)

    @property
    def effects(self) -> Transforms:
        return (self._effects,) if self.active else ()

    @property
    def _effects(self) -> Effects:
        return Effects(self.holidays, tuple(self.shared_effects.items()), self.closures)

    def without_sentinels(self, panel: Panel) -> Panel:
        return SentinelValues().masked(panel)[0] if self.masks else panel

    def fit(self, panel: Panel, seed: int) -> Preprocessor:
        """With the events and closing flags that the series of this panel share."""
        panel = panel.take(panel.lengths > 0)
        if not self.active or len(panel) < 2:
            return replace(self, shared_effects={}, closures=())
        most = int(np.clip(_SAMPLED_VALUES / panel.lengths.mean(), *_SAMPLED_SERIES))
        sample = self.without_sentinels(panel.take(sample_series(len(panel), most, seed)))
        future = np.empty((len(sample), 0, sample.known.shape[1]))
        batch = Batch(sample, future, sample.recent(MAX_STEPS), np.arange(len(sample)))
        with np.errstate(all="ignore"):
            zeros = find_zeros(batch, closures := shared_closures(batch))
            values = batch.masked(zeros.flagged | zeros.periodic & (batch.step_days >= 1)).values
            aligned = CalendarAlignment.of(batch, values, Baseline.of(values, batch.cycles))
            effects = {} if aligned is None else shared_calendar_effects(aligned, self.holidays)
        return replace(self, shared_effects=effects, closures=closures)

    def diagnose(self, request: Request, first: Sequence[Transform] | None = None) -> Diagnosis:
        """``first`` takes the place of the masking of sentinel values, if it is given."""
        masked, steps = request.through([*(first or self.sentinels), *self.outliers])
        steps += masked.through((*self.constraints, *self.effects))[1]
        findings = [each for step in steps for each in step.findings if each.series.size]
        events = self._effects.of(masked).events if self.active else []
        return Diagnosis(masked.panel, findings, events)
