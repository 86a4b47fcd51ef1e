"""The forecast metrics, and the base class for your own. A higher score is always better."""

from forecastle.metrics.point import (
    BIAS,
    MAE,
    MAEB,
    MAPE,
    MASE,
    MSE,
    RMSE,
    RMSLE,
    RMSSE,
    SMAPE,
    WAPE,
    WAPEB,
)
from forecastle.metrics.quantile import MQL, SQL, WQL, Coverage
from forecastle.metrics.scorer import TimeSeriesScorer

__all__ = [
    "BIAS",
    "MAE",
    "MAEB",
    "MAPE",
    "MASE",
    "MQL",
    "MSE",
    "RMSE",
    "RMSLE",
    "RMSSE",
    "SMAPE",
    "SQL",
    "WAPE",
    "WAPEB",
    "WQL",
    "Coverage",
    "TimeSeriesScorer",
]
