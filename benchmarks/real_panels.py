"""Time, memory and loss on large real panels, beside other libraries and another commit.

Each contestant runs in a process of its own, one after the other, so the machine must be idle.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import timeit
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import panels, rolling, tables, tasks
from benchmarks.accuracy import alone, ours, run
from benchmarks.measure import WORK
from benchmarks.panels import BenchmarkPanel
from benchmarks.results import figures, record
from benchmarks.suite import synthetic

TASKS, PANELS, LARGE = ("rossmann_1D", "walmart"), ("m4_hourly", "m4_yearly"), "daily_sums"
OURS = {"default": ours(), "instant": ours(presets="instant"), "PriorNet": alone("PriorNet")}
PEERS = {
    "StatsForecast": {"module": "statsforecast", "fit": {"model": "AutoTheta"}},
    "MLForecast": {"module": "mlforecast", "fit": {}},
}
# These run on a sample of each panel, since Chronos-2 would take hours for all of it.
SAMPLED = {"Chronos-2": alone("Chronos2"), "default, same sample": ours()}
_SAMPLED_SERIES, _LARGE_SERIES = 100, 50_000
_PIECE, _PIECE_HORIZON = 126, 14  # whole weeks, so that each piece keeps its weekly pattern


def load(name: str, data: Path, task_folders: list[Path]) -> BenchmarkPanel:
    if name in PANELS:
        return panels.load(name, data)
    if name == LARGE:
        return _daily_sums(task_folders)
    task = tasks.RollingTask.load(next(f for f in task_folders if name in tasks.index(f)), name)
    spec, season = task.spec, task.spec["seasonality"]
    known = spec["known_covariates"]
    return BenchmarkPanel(name, task.table, spec["freq"], task.horizon, season, known, task.static)


def _daily_sums(folders: list[Path]) -> BenchmarkPanel:
    """Cut every daily series into pieces that do not overlap, and add random pairs of them."""
    pieces = []
    for folder in folders:
        for name in (name for name, spec in tasks.index(folder).items() if spec["freq"] == "D"):
            for _, series in tasks.RollingTask.load(folder, name).table.groupby("item_id"):
                values = series["target"].to_numpy(float)[len(series) % _PIECE :]
                complete = [each for each in values.reshape(-1, _PIECE) if np.isfinite(each).all()]
                # One unit for all, or the loss would be that of the largest series alone.
                pieces += [each / (np.abs(each[:-_PIECE_HORIZON]).mean() + 1) for each in complete]
    first, second = np.random.default_rng(0).choice(np.array(pieces), (2, _LARGE_SERIES))
    table = synthetic(_LARGE_SERIES, _PIECE).assign(target=(first + second / 2).ravel())
    return BenchmarkPanel(LARGE, table, "D", _PIECE_HORIZON, 7)


def sample_of(panel: BenchmarkPanel) -> BenchmarkPanel:
    ids = panel.table["item_id"].drop_duplicates().sample(_SAMPLED_SERIES, random_state=0)
    table = panel.table[panel.table["item_id"].isin(ids)]
    return replace(panel, name=f"{panel.name}_sample", table=table)


def afresh(panel: BenchmarkPanel, name: str, request: dict, commit: str | None = None) -> dict:
    name = f"{name} at {commit}" if commit else name
    shutil.rmtree(WORK / "runs" / panel.name / name, ignore_errors=True)
    row = run(panel, name, {**request, "source": str(rolling.library(commit))}, cap=600)
    return row | {"series": panel.table["item_id"].nunique()}


def matrix_product_rate() -> float:
    """Return the GFLOPS at which this machine multiplies matrices in single precision."""
    matrix = np.ones((2048, 2048), np.float32)
    return 2 * 2048**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=5)) / 1e9


def command_seconds(commits: list[str | None]) -> dict[str, float]:
    """Return the least CPU time of ``forecastle forecast`` on a small file, run by turns."""
    command = [sys.executable, "-m", "forecastle", "forecast", "in.csv", "--horizon", "14"]
    sources, seconds = {commit: str(rolling.library(commit)) for commit in commits}, {}
    with tempfile.TemporaryDirectory() as folder:
        synthetic(3, 150).to_csv(Path(folder, "in.csv"), index=False)
        for commit in commits * 5:
            environment, before = {**os.environ, "PYTHONPATH": sources[commit]}, os.times()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            name, spent = f"command_seconds_{commit or 'here'}", sum(os.times()[2:4])
            seconds[name] = min(seconds.get(name, np.inf), spent - sum(before[2:4]))
    return seconds


def compare(results: pd.DataFrame, commit: str) -> None:
    """Print the other commit's figures over this one's, as geometric means over the panels."""
    results = results[results["panel"].isin(TASKS + PANELS)].set_index(["contestant", "panel"])
    measures = results[["seconds", "fit_s", "predict_s", "latency_s", "peak_mb", "WQL"]]
    ratios = {
        name: (measures.loc[f"{name} at {commit}"] / measures.loc[name]).apply(
            tables.geometric_mean_with_interval
        )
        for name in OURS
        if name in measures.index
    }
    tables.markdown(f"{commit} over this checkout", pd.DataFrame(ratios).T.rename_axis("model"))


def main() -> None:
    every, names = OURS | PEERS | SAMPLED, (*TASKS, *PANELS, LARGE)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the M4 panels")
    parser.add_argument("--tasks", type=Path, nargs="+", required=True, help="each holds tasks/")
    parser.add_argument("--against", metavar="COMMIT", help="run this commit too")
    parser.add_argument("--panels", nargs="+", choices=names, default=names)
    parser.add_argument("--contestants", nargs="+", choices=every, default=list(every))
    options = parser.parse_args()
    commits, rows = list(dict.fromkeys([None, options.against])), []
    for panel in (load(name, options.data, options.tasks) for name in options.panels):
        for name in options.contestants:
            if name in OURS:
                request = OURS[name] | {"latency": True}
                new = [afresh(panel, name, request, commit) for commit in commits]
            else:
                new = [afresh(sample_of(panel) if name in SAMPLED else panel, name, every[name])]
            record("real_panels", new, ["panel", "contestant"])
            rows += new
    figures("real_panels", gflops=matrix_product_rate(), **command_seconds(commits))
    if options.against:
        compare(pd.DataFrame(rows), options.against)


if __name__ == "__main__":
    main()
