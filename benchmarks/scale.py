"""Time and peak memory, workers included, as the data grows."""

from __future__ import annotations

import tempfile
from pathlib import Path

from benchmarks.panels import BenchmarkPanel
from benchmarks.real_panels import OURS, afresh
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


def growth(data: Path | None) -> None:
    for series, length in _SHAPES:
        table = synthetic(series, length + _HORIZON)
        panel = BenchmarkPanel(f"synthetic_{series}x{length}", table, "D", _HORIZON, 7)
        result = afresh(panel, "default", OURS["default"])
        row = {key: result[key] for key in ("fit_s", "predict_s", "peak_mb", "WQL")}
        record("growth", [{"series": series, "length": length, **row}], ["series", "length"])


def report(data: Path | None) -> None:
    table = synthetic(100_000, 150)
    predictor = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0).fit(table)
    with tempfile.TemporaryDirectory() as folder:
        path, seconds = timed(predictor.report, table, Path(folder, "report.html"))
        figures("report", seconds=seconds, megabytes=path.stat().st_size / 1e6)


if __name__ == "__main__":
    run_suite(__doc__, growth, report)
