"""The terms of the regression, and the columns that they make over a history and its horizon."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecastle.core.clocks import DAY, SHORTEST_MONTH, YEAR, month_of, weekday_of
from forecastle.core.nanops import (
    along_rows,
    centred_mean,
    fill_both_ways,
    forward_fill,
    nan_mean,
    nan_median,
    shifted,
    zero_filled,
)
from forecastle.transforms.batch import Batch
from forecastle.transforms.effects.calendar import CalendarEvent, calendar_events, event_name
from forecastle.transforms.effects.local_level import Errors
from forecastle.transforms.effects.shared_year import SharedYear

CALENDAR, WAVE, KNOWN, PAST = "calendar", "wave", "known", "past"
_LEVEL_STEPS = 365  # or a year; a quicker level would hold the effects themselves
_MIN_LEVEL_CHANGE = 0.5  # of its mean; less does not tell an amount from a factor
Ranges = Mapping[Hashable, tuple[float, float]]  # of each covariate, in the training panel


@dataclass(frozen=True)
class Term:
    """A signal, summed over the days or steps from ``first`` to ``last`` ago, times a modifier.

    The signal is a calendar event, a harmonic of the year, or a ``shape`` of a covariate.
    """

    kind: str
    source: Hashable
    # Of a covariate also "log", "above", "below", "equals", "start" or "end"; of an event also
    # "since"; and of a wave "cos", "sin" or "shared".
    shape: str = "linear"
    value: float = 0.0  # the knot, the state, or the grid of a shared year
    first: int = 0
    last: int = 0
    modifier: str = ""  # a key of ``Design.modifiers``

    @property
    def is_immediate_covariate(self) -> bool:
        """Whether it reads a known covariate at the step itself, without any delay."""
        return self.kind == KNOWN and self.first == self.last == 0

    @property
    def name(self) -> str:
        """What a person would call it. Terms of one name are reported as one effect."""
        if self.shape == "since":
            return str(self.source).replace("first day", "time")
        if self.kind == CALENDAR:
            return event_name(str(self.source), self.first, self.last)
        return "the time of year" if self.kind == WAVE else str(self.source)


@dataclass(frozen=True, eq=False)
class Design:
    """Makes columns as ``[series, time + horizon]``, or with one row if all series share them."""

    batch: Batch
    region: str | None
    ranges: Ranges
    errors: Errors  # of the series as they are, with all their effects
    shared_year: SharedYear | None = None

    def columns(self, terms: Sequence[Term], supposed: np.ndarray | None = None) -> np.ndarray:
        """Return ``[term, series, time + horizon]``.

        If the terms are those of one covariate, ``supposed`` may take the place of its values.
        """
        columns = np.empty((len(terms), *self.batch.steps.shape), np.float32)
        for column, term in zip(columns, terms, strict=True):
            column[:] = self.signal(term, supposed)
            if term.modifier:
                column *= self.modifiers.get(term.modifier, 0)
        return columns

    def signal(self, term: Term, supposed: np.ndarray | None = None) -> np.ndarray:
        if term.kind == CALENDAR:
            return self._calendar(term)
        if term.shape == "shared" and self.shared_year is not None:
            return self.shared_year.index(self.days, int(term.value))
        if term.kind == WAVE:
            return self._wave(term.shape, YEAR / float(str(term.source)))
        if (covariate := self.covariate(term.kind, term.source)) is None:  # it is hidden
            return np.zeros(self._moments.shape)
        shaped, width = self._shaped(term, covariate), term.last - term.first + 1
        centre = nan_median(shaped[:, : self.batch.length], 0.0)[:, None]
        if supposed is not None:
            shaped = self._shaped(term, np.where(np.isnan(covariate), np.nan, supposed))
        shaped = zero_filled(shaped - centre)
        if width > 1:
            total = shaped.cumsum(1)
            shaped = (total - zero_filled(shifted(total, width))) / width
        return zero_filled(shifted(shaped, term.first))

    def covariate(self, kind: str, name: Hashable) -> np.ndarray | None:
        return self._covariates.get((kind, name))

    @cached_property
    def _covariates(self) -> dict[tuple[str, Hashable], np.ndarray]:
        batch, found = self.batch, {}
        past = batch.panel.tail(batch.length, batch.panel.past)
        past = np.pad(past, ((0, 0), (0, batch.horizon), (0, 0)), constant_values=np.nan)
        for kind, matrix in ((KNOWN, batch.known), (PAST, past)):
            for k, name in enumerate(batch.panel.schema.names(kind)):
                if name in self.ranges:
                    found[kind, name] = forward_fill(matrix[..., k])
        return found

    def _shaped(self, term: Term, covariate: np.ndarray) -> np.ndarray:
        if term.shape in ("equals", "start", "end"):
            state = covariate == term.value
            if term.shape == "start":
                state[:, 1:] &= ~state[:, :-1]
            elif term.shape == "end":
                state &= ~np.pad(state[:, 1:], ((0, 0), (0, 1)), constant_values=True)
            return state.astype(float)
        low, high = self.ranges[term.source]
        # An effect is followed for half the covariate's range beyond what was seen, and no further.
        margin = (high - low) / 2
        if term.shape == "log":
            return np.log(covariate.clip(low / 2, high + margin))
        excess = (covariate.clip(low - margin, high + margin) - term.value) / (high - low)
        if term.shape == "linear":
            return excess
        return np.maximum(excess, 0) if term.shape == "above" else np.minimum(excess, 0)

    @cached_property
    def _ticks(self) -> tuple[np.ndarray, np.ndarray]:
        """The ticks and their anchors, of the first series alone if all series share them."""
        panel = self.batch.panel
        rows = slice(1 if np.ptp(panel.stop) == 0 and np.ptp(panel.anchor) == 0 else None)
        steps = panel.lengths[rows, None] + np.arange(-self.batch.length, self.batch.horizon)
        return panel.ticks(rows, steps), panel.anchor[rows, None]

    @cached_property
    def _moments(self) -> np.ndarray:
        return self.batch.panel.axis.calendar_time(*self._ticks)

    def _wave(self, shape: str, period: float) -> np.ndarray:
        angle = (2 * np.pi * (self._moments / period % 1)).astype(np.float32)
        return np.cos(angle) if shape == "cos" else np.sin(angle)

    @cached_property
    def modifiers(self) -> dict[str, np.ndarray]:
        """The factors by which a term may be multiplied, such as the weekend, by name."""
        batch, period, profile = self.batch, self.batch.period, self.errors.evident_profile()
        phase = np.arange(-batch.length, batch.horizon) % period
        found = {"level": self._level()} | ({"pattern": profile[:, phase]} if period > 1 else {})
        if batch.panel.axis.clock == "step":
            return found
        if batch.step_days <= 1:
            weekday = weekday_of(self._moments // DAY)
            found["weekend"] = (weekday >= 5).astype(np.float32)
            if period * batch.step_days == 7:
                sunday = (phase + (6 - weekday) * (period // 7)) % period
                sunday = np.broadcast_to(sunday, batch.steps.shape)
                found["like a Sunday"] = along_rows(profile, sunday) - found["pattern"]
        name, cycle = ("day", DAY) if batch.step_days < 1 else ("year", YEAR)
        for harmonic in (1, 2) if batch.step_days < 1 else (1,):
            for shape in ("cos", "sin"):
                found[f"{name} {shape} {harmonic}"] = self._wave(shape, cycle / harmonic)
        return found

    def _level(self) -> np.ndarray:
        """Return the slow course of the values, relative to their mean. It is flat ahead."""
        values, width = self.batch.values, max(round(min(self.batch.year, _LEVEL_STEPS)), 12)
        course = fill_both_ways(centred_mean(values, width, least=0.0))
        course = zero_filled(course - nan_mean(values)[:, None]) / nan_mean(np.abs(values))[:, None]
        moves = np.ptp(course, axis=1, keepdims=True) > _MIN_LEVEL_CHANGE
        return np.pad(np.where(moves, course, 0), ((0, 0), (0, self.batch.horizon)), mode="edge")

    @property
    def span(self) -> int:
        """The days in a step, or 1 for a shorter one."""
        return max(int(self.batch.step_days), 1)

    @cached_property
    def days(self) -> np.ndarray:
        """``[2, series, time + horizon]``: each step's first day, and the day after its last."""
        return self.batch.panel.axis.days(*self._ticks)

    @cached_property
    def calendar_events(self) -> dict[str, CalendarEvent]:
        if self.batch.panel.axis.clock == "step" or self.batch.year < 2:
            return {}
        first, last = 1970 + month_of(np.array([self.days.min(), self.days.max()])) // 12
        return calendar_events(
            range(max(first - 1, 1), min(last + 1, 9998) + 1), self.region, self.span
        )

    def _calendar(self, term: Term) -> np.ndarray:
        """Return the share of each step that the event covers, or of a shorter event in it."""
        if (event := self.calendar_events.get(str(term.source))) is None:
            return np.zeros(self._moments.shape)
        if term.shape == "since":
            latest = np.searchsorted(event.days, self.days[0], "right") - 1
            return (self.days[0] - event.days[latest]) / np.diff(event.days).max() - 0.5
        origin, width = self.days.min(), term.last - term.first + 1
        marked = np.zeros(self.days.max() - origin + 1)
        places = event.days[:, None] + np.arange(term.first, term.last + 1) - origin + 1
        marked[places[(places > 0) & (places < len(marked))]] = 1
        before, through = marked.cumsum()[self.days - origin]
        share = (through - before) / min(width, self.span)
        if self.span < SHORTEST_MONTH or event.reach != (0, 0):
            return share
        # A count of days, such as the working days of a month, is measured from its usual size.
        return share - round(self.span * len(event.days) / max(np.ptp(event.days), 1))
