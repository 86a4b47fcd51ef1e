"""The parts that run by default, each with a patch that switches it off from the outside."""

from __future__ import annotations

import contextlib
import pkgutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import joblib
import numpy as np

from forecastle.transforms.effects.terms import CALENDAR, KNOWN, PAST, Term
from forecastle.transforms.pipeline import Applied


@dataclass(frozen=True)
class Part:
    """``without`` replaces ``target``. It gets the original function, and then its arguments."""

    name: str
    target: str  # within ``forecastle.transforms``
    without: Callable[..., Any]

    @property
    def changes_the_learner(self) -> bool:
        return not self.target.endswith(("find_cycles", "_restate")) and "effects" in self.target

    @contextlib.contextmanager
    def patched(self, replacement: Callable[..., Any]) -> Iterator[None]:
        path = f"forecastle.transforms.{self.target}"
        original = pkgutil.resolve_name(path)
        with mock.patch(path, lambda *args, **kwargs: replacement(original, *args, **kwargs)):
            yield

    def watched(self, report: Callable[[], None], original: Callable, *args: Any) -> Any:
        """Return the original's result, and call ``report`` if the part has made a difference."""
        result = original(*args)
        if joblib.hash(result) != joblib.hash(self.without(original, *args)):
            report()
        return result


class TransformPart(Part):
    """A whole transform. It acts if it changes a history or a forecast."""

    def __init__(self, name: str, transform: str) -> None:
        super().__init__(name, f"{transform}.apply", lambda *_: Applied())

    def watched(self, report: Callable[[], None], original: Callable, *args: Any) -> Any:
        applied, before = original(*args), args[1].panel.values
        if not np.array_equal((applied.request or args[1]).panel.values, before, equal_nan=True):
            report()

        def invert(forecast):
            inverted = applied.invert(forecast)
            if not np.allclose(inverted.quantiles, forecast.quantiles, 1e-9, 0, equal_nan=True):
                report()
            return inverted

        return replace(applied, invert=invert)


@dataclass(frozen=True, init=False)
class TermPart(Part):
    """A kind of term, which the learner is no longer offered. It acts if one is accepted."""

    matches: Callable[[Term], bool]

    def __init__(self, name: str, matches: Callable[[Term], bool]) -> None:
        def select_others(select, fit, proposed):
            return select(fit, {term: n for term, n in proposed.items() if not matches(term)})

        super().__init__(name, "effects.selection._select", select_others)
        object.__setattr__(self, "matches", matches)

    def watched(self, report: Callable[[], None], original: Callable, *args: Any) -> Any:
        accepted, failed = original(*args)
        if any(map(self.matches, accepted)):
            report()
        return accepted, failed


def _zeros(original: Callable, *args: Any) -> np.ndarray:
    return np.zeros_like(original(*args))


def _nothing_marked(original, batch, *_):
    return np.zeros(batch.values.shape, bool), np.zeros(batch.values.shape)


def _no_cycles(original, batch, values):
    return np.zeros(len(batch), int), np.zeros((len(batch), batch.length + batch.horizon))


def _without_seasons(seasons: bool):
    def silent(original, zero, other, phase, cycle):
        return original(zero, other, phase, cycle) & ((cycle.least_visits == 2) != seasons)

    return silent


def _only_empty(original, neighbours, panel):
    return original(replace(neighbours, static=neighbours.static[:, :0]), panel)


PARTS = [
    TransformPart("sentinel values", "sentinels.SentinelValues"),
    TransformPart("outliers and episodes", "outliers.transform.Outliers"),
    Part("outliers: episodes", "outliers.transform.find_episodes", _nothing_marked),
    Part("outliers: doubt about the season", "outliers.baseline.Baseline.seasonal_doubt", _zeros),
    Part("outliers: explained by a covariate", "outliers.exemptions._is_explained", _zeros),
    Part("outliers: repeated peaks", "outliers.exemptions._periods", lambda *_: set()),
    TransformPart("interval after a surprise", "outliers.transform.PossibleLevelShift"),
    Part("steps to a new level", "effects.level_steps._restate", lambda *_: None),
    TransformPart("local clock", "local_clock.LocalClock"),
    TransformPart("structural zeros", "zeros.StructuralZeros"),
    Part("zeros: ended series", "zeros.ends_in_silence", _zeros),
    Part("zeros: out of season", "zeros._silent_phases", _without_seasons(True)),
    Part("zeros: times of the day or week", "zeros._silent_phases", _without_seasons(False)),
    Part("zeros: closures of the panel", "preprocessor.shared_closures", lambda *_: ()),
    TransformPart("monotonic series", "constraints.Monotonic"),
    TransformPart("straight lines", "constraints.StraightLines"),
    TransformPart("stationary series", "stationary.Stationary"),
    TransformPart("bursts", "bursts.Bursts"),
    TransformPart("seasonal noise", "seasonal_noise.SeasonalNoise"),
    Part("cold start: young series", "cold_start.Neighbours.new_series", _only_empty),
    Part("cycles outside the calendar", "effects.transform.find_cycles", _no_cycles),
    TermPart("terms: calendar", lambda term: term.kind == CALENDAR),
    TermPart("terms: days since", lambda term: term.shape == "since"),
    TermPart("terms: yearly waves", lambda term: term.shape in ("cos", "sin")),
    TermPart("terms: shared year", lambda term: term.shape == "shared"),
    TermPart("terms: bends and logarithms", lambda term: term.shape in ("above", "below", "log")),
    TermPart("terms: delays and build-up", lambda term: term.kind == KNOWN and term.last != 0),
    TermPart("terms: start or end of a state", lambda term: term.shape in ("start", "end")),
    TermPart("terms: past covariates", lambda term: term.kind == PAST),
    TermPart("modifiers: level", lambda term: term.modifier == "level"),
    TermPart("modifiers: pattern", lambda term: term.modifier == "pattern"),
    TermPart("modifiers: weekend", lambda term: term.modifier == "weekend"),
    TermPart("modifiers: like a Sunday", lambda term: term.modifier == "like a Sunday"),
    TermPart("modifiers: waves", lambda term: term.modifier.startswith(("day", "year"))),
]
