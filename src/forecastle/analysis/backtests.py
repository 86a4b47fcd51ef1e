"""Backtest windows as tables: those of the fit, or new ones cut from the user's data."""

from __future__ import annotations

from typing import Any

import numpy as np

from forecastle.analysis.scoring import hold_out, note_if_learnt
from forecastle.core.holdout import Holdout
from forecastle.core.lookup import positions_in
from forecastle.errors import check_count
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.indexing import INDEX_NAMES
from forecastle.serving.forecaster import Forecaster


def targets(
    fitted: Fitted, data: Any, count: int | None, step: int | None
) -> list[TimeSeriesDataFrame]:
    if data is None:
        windows = [fold.holdout for fold in fitted.folds()][_latest(fitted, count, step)]
        panels = [w.full.take(_input_order(fitted, w)) for w in windows]
    else:
        panels = [fitted.pipelines.problem.expand(w.full) for w in _cut(fitted, data, count, step)]
    return [fitted.validator.decode_history(tables.panel_table(each)) for each in panels]


def predictions(
    forecaster: Forecaster,
    data: Any,
    model: str | None,
    count: int | None,
    step: int | None,
    use_cache: bool,
) -> list[TimeSeriesDataFrame]:
    fitted = forecaster.fitted
    name, evaluator = fitted.resolve(model), fitted.settings.evaluator
    if data is not None:
        holdouts = _cut(fitted, data, count, step)
        note_if_learnt(fitted, holdouts[0])
        result = forecaster.backtest(name, holdouts, use_cache)
    elif not fitted.entries[name].forecasts:
        _latest(fitted, count, step)
        raise ValueError(f"{name} has no backtest of its own. Pass data.")
    else:
        result = fitted.backtest(name)
        wanted = range(len(result))[_latest(fitted, count, step)]
        orders = [_input_order(fitted, holdout) for holdout, _ in result]
        result = result.take(
            [order if k in wanted else order[:0] for k, order in enumerate(orders)]
        )
    windows = (
        ScoredCells([holdout], (forecast,), [len(holdout)]).table().set_index(INDEX_NAMES)
        for holdout, forecast in result.presented(evaluator)
    )
    columns = tables.forecast_columns(evaluator.levels)
    return [fitted.validator.decode(wrap(each[columns])) for each in windows]


def _input_order(fitted: Fitted, holdout: Holdout) -> np.ndarray:
    given = (holdout.history if fitted.history is None else fitted.history).ids
    position = positions_in(given, holdout.history.ids)
    return np.argsort(np.where(position < 0, len(given), position), kind="stable")


def _latest(fitted: Fitted, count: int | None, step: int | None) -> slice:
    if not fitted.windows:
        raise ValueError("This predictor holds no backtest of its own. Pass data.")
    if step is not None or check_count("num_val_windows", count or 1) > len(fitted.windows):
        raise ValueError(f"The fit had {len(fitted.windows)} windows. For others, pass data.")
    return slice(-count if count else None, None)


def _cut(fitted: Fitted, data: Any, count: int | None, step: int | None) -> list[Holdout]:
    settings, panel = fitted.settings, fitted.validator.panel(data)
    count = 1 if count is None else check_count("num_val_windows", count)
    step = settings.length if step is None else check_count("val_step_size", step)
    return [
        hold_out(panel, settings, -settings.length - back * step) for back in reversed(range(count))
    ]
