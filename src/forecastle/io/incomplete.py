"""Find periods that the data covers only in part, whose totals would look like a collapse."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY
from forecastle.core.timeaxis import TimeAxis, microseconds
from forecastle.io import frequency
from forecastle.io.indexing import Rows, index_of
from forecastle.io.resampling import pandas_periods, period_ticks

_USUAL_GAP = 0.9  # the quantile of the gaps between irregular rows, beyond which rows have ended
_MIN_ROWS = 5  # fewer do not show the data's own step


def partial_periods(
    table: pd.DataFrame, resampled: pd.DataFrame, freq: object, **binning: Any
) -> pd.DataFrame:
    """Return the first and last rows of ``resampled`` that sum only part of their period.

    Such a period would also hold the row that was due just before or after those of ``table``,
    which is sorted. Irregular rows such as orders are due only before and after the whole table.
    """
    rows, period_rows = Rows.of(table.index), Rows.of(resampled.index)
    ends = np.stack([rows.bounds[:-1], rows.bounds[1:] - 1])
    if (found := frequency.infer_axis(rows.stamps, rows.bounds)) is not None:
        axis, placement = found
        beyond = placement.ticks[ends] + np.array([[-axis.step], [axis.step]])
        due = axis.dates(beyond, placement.anchors)
    else:
        distinct = rows.stamps.unique().sort_values()
        if len(distinct) < _MIN_ROWS:
            return resampled.iloc[:0]
        gap = (distinct[1:] - distinct[:-1]).to_series().quantile(_USUAL_GAP).ceil("us")
        # Order times within a day say nothing about when the day's trade begins and ends.
        reach = (
            gap if TimeAxis.from_freq(freq).step_length < DAY else max(gap, pd.Timedelta(days=1))
        )
        due = pd.DatetimeIndex([distinct[0] - reach, distinct[-1] + reach]).repeat(len(rows.ids))
    cut = rows.stamps[ends.ravel()].append(due), freq, rows.stamps.min()
    ticks = (pandas_periods(*cut, binning) if binning else period_ticks(*cut))[1]
    inner, outer = ticks.reshape(2, 2, -1)
    positions = np.stack([period_rows.bounds[:-1], period_rows.bounds[1:] - 1])
    # A series with nothing but partial periods keeps them, having no better ones.
    return resampled.iloc[np.unique(positions[(inner == outer) & (period_rows.lengths > 2)])]


def with_last_on_grid(
    table: pd.DataFrame, axis: TimeAxis | None
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Repair totals that are dated by their period's end, except a last one that is not over.

    Returns the table with those rows moved to the end of their period, and the moved rows. None if
    the timestamps are not like that. ``axis`` is inferred from the other rows if it is not given.
    """
    rows = Rows.of(table.index)
    if (rows.lengths < _MIN_ROWS).any():
        return None
    last = rows.bounds[1:] - 1
    earlier, bounds = rows.stamps.delete(last), rows.bounds - np.arange(len(rows.bounds))
    if axis is None and (found := frequency.infer_axis(earlier, bounds)) is not None:
        axis = found[0]
    if axis is None or axis.step_length < 2 * DAY or axis.clock == "step":
        return None
    axis = replace(axis, tz=rows.stamps.tz)
    placement = axis.place(earlier, bounds)
    dated_by_end = axis.is_dated_by_end(placement.ticks, placement.anchors).all()
    if ("month" in axis.clock and not dated_by_end) or not placement.on_grid.all():
        return None
    due = axis.moments(placement.ticks[bounds[1:] - 1] + axis.step, placement.anchors)
    early = microseconds(rows.stamps[last], wall=True) < due
    if not early.any():
        return None
    stamps = rows.stamps.to_series(index=range(len(table)))
    stamps.iloc[last[early]] = axis.timestamps(due[early]).as_unit(rows.stamps.unit)
    moved = table.iloc[rows.order].set_axis(index_of(rows.ids.repeat(rows.lengths), stamps))
    return moved, moved.iloc[last[early]]


def still_partial(
    table: pd.DataFrame, partial: pd.DataFrame | None, target: Hashable
) -> np.ndarray:
    """Mark the rows that are incomplete periods, and whose value nobody has corrected since."""
    if partial is None or target not in partial.columns or not table.index.is_unique:
        return np.zeros(len(table), bool)
    return (partial[target].reindex(table.index) == table[target]).to_numpy(bool, na_value=False)
