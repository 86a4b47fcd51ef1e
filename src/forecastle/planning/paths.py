"""Turn sample paths of the demand, and the orders that are on their way, into arrays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY
from forecastle.core.timeaxis import NEVER
from forecastle.errors import DataError, some
from forecastle.io.columns import ITEM_ID, TIMESTAMP, find_target, is_number
from forecastle.io.features import to_numbers
from forecastle.io.frame import as_frame
from forecastle.planning.steps import DatedRows
from forecastle.planning.tables import amounts, plain_table, refuse


class Paths(DatedRows):
    """The result of ``sample_paths``, with its ``values`` as ``[series, step, sample]``."""

    def __init__(self, paths: Any) -> None:
        super().__init__(paths)
        frame, rows = self.frame, self.rows
        if frame.empty or "mean" in frame or not all(is_number(frame[name]) for name in frame):
            raise DataError(
                "paths must be the result of sample_paths, with a column for each sample."
            )
        rows.refuse_repeats()
        num_steps = rows.lengths.max()
        if len(short := rows.ids[rows.lengths < num_steps]):
            raise DataError(f"The paths of {some(short)} have fewer steps than the others.")
        values = frame.to_numpy(float).reshape(len(rows.ids), num_steps, -1)
        # A step that is blank in every path lies outside the item's schedule, and has no demand.
        self.values = np.where(np.isnan(values).all(axis=2, keepdims=True), 0, values)

    def series_in(self, table: pd.DataFrame, role: str) -> np.ndarray:
        """Find the series of each row of a table, and refuse an item that has no paths."""
        series = self.series_of(table[ITEM_ID])
        if len(unknown := table[ITEM_ID][series < 0].unique()):
            raise DataError(f"{role} names {some(unknown)}, which has no paths.")
        return series

    def subtract_sales_so_far(self, history: Any, target: Hashable) -> None:
        """Take the order lines of a first step that has begun off its demand.

        The history leaves out a period that its lines cover only in part, so the paths hold all of
        that period. What it has sold is no longer in the stock, and must not be ordered again.
        """
        frame = as_frame(history, target)
        source = frame.provenance.source
        name = find_target(frame, target, ())
        if source is None or source.how not in ("sum", "count") or name not in source.totals:
            return
        lines, steps = source.lines, self.first_steps
        series = self.series_of(lines.ids)[lines.series]
        starts = steps.span[0][series]
        counts = (series >= 0) & (starts <= steps.moments_of(lines.times)[lines.time])
        # If the step was summed too, the history has been cut short on purpose.
        summed = source.totals[name].dropna().index.get_level_values(1)
        counts &= steps.moments_of(summed).max() < starts
        column = lines.values[name]
        units = column.notna() if source.how == "count" else np.nan_to_num(to_numbers(column))
        self.values[:, 0] -= np.bincount(series[counts], units[counts], len(self.names))[:, None]

    def arrivals(self, incoming: Any, id_columns: Sequence[Hashable]) -> np.ndarray:
        """Sum the incoming orders by the first step that they can serve, as ``[series, step]``.

        An order that is due during a step is on the shelf when the next one begins.
        """
        num_series, num_steps, _ = self.values.shape
        arriving = np.zeros((num_series, num_steps + 1))  # The last column is for any later date.
        if incoming is not None:
            columns, steps = (ITEM_ID, TIMESTAMP, "quantity"), self.steps
            table = plain_table(incoming, "incoming", columns, (), id_columns)
            series = self.series_in(table, "incoming")
            due, quantity = steps.moments(table[TIMESTAMP]), amounts(table, "quantity")
            refuse(table, due == NEVER, "an incoming order without a date", table[TIMESTAMP])
            refuse(table, np.isnan(quantity), "an incoming order without a quantity")
            # Days that are stamped at noon, say, take a delivery until that time.
            opening = steps.span[0] + steps.anchors % DAY * (steps.axis.step_length >= DAY)
            step = (opening.reshape(num_series, -1)[series] < due[:, None]).sum(1)
            np.add.at(arriving, (series, step), quantity)
        return arriving[:, :-1]
