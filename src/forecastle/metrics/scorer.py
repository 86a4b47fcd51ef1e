"""The base class of all metrics, and the adapter that runs a user's DataFrame code on arrays."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.errors import DataError, check_count
from forecastle.io import tables
from forecastle.io.export import Table
from forecastle.io.frame import Path, TimeSeriesDataFrame, as_frame
from forecastle.io.frequency import infer_axis
from forecastle.io.indexing import Rows

Score = Callable[[Forecast], float]


class TimeSeriesScorer:
    """The base class of all metrics. To define one, subclass it and implement ``compute_metric``.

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

    Raises
    ------
    ValueError
        If the weights are negative or all zero, or if there is not one for each step.

    Examples
    --------
    >>> class WorstError(TimeSeriesScorer):
    ...     def compute_metric(self, data_future, predictions, target="target", **kwargs):
    ...         return (data_future[target] - predictions["mean"]).abs().max()
    >>> from forecastle import TimeSeriesDataFrame
    >>> import pandas as pd
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(target=6.0).rename(columns={"target": "mean"})
    >>> WorstError(prediction_length=2)(data, forecast)
    -3.0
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
        """The name under which the metric is reported."""
        return type(self).__name__

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that turns the metric's value into a score."""
        return 1 if self.greater_is_better_internal else -1

    @property
    def name_with_sign(self) -> str:
        """The name, with a minus before it if scores are negated."""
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
        """Compute the metric's value, without the sign that scores have.

        Parameters
        ----------
        data_future
            The actual values of the forecast's steps.
        predictions
            The forecast, with the same index. Its columns are "mean" and levels such as "0.9".
        target
            The name of the target in ``data_future``.
        **kwargs
            Any further arguments with which the metric was called.

        Returns
        -------
        float
            The value for all series together.

        Raises
        ------
        NotImplementedError
            If the subclass does not implement this method.

        Examples
        --------
        >>> from forecastle.metrics import MAE
        >>> from forecastle import TimeSeriesDataFrame
        >>> import pandas as pd
        >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
        >>> forecast = data[2:].assign(target=6.0).rename(columns={"target": "mean"})
        >>> MAE().compute_metric(data[2:], forecast)
        2.0
        """
        raise NotImplementedError(f"{self.name} must implement compute_metric.")

    def save_past_metrics(
        self,
        data_past: TimeSeriesDataFrame,
        target: Hashable = "target",
        seasonal_period: int = 1,
        **kwargs: Any,
    ) -> None:
        """Keep what the metric needs from the history. It is called once for each window.

        Parameters
        ----------
        data_past
            The series before the forecast's steps.
        target
            The name of the target in ``data_past``.
        seasonal_period
            The number of steps in a season.
        **kwargs
            Any further arguments with which the metric was called.

        Examples
        --------
        >>> class Scaled(TimeSeriesScorer):
        ...     def save_past_metrics(self, data_past, target="target", **kwargs):
        ...         self.level = data_past[target].groupby("item_id").mean()
        """

    def clear_past_metrics(self) -> None:
        """Drop what ``save_past_metrics`` has kept. It is called when a window has been scored.

        Examples
        --------
        >>> class Scaled(TimeSeriesScorer):
        ...     def clear_past_metrics(self):
        ...         self.level = None
        """

    def __call__(
        self,
        data: Table | Path,
        predictions: Table | Path,
        target: Hashable = "target",
        **kwargs: Any,
    ) -> float:
        """Score a forecast of the last ``prediction_length`` rows of each series.

        Parameters
        ----------
        data
            The series, including the steps that were forecast.
        predictions
            The forecast of those steps.
        target
            The name of the target in ``data``.
        **kwargs
            Further arguments for ``save_past_metrics`` and ``compute_metric``.

        Returns
        -------
        float
            The score. Higher is better, so an error is negated.

        Raises
        ------
        DataError
            If the forecast does not cover exactly those rows.

        Examples
        --------
        >>> from forecastle.metrics import MAE
        >>> from forecastle import TimeSeriesDataFrame
        >>> import pandas as pd
        >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
        >>> forecast = data[2:].assign(target=6.0).rename(columns={"target": "mean"})
        >>> MAE(prediction_length=2).score(data, forecast)
        -2.0
        """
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
            rows = Rows.of(data.index).pattern
            period = (
                found[0].season_length if (found := infer_axis(rows.stamps, rows.bounds)) else 1
            )
        past = data.slice_by_timestep(None, -self.prediction_length)
        with self._scoring(past, future, target, period, **kwargs) as score:
            return score(predictions.take(predictions.index.get_indexer(future.index)))

    score = __call__

    def error(self, *args: Any, **kwargs: Any) -> float:
        """Return the distance of a forecast's score from the best possible one.

        Parameters
        ----------
        *args, **kwargs
            The arguments of ``score``.

        Returns
        -------
        float
            Zero for a perfect forecast. Lower is better.

        Examples
        --------
        >>> from forecastle.metrics import MAE
        >>> from forecastle import TimeSeriesDataFrame
        >>> import pandas as pd
        >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
        >>> forecast = data[2:].assign(target=6.0).rename(columns={"target": "mean"})
        >>> MAE(prediction_length=2).error(data, forecast)
        2.0
        """
        return self.sign * self.optimum - self(*args, **kwargs)

    def for_one_step(self) -> TimeSeriesScorer:
        """Return a copy that scores a single step of the horizon.

        Returns
        -------
        TimeSeriesScorer
            It has no ``horizon_weight``.

        Examples
        --------
        >>> TimeSeriesScorer(prediction_length=7).for_one_step().prediction_length
        1
        """
        metric = copy.copy(self)
        metric.prediction_length, metric.horizon_weight = 1, None
        return metric

    @contextlib.contextmanager
    def _scoring(
        self,
        past: TimeSeriesDataFrame,
        future: TimeSeriesDataFrame,
        target: Hashable,
        period: int,
        **kwargs: Any,
    ) -> Iterator[Callable[[TimeSeriesDataFrame], float]]:
        """Yield a function that scores a table of predictions, while the past metrics are saved."""
        # A copy keeps the state, so that several windows and threads can share one metric.
        metric = copy.copy(self)

        def score(predictions: TimeSeriesDataFrame) -> float:
            value = metric.compute_metric(
                data_future=future.copy(), predictions=predictions, target=target, **kwargs
            )
            return self.sign * float(value)

        try:
            metric.save_past_metrics(
                data_past=past, target=target, seasonal_period=period, **kwargs
            )
            yield score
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
    with scorer._scoring(tables.panel_table(history), future, target, period) as score:
        yield lambda forecast: score(tables.forecast_table(forecast.take(chosen), future.index))


def normalize_weights(
    weights: Sequence[float] | np.ndarray | None, horizon: int
) -> np.ndarray | None:
    """Check the weights of the steps, and return them as ``[1, horizon]`` with a mean of 1."""
    if weights is None:
        return None
    array = np.asarray(weights, float).ravel()
    if len(array) != horizon or not np.isfinite(array).all() or array.min() < 0 or not array.any():
        raise ValueError(
            f"horizon_weight must hold {horizon} non-negative numbers, one per step and not all "
            f"zero; got {array.tolist()}."
        )
    return (array / array.mean())[None]
