"""Backtest windows as tables: those of the fit, or new ones cut from the user's data."""

from __future__ import annotations

from typing import Any

import numpy as np

from forecastle.analysis.scoring import hold_out, note_if_learnt
from forecastle.core.fold import Fold
from forecastle.core.lookup import positions_in
from forecastle.errors import check_count
from forecastle.evaluation.cross_validation import cell_table
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.indexing import INDEX_NAMES
from forecastle.serving.forecaster import Forecaster


def targets(
    fitted: Fitted, data: Any, count: int | None, step: int | None
) -> list[TimeSeriesDataFrame]:
    """Return the series up to the end of each window."""
    if data is None:
        folds = fitted.folds()[_latest(fitted, count, step)]
        panels = [fold.full.take(_input_order(fitted, fold)) for fold in folds]
    else:
        folds = _cut(fitted, data, count, step)
        panels = [fitted.pipelines.problem.expand(fold.full) for fold in folds]
    return [fitted.validator.decode_history(tables.panel_table(panel)) for panel in panels]


def predictions(
    forecaster: Forecaster,
    data: Any,
    model: str | None,
    count: int | None,
    step: int | None,
    use_cache: bool,
) -> list[TimeSeriesDataFrame]:
    """Return the forecast of each window, in the form of ``predict``."""
    fitted = forecaster.fitted
    name = fitted.resolve(model)
    if data is None:
        latest = _latest(fitted, count, step)
        if not (result := fitted.presented(fitted.backtest(name))):
            raise ValueError(f"{name} has no backtest of its own. Pass data.")
        result = result.take([_input_order(fitted, fold) for fold in result.folds])
    else:
        latest, folds = slice(None), _cut(fitted, data, count, step)
        note_if_learnt(fitted, folds[0])
        result = fitted.presented(forecaster.backtest(name, folds, use_cache))
    columns = tables.forecast_columns(fitted.settings.levels)
    return [
        fitted.validator.decode(wrap(cell_table(*pair).set_index(INDEX_NAMES)[columns]))
        for pair in list(result)[latest]
    ]


def _input_order(fitted: Fitted, fold: Fold) -> np.ndarray:
    """Order a fold's series as the user gave them, with any aggregates last."""
    given = fitted.stored_history().panel.ids
    position = positions_in(given, fold.history.ids)
    return np.argsort(np.where(position < 0, len(given), position), kind="stable")


def _latest(fitted: Fitted, count: int | None, step: int | None) -> slice:
    """Select the last ``count`` of the fit's own windows, or all of them."""
    if not fitted.windows:
        raise ValueError("This predictor holds no backtest of its own. Pass data.")
    if step is not None or check_count("num_val_windows", count or 1) > len(fitted.windows):
        raise ValueError(f"The fit had {len(fitted.windows)} windows. For others, pass data.")
    return slice(-count if count else None, None)


def _cut(fitted: Fitted, data: Any, count: int | None, step: int | None) -> list[Fold]:
    """Cut ``count`` windows from the end of the user's data, oldest first."""
    settings, panel = fitted.settings, fitted.validator.panel(data)
    count = 1 if count is None else check_count("num_val_windows", count)
    step = settings.length if step is None else check_count("val_step_size", step)
    return [
        hold_out(panel, settings, -settings.length - back * step) for back in reversed(range(count))
    ]
