"""Tell the rows that describe the future, such as planned prices, from the history before them."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from forecastle.core.holidays import given_covariates
from forecastle.core.panel import Panel
from forecastle.io.indexing import Rows


def split_plan(panel: Panel, partial: np.ndarray) -> tuple[Panel, Panel | None]:
    """Return the history, and the rows after its last value if they hold planned covariates.

    ``partial`` has the rows that are incomplete periods, which belong to the history. Without
    known covariates, the rows may also be an outage of the target alone. They are then a plan only
    if the history has had fewer such rows.
    """
    history, future = split_after_last_value(panel, partial)
    if future is None:
        return panel, None
    if count := len(given_covariates(panel.schema)):
        is_plan = np.isfinite(future.known[:, :count]).any()
    else:
        earlier, later = (
            np.isfinite(p.past[np.isnan(p.values)]).any(1).sum() for p in (history, future)
        )
        is_plan = later > earlier
    return (history, future) if is_plan else (panel, None)


def split_after_last_value(
    panel: Panel, partial: np.ndarray, kept: np.ndarray | int = 0
) -> tuple[Panel, Panel | None]:
    """Split a compact panel after its last value. Keep at least ``kept`` steps of each series."""
    is_blank = np.isnan(panel.values[panel.end - 1])
    if not is_blank.any() or np.isin(partial, panel.end - 1).any():
        return panel, None
    valued = np.where(np.isnan(panel.values), -1, np.arange(len(panel.values)))
    steps = np.maximum.reduceat(valued, panel.begin) + 1 - panel.begin
    origin = _origins(panel.start + steps * panel.axis.step, panel.stop, has_value=steps > 0)
    ahead = (panel.stop - origin) // panel.axis.step
    ahead = np.where(kept, np.minimum(ahead, panel.lengths - kept), ahead).clip(0)
    if not ahead.any():
        return panel, None
    if (ahead >= panel.lengths).any():
        # A series that has only future rows gets a blank history, which ends with the others'.
        panel = panel.reaching(np.minimum(panel.start, origin - panel.axis.step))
    return panel.cut(ahead).compact(), panel.last(ahead).take(ahead > 0).compact()


def future_rows(table: pd.DataFrame, target: Hashable) -> np.ndarray:
    """Mark the rows of a sorted table that trail its series, with covariates and no target.

    The command line needs this before there is a panel, to find out which covariates are known.
    """
    if not len(table):
        return np.zeros(0, bool)
    rows = Rows.of(table.index)
    (first, last), stops = rows.ends, rows.codes.astype(int) + 1
    after = np.maximum.reduceat(stops * table[target].notna().to_numpy(), first)
    origin = _origins(after, stops[last], has_value=after > 0)
    trailing = rows.codes >= origin.repeat(rows.lengths)
    planned = trailing & table.drop(columns=[target]).notna().any(axis=1).to_numpy()
    return trailing & (np.logical_or.reduceat(planned, first).mean() >= 0.5)


def _origins(after_value: np.ndarray, stop: np.ndarray, has_value: np.ndarray) -> np.ndarray:
    """Return the time at which each series' future begins, which is after its last value.

    If most series share their last row or their last value, they keep one calendar. One that
    stopped reporting early then keeps its gap up to the last value of any other.
    """
    origin = np.where(has_value, after_value, stop)
    most = max(np.unique(ticks, return_counts=True)[1].max() for ticks in (stop, origin))
    if has_value.any() and 2 * most >= len(stop):
        origin[:] = origin[has_value].max()
    return origin
