"""A whole panel as the models see it, and what they need to know about its horizon."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from forecastle.core.forecast import Levels
from forecastle.core.holidays import holiday_features
from forecastle.core.panel import Panel, sample_series
from forecastle.resources import map_in_threads
from forecastle.transforms.batch import MAX_STEPS, Batch, forecast_steps
from forecastle.transforms.findings import Findings
from forecastle.transforms.rules.adjustment import Effect
from forecastle.transforms.rules.baseline import Baseline
from forecastle.transforms.rules.calendar_alignment import (
    CalendarAlignment,
    shared_calendar_effects,
)
from forecastle.transforms.rules.examination import Examination
from forecastle.transforms.rules.outlook import Outlook
from forecastle.transforms.sentinels import find_placeholders
from forecastle.transforms.zeros import find_zeros, shared_closures

_MIN_THREAD_VALUES = 25_000  # in less, the interpreter takes most of the time
_BATCH_VALUES = 120_000  # the checks make many passes, so a batch should fit the CPU's cache
_SAMPLED_SERIES = (20, 200)  # the least and the most, for what the panel shares
_SAMPLED_VALUES = 400_000  # long series are fewer, so that teaching costs about the same


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Both panels have the series, in the same order, of the one that was examined."""

    cleaned: Panel  # with faults masked
    adjusted: Panel  # and with events and proven seasons taken out
    outlook: Outlook
    findings: tuple[Findings, ...] = ()
    events: tuple[Effect, ...] = ()  # the calendar's, over the horizon
    shared: dict[Hashable, Any] = field(default_factory=dict)  # work that members have in common

    def take(self, series: np.ndarray | slice) -> Diagnosis:
        """Without the findings and events."""
        return Diagnosis(
            self.cleaned.take(series), self.adjusted.take(series), self.outlook.take(series)
        )


@dataclass(frozen=True)
class Examiner:
    """How histories are examined, and what the training panel taught about all of its series.

    Apart from that, each series is examined on its own. With ``active`` unset, nothing is done.
    """

    active: bool = False
    masks: bool = False  # whether faults are masked
    holidays: str | None = None
    effects: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    closures: tuple[str, ...] = ()

    def taught(self, panel: Panel, seed: int) -> Examiner:
        """With the events and closing flags that the series of this panel share."""
        panel = panel.take(panel.lengths > 0)
        if not self.active or len(panel) < 2:
            return replace(self, effects={}, closures=())
        most = int(np.clip(_SAMPLED_VALUES / panel.lengths.mean(), *_SAMPLED_SERIES))
        sample = self.without_placeholders(panel.take(sample_series(len(panel), most, seed)))
        batch = self._batch(sample, np.empty((len(sample), 0, sample.known.shape[1])))
        values = sample.tail(batch.length)
        with np.errstate(all="ignore"):
            closures = shared_closures(batch, values)
            zeros = find_zeros(batch, values, closures)
            values[zeros.flagged | zeros.periodic & (batch.step_days >= 1)] = np.nan
            aligned = CalendarAlignment.of(batch, values, Baseline.of(values, batch.cycles))
            effects = {} if aligned is None else shared_calendar_effects(aligned, self.holidays)
        return replace(self, effects=effects, closures=closures)

    def examine(
        self,
        panel: Panel,
        future: np.ndarray,
        levels: Levels,
        *,
        events_ahead: bool = True,
        threads: int = 1,
        steps: int | None = None,
    ) -> Diagnosis:
        """For ``future [series, horizon, known covariate]``, and forecasts at these levels.

        Without ``events_ahead``, the outlook is as if the horizon held none of the calendar's.
        Only the latest ``steps`` are examined; by default, those that a forecast reads.
        """
        reach = steps or forecast_steps(panel.axis)
        outlook = Outlook.plain(len(panel), future.shape[1], len(levels))
        if not self.active:
            return Diagnosis(panel, panel, outlook)
        if 2 * panel.last(MAX_STEPS).lengths.sum() < len(panel.values) and len(panel):
            panel = panel.compact()  # the copies below are then of this panel's rows alone
        panel, findings = self._without_placeholders(panel)
        cleaned, adjusted, events = panel.values.copy(), panel.values.copy(), []

        def examined(series: np.ndarray) -> Examination:
            batch = self._batch(panel.take(series), future[series], reach)
            examination = Examination(batch, levels, events_ahead)
            with np.errstate(all="ignore"):
                examination.run(self.closures, self.effects, self.masks)
            return examination

        batches = _batches(panel, future.shape[1], reach, threads)
        for series, done in zip(batches, map_in_threads(examined, batches, threads), strict=True):
            places = done.batch.steps[:, : done.batch.length]
            rows = panel.begin[series, None] + places
            cleaned[rows[done.masked]] = np.nan
            # A series that would be left with no value at all is better seen as it is.
            inside = (places >= 0) & ~np.isnan(done.adjusted).all(1, keepdims=True)
            adjusted[rows[inside]] = done.adjusted[inside]
            outlook.put(series, done.outlook)
            findings += [each.among(series) for each in done.findings]
            events += [replace(each, series=series[each.series]) for each in done.adjustment.named]
        found = tuple(each for each in findings if each.series.size)
        views = _with_values(panel, cleaned), _with_values(panel, adjusted)
        return Diagnosis(*views, outlook, found, tuple(events))

    def examine_history(self, panel: Panel, horizon: int, threads: int = 1) -> Diagnosis:
        """Where no forecast is to be made, and the future of the covariates is not known."""
        unknown = np.broadcast_to(np.nan, (len(panel), horizon, panel.known.shape[1]))
        return self.examine(panel, unknown, (0.5,), threads=threads, steps=MAX_STEPS)

    def without_placeholders(self, panel: Panel) -> Panel:
        return self._without_placeholders(panel)[0]

    def _without_placeholders(self, panel: Panel) -> tuple[Panel, list[Findings]]:
        filled, findings, values = np.flatnonzero(panel.lengths > 0), [], panel.values
        for chunk in panel.take(filled).chunks(_BATCH_VALUES) if self.masks and filled.size else ():
            rows, found = find_placeholders(panel.take(filled[chunk]))
            if rows.size:
                values = values.copy() if values is panel.values else values
                values[rows] = np.nan
                findings += [each.among(filled[chunk]) for each in found]
        return panel if values is panel.values else replace(panel, values=values), findings

    def _batch(self, panel: Panel, future: np.ndarray, steps: int = MAX_STEPS) -> Batch:
        given = len(panel.schema.known) - len(holiday_features(self.holidays))
        return Batch(
            panel, future, int(np.clip(panel.lengths.max(), 1, steps)), self.holidays, given
        )


def _batches(panel: Panel, horizon: int, steps: int, threads: int) -> list[np.ndarray]:
    """The numbers of the series that have any row, in groups of like length."""
    order = np.argsort(panel.lengths, kind="stable")
    order = order[panel.lengths[order] > 0]
    recent = panel.take(order).last(steps)
    share = (recent.lengths.sum() + horizon * len(order)) // threads + 1
    chunks = recent.chunks(int(np.clip(share, _MIN_THREAD_VALUES, _BATCH_VALUES)), horizon)
    return [order[chunk] for chunk in chunks if order.size]


def _with_values(panel: Panel, values: np.ndarray) -> Panel:
    """The panel itself if nothing has changed, so that an unchanged copy is not kept."""
    unchanged = np.array_equal(values, panel.values, equal_nan=True)
    return panel if unchanged else replace(panel, values=values)
