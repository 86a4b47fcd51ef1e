"""The effects of one batch, taken out in turn: flags, cycles, events and then the year."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np

from forecastle.core.nanops import zero_filled
from forecastle.transforms.batch import Batch
from forecastle.transforms.findings import Findings
from forecastle.transforms.rules import periods
from forecastle.transforms.rules.adjustment import Adjustment, Effect, Season
from forecastle.transforms.rules.baseline import Baseline
from forecastle.transforms.rules.calendar_alignment import CalendarAlignment, calendar_effects
from forecastle.transforms.rules.events import PanelEffects
from forecastle.transforms.rules.flags import flag_effects
from forecastle.transforms.rules.seasons import cycle_effects, yearly_effects
from forecastle.transforms.zeros import find_zeros


class Decomposition:
    """``adjustment`` holds the effects and what they leave, and ``baseline`` the course of that."""

    def __init__(
        self,
        batch: Batch,
        holidays: str | None,
        shared: PanelEffects,
        closures: Collection[str],
        events_ahead: bool,
    ) -> None:
        self.batch, self._events_ahead = batch, events_ahead
        self.findings: list[Findings] = []
        # One occurrence of an event may differ from the rest by as much as the effect itself.
        self.allowance = np.zeros(batch.values.shape)
        zeros = find_zeros(batch, closures)
        open_values = np.where(zeros.flagged[:, : batch.length], np.nan, batch.values)
        self.adjustment = Adjustment(open_values, batch.horizon)
        self._silent = zeros.periodic[:, : batch.length]
        self.baseline = self._fit_baseline(slice(None))

        self._take_out(flag_effects(batch, self.telling, self.baseline), events=True)
        period = periods.hidden_periods(batch, self.baseline)
        doubtful = periods.may_be_event(batch, period)
        self._take_out(cycle_effects(batch, self.baseline, period * ~doubtful))
        self._take_out_events(holidays, shared)
        if (rows := np.flatnonzero(doubtful)).size:
            period[rows] = periods.hidden_periods(batch.take(rows), self.baseline.take(rows))
            self._take_out(cycle_effects(batch, self.baseline, period * doubtful))
        with_zeros = self._baseline_with_yearly_zeros()
        self.seasonal = self._take_out(yearly_effects(batch, with_zeros, zeros.seasonal))

    def _take_out_events(self, holidays: str | None, shared: PanelEffects) -> None:
        # A day's mean needs its nights, so within the day the zeros stay.
        values = self.adjustment.values if self.batch.step_days < 1 else self.telling
        if (aligned := CalendarAlignment.of(self.batch, values, self.baseline)) is not None:
            self._take_out(calendar_effects(aligned, holidays, shared), events=True)

    @property
    def telling(self) -> np.ndarray:
        """The values that say something about the level and the noise."""
        values = self.adjustment.values
        return np.where(self._silent, np.nan, values) if self._silent.any() else values

    def _fit_baseline(self, rows: np.ndarray | slice) -> Baseline:
        return Baseline.of(self.telling[rows], self.batch.cycles)

    def _baseline_with_yearly_zeros(self) -> Baseline:
        """Zeros out of season are part of the year's shape."""
        rows = np.flatnonzero(self._silent.any(1) & (self.batch.step_days >= 1))
        if not rows.size:
            return self.baseline
        baseline = self.baseline.take(np.arange(len(self.batch)))
        baseline.put(rows, Baseline.of(self.adjustment.values[rows], self.batch.cycles))
        return baseline

    def _take_out(
        self, effects: Iterable[tuple[Effect | Season, list[Findings]]], events: bool = False
    ) -> np.ndarray:
        """Returns which series had any."""
        changed = np.zeros(len(self.batch), bool)
        for effect, findings in effects:
            if isinstance(effect, Effect) and effect.name is not None and not self._events_ahead:
                effect = effect.take(effect.column < self.batch.length)
            rows = np.unique(effect.series) if events else effect.series[:0]
            before = self.adjustment.values[rows]
            self.adjustment.take_out(effect)
            inward = self.baseline.take(rows).inward
            change = inward(self.adjustment.values[rows]) - inward(before)
            self.allowance[rows] += zero_filled(np.abs(change))
            self.findings += findings
            changed[effect.series] = True
        if (rows := np.flatnonzero(changed)).size:
            self.baseline.put(rows, self._fit_baseline(rows))
        return changed
