"""Time and peak memory, workers included, as the data grows."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

from benchmarks.accuracy import ours, run
from benchmarks.measure import watch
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


def growth(data: Path | None) -> None:
    for series, length in _SHAPES:
        table = synthetic(series, length + _HORIZON)
        panel = BenchmarkPanel(f"synthetic_{series}x{length}", table, "D", _HORIZON, 7)
        result = run(panel, "medium_quality", ours(presets="medium_quality", time_limit=300), 900)
        row = {key: result[key] for key in ("fit_s", "predict_s", "peak_mb", "WQL")}
        record("growth", [{"series": series, "length": length, **row}], ["series", "length"])


def report(data: Path | None) -> None:
    table = synthetic(100_000, 150)
    predictor = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0).fit(table)
    with tempfile.TemporaryDirectory() as folder:
        path, seconds = timed(predictor.report, table, Path(folder, "report.html"))
        figures("report", seconds=seconds, megabytes=path.stat().st_size / 1e6)


def million_series(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").mkdir()
        for first in range(0, 1_000_000, 20_000):
            synthetic(20_000, 150, first).to_parquet(folder / "in" / f"{first}.parquet")
        predictor = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0)
        predictor.fit(synthetic(2000, 150), presets="fast_training").save(folder / "predictor")
        paths = (str(folder / each) for each in ("predictor", "in", "out"))
        usage = watch(
            [sys.executable, "-m", "forecastle", "predict-partitioned", *paths],
            folder / "log",
            3600,
        )
        if usage.error is not None:
            raise SystemExit((folder / "log").read_text())
        figures(
            "million_series",
            seconds=usage.seconds,
            peak_mb=usage.peak_mb,
            files=len(list(folder.glob("out/*"))),
        )


if __name__ == "__main__":
    run_suite(__doc__, growth, report, million_series)
