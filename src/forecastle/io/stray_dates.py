"""Find the few rows whose date lies far from all others, as after a slip in typing the year."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY, YEAR
from forecastle.core.timeaxis import TimeAxis, as_stamps, iso, microseconds
from forecastle.errors import DataError
from forecastle.io.frame import provenance_of
from forecastle.io.indexing import Rows
from forecastle.io.readers.parse import Lines

_WRONG_YEAR = 0.9 * YEAR  # the least distance that a wrong year leaves, with a month to spare
_WRONG_MONTH = 14 * DAY  # a shorter pause does little harm, and is common around holidays
_PAUSE_FACTOR = 3  # times the longest ordinary pause, which a stray date lies beyond
_STRAY_SHARE = 0.01  # of all rows, which is the most that can carry a wrong year


def far_distance(axis: TimeAxis) -> float:
    """Return the distance between dates, in microseconds, that suggests a wrong year."""
    return np.inf if axis.clock == "step" else max(_WRONG_YEAR, _PAUSE_FACTOR * axis.step_length)


def long_pause(ordinary: float) -> float:
    """Return the pause, in microseconds, that stands out among those of an ordinary length."""
    return max(_PAUSE_FACTOR * ordinary, _WRONG_MONTH)


def wall_time(stamps: pd.DatetimeIndex) -> np.ndarray:
    return microseconds(stamps.as_unit("us"), wall=True)


def stray_sides(stamps: pd.DatetimeIndex, counts: np.ndarray, axis: TimeAxis) -> np.ndarray:
    """Return -1 for each timestamp that lies far before the rest, 1 far after them, and else 0.

    ``counts`` holds the number of rows of each timestamp. A long pause that is followed by an
    ordinary day's rows is a closure, unless it is as long as a wrong year would make it.
    """
    sides = np.zeros(len(stamps), int)
    moments = wall_time(stamps)
    days, day = np.unique(moments[counts > 0] // DAY * DAY, return_inverse=True)
    if axis.clock == "step" or len(days) < 2:
        return sides
    rows, gaps = np.bincount(day, counts[counts > 0]), np.diff(days)
    before, total, typical = rows.cumsum()[:-1], rows.sum(), np.median(rows)
    fewest = np.minimum(before, total - before)
    most = np.where(gaps >= far_distance(axis), max(_STRAY_SHARE * total, typical), typical / 4)
    is_edge = fewest <= np.maximum(most, 2)
    ordinary = max(gaps[~is_edge].max(initial=0), axis.step_length, _lower_median(gaps[1:-1]))
    for k in np.flatnonzero(is_edge & (gaps > long_pause(ordinary))):
        if 2 * before[k] < total:
            sides[moments < days[k + 1]] = -1
        else:
            sides[moments >= days[k + 1]] = 1
    return sides * (counts > 0)


def _lower_median(gaps: np.ndarray) -> float:
    return float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else 0.0


def refuse_stray_dates(table: pd.DataFrame, rows: Rows, axis: TimeAxis) -> None:
    """Raise a DataError if a few stray dates would stretch the series of this table."""
    if (source := provenance_of(table).source) is not None:
        _refuse_stray_lines(source.lines, rows, axis)
    elif np.diff(wall_time(rows.times)).max(initial=0) >= far_distance(axis):
        _refuse_stray_rows(rows, axis)


def _refuse_stray_lines(lines: Lines, rows: Rows, axis: TimeAxis) -> None:
    """Refuse order lines that would stretch the ``rows`` that were summed from them with zeros."""
    stamps = as_stamps(lines.times)
    stamps, counts = stamps.fillna(stamps.min()), np.bincount(lines.time, minlength=len(stamps))
    if not (sides := stray_sides(stamps, counts, axis)).any():
        return
    # The user may have cut the periods in question off the table since.
    used, margin = rows.times[np.unique(rows.codes)], pd.Timedelta(axis.step_length, "us")
    ordinary = stamps[(sides == 0) & (counts > 0)]
    stray = (sides < 0) & (used[0] < ordinary.min() - margin)
    stray |= (sides > 0) & (used[-1] > ordinary.max() + margin)
    if (found := stray[lines.time]).any():
        refuse(
            lines.ids[lines.series[found]],
            stamps[lines.time[found]],
            f"The other lines run from {iso(ordinary.min())} to {iso(ordinary.max())}, and the "
            "time between would count as one without sales. Correct or remove these lines. If the "
            "pause is real, pass the totals as a plain table, made with to_data_frame().",
        )


def _refuse_stray_rows(rows: Rows, axis: TimeAxis) -> None:
    """Refuse rows that would move a series' end, and so its forecast, years past all other rows."""
    counts = np.bincount(rows.codes, minlength=len(rows.times))
    late = (stray_sides(rows.times, counts, axis) > 0)[rows.codes]
    # A series that lies wholly there keeps a calendar of its own.
    late &= ~np.repeat(late[rows.bounds[:-1]], rows.lengths)
    if not late.any():
        return
    last = rows.stamps[~late].max()
    if (rows.stamps[late].max() - last).total_seconds() * 1e6 >= far_distance(axis):
        refuse(
            rows.ids.repeat(rows.lengths)[late],
            rows.stamps[late],
            f"The other rows end on {iso(last)}. Correct or remove these rows. If the pause is "
            "real, fill it with blank rows, as convert_frequency does.",
        )


def refuse(ids: pd.Index, stamps: pd.Index, remedy: str) -> NoReturn:
    """Raise the error that names the first few of these rows."""
    named = ", ".join(f'"{i}" on {iso(at)}' for i, at in zip(ids[:5], stamps[:5], strict=True))
    more = f" and {len(ids) - 5:,} more" if len(ids) > 5 else ""
    raise DataError(f"Some dates lie far from all others: {named}{more}. {remedy}")
