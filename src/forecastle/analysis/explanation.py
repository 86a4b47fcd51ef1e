"""Split a forecast into a baseline and the Shapley value of each known covariate."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.data import tables
from forecastle.data.frame import TimeSeriesDataFrame, wrap
from forecastle.data.panel import Panel
from forecastle.matrices import nan_quantiles
from forecastle.serving.forecaster import Forecaster

BASELINE = "baseline"
_MOST_EXACT = 5  # covariates, which take 2 ** 5 forecasts
_SAMPLED_ORDERS = 4
_USUAL_STEPS = 400


def explain(
    forecaster: Forecaster, panel: Panel, known_covariates: Any, name: str
) -> TimeSeriesDataFrame:
    fitted, horizon = forecaster.fitted, forecaster.fitted.settings.horizon
    future, names = (
        fitted.intake.future(panel, known_covariates, horizon),
        panel.schema.names("known"),
    )
    usual, unused = _usual_values(panel)[:, None], fitted.unused_covariates(name)
    active = [
        k for k, each in enumerate(names) if each not in unused and (future != usual)[..., k].any()
    ]

    @functools.cache
    def forecast(given: frozenset[int]) -> np.ndarray:
        """With the active covariates that are not ``given`` held at their usual values."""
        held = np.isin(np.arange(len(names)), [k for k in active if k not in given])
        with log.verbosity(0):
            return forecaster.forecast(panel, np.where(held, usual, future), name, False).mean

    baseline, orders = forecast(frozenset()), _orders(active, fitted.seed)
    shares = np.zeros((len(names), *baseline.shape))
    with log.progress("Explaining", len(orders)) as advance:
        for order in orders:
            for size, k in enumerate(order):
                shares[k] += forecast(frozenset(order[: size + 1])) - forecast(
                    frozenset(order[:size])
                )
            advance()
    block = np.column_stack([baseline.ravel(), *(each.ravel() / len(orders) for each in shares)])
    index = tables.future_index(fitted.expand(panel), horizon)
    columns = [BASELINE + "_" * (BASELINE in names), *names]
    return wrap(pd.DataFrame(block, index=index, columns=columns))


def _orders(players: list[int], seed: int) -> Sequence[Sequence[int]]:
    """The steps of any one order add up to the forecast, so a sample of orders does too."""
    if len(players) <= _MOST_EXACT:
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
