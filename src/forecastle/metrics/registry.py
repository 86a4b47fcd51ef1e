"""Metrics by name."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from forecastle.errors import check_count, unknown_name
from forecastle.metrics import point, quantile
from forecastle.metrics.function_metric import FunctionMetric
from forecastle.metrics.scorer import TimeSeriesScorer, normalize_weights

METRICS: dict[str, type[TimeSeriesScorer]] = {
    kind.__name__: kind
    for kind in (
        quantile.WQL,
        quantile.SQL,
        quantile.MQL,
        quantile.Coverage,
        point.MAE,
        point.MAPE,
        point.MASE,
        point.SMAPE,
        point.WAPE,
        point.MAEB,
        point.WAPEB,
        point.MSE,
        point.RMSE,
        point.RMSLE,
        point.RMSSE,
        point.BIAS,
    )
}
EVALUATION_ONLY = (point.BIAS, quantile.Coverage)
_ALIASES = {
    "mean_wquantileloss": "WQL",
    "weighted_quantile_loss": "WQL",
    "scaled_quantile_loss": "SQL",
    "mean_absolute_error": "MAE",
    "mean_squared_error": "MSE",
    "root_mean_squared_error": "RMSE",
    "mean_absolute_scaled_error": "MASE",
    "mean_quantile_loss": "MQL",
    "mean_absolute_percentage_error": "MAPE",
    "symmetric_mean_absolute_percentage_error": "SMAPE",
    "weighted_absolute_percentage_error": "WAPE",
    "root_mean_squared_logarithmic_error": "RMSLE",
    "root_mean_squared_scaled_error": "RMSSE",
    "mean_absolute_error_with_bias": "MAEB",
    "weighted_absolute_percentage_error_with_bias": "WAPEB",
    **{name.casefold(): name for name in METRICS},
}

MetricLike = str | TimeSeriesScorer | type[TimeSeriesScorer] | Callable[..., Any]


def resolve_metric(
    metric: MetricLike,
    horizon: int,
    seasonal_period: int | None = None,
    horizon_weight: Sequence[float] | np.ndarray | None = None,
) -> TimeSeriesScorer:
    """Return a new scorer that is set to the horizon. The given settings override its own."""
    if isinstance(metric, str):
        if metric.casefold() not in _ALIASES:
            raise ValueError(unknown_name("metric", metric, METRICS))
        metric = METRICS[_ALIASES[metric.casefold()]]
    if callable(metric) and not isinstance(metric, type | TimeSeriesScorer):
        metric = FunctionMetric(metric)
    scorer = metric() if isinstance(metric, type) else copy.copy(metric)
    if not isinstance(scorer, TimeSeriesScorer):
        raise ValueError(
            f"A metric must be a name, a function or a TimeSeriesScorer, got {metric!r}."
        )
    scorer.prediction_length = horizon
    if seasonal_period is not None:
        scorer.seasonal_period = check_count("eval_metric_seasonal_period", seasonal_period)
    weights = scorer.horizon_weight if horizon_weight is None else horizon_weight
    scorer.horizon_weight = normalize_weights(weights, horizon)
    return scorer
