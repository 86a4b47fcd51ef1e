"""The checks in their order, on one batch of series.

What has an explanation is taken out first, so that only the unexplained can count as a fault:
zeros by rule, flags, events and cycles; then episodes and outliers; then the corridors.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from forecastle.data.forecast import Levels
from forecastle.diagnosis import corridors
from forecastle.diagnosis.baseline import Baseline
from forecastle.diagnosis.batch import Batch
from forecastle.diagnosis.dated import Dated, calendar_effects
from forecastle.diagnosis.effects import Adjustment, Effect
from forecastle.diagnosis.episodes import episode_means, find_episodes
from forecastle.diagnosis.events import PanelEffects
from forecastle.diagnosis.findings import MASKED, Findings
from forecastle.diagnosis.flags import flag_effects
from forecastle.diagnosis.outliers import Contrasts, Oddities, find_oddities
from forecastle.diagnosis.outlook import Outlook
from forecastle.diagnosis.seasons import season_effects
from forecastle.diagnosis.zeros import find_zeros
from forecastle.matrices import forward_fill, nan_mean, nan_median, runs

# That the less likely reading of a late surprise is the right one, after one odd step and two.
_SURPRISE_CHANCES = np.array([0.0, 0.2, 0.4])
_SWING_STEPS = 24
_EVENT_PLAY = 1.0  # of its effect, by which one occurrence of an event may differ from the rest
_ABSURD = 3.0  # times the level; so large a surprise is hardly ever real
_PERSISTENCE = 1.8  # of eight steps' change over one's; a random walk has 2.8, and noise has 1


class Examination:
    """``masked`` marks the faults, and ``adjusted`` is the history without them and its effects."""

    def __init__(self, batch: Batch, levels: Levels, events_ahead: bool) -> None:
        self.batch, self._levels, self._events_ahead = batch, levels, events_ahead
        self.values = batch.panel.tail(batch.length)
        self.masked = np.zeros(self.values.shape, bool)
        self.outlook = Outlook.plain(len(batch), batch.horizon, len(levels))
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

        self._take_out(flag_effects(batch, self._telling, self._baseline))
        # A day's mean needs its nights, so within the day the zeros stay.
        values = self.adjustment.values if batch.step_days < 1 else self._telling
        if (dated := Dated.of(batch, values, self._baseline)) is not None:
            self._take_out(calendar_effects(dated, batch.holidays, shared))
        allowance = _EVENT_PLAY * np.nan_to_num(
            np.abs(self._signal(self.adjustment.values) - self._signal(self.values))
        )
        self._take_out(season_effects(batch, self._baseline_with_yearly_zeros()))

        direction = corridors.find_direction(self.values)
        if masks:
            self._mask_faults(allowance, direction)
        self.adjusted = np.where(self.masked, np.nan, self.adjustment.values)
        self._set_outlook()

    @property
    def _telling(self) -> np.ndarray:
        """The values that say something about the level and the noise."""
        return np.where(self._silent, np.nan, self.adjustment.values)

    def _signal(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._baseline.rooted, np.sqrt(np.abs(values)), values)

    def _fit_baseline(self, rows: np.ndarray | slice) -> Baseline:
        return Baseline.of(self._telling[rows], self.batch.cycles)

    def _baseline_with_yearly_zeros(self) -> Baseline:
        """Zeros out of season are part of the year's shape."""
        rows = np.flatnonzero(self._silent.any(1) & (self.batch.year < 400))
        if not rows.size:
            return self._baseline
        baseline = self._baseline.take(np.arange(len(self.batch)))
        baseline.put(rows, Baseline.of(self.adjustment.values[rows], self.batch.cycles))
        return baseline

    def _take_out(self, effects: Iterable[tuple[Effect, list[Findings]]]) -> None:
        changed = np.zeros(len(self.batch), bool)
        for effect, findings in effects:
            if effect.name is not None and not self._events_ahead:
                effect = effect.take(effect.column < self.batch.length)
            self.adjustment.take_out(effect)
            self.findings += findings
            changed[effect.series] = True
        if (rows := np.flatnonzero(changed)).size:
            self._baseline.put(rows, self._fit_baseline(rows))

    def _mask_faults(self, allowance: np.ndarray, direction: np.ndarray) -> None:
        batch, baseline = self.batch, self._baseline
        contrasts = Contrasts.of(baseline)
        episodes = find_episodes(batch, baseline, contrasts)
        self.masked = episodes.masked & (direction == 0)[:, None]
        if self.masked.any():
            self._report_episodes(episodes.expected)
            baseline = replace(baseline, rest=np.where(self.masked, np.nan, baseline.rest))
            contrasts = Contrasts.of(baseline)

        values = np.where(self.masked, np.nan, self._telling)
        odd = find_oddities(batch, values, baseline, contrasts, allowance)
        # In a running total, even a large step is real unless it doubles the total.
        plausible = (direction != 0)[:, None] & (np.abs(values) < 2 * np.abs(odd.expected))
        odd = Oddities(
            odd.outliers & ~plausible, odd.surprises & ~plausible, self._restored(odd.expected)
        )
        self.masked |= odd.outliers
        self._report("outlier", odd.outliers, odd.expected, MASKED)
        if odd.surprises.any():
            self._hedge(odd, contrasts)

    def _restored(self, adjusted: np.ndarray) -> np.ndarray:
        length = self.batch.length
        return adjusted * self.adjustment.factor[:, :length] + self.adjustment.shift[:, :length]

    def _report(self, kind: str, cells: np.ndarray, expected: np.ndarray, action: str) -> None:
        series, column = np.nonzero(cells)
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

    def _hedge(self, odd: Oddities, contrasts: Contrasts) -> None:
        """Forecast from the likelier level, and let the interval reach towards the other.

        A moderate jump in a series whose changes tend to last is likelier real than wrong.
        """
        rows = np.flatnonzero(odd.surprises.any(1))
        cells, level = odd.surprises[rows], contrasts.level[rows]
        old, new = (
            nan_mean(np.where(cells, each[rows], np.nan)) for each in (odd.expected, self.values)
        )
        near, far = (nan_median(np.abs(level[:, k:] - level[:, :-k]), 0.0) for k in (1, 8))
        believed = (far > _PERSISTENCE * near) & (np.abs(new - old) < 0.5 * np.abs(old))
        # An absurd value must not make the interval absurd.
        swing = nan_median(np.abs(self.values[rows] - old[:, None])[:, -_SWING_STEPS:])
        reach = np.maximum(np.abs(old), swing * np.where(self._baseline.rooted[rows, 0], 2, 10))
        reach /= 1 + (np.abs(new - old) > _ABSURD * reach)
        self.outlook.jump[rows] = np.where(believed, old - new, np.clip(new - old, -reach, reach))
        self.outlook.chance[rows] = _SURPRISE_CHANCES[np.where(believed, 1, cells.sum(1))]
        doubted = odd.surprises.copy()
        doubted[rows[believed]] = False
        self.masked |= doubted
        widened = "and the interval is widened, since it may be"
        self._report("surprise", doubted, odd.expected, f"{MASKED}, {widened} a real change")
        self._report(
            "surprise", odd.surprises & ~doubted, odd.expected, f"kept, {widened} an error"
        )

    def _set_outlook(self) -> None:
        batch, outlook, length = self.batch, self.outlook, self.batch.length
        outlook.factor[:] = self.adjustment.factor[:, length:]
        outlook.shift[:] = self.adjustment.shift[:, length:]
        outlook.doubt[:] = np.sqrt(self.adjustment.variance[:, length:])
        cleaned = np.where(self.masked, np.nan, self.values)
        outlook.direction[:] = corridors.find_direction(cleaned) * ~outlook.zero.any(1)
        outlook.last[:] = np.nan_to_num(forward_fill(cleaned)[:, -1])
        self.findings.append(corridors.direction_findings(outlook.direction))

        # What looks like noise may be the work of a covariate, which the models can foresee.
        alone = not batch.given_known and not batch.panel.schema.past
        plain = alone & (outlook.chance == 0) & ~self.adjustment.touched.any(1)
        steady = corridors.find_steady(batch, cleaned, plain, self._levels)
        outlook.centre[steady.rows], outlook.offsets[steady.rows] = steady.centre, steady.offsets
        outlook.play[steady.rows] = steady.play
        self.findings.append(steady.findings)
