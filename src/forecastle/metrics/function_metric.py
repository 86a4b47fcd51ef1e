"""Use a plain function of actual values and forecasts as a metric, as in scikit-learn."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.metrics.array_metric import Actuals, ArrayMetric


class FunctionMetric(ArrayMetric):
    """A metric that calls ``function(actual, forecast)`` with two flat arrays without gaps.

    A function does not declare which direction is better, or whether the mean or the median serves
    it best. Both are found by calling it on a few made-up values. It gets any weights as
    ``sample_weight``, if it has such a parameter.
    """

    _is_additive = False
    _unit_power = 0

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self._function = function
        self.__name__ = _name_of(function)
        actual = np.array([1.0, 2, 3, 4, 15, 35])  # skewed, so that the mean and median differ
        far_off = actual * np.tile([1e3, 1e-3], 3)
        mean, median = (np.full_like(actual, average(actual)) for average in (np.mean, np.median))
        try:
            perfect, bad, at_mean, at_median = (
                float(function(actual, forecast)) for forecast in (actual, far_off, mean, median)
            )
            perfect_for_double = float(function(2 * actual, 2 * actual))
            self.takes_weights = "sample_weight" in inspect.signature(function).parameters
        except Exception as error:  # A user's function may raise anything.
            raise ValueError(
                f"The metric {self.name} must take two arrays, the actual values and the "
                f"forecasts, and return one number. On a trial, it raised {error!r}."
            ) from error
        self.greater_is_better_internal = perfect > bad
        self.optimum = perfect if perfect == perfect_for_double else 0.0
        self.optimized_by_median = self.sign * at_median > self.sign * at_mean

    @property
    def name(self) -> str:
        return self.__name__

    def _value(self, actuals: Actuals, forecast: Forecast) -> Any:
        arrays = np.broadcast_arrays(actuals.values, forecast.mean, actuals.weights)
        if actuals.per_series:
            return np.array(list(map(self._on_scored_cells, *arrays)))
        return self._on_scored_cells(*arrays)

    def _on_scored_cells(self, actual: np.ndarray, point: np.ndarray, weights: np.ndarray) -> float:
        """Call the function without the values that are missing or have no weight."""
        if not (scored := np.isfinite(actual) & (weights > 0)).any():
            return np.nan
        is_weighted = self.takes_weights and (weights[scored] != 1).any()
        options = {"sample_weight": weights[scored]} if is_weighted else {}
        return float(self._function(actual[scored], point[scored], **options))


def _name_of(function: Any) -> str:
    """Return a function's name, with the keywords that ``functools.partial`` has given it."""
    if isinstance(function, functools.partial):
        keywords = ", ".join(f"{name}={value}" for name, value in function.keywords.items())
        return f"{_name_of(function.func)}({keywords})"
    return str(getattr(function, "__name__", type(function).__name__))
