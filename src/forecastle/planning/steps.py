"""Place the rows of a forecast, or of its paths, on their time axis."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.clocks import STEP_ZERO
from forecastle.core.timeaxis import (
    NEVER,
    TimeAxis,
    as_stamps,
    counts_steps,
    microseconds,
    read_moments,
)
from forecastle.errors import DataError
from forecastle.io.columns import TARGET
from forecastle.io.frame import as_frame
from forecastle.io.frequency import infer_axis, steps_within_series
from forecastle.io.ids import refuse_respelt, spelt_ids
from forecastle.io.indexing import Rows
from forecastle.io.numeric import numbers_or_nan


@dataclass(frozen=True, eq=False)
class Steps:
    """Steps on a time axis, which says what time each of them covers."""

    axis: TimeAxis
    ticks: np.ndarray  # [step]
    anchors: np.ndarray  # [step], or one for all

    def take(self, positions: Any) -> Steps:
        return Steps(self.axis, self.ticks[positions], self.anchors[positions])

    def ticks_at(self, moments: np.ndarray) -> np.ndarray:
        """Go forward or back from these steps to those that cover the moments."""
        return self.ticks + self.axis.step * self.axis.step_of(moments, self.ticks, self.anchors)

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
        """The moment at which each step begins, and the first moment after it."""
        return self.axis.span(self.ticks, self.anchors)

    def local(self, moments: np.ndarray) -> pd.DatetimeIndex:
        """Convert moments to local times without a zone, as a spreadsheet holds them."""
        return self.axis.timestamps(moments).tz_localize(None)

    @cached_property
    def months(self) -> np.ndarray:
        """The calendar month in which each step counts as a whole."""
        if self.axis.clock == "step":
            raise DataError("The series are counted in steps, and have no months.")
        return np.asarray(self.local(self.axis.middle(self.ticks, self.anchors)), "datetime64[M]")


class DatedRows:
    """The rows of a forecast or of its paths, sorted by series and time, with their steps.

    A series is known by its position in ``names``, which has the ids as text.
    """

    def __init__(self, forecast: Any) -> None:
        self.frame, self.attrs = as_frame(forecast), getattr(forecast, "attrs", {})
        if TARGET in self.frame:
            raise DataError(
                "This table is of several targets. Pass the rows of one, without that column."
            )
        self.rows = rows = Rows.of(self.frame.index)
        self.names = spelt_ids(rows.ids)
        # A forecast names its axis in ``attrs``, since a few dates do not show it. Otherwise it is
        # inferred, and rows without a frequency are taken as instants.
        stamps, bounds = rows.stamps, rows.bounds
        instants = "step" if counts_steps(stamps) else "absolute", 1
        clock, step = self.attrs.get("time_axis", instants)
        axis = TimeAxis(clock, step, stamps.tz)
        placement = axis.place(stamps, bounds)
        gaps = steps_within_series(placement.ticks, bounds)
        if not placement.on_grid.all() or (gaps.size and step not in gaps):
            axis = TimeAxis(*instants, stamps.tz)
            axis, placement = infer_axis(stamps, bounds) or (axis, axis.place(stamps, bounds))
        self.steps = Steps(axis, placement.ticks, placement.anchors.repeat(rows.lengths))
        self.first_steps = self.steps.take(bounds[:-1])  # of each series

    def series_of(self, ids: pd.Index | pd.Series) -> np.ndarray:
        """Find the series of some ids, or -1 for an unknown one.

        A file spells every id as text, so 7 and "7" are the same item.
        """
        series = self.names.get_indexer(names := spelt_ids(ids))
        if (series < 0).any():
            refuse_respelt(self.names, names, "a table")
        return series
