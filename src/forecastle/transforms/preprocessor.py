"""The transforms that clean and adjust a history, with what they learnt from a training panel."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from forecastle.core.panel import Panel, sample_series
from forecastle.core.schedule import has_schedule
from forecastle.transforms.batch import Batch
from forecastle.transforms.bursts import Bursts
from forecastle.transforms.constraints import Monotonic
from forecastle.transforms.effects.level_steps import restate_steps
from forecastle.transforms.effects.regression import EffectModel
from forecastle.transforms.effects.selection import learn_effects
from forecastle.transforms.effects.terms import Term
from forecastle.transforms.effects.transform import Effects, Event, ShownEffects
from forecastle.transforms.findings import Findings
from forecastle.transforms.launches import Launches
from forecastle.transforms.local_clock import LocalClock
from forecastle.transforms.lost_sales import LostSales
from forecastle.transforms.outliers.transform import Outliers, PossibleLevelShift
from forecastle.transforms.pipeline import Request, Transform
from forecastle.transforms.seasonal_noise import SeasonalNoise
from forecastle.transforms.sentinels import SentinelValues
from forecastle.transforms.stationary import Stationary
from forecastle.transforms.zeros import StructuralZeros, find_zeros, shared_closures

_SAMPLED_SERIES = (4, 100)  # the smallest and the largest sample for learning shared effects
_SAMPLED_VALUES = 40_000  # fewer series are sampled if they are long, to keep the cost even
_SAMPLED_STEPS = 20_000  # two years of hours

_NO_EFFECTS = EffectModel()

Transforms = tuple[Transform, ...]


@dataclass(frozen=True, eq=False)
class Diagnosis:
    masked: Panel  # the series that were examined, as the models see them
    findings: list[Findings]
    events: list[Event]  # the calendar events in the horizon


@dataclass(frozen=True)
class Preprocessor:
    """The groups of transforms that examine a history. Bad values are masked only if ``masks``."""

    masks: bool = False
    holidays: str | None = None
    effect_model: EffectModel = field(default_factory=EffectModel)
    closures: tuple[str, ...] = ()
    availability: Hashable | None = None
    # The effects of covariates that may be learnt. By default they follow from the data.
    covariate_terms: tuple[Term, ...] | None = None

    @property
    def corrections(self) -> Transforms:
        """The transforms that correct the record: mask sentinel values, and add lost sales."""
        sentinels = (SentinelValues(),) if self.masks else ()
        return (
            sentinels if self.availability is None else (*sentinels, LostSales(self.availability))
        )

    @property
    def outliers(self) -> Transforms:
        return (Outliers(self._effects),) if self.masks else ()

    @property
    def masking(self) -> Transforms:
        """The transforms that hide launch zeros and outliers from the models.

        Unlike outliers, the zeros before a launch still count in aggregates.
        """
        return (Launches(), *self.outliers) if self.masks else ()

    @property
    def constraints(self) -> Transforms:
        return StructuralZeros(self.closures), Monotonic(), Stationary(self._effects)

    def adjustments(self, effects: bool = True, shown: bool = False) -> Transforms:
        """Return the transforms that are applied around a model.

        Without ``effects``, the learnt effects stay in the history. With ``shown``, the model gets
        the removed effects as covariates.
        """
        unwanted = self.effect_model.terms and not effects
        own = Effects(_NO_EFFECTS, self.closures, cycles=False) if unwanted else self._effects
        return (
            LocalClock(),
            *self.constraints,
            PossibleLevelShift(),
            ShownEffects(own) if shown and own.model.terms else own,
            Bursts(),
            SeasonalNoise(),
        )

    @property
    def _effects(self) -> Effects:
        return Effects(self.effect_model, self.closures)

    def corrected(self, panel: Panel) -> Panel:
        """Return the panel after the ``corrections``."""
        return Request.of_history(panel, 1).after(self.corrections).panel

    def recorded(self, panel: Panel) -> Panel:
        """Return the values that were really recorded: all but the sentinel values."""
        return replace(self, availability=None).corrected(panel)

    def fit(self, panel: Panel, horizon: int, seed: int) -> Preprocessor:
        """Return a copy with the effects and closure flags learnt from a sample of the panel."""
        panel = panel.take(panel.lengths > 0).last(_SAMPLED_STEPS)
        if not len(panel):
            return self
        most = int(np.clip(_SAMPLED_VALUES / panel.lengths.max(), *_SAMPLED_SERIES))
        sample = self.corrected(panel.take(sample_series(len(panel), most, seed)))
        request = Request.of_history(sample, horizon).after([LocalClock()])
        values, future = request.panel.recent(_SAMPLED_STEPS), request.future[:, :horizon]
        batch = Batch(request.panel, future, values, np.arange(len(sample)))
        with np.errstate(all="ignore"):
            batch = restate_steps(batch)[0]
            zeros = find_zeros(batch, closures := shared_closures(batch) if len(batch) > 1 else ())
            informative = batch.masked((zeros.flagged | zeros.periodic)[:, : batch.length])
            model = learn_effects(informative, self.holidays, self.covariate_terms)
        return replace(self, effect_model=model, closures=closures)

    def diagnose(self, request: Request, first: Sequence[Transform] | None = None) -> Diagnosis:
        """Run all checks and collect their findings. Any ``first`` replaces the corrections."""
        masked, steps = request.through([*(first or self.corrections), *self.masking])
        steps += masked.through(self.adjustments())[1]
        findings = [finding for step in steps for finding in step.findings if finding.series.size]
        if (off := has_schedule(masked.panel)).any():
            name = "no values at fixed times of the day, week or year"
            findings.append(Findings.of_constraint(np.flatnonzero(off), name, "not forecast there"))
        return Diagnosis(masked.panel, findings, self._effects.of(masked).events)
