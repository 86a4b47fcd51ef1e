"""The base class of all metrics, and the adapter that runs a user's DataFrame code on arrays."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.core.timeaxis import TimeAxis
from forecastle.errors import DataError, check_count
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame, as_frame

Score = Callable[[Forecast], float]


class TimeSeriesScorer:
    """Subclass this and implement ``compute_metric`` to define a metric.

    Parameters
    ----------
    prediction_length
        The number of steps at the end of each series that are scored.
    seasonal_period
        Passed to ``save_past_metrics``. By default it follows from the frequency.
    horizon_weight
        One non-negative weight per step. Stored with mean 1, as an array of shape ``[1, steps]``.

    Attributes
    ----------
    greater_is_better_internal
        Whether a larger ``compute_metric`` is better. If not, scores are reported negated.
    optimum
        The best value that ``compute_metric`` can take. ``error`` is the distance from it.
    optimized_by_median
        Whether the "mean" column of forecasts should hold the median.
    needs_quantile
        Whether the metric reads quantile columns. Models then train on the quantile loss.
    equivalent_tabular_regression_metric
        What tabular models and WindowNet minimise for a point metric: "mean_absolute_error",
        "mean_squared_error", "root_mean_squared_error", "mean_absolute_percentage_error" or
        "symmetric_mean_absolute_percentage_error".
    """

    greater_is_better_internal: bool = False
    optimum: float = 0.0
    optimized_by_median: bool = False
    needs_quantile: bool = False
    equivalent_tabular_regression_metric: str | None = None

    # Class-level defaults keep a subclass working whose constructor does not call this one.
    prediction_length: int = 1
    seasonal_period: int | None = None
    horizon_weight: np.ndarray | None = None

    def __init__(
        self,
        prediction_length: int = 1,
        seasonal_period: int | None = None,
        horizon_weight: Sequence[float] | np.ndarray | None = None,
    ) -> None:
        self.prediction_length = check_count("prediction_length", prediction_length)
        if seasonal_period is not None:
            self.seasonal_period = check_count("seasonal_period", seasonal_period)
        self.horizon_weight = normalize_weights(horizon_weight, self.prediction_length)

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def sign(self) -> int:
        return 1 if self.greater_is_better_internal else -1

    @property
    def name_with_sign(self) -> str:
        return self.name if self.greater_is_better_internal else f"-{self.name}"

    def __repr__(self) -> str:
        return self.name

    def compute_metric(
        self,
        data_future: TimeSeriesDataFrame,
        predictions: TimeSeriesDataFrame,
        target: Hashable = "target",
        **kwargs: Any,
    ) -> float:
        """The metric's value for actual values and forecasts that share one index."""
        raise NotImplementedError(f"{self.name} must implement compute_metric.")

    def save_past_metrics(
        self,
        data_past: TimeSeriesDataFrame,
        target: Hashable = "target",
        seasonal_period: int = 1,
        **kwargs: Any,
    ) -> None:
        """Keep what the metric needs from the history. Called once before many forecasts."""

    def clear_past_metrics(self) -> None:
        """Drop what ``save_past_metrics`` kept."""

    def __call__(
        self, data: Any, predictions: Any, target: Hashable = "target", **kwargs: Any
    ) -> float:
        """Score forecasts of the last ``prediction_length`` rows of ``data``. Higher is better."""
        data, predictions = as_frame(data, target), as_frame(predictions)
        future = data.slice_by_timestep(-self.prediction_length, None)
        if len(future) != len(predictions) or not future.index.isin(predictions.index).all():
            raise DataError(
                f"The predictions must cover exactly the last {self.prediction_length} timestamps "
                f"of each series: {len(future):,} rows, got {len(predictions):,}. Check the "
                "metric's prediction_length, and that data includes the forecast period."
            )
        period = self.seasonal_period
        if period is None:
            period = TimeAxis.from_freq(freq).season_length if (freq := data.freq) else 1
        past = data.slice_by_timestep(None, -self.prediction_length)
        with self._remembering(past, target, period, **kwargs) as metric:
            aligned = predictions.take(predictions.index.get_indexer(future.index))
            value = metric.compute_metric(
                data_future=future, predictions=aligned, target=target, **kwargs
            )
        return self.sign * float(value)

    score = __call__

    def error(self, *args: Any, **kwargs: Any) -> float:
        """The distance from the optimum: zero is perfect, lower is better."""
        return self.sign * self.optimum - self(*args, **kwargs)

    def for_one_step(self) -> TimeSeriesScorer:
        """Return a copy that scores a single step of the horizon, without its horizon weight."""
        metric = copy.copy(self)
        metric.prediction_length, metric.horizon_weight = 1, None
        return metric

    @contextlib.contextmanager
    def _remembering(
        self, past: TimeSeriesDataFrame, target: Hashable, period: int, **kwargs: Any
    ) -> Iterator[TimeSeriesScorer]:
        # A copy keeps the state, so that several windows and threads can share one metric.
        metric = copy.copy(self)
        try:
            metric.save_past_metrics(
                data_past=past, target=target, seasonal_period=period, **kwargs
            )
            yield metric
        finally:
            metric.clear_past_metrics()


@contextlib.contextmanager
def scoring_as_tables(scorer: TimeSeriesScorer, holdout: Fold) -> Iterator[Score]:
    """Yield a function that scores forecasts of the holdout through ``compute_metric``."""
    history, target = holdout.history, holdout.history.schema.target
    future = tables.panel_table(holdout.held_out)
    present = np.arange(holdout.horizon) < holdout.held_out.lengths[:, None]
    chosen = present & ~holdout.unscored
    future = future[chosen[present]]
    period = scorer.seasonal_period or history.axis.season_length

    with scorer._remembering(tables.panel_table(history), target, period) as metric:

        def score(forecast: Forecast) -> float:
            cells = Forecast(forecast.mean[chosen], forecast.quantiles[chosen], forecast.levels)
            predictions = tables.forecast_table(cells, future.index)
            value = metric.compute_metric(
                data_future=future.copy(), predictions=predictions, target=target
            )
            return scorer.sign * float(value)

        yield score


def normalize_weights(
    weights: Sequence[float] | np.ndarray | None, horizon: int
) -> np.ndarray | None:
    if weights is None:
        return None
    array = np.asarray(weights, float).ravel()
    if len(array) != horizon or not np.isfinite(array).all() or array.min() < 0 or not array.any():
        raise ValueError(
            f"horizon_weight must hold {horizon} non-negative numbers, one per step and not all "
            f"zero; got {array.tolist()}."
        )
    return (array / array.mean())[None]
