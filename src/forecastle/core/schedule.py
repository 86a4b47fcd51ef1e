"""Find the steps that lie outside a series' schedule, such as the weekends of an exchange rate.

A slot is a time of the day, the week or the year. It is outside the schedule if it has been blank
at each of its latest visits, while the slots around it had values. A blank is not a zero, so such
steps get no forecast, and add nothing to a sum.
"""

from __future__ import annotations

import numpy as np

from forecastle.core import clocks
from forecastle.core.clocks import DAY
from forecastle.core.nanops import along_rows, runs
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
    for series in recent.by_length(recent.lengths - recent.counts() > 1, _CHUNK_VALUES, ahead):
        found = _off_schedule(recent.take(series), ahead)
        width = min(found.shape[1], back + ahead)
        off[series, back + ahead - width :] = found[:, found.shape[1] - width :]
    return off


def off_schedule_rows(panel: Panel) -> np.ndarray:
    """Return the positions in the flat arrays of the history's steps outside the schedules."""
    rows = [np.empty(0, int)]
    for part in map(panel.take, panel.by_length(panel.lengths > panel.counts(), _CHUNK_VALUES)):
        series, step = np.nonzero(off_schedule(part, longest := int(part.lengths.max()), 0))
        rows.append(part.end[series] - longest + step)
    return np.concatenate(rows)


def has_schedule(panel: Panel) -> np.ndarray:
    """Tell for each series whether any step of its last cycle lay outside its schedule."""
    steps = min(max(panel.axis.cycles, default=0), panel.lengths.max(initial=0))
    return np.asarray(off_schedule(panel, int(steps), 0).any(axis=1))


def _off_schedule(panel: Panel, ahead: int) -> np.ndarray:
    """Mark the off-schedule steps of trimmed series, as ``[series, longest + ahead]``."""
    length, axis = int(panel.lengths.max()), panel.axis
    column = np.arange(length + ahead)
    steps = panel.lengths[:, None] - length + column
    seen = ~np.isnan(panel.gather(panel.values, slice(None), steps))
    # The length of the gap that each step lies in. Steps in no gap of the history get infinity.
    missing, gap_length = ~seen & (steps >= 0) & (column < length), np.full(seen.shape, np.inf)
    _, start, stop = runs(missing)
    gap_length[missing] = np.repeat(stop - start, stop - start)

    moments, off = panel.wall_time(slice(None), steps), np.zeros_like(seen)
    for period in (cycle for cycle in axis.cycles if cycle < length):
        slot = _slots(panel, moments, period)
        slot = slot + (slot.max() + 1) * np.arange(len(panel))[:, None]  # no two series share one
        # An outage of a whole cycle says nothing of the schedule.
        blank = (gap_length < period) & ~off
        last_value = np.full(slot.max() + 1, -1)  # the last column in which each slot had a value
        np.maximum.at(last_value, slot[seen], np.nonzero(seen)[1])
        since_value, never_seen = column > last_value[slot], last_value < 0
        misses = np.bincount(slot[blank & since_value], minlength=len(last_value))
        ending = _CYCLES_TO_END * max(period, 7 * DAY / axis.step_length)
        has_ended = (misses >= _CYCLES_TO_END) & (length - last_value > ending)
        candidate = np.where(never_seen, misses > 1, has_ended)[slot] & since_value

        # The share of blanks among the other steps: overall, or since the slot's last value.
        blanks, values = (mask[:, ::-1].cumsum(1)[:, ::-1] for mask in (blank & ~candidate, seen))
        share = (blanks + 0.5) / (blanks + values + 1)
        lately = along_rows(share, np.minimum(last_value + 1, length - 1)[slot])
        chance = np.maximum(lately, share[:, :1]) ** misses[slot]
        rate = np.where(never_seen, _FALSE_ALARM_RATE_IF_NEVER_SEEN, _FALSE_ALARM_RATE) / period
        off |= candidate & (chance < rate[slot])
    return off


def _slots(panel: Panel, moments: np.ndarray, period: float) -> np.ndarray:
    """Number each step's place in a cycle of ``period`` steps, by the local clock."""
    axis, days = panel.axis, moments // DAY
    if axis.step_length < DAY and axis.clock == "absolute":
        return moments // axis.step % round(period)
    if period < axis.steps_in_year - 1:
        return np.arange(moments.shape[1]) % round(period)
    months = clocks.month_of(days)
    if period <= 12:
        return months % 12
    # Counted from 1 March, a date has the same number in a leap year.
    day = np.minimum(days - clocks.first_day_of(months - (months - 2) % 12), 364)
    return day if axis.step_length < 2 * DAY else day * int(period) // 365
