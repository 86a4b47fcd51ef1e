"""Outliers and one-off episodes are masked. An outlier at the very end also widens the interval."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import cells_of, nan_mean, runs, shifted
from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.constraints import find_direction
from forecastle.transforms.effects.transform import Adjusted, Effects
from forecastle.transforms.findings import MASKED, Findings
from forecastle.transforms.outliers.baseline import Baseline
from forecastle.transforms.outliers.episodes import find_episodes, run_means
from forecastle.transforms.outliers.screen import may_hold_faults
from forecastle.transforms.outliers.single import MIN_VALUES, find_outliers
from forecastle.transforms.pipeline import Applied, Request, Transform

_CHANCE = 0.2  # the probability of the less likely level, for each surprising step
_FAR_LAG = 8
# Changes persist if the change over that lag is this many times the one-step change. The ratio is
# 2.8 for a random walk, and 1 for noise.
_PERSISTENCE = 1.8
_LIKE_SIZE = 0.4  # an earlier change of this share of a surprise is a precedent for it
_WIDENED = "and the interval is widened, since it may be"


@dataclass(frozen=True)
class Outliers(Transform):
    """Masks the values that ``effects`` do not explain. Later steps see them as missing."""

    effects: Effects

    def apply(self, request: Request) -> Applied:
        other_level, findings = np.zeros((len(request.panel), 2)), []
        positions, estimates = [], []
        for batch, faults, effects in map_batches(request, partial(self._examine, request)):
            other_level[batch.series] = faults.other_level
            findings += [found.among(batch.series) for found in faults.findings]
            positions.append(batch.positions(faults.masked))
            estimates.append(effects)
        masked = replace(request, panel=request.panel.masked(positions), other_level=other_level)
        # Most series had nothing masked, so their effects need not be estimated again.
        masked.once(self.effects.key, lambda: self.effects.gather(masked, estimates))
        return Applied(masked, findings=findings)

    def _examine(self, request: Request, batch: Batch) -> tuple[Batch, Faults, list[Adjusted]]:
        first, masked = self.effects.adjusted(request, batch), np.zeros(batch.values.shape, bool)
        rows = np.flatnonzero(may_hold_faults(first.informative, batch.cycles))
        faults = Faults(suspects := first.take(rows))
        masked[rows] = faults.masked
        return suspects.batch, faults, self.effects.estimate(request, batch.masked(masked), first)


class Faults:
    """The values of one batch that its effects do not explain: episodes, and then outliers.

    ``masked`` marks them, and ``other_level`` is as a request holds it.
    """

    def __init__(self, adjusted: Adjusted) -> None:
        batch, self._adjusted = adjusted.batch, adjusted
        self.findings: list[Findings] = []
        self.masked = np.zeros(batch.values.shape, bool)
        self.other_level = np.zeros((len(batch), 2))
        if batch.length < MIN_VALUES or not len(batch):
            return
        values = adjusted.informative
        baseline = Baseline.of(values, batch.cycles)
        is_total = find_direction(batch.values)[:, None] != 0
        episodes, excess = find_episodes(batch, values, baseline)
        if (episodes := episodes & ~is_total).any():
            self._mask_episodes(episodes, self._expected(baseline, excess))
            baseline = replace(baseline, level=np.where(episodes, np.nan, baseline.level))

        outliers, surprises, excess = find_outliers(batch, values, baseline)
        if not (outliers | surprises).any():
            return
        expected = self._expected(baseline, excess)
        # In a running total, even a large step is real unless it doubles the total.
        implausible = ~is_total | (np.abs(batch.values) >= 2 * np.abs(expected))
        self.masked |= outliers & implausible
        self._report("outlier", outliers & implausible, expected, MASKED)
        if (surprises := surprises & implausible).any():
            self._judge_surprises(surprises, expected, baseline.level, excess)

    def _expected(self, baseline: Baseline, excess: np.ndarray) -> np.ndarray:
        """Return the values as they would be without an excess, but with their effects."""
        past = np.s_[:, : excess.shape[1]]
        return baseline.less(excess) * self._adjusted.factor[past] + self._adjusted.shift[past]

    def _report(self, kind: str, cells: np.ndarray, expected: np.ndarray, action: str) -> None:
        series, column = cells_of(cells)
        facts = {"value": self._adjusted.batch.values[cells], "expected": expected[cells]}
        detail = "{value:.6g}, where about {expected:.4g} was expected"
        self.findings.append(Findings(kind, series, detail, action, facts, column - cells.shape[1]))

    def _mask_episodes(self, cells: np.ndarray, expected: np.ndarray) -> None:
        series, start, stop = runs(cells)
        facts = {
            "steps": stop - start,
            "value": run_means(self._adjusted.batch.values[cells], stop - start),
            "expected": run_means(expected[cells], stop - start),
        }
        detail = "{steps} steps at about {value:.4g}, where about {expected:.4g} was expected"
        position = start - cells.shape[1]
        self.findings.append(Findings("episode", series, detail, MASKED, facts, position))
        self.masked |= cells

    def _judge_surprises(
        self, cells: np.ndarray, expected: np.ndarray, level: np.ndarray, excess: np.ndarray
    ) -> None:
        """Let the forecast start from the likelier level, and its interval reach the other.

        The new level is the likelier where changes tend to last, if the jump is moderate or the
        series has made three such jumps before.
        """
        rows, values = np.flatnonzero(cells.any(1)), self._adjusted.batch.values
        old, new, size = (
            nan_mean(np.where(cells[rows], part[rows], np.nan))
            for part in (expected, values, excess)
        )
        ordinary = ~(cells | self.masked)[rows]
        level, values = (np.where(ordinary, part[rows], np.nan) for part in (level, values))
        near, far = (np.abs(level - shifted(level, lag)) for lag in (1, _FAR_LAG))
        precedents = (near > _LIKE_SIZE * np.abs(size)[:, None]).sum(1)
        believed = (np.abs(new - old) < np.abs(old) / 2) | (precedents >= 3)
        believed &= nan_mean(far) > _PERSISTENCE * nan_mean(near)

        # An extreme value must not make the interval extreme, so the jump is capped by the level,
        # or by the swings of a series that varies around zero.
        reach = np.fmax(np.abs(old), 2 * np.fmax.reduce(-values, axis=1))
        self.other_level[rows, 0] = np.where(believed, old - new, np.clip(new - old, -reach, reach))
        self.other_level[rows, 1] = _CHANCE * np.where(believed, 1, cells[rows].sum(1))
        doubted = cells.copy()
        doubted[rows[believed]] = False
        self.masked |= doubted
        self._report("surprise", doubted, expected, f"{MASKED}, {_WIDENED} a real change")
        self._report("surprise", cells & ~doubted, expected, f"kept, {_WIDENED} an error")


@dataclass(frozen=True)
class PossibleLevelShift(Transform):
    """Extends the quantiles on one side to the alternative level that ``Outliers`` recorded."""

    alters_history = False

    def apply(self, request: Request) -> Applied:
        if request.other_level is None:
            return Applied()
        return Applied(invert=partial(_hedged, request.other_level))


def _hedged(other_level: np.ndarray, forecast: Forecast) -> Forecast:
    if not (rows := np.flatnonzero(other_level[:, 1])).size:
        return forecast
    jump, chance = other_level[rows].T[..., None]
    levels = np.array(forecast.levels)
    tail = np.where(jump > 0, 1 - levels, levels)
    # A quantile passes from one level to the other over the chance of one surprising step.
    reached = np.clip((chance - tail) / _CHANCE + 0.5, 0, 1) * (tail < 0.5)
    quantiles = forecast.quantiles[rows] + (jump * reached)[:, None]
    return forecast.replacing(rows, forecast.mean[rows] + chance / 2 * jump, quantiles)
