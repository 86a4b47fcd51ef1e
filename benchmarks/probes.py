"""Work that ``release.py`` times in a new process, using only what the first release offers."""

from __future__ import annotations

import json
import resource
import sys
from pathlib import Path

from benchmarks import panels
from benchmarks.suite import prepare, synthetic, timed
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor


def fit_sample(folder: str) -> dict:
    predictor = TimeSeriesPredictor(prediction_length=14, verbosity=0, path=folder)
    predictor.fit(synthetic(100_000, 150))
    return {}


def forecast_many(folder: str) -> dict:
    data = TimeSeriesDataFrame(synthetic(100_000, 150))
    seconds = timed(TimeSeriesPredictor.load(folder).predict, data)[1]
    return {
        "seconds": seconds,
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def fit_earlier(folder: str, data: str, name: str, steps: str) -> dict:
    predictor, train, _ = prepare(panels.load(name, Path(data)))
    seconds = timed(predictor.fit, train.slice_by_timestep(None, -int(steps)))[1]
    predictor.save(folder)
    return {"seconds": seconds}


def update(folder: str, data: str, name: str) -> dict:
    train = prepare(panels.load(name, Path(data)))[1]
    return {"seconds": timed(lambda: TimeSeriesPredictor.load(folder).update(train))[1]}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
