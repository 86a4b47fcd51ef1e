"""Fill missing values and change the frequency of an indexed table."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.clocks import CLOCKS, DAY, LAST_DAY
from forecastle.core.panel import spans
from forecastle.core.timeaxis import TimeAxis, counts_steps, iso, microseconds, parse_freq
from forecastle.errors import DataError, check_choice
from forecastle.io import frequency, limits
from forecastle.io.columns import ITEM_ID, number_columns
from forecastle.io.indexing import Rows, index_of

_FILL_METHODS = ("auto", "ffill", "pad", "bfill", "backfill", "constant", "interpolate")
_SUMS = ("sum", "count", "size", sum, np.sum, np.nansum)  # They grow with the number of rows.
_USUAL_GAP = 0.9  # the quantile of the gaps between irregular rows, beyond which rows have ended


def fill_missing(table: pd.DataFrame, method: str, value: float) -> pd.DataFrame:
    """Fill each series from its own values. The table must be sorted."""
    check_choice("fill method", method, _FILL_METHODS)
    numbers = number_columns(table)
    if method == "constant":
        return table.fillna(dict.fromkeys(numbers, value))
    groups = table.groupby(level=ITEM_ID, sort=False)
    if method in ("bfill", "backfill"):
        return groups.bfill()
    filled = groups.ffill()
    if method == "auto":
        return filled.groupby(level=ITEM_ID, sort=False).bfill()
    if method == "interpolate":
        inside = filled[numbers].notna() & groups[numbers].bfill().notna()
        straight = table[numbers].reset_index(drop=True).interpolate().set_axis(table.index)
        filled[numbers] = straight.where(inside, filled[numbers])
    return filled


def resample(
    table: pd.DataFrame, freq: object, numeric: Any, categorical: Any, binning: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Aggregate a table into periods, with none left out.

    The periods are those of ``period_ticks``, unless ``binning`` has keywords of pandas'
    ``resample``. If values are summed, the second result has the first and last periods that the
    rows cover only in part.
    """
    rows, numbers = Rows.of(table.index), number_columns(table)
    axis, ticks, anchor = period_ticks(rows.stamps, freq)
    periods, phase = np.divmod(ticks, axis.step)
    refuse_excessive_fill(rows, np.ptp(periods[rows.ends], axis=0) + 1, table.shape[1])
    if binning:
        labels, periods = _pandas_periods(rows.stamps, freq, rows.stamps.min(), binning)
    first, last = periods[rows.ends]
    lengths = last - first + 1
    slots = periods + np.repeat(np.cumsum(lengths) - lengths - first, rows.lengths)

    how = {name: numeric if name in numbers else categorical for name in table}
    merged = table.iloc[rows.order].groupby(slots).agg(how).reindex(np.arange(lengths.sum()))
    if numeric in ("sum", "count"):
        merged = merged.fillna(dict.fromkeys(numbers, 0))
    grid = spans(first, lengths)
    stamps = labels[grid] if binning else axis.dates(grid * axis.step + phase[0], anchor)
    merged.index = index_of(rows.ids.repeat(lengths), stamps)
    if numeric not in _SUMS:
        return merged, None
    # A series with nothing but partial periods keeps them, because it has no better ones.
    is_partial = _partial_ends(rows, freq, binning) & (lengths > 2)
    return merged, merged.iloc[np.sort(slots[rows.ends][is_partial])]


def _partial_ends(rows: Rows, freq: object, binning: dict[str, Any]) -> np.ndarray | bool:
    """Mark each series' first and last period, as ``[2, series]``, if its rows cover only a part.

    Such a period would also hold the row that was due just before or after the series. Irregular
    rows, such as orders, are due only before and after the whole table.
    """
    if found := rows.infer_axis():
        axis, placement = found
        due = axis.dates(
            placement.ticks[rows.ends] + [[-axis.step], [axis.step]], placement.anchors
        )
    else:
        distinct = rows.stamps.unique().sort_values()
        if len(distinct) < frequency.MIN_ROWS:
            return False
        gap = distinct.to_series().diff().quantile(_USUAL_GAP).ceil("us")
        if TimeAxis.from_freq(freq).step_length >= DAY:
            # Order times within a day say nothing about when the day's trade begins and ends.
            gap = max(gap, pd.Timedelta(days=1))
        due = pd.DatetimeIndex([distinct[0] - gap, distinct[-1] + gap]).repeat(len(rows.ids))
    arguments = rows.stamps[rows.ends.ravel()].append(due), freq, rows.stamps.min()
    periods = (_pandas_periods(*arguments, binning) if binning else period_ticks(*arguments))[1]
    of_ends, of_due = periods.reshape(2, 2, -1)
    return of_ends == of_due


def _pandas_periods(
    stamps: pd.DatetimeIndex, freq: object, earliest: pd.Timestamp, binning: dict[str, Any]
) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Return the dates of the periods that pandas cuts, and the number of each row's period."""
    codes, distinct = stamps.factorize(sort=True)
    keywords = {"origin": earliest.normalize(), **binning}
    sizes = distinct.to_series().resample(parse_freq(freq), **keywords).size()
    return sizes.index, np.arange(len(sizes)).repeat(sizes)[codes]


def period_ticks(
    stamps: pd.DatetimeIndex, freq: object, earliest: pd.Timestamp | None = None
) -> tuple[TimeAxis, np.ndarray, int]:
    """Return the axis, the tick that dates each row's period, and the anchor of those dates.

    A period is the axis's span. Business months and half months are cut at their dates instead,
    as pandas cuts them. Periods of several units count from ``earliest``, or from the first stamp.
    """
    if counts_steps(stamps):
        raise DataError("The series are counted in steps, and have no dates to group by.")
    offset, axis = parse_freq(freq), replace(TimeAxis.from_freq(freq), tz=stamps.tz)
    stamps, earliest = stamps.as_unit("us"), (earliest or stamps.min()).as_unit("us")
    moments, clock = microseconds(stamps, wall=axis.clock != "absolute"), CLOCKS[axis.clock]
    ends_period = type(offset).__name__.endswith(("End", "Week")) and "half" not in axis.clock
    ends_period &= offset.name != "W-MON"
    ticks = clock.split(moments)[0]
    if "month_" in axis.clock:  # such a label need not lie at the edge of its month
        days, midnight = moments // DAY * DAY, np.zeros_like(ticks)
        beyond = clock.join(ticks, midnight)
        ticks = ticks + (beyond < days) if ends_period else ticks - (beyond > days)
    if axis.clock == "absolute":
        label = earliest.normalize()
    else:
        rolls_forward = ends_period or axis.clock in ("business_day", "business_hour")
        roll = offset.rollforward if rolls_forward else offset.rollback
        label = roll(earliest.tz_localize(None).normalize())
    origin = clock.split(microseconds(pd.DatetimeIndex([label]), wall=False))[0]
    if ends_period:
        ticks = ticks + (origin - ticks) % axis.step
    else:
        ticks = ticks - (ticks - origin) % axis.step
    return axis, ticks, LAST_DAY * DAY if ends_period and axis.clock == "month" else 0


def refuse_excessive_fill(rows: Rows, lengths: np.ndarray, columns: int) -> None:
    """Refuse to fill gaps if series of these ``lengths`` would be over the limits."""
    filled = lengths.sum(dtype=float)
    if limits.fill_is_excessive(filled, len(rows.codes), columns):
        worst = (lengths - rows.lengths).argmax()
        begin, end = rows.stamps[rows.ends[:, worst]]
        raise DataError(
            f"Filling the gaps would turn {len(rows.stamps):,} rows into {filled:,.0f}, which is "
            f'over the limit. Series "{rows.ids[worst]}" runs from {iso(begin)} to {iso(end)}: '
            "remove any stray date, or choose a coarser frequency."
        )
