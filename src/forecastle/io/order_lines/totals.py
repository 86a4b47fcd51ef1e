"""Totals per period from order lines or events."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.clocks import DAY
from forecastle.core.panel import spans
from forecastle.core.timeaxis import TimeAxis, as_stamps, iso
from forecastle.errors import DataError, option
from forecastle.io import columns, limits, stray_dates
from forecastle.io.features import to_numbers
from forecastle.io.order_lines import quiet_periods
from forecastle.io.readers.parse import Lines
from forecastle.io.resampling import period_ticks

_LONG_GAP = 0.99  # the quantile of the gaps between rows, beyond which the rows have ended
# A period is also incomplete if it has no rows in a span of time in which other periods have this
# share of their rows. That must be at least so many rows, so that it cannot happen by chance.
_LACKING_SHARE = 0.15
_LACKING_ROWS = 7
_MIN_PERIODS = 3  # with fewer, there is nothing better than the incomplete ones


@dataclass(frozen=True, eq=False)
class Source:
    """The order lines that a table was summed from, and the arguments with which that was done."""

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
        # A label such as "Total" may have left a blank time, which no line uses any more.
        stamps = as_stamps(lines.times)
        lines = replace(lines, times=stamps.fillna(stamps.min()))
        source = cls(lines, lines.values, freq, how, averaged)
        if stamps.unit != "ns":  # A year such as 9999 could not even be summed.
            source.refuse_stray_dates(stamps)
        totals = aggregate(lines, freq, how, averaged).indexed()
        return replace(source, totals=quiet_periods.filled(totals, averaged))

    def refuse_stray_dates(self, used: pd.Index) -> None:
        """Refuse lines whose stray dates stretch the periods that are ``used`` with zeros."""
        lines, axis = self.lines, TimeAxis.from_freq(self.freq)
        if not (sides := stray_dates.stray_sides(lines.times, lines.time, axis)).any():
            return
        # The user may have cut the periods in question off the table since.
        stamps, margin = lines.times[lines.time], pd.Timedelta(axis.step_length, "us")
        first, last = stamps[sides == 0].min(), stamps[sides == 0].max()
        stray = (sides < 0) & (used.min() < first - margin)
        stray |= (sides > 0) & (used.max() > last + margin)
        if stray.any():
            stray_dates.refuse(
                lines.ids[lines.series[stray]],
                stamps[stray],
                f"The other lines run from {iso(first)} to {iso(last)}, and the "
                "time between would count as one without sales. Correct or remove these lines. If "
                "the pause is real, pass the totals as a plain table, made with to_data_frame().",
            )


def aggregate(
    lines: Lines,
    freq: str,
    how: str,
    averaged: Sequence[Hashable],
    stored_end: pd.Timestamp | None = None,
    begins_whole: bool = False,
) -> Lines:
    """Return a row for each series and period, from its first line to the last of any series.

    The columns ``averaged`` are covariates, which get their mean or their latest label. In an
    update, the periods up to ``stored_end`` are known to be complete, and with
    ``begins_whole`` so is the first one.
    """
    amounts = [name for name in lines.values if name not in averaged]
    has_amount = lines.values[amounts or list(lines.values)].notna().any(axis=1).to_numpy()
    if not has_amount.any():
        raise DataError("The data has no rows with a value.")
    stamps = lines.times
    # Later lines are no sales. They matter only if they hold the plan of a covariate.
    latest = stamps[np.unique(lines.time[has_amount])].max()
    if not averaged and (is_later := stamps > latest).any():
        lines, stamps = lines.take(~is_later[lines.time]), stamps.where(~is_later, latest)

    axis, ticks, anchor = periods_of(stamps, freq, stored_end)
    period = (ticks - ticks.min()) // axis.step  # [stamp]
    line_period, count = period[lines.time], period.max() + 1
    start = np.full(len(lines.ids), count)  # [series], the period of its first line
    np.minimum.at(start, lines.series, line_period)
    size = (count - start).sum(dtype=float)
    if limits.fill_is_excessive(size, len(line_period), lines.values.shape[1] + 1):
        raise DataError(
            f"{len(line_period):,} rows from {iso(stamps.min())} to {iso(stamps.max())} would make "
            f"{size:,.0f} periods, which is over the limit. Remove any stray date, or choose "
            f"a coarser {option('freq')} or fewer ids."
        )

    dates = axis.dates(ticks.min() + axis.step * np.arange(count), anchor)
    early = late = False
    if stored_end is not None or count > _MIN_PERIODS:
        early, late = _incomplete_ends(stamps, lines.time, period, freq)
    early &= not begins_whole
    late &= stored_end is None or dates[-1] > stored_end
    if early or late:
        log.note(
            "Left out periods that the rows cover only in part: "
            f"{', '.join(map(iso, dates[[0, -1]][[early, late]]))}.",
            warn=True,
        )
        inside = (line_period >= early) & (line_period < count - late)
        lines, line_period = lines.take(inside), line_period[inside]

    start, stop = np.maximum(start, early), count - late
    lengths = np.maximum(stop - start, 0)
    time = spans(start, lengths)
    slots = (np.cumsum(lengths) - stop)[lines.series] + line_period
    merged = pd.DataFrame(index=range(len(time)))
    for name, column in lines.values.items():
        rule = how if name in amounts else "mean" if columns.is_number(column) else "last"
        order = stamps.asi8[lines.time].argsort(kind="stable") if rule == "last" else slice(None)
        merged[name] = _merged(column.iloc[order], slots[order], len(time), rule)
    if (is_future := time > period[stamps == latest][0]).any():
        merged[amounts] = merged[amounts].mask(pd.Series(is_future), axis=0)
    log.note(f'Took the {how} of {len(line_period):,} rows for each series and period of "{freq}".')
    series = np.arange(len(lengths)).repeat(lengths)
    return replace(lines, series=series, time=time, times=dates[:stop], values=merged)


def periods_of(
    stamps: pd.DatetimeIndex, freq: str, label: pd.Timestamp | None
) -> tuple[TimeAxis, np.ndarray, int]:
    """Find each line's period as ``period_ticks`` does, on the grid that holds the ``label``.

    Lines that lie on a grid of this frequency already, such as Fridays, keep their dates.
    """
    known = stamps if label is None else stamps.append(pd.DatetimeIndex([label]))
    axis, ticks, anchor = period_ticks(stamps, freq, label)
    if axis.step_length > DAY and 1 < len(known) < 10**5:
        placement = axis.place(known, np.array([0, len(known)]))
        if placement.on_grid.all():
            return axis, placement.ticks[: len(stamps)], int(placement.anchors[0])
    return axis, ticks, anchor


def _incomplete_ends(
    stamps: pd.DatetimeIndex, time: np.ndarray, period: np.ndarray, freq: str
) -> tuple[bool, bool]:
    """Tell whether the lines cover only a part of their first period, and of their last.

    ``time`` holds the position of each line among the ``stamps``.
    """
    last, moments = period.max(), stray_dates.wall_time(stamps)
    if len(gaps := np.diff(np.unique(moments))) <= last:  # The lines are totals already.
        return False, False
    # The period goes on for longer than lines are ever apart.
    reach = pd.Timedelta(np.quantile(gaps, _LONG_GAP, method="lower"), "us")
    first, final = stamps.min(), stamps.max()
    probes = pd.DatetimeIndex([first, final, first - reach, final + reach])
    axis, ticks, anchor = period_ticks(probes, freq, first)
    is_cut = ticks[:2] == ticks[2:]
    if last >= _MIN_PERIODS and axis.step_length <= 7 * DAY and axis.clock != "business_day":
        begin = axis.calendar_time(ticks[:1], np.array([anchor])) + DAY * (axis.step_length > DAY)
        phase = (moments - begin) % int(axis.step_length)
        # The lines at each stamp, for each of the periods in the middle.
        usual = np.bincount(time, None, len(stamps)) * ((period > 0) & (period < last)) / (last - 1)
        lacking = [phase < phase[period == 0].min(), phase > phase[period == last].max()]
        is_cut |= lacking @ usual > max(_LACKING_SHARE * usual.sum(), _LACKING_ROWS)
    return bool(is_cut[0]), bool(is_cut[1])


def _merged(column: pd.Series, slots: np.ndarray, size: int, how: str) -> Any:
    """Merge the lines of each slot. A sum without lines is 0, unlike one of blank lines."""
    if how == "last":
        return column.groupby(slots).last().reindex(range(size)).to_numpy()
    if how == "count":
        return np.bincount(slots[column.notna()], minlength=size)
    blank = np.isnan(values := to_numbers(column))
    total, count, blanks = (
        np.bincount(slots, weights, size) for weights in (np.where(blank, 0, values), ~blank, blank)
    )
    if how == "mean":
        return total / np.where(count > 0, count, np.nan)
    return np.where((count == 0) & (blanks > 0), np.nan, total)
