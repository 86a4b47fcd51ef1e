"""``decompose`` and ``impute``, which both rest on a series' components."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.analysis.attribution import Attribution
from forecastle.analysis.components import COVARIATES, EVENTS, REMAINDER, components_of
from forecastle.analysis.explanation import WhatIf
from forecastle.core.nanops import along_rows, autocorrelation, is_whole, zero_filled
from forecastle.core.panel import Panel
from forecastle.core.schedule import off_schedule
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.serving.requests import Call
from forecastle.transforms.pipeline import Request
from forecastle.transforms.preprocessor import Preprocessor

IMPUTED = "imputed"
_LAGS = 400  # steps; values of the remainder that lie further apart are taken to be uncorrelated


@np.errstate(all="ignore")
def decompose(call: Call) -> TimeSeriesDataFrame:
    """Return the components of each series. A row adds up to its value, or to the mean forecast.

    Over the horizon, the known covariates and the events get what ``explain`` gives them. A masked
    outlier is part of the remainder.
    """
    fitted, what_if, given = call.fitted, WhatIf(call), call.expanded
    baseline, plain, mean = what_if.stages()
    ahead = {COVARIATES: zero_filled(plain - baseline), EVENTS: zero_filled(mean - plain)}
    masked = fitted.pipelines.masked(what_if.request(frozenset(), events=False))
    seen = replace(masked, panel=masked.panel.last(given.lengths))
    whole = replace(given, begin=0 * given.lengths, end=given.lengths + call.horizon)
    first = whole.offsets
    columns: dict[str, np.ndarray] = {}
    for learnt in Attribution.of(seen, fitted.preprocessor):
        batch = learnt.batch
        found = components_of(learnt, baseline[batch.series])
        for name, part in ahead.items():
            found[name][:, batch.length :] += part[batch.series]
        values = np.hstack([given.take(batch.series).tail(batch.length), mean[batch.series]])
        inside = batch.steps >= 0
        rows = (first[batch.series, None] + batch.steps)[inside]
        for name, part in {**found, REMAINDER: values - sum(found.values())}.items():
            columns.setdefault(name, np.zeros(whole.lengths.sum()))[rows] = part[inside]
    return fitted.validator.decode(wrap(pd.DataFrame(columns, tables.history_index(whole))))


@np.errstate(all="ignore")
def imputed(
    panel: Panel, preprocessor: Preprocessor, low: float, high: float
) -> TimeSeriesDataFrame:
    """Fill gaps and sentinel values, but not before a series' start or outside its schedule."""
    panel = preprocessor.recorded(panel).compact()
    values, gapped = panel.values.copy(), np.flatnonzero(panel.counts() < panel.lengths)
    calm = Request.of_history(panel.take(gapped), 1).after(preprocessor.outliers)
    for learnt in Attribution.of(calm, preprocessor):
        batch = replace(learnt.batch, panel=panel.take(gapped[learnt.batch.series]))
        recorded = batch.panel.tail(batch.length)
        gaps = np.isnan(recorded) & np.maximum.accumulate(~np.isnan(recorded), axis=1)
        gaps &= ~off_schedule(batch.panel, batch.length, 0)
        closed = learnt.is_closed[:, :-1]
        parts = components_of(learnt, np.full((len(batch), 1), np.nan))
        expected = np.sum(list(parts.values()), axis=0)[:, :-1]
        expected += _kriged(np.where(closed, np.nan, batch.values - expected))
        expected = np.where(is_whole(recorded), np.rint(expected), expected) * ~closed
        floor = np.where((recorded < 0).any(1, keepdims=True), low, max(low, 0))
        values[batch.positions(gaps)] = expected.clip(floor, high)[gaps]
    table = tables.given_table(replace(panel, values=values))
    kept_name = IMPUTED
    while kept_name in table.columns:  # A column of the user's makes way.
        kept_name += "_"
    table = table.rename(columns={IMPUTED: kept_name})
    table[IMPUTED] = np.isnan(panel.values) & ~np.isnan(values)
    return table


def _kriged(remainder: np.ndarray) -> np.ndarray:
    """Predict each step linearly from the nearest value on either side (simple kriging)."""
    time, seen = np.arange(width := remainder.shape[1]), ~np.isnan(remainder)
    # The columns of those values, or -1 and the width where there is none.
    before = np.maximum.accumulate(np.where(seen, time, -1), axis=1)
    after = np.minimum.accumulate(np.where(seen, time, width)[:, ::-1], axis=1)[:, ::-1]
    correlation = np.minimum.accumulate(autocorrelation(remainder, _LAGS), axis=1).clip(0, 0.999)
    correlation[:, -1] = 0

    def at(lags: np.ndarray) -> np.ndarray:
        return along_rows(correlation, lags.clip(0, correlation.shape[1] - 1))

    has_left, has_right = before >= 0, after < width
    left, right = at(time - before) * has_left, at(after - time) * has_right
    apart = at(after - before) * has_left * has_right
    one, other = (
        zero_filled(along_rows(remainder, side.clip(0, width - 1))) for side in (before, after)
    )
    return ((left - apart * right) * one + (right - apart * left) * other) / (1 - apart**2)
