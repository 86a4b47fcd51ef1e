"""The default's seconds on large panels, beside those of another commit in the same run.

Each is measured in a process of its own, which uses only the public interface.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import rolling, tables
from benchmarks.results import LEVELS, figures
from benchmarks.suite import synthetic, timed
from forecastle import TimeSeriesPredictor

_HORIZON, _LENGTH, _FILE_SERIES, _SMALL_PANEL = 14, 150, 20_000, 200


def _one_series(predictor: TimeSeriesPredictor) -> float:
    tables = [synthetic(1, _LENGTH, first) for first in range(101)]
    return statistics.median(timed(predictor.predict, each)[1] for each in tables)


def _measure_here(folder: Path, own: Path) -> dict[str, float]:
    table = synthetic(100_000, _LENGTH + _HORIZON)
    step = np.arange(len(table)) % (_LENGTH + _HORIZON)
    history, actual = table[step < _LENGTH], table["target"].to_numpy()[step >= _LENGTH, None]
    predictor = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0)
    found = {"fit": timed(predictor.fit, history)[1]}
    forecast, found["predict"] = timed(predictor.predict, history)
    found["fit_and_predict"] = found["fit"] + found["predict"]
    error = actual - forecast.to_numpy()[:, 1:]
    found["WQL"] = 2 * (error * (LEVELS - (error < 0))).mean() / actual.mean()
    found["one_series"] = _one_series(predictor)
    found["partitioned"] = timed(predictor.predict_partitioned, folder, own)[1]
    found["update"] = timed(predictor.update, table[step == _LENGTH])[1]
    small = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0)
    found["one_series_of_a_small_panel"] = _one_series(small.fit(synthetic(_SMALL_PANEL, _LENGTH)))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="run this commit too")
    parser.add_argument("--series", type=int, default=1_000_000, help="for predict_partitioned")
    parser.add_argument("--here", nargs=2, type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return print(json.dumps(_measure_here(*options.here)))
    results = {}
    with tempfile.TemporaryDirectory() as name:
        (source := Path(name, "in")).mkdir()
        for first in range(0, options.series, _FILE_SERIES):
            synthetic(_FILE_SERIES, _LENGTH, first).to_parquet(source / f"{first}.parquet")
        for commit in dict.fromkeys([None, options.against]):
            command = [sys.executable, "-m", __spec__.name, "--here", source, f"{name}/{commit}"]
            environment = {**os.environ, "PYTHONPATH": str(rolling.library(commit))}
            printed = subprocess.check_output(command, cwd=rolling.ROOT, env=environment)
            results[commit or "here"] = json.loads(printed)
    figures("throughput", partitioned_series=options.series, **results["here"])
    if options.against:
        both = pd.DataFrame(results).rename_axis("seconds, or loss")
        tables.markdown("Beside the other", both.assign(ratio=both[options.against] / both["here"]))


if __name__ == "__main__":
    main()
