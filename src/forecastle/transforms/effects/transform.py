"""The transform that removes effects from a history, and restores them in its forecast."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.schema import EFFECT_FEATURES
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.effects.cycles import find_cycles
from forecastle.transforms.effects.level_steps import restate_steps
from forecastle.transforms.effects.regression import EffectModel, Regression
from forecastle.transforms.effects.terms import CALENDAR, KNOWN, PAST, WAVE
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform
from forecastle.transforms.zeros import find_zeros

# Dividing by less would mostly magnify noise, so the step is masked instead.
MIN_EFFECT_FACTOR = 0.3
ACTION = "taken out for the models, and put back"
SIGNIFICANT = 4.5  # the standard errors that an effect needs to be reported to the user


@dataclass(frozen=True, eq=False)
class Event:
    """An effect of the calendar over the horizon."""

    name: str
    series: np.ndarray  # [row]
    size: np.ndarray  # [row, horizon], relative to the series

    def take(self, rows: np.ndarray) -> Event:
        return Event(self.name, self.series[rows], self.size[rows])


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A batch with its effects removed. An effect turns ``v`` into ``factor * v + shift``."""

    batch: Batch
    values: np.ndarray  # [series, time]
    silent: np.ndarray  # [series, time], periodic zeros, which say nothing about the level
    shift: np.ndarray  # [series, time + horizon]
    factor: np.ndarray
    std_error: np.ndarray  # [series, horizon], of the effects
    findings: Sequence[Findings] = ()
    events: Sequence[Event] = ()

    @property
    def informative(self) -> np.ndarray:
        """The values, with NaN in place of the periodic zeros."""
        return np.where(self.silent, np.nan, self.values)

    def take(self, rows: np.ndarray) -> Adjusted:
        """Return some series, without the findings and the events."""
        arrays = self.values, self.silent, self.shift, self.factor, self.std_error
        values, silent, shift, factor, std_error = (array[rows] for array in arrays)
        return Adjusted(self.batch.take(rows), values, silent, shift, factor, std_error)

    def without_reports_on(self, series: np.ndarray) -> Adjusted:
        findings = [found.take(~np.isin(found.series, series)) for found in self.findings]
        events = [event.take(~np.isin(event.series, series)) for event in self.events]
        return replace(self, findings=findings, events=events)


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedEffects(Applied):
    events: list[Event]
    ahead: np.ndarray  # [3, series, horizon]: the shift, the factor and the standard error
    past: np.ndarray | None  # [row, 2]: the shift and the factor in the history, if there are terms


@dataclass(frozen=True)
class Effects(Transform):
    """Removes a level shift, and the effects of the terms that ``model`` has chosen.

    Each series estimates its own sizes.
    """

    model: EffectModel
    closures: tuple[str, ...]
    cycles: bool = True  # whether to remove non-calendar cycles too

    @property
    def covariates(self) -> frozenset[str]:
        return frozenset(term.kind for term in self.model.terms) & {KNOWN, PAST}

    def apply(self, request: Request) -> AppliedEffects:
        return self.gather(request, map_batches(request, partial(self.estimate, request)))

    def of(self, request: Request) -> AppliedEffects:
        """Return the request's effects, which are estimated only once.

        A sample of a request keeps only the adjusted history, so there they are estimated again.
        """
        step = request.applied(self)
        return step if isinstance(step, AppliedEffects) else self.apply(request)

    def estimate(
        self, request: Request, batch: Batch, earlier: Adjusted | None = None
    ) -> list[Adjusted]:
        """Adjust a batch for level shifts, and estimate its effects.

        An ``earlier`` estimate is kept for the series whose values are still the same. It comes
        first in the result, and the later estimate overrides it for the other series.
        """
        batch, steps = restate_steps(batch)
        kept = []
        if earlier is not None:
            old = earlier.batch.values
            changed = np.flatnonzero(((batch.values != old) & ~np.isnan(old)).any(1))
            if not changed.size:
                return [earlier]
            batch = batch.take(changed)
            kept = [earlier.without_reports_on(batch.series)]
        adjusted = self.adjusted(request, batch)
        return [*kept, replace(adjusted, findings=[*steps, *adjusted.findings])]

    def adjusted(self, request: Request, batch: Batch) -> Adjusted:
        """Estimate the effects of the terms and of any cycle, over the history and the horizon."""
        parts = self._without_terms(request, batch)
        if not self.cycles:
            return parts
        periods, cycles = find_cycles(batch, parts.informative)
        if not (rows := np.flatnonzero(periods)).size:
            return parts
        detail, facts = "a cycle of {period} steps", {"period": periods[rows]}
        return replace(
            parts,
            values=parts.values - cycles[:, : batch.length] * ~parts.silent,
            shift=parts.shift + parts.factor * cycles,
            findings=[
                *parts.findings,
                Findings("cycle", batch.series[rows], detail, ACTION, facts),
            ],
        )

    def _without_terms(self, request: Request, batch: Batch) -> Adjusted:
        zeros, past = find_zeros(batch, self.closures), np.s_[:, : batch.length]
        values = batch.masked((zeros.flagged | zeros.seasonal)[past]).values
        silent = zeros.periodic[past]
        if not self.model.terms:
            none, whole = (np.broadcast_to(size, zeros.flagged.shape) for size in (0.0, 1.0))
            return Adjusted(batch, values, silent, none, whole, none[:, batch.length :])

        fit = Regression(batch.masked(zeros.flagged[past] | silent), self.model).solve()
        dated = np.array([term.kind == CALENDAR for term in self.model.terms])
        # The prior was learnt from these series too, so the posterior may count them twice.
        by_panel = fit.slopes**2 > 2 * SIGNIFICANT**2 * np.einsum("scc->sc", fit.covariance)
        by_series = fit.own**2 > SIGNIFICANT**2 * fit.own_variance
        named = dated & (by_panel | by_series)
        ahead = fit.columns[..., batch.length :].transpose(1, 0, 2)  # a view: [series, term, step]
        if not request.events:
            ahead[named] = 0
        shift, factor = fit.shift_and_factor(fit.effect())

        floor = np.where(np.fmin.reduce(values, axis=1, keepdims=True) >= 0, 0, -np.inf)
        rest = np.maximum((values - shift[past]) / factor[past], floor)
        rest[factor[past] < MIN_EFFECT_FACTOR] = np.nan
        rest = np.where(silent | np.isnan(rest).all(1, keepdims=True), values, rest)

        # An event is seen a few times, so its size is uncertain. A covariate's is well known.
        ahead = ahead * dated[:, None]
        variance = np.einsum("sch,sch->sh", ahead, fit.covariance @ ahead).clip(0, 1)
        std_error = fit.size * np.sqrt(variance) * factor[:, batch.length :]
        sizes = fit.slopes[..., None] * ahead
        events = [
            Event(term.name, batch.series, sizes[:, k]).take(rows)
            for k, term in enumerate(self.model.terms)
            if (rows := named[:, k] & sizes[:, k].any(1)).any()
        ]
        # Terms of one name, such as the bends of a covariate, make one finding. It holds no size,
        # since a forecast needs none.
        names, findings = np.array([term.name for term in self.model.terms]), []
        for name, term in dict(zip(names.tolist(), self.model.terms, strict=True)).items():
            if (series := batch.series[by_series[:, names == name].any(1)]).size:
                kind = "cycle" if term.kind == WAVE else "event"
                findings.append(Findings(kind, series, "{name}", ACTION, {"name": name}))
        return Adjusted(batch, rest, silent, shift, factor, std_error, findings, events)

    def gather(self, request: Request, estimates: Iterable[list[Adjusted]]) -> AppliedEffects:
        """Join the estimates of a request's batches. A series gets the last one that holds it."""
        values, ahead = request.panel.values.copy(), np.zeros((3, *request.future.shape[:2]))
        ahead[1] = 1
        past = None
        if self.model.terms:
            past = np.tile(np.array([0, 1], np.float32), (len(values), 1))
        findings: list[Findings] = []
        events: list[Event] = []
        for part in itertools.chain.from_iterable(estimates):
            batch, length = part.batch, part.batch.length
            rows, inside = batch.panel.last(length).rows(), batch.steps[:, :length] >= 0
            values[rows] = part.values[inside]
            if past is not None:
                past[rows, 0] = part.shift[:, :length][inside]
                past[rows, 1] = part.factor[:, :length][inside]
            ahead[:, batch.series] = part.shift[:, length:], part.factor[:, length:], part.std_error
            findings += part.findings
            events += part.events
        adjusted, invert = request.with_values(values), partial(_restored, ahead)
        return AppliedEffects(adjusted, invert, findings, events=events, ahead=ahead, past=past)


@dataclass(frozen=True)
class ShownEffects(Transform):
    """Removes the effects, and passes them to the model as the last two known covariates."""

    effects: Effects

    @property
    def covariates(self) -> frozenset[str]:
        return self.effects.covariates

    def apply(self, request: Request) -> Applied:
        step = self.effects.of(request)
        if step.past is None:
            return step
        adjusted = step.request or request
        panel = adjusted.panel
        schema = replace(panel.schema, known=panel.schema.known + EFFECT_FEATURES)
        panel = replace(panel, known=np.hstack([panel.known, step.past]), schema=schema)
        future = np.dstack([adjusted.future, *step.ahead[:2]])
        return replace(step, request=replace(adjusted, panel=panel, future=future))


def _restored(ahead: np.ndarray, forecast: Forecast) -> Forecast:
    shift, factor, std_error = ahead
    if not (rows := np.flatnonzero(((factor != 1) | (shift != 0) | (std_error != 0)).any(1))).size:
        return forecast
    part = forecast.take(rows).rescale(shift[rows], factor[rows]).widened(std_error[rows])
    return forecast.replacing(rows, part.mean, part.quantiles)
