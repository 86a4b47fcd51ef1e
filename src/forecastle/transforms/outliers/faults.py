"""The values of one batch that its effects do not explain: level shifts, and then outliers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from forecastle.core.nanops import cells_of, nan_median, runs, zero_filled
from forecastle.transforms.constraints import find_direction
from forecastle.transforms.effects.transform import Adjusted
from forecastle.transforms.findings import MASKED, Findings
from forecastle.transforms.outliers.baseline import Baseline
from forecastle.transforms.outliers.end_of_sample import Hedge
from forecastle.transforms.outliers.level_shifts import episode_means, find_level_shifts
from forecastle.transforms.outliers.single import Contrasts, OutlierMarks, find_outliers

_WIDENED = "and the interval is widened, since it may be"


class Faults:
    """``masked`` marks them. ``other_level`` is as a request holds it."""

    def __init__(self, parts: Adjusted) -> None:
        batch, self._parts = parts.batch, parts
        telling = parts.telling
        baseline = Baseline.of(telling, batch.cycles)
        # One occurrence of an event may differ from the rest by as much as the effect itself.
        allowance = zero_filled(np.abs(baseline.inward(batch.values) - baseline.inward(telling)))
        self.findings: list[Findings] = []
        self.other_level = np.zeros((len(batch), 2))
        contrasts, totals = Contrasts.of(baseline), find_direction(batch.values) != 0
        shifts = find_level_shifts(batch, baseline, contrasts)
        self.masked = shifts.masked & ~totals[:, None]
        if self.masked.any():
            self._report_level_shifts(shifts.expected)
            baseline = replace(baseline, rest=np.where(self.masked, np.nan, baseline.rest))
            contrasts = Contrasts.of(baseline)

        values = np.where(self.masked, np.nan, telling)
        allowance += _doubt_about_the_season(baseline, contrasts)
        odd = find_outliers(batch, values, baseline, contrasts, allowance)
        # In a running total, even a large step is real unless it doubles the total.
        plausible = np.zeros(values.shape, bool)
        plausible[totals] = np.abs(values[totals]) < 2 * np.abs(odd.expected[totals])
        odd = OutlierMarks(
            odd.outliers & ~plausible, odd.surprises & ~plausible, self._restored(odd.expected)
        )
        self.masked |= odd.outliers
        self._report("outlier", odd.outliers, odd.expected, MASKED)
        if odd.surprises.any():
            self._hedge(odd, contrasts)

    def _restored(self, adjusted: np.ndarray) -> np.ndarray:
        effects, length = self._parts, adjusted.shape[1]
        return adjusted * effects.factor[:, :length] + effects.shift[:, :length]

    def _report(self, kind: str, cells: np.ndarray, expected: np.ndarray, action: str) -> None:
        series, column = cells_of(cells)
        facts = {"value": self._parts.batch.values[cells], "expected": expected[cells]}
        detail = "{value:.6g}, where about {expected:.4g} was expected"
        self.findings.append(Findings(kind, series, detail, action, facts, column - cells.shape[1]))

    def _report_level_shifts(self, expected: np.ndarray) -> None:
        series, start, stop = runs(self.masked)
        facts = {
            "steps": stop - start,
            "value": episode_means(self._parts.batch.values, self.masked),
            "expected": episode_means(self._restored(expected), self.masked),
        }
        detail = "{steps} steps at about {value:.4g}, where about {expected:.4g} was expected"
        position = start - self.masked.shape[1]
        self.findings.append(Findings("episode", series, detail, MASKED, facts, position))

    def _hedge(self, odd: OutlierMarks, contrasts: Contrasts) -> None:
        rows, values = np.flatnonzero(odd.surprises.any(1)), self._parts.batch.values
        hedge = Hedge.of(
            values[rows], odd.expected[rows], odd.surprises[rows], contrasts.take(rows)
        )
        self.other_level[rows] = np.column_stack([hedge.jump, hedge.chance])
        doubted = odd.surprises.copy()
        doubted[rows[hedge.believed]] = False
        self.masked |= doubted
        kept = odd.surprises & ~doubted
        self._report("surprise", doubted, odd.expected, f"{MASKED}, {_WIDENED} a real change")
        self._report("surprise", kept, odd.expected, f"kept, {_WIDENED} an error")


def _doubt_about_the_season(baseline: Baseline, contrasts: Contrasts) -> np.ndarray:
    """``[series, time]``. Away from the usual level, a pattern may have grown with it or not."""
    level = np.fmax(contrasts.before, contrasts.after) + baseline.line
    usual = nan_median(baseline.rest, 0.0)[:, None]
    change = np.abs(level - usual) / np.where(baseline.rooted & (usual > 0), usual, np.inf)
    return zero_filled(change) * np.ptp(baseline.season, axis=1, keepdims=True)
