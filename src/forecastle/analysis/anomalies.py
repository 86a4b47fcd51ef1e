"""Each new value against the forecast that was made without it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.automl.merging import merged
from forecastle.core.forecast import Forecast, interpolate_levels, normal_score_of
from forecastle.core.holdout import Holdout
from forecastle.core.lookup import positions_in
from forecastle.core.nanops import is_whole
from forecastle.core.panel import Panel, spans
from forecastle.errors import check_count
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.columns import TARGET
from forecastle.serving.forecaster import Forecaster
from forecastle.transforms.batch import forecast_steps
from forecastle.transforms.pipeline import Request

_BLOCK_STEPS = 24  # forecast at once; those after an anomaly among them are forecast again
_BLOCK_VALUES = 2_000_000  # of their histories, which bounds the memory
_MAX_HIDDEN = 3  # anomalies in a row; after more, it is the level that has changed
_OLD_STEPS = 100  # that are checked in data which holds nothing new
_TAILS = (0.005, 0.025, 0.975, 0.995)


def detect_anomalies(
    forecaster: Forecaster, data: Any, level: float, steps: int | None
) -> pd.DataFrame:
    if isinstance(level, bool) or not 0.5 <= level < 1:
        raise ValueError(f"level must lie from 0.5 up to 1, such as 0.99; got {level!r}.")
    fitted = forecaster.fitted
    if fitted.settings.hierarchy or fitted.settings.lifecycle:  # each is judged by its own past
        forecaster = forecaster.with_settings(hierarchy=None, lifecycle=None)
    panel, count = _new_steps(fitted, data, steps)
    series = np.repeat(np.arange(len(panel)), count)
    rows, actual = spans(panel.end - count, count), panel.values
    expected, bounds, p_values = np.empty(len(rows)), np.empty((len(rows), 2)), np.empty(len(rows))
    levels = tuple(sorted({*fitted.pipelines.task.quantile_levels, *_TAILS}))
    counts = is_whole(panel.tail(int(panel.lengths.max())))[series, 0]
    panel, first = replace(panel, values=actual.copy()), np.cumsum(count) - count
    done, streak = np.zeros(len(panel), int), np.zeros(len(panel), int)
    size = int(
        np.clip(
            _BLOCK_VALUES / panel.last(forecast_steps(panel.axis)).lengths.sum(), 1, _BLOCK_STEPS
        )
    )
    while (ahead := np.minimum(count - done, size)).any():
        block = spans(first + done, ahead)
        forecast = _one_step(forecaster, panel, series[block], rows[block], levels)
        expected[block] = forecast.median[:, 0]
        bounds[block], p_values[block] = _judged(
            forecast, actual[rows[block]], counts[block], level
        )
        for k in np.flatnonzero(ahead):
            odd = np.flatnonzero(p_values[first[k] + done[k] :][: ahead[k]] < 1 - level)
            streak[k] = (streak[k] * (odd[0] == 0) + 1) if odd.size else 0
            done[k] += odd[0] + 1 if odd.size else ahead[k]
            latest = rows[first[k] + done[k] - 1]
            if 0 < streak[k] <= _MAX_HIDDEN:
                panel.values[latest] = np.nan
            elif streak[k]:
                run = slice(latest - streak[k] + 1, latest + 1)
                panel.values[run] = actual[run]
    table = tables.history_index(panel.last(count)).to_frame(index=False)
    table[[TARGET, "expected", "lower", "upper", "p_value"]] = np.column_stack(
        [actual[rows], expected, bounds, p_values]
    )
    table["anomaly"] = p_values < 1 - level
    return fitted.validator.by_target(table[~np.isnan(actual[rows])].reset_index(drop=True))


def _new_steps(fitted: Fitted, data: Any, steps: int | None) -> tuple[Panel, np.ndarray]:
    """The data's series with their stored history, and how many of their last steps to check."""
    stored, frame = fitted.history, fitted.validator.frame(data)
    if stored is None:
        panel, learnt = fitted.validator.panel(frame), np.zeros(frame.num_items, bool)
        new = np.zeros(len(panel), int)
    else:
        panel = merged(fitted, frame, "replace").history
        if not fitted.ledger:
            with log.verbosity(0):
                panel = panel.until(fitted.validator.panel(frame))
        learnt = (position := positions_in(stored.ids, panel.ids)) >= 0
        new = np.where(learnt, (panel.stop - stored.stop[position]) // panel.axis.step, 0).clip(0)
    usual = np.minimum(panel.lengths // 2, _OLD_STEPS)
    count = np.where(learnt, new, usual) if new.any() else usual
    if steps is not None:
        count = np.minimum(check_count("steps", steps), panel.lengths - 1)
    if (learnt & (count > new)).any():
        log.warning(
            "The models have learnt from some of the steps that are checked, so they may find "
            "fewer anomalies there."
        )
    return panel.compact(), count


def _one_step(
    forecaster: Forecaster,
    panel: Panel,
    series: np.ndarray,
    rows: np.ndarray,
    levels: tuple[float, ...],
) -> Forecast:
    """Of each row, from a series of its own that ends before it."""
    before = replace(panel.take(series), end=rows)
    future = Holdout(before, panel.take(series), 1).future
    request = Request(before.last(forecast_steps(panel.axis)).compact(), future, levels)
    with log.verbosity(0):
        return forecaster.forecast(forecaster.fitted.best, request)


def _judged(
    forecast: Forecast, actual: np.ndarray, counts: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The limits ``[row, 2]`` and the two-sided p-value. A count covers all that rounds to it."""
    from scipy.special import ndtr

    quantiles = forecast.quantiles[:, 0]
    median, tail = forecast.median[:, 0], (1 - level) / 2
    slack = 0.5 * counts + 1e-9 * np.abs(median)
    limits = interpolate_levels(quantiles, forecast.levels, (tail, 1 - tail))
    limits += slack[:, None] * [-1, 1]
    limits = np.where(
        counts[:, None], np.column_stack([np.ceil(limits[:, 0]), np.floor(limits[:, 1])]), limits
    )
    value = actual - np.clip(actual - median, -slack, slack)
    # Among equal quantiles, a value lies at the one that is nearest to the middle.
    below = np.where(
        value > median, (quantiles < value[:, None]).sum(1), (quantiles <= value[:, None]).sum(1)
    )
    score = normal_score_of(value, quantiles, forecast.levels, below)
    return limits + 0.0, np.where(value == median, 1.0, 2 * ndtr(-np.abs(score)))
