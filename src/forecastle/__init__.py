"""Probabilistic forecasts of many time series, with the model choice done for you."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from forecastle.analysis.backtest_result import BacktestResult
    from forecastle.errors import DataError, FitError, NotFittedError, StorageError
    from forecastle.io.frame import TimeSeriesDataFrame
    from forecastle.predictor import TimeSeriesPredictor

__version__ = "1.0.0"
__all__ = [
    "BacktestResult",
    "DataError",
    "FitError",
    "NotFittedError",
    "StorageError",
    "TimeSeriesDataFrame",
    "TimeSeriesPredictor",
]

_MODULES = ("losses", "metrics", "models", "monitoring", "planning", "space", "splitter")
_HOMES = dict.fromkeys(__all__, "errors") | {
    "BacktestResult": "analysis.backtest_result",
    "TimeSeriesDataFrame": "io.frame",
    "TimeSeriesPredictor": "predictor",
}


def __getattr__(name: str) -> Any:
    # Importing on first use keeps pandas out of `forecastle --help`.
    if name in _HOMES:
        return getattr(importlib.import_module(f"forecastle.{_HOMES[name]}"), name)
    if name in _MODULES:
        return importlib.import_module(f"forecastle.{name}")
    raise AttributeError(f"module 'forecastle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", *_MODULES]
