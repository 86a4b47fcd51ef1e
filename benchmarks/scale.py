"""Time and peak memory, workers included, as the data grows and beside other libraries."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

from benchmarks.accuracy import ours, peer, run
from benchmarks.measure import WORK
from benchmarks.panels import BenchmarkPanel
from benchmarks.results import figures, record
from benchmarks.suite import run_suite, synthetic, timed
from forecastle import TimeSeriesPredictor

_HORIZON = 14
_SHAPES = (
    (1000, 150),
    (10_000, 150),
    (100_000, 150),
    (1000, 1500),
    (1000, 15_000),
    (5, 10_000),
    (5, 100_000),
)


_PEER_SERIES = 5000  # the models that are fitted to each series take minutes for more
_CONTESTANTS = {
    "floor": {"module": "floor", "fit": {}},
    "instant": ours(presets="instant"),
    "medium_quality": ours(presets="medium_quality"),
    "SeasonalNaive": {"module": "statsforecast", "fit": {"model": "SeasonalNaive"}},
    "AutoETS": {"module": "statsforecast", "fit": {"model": "AutoETS"}},
    "MLForecast": {"module": "mlforecast", "fit": {}},
    "AutoGluon": peer(presets="fast_training", time_limit=120),
}


def _afresh(series: int, length: int, name: str, request: dict) -> dict:
    table = synthetic(series, length + _HORIZON)
    panel = BenchmarkPanel(f"synthetic_{series}x{length}", table, "D", _HORIZON, 7)
    shutil.rmtree(WORK / "runs" / panel.name / name, ignore_errors=True)
    return run(panel, name, request, 900)


def growth(data: Path | None) -> None:
    for series, length in _SHAPES:
        result = _afresh(series, length, "medium_quality", _CONTESTANTS["medium_quality"])
        row = {key: result[key] for key in ("fit_s", "predict_s", "peak_mb", "WQL")}
        record("growth", [{"series": series, "length": length, **row}], ["series", "length"])


def report(data: Path | None) -> None:
    table = synthetic(100_000, 150)
    predictor = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0).fit(table)
    with tempfile.TemporaryDirectory() as folder:
        path, seconds = timed(predictor.report, table, Path(folder, "report.html"))
        figures("report", seconds=seconds, megabytes=path.stat().st_size / 1e6)


def peers(data: Path | None) -> None:
    for name, request in _CONTESTANTS.items():
        result = _afresh(_PEER_SERIES, 150, name, request)
        row = {key: result.get(key) for key in ("contestant", "seconds", "peak_mb", "WQL")}
        record("peers", [row], ["contestant"])


if __name__ == "__main__":
    run_suite(__doc__, growth, peers, report)
