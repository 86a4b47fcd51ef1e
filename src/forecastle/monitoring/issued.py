"""Work out the origin and the lag of each row of a forecast table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.clocks import STEP_ZERO
from forecastle.core.schema import match_column, require_column
from forecastle.core.timeaxis import (
    NEVER,
    TimeAxis,
    clock_named,
    read_moments,
)
from forecastle.errors import DataError, option
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.frequency import steps_within_series
from forecastle.io.ids import spelt_ids
from forecastle.io.indexing import Rows
from forecastle.io.nixtla import without_nixtla_names
from forecastle.io.origins import ORIGIN, VERSION, origins_of
from forecastle.io.plain_tables import read_plain
from forecastle.io.tables import is_level

LAG = "lag"


@dataclass(frozen=True, eq=False)
class IssuedForecast:
    """A forecast in the form in which the log stores it."""

    # "item_id", "target", "origin" and "timestamp" as text, and the "origin_tick" and the "lag".
    # The target is blank unless the forecast is of several.
    rows: pd.DataFrame
    values: np.ndarray  # [row, 1 + level], with the mean first
    levels: list[float]
    axis: TimeAxis
    version: str | None
    target: str | None  # the name of the column that was forecast, if there is only one

    @classmethod
    def of(
        cls, forecast: Any, origin: Any = None, usual_axis: TimeAxis | None = None
    ) -> IssuedForecast:
        """Read a forecast table or a file.

        The origin is the one that is given, or else that in the table's column or in its ``attrs``.
        A table without ``attrs`` is on the ``usual_axis`` if its dates allow that.
        """
        attrs, table = getattr(forecast, "attrs", {}), without_nixtla_names(read_plain(forecast))
        frame = TimeSeriesDataFrame(table, id_column=match_column(table.columns, ITEM_ID))
        mean = require_column(frame.columns, "mean", "column of the forecast")
        if "time_axis" in attrs and ORIGIN not in attrs:
            raise DataError("Only a forecast of each step can be recorded, as predict returns it.")
        names = sorted(filter(is_level, frame.columns), key=float)
        values = np.column_stack([to_numbers(frame[name]) for name in (mean, *names)])
        has_value = np.isfinite(values).all(axis=1)  # A step outside the schedule has none.
        if not has_value.any():
            raise DataError("The forecast has no row with a number in each of its columns.")

        axis, order = _axis_of(frame, attrs, usual_axis), Rows.of(frame.index)
        # Days and longer steps are known by their local dates, which survive a CSV file.
        axis = replace(axis, tz=order.times.tz if axis.clock == "absolute" else None)
        placement = order.place(axis)  # A frame's rows are in this order.
        ticks, anchors = placement.ticks, placement.anchors.repeat(order.lengths)
        has_targets = TARGET in frame.columns and frame[TARGET].dtype == object
        rows = pd.DataFrame(
            {
                ITEM_ID: _as_text(frame.index.get_level_values(0)),
                TARGET: _as_text(frame[TARGET]) if has_targets else "",
                TIMESTAMP: _as_text(axis.dates(ticks, anchors)),
            }
        )
        if origin is not None or ORIGIN in frame.columns:
            cells = frame[ORIGIN] if origin is None else pd.Series(origin)
            origins = _ticks_of_cells(cells, axis)
        elif ORIGIN in attrs:
            origins = _ticks_of_cells(origins_of(rows, attrs), axis)
        else:
            log.warning(
                "The table does not say which date it was forecast from, so the step before each "
                f"item's first row is taken. If it is another, pass {option(ORIGIN)}."
            )
            origins = (
                pd.Series(ticks).groupby(rows[ITEM_ID]).transform("min").to_numpy() - axis.step
            )

        rows[LAG] = lags = -((origins - ticks) // axis.step)  # rounded up
        rows["origin_tick"] = origins = ticks - lags * axis.step
        rows[ORIGIN] = _as_text(axis.dates(origins, anchors))
        faults = {
            "does not lie after its origin": lags < 1,
            "is there twice": rows.duplicated([ITEM_ID, TARGET, TIMESTAMP, ORIGIN]).to_numpy(),
        }
        for fault, marks in faults.items():
            if marks.any():
                item, time = rows.loc[marks.argmax(), [ITEM_ID, TIMESTAMP]]
                raise DataError(f'The forecast of "{item}" for {time} {fault}.')
        version = str(frame[VERSION].iloc[0]) if VERSION in frame.columns else attrs.get(VERSION)
        levels, target = list(map(float, names)), attrs.get(TARGET)
        return cls(rows[has_value], values[has_value], levels, axis, version, target)


def _axis_of(frame: TimeSeriesDataFrame, attrs: Any, usual: TimeAxis | None) -> TimeAxis:
    """Return the time axis that the table names, or else the one that its dates follow."""
    rows, is_named = Rows.of(frame.index.unique()), "time_axis" in attrs
    axis = TimeAxis(*attrs["time_axis"]) if is_named else usual
    if axis and (placement := rows.place(axis)).on_grid.all():
        steps = steps_within_series(placement.ticks, rows.bounds)
        if is_named or not steps.size or axis.step in steps:
            return axis
    if (found := rows.infer_axis()) is None:
        raise DataError(
            "The dates of this forecast do not show its frequency. First record a table as predict "
            "returns it."
        )
    return found[0]


def _as_text(values: Any) -> np.ndarray:
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.asarray(spelt_ids(distinct)[codes])


def _ticks_of_cells(cells: pd.Series, axis: TimeAxis) -> np.ndarray:
    """Convert origins to ticks. They are ISO dates, or the numbers of steps."""
    moments = cells.to_numpy(int) + STEP_ZERO if axis.clock == "step" else read_moments(cells, axis)
    if (is_bad := moments == NEVER).any():
        raise DataError(
            f'The origin "{cells.iloc[is_bad.argmax()]}" is not a date such as 2024-01-31.'
        )
    return clock_named(axis.clock).split(moments)[0]
