"""Shortlist the terms, out of many thousands, that are worth an exact test."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from forecastle.core.holidays import given_covariates
from forecastle.core.nanops import nan_quantiles
from forecastle.transforms.batch import Batch
from forecastle.transforms.effects.event_windows import likeliest_windows, screening_scores
from forecastle.transforms.effects.regression import Regression
from forecastle.transforms.effects.terms import CALENDAR, KNOWN, PAST, WAVE, Ranges, Term

# A proposal comes with its number of comparisons, which sets the evidence that it needs.
Proposal = tuple[Term, float]

_HARMONICS = 6  # of the year; finer shapes are built from event windows
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of a covariate at which its effect may bend
_MAX_STATES = 24  # a covariate with more categories is probably an id
_MIN_LAGS = 14  # or two seasons, if that is more
_NAMED_ODDS = 10  # the prior odds in favour of a covariate that the user has named


def covariate_terms(batch: Batch) -> tuple[list[Term], Ranges]:
    """Return a basic term for each varying numeric covariate or state, and their ranges."""
    panel, terms, ranges = batch.panel, [], {}
    for kind, features in ((KNOWN, given_covariates(panel.schema)), (PAST, panel.schema.past)):
        for feature, column in zip(features, getattr(panel, kind)[panel.rows()].T, strict=False):
            states, counts = np.unique(column[np.isfinite(column)], return_counts=True)
            if len(states) < 2:
                continue
            ranges[feature.name] = float(states[0]), float(states[-1])
            if feature.categories is None and len(states) > 2:
                terms.append(Term(kind, feature.name))
            elif len(states) <= _MAX_STATES:
                shown = np.argsort(counts, kind="stable")[: 1 if len(states) == 2 else None]
                terms += [Term(kind, feature.name, "equals", float(states[k])) for k in shown]
    return terms, ranges


def proposals(
    fit: Regression, plain: Sequence[Term], latest: Sequence[Term], tried: Collection[Term]
) -> dict[Term, float]:
    """Return the untried terms to test next, each with its number of comparisons.

    ``plain`` holds the covariates' basic terms, and ``latest`` those that were just accepted.
    """
    found: list[Proposal] = [(term, len(plain)) for term in plain if term.kind == KNOWN]
    found += _bends(fit, [term for term in plain if term.kind == KNOWN], _KNOTS[2:3])
    found += likeliest_windows(fit, tried)
    for name, event in fit.design.calendar_events.items():
        if (
            event.comparisons == 1
        ):  # such as a day off, which the weekly pattern hides from a search
            found.append((Term(CALENDAR, name), 1))
    for start in ("the first day of the month", "the first day of the quarter"):
        if start in fit.design.calendar_events:  # for a total to date
            found.append((Term(CALENDAR, start, "since"), 4))
    found += _lags(fit, plain)
    if (
        fit.batch.sees_years
        and fit.batch.year not in fit.batch.cycles
        and fit.design.calendar_events
    ):
        harmonics = range(1, min(_HARMONICS, int(fit.batch.year / 2)) + 1)
        found += [(Term(WAVE, k, shape), 2 * k**2) for k in harmonics for shape in ("cos", "sin")]
    found += _variations(fit, latest)
    return {
        term: comparisons / _NAMED_ODDS if term.is_immediate_covariate else comparisons
        for term, comparisons in found[::-1]
        if term not in tried
    }


def _variations(fit: Regression, terms: Sequence[Term]) -> Iterator[Proposal]:
    """Propose variants of accepted terms: with a modifier, a bend, or a delayed effect."""
    season = fit.batch.panel.axis.season_length
    for term in (term for term in terms if not term.modifier and term.kind != PAST):
        for modifier in fit.design.modifiers:
            if term.kind == KNOWN or modifier in ("level", "pattern", "weekend", "like a Sunday"):
                yield replace(term, modifier=modifier), 20
        if term.is_immediate_covariate:
            for width in {2, 4, 8, season, 3 * season} - {1}:
                yield replace(term, first=1, last=width), 20
    numbers = {
        t.source: Term(KNOWN, t.source)
        for t in terms
        if t.kind == KNOWN and t.shape in ("linear", "above")
    }
    yield from _bends(fit, list(numbers.values()), _KNOTS)


def _bends(fit: Regression, terms: Sequence[Term], levels: Sequence[float]) -> Iterator[Proposal]:
    for term in (term for term in terms if term.shape == "linear"):
        covariate = fit.design.covariate(KNOWN, term.source)
        assert covariate is not None
        for level, knot in zip(
            levels, nan_quantiles(covariate.ravel(), levels).tolist(), strict=True
        ):
            yield replace(term, shape="above" if level >= 0.5 else "below", value=knot), 30
        if fit.model.ranges[term.source][0] > 0:
            yield replace(term, shape="log"), 10


def _lags(fit: Regression, plain: Sequence[Term]) -> Iterator[Proposal]:
    """Propose the lags at which a covariate, or a state's start or end, correlates best."""
    edges = [
        replace(t, shape=edge)
        for t in plain
        if t.shape == "equals" and t.kind == KNOWN
        for edge in ("start", "end")
    ]
    if not (signals := [*plain, *edges]):
        return
    batch = fit.batch
    most = min(max(2 * batch.panel.axis.season_length, _MIN_LAGS), batch.length // 8)
    columns, left = fit.whitened(fit.design.columns(signals))
    size = 1 << int(batch.length + batch.horizon + 2 * most).bit_length()
    products = np.fft.irfft(np.fft.rfft(left, size)[:, None] * np.fft.rfft(columns, size).conj())
    energy = (columns**2).sum(-1, keepdims=True) + 1e-6
    for k, term in enumerate(signals):
        lags = np.arange(most + 1)
        if term.kind == PAST:  # it must be known for the whole horizon
            lags = lags + batch.horizon
        elif term.shape in ("start", "end"):
            lags = np.arange(-min(3, most), most + 1)
        scores = screening_scores(products[:, k, lags], energy[:, k])
        for lag in lags[np.argsort(-scores)[: 4 if term in edges else 2]].tolist():
            yield replace(term, first=lag, last=lag), 3 * len(signals) * (1 + np.abs(lag - lags[0]))
