"""Totals per period from order lines or events."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.clocks import DAY
from forecastle.core.panel import spans
from forecastle.core.timeaxis import TimeAxis, as_stamps, iso, microseconds
from forecastle.errors import DataError, option
from forecastle.io import columns, limits, stray_dates
from forecastle.io.features import to_numbers
from forecastle.io.order_lines import quiet_periods
from forecastle.io.readers.parse import Lines
from forecastle.io.resampling import period_ticks

_LONG_GAP = 0.99  # the quantile of the gaps between rows, beyond which the rows have ended
# A period is also incomplete if it lacks the stretch in which others have this share of their
# rows, and enough of them that it is no chance.
_LACKING_SHARE, _LACKING_ROWS = 0.15, 7
_MIN_PERIODS = 3  # with fewer, there is nothing better than the incomplete ones


@dataclass(frozen=True, eq=False)
class Source:
    """The lines that a table was made from, and how."""

    lines: Lines
    totals: pd.DataFrame
    freq: str
    how: str
    averaged: Sequence[Hashable]

    @classmethod
    def of(cls, lines: Lines, freq: str, how: str, averaged: Sequence[Hashable]) -> Source:
        """Sum the lines. Those that are only counted need no column of values."""
        if how == "count" and len(lines.values.columns) == len(averaged):
            lines = replace(lines, values=lines.values.assign(**{columns.TARGET: 1.0}))
        source = cls(lines, lines.values, freq, how, averaged)
        if isinstance(lines.times, pd.DatetimeIndex) and lines.times.unit != "ns":
            source.refuse_stray_dates(lines.times)  # a year such as 9999 could not even be summed
        totals = aggregate(lines, freq, how, averaged).indexed()
        return replace(source, totals=quiet_periods.filled(totals, averaged))

    def refuse_stray_dates(self, used: pd.Index) -> None:
        """Refuse lines whose stray dates stretch the periods that are ``used`` with zeros."""
        lines, axis, stamps = self.lines, TimeAxis.from_freq(self.freq), as_stamps(self.lines.times)
        stamps, counts = stamps.fillna(stamps.min()), np.bincount(lines.time, None, len(stamps))
        if not (sides := stray_dates.stray_sides(stamps, counts, axis)).any():
            return
        # The user may have cut the periods in question off the table since.
        ordinary, margin = stamps[(sides == 0) & (counts > 0)], pd.Timedelta(axis.step_length, "us")
        stray = (sides < 0) & (used.min() < ordinary.min() - margin)
        stray |= (sides > 0) & (used.max() > ordinary.max() + margin)
        if (found := stray[lines.time]).any():
            stray_dates.refuse(
                lines.ids[lines.series[found]],
                stamps[lines.time[found]],
                f"The other lines run from {iso(ordinary.min())} to {iso(ordinary.max())}, and the "
                "time between would count as one without sales. Correct or remove these lines. If "
                "the pause is real, pass the totals as a plain table, made with to_data_frame().",
            )


@dataclass(frozen=True)
class Span:
    """The labels of periods that are known to be whole: the last so far, and maybe the first."""

    last: pd.Timestamp
    first: pd.Timestamp | None = None


def aggregate(
    lines: Lines, freq: str, how: str, averaged: Sequence[Hashable] = (), whole: Span | None = None
) -> Lines:
    """A row for each series and period, from its first row to the last of any series.

    The columns ``averaged`` are covariates, which get their mean or their latest label.
    """
    amounts = [name for name in lines.values if name not in averaged]
    has_amount = lines.values[amounts or list(lines.values)].notna().any(axis=1).to_numpy()
    if not has_amount.any():
        raise DataError("The data has no rows with a value.")
    stamps = as_stamps(lines.times).fillna(as_stamps(lines.times).min())
    # Later lines are no sales. They matter only if they hold the plan of a covariate.
    latest = stamps[np.unique(lines.time[has_amount])].max()
    if not averaged and stamps.max() > latest:
        lines, stamps = (
            lines.take((stamps <= latest)[lines.time]),
            stamps.where(stamps <= latest, latest),
        )
    axis, ticks, anchor = _periods(stamps, freq, whole and whole.last)
    period = (ticks - ticks.min()) // axis.step
    distinct = np.unique(microseconds(stamps.as_unit("us"), wall=True))
    gaps = np.diff(distinct) if len(distinct) > 1 else [0]
    first, last = 0, int(period.max())
    reach = int(np.quantile(gaps, _LONG_GAP, method="lower"))
    if last >= _MIN_PERIODS and len(distinct) > last + 1:
        counts = np.bincount(lines.time, minlength=len(stamps))
        first, last = _complete(stamps, counts, period, reach, freq)
    elif whole is not None and len(distinct) > last + 1:
        early, late = _cut_off(stamps, reach, freq)
        first, last = int(early), last - late
    if whole is not None:
        stored = _periods(pd.DatetimeIndex([whole.last]).append(stamps), freq, whole.last)[1][0]
        first = first if whole.first is None else 0
        last = max(last, min((stored - ticks.min()) // axis.step, int(period.max())))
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
    lengths = np.maximum(last + 1 - start, 0)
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
    is_future = spans(start, lengths) > period[stamps == latest][0]
    for name in amounts if is_future.any() else ():
        merged[name] = np.where(is_future, np.nan, merged[name])
    grid = ticks.min() + axis.step * np.arange(last + 1)
    log.note(f'Took the {how} of {len(own):,} rows for each series and period of "{freq}".')
    return replace(
        lines,
        series=np.arange(len(lengths)).repeat(lengths),
        time=spans(start, lengths),
        times=axis.timestamps(axis.moments(grid, np.full_like(grid, anchor))),
        values=pd.DataFrame(merged, pd.RangeIndex(size)),
    )


def period_labels(stamps: pd.DatetimeIndex, freq: str, label: pd.Timestamp) -> pd.Index:
    """Of each stamp's period, on the grid that holds this label."""
    axis, ticks, anchor = _periods(stamps, freq, label)
    return axis.timestamps(axis.moments(ticks, np.full_like(ticks, anchor)))


def _cut_off(stamps: pd.DatetimeIndex, reach: int, freq: str) -> tuple[bool, bool]:
    """Whether the first and the last period go on for longer than rows are ever apart."""
    ends, gap = pd.DatetimeIndex([stamps.min(), stamps.max()]), pd.Timedelta(reach, "us")
    ticks = period_ticks(
        ends.append(pd.DatetimeIndex([ends[0] - gap, ends[1] + gap])), freq, ends[0]
    )[1]
    return bool(reach and ticks[0] == ticks[2]), bool(reach and ticks[1] == ticks[3])


def _periods(
    stamps: pd.DatetimeIndex, freq: str, label: pd.Timestamp | None = None
) -> tuple[TimeAxis, np.ndarray, int]:
    """Rows that lie on a grid of this frequency already, such as Fridays, keep their dates.

    With a ``label``, the periods are those of the grid that holds it.
    """
    known = stamps if label is None else stamps.append(pd.DatetimeIndex([label]))
    axis, ticks, anchor = period_ticks(stamps, freq, stamps.min() if label is None else label)
    if axis.step_length > DAY and 1 < len(known) < 10**5:
        placement = axis.place(known, np.array([0, len(known)]))
        if placement.on_grid.all():
            return axis, placement.ticks[: len(stamps)], int(placement.anchors[0])
    return axis, ticks, anchor


def _complete(
    stamps: pd.DatetimeIndex, counts: np.ndarray, period: np.ndarray, reach: int, freq: str
) -> tuple[int, int]:
    """The first and last period that the rows cover whole. ``counts`` is of each stamp's rows."""
    last, moments = int(period.max()), microseconds(stamps.as_unit("us"), wall=True)
    axis, ticks, anchor = period_ticks(pd.DatetimeIndex([stamps.min()]), freq, stamps.min())
    early, late = _cut_off(stamps, reach, freq)
    if axis.step_length <= 7 * DAY and (middle := (period > 0) & (period < last)).any():
        phase = (
            moments
            - int(axis.calendar_time(ticks[:1], np.array([anchor]))[0])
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
