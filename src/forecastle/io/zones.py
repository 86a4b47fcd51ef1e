"""Put later rows in the time zone of the history that they continue.

A file has only UTC offsets, which change with summer time. So one series is read with one offset
in winter, with another in summer, and without a zone from a daily file that holds both.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import as_stamps, localized, microseconds
from forecastle.errors import DataError
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.indexing import time_zone

_BUSINESS_HOURS = 8  # So many steps show every time of day at which a series has rows.


def in_zone_of(history: Panel, frame: TimeSeriesDataFrame, subject: str) -> TimeSeriesDataFrame:
    """Make the times of later rows comparable with a history's. ``subject`` names the rows.

    They are refused if only one of the two has a time zone, and the local dates do not match.
    """
    if time_zone(frame) != history.axis.tz and history.axis.clock not in ("absolute", "step"):
        frame = _by_local_dates(history, frame)
    if (time_zone(frame) is None) != (history.axis.tz is None):
        raise DataError(
            f"Only one of the history and {subject} has a time zone. Give it to both or neither."
        )
    return frame


def _by_local_dates(history: Panel, frame: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
    """Give rows the history's zone and keep their local dates, if they have its times of day.

    Any other rows stay as they are, and are matched by their instants.
    """
    axis = history.axis
    source, last = frame.provenance.source, history.last(_BUSINESS_HOURS)
    given = frame.index.unique(1) if source is None else source.lines.times
    usual = axis.moments(last.row_ticks(), last.anchor.repeat(last.lengths))
    if not np.isin(microseconds(as_stamps(given), wall=True) % DAY, usual % DAY).all():
        return frame

    def moved(times: pd.Index) -> pd.DatetimeIndex:
        stamps = as_stamps(times)
        return localized(microseconds(stamps, wall=True), axis.tz).as_unit(stamps.unit)

    def with_moved_times(table: pd.DataFrame) -> pd.DataFrame:
        index = table.index.remove_unused_levels()
        return table.set_axis(index.set_levels(moved(index.levels[1]), level=1))

    if source is not None:  # The lines that the rows were summed from move with them.
        lines = replace(source.lines, times=moved(given))
        source = replace(source, lines=lines, totals=with_moved_times(source.totals))
    return frame.with_rows(with_moved_times(frame.to_data_frame()), source=source)
