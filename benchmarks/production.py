"""The forecast log in production: nights with kills and two writers, and a log of many rows."""

from __future__ import annotations

import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.results import LEVELS, figures
from benchmarks.suite import run_suite, synthetic
from forecastle import TimeSeriesPredictor
from forecastle.cli.main import main
from forecastle.monitoring import ForecastLog

_NIGHTS, _SERIES, _HISTORY, _HORIZON = 90, 20, 365, 14
_KILLED_SHARE = 1 / 3
_FINISHED = (0, 3)  # the exit codes of a command that has done its work


def _command(words: list[str]) -> None:
    sys.argv, sys.stdout = ["forecastle", *words, "--quiet"], Path(os.devnull).open("w")  # noqa: SIM115
    main()


class Writer:
    """A scheduler that runs the nightly commands, is killed at random moments, and tries again.

    The commands are forked from a process that has imported the libraries, so that the kills fall
    into their work and not into their imports.
    """

    def __init__(self, seed: int) -> None:
        self.random, self.kills = np.random.default_rng(seed), 0
        self.seconds: dict[str, float] = {}  # that each command took the last time
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(
            ["forecastle.cli.main", "forecastle.predictor", "forecastle.analysis.drift"]
        )

    def run(self, *words: object) -> None:
        name = str(words[0])
        while True:
            process = self.context.Process(target=_command, args=(list(map(str, words)),))
            process.start()
            started, is_doomed = time.monotonic(), self.random.random() < _KILLED_SHARE
            process.join(self.random.uniform(0, self.seconds.get(name, 1)) if is_doomed else None)
            process.kill()
            process.join()
            if process.exitcode in _FINISHED:
                self.seconds[name] = time.monotonic() - started
                return
            assert is_doomed, words
            assert process.exitcode < 0, words
            self.kills += 1

    def night(self, folder: Path, rows: Path, output: Path) -> None:
        self.run("update", folder, rows)
        self.run("predict", folder, "--with-origin", "-o", output)
        self.run("monitor", folder)


def nights(data: Path | None) -> None:
    """Let two schedulers run update, predict and monitor on one folder, on each of 90 nights."""
    sales = synthetic(_SERIES, _HISTORY + _NIGHTS)
    days, writers = sales["timestamp"].unique(), [Writer(0), Writer(1)]
    with tempfile.TemporaryDirectory() as top, ThreadPoolExecutor(2) as pool:
        folder, rows, issued, sizes = Path(top, "model"), Path(top, "rows.csv"), [], []
        outputs, log = [Path(top, f"{k}.parquet") for k in (0, 1)], folder / "forecasts.sqlite"
        predictor = TimeSeriesPredictor(prediction_length=_HORIZON, path=folder, verbosity=0)
        predictor.fit(sales[sales["timestamp"] < days[_HISTORY]], presets="instant")
        for day in days[_HISTORY:]:
            sales[sales["timestamp"] == day].to_csv(rows, index=False)
            list(pool.map(Writer.night, writers, [folder] * 2, [rows] * 2, outputs))
            issued += map(pd.read_parquet, outputs)
            files = [file for file in folder.rglob("*") if file.is_file() and file != log]
            sizes.append((sum(file.stat().st_size for file in files), log.stat().st_size))
        recorded, history = ForecastLog(log).forecasts(), predictor.load(folder).history()
        scored = ForecastLog(log).scores(history)["values"].iloc[0]
    keys = ["item_id", "origin", "timestamp", "mean"]
    wanted = pd.concat(issued).astype({"item_id": str})[keys].drop_duplicates()
    found = wanted.merge(recorded[keys].drop_duplicates(), how="left", indicator=True)
    saves, logs = np.array(sizes).T
    figures(
        "monitored_nights",
        kills=sum(writer.kills for writer in writers),
        issued_rows=len(wanted),
        recorded_rows=len(recorded),
        lost_rows=(found["_merge"] != "both").sum(),
        doubled_rows=recorded.duplicated(keys).sum(),
        lost_values=len(sales) - len(history),
        scored_over_due=scored / (_SERIES * np.minimum(np.arange(_NIGHTS), _HORIZON).sum()),
        data_growth=len(sales) / (_SERIES * (_HISTORY + 1)),
        save_growth=saves[-1] / saves[1],
        peak_save_growth=saves.max() / saves[1],
        last_month_save_growth=saves[-1] / saves[-31],
        log_bytes_per_row=logs[-1] / len(recorded),
    )


def _scored(log: Path, actuals: Path, by: str | None) -> tuple[float, float, int]:
    """Return the CPU seconds, the peak megabytes of this process and the number of values."""
    started = time.process_time()
    values = ForecastLog(log).scores(actuals, by=by).query("label == 'forecast'")["values"].sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return time.process_time() - started, peak, values


def large_log(data: Path | None) -> None:
    """Score logs of one and ten million rows with nine quantiles, each in a process of its own."""
    series, horizon, origins = 10_000, 10, 100
    sales = synthetic(series, origins + horizon + 1)
    days, results = sales["timestamp"].unique(), {}
    with tempfile.TemporaryDirectory() as top:
        sales.to_parquet(actuals := Path(top, "sales.parquet"))
        logs, started = {1: Path(top, "1.sqlite"), 10: Path(top, "10.sqlite")}, time.process_time()
        for number, origin in enumerate(days[:origins], 1):
            rows = sales[sales["timestamp"].between(days[number], days[number + horizon - 1])]
            mean = 1.1 * rows["target"]
            quantiles = {str(level): (0.5 + level) * mean for level in LEVELS}
            forecast = rows.drop(columns="target").assign(mean=mean, **quantiles)
            ForecastLog(logs[10]).record(forecast, origin=origin)
            if number == origins // 10:
                shutil.copy(logs[10], logs[1])
        results["record_seconds_per_million"] = (time.process_time() - started) / 10
        for by in (None, "lag"):
            seconds, name = {}, by or "all"
            for millions, log in logs.items():
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    seconds[millions], peak, values = pool.submit(
                        _scored, log, actuals, by
                    ).result()
                assert values == millions * 10**6
            results |= {
                f"{name}_seconds": seconds[10],
                f"{name}_time_ratio": seconds[10] / seconds[1],
                f"{name}_peak_mb": peak,
            }
    figures("large_log", **results)


if __name__ == "__main__":
    run_suite(__doc__, nights, large_log)
