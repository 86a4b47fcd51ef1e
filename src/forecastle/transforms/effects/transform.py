"""The effects as a transform: taken out of a history, and put back into its forecast."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.schema import EFFECT_FEATURES
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.effects.cycles import find_cycles
from forecastle.transforms.effects.regression import EffectModel, Regression
from forecastle.transforms.effects.sizes import ACTION, EARNED, describe_terms
from forecastle.transforms.effects.terms import CALENDAR, KNOWN, PAST
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform
from forecastle.transforms.zeros import find_zeros

_MIN_FACTOR = 0.3  # dividing by less would mostly magnify noise, so the step is masked instead


@dataclass(frozen=True, eq=False)
class Event:
    """An effect of the calendar over the horizon."""

    name: str
    series: np.ndarray  # [row]
    size: np.ndarray  # [row, horizon], relative to the series

    def without(self, series: np.ndarray) -> Event:
        kept = ~np.isin(self.series, series)
        return Event(self.name, self.series[kept], self.size[kept])


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A batch without its effects. At each step, they made ``v`` into ``factor * v + shift``."""

    batch: Batch
    values: np.ndarray  # [series, time]
    silent: np.ndarray  # [series, time], the zeros of a cycle, which say nothing of the level
    shift: np.ndarray  # [series, time + horizon]
    factor: np.ndarray
    std_error: np.ndarray  # of the effects
    findings: Sequence[Findings] = ()
    events: Sequence[Event] = ()

    @property
    def telling(self) -> np.ndarray:
        """The values, with the silent ones missing."""
        return np.where(self.silent, np.nan, self.values) if self.silent.any() else self.values

    def take(self, rows: np.ndarray) -> Adjusted:
        """Without the findings and the events."""
        parts = self.values, self.silent, self.shift, self.factor, self.std_error
        values, silent, shift, factor, std_error = (each[rows] for each in parts)
        return Adjusted(self.batch.take(rows), values, silent, shift, factor, std_error)

    def without_effects(self) -> Adjusted:
        """With the shift and the factor taken out of the values."""
        shift, factor = self.shift[:, : self.batch.length], self.factor[:, : self.batch.length]
        floor = np.where(np.fmin.reduce(self.values, axis=1, keepdims=True) >= 0, 0, -np.inf)
        rest = np.maximum((self.values - shift) / factor, floor)
        rest[factor < _MIN_FACTOR] = np.nan
        kept = self.silent | np.isnan(rest).all(1, keepdims=True)
        return replace(self, values=np.where(kept, self.values, rest))


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedEffects(Applied):
    events: list[Event]
    ahead: np.ndarray  # [3, series, horizon]: the shift, the factor and the standard error
    past: np.ndarray | None  # [row, 2]: the shift and the factor in the history, if there are terms


@dataclass(frozen=True)
class Effects(Transform):
    """Each series has effects of its own, for the terms that ``model`` has chosen."""

    model: EffectModel
    closures: tuple[str, ...]
    cycles: bool = True  # whether those that no calendar has are taken out too

    @property
    def covariates(self) -> frozenset[str]:
        return frozenset(term.kind for term in self.model.terms) & {KNOWN, PAST}

    def apply(self, request: Request) -> AppliedEffects:
        return self.gathered(request, map_batches(request, partial(self.adjusted, request)))

    def of(self, request: Request) -> AppliedEffects:
        return request.once(self.key, lambda: self.apply(request))

    def carry_over(self, request: Request, changed: Request, series: np.ndarray) -> None:
        """Let ``changed`` keep the effects of ``request``, from which only these series differ."""
        part = changed.take(series)
        batches = [
            replace(each, batch=_within(changed, series, each.batch))
            for each in map_batches(part, partial(self.adjusted, part))
        ]
        earlier, values = self.of(request), changed.panel.values
        adjusted = (earlier.request or request).panel.values
        kept = changed.with_values(np.where(values == request.panel.values, adjusted, values))
        changed.once(self.key, lambda: self.gathered(kept, batches, earlier))

    def adjusted(self, request: Request, batch: Batch) -> Adjusted:
        zeros, past = find_zeros(batch, self.closures), slice(batch.length)
        shut, silent = (zeros.flagged | zeros.seasonal)[:, past], zeros.periodic[:, past]
        none, whole = (np.broadcast_to(each, zeros.flagged.shape) for each in (0.0, 1.0))
        result = Adjusted(batch, batch.masked(shut).values, silent, none, whole, none)
        if self.model.terms:
            telling = batch.masked(zeros.flagged[:, past] | silent)
            result = _with_terms(result, Regression(telling, self.model).solve(), request.events)
        return _with_cycles(result) if self.cycles else result

    def gathered(
        self, request: Request, batches: Iterable[Adjusted], earlier: AppliedEffects | None = None
    ) -> AppliedEffects:
        """A series gets the effects of the last batch that it is in, or else the ``earlier``."""
        values, ahead = request.panel.values.copy(), np.zeros((3, *request.future.shape[:2]))
        ahead[1], (written, again) = 1, np.zeros((2, len(request.panel)), bool)
        findings: list[Findings] = []
        events: list[Event] = []
        past = np.tile(np.arange(2, dtype="f"), (len(values), 1)) if self.model.terms else None
        if earlier is not None:
            past = None if earlier.past is None else earlier.past.copy()
            ahead[:], findings, events = earlier.ahead, list(earlier.findings), list(earlier.events)
            written[:] = again[:] = True
        for each in batches:
            batch, series = each.batch, each.batch.series
            written[series] |= ((each.values != batch.values) & ~np.isnan(batch.values)).any(1)
            if (rows := np.flatnonzero(written[series])).size:
                observed = (part := batch.take(rows)).steps[:, : batch.length] >= 0
                values[cells := part.positions(observed)] = each.values[rows][observed]
                if past is not None:
                    past[cells, 0] = each.shift[rows, : batch.length][observed]
                    past[cells, 1] = each.factor[rows, : batch.length][observed]
            parts = each.shift, each.factor, each.std_error
            ahead[:, series] = [own[:, batch.length :] for own in parts]
            if again[series].any():
                findings = [old.take(~np.isin(old.series, series)) for old in findings]
                events = [old.without(series) for old in events]
            again[series] = True
            findings += [new.among(series) for new in each.findings]
            events += [replace(new, series=series[new.series]) for new in each.events]
        adjusted, invert = request.with_values(values), partial(_restored, ahead)
        return AppliedEffects(adjusted, invert, findings, events=events, ahead=ahead, past=past)


@dataclass(frozen=True)
class ShownEffects(Transform):
    """Takes the effects out, and shows them to the model as the last two known covariates."""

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


def _within(request: Request, series: np.ndarray, batch: Batch) -> Batch:
    """A batch of ``request.take(series)`` as one of the request itself."""
    return replace(
        batch, panel=request.panel.take(series[batch.series]), series=series[batch.series]
    )


def _with_terms(plain: Adjusted, fit: Regression, with_events: bool) -> Adjusted:
    dated = np.array([term.kind == CALENDAR for term in fit.model.terms])
    horizon = slice(fit.batch.length, None)
    # The prior was learnt from these series too, so the posterior may count their evidence twice.
    by_panel = fit.slopes**2 > 2 * EARNED**2 * np.einsum("scc->sc", fit.covariance)
    named = dated & (by_panel | (fit.own**2 > EARNED**2 * fit.own_variance))
    if not with_events:
        fit.columns[named.T, horizon] = 0
    shift, factor = fit.shift_and_factor(fit.effect())
    # An event is seen a few times, so its size is uncertain. A covariate's is mostly well known.
    ahead = fit.columns[..., horizon].transpose(1, 0, 2) * dated[:, None]
    variance = np.einsum("sch,sch->sh", ahead, fit.covariance @ ahead).clip(0, 1)
    std_error = np.zeros_like(shift)
    std_error[:, horizon] = fit.size * np.sqrt(variance) * factor[:, horizon]
    result = replace(plain, shift=shift, factor=factor, std_error=std_error)
    return replace(
        result.without_effects(), findings=describe_terms(fit), events=_events(fit, named)
    )


def _with_cycles(parts: Adjusted) -> Adjusted:
    periods, cycles = find_cycles(parts.batch, parts.telling)
    if not (rows := np.flatnonzero(periods)).size:
        return parts
    found = Findings("cycle", rows, "a cycle of {period} steps", ACTION, {"period": periods[rows]})
    return replace(
        parts,
        values=parts.values - cycles[:, : parts.batch.length] * ~parts.silent,
        shift=parts.shift + parts.factor * cycles,
        findings=[*parts.findings, found],
    )


def _restored(ahead: np.ndarray, forecast: Forecast) -> Forecast:
    shift, factor, std_error = ahead
    if not (rows := np.flatnonzero(((factor != 1) | (shift != 0) | (std_error != 0)).any(1))).size:
        return forecast
    part = forecast.take(rows).rescale(shift[rows], factor[rows]).widened(std_error[rows])
    return forecast.replacing(rows, part.mean, part.quantiles)


def _events(fit: Regression, named: np.ndarray) -> list[Event]:
    events = []
    for k, term in enumerate(fit.model.terms):
        size = fit.slopes[:, [k]] * fit.columns[k, :, fit.batch.length :]
        if (rows := np.flatnonzero(named[:, k] & size.any(1))).size:
            events.append(Event(term.name, rows, size[rows]))
    return events
