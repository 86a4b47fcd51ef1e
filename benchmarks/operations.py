"""What a nightly job relies on: that the time limit holds, and that an update is cheap."""

from __future__ import annotations

import itertools
from pathlib import Path

from benchmarks import panels
from benchmarks.results import record
from benchmarks.suite import prepare, run_suite, timed

_PRESETS = ("fast_training", "medium_quality", "high_quality", "best_quality")


def deadlines(data: Path | None) -> None:
    for name in ("m4_hourly", "m4_yearly", "car_parts"):
        predictor, train, test = prepare(panels.load(name, data))
        for preset, limit in itertools.product(_PRESETS, (5, 20, 60)):
            seconds = timed(predictor.fit, train, presets=preset, time_limit=limit)[1]
            row = {"panel": name, "preset": preset, "limit": limit, "seconds": seconds}
            row |= {"held": seconds <= 1.05 * limit + 2, "WQL": -predictor.evaluate(test)["WQL"]}
            record("deadlines", [row], ["panel", "preset", "limit"])


def update(data: Path | None) -> None:
    """A predictor fitted a few steps ago and updated, against one fitted afresh.

    The process has already made a forecast, so PyTorch and LightGBM are loaded.
    """
    for name, steps in (
        ("nn5_daily", 7),
        ("m4_hourly", 24),
        ("m3_monthly", 1),
        ("orange_juice", 1),
    ):
        predictor, train, test = prepare(panels.load(name, data))
        fresh_seconds = timed(predictor.fit, train)[1]
        fresh = -predictor.evaluate(test)["WQL"]
        seconds = timed(predictor.fit(train.slice_by_timestep(None, -steps)).update, train)[1]
        row = {
            "panel": name,
            "new_steps": steps,
            "seconds": seconds,
            "fresh_seconds": fresh_seconds,
        }
        row |= {
            "time_ratio": seconds / fresh_seconds,
            "WQL_ratio": -predictor.evaluate(test)["WQL"] / fresh,
        }
        record("update", [row], ["panel"])


if __name__ == "__main__":
    run_suite(__doc__, deadlines, update)
