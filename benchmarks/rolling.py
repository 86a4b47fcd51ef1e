"""Fit once and forecast each window of a task, in a process of its own.

The process uses only the public interface, so that any commit's library can be put on its path.
"""

from __future__ import annotations

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.measure import WORK
from benchmarks.tasks import KEYS, RollingTask, predictor_for

ROOT = Path(__file__).parents[1]


def commit() -> str:
    """That of this checkout, with a "+" if the library has been edited since."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()

    edited = git("status", "--porcelain", "src", "presets")
    return git("rev-parse", "--short", "HEAD") + ("+" if edited else "")


def library(at: str | None = None) -> Path:
    """The source of a commit, or of this checkout, compiled as an install would compile it."""
    home = ROOT if at is None else WORK / "commits" / at
    if not home.exists():
        archive = subprocess.check_output(["git", "archive", at, "src", "presets"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(home, filter="data")
    compileall.compile_dir(home / "src", quiet=1)
    return home / "src"


def run(source: Path, data: Path, name: str, fit: dict, settings: dict | None = None) -> dict:
    """The task's scores and seconds, for these arguments of ``fit`` and of the predictor."""
    environment = {**os.environ, "PYTHONPATH": str(source), "HF_HUB_OFFLINE": "1"}
    request = json.dumps([str(data.resolve()), name, fit, settings or {}])
    command = [sys.executable, "-m", "benchmarks.rolling", request]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))


def run_here(data: str | Path, name: str, fit: dict, settings: dict) -> dict:
    from forecastle import TimeSeriesDataFrame

    task, deciles = RollingTask.load(Path(data), name), []
    seconds = {"fit_s": 0.0, "predict_s": 0.0}
    predictor = predictor_for(task, **settings)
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
    return {"loss": scores[task.metric], **scores, **seconds}


if __name__ == "__main__":
    print(json.dumps(run_here(*json.loads(sys.argv[1]))))
