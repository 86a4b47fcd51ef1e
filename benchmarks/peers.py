"""As ``contestant.py``, for StatsForecast, MLForecast and GluonTS, used as usual."""

from __future__ import annotations

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

Table = pd.DataFrame
_NAMES = {"id_col": "item_id", "time_col": "timestamp", "target_col": "target"}
_LEVELS = [20, 40, 60, 80]  # the central intervals whose ends are the deciles
_CORES = len(os.sched_getaffinity(0))


def _deciles(table: pd.DataFrame, model: str) -> pd.DataFrame:
    names = {model: "0.5"}
    for level in _LEVELS:
        names |= {f"{model}-lo-{level}": f"{0.5 - level / 200:.1f}"}
        names |= {f"{model}-hi-{level}": f"{0.5 + level / 200:.1f}"}
    return table.rename(columns=names)


def statsforecast(model: str) -> Callable:
    from statsforecast import StatsForecast, models

    def forecast(history: Table, future: Table, horizon: int, season: int, freq: str) -> Table:
        own = StatsForecast([getattr(models, model)(season_length=season)], freq, n_jobs=_CORES)
        return _deciles(
            own.forecast(horizon, history[[*_NAMES.values()]], level=_LEVELS, **_NAMES), model
        )

    return forecast


def mlforecast() -> Callable:
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean
    from mlforecast.target_transforms import LocalStandardScaler
    from mlforecast.utils import PredictionIntervals

    def forecast(history: Table, future: Table, horizon: int, season: int, freq: str) -> Table:
        own = MLForecast(
            {"trees": LGBMRegressor(verbosity=-1)},
            freq,
            lags=sorted({1, 2, 3, season, 2 * season, 3 * season}),
            lag_transforms={1: [RollingMean(season), RollingMean(4 * season)]},
            date_features=["dayofweek"],
            target_transforms=[LocalStandardScaler()],
            num_threads=_CORES,
        )
        known = list(future.columns[2:])
        both = pd.concat([history[[*_NAMES.values(), *known]], future], ignore_index=True)
        for name in both[known].select_dtypes(exclude="number"):
            both[name] = both[name].factorize()[0]
        history, future = both[: len(history)], both[len(history) :].drop(columns="target")
        intervals = PredictionIntervals(2, horizon)
        own.fit(history, static_features=[], dropna=False, prediction_intervals=intervals, **_NAMES)
        table = own.predict(horizon, level=_LEVELS, X_df=future if known else None)
        return _deciles(table, "trees")

    return forecast


def gluonts(model: str, epochs: int, context: int) -> Callable:
    import gluonts.torch
    import lightning
    from gluonts.dataset.pandas import PandasDataset
    from gluonts.torch.model.patch_tst import PatchTSTEstimator

    def forecast(history: Table, future: Table, horizon: int, season: int, freq: str) -> Table:
        period = freq.replace("QS", "Q").replace("MS", "M").replace("QE", "Q").replace("ME", "M")
        series = {
            str(item): pd.DataFrame(
                {"target": own["target"].to_numpy(np.float32)},
                pd.period_range(own["timestamp"].iloc[0], periods=len(own), freq=period),
            )
            for item, own in history.groupby("item_id")
        }
        build = partial(PatchTSTEstimator, patch_len=16)
        if model != "PatchTST":
            build = partial(getattr(gluonts.torch, f"{model}Estimator"), freq=period)
        lightning.seed_everything(1)
        with tempfile.TemporaryDirectory() as logs:
            trainer = {"max_epochs": epochs, "default_root_dir": logs, "enable_progress_bar": False}
            estimator = build(
                prediction_length=horizon,
                context_length=context,
                batch_size=64,
                trainer_kwargs=trainer,
            )
            predictor = estimator.train(data := PandasDataset(series), cache_data=True)
        ends, parts = history.groupby("item_id")["timestamp"].last(), []
        for (item, end), each in zip(ends.items(), predictor.predict(data, 250), strict=True):
            dates = pd.date_range(end, periods=horizon + 1, freq=freq)[1:]
            deciles = {f"0.{k}": each.quantile(k / 10) for k in range(1, 10)}
            parts.append(pd.DataFrame({"item_id": item, "timestamp": dates, **deciles}))
        return pd.concat(parts)

    return forecast


PEERS = {each.__name__: each for each in (statsforecast, mlforecast, gluonts)}


def main(panel: Path, output: Path, request: dict) -> None:
    forecast = PEERS[request["module"]](**request["fit"])  # imports are not timed
    settings = json.loads((panel / "settings.json").read_text())
    shape = (settings[key] for key in ("prediction_length", "eval_metric_seasonal_period", "freq"))
    history, started = pd.read_parquet(panel / "history.parquet"), time.perf_counter()
    if history["target"].isna().any():  # these libraries take no gaps
        history["target"] = history.groupby("item_id")["target"].ffill()
        history = history.dropna(subset="target")
    table = forecast(history, pd.read_parquet(panel / "future.parquet"), *shape)
    timings = {"fit_s": 0.0, "predict_s": time.perf_counter() - started}
    table.to_parquet(output / "forecast.parquet", index=False)
    (output / "timings.json").write_text(json.dumps(timings))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), json.loads(sys.argv[3]))
