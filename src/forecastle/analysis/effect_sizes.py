"""The size of each covariate's and event's effect, as a percentage or an elasticity.

Each size compares two versions of a series' fitted history, such as one with its promotions and
one without them.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.analysis.attribution import Attribution, Covariate
from forecastle.analysis.sums import margin, noted, summed
from forecastle.analysis.usual import UsualValues, commonest
from forecastle.core.nanops import is_flag, nan_mean, nan_median, shifted, zero_filled
from forecastle.core.panel import Panel
from forecastle.io.columns import ITEM_ID
from forecastle.serving.requests import Call
from forecastle.transforms.effects.evidence import occurrence_starts
from forecastle.transforms.effects.terms import CALENDAR
from forecastle.transforms.local_clock import LocalClock
from forecastle.transforms.pipeline import Request
from forecastle.transforms.preprocessor import Preprocessor

PERCENT, ELASTICITY, UNITS = "percent", "elasticity", "units"
# The regression's form is approximate, and that error does not average out over series. This share
# of an effect is about its size on the generated panels of benchmarks.explanations.
_SYSTEMATIC_ERROR = 0.015


@dataclass(frozen=True, eq=False)
class Size:
    """The effect of one feature on some series."""

    name: str  # the name that its terms have in the regression
    feature: Hashable  # the name, or a state of a covariate, such as "display=shelf"
    unit: str
    series: np.ndarray  # [row]
    effect: np.ndarray  # [row]
    weight: np.ndarray  # [row], the series' mean value without the effect, or 1 for one in units
    errors: np.ndarray  # [row, 3], of the effect times the weight
    times: np.ndarray | int = 0  # [row], how often the event or the state was seen


def effects(call: Call, by: str, level: float) -> pd.DataFrame:
    """Return a row for each series and feature. A sum of series has their weighted mean effect."""
    fitted, count = call.fitted, len(call.panel)
    masked = fitted.pipelines.masked(Request.of_history(call.panel, 1)).panel.take(slice(count))
    sizes = sizes_of(masked, fitted.preprocessor)
    keys = list(dict.fromkeys((size.feature, size.unit) for size in sizes))
    cells = np.zeros((count, len(keys), 5))  # the weight, the weighted effect and its errors
    for size in sizes:
        parts = np.column_stack([size.weight, size.weight * size.effect, size.errors])
        cells[size.series, keys.index((size.feature, size.unit))] = parts
    ids, cells = summed(call, by, cells)
    row, key = np.nonzero(cells[..., 0])
    cells, (feature, unit) = cells[row, key], np.array(keys, object).reshape(-1, 2)[key].T
    weight = np.where(np.char.startswith(unit.astype(str), UNITS), 1, cells[:, 0])
    systematic = _SYSTEMATIC_ERROR * cells[:, 1] * (cells[:, 2] > 0)  # A closure is exact.
    effect, reach = cells[:, 1] / weight, margin(cells[:, 2:], level, systematic) / weight
    lower = np.maximum(effect - reach, np.where(unit == PERCENT, -100, -np.inf))
    bounded = {"effect": effect, "lower": lower, "upper": effect + reach}
    return noted(call, {ITEM_ID: ids[row], "feature": feature, **bounded, "unit": unit})


@np.errstate(all="ignore")
def sizes_of(masked: Panel, preprocessor: Preprocessor) -> list[Size]:
    """Measure every effect in series whose faults are masked already."""
    request = Request.of_history(masked, 1).after([LocalClock()])
    found: list[Size] = []
    for learnt in Attribution.of(request, preprocessor):
        complete = learnt.with_every_covariate()
        for covariate, terms in complete.covariates.items():
            # A covariate that the forecast uses is measured in the regression that it uses.
            source = learnt if terms == learnt.covariates.get(covariate) else complete
            found += _of_covariate(source, covariate, request.panel, preprocessor.closures)
        found += [*_of_closures(learnt), *_of_events(learnt)]
    return found


def _of_closures(learnt: Attribution) -> Iterator[Size]:
    """Yield -100% for each state of a covariate in which a series is forecast to be zero."""
    for finding in learnt.zeros.findings:
        if state := finding.facts["name"].partition("zero whenever ")[2]:
            rows, count = finding.series, len(finding.series)
            effect = np.full(count, -100.0), learnt.fit.size[rows, 0], np.zeros((count, 3))
            yield Size(state, state, PERCENT, learnt.batch.series[rows], *effect)


def _of_covariate(
    learnt: Attribution, covariate: Covariate, panel: Panel, closures: Collection[str]
) -> Iterator[Size]:
    """Compare a flag when on and off, a category with the commonest, and a number high and low."""
    (kind, name), fit, terms = covariate, learnt.fit, learnt.covariates[covariate]
    usual, past = learnt.usual(covariate), np.s_[:, : learnt.batch.length]
    actual, (least, most) = fit.design.covariate(*covariate), fit.model.ranges[name]
    categories = getattr(panel.schema, kind)[panel.schema.names(kind).index(name)].categories
    assert actual is not None

    def compared(
        feature: Hashable, on: np.ndarray | int, off: np.ndarray | int, steps: np.ndarray | bool
    ) -> _Comparison:
        steps = steps & ~np.isnan(actual)
        if not {feature, f"{feature}=0", f"{feature}=1"} & {*closures}:
            # A series that has never been in a state gets the effect that the panel suggests.
            steps |= (~steps[past].any(1) & np.isnan(usual.seasonal).all(1))[:, None]
        steps &= on != off
        # An effect that comes only with a delay is measured at its shortest one.
        compared_terms = (fit.model.terms[k] for k in terms)
        lag = min(
            (t.first for t in compared_terms if categories is None or t.value == on),
            key=abs,
            default=0,
        )
        on, off = (learnt.departure(covariate, np.where(steps, x, actual)) for x in (on, off))
        steps = shifted(1.0 * steps, lag) == 1
        return _Comparison(learnt, str(name), feature, terms, on, off, steps, lag)

    if categories is not None:
        # All series are compared with one category, so that their effects can be added up.
        reference = commonest(UsualValues.of(panel, kind, name, 0, 0).typical.T)
        others = UsualValues(reference, usual.seasonal).values
        for code, category in enumerate(categories):
            steps = (actual == code) & (others != code)
            yield from compared(f"{name}={category}", code, others, steps).sizes()
    elif (least, most) == (0, 1) and is_flag(actual).all():
        yield from compared(name, 1, 0, actual != usual.values).sizes()
    else:
        seen = np.where(np.isnan(fit.target), np.nan, actual[past])
        is_high = seen > nan_mean(seen)[:, None]
        varies = np.fmax.reduce(seen, 1) > np.fmin.reduce(seen, 1)
        low = np.where(varies, nan_median(np.where(is_high, np.nan, seen)), least)
        high = np.where(varies, nan_median(np.where(is_high, seen, np.nan)), most)
        # The effect is given for a round amount that is small beside the covariate's range.
        amount = 10.0 ** np.floor(np.log10((most - least) / 5))
        per = " per unit" if amount == 1 else f" per {amount:,.10g} units"
        comparison = compared(name, high[:, None], low[:, None], True)
        yield from comparison.sizes(per, (high - low) / amount, high / low if least > 0 else None)


def _of_events(learnt: Attribution) -> Iterator[Size]:
    """Compare the steps of each event with what they would have been without it."""
    fit, by_name = learnt.fit, dict[str, list[int]]()
    for k, term in enumerate(fit.model.terms):
        if term.kind == CALENDAR:
            by_name.setdefault(term.name, []).append(k)
    for name, terms in by_name.items():
        columns, is_observed = fit.columns[terms], ~np.isnan(fit.target)
        if name.startswith("the time of"):  # It is never absent, so its extremes are compared.
            effect = np.where(is_observed, fit.effect(terms)[:, : learnt.batch.length], np.nan)
            peak, trough = (np.fmax(sign * effect, -np.inf).argmax(1) for sign in (1, -1))
            on, off = (columns[:, range(len(at)), at, None] - columns for at in (peak, trough))
            comparison = _Comparison(learnt, name, name, terms, on, off, is_observed)
            yield from comparison.sizes(" from low to high")
        else:
            signal = np.max([fit.design.signal(fit.model.terms[k]) for k in terms], axis=0)
            comparison = _Comparison(learnt, name, name, terms, 0 * columns, -columns, signal > 0)
            # A month may have several extra working days, and the effect is that of one.
            yield from comparison.sizes("", np.maximum(comparison.mean(signal), 1))


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Some steps of a history, with two supposed changes to the columns of some terms."""

    learnt: Attribution
    name: str
    feature: Hashable
    terms: list[int]
    on: np.ndarray  # [term, series, time + horizon]
    off: np.ndarray
    steps: np.ndarray  # [series, time + horizon]
    lag: int = 0  # the steps from the feature's change to those that are compared

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average over the compared steps that have a value."""
        past = np.s_[..., : self.learnt.batch.length]
        counts = self.steps[past] & ~np.isnan(self.learnt.fit.target)
        return nan_mean(np.where(counts, values[past], np.nan))

    def sizes(
        self, suffix: str = "", change: np.ndarray | float = 1.0, ratio: np.ndarray | None = None
    ) -> Iterator[Size]:
        """Yield the effect divided by the feature's ``change``, in percent or else in units.

        With the ``ratio`` of the feature's two values, the percentage becomes an elasticity.
        """
        learnt, fit = self.learnt, self.learnt.fit
        is_amount, past = learnt.is_amount[:, 0], np.s_[..., : learnt.batch.length]
        expected, floor = fit.target - fit.errors.residuals, np.where(learnt.is_amount, 0, -np.inf)
        on, off = (
            fit.values_of(expected + fit.effect(self.terms, columns)[past])
            for columns in (self.on, self.off)
        )
        with_it, without = self.mean(np.maximum(on, floor)), self.mean(np.maximum(off, floor))
        weight, scale = np.where(is_amount, without, 1), np.where(is_amount, 100, 1) / change
        effect, unit = scale * (with_it - without) / weight, PERCENT + suffix
        if ratio is not None:
            effect = np.where(is_amount, np.log(with_it / without) / np.log(ratio), effect)
            scale = np.where(is_amount, without / with_it / np.log(ratio), scale)
            unit = ELASTICITY
        # The delta method gives the error, from how the effect changes with each slope.
        gradient = zero_filled(self.mean((self.on - self.off)[past] * fit.slope_at(on)).T)
        errors = learnt.errors(self.terms, scale[:, None] * gradient)
        times = occurrence_starts(self.steps, ~np.isnan(fit.target)).sum(1)
        delay = f" at lag {self.lag}" if self.lag else ""
        for rows, words in ((is_amount, unit), (~is_amount, UNITS + suffix)):
            rows = rows & np.isfinite(effect) & gradient.any(1)
            arrays = (array[rows] for array in (learnt.batch.series, effect, weight, errors, times))
            yield Size(self.name, self.feature, words + delay, *arrays)
