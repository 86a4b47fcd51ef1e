"""What ``forecastle serve`` adds to a forecast, and whether requests fail across updates."""

from __future__ import annotations

import contextlib
import json
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.results import figures
from benchmarks.suite import run_suite, synthetic, timed
from forecastle import TimeSeriesPredictor

_REQUESTS, _WARM_UP = 300, 10
_CLIENTS, _UPDATES = 4, 5
_PAUSE_SECONDS = 0.05  # of each client between its requests, which bounds the load


@contextlib.contextmanager
def serving(folder: str) -> Iterator[tuple[psutil.Process, int]]:
    """Run the command on a free port of the loopback address. Yield its process and that port."""
    command = [sys.executable, "-m", "forecastle", "serve", folder, "--port", "0"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen(command, **pipes) as process:
        try:
            found = (re.search(r"127\.0\.0\.1:(\d+)", line) for line in process.stderr)
            yield process, int(next(filter(None, found))[1])
        finally:
            process.terminate()


def body_of(series: pd.DataFrame | None) -> bytes:
    rows = "null" if series is None else series.to_json(orient="records", date_format="iso")
    return f'{{"data": {rows}}}'.encode()


def ask(connection: HTTPConnection, body: bytes) -> dict:
    connection.request("POST", "/forecast", body)
    if (response := connection.getresponse()).status != 200:
        raise HTTPException(response.read())
    return json.loads(response.read())


def latency(data: Path | None) -> None:
    """Forecast one series with the default ensemble, by ``predict`` and by a request in turn.

    Each posted series is a new one, so that neither side finds it in its cache. ``predict`` gets a
    table that is already typed, and a request's time includes reading its answer.
    """
    with tempfile.TemporaryDirectory() as folder:
        TimeSeriesPredictor(prediction_length=14, path=folder, verbosity=0).fit(synthetic(1, 1000))
        predictor = TimeSeriesPredictor.load(folder)
        with serving(folder) as (process, port):
            connection = HTTPConnection("127.0.0.1", port)
            for name, length in {"stored": 0, "100_rows": 100, "1000_rows": 1000}.items():
                direct, served, direct_cpu = [], [], 0.0
                for number in range(-_WARM_UP, _REQUESTS):
                    if number == 0:
                        direct, served, direct_cpu = [], [], 0.0
                        served_cpu = sum(process.cpu_times()[:2])
                    series = synthetic(1, length, _WARM_UP + number + 1) if length else None
                    served.append(timed(ask, connection, body_of(series))[1])
                    started = time.process_time()
                    direct.append(timed(predictor.predict, series)[1])
                    direct_cpu += time.process_time() - started
                served_cpu = sum(process.cpu_times()[:2]) - served_cpu
                figures(
                    f"service_{name}",
                    predict_ms=1000 * statistics.median(direct),
                    added_ms=1000 * (statistics.median(served) - statistics.median(direct)),
                    added_cpu_ms=1000 * (served_cpu - direct_cpu) / _REQUESTS,
                )


def updates(data: Path | None) -> None:
    """Keep several clients asking while another process updates the predictor."""
    table, finished = synthetic(20, 400), threading.Event()
    days = table["timestamp"].unique()[-_UPDATES:]
    bodies = [body_of(None), body_of(synthetic(1, 400))]

    def keep_asking(number: int) -> list[str | None]:
        connection, versions = HTTPConnection("127.0.0.1", port), []
        while not finished.wait(_PAUSE_SECONDS):
            try:
                versions.append(ask(connection, bodies[number % 2])["version"])
            except (HTTPException, OSError):
                versions.append(None)
                connection.close()
        return versions

    with tempfile.TemporaryDirectory() as folder:
        predictor = TimeSeriesPredictor(prediction_length=14, path=folder, verbosity=0)
        predictor.fit(table[table["timestamp"] < days[0]])
        with serving(folder) as (_, port), ThreadPoolExecutor(_CLIENTS) as pool:
            clients = pool.map(keep_asking, range(_CLIENTS))
            try:
                for day in days:
                    time.sleep(2)
                    predictor.update(table[table["timestamp"] == day])
                time.sleep(2)
            finally:
                finished.set()
            versions = [version for client in clients for version in client]
    figures(
        "service_updates",
        requests=len(versions),
        failed=versions.count(None),
        versions_saved=_UPDATES + 1,
        versions_served=len(set(versions) - {None}),
    )


if __name__ == "__main__":
    run_suite(__doc__, latency, updates)
