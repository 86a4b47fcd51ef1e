"""The effects as a transform: taken out of a history, and put back into its forecast."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.effects.evidence import occurrence_starts
from forecastle.transforms.effects.regression import EffectModel, Regression
from forecastle.transforms.effects.terms import CALENDAR, KNOWN, PAST, WAVE
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform
from forecastle.transforms.zeros import find_zeros

_MIN_FACTOR = 0.3  # dividing by less would mostly magnify noise, so the step is masked instead
_EARNED = 4.5  # standard errors, that a series' own effect needs to be named among its findings
_ACTION = "taken out for the models, and put back"


@dataclass(frozen=True, eq=False)
class Event:
    """An effect of the calendar over the horizon."""

    name: str
    series: np.ndarray  # [row]
    size: np.ndarray  # [row, horizon], relative to the series


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A batch without its effects. At each step, they made ``v`` into ``factor * v + shift``."""

    batch: Batch
    values: np.ndarray  # [series, time]
    silent: np.ndarray  # [series, time], the zeros of a cycle, which say nothing of the level
    shift: np.ndarray  # [series, time + horizon]
    factor: np.ndarray
    std_error: np.ndarray  # [series, horizon]
    findings: list[Findings]
    events: list[Event]


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedEffects(Applied):
    touched: np.ndarray  # [series], whether it has any effect
    events: list[Event]


@dataclass(frozen=True)
class Effects(Transform):
    """Each series has effects of its own, for the terms that ``model`` has chosen."""

    model: EffectModel
    closures: tuple[str, ...]

    @property
    def covariates(self) -> frozenset[str]:
        return frozenset(term.kind for term in self.model.terms) & {KNOWN, PAST}

    def apply(self, request: Request) -> AppliedEffects:
        return self.gathered(request, map_batches(request, partial(self.adjusted, request)))

    def of(self, request: Request) -> AppliedEffects:
        return request.once(self.key, lambda: self.apply(request))

    def adjusted(self, request: Request, batch: Batch) -> Adjusted:
        zeros, past, shape = (
            find_zeros(batch, self.closures),
            slice(batch.length),
            batch.steps.shape,
        )
        values = np.where((zeros.flagged | zeros.seasonal)[:, past], np.nan, batch.values)
        silent = zeros.periodic[:, past]
        if not self.model.terms:
            none = np.broadcast_to(0.0, shape)
            return Adjusted(
                batch,
                values,
                silent,
                none,
                np.broadcast_to(1.0, shape),
                none[:, batch.length :],
                [],
                [],
            )
        fit = Regression(batch.masked(zeros.flagged[:, past] | silent), self.model).solve()
        dated = np.array([term.kind == CALENDAR for term in self.model.terms])
        if not request.events:
            fit.columns[dated, :, batch.length :] = 0
        shift, factor = fit.shift_and_factor(fit.effect())
        floor = np.where(np.fmin.reduce(values, axis=1, keepdims=True) >= 0, 0, -np.inf)
        rest = np.maximum((values - shift[:, past]) / factor[:, past], floor)
        rest[factor[:, past] < _MIN_FACTOR] = np.nan
        rest = np.where(silent | np.isnan(rest).all(1, keepdims=True), values, rest)
        ahead = fit.columns[..., batch.length :].transpose(1, 0, 2) * dated[:, None]
        std_error = fit.size * np.sqrt(
            np.einsum("sch,sch->sh", ahead, fit.covariance @ ahead).clip(0)
        )
        std_error = np.minimum(std_error, fit.size) * factor[:, batch.length :]
        return Adjusted(batch, rest, silent, shift, factor, std_error, _findings(fit), _events(fit))

    def gathered(self, request: Request, batches: Iterable[Adjusted]) -> AppliedEffects:
        """A series that is in several batches gets the last one's effects."""
        values, touched = request.panel.values.copy(), np.zeros(len(request.panel), bool)
        ahead, findings, events = np.zeros((3, *request.future.shape[:2])), [], []
        ahead[1] = 1
        for each in batches:
            batch, horizon = each.batch, slice(each.batch.length, None)
            observed = batch.steps[:, : batch.length] >= 0
            values[batch.positions(observed)] = each.values[observed]
            ahead[:, batch.series] = each.shift[:, horizon], each.factor[:, horizon], each.std_error
            touched[batch.series] = np.isin(
                np.arange(len(batch)), np.concatenate([[], *(f.series for f in each.findings)])
            )
            findings = [f.take(~np.isin(f.series, batch.series)) for f in findings]
            findings += [f.among(batch.series) for f in each.findings]
            events += [replace(e, series=batch.series[e.series]) for e in each.events]
        return AppliedEffects(
            request.with_values(values),
            partial(_restored, ahead),
            findings,
            touched=touched,
            events=events,
        )


def _restored(ahead: np.ndarray, forecast: Forecast) -> Forecast:
    shift, factor, std_error = ahead
    if not (rows := np.flatnonzero(((factor != 1) | (shift != 0) | (std_error != 0)).any(1))).size:
        return forecast
    part = forecast.take(rows).rescale(shift[rows], factor[rows]).widened(std_error[rows])
    return forecast.replacing(rows, part.mean, part.quantiles)


def _events(fit: Regression) -> list[Event]:
    events = []
    for k, term in enumerate(fit.model.terms):
        size = fit.slopes[:, [k]] * fit.columns[k, :, fit.batch.length :]
        if term.kind == CALENDAR and (rows := np.flatnonzero(size.any(1))).size:
            events.append(Event(term.name, rows, size[rows]))
    return events


def _findings(fit: Regression) -> list[Findings]:
    """The effects that a series' own history proves, in plain sizes."""
    terms, observed, findings = fit.model.terms, ~np.isnan(fit.target), []
    earned = fit.own**2 > _EARNED**2 * fit.own_variance
    for name in dict.fromkeys(term.name for k, term in enumerate(terms) if earned[:, k].any()):
        alike = np.array([term.name == name for term in terms])
        term, rows = terms[int(alike.argmax())], np.flatnonzero(earned[:, alike].any(1))
        signal = fit.design.signal(term)[:, : fit.batch.length]
        shift, factor = fit.shift_and_factor(fit.effect(alike)[:, : fit.batch.length])
        change = shift / fit.size + factor - 1
        facts = {"name": name, "times": occurrence_starts(signal, observed).sum(1)[rows]}
        if term.kind == CALENDAR or term.shape == "equals":
            on = observed & (signal != 0)
            facts["size"] = ((change * on).sum(1) / on.sum(1))[rows]
            kind, detail = "event", "{size:+.0%} on {name}, seen {times} times"
        else:
            facts["low"], facts["high"] = change.min(1)[rows], change.max(1)[rows]
            kind, detail = (
                "cycle" if term.kind == WAVE else "event",
                "{low:+.0%} to {high:+.0%} with {name}",
            )
        findings.append(Findings(kind, rows, detail, _ACTION, facts))
    return findings
