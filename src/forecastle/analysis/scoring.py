"""Forecast the end of the user's series, and score that: in total, by series or by step."""

from __future__ import annotations

import numbers
import time
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.automl.candidates import free_name
from forecastle.core.fold import Fold
from forecastle.core.panel import Panel
from forecastle.errors import DataError, FitError, check_choice, some
from forecastle.evaluation import splits
from forecastle.evaluation.cross_validation import ScoredCells, cross_validate
from forecastle.fitted import Fitted
from forecastle.metrics.array_metric import count_unscalable
from forecastle.metrics.function_metric import FunctionMetric
from forecastle.metrics.registry import MetricLike, resolve_metric
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.serving.forecaster import Forecaster
from forecastle.settings import Settings

Metrics = MetricLike | Iterable[MetricLike | None] | None


def hold_out(panel: Panel, settings: Settings, cutoff: int | None = None) -> Fold:
    """Cut the fold whose scored steps begin ``-cutoff`` steps before the end of each series."""
    horizon, length = settings.horizon, settings.length
    cutoff = -length if cutoff is None else cutoff
    if not isinstance(cutoff, numbers.Integral) or cutoff > -length:
        raise ValueError(f"cutoff must be a whole number of at most {-length}, got {cutoff!r}.")
    settings.problem.check_weights(panel)
    back = -int(cutoff) - length
    short = panel.lengths <= (needed := back + horizon)
    if short.all():
        raise DataError(
            f"Scoring needs series of more than {needed} steps, the history and then the values "
            f"to compare with; the longest has {panel.lengths.max()}."
        )
    if short.any():
        log.warning(f"Leaving out series that are too short to score: {some(panel.ids[short])}.")
    return splits.last_steps(panel, horizon, back)


def fold_to_test(fitted: Fitted, data: Any, cutoff: int | None) -> Fold:
    """Cut the fold that ``evaluate`` and ``leaderboard`` score."""
    fold = hold_out(fitted.validator.panel(data), fitted.settings, cutoff)
    note_if_learnt(fitted, fold)
    return fold


def note_if_learnt(fitted: Fitted, fold: Fold) -> None:
    """Warn if the fit's history holds any of the values that are scored."""
    scored, history = fold.full.last(fitted.settings.length), fitted.history
    if history is not None and (history.rows_like(scored) == scored.values[scored.rows()]).any():
        log.warning(
            "The fit has learnt from some of these steps, so the forecasts of them may be better "
            "than on new data. predictor.backtest fits without them."
        )


def scorers(settings: Settings, metrics: Metrics) -> list[TimeSeriesScorer]:
    """Resolve metrics. One without a seasonal period or horizon weights gets the predictor's."""
    main_metric = settings.metric
    if metrics is None:
        return [main_metric]
    listed = [metrics] if isinstance(metrics, str) or callable(metrics) else metrics
    resolved: dict[str, TimeSeriesScorer] = {}
    for given in listed:
        metric = resolve_metric(main_metric if given is None else given, settings.length)
        metric.seasonal_period = metric.seasonal_period or main_metric.seasonal_period
        if metric.horizon_weight is None:
            metric.horizon_weight = main_metric.horizon_weight
        if isinstance(metric, FunctionMetric):  # Two of them, such as lambdas, may share a name.
            metric.__name__ = free_name(metric.name, resolved)
        settings.warn_if_unweighted(metric)
        resolved[metric.name] = metric
    return list(resolved.values())


def score(settings: Settings, metric: TimeSeriesScorer, result: ScoredCells) -> float:
    """Score by any metric the forecast as the user gets it, whose point may be the median."""
    return result.score(replace(settings.evaluator, metric=metric))


def forecast_each(
    forecaster: Forecaster, names: Collection[str], fold: Fold
) -> tuple[dict[str, ScoredCells], dict[str, float]]:
    """Forecast a fold with each named model. Return the forecasts, and the seconds that each took.

    A model that fails is left out with a warning. The fold's request remembers each member's
    forecast, so an ensemble does not make it again.
    """
    results, seconds = {}, {}
    with log.progress("Scoring models", len(names)) as advance:
        for name in names:
            started = time.perf_counter()
            try:
                result = cross_validate([partial(forecaster.forecast, name)], [fold])
                seconds[name] = time.perf_counter() - started
                results[name] = forecaster.fitted.presented(result)
            except FitError as error:
                log.warning(str(error))
            advance()
    return results, seconds


def evaluate(
    forecaster: Forecaster,
    data: Any,
    model: str | None,
    metrics: Metrics,
    cutoff: int | None,
    by: str | None,
    use_cache: bool,
) -> dict[str, float] | pd.DataFrame:
    """Score one model on the last steps of the data, in total or by item, step or level."""
    fitted, settings = forecaster.fitted, forecaster.fitted.settings
    if by is not None:
        check_choice("value for by", by, ("item", "step", "level"))
    name, chosen = fitted.resolve(model), scorers(settings, metrics)
    fold = fold_to_test(fitted, data, cutoff)
    if np.isnan(fold.actual).all():
        raise DataError(f"The {fold.horizon} steps to score are missing in every series.")
    result = forecaster.backtest(name, [fold], use_cache)
    for metric in chosen:
        if flat := count_unscalable(metric, fold):
            log.warning(
                f"{flat:,} constant series have no scale, so {metric.name} leaves them out."
            )
    result = fitted.presented(result)
    if by == "level":
        levels = settings.problem.by_level(result).items()
        table = pd.concat({name: part.scores(chosen) for name, part in levels}, names=["level"])
        table = table.droplevel(1)
    else:
        table = result.scores(chosen, by)
    table = table.drop(columns="values")
    if by is None:
        return table.iloc[0].to_dict()
    return fitted.validator.decode(table) if by == "item" else table
