"""Processes that save, update and load one folder at once, and are killed at random moments."""

from __future__ import annotations

import collections
import contextlib
import itertools
import multiprocessing
import random
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.results import figures
from benchmarks.suite import synthetic
from forecastle import TimeSeriesPredictor

_STEPS = 40
_MODELS = {"Naive": {}, "SeasonalNaive": {}}
_ROLES = ("update", "update", "save", "load")


def _work(role: str, number: int, home: Path, first_day: int) -> None:
    """Until it is killed. A row is acknowledged in a file once ``update`` has returned."""
    with (home / "journal").open("a", buffering=1) as journal:
        for day in itertools.count(first_day):
            try:
                predictor = TimeSeriesPredictor.load(home / "updated", num_cpus=1)
                TimeSeriesPredictor.load(home / "saved")
                if role == "update":
                    date = pd.Timestamp("1900-01-01") + pd.Timedelta(days=day)
                    row = {"item_id": [number], "timestamp": [date], "target": [float(day)]}
                    predictor.update(pd.DataFrame(row))
                    journal.write(f"row {number} {day}\n")
                if role == "save" or number == 0:  # a plain save replaces, so it has its own folder
                    predictor.save(home / "saved", only_best=day % 2 == 0)
            except Exception as error:
                journal.write(f"error {error!r}\n")


def _journal(home: Path, kind: str) -> Iterator[list[str]]:
    lines = (line.split() for line in (home / "journal").read_text().splitlines())
    return (words[1:] for words in lines if words[0] == kind)


def torment(home: Path, rounds: int, seed: int = 0) -> dict[str, int]:
    draw, tally = random.Random(seed), collections.Counter(rounds=rounds)
    predictor = TimeSeriesPredictor(prediction_length=3, verbosity=0, num_cpus=1, clean=False)
    predictor.fit(synthetic(2, _STEPS), hyperparameters=_MODELS, num_val_windows=2)
    predictor.save(home / "updated")
    predictor.save(home / "saved")
    (home / "journal").touch()
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.suite", "forecastle.predictor"])
    for turn in range(rounds):
        next_day = {int(number): int(day) + 1 for number, day in _journal(home, "row")}
        processes = [
            context.Process(target=_work, args=(role, k, home, next_day.get(k, _STEPS)))
            for k, role in enumerate(_ROLES)
        ]
        for process in processes:
            process.start()
        patience = time.monotonic() + 60 * (turn == 0)  # so that a slow machine shows something
        while not any(_journal(home, "row")) and time.monotonic() < patience:
            time.sleep(0.05)
        for process in draw.sample(processes, len(processes)):
            time.sleep(draw.uniform(0.05, 0.35))
            process.kill()
            process.join()
        tally["failed_loads"] += 1
        with contextlib.suppress(Exception):
            TimeSeriesPredictor.load(home / "saved").predict(synthetic(2, _STEPS))
            history = TimeSeriesPredictor.load(home / "updated")._fitted.history
            tally["failed_loads"] -= 1
            rows = [(int(number), int(day)) for number, day in _journal(home, "row")]
            tally["acknowledged_rows"] = len(rows)
            tally["lost_rows"] += sum(
                not np.array_equal(history.series(number)[day : day + 1], [day])
                for number, day in rows
            )
    tally["errors"] = len(list(_journal(home, "error")))
    return tally


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        figures("sharing", **torment(Path(folder), rounds=200))
