"""Split a forecast into a baseline, each event and the Shapley value of each known covariate."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from forecastle import log
from forecastle.analysis.usual import UsualValues
from forecastle.automl.candidates import free_name
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.serving.requests import Call
from forecastle.transforms.effects.transform import Event
from forecastle.transforms.pipeline import Request

BASELINE = "baseline"
_MAX_EXACT = 5  # covariates, which take 2 ** 5 forecasts
_SAMPLED_ORDERS = 4  # and their reverses; each costs a forecast for every covariate


class WhatIf:
    """The mean forecasts of a call, with some known covariates held at their usual values."""

    def __init__(self, call: Call) -> None:
        self._call, self._request = call, call.request(use_cache=False)
        future, unused = self._request.future, call.fitted.unused_covariates(call.name)
        self._usual = future.copy()
        for k, name in enumerate(call.panel.schema.names("known")):
            if name not in unused:
                usual = UsualValues.of(call.panel, "known", name, 0, call.horizon).values
                np.copyto(self._usual[..., k], usual, where=~np.isnan(usual))
        is_unusual = (future != self._usual) & ~np.isnan(self._usual)
        # The positions of the covariates that depart from their usual values.
        self.active = frozenset(np.flatnonzero(is_unusual.any((0, 1))).tolist())
        self._means: dict[tuple[frozenset[int], bool], np.ndarray] = {}

    def request(self, given: frozenset[int], events: bool) -> Request:
        """Return the request in which only the ``given`` covariates have their planned values."""
        is_given = [k in given for k in range(self._usual.shape[2])]
        future = np.where(is_given, self._request.future, self._usual)
        return replace(self._request, future=future, events=events)

    def mean(self, given: frozenset[int], events: bool = False) -> np.ndarray:
        """Return the mean forecast of that request. Each one is made only once."""
        if (given, events) not in self._means:
            with log.verbosity(0):
                self._means[given, events] = self._call.shown(self.request(given, events)).mean
        return self._means[given, events]

    def stages(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the baseline, the forecast with the covariates, and that with the events too."""
        return self.mean(frozenset()), self.mean(self.active), self.mean(self.active, True)


def explain(call: Call) -> TimeSeriesDataFrame:
    """Return the baseline and the parts of the forecast, which add up to its mean."""
    fitted, names, what_if = call.fitted, call.panel.schema.names("known"), WhatIf(call)
    baseline, plain, mean = what_if.stages()
    shares = np.zeros((len(names), 1, 1)) * baseline  # NaN where there is no forecast
    orders = _orders(sorted(what_if.active), fitted.seed)
    with log.progress("Explaining", len(orders)) as advance:
        for order in orders:
            for size, k in enumerate(order):
                before = frozenset(order[:size])
                shares[k] += what_if.mean(before | {k}) - what_if.mean(before)
            advance()
    parts: dict[Hashable, np.ndarray] = {
        f"{BASELINE}_" if BASELINE in names else BASELINE: baseline
    }
    parts |= dict(zip(names, shares / len(orders), strict=True))
    events = fitted.pipelines.diagnose(call.request(use_cache=False)).events
    for event, part in _split_between(events, mean - plain).items():
        parts[free_name(event, map(str, parts))] = part
    return call.table(np.stack(list(parts.values()), axis=-1), list(parts))


def _split_between(events: Sequence[Event], added: np.ndarray) -> dict[str, np.ndarray]:
    """Split what the events add to a forecast ``[series, horizon]`` by their learnt sizes."""
    by_name: dict[str, np.ndarray] = {}
    for event in events:
        by_name.setdefault(event.name, np.zeros_like(added))[event.series] += event.size
    if not by_name:
        return {}
    sizes = np.array(list(by_name.values())) * (added != 0)  # [event, series, horizon]
    total = sizes.sum(0)
    # Scaled to the forecast, events that pull in opposite directions keep their signs.
    scale = np.nansum(added * total, axis=1) / ((total**2).sum(1) + 1e-12)
    scaled = sizes * scale[:, None]
    # Reconciliation, or a total that never falls, can carry an effect to steps without an event.
    overall = np.abs(sizes).sum((1, 2), keepdims=True) + 1e-12
    weights = np.where(sizes.any(0), np.abs(sizes), overall)
    parts = scaled + (added - scaled.sum(0)) * weights / weights.sum(0)
    return dict(zip(by_name, parts, strict=True))


def _orders(players: list[int], seed: int) -> Sequence[Sequence[int]]:
    """Return the orders in which the covariates are added: all of them, or else a sample.

    The steps of any one order add up to the forecast, so their mean over a sample does too.
    """
    if len(players) <= _MAX_EXACT:
        return list(itertools.permutations(players))
    random = np.random.default_rng(seed)
    drawn = [random.permutation(players).tolist() for _ in range(_SAMPLED_ORDERS)]
    return [*drawn, *(order[::-1] for order in drawn)]
