"""Tell whether two models' scores on the same cells differ by more than noise.

The errors of one forecast are strongly correlated across its steps, and those of one window across
its series. So the cells are not independent, and the test resamples whole windows, or whole series
where there are too few windows. It is a delete-a-group jackknife (Kott, 2001), which needs nothing
of a metric but its value. For a mean over windows, it equals the paired t-test.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecastle.core.fold import Fold
from forecastle.evaluation.cross_validation import ScoredCells, scoring
from forecastle.evaluation.evaluator import Evaluator

SIGNIFICANCE_LEVEL = 0.05
_MIN_WINDOWS = 3  # With two, a t-test has one degree of freedom and detects almost nothing.
_MAX_SERIES_GROUPS = 10  # Each group costs one more scoring of every model.


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Some models' scores on the same folds, with each group of cells left out in turn."""

    scores: np.ndarray  # [model, group]
    overlap: float  # so many groups hold as much as one independent group

    @classmethod
    def of(cls, results: Sequence[ScoredCells], evaluator: Evaluator) -> Jackknife:
        """Score each result on the folds of the first, without a hierarchy's aggregates."""
        results = [each.own_series() for each in results]
        folds = results[0].folds
        ids = [fold.history.ids for fold in folds]
        series, independent = ids[0].append(ids[1:]).unique(), _independent_windows(folds)
        if independent >= _MIN_WINDOWS or len(series) == 1:
            count, overlap = len(folds), len(folds) / independent
            groups = [np.full(len(fold), number) for number, fold in enumerate(folds)]
        else:
            count, overlap = min(len(series), _MAX_SERIES_GROUPS), 1.0
            groups = [series.get_indexer(each) % count for each in ids]
        scores = np.full((len(results), count), np.nan)
        for group in range(count if count > 1 else 0):
            rows = [np.flatnonzero(each != group) for each in groups]
            with scoring(evaluator, results[0].take(rows).folds) as score:
                scores[:, group] = [score(each.take(rows).forecasts) for each in results]
        return cls(scores, overlap)

    def uncertainty(self, replicates: np.ndarray) -> tuple[np.ndarray, float]:
        """Return a statistic's standard error and the degrees of freedom, both NaN if unknown.

        ``replicates [..., group]`` holds the statistic with each group left out.
        """
        count = replicates.shape[-1]
        freedom = count / self.overlap - 1 or np.nan
        return (count - 1) * replicates.std(axis=-1) / np.sqrt(freedom), freedom


def p_values(gaps: np.ndarray, jackknife: Jackknife) -> np.ndarray:
    """Test whether each model is worse than the first, which is ahead of them by ``gaps``.

    The first was chosen for having the best score, so it owes part of each gap to luck. The
    one-sided p-values are therefore multiplied by the number of models (Bonferroni).
    """
    from scipy.special import stdtr

    error, freedom = jackknife.uncertainty(jackknife.scores[0] - jackknife.scores)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(gaps > 0, gaps / error, 0)
    return np.minimum(len(gaps) * stdtr(freedom, -ratio), 1)


def _independent_windows(folds: Sequence[Fold]) -> float:
    """Count the windows, each by the share of its scored steps that the one before it lacks."""
    origins = np.sort([np.median(fold.history.stop) for fold in folds])
    length = (~folds[0].unscored).any(axis=0).sum() * folds[0].history.axis.step
    return 1 + float(np.minimum(np.diff(origins) / max(length, 1), 1).sum())
