"""The base class of the built-in metrics, which compare a forecast with ``Actuals``."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.core.lookup import positions_in
from forecastle.core.nanops import nan_mean
from forecastle.core.panel import Panel
from forecastle.core.schema import Schema
from forecastle.core.timeaxis import TimeAxis
from forecastle.errors import DataError
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.indexing import Rows
from forecastle.metrics.scorer import Score, TimeSeriesScorer, scoring_as_tables


@dataclass(frozen=True, eq=False)
class Actuals:
    """The actual values and their weights, with the scales that are computed once for them."""

    values: np.ndarray  # [series, horizon]
    weights: np.ndarray  # [1, horizon] or [series, horizon]
    history: Panel | None
    season_length: int
    per_series: bool = False  # whether each series gets a score of its own
    scales: dict[object, np.ndarray] = field(default_factory=dict)

    def average(self, cells: np.ndarray) -> Any:
        """Return the mean of the cells that are defined: one number, or one for each series."""
        defined, axis = np.isfinite(cells), 1 if self.per_series else None
        count = defined.sum(axis)
        return cells.sum(axis, where=defined) / np.where(count > 0, count, np.nan)

    @cached_property
    def magnitude(self) -> np.ndarray:
        """Return the weighted mean of the absolute values, or 1 if they are all zero."""
        size = np.reshape(self.average(np.abs(self.values) * self.weights), (-1, 1))
        return np.where(size > 0, size, 1.0)

    @cached_property
    def absolute_scale(self) -> np.ndarray:
        return self._scale(np.abs)

    @cached_property
    def squared_scale(self) -> np.ndarray:
        return self._scale(np.square)

    def _scale(self, size: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the mean seasonal change as ``[series, 1]``. NaN leaves a flat series unscored."""
        if (history := self.history) is None:
            raise RuntimeError("A scaled metric needs save_past_metrics before compute_metric.")
        if (key := (size, self.season_length)) in self.scales:
            return self.scales[key]
        # In a forecast log, the histories of many origins share their rows, and would not fit.
        parts = map(history.take, history.chunks(2**20))
        scale = np.concatenate([p.mean(size(p.lagged_changes(self.season_length))) for p in parts])
        if (short := np.flatnonzero(np.isnan(scale))).size:
            part = history.take(short)
            scale[short] = part.mean(size(part.lagged_changes(1)))
        usable = scale > 0
        self.scales[key] = np.where(usable, scale, np.nan if usable.any() else 1.0)[:, None]
        return self.scales[key]


class ArrayMetric(TimeSeriesScorer):
    """A metric that averages one loss per series and step, then applies ``_finish``."""

    _divisor: str | None = None  # the attribute of ``Actuals`` that each loss is divided by
    _is_additive = True  # the score only grows with the sum of the cells
    _unit_power = 1  # of the target's unit, in the loss of a cell that is not scaled
    _past: tuple[TimeSeriesDataFrame, int] | None = None

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        """Return the losses ``[series, horizon]``, which are not finite where undefined."""
        raise NotImplementedError

    def _finish(self, average: Any) -> Any:
        return average

    def _cells(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        """Return the scaled and weighted losses ``[series, horizon]``."""
        with np.errstate(all="ignore"):
            losses = self._losses(actuals, forecast)
            if self._divisor is not None:
                losses = losses / getattr(actuals, self._divisor)
            return losses * actuals.weights

    def _value(self, actuals: Actuals, forecast: Forecast) -> Any:
        return self._finish(actuals.average(self._cells(actuals, forecast)))

    def _weights(self, horizon: int) -> np.ndarray:
        return np.ones((1, horizon)) if self.horizon_weight is None else self.horizon_weight

    def save_past_metrics(
        self,
        data_past: TimeSeriesDataFrame,
        target: Hashable = "target",
        seasonal_period: int = 1,
        **kwargs: Any,
    ) -> None:
        self._past = (data_past, seasonal_period)

    def clear_past_metrics(self) -> None:
        self._past = None

    def compute_metric(
        self,
        data_future: TimeSeriesDataFrame,
        predictions: TimeSeriesDataFrame,
        target: Hashable = "target",
        **kwargs: Any,
    ) -> float:
        rows = Rows.of(data_future.index)
        present = np.arange(rows.lengths.max()) < rows.lengths[:, None]

        def matrix(values: np.ndarray) -> np.ndarray:
            padded = np.full((*present.shape, *values.shape[1:]), np.nan)
            padded[present] = values[rows.order]
            return padded

        names = [name for name in predictions.columns if name != "mean"]
        if self.needs_quantile and not names:
            raise DataError(f'{self.name} needs quantile columns, such as "0.5", in predictions.')
        if predictions.isna().any(axis=None):
            raise DataError("The predictions hold missing values, so they cannot be scored.")
        point = predictions["mean"] if "mean" in predictions else predictions[names].median(axis=1)
        forecast = Forecast(
            matrix(point.to_numpy(float)),
            matrix(predictions[names].to_numpy(float)),
            tuple(float(name) for name in names),
        )
        past, period = self._past or (None, 1)
        history = None if past is None else _rows_as_panel(past, target, rows.ids)
        values = matrix(to_numbers(data_future[target]))
        weights = self._weights(present.shape[1])[:, : present.shape[1]]
        return float(self._value(Actuals(values, weights, history, period), forecast))


def works_on_arrays(metric: TimeSeriesScorer) -> TypeGuard[ArrayMetric]:
    """Tell whether a metric is a built-in one, or a subclass that overrides no public method."""
    hooks = ("compute_metric", "save_past_metrics", "clear_past_metrics")
    return all(getattr(type(metric), hook) is getattr(ArrayMetric, hook) for hook in hooks)


def is_scaled(metric: TimeSeriesScorer) -> TypeGuard[ArrayMetric]:
    """Tell whether the errors are divided by each series' own scale."""
    return getattr(metric, "_divisor", None) in ("absolute_scale", "squared_scale")


def is_additive(metric: TimeSeriesScorer) -> TypeGuard[ArrayMetric]:
    """Tell whether a metric grows with the sum of its cells' losses, and with nothing else."""
    return works_on_arrays(metric) and metric._is_additive


class HoldoutLoss:
    """The value of a built-in metric on one window, without the sign that scores have."""

    def __init__(self, metric: ArrayMetric, holdout: Fold, per_series: bool = False) -> None:
        period = metric.seasonal_period or holdout.history.axis.season_length
        # The horizon weights are those of the last steps, which are the ones that are scored.
        weights = metric._weights(holdout.horizon)
        weights = np.pad(weights, ((0, 0), (holdout.horizon - weights.shape[1], 0)))
        if metric.horizon_weight is not None and holdout.left_out is not None:
            # They keep a mean of 1 in a group of cells, whichever steps that holds.
            weights = weights / (
                nan_mean(np.where(holdout.left_out, np.nan, weights).ravel()) or np.nan
            )
        if holdout.weights is not None or holdout.units is not None:
            weights = weights * _relative_weights(metric, holdout, per_series)
        self._metric = metric
        self.actuals = Actuals(
            holdout.actual, weights, holdout.history, period, per_series, holdout.scales
        )

    def cells(self, forecast: Forecast) -> np.ndarray:
        return self._metric._cells(self.actuals, forecast)

    def value(self, forecast: Forecast) -> Any:
        return self._metric._value(self.actuals, forecast)


def _relative_weights(metric: ArrayMetric, holdout: Fold, per_series: bool) -> np.ndarray:
    """Return the weight of each value, with a mean of 1 over those that are scored together."""
    weights = np.where(
        np.isnan(holdout.actual), np.nan, 1.0 if holdout.weights is None else holdout.weights
    )
    if holdout.units is not None and not is_scaled(metric):
        weights = weights / holdout.units**metric._unit_power
    mean = np.reshape(nan_mean(weights if per_series else weights.ravel()), (-1, 1))
    return weights / np.where(mean > 0, mean, np.nan)


@contextlib.contextmanager
def scoring_on(metric: TimeSeriesScorer, holdout: Fold) -> Iterator[Score]:
    """Yield a function that scores forecasts of the holdout by any metric. Higher is better."""
    if works_on_arrays(metric):
        loss = HoldoutLoss(metric, holdout)
        yield lambda forecast: metric.sign * float(loss.value(forecast))
    else:
        with scoring_as_tables(metric, holdout) as score:
            yield score


def count_unscalable(metric: TimeSeriesScorer, holdout: Fold) -> int:
    """Count the series that a scaled metric leaves out because their history is constant."""
    if not is_scaled(metric):
        return 0
    return int(np.isnan(HoldoutLoss(metric, holdout).actuals.absolute_scale).sum())


def _rows_as_panel(table: TimeSeriesDataFrame, target: Hashable, ids: pd.Index) -> Panel:
    """Make a panel with one step per row, whatever the timestamps. A series may be empty."""
    rows = Rows.of(table.index)
    position = positions_in(rows.ids, ids)
    end = rows.bounds[position + 1]  # 0 for an absent series, whose position is -1
    begin = np.minimum(rows.bounds[position], end)
    values, zeros = to_numbers(table[target])[rows.order], np.zeros(len(ids), int)
    per_row, per_series = np.empty((len(values), 0)), np.empty((len(ids), 0))
    axis = TimeAxis("day", 1)
    return Panel(
        ids, values, per_row, per_row, per_series, begin, end, zeros, zeros, axis, Schema()
    )
