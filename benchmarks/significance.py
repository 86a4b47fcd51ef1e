"""Simulate how often the leaderboard calls a gap significant, when there is none and when there is.

Every model's error follows the same autoregression over the dates, so all are equally good. A part
of each model's error may be shared by all series, as when it misses a common shock.
"""

from __future__ import annotations

import argparse
import itertools

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks import tables
from forecastle import TimeSeriesPredictor
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.evaluation.significance import SIGNIFICANCE_LEVEL, Jackknife, p_values
from forecastle.fitted import Fitted
from forecastle.models import Forecast

HORIZON, LENGTH = 8, 240
AUTOCORRELATION = 0.6  # of a model's errors from one date to the next
WORSE = 1.5  # times the error of the others, for the model whose gap should be found
# The series, the windows, the steps between them, and the share of the variance that is shared.
CASES = (
    (1, 3, 8, 0.0),
    (1, 12, 8, 0.0),
    (1, 12, 2, 0.0),
    (50, 3, 8, 0.0),
    (50, 3, 8, 0.5),
    (50, 1, 8, 0.0),
    (50, 1, 8, 0.5),
)


def windows_of(series: int, windows: int, step: int) -> Fitted:
    """Fit flat series of unequal sizes, only to get their validation windows."""
    sizes = np.random.default_rng(0).lognormal(size=series)
    index = pd.MultiIndex.from_product(
        [range(series), pd.date_range("2024-01-01", periods=LENGTH)], names=["item_id", "timestamp"]
    )
    data = pd.DataFrame({"target": sizes.repeat(LENGTH)}, index).reset_index()
    predictor = TimeSeriesPredictor(prediction_length=HORIZON, eval_metric="WAPE", verbosity=0)
    predictor.fit(data, hyperparameters={"Naive": {}}, num_val_windows=windows, val_step_size=step)
    assert predictor.fit_result is not None
    return predictor.fit_result


def simulate(
    fitted: Fitted, shared: float, scales: list[float], trials: int, random: np.random.Generator
) -> np.ndarray:
    """Return whether each model is called significantly worse, as ``[trial, model]``."""
    folds, evaluator = fitted.folds(), fitted.settings.evaluator
    found = np.zeros((trials, len(scales)), bool)
    for trial in range(trials):
        results = []
        for scale in scales:
            shocks = np.sqrt(1 - shared) * random.normal(size=(len(folds[0]), LENGTH))
            shocks += np.sqrt(shared) * random.normal(size=LENGTH)
            errors = 0.1 * scale * lfilter([1], [1, -AUTOCORRELATION], shocks)
            points = [
                fold.actual * (1 + errors[:, fold.history.lengths[0] :][:, :HORIZON])
                for fold in folds
            ]
            forecasts = tuple(Forecast.normal(each, 0.0, evaluator.levels) for each in points)
            results.append(ScoredCells(folds, forecasts))
        scores = np.array([each.score(evaluator) for each in results])
        order = np.argsort(-scores)
        jackknife = Jackknife.of([results[model] for model in order], evaluator)
        found[trial, order] = p_values(scores.max() - scores[order], jackknife) < SIGNIFICANCE_LEVEL
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    trials, random, rows = parser.parse_args().trials, np.random.default_rng(0), {}
    for (*layout, shared), models in itertools.product(CASES, (2, 8)):
        fitted = windows_of(*layout)
        equal = simulate(fitted, shared, [1.0] * models, trials, random)
        one_worse = simulate(fitted, shared, [1.0] * (models - 1) + [WORSE], trials // 5, random)
        rows[*layout, shared, models] = {
            "false positives": equal.sum() / (trials * (models - 1)),
            "boards with any": equal.any(axis=1).mean(),
            "worse model found": one_worse[:, -1].mean(),
        }
    names = ["series", "windows", "step", "shared", "models"]
    tables.markdown("Significant gaps", pd.DataFrame.from_dict(rows, "index").rename_axis(names))


if __name__ == "__main__":
    main()
