"""What a nightly job relies on: that the time limit holds, and that an update is cheap."""

from __future__ import annotations

import itertools
import statistics
import tempfile
from pathlib import Path

from benchmarks import panels
from benchmarks.results import figures, record
from benchmarks.suite import prepare, run_suite, timed
from forecastle import TimeSeriesPredictor

_PRESETS = ("fast_training", "medium_quality", "high_quality", "best_quality")
NEW_STEPS = {"nn5_daily": 7, "m4_hourly": 24, "m3_monthly": 1, "orange_juice": 1}
_DAILY_PANELS, _NIGHTS = ("nn5_daily", "bike_sharing_daily"), 90


def deadlines(data: Path | None) -> None:
    for name in ("m4_hourly", "m4_yearly", "car_parts"):
        predictor, train, test = prepare(panels.load(name, data))
        for preset, limit in itertools.product(_PRESETS, (5, 20, 60)):
            seconds = timed(predictor.fit, train, presets=preset, time_limit=limit)[1]
            row = {"panel": name, "preset": preset, "limit": limit, "seconds": seconds}
            row |= {"held": seconds <= 1.05 * limit + 2, "WQL": -predictor.evaluate(test)["WQL"]}
            record("deadlines", [row], ["panel", "preset", "limit"])


def update(data: Path | None) -> None:
    """A predictor fitted a few steps ago and updated, against one fitted afresh."""
    for name, steps in NEW_STEPS.items():
        predictor, train, test = prepare(panels.load(name, data))
        fresh_seconds = timed(predictor.fit, train)[1]
        fresh = -predictor.evaluate(test)["WQL"]
        predictor.fit(train.slice_by_timestep(None, -steps))
        seconds = timed(predictor.update, train)[1]
        row = {
            "panel": name,
            "new_steps": steps,
            "fresh_seconds": fresh_seconds,
            "time_ratio": seconds / fresh_seconds,
            "WQL_ratio": -predictor.evaluate(test)["WQL"] / fresh,
        }
        record("update", [row], ["panel"])


def nightly(data: Path | None) -> None:
    """Ninety updates of one day each, against a fresh fit on all of the data."""
    for name in _DAILY_PANELS:
        predictor, train, test = prepare(panels.load(name, data))
        fresh = -predictor.fit(train).evaluate(test)["WQL"]
        with tempfile.TemporaryDirectory() as folder:
            start = train.slice_by_timestep(None, -_NIGHTS)
            predictor.fit(start).save(folder)
            seconds, sizes = [], []
            for night in range(-_NIGHTS, 0):
                rows = train.slice_by_timestep(night, night + 1 or None)
                predictor, loading = timed(TimeSeriesPredictor.load, folder)
                seconds.append(loading + timed(predictor.update, rows)[1])
                sizes.append(sum(file.stat().st_size for file in Path(folder).rglob("*")))
        third = _NIGHTS // 3
        figures(
            f"nightly_{name}",
            WQL_ratio=-predictor.evaluate(test)["WQL"] / fresh,
            seconds=statistics.mean(seconds),
            last_third_time_ratio=sum(seconds[-third:]) / sum(seconds[:third]),
            folder_growth=sizes[-1] / sizes[0],
            peak_folder_growth=max(sizes) / sizes[0],
            data_growth=len(train) / len(start),
        )


if __name__ == "__main__":
    run_suite(__doc__, deadlines, update, nightly)
