"""All models side by side."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.analysis import scoring
from forecastle.core.fold import Fold
from forecastle.errors import FitError
from forecastle.evaluation.cross_validation import cross_validate
from forecastle.fitted import Fitted, TrainedModel
from forecastle.serving.forecaster import Forecaster

_COLUMNS = (
    "model",
    "score_test",
    "score_val",
    "pred_time_test",
    "pred_time_val",
    "fit_time_marginal",
    "fit_order",
)


def leaderboard(
    forecaster: Forecaster,
    fold: Fold | None,
    extra_info: bool = False,
    extra_metrics: scoring.Metrics = None,
) -> pd.DataFrame:
    fitted = forecaster.fitted
    if fold is None and extra_metrics is not None:
        raise ValueError("extra_metrics are computed on test data. Pass data.")
    tested = {} if fold is None else _test(forecaster, fold, extra_metrics)
    rows = [
        {
            "model": name,
            "score_val": np.nan if entry.score is None else entry.score,
            "pred_time_val": sum(fitted.models[m].predict_seconds for m in fitted.members(name)),
            "fit_time_marginal": entry.fit_seconds,
            "fit_order": order,
            **tested.get(name, {}),
            **({"hyperparameters": hyperparameters(fitted, name)} if extra_info else {}),
        }
        for order, (name, entry) in enumerate(fitted.entries.items(), start=1)
    ]
    table = pd.DataFrame(rows)
    usual = [name for name in _COLUMNS if name in table]
    table = table[[*usual, *(name for name in table.columns if name not in usual)]]
    return table.sort_values(usual[1], ascending=False, kind="stable", ignore_index=True)


def hyperparameters(fitted: Fitted, name: str) -> dict[str, Any]:
    entry = fitted.entries[name]
    if isinstance(entry, TrainedModel):
        return {**entry.candidate.kind.defaults, **entry.candidate.hyperparameters}
    return next((dict(plan.settings) for plan in fitted.ensemble_plans if plan.name == name), {})


def _test(
    forecaster: Forecaster, fold: Fold, extra_metrics: scoring.Metrics
) -> dict[str, dict[str, float]]:
    fitted = forecaster.fitted
    extra = [] if extra_metrics is None else scoring.scorers(fitted.settings, extra_metrics)
    metrics = {"score_test": fitted.settings.metric, **{each.name: each for each in extra}}
    rows: dict[str, dict[str, float]] = {}
    fold = fitted.pipelines.fold(fold)  # a new request, so that each time is a real forecast's
    with log.progress("Scoring models", len(fitted.entries)) as advance:
        for name in fitted.entries:
            started = time.perf_counter()
            try:
                result = cross_validate([partial(forecaster.forecast, name)], [fold])
            except FitError as error:
                log.warning(str(error))
                rows[name] = {"score_test": np.nan, "pred_time_test": np.nan}
                continue
            seconds = time.perf_counter() - started
            if name in fitted.ensembles:  # its members' forecasts were made before
                seconds = max(seconds, sum(rows[m]["pred_time_test"] for m in fitted.members(name)))
            scores = {
                key: scoring.score(fitted.settings, each, result) for key, each in metrics.items()
            }
            rows[name] = {"pred_time_test": seconds, **scores}
            advance()
    return rows
