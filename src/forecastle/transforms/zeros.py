"""Structural zeros: where a series is always zero, as when shut, at night or out of season."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from forecastle.core import clocks
from forecastle.core.clocks import DAY
from forecastle.core.forecast import Forecast
from forecastle.core.nanops import along_rows
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform

_ACTION = "forecast as zero there"
_FLAG_CHANCE = 2e-3  # the significance level for zeros under a flag, or at the end of a series
_PHASE_CHANCE = 1e-4  # the same for a part of a cycle, of which there are many to test
_MIN_SEASON_DAYS = 12  # a shorter yearly closure is learnt as a calendar event
_YEAR_SLOTS = 12 * 31
_MIN_SILENT_CYCLES = 3  # three closed nights are enough evidence of a daily or weekly closure
_MIN_YEARS = 1.5  # two closed winters are enough evidence of a yearly one
_NEIGHBOURING_DATES = 4  # the dates on either side that are pooled with each date
_MIN_ENDED_DAYS = 84  # on real panels, few series that were zero for this long soon came back
_ENDED_OVER_PAUSE = 3  # the final run of zeros must be this many times the longest earlier one
_MIN_OF_ZEROS = 1 / 3  # periodic zeros must make up this share of all the series' zeros


@dataclass(frozen=True, eq=False)
class Zeros:
    """Masks ``[series, time + horizon]`` of the zeros that a flag or a cycle explains."""

    flagged: np.ndarray
    periodic: np.ndarray
    seasonal: np.ndarray  # the periodic zeros that recur yearly
    findings: list[Findings]


@dataclass(frozen=True)
class StructuralZeros(Transform):
    """Sets the forecast to zero where a series is structurally zero, or has ended."""

    closures: tuple[str, ...]  # the states in which the series of the training panel were all zero

    covariates = frozenset({"flags"})
    alters_history = False

    def apply(self, request: Request) -> Applied:
        ahead, findings = np.zeros(request.future.shape[:2], bool), []
        if not self.closures and request.panel.values.all():
            return Applied()
        for series, cells, found in map_batches(request, self._ahead):
            ahead[series] = cells
            findings += [zeros.among(series) for zeros in found]
        return Applied(invert=partial(Forecast.filled, steps=ahead, value=0), findings=findings)

    def _ahead(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, list[Findings]]:
        """Return the batch's series, the steps of their horizon that are zero, and findings."""
        zeros = find_zeros(batch, self.closures)
        explained = zeros.flagged | zeros.periodic
        ended = ends_in_silence(batch.masked(explained[:, : batch.length]).values, batch.step_days)
        name = "zero for far longer than ever before"
        found = Findings.of_constraint(np.flatnonzero(ended), name, "forecast as zero")
        return batch.series, explained[:, batch.length :] | ended[:, None], [*zeros.findings, found]


def ends_in_silence(values: np.ndarray, step_days: float) -> np.ndarray:
    """Mark the rows of ``values [series, time]`` whose last zeros are too many to be a pause."""
    other, ended = np.abs(values) > 0, np.zeros(len(values), bool)
    since = other[:, ::-1].argmax(1)
    rows = np.flatnonzero((since > 0) & (since * step_days >= _MIN_ENDED_DAYS))
    zero = (values[rows] == 0) & np.maximum.accumulate(other[rows], axis=1)
    total = zero.cumsum(1)
    pauses = total - np.maximum.accumulate(total * other[rows], axis=1)
    earlier = np.arange(values.shape[1]) < values.shape[1] - since[rows, None]
    silence, sold = pauses[:, -1], other[rows].sum(1)
    ended[rows] = silence > _ENDED_OVER_PAUSE * (pauses * earlier).max(1)
    ended[rows] &= _log_chance(silence, total[:, -1], sold) < np.log(_FLAG_CHANCE)
    return ended


def find_zeros(batch: Batch, closures: Collection[str]) -> Zeros:
    """Find the zeros that a covariate's state or a cycle explains, and where they will recur.

    ``closures`` are states that count as closed even without evidence from the series itself.
    """
    values = batch.values
    flagged = np.zeros((len(batch), batch.length + batch.horizon), bool)
    periodic = flagged.copy()
    findings: list[Findings] = []
    other = np.abs(values) > 0
    if not closures and (other[:, 1:] >= other[:, :-1]).all():  # no zero or gap after the start
        return Zeros(flagged, periodic, flagged, findings)
    begun = np.maximum.accumulate(other, axis=1)
    zero = (values == 0) & begun
    for name, state, chance in _zero_states(batch, zero, other) if closures or zero.any() else ():
        proven = ((state[:, : batch.length] & zero).sum(1) >= 2) & (chance < np.log(_FLAG_CHANCE))
        holds = (proven | (name in closures)) & np.isfinite(chance) & state.any(1)
        flagged |= state & holds[:, None]
        series = np.flatnonzero(holds)
        findings.append(Findings.of_constraint(series, f"zero whenever {name}", _ACTION))

    seasonal = np.zeros_like(flagged)
    rows = np.flatnonzero((zero & ~flagged[:, : batch.length]).any(1))
    for name, phase, cycle in _cycles(batch, rows) if rows.size else ():
        open_ = ~(flagged | periodic)[rows, : batch.length]
        silent = _silent_phases(zero[rows] & open_, other[rows], phase[:, : batch.length], cycle)
        periodic[rows] |= (steps := along_rows(silent, phase))
        seasonal[rows] = steps & (cycle.slots == _YEAR_SLOTS)
        facts = {"name": f"zero {name}", "share": silent.mean(1)[silent.any(1)]}
        detail = "{name}, for {share:.0%} of the cycle"
        findings.append(Findings("structure", rows[silent.any(1)], detail, _ACTION, facts))
    return Zeros(flagged, periodic, seasonal, findings)


def shared_closures(batch: Batch) -> tuple[str, ...]:
    """Return the states in which no series has ever been anything but zero."""
    states = _zero_states(batch, batch.values == 0, np.abs(batch.values) > 0)
    return tuple(name for name, _, chance in states if chance.sum() < 2 * np.log(_FLAG_CHANCE))


def _zero_states(
    batch: Batch, zero: np.ndarray, other: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each of the ``Batch.states``, with each series' ``_log_chance`` of its zeros there.

    The log chance is infinite for a series that has had a non-zero value in the state.
    """
    for name, state in batch.states():
        inside = state[:, : batch.length]
        chance = _log_chance((inside & zero).sum(1), zero.sum(1), other.sum(1))
        yield name, state, np.where((inside & other).any(1), np.inf, chance)


def _log_chance(steps: np.ndarray, zeros: np.ndarray, nonzero: np.ndarray) -> np.ndarray:
    """Return the log probability that so many ``steps`` are all zero, in a shuffled series."""
    total = zeros + nonzero
    factorial = np.append(0, np.log(np.arange(1, total.max(initial=0) + 1)).cumsum())
    return factorial[zeros] - factorial[zeros - steps] - factorial[total] + factorial[total - steps]


@dataclass(frozen=True)
class _Cycle:
    slots: int
    least_visits: int  # the times that a slot must have been seen, always as zero
    reach: int = 0  # slots on either side that one step covers
    least_run: int = 1


def _cycles(batch: Batch, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray, _Cycle]]:
    """Yield each cycle's description, the slot of each step of ``rows``, and its parameters."""
    axis, steps = batch.panel.axis, batch.steps[rows]
    moments = batch.panel.calendar_time(rows, steps)
    for period in batch.cycles:
        span = period * axis.step_length
        if _MIN_SILENT_CYCLES * period <= batch.length and period != batch.year:
            # By the wall clock, a shop's night does not move when summer time begins.
            phase = (moments // axis.step if axis.clock == "absolute" else steps) % period
            words = "at the same time each day" if span <= DAY else "at the same time each week"
            yield words, phase, _Cycle(period, _MIN_SILENT_CYCLES)
    if not batch.sees_years or batch.length < _MIN_YEARS * batch.year:
        return
    months = clocks.month_of(moments // DAY)
    if batch.year <= 12:
        yield "out of season", months % 12 // axis.step, _Cycle(-(-12 // axis.step), 2)
    else:
        slot = months % 12 * 31 + moments // DAY - clocks.first_day_of(months)
        cycle = _Cycle(_YEAR_SLOTS, 2, round(batch.step_days) // 2, _MIN_SEASON_DAYS)
        yield "out of season", slot, cycle


def _silent_phases(
    zero: np.ndarray, other: np.ndarray, phase: np.ndarray, cycle: _Cycle
) -> np.ndarray:
    """Mark ``[series, slot]`` the runs of slots that are zero too often to be so by chance."""
    first = cycle.slots * np.arange(len(phase))[:, None]
    cells, size = first + phase, len(phase) * cycle.slots
    zeros, others = (
        np.bincount(cells[marked], minlength=size).reshape(-1, cycle.slots)
        for marked in (zero, other)
    )
    # A week that begins a few days from one with sales shares days with it.
    silent = _widened(others, 2 * cycle.reach) == 0
    # Dates that are seldom met, such as 29 February, go by their neighbours.
    neighbours = _NEIGHBOURING_DATES * (cycle.slots == _YEAR_SLOTS)
    visits = _widened(zeros, cycle.reach + neighbours)
    spread = 1 + 2 * neighbours / (2 * cycle.reach + 1)
    silent &= visits > (cycle.least_visits - 1) * spread

    # Each stretch of silent slots gets a number. The last one wraps around, and joins the first.
    breaks = (~silent).cumsum(1)
    run = breaks % np.maximum(breaks[:, -1:], 1) + first
    seen, width = (
        np.bincount(run.ravel(), part.ravel())[run].astype(int) for part in (zeros * silent, silent)
    )
    total = zeros.sum(1, keepdims=True)
    chance = _log_chance(seen, total, others.sum(1, keepdims=True))
    silent &= (chance < np.log(_PHASE_CHANCE / cycle.slots)) & (width >= cycle.least_run)
    # Zeros that come in spells, as stock-outs do, meet by luck far more often than single ones.
    return silent & ((zeros * silent).sum(1, keepdims=True) >= _MIN_OF_ZEROS * total)


def _widened(counts: np.ndarray, reach: int) -> np.ndarray:
    """Add to each slot the counts of ``reach`` slots on either side, around the cycle."""
    return sum((np.roll(counts, k, axis=1) for k in range(-reach, reach + 1) if k), counts)
