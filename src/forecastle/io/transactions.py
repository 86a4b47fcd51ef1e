"""Totals per period from order lines or events."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.clocks import DAY
from forecastle.core.panel import spans
from forecastle.core.schema import match_column
from forecastle.core.timeaxis import TimeAxis, as_stamps, iso, microseconds
from forecastle.errors import DataError, option
from forecastle.io import columns, limits
from forecastle.io.features import to_numbers
from forecastle.io.partial_period import PartialPeriod
from forecastle.io.readers.parse import Lines
from forecastle.io.resampling import period_ticks

_LONG_GAP = 0.99  # the quantile of the gaps between rows, beyond which the rows have ended
# A period is also incomplete if it lacks the stretch in which others have this share of their
# rows, and enough of them that it is no chance.
_LACKING_SHARE, _LACKING_ROWS = 0.15, 7
_MIN_PERIODS = 3  # with fewer, there is nothing better than the incomplete ones


def aggregate(
    lines: Lines,
    freq: str,
    how: str,
    averaged: Sequence[Hashable] = (),
    earlier: PartialPeriod | None = None,
    target: Hashable = columns.TARGET,
) -> tuple[Lines, dict[Hashable, PartialPeriod]]:
    """A row for each series and period, from its first row to the last of any series.

    The columns ``averaged`` are covariates, which get their mean or their latest label. The
    rows of the last period are returned too, by column. ``earlier`` are those of an earlier table.
    """
    if not len(lines.series):
        raise DataError("The data has no rows.")
    if how == "count" and len(lines.values.columns) == len(averaged):
        lines = replace(lines, values=lines.values.assign(**{columns.TARGET: 1.0}))
    if earlier is not None:
        lines = _after(earlier, lines, target)
    stamps = as_stamps(lines.times).fillna(as_stamps(lines.times).min())
    axis, ticks, anchor = _periods(stamps, freq)
    period = (ticks - ticks.min()) // axis.step
    distinct = np.unique(microseconds(stamps.floor("us"), wall=True))
    gaps = np.diff(distinct) if len(distinct) > 1 else [0]
    reach = earlier.reach if earlier else int(np.quantile(gaps, _LONG_GAP, method="lower"))
    first, last = 0, int(period.max())
    if earlier is not None:
        last -= _cut_off(stamps, reach, freq)[1]
    elif last >= _MIN_PERIODS and len(distinct) > last + 1:
        first, last = _complete(
            stamps, np.bincount(lines.time, minlength=len(stamps)), period, reach, freq
        )
    latest = lines.take((period == period.max())[lines.time])
    where = latest.ids[latest.series], stamps[latest.time]
    numeric = [name for name in latest.values if name not in averaged]
    partial_period = {
        name: PartialPeriod.of(
            *where,
            to_numbers(latest.values[name])
            if how != "count"
            else np.where(latest.values[name].isna(), np.nan, 1.0),
            reach,
        )
        for name in numeric
    }
    if first > 0 or last < period.max():
        left_out = [k for k, out in ((0, first > 0), (period.max(), last < period.max())) if out]
        labels = axis.timestamps(
            axis.moments(ticks.min() + axis.step * np.array(left_out), np.array(anchor))
        )
        log.note(
            f"Left out periods that the rows cover only in part: {', '.join(map(iso, labels))}.",
            warn=True,
        )
    start = np.full(len(lines.ids), last + 1)
    np.minimum.at(start, lines.series, own := period[lines.time])
    start = np.maximum(start, first)
    lengths = last + 1 - start
    if limits.fill_is_excessive(float(lengths.sum()), len(own), lines.values.shape[1] + 1):
        raise DataError(
            f"{len(own):,} rows from {iso(stamps.min())} to {iso(stamps.max())} would make "
            f"{lengths.sum():,} periods, which is over the limit. Remove any stray date, or choose "
            f"a coarser {option('freq')} or fewer ids."
        )
    if not (inside := (own >= first) & (own <= last)).all():
        lines, own = lines.take(inside), own[inside]
    slots, size = (np.cumsum(lengths) - lengths - start)[lines.series] + own, int(lengths.sum())
    order = stamps.asi8[lines.time] if how == "last" or averaged else None
    merged = {
        name: _merged(lines.values[name], slots, size, "mean" if name in averaged else how, order)
        for name in lines.values
    }
    grid = ticks.min() + axis.step * np.arange(last + 1)
    log.note(f'Took the {how} of {len(own):,} rows for each series and period of "{freq}".')
    totals = replace(
        lines,
        series=np.arange(len(lengths)).repeat(lengths),
        time=spans(start, lengths),
        times=axis.timestamps(axis.moments(grid, np.full_like(grid, anchor))),
        values=pd.DataFrame(merged, pd.RangeIndex(size)),
    )
    return totals, partial_period


def _after(earlier: PartialPeriod, lines: Lines, target: Hashable) -> Lines:
    """Rows from the new table's first on are taken to be in it again."""
    stamps = earlier.stamps_like(lines.times)
    kept = stamps < lines.times.min()
    ids = lines.ids.append(earlier.ids[kept].unique().difference(lines.ids, sort=False))
    old = pd.DataFrame({match_column(lines.values.columns, target): earlier.values[kept]})
    return replace(
        lines,
        series=np.append(lines.series, ids.get_indexer(earlier.ids[kept])),
        ids=ids,
        time=np.append(lines.time, len(lines.times) + np.arange(kept.sum())),
        times=lines.times.append(stamps[kept]),
        values=pd.concat([lines.values, old], ignore_index=True),
    )


def _cut_off(stamps: pd.DatetimeIndex, reach: int, freq: str) -> tuple[bool, bool]:
    """Whether the first and the last period go on for longer than rows are ever apart."""
    ends, gap = pd.DatetimeIndex([stamps.min(), stamps.max()]), pd.Timedelta(reach, "us")
    ticks = period_ticks(
        ends.append(pd.DatetimeIndex([ends[0] - gap, ends[1] + gap])), freq, ends[0]
    )[1]
    return bool(reach and ticks[0] == ticks[2]), bool(reach and ticks[1] == ticks[3])


def _periods(stamps: pd.DatetimeIndex, freq: str) -> tuple[TimeAxis, np.ndarray, int]:
    """Rows that lie on a grid of this frequency already, such as Fridays, keep their dates."""
    axis, ticks, anchor = period_ticks(stamps, freq, stamps.min())
    if axis.step_length > DAY and len(stamps) < 10**5:
        placement = axis.place(stamps, np.array([0, len(stamps)]))
        if placement.on_grid.all() and len(stamps) > 1:
            return axis, placement.ticks, int(placement.anchors[0])
    return axis, ticks, anchor


def _complete(
    stamps: pd.DatetimeIndex, counts: np.ndarray, period: np.ndarray, reach: int, freq: str
) -> tuple[int, int]:
    """The first and last period that the rows cover whole. ``counts`` is of each stamp's rows."""
    last, moments = int(period.max()), microseconds(stamps.floor("us"), wall=True)
    axis, ticks, anchor = period_ticks(pd.DatetimeIndex([stamps.min()]), freq, stamps.min())
    early, late = _cut_off(stamps, reach, freq)
    if axis.step_length <= 7 * DAY and (middle := (period > 0) & (period < last)).any():
        phase = (
            moments
            - int(axis.wall_time(ticks[:1], np.array([anchor]))[0])
            - DAY * (axis.step_length > DAY)
        ) % int(axis.step_length)
        usual = counts[middle].sum() / (last - 1)
        before = counts[middle & (phase < phase[period == 0].min())].sum() / (last - 1)
        after = counts[middle & (phase > phase[period == last].max())].sum() / (last - 1)
        least = (
            max(_LACKING_SHARE * usual, _LACKING_ROWS) if axis.clock != "business_day" else np.inf
        )
        early, late = early or before > least, late or after > least
    return int(early), last - int(late)


def _merged(
    column: pd.Series, slots: np.ndarray, size: int, how: str, order: np.ndarray | None
) -> np.ndarray:
    """``order`` is each row's time, for the latest value."""
    if how == "count":
        return np.bincount(slots[column.notna().to_numpy()], minlength=size)
    if how == "last" or (how == "mean" and not columns.is_number(column) and order is not None):
        rows = np.flatnonzero(column.notna())
        rows = rows if order is None else rows[np.argsort(order[rows], kind="stable")]
        latest = np.full(size, -1)
        latest[slots[rows]] = rows
        return column.reset_index(drop=True).reindex(latest).to_numpy()
    values = to_numbers(column)
    seen = ~np.isnan(values)
    total, count = (
        np.bincount(slots, np.where(seen, values, 0), size),
        np.bincount(slots, seen, size),
    )
    if how == "mean":
        return total / np.where(count > 0, count, np.nan)
    # A period whose rows all lack their value is unknown, unlike one without rows.
    return (
        total
        if seen.all()
        else np.where((count == 0) & (np.bincount(slots, minlength=size) > 0), np.nan, total)
    )
