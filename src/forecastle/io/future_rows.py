"""Tell the rows that describe the future, such as planned prices, from the history before them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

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
    """Split a compact panel after its last value, but keep at least ``kept`` steps of each series.

    If the series share a calendar, one that stopped reporting early keeps its gap up to the last
    value of any other.
    """
    is_blank = np.isnan(panel.values[panel.end - 1])
    if not is_blank.any() or np.isin(partial, panel.end - 1).any():
        return panel, None
    valued = np.where(np.isnan(panel.values), -1, np.arange(len(panel.values)))
    steps = np.maximum.reduceat(valued, panel.begin) + 1 - panel.begin
    origin = np.where(steps > 0, panel.start + steps * panel.axis.step, panel.stop)
    if (steps > 0).any() and (_mostly_equal(panel.stop) or _mostly_equal(origin)):
        origin[:] = origin[steps > 0].max()
    ahead = (panel.stop - origin) // panel.axis.step
    ahead = np.where(kept, np.minimum(ahead, panel.lengths - kept), ahead).clip(0)
    if not ahead.any():
        return panel, None
    if (lacking := (ahead + 1 - panel.lengths).clip(0)).any():
        # A series that has only future rows gets a blank history, which ends with the others'.
        blank = replace(panel, start=panel.start - lacking * panel.axis.step)
        panel = panel.appended(blank.holding(np.empty((len(panel), 1))), np.zeros(len(panel), bool))
    return panel.cut(ahead).compact(), panel.last(ahead).take(ahead > 0).compact()


def future_rows(table: pd.DataFrame, target: Hashable) -> np.ndarray:
    """Mark the rows of a sorted table that trail its series, with covariates and no target.

    The command line needs this before there is a panel, to find out which covariates are known.
    """
    rows, none = Rows.of(table.index), np.zeros(len(table), bool)
    if not len(table):
        return none
    position = np.where(table[target].notna(), np.arange(len(table)), -1)
    last = np.maximum(np.maximum.reduceat(position, rows.bounds[:-1]), rows.bounds[:-1] - 1)
    trailing = np.arange(len(table)) > np.repeat(last, rows.lengths)
    if _mostly_equal(rows.codes[rows.bounds[1:] - 1]) and position.max() >= 0:
        trailing &= rows.stamps > rows.stamps[position >= 0].max()
    planned = trailing & table.drop(columns=[target]).notna().any(axis=1).to_numpy()
    return trailing if np.logical_or.reduceat(planned, rows.bounds[:-1]).mean() >= 0.5 else none


def _mostly_equal(ends: np.ndarray) -> bool:
    return bool(2 * np.unique(ends, return_counts=True)[1].max() >= len(ends))
