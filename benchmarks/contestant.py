"""Fit and forecast one exported panel with one library, in a process of its own.

The same lines drive Forecastle and AutoGluon; only the import differs. The file imports nothing
from this repository, because it also runs in AutoGluon's environment.
"""

from __future__ import annotations

import importlib
import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd


def main(panel: Path, output: Path, request: dict) -> None:
    library = importlib.import_module(request["module"])
    # Forecastle imports a class when it is first named, and imports are timed for neither.
    frame_class, predictor_class = library.TimeSeriesDataFrame, library.TimeSeriesPredictor
    settings = json.loads((panel / "settings.json").read_text())
    history = pd.read_parquet(panel / "history.parquet")
    static = pd.read_parquet(path) if (path := panel / "static.parquet").exists() else None
    future = None
    if settings["known_covariates_names"]:
        future = frame_class(pd.read_parquet(panel / "future.parquet"))

    with tempfile.TemporaryDirectory() as scratch:
        # AutoGluon always writes its models to disk; Forecastle does only when given a path.
        path = scratch if request["module"] != "forecastle" else None
        started = time.perf_counter()
        data = frame_class.from_data_frame(history, static_features_df=static)
        predictor = predictor_class(eval_metric="WQL", path=path, **settings)
        predictor.fit(data, **request["fit"])
        fitted = time.perf_counter()
        forecast = predictor.predict(data, known_covariates=future)
        forecast = pd.DataFrame(forecast).reset_index()
        timings = {"fit_s": fitted - started, "predict_s": time.perf_counter() - fitted}
        if request.get("keep"):
            predictor.save(output / "predictor")
        if request.get("latency"):
            timings["latency_s"] = _one_series_latency(library, predictor, data, future, scratch)

    forecast.to_parquet(output / "forecast.parquet", index=False)
    (output / "timings.json").write_text(json.dumps(timings))


def _one_series_latency(library, predictor, data, future, scratch: str) -> float:
    """Median time that a loaded predictor, held in memory, takes to forecast one series."""
    if library.__name__ == "forecastle":
        predictor.save(scratch)
    loaded = library.TimeSeriesPredictor.load(scratch)
    loaded.persist()
    seconds = []
    for item in data.item_ids[:11]:
        series, known = data.loc[[item]], None if future is None else future.loc[[item]]
        started = time.perf_counter()
        loaded.predict(series, known, use_cache=False)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[1:])


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), json.loads(sys.argv[3]))
