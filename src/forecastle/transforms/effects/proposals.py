"""Which of the many thousand possible terms are worth an exact test."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from forecastle.core.holidays import given_covariates
from forecastle.core.nanops import nan_quantiles
from forecastle.core.panel import spans
from forecastle.transforms.batch import Batch
from forecastle.transforms.effects.calendar import Occasion
from forecastle.transforms.effects.regression import Regression
from forecastle.transforms.effects.terms import CALENDAR, KNOWN, PAST, WAVE, Ranges, Term

# A proposal comes with its number of rivals, which sets the evidence that it needs.
Proposal = tuple[Term, float]

_WIDTHS = (
    *range(1, 11),
    12,
    14,
    17,
    21,
    25,
    28,
    30,
    31,
    38,
    45,
    59,
    61,
    62,
    75,
    90,
    92,
    122,
    153,
    183,
)
_SHORTLISTED = 24  # stretches of the calendar, in each round
_HARMONICS = 6  # of the year; a finer shape is made of stretches
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of a covariate at which its effect may bend
_MAX_STATES = 24  # a covariate with more categories is rather an id
_MIN_LAGS = 14  # or two seasons
_RARE = 0.1  # of the steps


def covariate_terms(batch: Batch, rare_flags_only: bool) -> tuple[list[Term], Ranges]:
    """The plain term of each number or state that varies, and the range of each covariate."""
    panel, terms, ranges = batch.panel, [], {}
    for kind, features in ((KNOWN, given_covariates(panel.schema)), (PAST, panel.schema.past)):
        for feature, column in zip(features, getattr(panel, kind)[panel.rows()].T, strict=False):
            states, counts = np.unique(column[np.isfinite(column)], return_counts=True)
            if len(states) < 2:
                continue
            ranges[feature.name] = float(states[0]), float(states[-1])
            if feature.categories is None and len(states) > 2:
                terms += [] if rare_flags_only else [Term(kind, feature.name)]
            elif len(states) <= _MAX_STATES:
                shown = np.argsort(counts, kind="stable")[: 1 if len(states) == 2 else None]
                if rare_flags_only:
                    shown = shown[(counts[shown] <= _RARE * counts.sum()) & (kind == KNOWN)]
                terms += [Term(kind, feature.name, "equals", float(states[k])) for k in shown]
    return terms, ranges


def proposals(
    fit: Regression, plain: Sequence[Term], latest: Sequence[Term], tried: Collection[Term]
) -> dict[Term, float]:
    """``plain`` holds the covariates' own terms, and ``latest`` those that were just accepted."""
    found: list[Proposal] = [(term, len(plain)) for term in plain if term.kind == KNOWN]
    found += _bends(fit, [term for term in plain if term.kind == KNOWN], _KNOTS[2:3])
    found += _stretches(fit, tried)
    found += _lags(fit, plain)
    if fit.batch.sees_years and fit.batch.year not in fit.batch.cycles and fit.design.occasions:
        harmonics = range(1, min(_HARMONICS, int(fit.batch.year / 2)) + 1)
        found += [(Term(WAVE, k, shape), 2 * k**2) for k in harmonics for shape in ("cos", "sin")]
    found += _variations(fit, latest)
    return {term: rivals for term, rivals in found[::-1] if term not in tried}


def _variations(fit: Regression, terms: Sequence[Term]) -> Iterator[Proposal]:
    """An effect that is there may also follow a modifier, bend, or build up over some steps."""
    season = fit.batch.panel.axis.season_length
    for term in (each for each in terms if not each.modifier and each.kind != PAST):
        for modifier in fit.design.modifiers:
            if term.kind == KNOWN or modifier in ("pattern", "weekend", "like a Sunday"):
                yield replace(term, modifier=modifier), 20
        if term.kind == KNOWN and term.first == term.last == 0:
            for width in {2, 4, 8, season, 3 * season} - {1}:
                yield replace(term, first=1, last=width), 20
    numbers = {
        t.source: Term(KNOWN, t.source)
        for t in terms
        if t.kind == KNOWN and t.shape in ("linear", "above")
    }
    yield from _bends(fit, list(numbers.values()), _KNOTS)


def _bends(fit: Regression, terms: Sequence[Term], levels: Sequence[float]) -> Iterator[Proposal]:
    for term in (each for each in terms if each.shape == "linear"):
        covariate = fit.design.covariate(KNOWN, term.source)
        assert covariate is not None
        for level, knot in zip(
            levels, nan_quantiles(covariate.ravel(), levels).tolist(), strict=True
        ):
            yield replace(term, shape="above" if level >= 0.5 else "below", value=knot), 30
        if fit.model.ranges[term.source][0] > 0:
            yield replace(term, shape="log"), 10


def _lags(fit: Regression, plain: Sequence[Term]) -> Iterator[Proposal]:
    """The lags at which a covariate, or the start or end of a state, correlates best."""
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
        scores = _screening_scores(products[:, k, lags], energy[:, k])
        for lag in lags[np.argsort(-scores)[: 4 if term in edges else 2]].tolist():
            yield replace(term, first=lag, last=lag), 3 * len(signals) * (1 + np.abs(lag - lags[0]))


def _screening_scores(moment: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The fall in the squared error, for ``[series, candidate]``: pooled, or in the best series."""
    pooled = moment.sum(0) ** 2 / energy.sum(0)
    return np.maximum(
        pooled / len(moment) ** 0.5, (moment**2 / energy).max(0) - 2 * np.log(len(moment))
    )


def _stretches(fit: Regression, tried: Collection[Term]) -> list[Proposal]:
    """The stretches of days, around any occasion, in which the residuals lean one way the most."""
    design, errors = fit.design, fit.errors
    if not design.occasions:
        return []
    table = _stretch_table(tuple(design.occasions.items()))
    first, stop = np.broadcast_to(design.days[..., : fit.batch.length], (2, *errors.rest.shape))
    origin, count = first.min(), stop.max() - first.min() + 2
    cells = np.arange(len(first))[:, None] * count + 1 - origin
    places = (table.days - origin + 1).clip(0, count - 1)

    def sums(by_step: np.ndarray) -> np.ndarray:
        """``[series, stretch]``. Each day of a longer step gets the step's value."""
        starts, ends = (
            np.bincount((cells + each).ravel(), by_step.ravel(), len(first) * count)
            for each in (first, stop)
        )
        by_day = (starts - ends).reshape(-1, count).cumsum(1).astype(np.float32)
        total = np.add.reduceat(by_day.take(places, 1), table.offsets, axis=1).cumsum(
            1, dtype=float
        )
        return (total.take(table.last, 1) - total.take(table.first - 1, 1)).astype(np.float32)

    weights, found = errors.level.weights / errors.deviation**2, []
    # The level takes up part of a long stretch.
    memory = (
        np.sqrt(fit.model.stiffness) * fit.batch.step_days / np.maximum(table.width, design.span)
    )
    share = (-np.expm1(-1 / memory) * memory * np.minimum(table.width, design.span)).astype(
        np.float32
    )
    for name in ("", "pattern") if design.span == 1 and "pattern" in design.modifiers else ("",):
        modifier = design.modifiers[name][:, : fit.batch.length] if name else 1
        energy = np.abs(sums(weights * modifier**2)) * share
        energy += 1e-4 * energy.max(1, keepdims=True) / table.width.max() + 1e-9
        scores = _screening_scores(sums(weights * modifier * errors.residuals), energy)
        scores -= 2 * np.log(table.rivals)
        # The best of each group, since its neighbours are nearly the same column.
        order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > 0)]
        order = order[np.sort(np.unique(table.group[order], return_index=True)[1])]
        for k in order[: 4 * _SHORTLISTED].tolist():
            start, rivals = int(table.start[k]), table.rivals[k] * (4 if name else 1)
            term = Term(
                CALENDAR,
                table.names[k],
                first=start,
                last=start + int(table.width[k]) - 1,
                modifier=name,
            )
            found += [] if term in tried else [(scores[k], term, rivals)]
    best = [each[1:] for each in sorted(found, key=lambda each: -each[0])[:_SHORTLISTED]]
    if "like a Sunday" not in design.modifiers:
        return best
    # Where both fit alike, a quiet day is rather a day off, which a weekend cannot add to.
    return best + [(replace(term, modifier="like a Sunday"), rivals / 2) for term, rivals in best]


class _StretchTable:
    """``days`` lists the days at each offset from each occasion. A stretch is a run of offsets."""

    def __init__(self, occasions: Sequence[tuple[str, Occasion]]) -> None:
        days, sizes, rows = [np.zeros(1, int)], [1], []
        for number, (_, occasion) in enumerate(occasions):
            (low, high), each = occasion.reach, occasion.days
            if not each.size:
                continue
            widths = np.array([width for width in _WIDTHS if width <= high - low + 1])
            counts = np.minimum(high - low + 2 - widths, 31 if low == 0 else np.inf).astype(int)
            start, width = spans(np.full(len(widths), low), counts), widths.repeat(counts)
            # A stretch that is far from its occasion, or long, is one of many.
            distance = np.where(
                low < 0, np.minimum(np.abs(start), np.abs(start + width - 1)), high / 4
            )
            rivals = occasion.rivals * (1 + distance) ** 1.5 * width ** (1.0 if low < 0 else 0.5)
            group = 3 * number + np.searchsorted([1, 10], width)
            rows.append(
                [np.full_like(start, number), start, width, len(sizes) + start - low, rivals, group]
            )
            days.append((np.arange(low, high + 1)[:, None] + each).ravel())
            sizes += [len(each)] * (high - low + 1)
        number, start, width, first, self.rivals, self.group = map(
            np.concatenate, zip(*rows, strict=True)
        )
        self.names = [occasions[k][0] for k in number]
        self.start, self.width, self.first, self.last = start, width, first, first + width - 1
        self.days, self.offsets = np.concatenate(days), np.cumsum(sizes) - sizes


_stretch_table = functools.lru_cache(maxsize=8)(_StretchTable)
