"""Split a forecast into a baseline, each event and the Shapley value of each known covariate."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from forecastle import log
from forecastle.automl.candidates import free_name
from forecastle.core.nanops import nan_quantiles
from forecastle.core.panel import Panel
from forecastle.fitted import Fitted
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.serving.requests import Call
from forecastle.transforms.pipeline import Request

BASELINE = "baseline"
_MAX_EXACT = 5  # covariates, which take 2 ** 5 forecasts
_SAMPLED_ORDERS = 4  # and their reverses; each costs a forecast for every covariate
_USUAL_STEPS = 400  # over a year of days, so that every season counts


def explain(call: Call) -> TimeSeriesDataFrame:
    forecaster, panel, request = call.forecaster, call.panel, call.request(use_cache=False)
    fitted, future, names = forecaster.fitted, request.future, panel.schema.names("known")
    unused = fitted.unused_covariates(call.name)
    usual = _usual_values(panel)[:, None]
    active = [
        k for k, each in enumerate(names) if each not in unused and (future != usual)[..., k].any()
    ]

    @functools.cache
    def forecast(given: frozenset[int], events: bool = False) -> np.ndarray:
        """With the active covariates that are not ``given`` held at their usual values."""
        held = np.isin(np.arange(len(names)), [k for k in active if k not in given])
        changed = replace(request, future=np.where(held, usual, future), events=events)
        with log.verbosity(0):
            return fitted.settings.evaluator.present(forecaster.forecast(call.name, changed)).mean

    baseline, orders = forecast(frozenset()), _orders(active, fitted.seed)
    shares = np.zeros((len(names), *baseline.shape))
    with log.progress("Explaining", len(orders)) as advance:
        for order in orders:
            for size, k in enumerate(order):
                shares[k] += forecast(frozenset(order[: size + 1])) - forecast(
                    frozenset(order[:size])
                )
            advance()
    parts: dict[Hashable, np.ndarray] = {
        f"{BASELINE}_" if BASELINE in names else BASELINE: baseline
    }
    parts |= dict(zip(names, shares / len(orders), strict=True))
    plain = forecast(frozenset(active))
    if weights := _event_weights(fitted, request, plain):
        added = forecast(frozenset(active), events=True) - plain
        parts |= {free_name(event, map(str, parts)): added * w for event, w in weights.items()}
    cells = np.stack(list(parts.values()), axis=-1)
    cells[fitted.pipelines.off_schedule(request)] = np.nan
    return call.table(cells, list(parts))


def _event_weights(fitted: Fitted, request: Request, plain: np.ndarray) -> dict[str, np.ndarray]:
    """``[series, horizon]`` for each event of the horizon: its share of what the events add."""
    sizes: dict[str, np.ndarray] = {}
    for each in fitted.pipelines.diagnose(request).events:
        sizes.setdefault(each.name, np.zeros_like(plain))[each.series] += np.abs(each.size)
    if not sizes:
        return {}
    # Reconciliation, or a total that never falls, can carry an effect to steps without an event.
    total, overall = sum(sizes.values()), sum(each.sum() for each in sizes.values())
    return {
        event: np.where(total > 0, size / np.where(total > 0, total, 1), size.sum() / overall)
        for event, size in sizes.items()
    }


def _orders(players: list[int], seed: int) -> Sequence[Sequence[int]]:
    """The steps of any one order add up to the forecast, so a sample of orders does too."""
    if len(players) <= _MAX_EXACT:
        return list(itertools.permutations(players))
    random = np.random.default_rng(seed)
    drawn = [random.permutation(players).tolist() for _ in range(_SAMPLED_ORDERS)]
    return [*drawn, *(order[::-1] for order in drawn)]


def _usual_values(panel: Panel) -> np.ndarray:
    """``[series, covariate]``: the recent median, or the commonest category."""
    usual, steps = (
        np.empty((len(panel), panel.known.shape[1])),
        min(panel.lengths.max(), _USUAL_STEPS),
    )
    for k, feature in enumerate(panel.schema.known):
        recent = panel.tail(int(steps), panel.known[:, k].copy())
        if feature.categories is None:
            usual[:, k] = nan_quantiles(recent, [0.5])[:, 0]
        else:
            usual[:, k] = _commonest(recent)
    return usual


def _commonest(codes: np.ndarray) -> np.ndarray:
    ordered, position = np.sort(codes, axis=1), np.arange(codes.shape[1])
    begins = np.diff(ordered, axis=1, prepend=np.nan) != 0
    run = position - np.maximum.accumulate(np.where(begins, position, 0), axis=1)
    return ordered[np.arange(len(codes)), run.argmax(axis=1)]
