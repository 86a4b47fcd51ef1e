"""Find the steps that lie outside a series' schedule, such as the weekends of an exchange rate.

A slot is a time of the day, the week or the year. It is outside the schedule if it has been blank
at each of its latest visits, while the slots around it had values. A blank is not a zero, so such
steps get no forecast, and add nothing to a sum.
"""

from __future__ import annotations

import numpy as np

from forecastle.core import clocks
from forecastle.core.clocks import DAY
from forecastle.core.panel import Panel

# The chance that values which are missing at random take one of a cycle's slots off the schedule.
_FALSE_ALARM_RATE = 3e-4
_FALSE_ALARM_RATE_IF_NEVER_SEEN = 0.03  # only a short history can lack a slot by chance
# The weeks, or for a time of the year the years, after which a slot that had values has ended.
_CYCLES_TO_END = 3
_EXAMINED_CYCLES = 16  # of the longest period; older steps add no useful evidence
_CHUNK_VALUES = 600_000  # this bounds the memory


def off_schedule(panel: Panel, back: int, ahead: int) -> np.ndarray:
    """Mark the steps outside each series' schedule, as ``[series, back + ahead]``.

    The columns are the last ``back`` steps of the history and the ``ahead`` steps after it.
    """
    off = np.zeros((len(panel), back + ahead), bool)
    if not panel.axis.cycles or not np.isnan(panel.values).any():
        return off
    recent = panel.last(max(back, int(_EXAMINED_CYCLES * max(panel.axis.cycles)))).trimmed()
    series = np.flatnonzero(recent.lengths - recent.counts() > 1)
    series = series[np.argsort(recent.lengths[series], kind="stable")]
    for chunk in recent.take(series).chunks(_CHUNK_VALUES, ahead) if series.size else ():
        found = _off_schedule(recent.take(series[chunk]), ahead)
        width = min(found.shape[1], back + ahead)
        off[series[chunk], back + ahead - width :] = found[:, found.shape[1] - width :]
    return off


def off_schedule_rows(panel: Panel) -> np.ndarray:
    """Return the positions in the flat arrays of the history's steps outside the schedules."""
    rows, order = [np.empty(0, int)], np.argsort(panel.lengths, kind="stable")
    for chunk in panel.take(order).chunks(_CHUNK_VALUES) if np.isnan(panel.values).any() else ():
        part = panel.take(order[chunk])
        series, step = np.nonzero(off_schedule(part, longest := int(part.lengths.max()), 0))
        rows.append(part.end[series] - longest + step)
    return np.concatenate(rows)


def has_schedule(panel: Panel) -> np.ndarray:
    """Tell for each series whether any step of its last cycle lay outside its schedule."""
    steps = min(max(panel.axis.cycles, default=0), panel.lengths.max(initial=0))
    return np.asarray(off_schedule(panel, int(steps), 0).any(axis=1))


def _off_schedule(panel: Panel, ahead: int) -> np.ndarray:
    """Mark the off-schedule steps of similarly long series, as ``[series, longest + ahead]``."""
    length, axis = int(panel.lengths.max()), panel.axis
    seen, column = ~np.isnan(panel.tail(length)), np.arange(length + ahead)
    previous = np.maximum.accumulate(np.where(seen, column[:length], -1), axis=1)
    following = np.minimum.accumulate(np.where(seen, column[:length], length)[:, ::-1], axis=1)
    gap_length = np.where(previous < 0, np.inf, following[:, ::-1] - previous - 1)
    moments = panel.wall_time(slice(None), panel.lengths[:, None] - length + column)
    off = np.zeros(moments.shape, bool)
    for period in (cycle for cycle in axis.cycles if cycle < length):
        slot = _slots(panel, moments, period)
        slot += (slot.max() + 1) * np.arange(len(panel))[:, None]  # so no two series share one
        # An outage of a whole cycle says nothing of the schedule.
        blank = ~seen & (gap_length < period) & ~off[:, :length]
        last_value = np.full(slot.max() + 1, -1)
        np.maximum.at(last_value, slot[:, :length][seen], np.nonzero(seen)[1])
        since_value = column > last_value[slot]
        misses = np.bincount(
            slot[:, :length][blank & since_value[:, :length]], None, slot.max() + 1
        )
        ending = _CYCLES_TO_END * max(period, 7 * DAY / axis.step_length)
        has_ended = (misses >= _CYCLES_TO_END) & (length - last_value > ending)
        candidate = np.where(last_value < 0, misses > 1, has_ended)[slot] & since_value

        # The share of blanks among the other steps: overall, or since the slot's last value.
        blanks, values = (
            mask[:, ::-1].cumsum(1)[:, ::-1] for mask in (blank & ~candidate[:, :length], seen)
        )
        share = (blanks + 0.5) / (blanks + values + 1)
        lately = np.take_along_axis(share, np.minimum(last_value[slot] + 1, length - 1), 1)
        chance = np.maximum(lately, share[:, :1]) ** misses[slot]
        rate = np.where(last_value[slot] < 0, _FALSE_ALARM_RATE_IF_NEVER_SEEN, _FALSE_ALARM_RATE)
        off |= candidate & (chance < rate / period)
    return off


def _slots(panel: Panel, moments: np.ndarray, period: float) -> np.ndarray:
    """Number each step's place in a cycle of ``period`` steps, by the local clock."""
    axis, days = panel.axis, moments // DAY
    if axis.step_length < DAY and axis.clock == "absolute":
        return moments // axis.step % round(period)
    if period < axis.steps_in_year - 1:
        return (np.zeros_like(moments) + np.arange(moments.shape[1])) % round(period)
    months = clocks.month_of(days)
    if period <= 12:
        return months % 12
    # Counted from 1 March, a date has the same number in a leap year.
    day = np.minimum(days - clocks.first_day_of(months - (months - 2) % 12), 364)
    return day if axis.step_length < 2 * DAY else day * int(period) // 365
