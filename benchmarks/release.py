"""Time and error of this checkout, as ratios to a release that is run beside it."""

from __future__ import annotations

import argparse
import compileall
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tables, tasks
from benchmarks.measure import WORK
from benchmarks.operations import NEW_STEPS
from benchmarks.results import RESULTS, figures, record
from benchmarks.suite import synthetic, timed

ROOT = Path(__file__).parents[1]


def checked_out(commit: str) -> Path:
    if not (home := WORK / "releases" / commit).exists():
        archive = subprocess.check_output(["git", "archive", commit, "src", "presets"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(home, filter="data")
    return home


def measured(tree: Path, module: str, *arguments: object) -> dict:
    """What a module of the benchmarks prints, in a new process with that tree's library."""
    environment = {**os.environ, "PYTHONPATH": str(tree / "src"), "HF_HUB_OFFLINE": "1"}
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))


def _on_tasks(options: argparse.Namespace, names: list[str], old: str, *new: str) -> None:
    for name in names:
        rows = []
        for tree, preset in [(checked_out(options.commit), old), *((ROOT, each) for each in new)]:
            run = measured(tree, "rolling", options.tasks, name, json.dumps({"presets": preset}))
            run["seconds"] = run["fit_s"] + run["predict_s"]
            rows.append({"task": name, "preset": preset, **run})
        before = {f"release_{key}": rows[0][key] for key in ("loss", "seconds", "import_s")}
        results = record("release", [row | before for row in rows[1:]], ["task", "preset"])
    _report(results)


def _report(results: pd.DataFrame) -> None:
    results = results.reset_index(drop=True)
    old, new = (results[f"{k}seconds"] + results[f"{k}import_s"] for k in ("release_", ""))
    ratios = {
        "times faster": results["release_seconds"] / results["seconds"],
        "with the import": old / new,
        "error": results["loss"] / results["release_loss"],
    }
    logs, single = np.log(pd.DataFrame(ratios)), results["series"] == 1
    for title, chosen in {"All tasks": slice(None), "One series": single, "More": ~single}.items():
        tables.markdown(title, np.exp(logs[chosen].groupby(results["preset"]).mean()))


def default(options: argparse.Namespace) -> None:
    specs = tasks.index(options.tasks)
    names = [name for name, spec in specs.items() if spec["benchmark"] == tasks.FEV]
    _on_tasks(options, names, "medium_quality", "medium_quality", "instant")


def high_quality(options: argparse.Namespace) -> None:
    """On the five tasks where the release's default was slowest, which ``default`` has recorded."""
    runs = pd.read_csv(RESULTS / "release.csv").query("preset == 'medium_quality'")
    slowest = runs.nlargest(5, "release_seconds")["task"].tolist()
    _on_tasks(options, slowest, "high_quality", "high_quality")


def many_series(options: argparse.Namespace) -> None:
    runs = []
    for tree in (checked_out(options.commit), ROOT):
        with tempfile.TemporaryDirectory() as folder:
            measured(tree, "probes", "fit_sample", folder)
            runs.append(measured(tree, "probes", "forecast_many", folder))
    figures("many_series", **runs[1], **{f"release_{k}": v for k, v in runs[0].items()})


def update(options: argparse.Namespace) -> None:
    """Loading, updating and saving, against the release's fit."""
    for name, steps in NEW_STEPS.items():
        with tempfile.TemporaryDirectory() as home:
            old, new, panel = f"{home}/old", f"{home}/new", (options.data, name)
            fit = measured(checked_out(options.commit), "probes", "fit_earlier", old, *panel, steps)
            measured(ROOT, "probes", "fit_earlier", new, *panel, steps)
            seconds = measured(ROOT, "probes", "update", new, *panel)["seconds"]
        figures(f"update_{name}", seconds=seconds, ratio=seconds / fit["seconds"])


def command_line(options: argparse.Namespace) -> None:
    """One monthly series from start to exit, against importing pandas and scipy.linalg."""
    with tempfile.TemporaryDirectory() as folder:
        months = pd.date_range("2015-01-01", periods=120, freq="MS")
        synthetic(1, 120).assign(timestamp=months).to_csv(path := f"{folder}/a.csv", index=False)
        own = ["-m", "forecastle", "forecast", path, "--horizon", "12", "--preset", "instant"]
        pairs = [
            [
                timed(subprocess.run, [sys.executable, *each], capture_output=True, check=True)[1]
                for each in (own, ["-c", "import pandas, scipy.linalg"])
            ]
            for _ in range(9)
        ]
    seconds, reference = map(statistics.median, zip(*pairs, strict=True))
    figures("command_line", seconds=seconds, reference_seconds=reference, ratio=seconds / reference)


def main() -> None:
    every = {f.__name__: f for f in (default, high_quality, many_series, update, command_line)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="ea163d5", help="the release")
    parser.add_argument("--tasks", type=Path, required=True, help="the folder of the tasks")
    parser.add_argument("--data", type=Path, required=True, help="the folder of the panels")
    parser.add_argument("--only", nargs="+", choices=every, default=list(every))
    options = parser.parse_args()
    for tree in (checked_out(options.commit), ROOT):
        compileall.compile_dir(tree / "src", quiet=1)  # as an install does
    for name in options.only:
        every[name](options)


if __name__ == "__main__":
    main()
