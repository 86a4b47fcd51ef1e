"""The tables that planning takes, checked and turned into arrays."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY, STEP_ZERO
from forecastle.core.schema import match_column, require_column
from forecastle.core.timeaxis import (
    NEVER,
    TimeAxis,
    as_stamps,
    counts_steps,
    microseconds,
    read_moments,
)
from forecastle.errors import DataError, some
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP, find_target, is_number
from forecastle.io.features import to_numbers
from forecastle.io.frame import as_frame
from forecastle.io.frequency import infer_axis, steps_within_series
from forecastle.io.indexing import Rows, to_pandas
from forecastle.io.lifecycle import spelt_ids
from forecastle.io.numeric import numbers_or_nan
from forecastle.io.plain_tables import read_plain
from forecastle.io.readers.files import open_cells
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import joined_id

TableLike = pd.DataFrame | str | os.PathLike[str]
_MAX_AMOUNT = 10**15  # A float counts whole units exactly up to about nine times this.


def plain_table(
    given: Any,
    role: str,
    required: tuple[str, ...],
    optional: Iterable[str] = (),
    id_columns: Sequence[Hashable] = (),
) -> pd.DataFrame:
    """Read a table or a file, and give the wanted columns their usual spelling.

    Without a column "item_id", the ids are made of the ``id_columns``, as those of the sales are.
    """
    is_file = isinstance(given, str | os.PathLike)
    table = read_plain(given) if is_file else to_pandas(given)
    table = table.reset_index(
        [name for name in table.index.names if name and name not in table.columns]
    )
    table = table.rename(columns=lambda name: match_column((*required, *optional), name) or name)
    if id_columns and ITEM_ID not in table:
        names = [require_column(table.columns, name, f"id column of {role}") for name in id_columns]
        if is_file:  # An id such as 1.10 keeps its spelling.
            cells = open_cells(given, ReadOptions())
            for name in filter(cells.is_text, names):
                table[name] = cells.columns[name].to_pylist()
        joined = [*map(joined_id, table[names].itertuples(index=False))]
        table[ITEM_ID] = joined if len(names) > 1 else table[names[0]]
    for name in required:
        require_column(table.columns, name, f"column of {role}")
    return table.reset_index(drop=True)


def places(ids: pd.Index, wanted: pd.Series, role: str, among: str) -> np.ndarray:
    """A file spells every id as text, so 7 and "7" are the same item."""
    found = ids.get_indexer(wanted)
    if (found < 0).any():
        found = spelt_ids(ids).get_indexer(spelt_ids(pd.Index(wanted)))
    if (found < 0).any():
        raise DataError(f"{role} names {some(wanted[found < 0].unique())}, which {among}.")
    return np.asarray(found)


def amounts(table: pd.DataFrame, name: str, default: Any = None) -> np.ndarray:
    """A column of numbers that are not negative. A blank cell has the default, or is NaN."""
    column = table[name] if name in table else pd.Series(np.nan, table.index)
    column = column.astype(object).where(column.notna(), default)
    # A Python integer can be too large for a float, and pandas then raises OverflowError.
    capped = column.map(
        lambda cell: max(-1, min(cell, _MAX_AMOUNT + 1)) if type(cell) is int else cell
    )
    values = numbers_or_nan(capped).to_numpy(float, na_value=np.nan)
    refuse(
        table,
        (~(values >= 0) | np.isinf(values)) & column.notna().to_numpy(),
        f"a {name} that is not a number of at least 0",
        column,
    )
    refuse(table, values > _MAX_AMOUNT, f"a {name} above the limit of {_MAX_AMOUNT:.0e}", column)
    return values


def refuse(table: pd.DataFrame, bad: np.ndarray, what: str, column: Any = None) -> None:
    if bad.any():
        got = "" if column is None else f": {np.asarray(column, object)[bad.argmax()]!r}"
        raise DataError(f'The item "{table[ITEM_ID].iloc[bad.argmax()]}" has {what}{got}.')


@dataclass(frozen=True, eq=False)
class Steps:
    """The rows of a table on their time axis, which says what time each of them covers."""

    axis: TimeAxis
    ticks: np.ndarray  # [row], in the table's order
    anchors: np.ndarray  # [row]

    @classmethod
    def of(cls, table: pd.DataFrame, given: Any) -> Steps:
        """Place the rows of ``table``, which was read from ``given``.

        A forecast names its axis in ``attrs``, since a few dates do not show it. Otherwise it is
        inferred, and rows without a frequency are taken as instants.
        """
        rows = Rows.of(table.index)
        stamps, bounds = rows.stamps, rows.bounds
        instants = "step" if counts_steps(stamps) else "absolute", 1
        clock, step = getattr(given, "attrs", {}).get("time_axis", instants)
        axis = TimeAxis(clock, step, stamps.tz)
        placement = axis.place(stamps, bounds)
        gaps = steps_within_series(placement.ticks, bounds)
        if not placement.on_grid.all() or (gaps.size and axis.step not in gaps):
            axis = TimeAxis(*instants, stamps.tz)
            axis, placement = infer_axis(stamps, bounds) or (axis, axis.place(stamps, bounds))
        found = np.empty((2, len(table)), int)
        found[:, rows.order] = placement.ticks, placement.anchors.repeat(rows.lengths)
        return cls(axis, *found)

    def take(self, rows: Any) -> Steps:
        return Steps(self.axis, self.ticks[rows], self.anchors[rows])

    def moments(self, cells: pd.Series) -> np.ndarray:
        """Convert dates, or the numbers of steps, to moments. Anything else gives ``NEVER``."""
        if self.axis.clock != "step":
            return read_moments(cells, self.axis)
        numbers = numbers_or_nan(cells)
        return np.where(numbers.isna(), NEVER, np.ceil(numbers.fillna(0)).astype(int) + STEP_ZERO)

    def moments_of(self, times: pd.Index) -> np.ndarray:
        """Convert the timestamps of another table to moments."""
        return microseconds(as_stamps(times).as_unit("us"), wall=self.axis.clock != "absolute")

    @cached_property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        return self.axis.span(self.ticks, self.anchors)

    def local(self, moments: np.ndarray) -> pd.DatetimeIndex:
        """Convert moments to local times without a zone, as a spreadsheet holds them."""
        return self.axis.timestamps(moments).tz_localize(None)

    @cached_property
    def months(self) -> np.ndarray:
        """The calendar month in which each row counts as a whole."""
        if self.axis.clock == "step":
            raise DataError("The series are counted in steps, and have no months.")
        middles = self.local(self.axis.middle(self.ticks, self.anchors))
        return np.asarray(middles).astype("datetime64[M]")


@dataclass(frozen=True, eq=False)
class Paths:
    ids: pd.Index
    steps: Steps  # with a row for each item, and a column for each step
    values: np.ndarray  # [item, step, sample]

    @classmethod
    def of(cls, given: Any) -> Paths:
        frame = as_frame(given)
        if TARGET in frame.columns:
            raise DataError(
                "These paths are of several targets. Pass the rows of one, without that column."
            )
        if (
            not len(frame)
            or "mean" in frame.columns
            or not all(is_number(frame[n]) for n in frame.columns)
        ):
            raise DataError(
                "paths must be the result of sample_paths, with a column for each sample."
            )
        rows = Rows.of(frame.index)
        rows.refuse_repeats()
        if (odd := rows.lengths != rows.lengths.max()).any():
            raise DataError(f"The paths of {some(rows.ids[odd])} have fewer steps than the others.")
        shape = len(rows.ids), rows.lengths[0]
        values = frame.to_numpy(float)[rows.order].reshape(*shape, -1)
        # A step that is blank in every path lies outside the item's schedule, and has no demand.
        is_off = np.isnan(values).all(axis=2, keepdims=True)
        steps = Steps.of(frame, given)
        ticks, anchors = (
            array[rows.order].reshape(shape) for array in (steps.ticks, steps.anchors)
        )
        return cls(rows.ids, Steps(steps.axis, ticks, anchors), np.where(is_off, 0, values))

    def less_sales_so_far(self, history: Any, target: Hashable) -> Paths:
        """Take the order lines of a first step that has begun off its demand.

        The history leaves out a period that its lines cover only in part, so the paths hold all of
        that period. What it has sold is no longer in the stock, and must not be ordered again.
        """
        frame = as_frame(history, target)
        source = frame.provenance.source
        name = find_target(frame, target, ())
        if source is None or source.how not in ("sum", "count") or name not in source.totals:
            return self
        lines, starts = source.lines, self.steps.span[0][:, 0]
        column = lines.values[name]
        moments = self.steps.moments_of(lines.times)[lines.time]
        item = spelt_ids(self.ids).get_indexer(spelt_ids(lines.ids))[lines.series]
        counts = (item >= 0) & (starts[item] <= moments)
        # If the step was summed too, the history has been cut short on purpose.
        summed = source.totals[name].dropna().index.get_level_values(1)
        counts &= self.steps.moments_of(summed).max() < starts[item]
        units = column.notna() if source.how == "count" else np.nan_to_num(to_numbers(column))
        values = self.values.copy()
        values[:, 0] -= np.bincount(item[counts], units[counts], len(values))[:, None]
        return replace(self, values=values)

    def arrivals(self, incoming: Any, id_columns: Sequence[Hashable]) -> np.ndarray:
        """Sum the incoming orders by the first step that they can serve, as ``[item, step]``.

        An order that is due during a step is on the shelf when the next one begins.
        """
        arriving = np.zeros(self.steps.ticks.shape)
        if incoming is None:
            return arriving
        table = plain_table(incoming, "incoming", (ITEM_ID, TIMESTAMP, "quantity"), (), id_columns)
        if not len(table):
            return arriving
        item = places(self.ids, table[ITEM_ID], "incoming", "has no paths")
        due, quantity = self.steps.moments(table[TIMESTAMP]), amounts(table, "quantity")
        refuse(table, due == NEVER, "an incoming order without a date", table[TIMESTAMP])
        refuse(table, np.isnan(quantity), "an incoming order without a quantity")
        # Days that are stamped at noon, say, take a delivery until that time.
        opening = self.steps.span[0] + self.steps.anchors % DAY * (
            self.steps.axis.step_length >= DAY
        )
        step = (opening[item] < due[:, None]).sum(1)
        inside = step < self.values.shape[1]
        np.add.at(arriving, (item[inside], step[inside]), quantity[inside])
        return arriving
