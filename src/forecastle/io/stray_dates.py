"""Find the few rows whose date lies far from all others, as after a slip in typing the year."""

from __future__ import annotations

import statistics
from typing import NoReturn

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY, SHORTEST_MONTH, YEAR
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import TimeAxis, as_stamps, iso, microseconds
from forecastle.errors import DataError, first_few, option
from forecastle.io.indexing import Rows

_WRONG_YEAR = 0.9 * YEAR  # the least distance that a wrong year leaves, with a month to spare
_SHORTEST_PAUSE = 6 * DAY  # a shorter one does little harm, and is common around holidays
_SEASONAL_PAUSE_FACTOR = 1.5  # times the longest stored pause, within which a season may reopen
PAUSE_FACTOR = 3  # A pause stands out if it is this many times as long as an ordinary one.
_STRAY_SHARE = 0.01  # of all rows, which is the most that can carry a wrong year


def far_distance(axis: TimeAxis) -> float:
    """Return the distance between dates, in microseconds, that suggests a wrong year."""
    return np.inf if axis.clock == "step" else max(_WRONG_YEAR, PAUSE_FACTOR * axis.step_length)


def long_pause(ordinary: float) -> float:
    """Return the pause, in microseconds, that stands out among those of an ordinary length."""
    return max(PAUSE_FACTOR * ordinary, _SHORTEST_PAUSE)


def wall_time(stamps: pd.DatetimeIndex) -> np.ndarray:
    """Return local times in microseconds. Anything finer is dropped, and is not refused."""
    return microseconds(stamps.as_unit("us"), wall=True)


def stray_sides(stamps: pd.DatetimeIndex, codes: np.ndarray, axis: TimeAxis) -> np.ndarray:
    """Return -1 for each row that lies far before the rest, 1 far after them, and otherwise 0.

    ``codes`` holds the position of each row's time among the ``stamps``. A long pause that is
    followed by an ordinary day's rows is a closure, unless it is as long as a wrong year makes it.
    """
    sides, counts = np.zeros(len(stamps), np.int8), np.bincount(codes, minlength=len(stamps))
    moments = wall_time(stamps)
    days, day = np.unique(moments[counts > 0] // DAY * DAY, return_inverse=True)
    if axis.clock == "step" or len(days) < 2:
        return sides[codes]
    rows, gaps = np.bincount(day, counts[counts > 0]), np.diff(days)
    before, total, typical = rows.cumsum()[:-1], rows.sum(), np.median(rows)
    fewest = np.minimum(before, total - before)
    is_thin = fewest <= typical / 4
    # A pause that is longer than all the rest of the data is suspect however many rows follow it.
    most = np.where(2 * gaps > days[-1] - days[0], total / 4, max(_STRAY_SHARE * total, typical))
    is_edge = is_thin | (fewest <= np.where(gaps >= far_distance(axis), np.maximum(most, 2), 2))
    # Earlier closures explain a pause only if an ordinary day's rows follow it.
    usual = max(axis.step_length, statistics.median_low(gaps[1:-1].tolist() or [0]))
    others = np.append(gaps[~is_edge], usual)
    limit = np.where(
        is_thin, long_pause(max(np.quantile(others, 0.95), usual)), long_pause(others.max())
    )
    for k in np.flatnonzero(is_edge & (gaps > limit)):
        if 2 * before[k] < total:
            sides[moments < days[k + 1]] = -1
        else:
            sides[moments >= days[k + 1]] = 1
    return sides[codes]


def after_long_pause(moments: np.ndarray, history: Panel) -> np.ndarray:
    """Mark new moments that follow a year without any row, unless the history has such pauses."""
    stored = wall_time(as_stamps(history.last_times()))
    dates, far = np.union1d(moments, stored), far_distance(history.axis)
    pauses = np.diff(dates) * (dates[1:] > stored.max())
    if (pauses < far).all():
        return np.zeros(len(moments), bool)
    active = np.unique(history.row_ticks()[np.abs(history.values) > 0])
    longest = np.diff(active).max(initial=0) / history.axis.step * history.axis.step_length
    is_long = pauses >= max(far, _SEASONAL_PAUSE_FACTOR * longest)
    return moments >= dates[1:][is_long].min(initial=moments.max() + 1)


def refuse_stray_rows(rows: Rows, axis: TimeAxis) -> None:
    """Refuse rows that would move a series' end, and so its forecast, far past all other rows.

    A single series may come back after any outage, so only a year counts as far there.
    """
    least = far_distance(axis) if len(rows.ids) == 1 else SHORTEST_MONTH * DAY
    if np.diff(wall_time(rows.times)).max(initial=0) < max(least, PAUSE_FACTOR * axis.step_length):
        return
    late = stray_sides(rows.times, rows.codes, axis) > 0
    # A series that lies wholly there keeps a calendar of its own.
    late &= ~np.repeat(late[rows.bounds[:-1]], rows.lengths)
    if not late.any():
        return
    end = rows.stamps[~late].max()
    if np.ptp(wall_time(rows.stamps[late].insert(0, end))) >= least:
        refuse(
            rows.ids.repeat(rows.lengths)[late],
            rows.stamps[late],
            f"The other rows end on {iso(end)}. Correct or remove these rows. "
            "If the pause is real, fill it with blank rows, as convert_frequency does.",
        )


def refuse_update(ids: pd.Index, stamps: pd.Index, history: Panel) -> NoReturn:
    """Raise the error for the stray rows of an update."""
    end, force = iso(history.last_times().max()), option("force", True)
    refuse(
        ids, stamps, f"The stored history ends on {end}. If they are right, update with {force}."
    )


def refuse(ids: pd.Index, stamps: pd.Index, remedy: str) -> NoReturn:
    """Raise the error that names the first few of these rows."""
    named = [f'"{item}" on {iso(at)}' for item, at in zip(ids[:5], stamps, strict=False)]
    raise DataError(f"Some dates lie far from all others: {first_few(named, len(ids))}. {remedy}")
