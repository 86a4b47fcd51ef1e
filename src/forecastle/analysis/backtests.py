"""Backtest windows as tables: those of the fit, or new ones cut from the user's data."""

from __future__ import annotations

from typing import Any

import numpy as np

from forecastle.analysis.scoring import hold_out, note_if_learnt
from forecastle.core.forecast import Forecast
from forecastle.core.holdout import Holdout
from forecastle.core.lookup import positions_in
from forecastle.errors import check_count
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.serving.forecaster import Forecaster


def targets(
    fitted: Fitted, data: Any, count: int | None, step: int | None
) -> list[TimeSeriesDataFrame]:
    if data is None:
        windows = [fold.holdout for fold in fitted.folds()][_latest(fitted, count, step)]
        return [tables.panel_table(w.full.take(_input_order(fitted, w))) for w in windows]
    return [tables.panel_table(fitted.expand(w.full)) for w in _cut(fitted, data, count, step)]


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
        return [_held_steps(fitted, *pair) for pair in result.presented(evaluator)]
    wanted = _latest(fitted, count, step)
    if not fitted.entries[name].forecasts:
        raise ValueError(f"{name} has no backtest of its own. Pass data.")
    windows = []
    for holdout, forecast in fitted.backtest(name).presented(evaluator)[wanted]:
        order = _input_order(fitted, holdout)
        windows.append(_held_steps(fitted, holdout.take(order), forecast.take(order)))
    return windows


def _held_steps(fitted: Fitted, holdout: Holdout, forecast: Forecast) -> TimeSeriesDataFrame:
    """A short series was validated on fewer steps than the horizon."""
    table = tables.window_table(forecast, holdout.history)
    held = np.arange(holdout.horizon) < holdout.held_out.lengths[:, None]
    return fitted.validator.by_target(table[(held & ~holdout.unscored).ravel()])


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
