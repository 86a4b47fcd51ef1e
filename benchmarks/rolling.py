"""Fit once and forecast each window of a task, in a process of its own, and print the scores.

It uses only what the first release offers, so that any release can be put on the path.
"""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path

import pandas as pd

from benchmarks.tasks import KEYS, RollingTask


def main(data: Path, name: str, fit: dict) -> None:
    task, deciles = RollingTask.load(data, name), []
    seconds = {"fit_s": 0.0, "predict_s": 0.0}
    started = time.perf_counter()
    from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor

    predictor = TimeSeriesPredictor(
        prediction_length=task.horizon,
        known_covariates_names=task.spec["known_covariates"],
        eval_metric=task.metric,
        eval_metric_seasonal_period=task.spec["seasonality"],
        verbosity=0,
    )
    seconds["import_s"] = time.perf_counter() - started
    for history, future in task.windows():
        frame = TimeSeriesDataFrame(history, task.static)
        if not predictor.is_fit:
            started = time.perf_counter()
            predictor.fit(frame, **fit)
            seconds["fit_s"] = time.perf_counter() - started
        started = time.perf_counter()
        forecast = predictor.predict(frame, future)
        seconds["predict_s"] += time.perf_counter() - started
        rows = pd.MultiIndex.from_frame(future[KEYS])
        deciles.append(forecast.drop(columns="mean").loc[rows].to_numpy())
    scores = task.score(deciles)
    print(json.dumps({"loss": scores[task.metric], **scores, **seconds, "series": frame.num_items}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3]))
