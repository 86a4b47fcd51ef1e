"""Find periods that the data covers only in part, whose totals would look like a collapse."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY
from forecastle.core.timeaxis import TimeAxis, microseconds
from forecastle.io import frequency
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.indexing import Rows, index_of


def with_last_on_grid(frame: TimeSeriesDataFrame, axis: TimeAxis | None) -> TimeSeriesDataFrame:
    """Repair totals that are dated by their period's end, except for a last one that is not over.

    Each such last row is moved to the end of its period, and is marked as partial. A frame with
    other timestamps is returned as it is. A missing ``axis`` is inferred from the other rows.
    """
    rows = Rows.of(frame.index)
    if (rows.lengths < frequency.MIN_ROWS).any():
        return frame
    last = rows.ends[1]
    earlier, bounds = rows.stamps.delete(last), rows.bounds - np.arange(len(rows.bounds))
    if axis is None and (found := frequency.infer_axis(earlier, bounds)):
        axis = found[0]
    if axis is None or axis.step_length < 2 * DAY or axis.clock == "step":
        return frame
    axis = replace(axis, tz=rows.stamps.tz)
    placement = axis.place(earlier, bounds)
    dated_by_end = axis.is_dated_by_end(placement.ticks, placement.anchors).all()
    if ("month" in axis.clock and not dated_by_end) or not placement.on_grid.all():
        return frame
    due = axis.moments(placement.ticks[bounds[1:] - 1] + axis.step, placement.anchors)
    early = microseconds(rows.stamps[last], wall=True) < due
    if not early.any():
        return frame
    stamps = rows.stamps.array.copy()
    stamps[last[early]] = axis.timestamps(due[early])
    index = index_of(rows.ids.repeat(rows.lengths), stamps)
    moved = frame.to_data_frame().iloc[rows.order].set_axis(index)
    return frame.with_rows(moved, partial=moved.iloc[last[early]])


def still_partial(table: pd.DataFrame, partial: pd.DataFrame, target: Hashable) -> np.ndarray:
    """Mark the rows that are incomplete periods, and whose value nobody has corrected since."""
    return (partial[target].reindex(table.index) == table[target]).to_numpy(bool, na_value=False)
