"""The checks in their order, on one batch of series.

What has an explanation is taken out first, so that only the unexplained can count as a fault:
zeros by rule, flags, cycles, events and the year; then episodes and outliers; then
the corridors.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from forecastle.core.forecast import Levels
from forecastle.core.nanops import cells_of, forward_fill, runs, zero_filled
from forecastle.transforms import constraints
from forecastle.transforms.batch import Batch
from forecastle.transforms.findings import MASKED, Findings
from forecastle.transforms.rules import periods
from forecastle.transforms.rules.adjustment import Adjustment, Effect, Season
from forecastle.transforms.rules.baseline import Baseline
from forecastle.transforms.rules.calendar_alignment import CalendarAlignment, calendar_effects
from forecastle.transforms.rules.end_of_sample import Hedge
from forecastle.transforms.rules.events import PanelEffects
from forecastle.transforms.rules.flags import flag_effects
from forecastle.transforms.rules.level_shifts import episode_means, find_level_shifts
from forecastle.transforms.rules.outliers import Contrasts, OutlierMarks, find_outliers
from forecastle.transforms.rules.outlook import Outlook
from forecastle.transforms.rules.seasons import cycle_effects, yearly_effects
from forecastle.transforms.zeros import find_zeros

_WIDENED = "and the interval is widened, since it may be"
_EXPLAINED_BY_TIMING = 0.8  # of an excess; the rest may be noise


class Examination:
    """``masked`` marks the faults, and ``adjusted`` is the history without them and its effects."""

    def __init__(self, batch: Batch, levels: Levels, events_ahead: bool) -> None:
        self.batch, self._levels, self._events_ahead = batch, levels, events_ahead
        self.values = batch.panel.tail(batch.length)
        self.masked = np.zeros(self.values.shape, bool)
        self.outlook = Outlook.plain(len(batch), batch.horizon, len(levels))
        # One occurrence of an event may differ from the rest by as much as the effect itself.
        self._allowance = np.zeros(self.values.shape)
        self.findings: list[Findings] = []

    def run(self, closures: Iterable[str], shared: PanelEffects, masks: bool) -> None:
        batch, length = self.batch, self.batch.length
        zeros = find_zeros(batch, self.values, set(closures))
        self.findings += zeros.findings
        self.outlook.zero[:] = (zeros.flagged | zeros.periodic)[:, length:]
        self.adjustment = Adjustment(
            np.where(zeros.flagged[:, :length], np.nan, self.values), batch.horizon
        )
        self._silent = zeros.periodic[:, :length]
        self._baseline = self._fit_baseline(slice(None))

        self._take_out(flag_effects(batch, self._telling, self._baseline), events=True)
        period = periods.hidden_periods(batch, self._baseline)
        doubtful = periods.may_be_event(batch, period)
        self._take_out(cycle_effects(batch, self._baseline, period * ~doubtful))
        self._take_out_events(shared)
        if (rows := np.flatnonzero(doubtful)).size:
            period[rows] = periods.hidden_periods(batch.take(rows), self._baseline.take(rows))
            self._take_out(cycle_effects(batch, self._baseline, period * doubtful))
        with_zeros = self._baseline_with_yearly_zeros()
        seasonal = self._take_out(yearly_effects(batch, with_zeros, zeros.seasonal))

        self.adjusted = self.adjustment.values.copy()
        if masks:
            self._mask_faults(seasonal)
        self.adjusted[self.masked] = np.nan
        self._set_outlook()

    def _take_out_events(self, shared: PanelEffects) -> None:
        # A day's mean needs its nights, so within the day the zeros stay.
        values = self.adjustment.values if self.batch.step_days < 1 else self._telling
        if (aligned := CalendarAlignment.of(self.batch, values, self._baseline)) is not None:
            self._take_out(calendar_effects(aligned, self.batch.holidays, shared), events=True)

    @property
    def _telling(self) -> np.ndarray:
        """The values that say something about the level and the noise."""
        values = self.adjustment.values
        return np.where(self._silent, np.nan, values) if self._silent.any() else values

    def _fit_baseline(self, rows: np.ndarray | slice) -> Baseline:
        return Baseline.of(self._telling[rows], self.batch.cycles)

    def _baseline_with_yearly_zeros(self) -> Baseline:
        """Zeros out of season are part of the year's shape."""
        rows = np.flatnonzero(self._silent.any(1) & (self.batch.step_days >= 1))
        if not rows.size:
            return self._baseline
        baseline = self._baseline.take(np.arange(len(self.batch)))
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
            inward = self._baseline.take(rows).inward
            change = inward(self.adjustment.values[rows]) - inward(before)
            self._allowance[rows] += zero_filled(np.abs(change))
            self.findings += findings
            changed[effect.series] = True
        if (rows := np.flatnonzero(changed)).size:
            self._baseline.put(rows, self._fit_baseline(rows))
        return changed

    def _mask_faults(self, seasonal: np.ndarray) -> None:
        batch, baseline = self.batch, self._baseline
        contrasts, direction = Contrasts.of(baseline), constraints.find_direction(self.values)
        episodes = find_level_shifts(batch, baseline, contrasts)
        self.masked = episodes.masked & (direction == 0)[:, None]
        if self.masked.any():
            self._report_episodes(episodes.expected)
            baseline = replace(baseline, rest=np.where(self.masked, np.nan, baseline.rest))
            contrasts = Contrasts.of(baseline)

        values = self._unmasked(self._telling)
        odd = find_outliers(batch, values, baseline, contrasts, self._allowance)
        # In a running total, even a large step is real unless it doubles the total.
        plausible, totals = np.zeros(values.shape, bool), direction != 0
        plausible[totals] = np.abs(values[totals]) < 2 * np.abs(odd.expected[totals])
        if (rows := np.flatnonzero(seasonal)).size:
            early = np.zeros_like(plausible)
            early[rows] = self._early_seasons(rows, odd, contrasts.take(rows))
            self.adjusted[early], plausible = np.nan, plausible | early
        odd = OutlierMarks(
            odd.outliers & ~plausible, odd.surprises & ~plausible, self._restored(odd.expected)
        )
        self.masked |= odd.outliers
        self._report("outlier", odd.outliers, odd.expected, MASKED)
        if odd.surprises.any():
            self._hedge(odd, contrasts)

    def _unmasked(self, values: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[self.masked] = np.nan
        return values

    def _early_seasons(
        self, rows: np.ndarray, odd: OutlierMarks, contrasts: Contrasts
    ) -> np.ndarray:
        """A season may begin a step early. That is no fault, but it must not mislead the models."""
        excess = np.abs(contrasts.excess)
        far = odd.outliers[rows] | odd.surprises[rows]
        far |= excess > contrasts.threshold * contrasts.noise
        steepness = self._baseline.take(rows).inward(self.adjustment.steepness(rows))
        return far & (steepness > _EXPLAINED_BY_TIMING * excess)

    def _restored(self, adjusted: np.ndarray) -> np.ndarray:
        length = self.batch.length
        return adjusted * self.adjustment.factor[:, :length] + self.adjustment.shift[:, :length]

    def _report(self, kind: str, cells: np.ndarray, expected: np.ndarray, action: str) -> None:
        series, column = cells_of(cells)
        facts = {"value": self.values[cells], "expected": expected[cells]}
        detail = "{value:.6g}, where about {expected:.4g} was expected"
        self.findings.append(
            Findings(kind, series, detail, action, facts, column - self.batch.length)
        )

    def _report_episodes(self, expected: np.ndarray) -> None:
        series, start, stop = runs(self.masked)
        facts = {
            "steps": stop - start,
            "value": episode_means(self.values, self.masked),
            "expected": episode_means(self._restored(expected), self.masked),
        }
        detail = "{steps} steps at about {value:.4g}, where about {expected:.4g} was expected"
        position = start - self.batch.length
        self.findings.append(Findings("episode", series, detail, MASKED, facts, position))

    def _hedge(self, odd: OutlierMarks, contrasts: Contrasts) -> None:
        rows = np.flatnonzero(odd.surprises.any(1))
        hedge = Hedge.of(
            self.values[rows], odd.expected[rows], odd.surprises[rows], contrasts.take(rows)
        )
        self.outlook.jump[rows], self.outlook.chance[rows] = hedge.jump, hedge.chance
        doubted = odd.surprises.copy()
        doubted[rows[hedge.believed]] = False
        self.masked |= doubted
        kept = odd.surprises & ~doubted
        self._report("surprise", doubted, odd.expected, f"{MASKED}, {_WIDENED} a real change")
        self._report("surprise", kept, odd.expected, f"kept, {_WIDENED} an error")

    def _set_outlook(self) -> None:
        batch, outlook, length = self.batch, self.outlook, self.batch.length
        outlook.factor[:] = self.adjustment.factor[:, length:]
        outlook.shift[:] = self.adjustment.shift[:, length:]
        outlook.std_error[:] = np.sqrt(self.adjustment.variance[:, length:])
        cleaned = self._unmasked(self.values)
        outlook.direction[:] = constraints.find_direction(cleaned) * ~outlook.zero.any(1)
        monotone = outlook.direction != 0
        outlook.last[monotone] = forward_fill(cleaned[monotone])[:, -1]
        self.findings.append(constraints.direction_findings(outlook.direction))

        # What looks like noise may be the work of a covariate, which the models can foresee.
        alone = not batch.given_known and not batch.panel.schema.past
        plain = alone & (outlook.chance == 0) & ~self.adjustment.touched.any(1)
        steady = constraints.find_steady(batch, cleaned, plain, self._levels)
        outlook.centre[steady.rows], outlook.offsets[steady.rows] = steady.centre, steady.offsets
        outlook.play[steady.rows], outlook.bend[steady.rows] = steady.play, steady.bend
        self.findings.append(steady.findings)
