"""A backtest of a Dask DataFrame: fitted and scored on a sample, and forecast for every series."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.analysis.backtest_result import BacktestResult
from forecastle.analysis.walk_forward import WalkForward
from forecastle.evaluation.cross_validation import CUTOFF
from forecastle.evaluation.splits import Cut, is_built_in
from forecastle.io.columns import ITEM_ID, TIMESTAMP
from forecastle.serving import distributed
from forecastle.serving.distributed import WorkerForecaster
from forecastle.serving.forecaster import Forecaster


def backtest(run: WalkForward, frame: Any) -> BacktestResult:
    """Score on a sample. The result's ``forecasts`` are a Dask DataFrame for every series."""
    distributed.refuse(num_samples=run.num_samples, lifecycle=run.settings.lifecycle)
    distributed.refuse(splitter=None if is_built_in(run.splitter) else run.splitter)
    table, _ = distributed.sample_for_fit(run.settings, frame, run.cluster)
    walk = run.on(run.settings.frame(table), keep_fits=True)
    windows = {
        WorkerForecaster.of(fitted, None).on_one_core().forecaster: cuts
        for fitted, cuts in walk.fits.items()
    }
    result, fitted = walk.result, next(iter(walk.fits))
    frame, types = distributed.prepared(fitted, frame), result.forecasts.dtypes.to_dict()
    types[ITEM_ID], types[TIMESTAMP] = distributed.index_types(fitted, frame, types[TIMESTAMP])
    types[CUTOFF] = types[TIMESTAMP]
    result.forecasts = distributed.by_series(fitted, [frame], partial(_rows, windows), types)
    return result


def _rows(windows: dict[Forecaster, list[Cut]], data: Any) -> pd.DataFrame:
    """Forecast the windows of one partition, each with the fit that was made before it."""
    tables = []
    with log.verbosity(0):  # the data holds categories that the fits have not seen
        for forecaster, cuts in windows.items():
            fitted = forecaster.fitted
            panel = fitted.validator.panel(data)
            for cut in cuts:
                if len(fold := cut(panel)):
                    done = forecaster.backtest(fitted.best, [fold], use_cache=False)
                    tables.append(fitted.validator.decode(fitted.presented(done).table()))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
