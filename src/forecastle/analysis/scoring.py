"""Forecast the end of the user's series, and score that: in total, by series or by step."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.forecast import Forecast
from forecastle.core.holdout import Holdout
from forecastle.core.panel import Panel
from forecastle.errors import DataError, check_choice, some
from forecastle.fitted import Fitted
from forecastle.io.columns import ITEM_ID
from forecastle.metrics.array_metric import (
    HoldoutLoss,
    count_unscalable,
    scoring_on,
    works_on_arrays,
)
from forecastle.metrics.registry import MetricLike, resolve_metric
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.serving.forecaster import Forecaster
from forecastle.settings import Settings

Metrics = MetricLike | Iterable[MetricLike | None] | None


def hold_out(panel: Panel, horizon: int, cutoff: int | None = None) -> Holdout:
    """The horizon that begins ``-cutoff`` steps before the end of each series."""
    cutoff = -horizon if cutoff is None else cutoff
    if not isinstance(cutoff, numbers.Integral) or cutoff > -horizon:
        raise ValueError(f"cutoff must be a whole number of at most {-horizon}, got {cutoff!r}.")
    short = panel.lengths <= -cutoff
    if short.all():
        raise DataError(
            f"Scoring needs series of more than {-cutoff} steps, the history and then the values "
            f"to compare with; the longest has {panel.lengths.max()}."
        )
    if short.any():
        log.warning(f"Leaving out series that are too short to score: {some(panel.ids[short])}.")
    return Holdout.last_steps(panel.take(~short).cut(-cutoff - horizon), horizon)


def with_aggregates(fitted: Fitted, holdout: Holdout) -> Holdout:
    """What a forecast of the holdout is compared with."""
    return Holdout.last_steps(fitted.expand(holdout.full), holdout.horizon)


def scorers(settings: Settings, metrics: Metrics) -> list[TimeSeriesScorer]:
    """Metrics without a seasonal period or horizon weights of their own get the predictor's."""
    own = settings.metric
    if metrics is None:
        return [own]
    listed = [metrics] if isinstance(metrics, str | type | TimeSeriesScorer) else metrics
    resolved = [resolve_metric(own if each is None else each, settings.horizon) for each in listed]
    for each in resolved:
        each.seasonal_period = each.seasonal_period or own.seasonal_period
        if each.horizon_weight is None:
            each.horizon_weight = own.horizon_weight
    return resolved


def score(
    metric: TimeSeriesScorer, holdout: Holdout, forecast: Forecast, step: int | None = None
) -> float:
    with scoring_on(metric, holdout, step) as score_of:
        return score_of(forecast)


def by_item(
    metrics: Sequence[TimeSeriesScorer], holdout: Holdout, forecast: Forecast
) -> pd.DataFrame:
    def column(metric: TimeSeriesScorer) -> Any:
        if works_on_arrays(metric):
            return metric.sign * HoldoutLoss(metric, holdout, per_series=True).value(forecast)
        rows = (slice(k, k + 1) for k in range(len(holdout)))
        return [score(metric, holdout.take(row), forecast.take(row)) for row in rows]

    index = holdout.history.ids.rename(ITEM_ID)
    return pd.DataFrame({metric.name: column(metric) for metric in metrics}, index=index)


def by_step(
    metrics: Sequence[TimeSeriesScorer], holdout: Holdout, forecast: Forecast
) -> pd.DataFrame:
    steps = range(holdout.horizon)
    table = {each.name: [score(each, holdout, forecast, k) for k in steps] for each in metrics}
    return pd.DataFrame(table, index=pd.RangeIndex(1, holdout.horizon + 1, name="step"))


def evaluate(
    forecaster: Forecaster,
    data: Any,
    model: str | None,
    metrics: Metrics,
    cutoff: int | None,
    by: str | None,
    use_cache: bool,
) -> dict[str, float] | pd.DataFrame:
    fitted = forecaster.fitted
    if by is not None:
        check_choice("value for by", by, ("item", "step"))
    name, chosen = fitted.resolve(model), scorers(fitted.settings, metrics)
    own = hold_out(fitted.validator.panel(data), fitted.settings.horizon, cutoff)
    holdout = with_aggregates(fitted, own)
    if np.isnan(holdout.actual).all():
        raise DataError(f"The {own.horizon} steps to score are missing in every series.")
    forecast = forecaster.forecast(own.history, own.future, name, use_cache)
    for metric in chosen:
        if flat := count_unscalable(metric, holdout):
            log.warning(f"{flat:,} flat series have no scale, so {metric.name} leaves them out.")
    if by is None:
        return {metric.name: score(metric, holdout, forecast) for metric in chosen}
    return (by_item if by == "item" else by_step)(chosen, holdout, forecast)
