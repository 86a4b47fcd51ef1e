"""Decide which history a forecast is made from, and which known covariates follow it."""

from __future__ import annotations

from typing import Any

from forecastle.core.panel import Panel
from forecastle.core.timeaxis import as_stamps
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.future_rows import split_plan


def history_and_future(fitted: Fitted, data: Any, known_covariates: Any) -> tuple[Panel, Any]:
    """Read the data, or take the stored history, and return it with its known covariates.

    Rows after the last value that hold planned covariates are the future. They are a gap in the
    history only if the ``known_covariates`` begin after them.
    """
    validator = fitted.validator
    if data is None:
        stored = fitted.stored_history()
        history, planned = stored.whole(), stored.planned
    else:
        history, planned = split_plan(*validator.panel_and_partial(data))
        history = history if fitted.stored is None else fitted.stored.before(history)
    if planned is None:
        return history, known_covariates
    if known_covariates is None:
        names = [feature.name for feature in validator.given_known]
        table = validator.decode(tables.given_table(planned)[names])
        return history, table[~table.index.duplicated()]
    times = as_stamps(validator.future_frame(known_covariates, planned).index.get_level_values(1))
    ends = as_stamps(planned.last_times())
    return history.appended(planned) if times.min() > ends.min() else history, known_covariates


def with_aggregates(fitted: Fitted, data: Any) -> TimeSeriesDataFrame:
    """Return the series of the data or of the stored history, followed by their aggregates."""
    panel = fitted.preprocessor.recorded(history_and_future(fitted, data, None)[0])
    table = tables.given_table(fitted.pipelines.problem.expand(panel))
    return fitted.validator.decode_history(table)
