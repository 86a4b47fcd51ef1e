"""Decide which history a forecast rests on, and which known covariates follow it."""

from __future__ import annotations

from typing import Any

import numpy as np

from forecastle import log
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import as_stamps
from forecastle.errors import DataError
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.future_rows import split_plan

_SHORT_STEPS = 25  # fewer steps than these, or than a cycle, are too few to forecast from


def history_and_future(fitted: Fitted, data: Any, known_covariates: Any) -> tuple[Panel, Any]:
    """Read the data, or take the stored history, and return it with its known covariates.

    Rows after the last value that hold planned covariates are the future. They are a gap in the
    history only if the ``known_covariates`` begin after them.
    """
    validator = fitted.validator
    if data is None:
        history, planned = fitted.whole_history(), fitted.planned
    else:
        history, planned = split_plan(*validator.panel_and_partial(data), fitted.settings.horizon)
        history = _with_stored_past(history, fitted.history)
    if planned is None:
        return history, known_covariates
    if known_covariates is None:
        names = [feature.name for feature in validator.given_known]
        table = validator.decode(tables.given_table(planned)[names])
        return history, table[~table.index.duplicated()]
    times = as_stamps(validator.future_frame(known_covariates).index.get_level_values(1))
    ends = as_stamps(tables.last_times(planned))
    if (times.tz is None) != (ends.tz is None):
        raise DataError("Only one of the history and known_covariates has a time zone.")
    return history.appended(planned) if times.min() > ends.min() else history, known_covariates


def _with_stored_past(given: Panel, stored: Panel | None) -> Panel:
    """Put the stored history before each series of which only the latest few rows were given.

    The rows that an update brought are easily taken for all that a forecast needs. Rows that
    contradict the stored ones are another data set, and stay as they are.
    """
    enough = max(*given.axis.cycles, _SHORT_STEPS, 0)
    if stored is None or given.lengths.min() >= enough or stored.axis != given.axis:
        return given
    position = positions_in(stored.ids, given.ids)
    same = stored.take(position.clip(0))
    continues = (position >= 0) & (given.lengths < np.minimum(same.lengths / 2, enough))
    continues &= (given.start <= same.stop) & (same.stop <= given.stop)
    continues &= (given.anchor == same.anchor) & ((given.start - same.start) % given.axis.step == 0)
    if not continues.any():
        return given
    continues &= given.sum(np.abs(stored.rows_like(given) - given.values)) <= 1e-6 * given.sum(
        np.abs(given.values)
    )
    if not continues.any():
        return given
    log.info(f"{continues.sum():,} series continue the stored history, which is put before them.")
    past = same.take(continues)
    return given.appended(past.cut((past.stop - given.start[continues]) // given.axis.step))
