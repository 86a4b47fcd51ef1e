"""Metrics of the quantile forecast. Each takes the mean over the quantile levels."""

from __future__ import annotations

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.metrics.array_metric import Actuals, ArrayMetric

_BLOCK_SERIES = 4096  # The errors of all series at once would double the forecast's memory.


class MQL(ArrayMetric):
    """Mean quantile loss, doubled so that it equals MAE for the median alone.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(**{"0.1": 4, "0.9": 7}).drop(columns="target")
    >>> round(MQL(prediction_length=2)(data, forecast), 3)
    -1.3
    """

    needs_quantile = True

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        # 2 * pinball(e) = |e| + (2q - 1) * e, and a product with a vector is the fastest mean.
        levels, total = np.array(forecast.levels), np.empty(actuals.values.shape)
        for start in range(0, len(total), _BLOCK_SERIES):
            rows = slice(start, start + _BLOCK_SERIES)
            flat = (actuals.values[rows, :, None] - forecast.quantiles[rows]).reshape(
                -1, len(levels)
            )
            sums = flat @ (2 * levels - 1) + np.abs(flat, out=flat) @ np.ones(len(levels))
            total[rows] = sums.reshape(total[rows].shape)
        return total / len(levels)


class WQL(MQL):
    """Total quantile loss over the total of the absolute actual values.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(**{"0.1": 4, "0.9": 7}).drop(columns="target")
    >>> round(WQL(prediction_length=2)(data, forecast), 3)
    -0.186
    """

    _divisor = "magnitude"


class SQL(MQL):
    """Mean quantile loss in units of each series' mean seasonal change.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(**{"0.1": 4, "0.9": 7}).drop(columns="target")
    >>> round(SQL(prediction_length=2)(data, forecast), 3)
    -0.65
    """

    _divisor = "absolute_scale"


class Coverage(ArrayMetric):
    """The share of actual values that lie between the lowest and the highest quantile.

    Parameters
    ----------
    prediction_length, seasonal_period, horizon_weight
        See ``TimeSeriesScorer``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesDataFrame
    >>> data = TimeSeriesDataFrame(pd.DataFrame({"step": range(4), "target": [4, 6, 5, 9]}))
    >>> forecast = data[2:].assign(**{"0.1": 4, "0.9": 7}).drop(columns="target")
    >>> round(Coverage(prediction_length=2)(data, forecast), 3)
    0.5
    """

    needs_quantile = True
    greater_is_better_internal = True
    _unit_power = 0

    def _losses(self, actuals: Actuals, forecast: Forecast) -> np.ndarray:
        low, high = forecast.quantiles.min(axis=-1), forecast.quantiles.max(axis=-1)
        inside = (low <= actuals.values) & (actuals.values <= high)
        return np.where(np.isnan(actuals.values), np.nan, inside)

    def _weights(self, horizon: int) -> np.ndarray:
        return np.ones((1, horizon))
