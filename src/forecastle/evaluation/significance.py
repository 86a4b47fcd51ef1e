"""Tell whether two models' scores on the same cells differ by more than noise.

The errors of one forecast are strongly correlated across its steps, and those of one window across
its series. So the cells are not independent, and the test resamples whole windows. Where there are
too few, it resamples whole series and blocks of steps. It is a delete-a-group jackknife, which
needs nothing of a metric but its value. For a mean over windows, it equals the paired t-test.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from forecastle.core.fold import Fold
from forecastle.evaluation.cross_validation import ScoredCells, scoring
from forecastle.evaluation.evaluator import Evaluator
from forecastle.metrics.array_metric import works_on_arrays

SIGNIFICANCE_LEVEL = 0.05
_MIN_WINDOWS = 3  # With two, a t-test has one degree of freedom and detects almost nothing.
_MAX_GROUPS = 12  # Each group costs one more scoring of every model.
_STEP_BLOCKS = 4  # Shorter blocks of a horizon would be too strongly correlated.


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Some models' scores on the same folds, with each group of cells left out in turn."""

    scores: list[np.ndarray]  # [model, group], for each way to group the cells
    overlap: float  # the number of overlapping groups that equal one independent group

    @classmethod
    def of(cls, results: Sequence[ScoredCells], evaluator: Evaluator) -> Jackknife:
        """Score each result on the folds of the first, without a hierarchy's aggregates."""
        results = [result.own_series() for result in results]
        folds = results[0].folds
        ids = [fold.history.ids for fold in folds]
        series, independent = ids[0].append(ids[1:]).unique(), _independent_windows(folds)

        def scored(rests: Iterable[list[ScoredCells]]) -> np.ndarray:
            """Score what is left of the results without each group."""
            scores = []
            for rest in rests:
                with scoring(evaluator, rest[0].folds) as score:
                    scores.append([score(cells.forecasts) for cells in rest])
            return np.transpose(scores)

        if by_window := independent >= _MIN_WINDOWS or len(series) == 1:
            count = min(len(folds), _MAX_GROUPS)
            groups = [
                np.full(len(fold_ids), k * count // len(ids)) for k, fold_ids in enumerate(ids)
            ]
        else:
            count = min(len(series), _MAX_GROUPS)
            groups = [series.get_indexer(fold_ids) % count for fold_ids in ids]
        if count == 1:
            return cls([np.full((len(results), 1), np.nan)], 1.0)
        kept = (
            [np.flatnonzero(fold_groups != group) for fold_groups in groups]
            for group in range(count)
        )
        scores = [scored([result.take(rows) for result in results] for rows in kept)]
        # Blocks of steps reveal a part of the noise that all series share. A user's own scorer
        # may rely on whole horizons.
        if not by_window and works_on_arrays(evaluator.metric):
            steps = np.cumsum(~folds[0].unscored.all(axis=0)).clip(1) - 1
            blocks = steps * _STEP_BLOCKS // (steps[-1] + 1)
            masks = ([blocks == block] * len(folds) for block in np.unique(blocks))
            scores.append(scored([result.without(mask) for result in results] for mask in masks))
        return cls(scores, max(count / independent, 1.0) if by_window else 1.0)

    def uncertainty(self, statistic: Callable[[np.ndarray], np.ndarray]) -> tuple[Any, float]:
        """Return a statistic's standard error and the degrees of freedom, both NaN if unknown.

        ``statistic`` maps scores ``[model, group]`` to values ``[..., group]``. Of the errors from
        several ways to group the cells, the largest is taken.
        """
        counts = np.array([scores.shape[1] for scores in self.scores])
        freedom = np.where(counts > 1, counts / self.overlap - 1, np.nan)
        errors = [
            (count - 1) * statistic(scores).std(axis=-1) / np.sqrt(degrees)
            for scores, count, degrees in zip(self.scores, counts, freedom, strict=True)
        ]
        return np.fmax.reduce(errors), freedom[0]


def p_values(gaps: np.ndarray, jackknife: Jackknife) -> np.ndarray:
    """Test whether each model is worse than the first, which is ahead of them by ``gaps``.

    The first was chosen for having the best score, so it owes part of each gap to luck. The
    one-sided p-values are therefore multiplied by the number of models (Bonferroni).
    """
    from scipy.special import stdtr

    with np.errstate(divide="ignore", invalid="ignore"):
        error, freedom = jackknife.uncertainty(lambda scores: scores[0] - scores)
        ratio = np.where(gaps > 0, gaps / error, 0)
    return np.minimum(len(gaps) * stdtr(freedom, -ratio), 1)


def _independent_windows(folds: Sequence[Fold]) -> float:
    """Count the effective number of independent windows, discounting the steps that overlap."""
    origins = np.sort([np.median(fold.history.stop) for fold in folds])
    length = (~folds[0].unscored).any(axis=0).sum() * folds[0].history.axis.step
    return 1 + float(np.minimum(np.diff(origins) / max(length, 1), 1).sum())
