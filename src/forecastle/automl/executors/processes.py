"""Run jobs in worker processes, so that a job can be killed and a crash is contained."""

from __future__ import annotations

import collections
import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future

import cloudpickle

from forecastle.automl.executors.base import NOT_PASSED, Result
from forecastle.automl.jobs import Job, Outcome
from forecastle.automl.workload import Workload
from forecastle.fitted import Failure

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_OPENMP_OWNERS = {"torch", "lightgbm"}
# Pipes close before a process ends, and killing it in that interval would hide the cause.
_SECONDS_TO_DIE = 2.0

_Snapshot = tuple[bytes, list[pickle.PickleBuffer]]


class ProcessExecutor:
    """An ``Executor`` whose workers are processes on this machine. They serve job after job."""

    def __init__(self, workload: Workload, slots: int) -> None:
        self.slots, self._workload = slots, workload
        self._workers: list[_Worker] = []

    def warm_up(self, count: int) -> None:
        self._workers += [_Worker(self._workload) for _ in range(min(count, self.slots))]

    def submit(self, job: Job) -> Result:
        idle = [worker for worker in self._workers if worker.is_idle]
        needs = _OPENMP_OWNERS.intersection(job.candidate.traits.libraries)
        # torch and LightGBM each bring an OpenMP runtime, and two in one process can deadlock.
        if suitable := [worker for worker in idle if len(worker.libraries | needs) < 2]:
            worker = max(suitable, key=lambda worker: len(worker.libraries & needs))
        else:
            if idle:
                idle[0].stop()
            self._workers.append(worker := _Worker(self._workload))
        worker.libraries |= needs
        return worker.start(job)

    def abandon(self, result: Result) -> None:
        next(worker for worker in self._workers if worker.result is result).stop()

    def stop(self) -> None:
        for worker in self._workers:
            worker.stop()

    def close(self) -> None:
        self.stop()
        for worker in self._workers:
            worker.join()


class _Worker:
    """One process. A thread talks to it, so that a full pipe or a hang never blocks the fit."""

    def __init__(self, workload: Workload) -> None:
        self.libraries: set[str] = set()
        self.result: Result | None = None  # of its latest job
        self._alive = True
        self._unsent: Workload | None = workload  # It is sent with the first job.
        self._thread: threading.Thread | None = None
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
        environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "forecastle.automl.executors.worker", str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C reaches the fit alone, which then stops the workers
        )
        self._last_words: collections.deque[bytes] = collections.deque(maxlen=1)
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    @property
    def is_idle(self) -> bool:
        return self._alive and (self.result is None or self.result.done())

    def _listen(self) -> None:
        """Keep the last line of the process's error output, which may say why it died."""
        assert self._process.stderr is not None
        with self._process.stderr as stream:
            self._last_words.extend(line for line in stream if line.strip())

    def start(self, job: Job) -> Result:
        result: Result = Future()
        self.result = result
        try:
            workload = _snapshot(self._unsent) if self._unsent else None
            # Sent as bytes, so that a job which cannot be unpickled leaves the stream in order.
            message = cloudpickle.dumps(job)
        except Exception as error:
            result.set_result(Failure.of(error, NOT_PASSED))
            return result
        self._unsent = None
        self._thread = threading.Thread(
            target=lambda: result.set_result(self._run(workload, message)), daemon=True
        )
        self._thread.start()
        return result

    def _run(self, workload: _Snapshot | None, message: bytes) -> Outcome | Failure:
        try:
            if workload is not None:
                self._exchange(workload)
            return pickle.loads(self._exchange(message))
        except (OSError, EOFError, pickle.UnpicklingError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_SECONDS_TO_DIE)
            self.stop()
            cause = _cause_of_death(self._process.wait())
            self._listener.join(1.0)
            said = b"".join(self._last_words).decode(errors="replace").strip()[-300:]
            return Failure(f"{cause}: {said}" if said and "exit code" in cause else cause)
        except Exception as error:
            return Failure.of(error, NOT_PASSED)

    def _exchange(self, request: object) -> bytes:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        pickle.dump(request, requests, protocol=5)
        requests.flush()
        return pickle.load(replies)

    def stop(self) -> None:
        self._alive = False
        self._process.terminate()

    def join(self) -> None:
        self._process.wait()
        if self._thread is not None:
            self._thread.join(1.0)
        for stream in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                if stream is not None:
                    stream.close()


def _snapshot(workload: Workload) -> _Snapshot:
    """Pickle the workload in the fit's own thread, which keeps adding to it while it is sent.

    The arrays never change, so they are not copied.
    """
    arrays: list[pickle.PickleBuffer] = []
    return cloudpickle.dumps(workload, protocol=5, buffer_callback=arrays.append), arrays


def _cause_of_death(code: int) -> str:
    with contextlib.suppress(ValueError):
        name = signal.Signals(code - 128 if code > 0 else -code).name
        hint = ", which usually means that memory ran out" if name == "SIGKILL" else ""
        return f"its process was killed by {name}{hint}"
    return f"its process died with exit code {code}"
