"""Run a command under a time cap, and record its wall time and peak memory."""

from __future__ import annotations

import contextlib
import json
import os
import platform
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.peers import PEERS

WORK = Path(__file__).parent / "work"
PEER_REQUIREMENTS = ("autogluon.timeseries==1.6.3", "torch==2.13.0")


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_mb: float
    error: str | None


def watch(
    command: list[str], log: Path, cap: float, interval: float = 0.25, source: str | None = None
) -> Usage:
    """Peak memory is the largest sampled sum of resident memory over the process tree."""
    started, peak = time.perf_counter(), 0
    environment = {**os.environ, "HF_HUB_OFFLINE": "1"} | ({"PYTHONPATH": source} if source else {})
    with log.open("w") as stream:
        process = psutil.Popen(command, stdout=stream, stderr=stream, env=environment)
        while process.poll() is None:
            family = [process]
            with contextlib.suppress(psutil.Error):
                family += process.children(recursive=True)
                peak = max(peak, sum(member.memory_info().rss for member in family))
            if time.perf_counter() - started > cap:
                for member in family:
                    with contextlib.suppress(psutil.Error):
                        member.kill()
                process.wait()
                return Usage(cap, peak / 2**20, f"over the cap of {cap:.0f} s")
            time.sleep(interval)
    error = f"exit code {process.returncode}" if process.returncode else None
    return Usage(time.perf_counter() - started, peak / 2**20, error)


def run_contestant(panel: Path, output: Path, request: dict, cap: float) -> dict:
    """Run ``contestant.py`` once. A finished run of the same request is read back instead."""
    record = output / "result.json"
    if record.exists() and (result := json.loads(record.read_text()))["request"] == request:
        return result
    output.mkdir(parents=True, exist_ok=True)
    python = peer_python() if request["module"].startswith("autogluon") else sys.executable
    script = Path(__file__).with_name("peers.py" if request["module"] in PEERS else "contestant.py")
    command = [python, "-P", str(script), str(panel), str(output), json.dumps(request)]
    usage = watch(command, output / "log.txt", cap, source=request.get("source"))
    result = {"request": request, "peak_mb": usage.peak_mb, "error": usage.error}
    if usage.error is None:
        result |= json.loads((output / "timings.json").read_text())
    record.write_text(json.dumps(result))
    return result


def peer_python() -> str:
    """AutoGluon pins older libraries, so it gets its own environment, made on first use."""
    if given := os.environ.get("AUTOGLUON_PYTHON"):
        return given
    home = WORK / "autogluon-venv"
    python = str(home / "bin" / "python")
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", str(home)], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PEER_REQUIREMENTS], check=True)
        (home / "ready").touch()
    return python


def hardware() -> str:
    memory = psutil.virtual_memory().total / 2**30
    return f"{psutil.cpu_count()} cores ({platform.machine()}), {memory:.0f} GiB, no GPU"
