"""What the smaller benchmarks share: a command line, a stopwatch and a scored fit."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.panels import BenchmarkPanel
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor


def run_suite(description: str | None, *benchmarks: Callable[[Path | None], None]) -> None:
    by_name = {each.__name__: each for each in benchmarks}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a folder of Parquet panels with an index.json")
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    options = parser.parse_args()
    for name in options.only:
        by_name[name](options.data)


def timed(work: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(*args, **kwargs), time.perf_counter() - started


def prepare(
    panel: BenchmarkPanel, **settings: Any
) -> tuple[TimeSeriesPredictor, TimeSeriesDataFrame, TimeSeriesDataFrame]:
    """An unfitted predictor, the history, and the full series."""
    predictor = TimeSeriesPredictor(
        known_covariates_names=panel.known_covariates,
        prediction_length=panel.horizon,
        freq=panel.freq,
        eval_metric_seasonal_period=panel.season_length,
        verbosity=0,
        **settings,
    )
    return predictor, *TimeSeriesDataFrame(panel.table, panel.static).train_test_split(
        panel.horizon
    )


def synthetic(series: int, length: int, first: int = 0) -> pd.DataFrame:
    """Daily sales with a weekly season and a wandering level."""
    random = np.random.default_rng(first)
    phase = np.arange(length) + random.integers(0, 7, (series, 1))
    logs = random.normal(3, 1, (series, 1)) + 0.3 * np.sin(2 * np.pi * phase / 7)
    logs += random.normal(0, 0.2 / length**0.5, logs.shape).cumsum(1) + random.normal(
        0, 0.1, logs.shape
    )
    return pd.DataFrame(
        {
            "item_id": np.arange(first, first + series).repeat(length),
            "timestamp": np.tile(pd.date_range("1900-01-01", periods=length), series),
            "target": np.exp(logs).ravel().round(2),
        }
    )
