"""The size of each covariate's and event's effect, as a percentage or an elasticity."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forecastle.analysis.attribution import Attribution, Covariate
from forecastle.analysis.sums import margin, noted, summed
from forecastle.analysis.usual import Usual, commonest
from forecastle.core.nanops import is_flag, nan_mean, nan_median, zero_filled
from forecastle.core.panel import Panel
from forecastle.io.columns import ITEM_ID
from forecastle.serving.requests import Call
from forecastle.transforms.effects.evidence import occurrence_starts
from forecastle.transforms.effects.terms import CALENDAR
from forecastle.transforms.local_clock import LocalClock
from forecastle.transforms.pipeline import Request
from forecastle.transforms.preprocessor import Preprocessor


@dataclass(frozen=True, eq=False)
class Size:
    """The effect of one feature on some series."""

    name: str  # of its terms
    feature: Hashable  # the name, or for a state of a covariate such a one as "display=shelf"
    unit: str
    series: np.ndarray  # [row]
    effect: np.ndarray  # [row]
    weight: np.ndarray  # [row], the series' mean value without the effect; 1 for one in units
    errors: np.ndarray  # [row, 3], of the effect times the weight
    times: np.ndarray  # [row], that the event or the state was seen


def effects(call: Call, by: str, level: float) -> pd.DataFrame:
    """Return a row for each series and feature. A sum of series has their weighted mean effect."""
    fitted, count = call.forecaster.fitted, len(call.panel)
    masked = fitted.pipelines.masked(Request.of_history(call.panel, 1)).panel.take(slice(count))
    sizes = sizes_of(masked, fitted.preprocessor)
    keys = list(dict.fromkeys((size.feature, size.unit) for size in sizes))
    cells = np.zeros((count, len(keys), 5))
    for size in sizes:
        parts = np.column_stack([size.weight, size.weight * size.effect, size.errors])
        cells[size.series, keys.index((size.feature, size.unit))] = parts
    ids, cells = summed(call, by, cells)
    row, key = np.nonzero(cells[..., 0])
    cells, (feature, unit) = cells[row, key], np.array(keys, object).reshape(-1, 2)[key].T
    weight = np.where(np.char.startswith(unit.astype(str), "units"), 1, cells[:, 0])
    effect, reach = cells[:, 1] / weight, margin(cells[:, 2:], level) / weight
    lower = np.maximum(effect - reach, np.where(unit == "percent", -100, -np.inf))
    bounded = {"effect": effect, "lower": lower, "upper": effect + reach}
    return noted(call, {ITEM_ID: ids[row], "feature": feature, **bounded, "unit": unit})


@np.errstate(all="ignore")
def sizes_of(masked: Panel, preprocessor: Preprocessor) -> list[Size]:
    """Measure every effect in series whose faults are masked already."""
    request, found = Request.of_history(masked, 1).after([LocalClock()]), []
    for learnt in Attribution.of(request, preprocessor):
        batch, complete, closes = learnt.batch, learnt.with_every_covariate(), {}
        for state, steps in batch.states():
            is_known = steps.any(1) | (state in preprocessor.closures)
            closes[state] = rows = is_known & (learnt.zeros.flagged | ~steps).all(1)
            closure = (
                np.full(rows.sum(), -100.0),
                learnt.fit.size[rows, 0],
                np.zeros((rows.sum(), 3)),
            )
            found.append(Size(state, state, "percent", batch.series[rows], *closure, rows[rows]))
        for covariate, terms in complete.covariates.items():
            source = learnt if terms == learnt.covariates.get(covariate) else complete
            found += _of_covariate(source, covariate, request.panel, closes)
        found += _of_events(learnt)
    return found


def _of_covariate(
    learnt: Attribution, covariate: Covariate, panel: Panel, closes: dict[str, np.ndarray]
) -> Iterator[Size]:
    """Compare a flag when on and off, a category with the commonest, and a number high and low.

    ``closes`` marks the series that each state shuts, for which the regression has no say.
    """
    (kind, name), usual, length = covariate, learnt.usual(covariate), learnt.batch.length
    actual, limits = learnt.fit.design.covariate(*covariate), learnt.fit.model.ranges[name]
    categories = getattr(panel.schema, kind)[panel.schema.names(kind).index(name)].categories
    assert actual is not None

    def compared(feature: Hashable, on: Any, off: Any, steps: Any, *states: str) -> _Comparison:
        # A series that has never been in a state gets the effect that the panel suggests.
        steps = steps & ~np.isnan(actual)
        is_new = ~steps[:, :length].any(1) & np.isnan(usual.seasonal).all(1)
        is_shut = np.any([closes.get(state, is_new & False) for state in states], axis=0)
        steps = (steps | is_new[:, None]) & (on != off) & ~np.reshape(is_shut, (-1, 1))
        on, off = (learnt.departure(covariate, np.where(steps, x, actual)) for x in (on, off))
        return _Comparison(learnt, str(name), feature, learnt.covariates[covariate], on, off, steps)

    if categories is not None:
        # All series are compared with one category, so that their effects can be added up.
        reference = commonest(Usual.of(panel, kind, name, 0, 0).typical.T)
        others = Usual(reference, usual.seasonal).values
        for code, category in enumerate(categories):
            state = f"{name}={category}"
            yield from compared(
                state, code, others, (actual == code) & (others != code), state
            ).sizes()
    elif limits == (0, 1) and is_flag(actual).all():
        yield from compared(name, 1, 0, actual != usual.values, f"{name}=0", f"{name}=1").sizes()
    else:
        seen = np.where(np.isnan(learnt.fit.target), np.nan, actual[:, :length])
        is_high, varies = (
            seen > nan_mean(seen)[:, None],
            np.fmax.reduce(seen, 1) > np.fmin.reduce(seen, 1),
        )
        low, high = (
            np.where(varies, nan_median(np.where(half, seen, np.nan)), limit)
            for half, limit in zip((~is_high, is_high), limits, strict=True)
        )
        comparison = compared(name, high[:, None], low[:, None], True)
        yield from comparison.sizes(" per unit", high - low, high / low if limits[0] > 0 else None)


def _of_events(learnt: Attribution) -> Iterator[Size]:
    """Compare the steps of each event with what they would have been without it."""
    fit, by_name = learnt.fit, dict[str, list[int]]()
    for k, term in enumerate(fit.model.terms):
        if term.kind == CALENDAR:
            by_name.setdefault(term.name, []).append(k)
    for name, terms in by_name.items():
        columns, is_observed = fit.columns[terms], ~np.isnan(fit.target)
        if name.startswith("the time of"):  # a cycle, which is never absent
            effect = np.where(is_observed, fit.effect(terms)[:, : learnt.batch.length], np.nan)
            on, off = (
                np.take_along_axis(
                    columns, np.fmax(way * effect, -np.inf).argmax(1)[None, :, None], 2
                )
                - columns
                for way in (1, -1)
            )
            comparison = _Comparison(learnt, name, name, terms, on, off, is_observed)
            yield from comparison.sizes(" from low to high")
            continue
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

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average over the compared steps that have a value."""
        target = self.learnt.fit.target
        past = slice(target.shape[1])
        return nan_mean(
            np.where(self.steps[:, past] & ~np.isnan(target), values[..., past], np.nan)
        )

    def sizes(
        self, suffix: str = "", change: Any = 1.0, ratio: np.ndarray | None = None
    ) -> Iterator[Size]:
        """Yield the effect per unit of the feature's ``change``, in percent or else in units.

        With the ``ratio`` of the feature's two values, the percentage becomes an elasticity.
        """
        learnt, fit = self.learnt, self.learnt.fit
        is_amount, past = learnt.is_amount[:, 0], np.s_[..., : learnt.batch.length]
        on, off = (
            fit.values_of(fit.target - fit.errors.residuals + fit.effect(self.terms, columns)[past])
            for columns in (self.on, self.off)
        )
        gradient = zero_filled(self.mean((self.on - self.off)[past] * fit.slope_at(on)).T)
        floor = np.where(learnt.is_amount, 0, -np.inf)
        with_it, without = self.mean(np.maximum(on, floor)), self.mean(np.maximum(off, floor))
        weight, scale = np.where(is_amount, without, 1), np.where(is_amount, 100, 1) / change
        effect, unit = scale * (with_it - without) / weight, "percent" + suffix
        if ratio is not None:
            effect = np.where(is_amount, np.log(with_it / without) / np.log(ratio), effect)
            scale, unit = (
                np.where(is_amount, without / with_it / np.log(ratio), scale),
                "elasticity",
            )
        errors = learnt.errors(self.terms, scale[:, None] * gradient)
        times = occurrence_starts(self.steps, ~np.isnan(fit.target)).sum(1)
        for rows, words in ((is_amount, unit), (~is_amount, "units" + suffix)):
            rows = rows & np.isfinite(effect)
            arrays = (each[rows] for each in (learnt.batch.series, effect, weight, errors, times))
            yield Size(self.name, self.feature, words, *arrays)
