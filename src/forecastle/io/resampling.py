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
from forecastle.io import limits
from forecastle.io.columns import ITEM_ID, is_number
from forecastle.io.indexing import Rows, index_of

_FILL_METHODS = ("auto", "ffill", "pad", "bfill", "backfill", "constant", "interpolate")


def fill_missing(table: pd.DataFrame, method: str, value: float) -> pd.DataFrame:
    """Fill each series from its own values. The table must be sorted."""
    check_choice("fill method", method, _FILL_METHODS)
    numbers = [name for name in table.columns if is_number(table[name])]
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
    table: pd.DataFrame, freq: object, numeric: Any, categorical: Any, **binning: Any
) -> pd.DataFrame:
    """Aggregate a sorted table into periods, with none left out.

    They are those of ``period_ticks``, unless ``binning`` has keywords of pandas' ``resample``.
    """
    rows = Rows.of(table.index)
    axis, ticks, anchor = period_ticks(rows.stamps, freq)
    periods, phase = np.divmod(ticks, axis.step)
    ends = np.stack([rows.bounds[:-1], rows.bounds[1:] - 1])
    refuse_excessive_fill(rows, np.ptp(periods[ends], axis=0) + 1, table.shape[1])
    if binning:
        labels, periods = pandas_periods(rows.stamps, freq, rows.stamps.min(), binning)
    first, last = periods[ends]
    lengths = last - first + 1
    slots = periods + np.repeat(np.cumsum(lengths) - lengths - first, rows.lengths)

    how = {name: numeric if is_number(table[name]) else categorical for name in table.columns}
    merged = table.groupby(slots).agg(how).reindex(np.arange(lengths.sum()))
    if numeric in ("sum", "count"):
        merged = merged.fillna({name: 0 for name in table.columns if is_number(table[name])})
    grid = spans(first, lengths)
    stamps = labels[grid] if binning else axis.dates(grid * axis.step + phase[0], anchor)
    return merged.set_axis(index_of(rows.ids.repeat(lengths), stamps))


def pandas_periods(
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
    rolls_forward = ends_period or axis.clock in ("business_day", "business_hour")
    roll = offset.rollforward if rolls_forward else offset.rollback
    label = pd.DatetimeIndex([roll(earliest.tz_localize(None).normalize())])
    if axis.clock == "absolute" and stamps.tz is not None:
        label = pd.DatetimeIndex([earliest.normalize()])
    origin = clock.split(microseconds(label, wall=False))[0][0]
    ticks = (
        ticks + (origin - ticks) % axis.step
        if ends_period
        else ticks - (ticks - origin) % axis.step
    )
    return axis, ticks, LAST_DAY * DAY if ends_period and axis.clock == "month" else 0


def refuse_excessive_fill(rows: Rows, lengths: np.ndarray, columns: int) -> None:
    filled = float(lengths.sum(dtype=float))
    if limits.fill_is_excessive(filled, len(rows.codes), columns):
        worst = int((lengths - rows.lengths).argmax())
        begin, end = rows.stamps[rows.bounds[worst]], rows.stamps[rows.bounds[worst + 1] - 1]
        raise DataError(
            f"Filling the gaps would turn {len(rows.stamps):,} rows into {filled:,.0f}, which is "
            f'over the limit. Series "{rows.ids[worst]}" runs from {iso(begin)} to {iso(end)}: '
            "remove any stray date, or choose a coarser frequency."
        )
