"""Metrics of the point forecast, which is the "mean" column."""

from __future__ import annotations

from typing import Any

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.errors import DataError
from forecastle.metrics.array_metric import Actuals, ArrayMetric


class MAE(ArrayMetric):
    """Mean absolute error.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(MAE(prediction_length=2)(data, forecast), 3)
    -2.0
    """

    optimized_by_median = True
    equivalent_tabular_regression_metric = "mean_absolute_error"

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        return np.abs(forecast.mean - actuals.values)


class WAPE(MAE):
    """Total absolute error over the total of the absolute actual values.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(WAPE(prediction_length=2)(data, forecast), 3)
    -0.286
    """

    _divisor = "magnitude"


class MASE(MAE):
    """Mean absolute error in units of each series' mean seasonal change.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(MASE(prediction_length=2)(data, forecast), 3)
    -1.0
    """

    _divisor = "absolute_scale"


class MAPE(MAE):
    """Mean absolute error relative to the actual value. Zeros are left out.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(MAPE(prediction_length=2)(data, forecast), 3)
    -0.267
    """

    equivalent_tabular_regression_metric = "mean_absolute_percentage_error"
    _unit_power = 0

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        return super()._losses(actuals, forecast) / np.abs(actuals.values)


class SMAPE(MAE):
    """Mean absolute error relative to the mean size of actual value and forecast.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(SMAPE(prediction_length=2)(data, forecast), 3)
    -0.291
    """

    equivalent_tabular_regression_metric = "symmetric_mean_absolute_percentage_error"
    _unit_power = 0

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        size = (np.abs(actuals.values) + np.abs(forecast.mean)) / 2
        return super()._losses(actuals, forecast) / size


class MSE(ArrayMetric):
    """Mean squared error.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(MSE(prediction_length=2)(data, forecast), 3)
    -5.0
    """

    equivalent_tabular_regression_metric = "mean_squared_error"
    _unit_power = 2

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        return np.square(forecast.mean - actuals.values)


class RMSE(MSE):
    """Root mean squared error.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(RMSE(prediction_length=2)(data, forecast), 3)
    -2.236
    """

    equivalent_tabular_regression_metric = "root_mean_squared_error"

    def _finish(self, average: Any) -> Any:
        return np.sqrt(average)


class RMSSE(RMSE):
    """Root mean squared error in units of each series' mean squared seasonal change.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(RMSSE(prediction_length=2)(data, forecast), 3)
    -1.118
    """

    _divisor = "squared_scale"


class RMSLE(RMSE):
    """Root mean squared error of ``log(1 + value)``. Negative forecasts count as zero.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(RMSLE(prediction_length=2)(data, forecast), 3)
    -0.275
    """

    equivalent_tabular_regression_metric = "mean_absolute_error"
    _unit_power = 0

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        if (actuals.values < 0).any():
            raise DataError("RMSLE is undefined for negative values. Choose another metric.")
        return np.square(np.log1p(np.maximum(forecast.mean, 0)) - np.log1p(actuals.values))


class BIAS(ArrayMetric):
    """Mean of forecast minus actual value, with its sign. For evaluation only.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(BIAS(prediction_length=2)(data, forecast), 3)
    -1.0
    """

    greater_is_better_internal = True
    _is_additive = False

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        return forecast.mean - actuals.values


class MAEB(BIAS):
    """Mean absolute error plus the size of the bias.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(MAEB(prediction_length=2)(data, forecast), 3)
    -3.0
    """

    greater_is_better_internal = False
    equivalent_tabular_regression_metric = "mean_squared_error"

    def _value(self, actuals: Actuals, forecast: Forecast) -> Any:
        errors = self._cells(actuals, forecast)
        return actuals.average(np.abs(errors)) + abs(actuals.average(errors))


class WAPEB(MAEB):
    """MAEB over the mean of the absolute actual values.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(mean=6).drop(columns="target")
    >>> round(WAPEB(prediction_length=2)(data, forecast), 3)
    -0.429
    """

    _divisor = "magnitude"
