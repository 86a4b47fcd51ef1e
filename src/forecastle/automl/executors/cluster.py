"""Run jobs on a Dask cluster, whose scheduler reruns the jobs of a worker that dies."""

from __future__ import annotations

import contextlib
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle

from forecastle.automl.executors.base import Result
from forecastle.automl.executors.processes import ProcessExecutor
from forecastle.automl.jobs import Job, Outcome
from forecastle.automl.workload import Workload
from forecastle.errors import require_extra
from forecastle.fitted import Failure
from forecastle.places import hiding_secrets


@contextlib.contextmanager
def connect(cluster: Any) -> Iterator[Any]:
    """Yield a client for a ``Client``, a cluster or an address, and close one that is made here.

    Without a cluster, yield None.
    """
    if cluster is None:
        yield None
        return
    require_extra("dask", "A cluster")
    from distributed import Client

    if isinstance(cluster, Client):
        yield cluster
    elif isinstance(cluster, str) or hasattr(cluster, "scheduler_address"):
        # Dask takes "host:port" as well, so the address may lack its scheme.
        address = str(getattr(cluster, "scheduler_address", cluster))
        url = address if "://" in address else f"tcp://{address}"
        with hiding_secrets(url), Client(cluster, set_as_default=False, timeout=10) as client:
            yield client
    else:
        raise ValueError(
            f"cluster must be a Dask Client or a scheduler's address, got {type(cluster).__name__}."
        )


@dataclass(frozen=True)
class Opaque:
    """A wrapper that hides a value from Dask, which would otherwise search it for tasks."""

    content: Any


def share(client: Any, value: Any) -> Any:
    """Send a value once. The scheduler keeps it as a task, so a lost worker loses no data.

    Scattered data would not do: Dask drops the spare copies, and cannot make the last one again.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(Opaque(value)), pure=False)
    # An adaptive cluster starts its first worker only once there is a task.
    client.wait_for_workers(1, timeout=60)
    shared.exception()  # waits for it
    return shared


class ClusterExecutor:
    """An ``Executor`` with a slot for each thread of a cluster, or for at ``most`` so many."""

    def __init__(self, workload: Workload, client: Any, most: int | None) -> None:
        self._client, self._workload = client, share(client, workload)
        self.slots = min(sum(client.nthreads().values()), most or 10**9)
        self._tasks: dict[Result, Any] = {}

    def warm_up(self, count: int) -> None:
        """Do nothing, because the cluster's workers are already running."""

    def submit(self, job: Job) -> Result:
        key = f"forecastle-{uuid.uuid4().hex}"
        message = cloudpickle.dumps(replace(job, threads=1))
        task = self._client.submit(_run_remotely, message, self._workload, key, key=key)
        result: Result = Future()
        self._tasks[result] = task
        task.add_done_callback(lambda done: result.set_result(_collect(done)))
        return result

    def abandon(self, result: Result) -> None:
        task = self._tasks.pop(result)
        if not task.done():
            task.cancel()
            with contextlib.suppress(OSError):
                self._client.run(_stop, task.key, on_error="ignore")

    def close(self) -> None:
        for result in list(self._tasks):
            self.abandon(result)
        self._workload.release()


_RUNNING: dict[str, ProcessExecutor] = {}


def _run_remotely(message: bytes, workload: Opaque, key: str) -> bytes:
    """Run a job in its own process, since Dask cannot stop a thread or survive its crash."""
    _RUNNING[key] = executor = ProcessExecutor(workload.content, 1)
    try:
        return cloudpickle.dumps(executor.submit(cloudpickle.loads(message)).result())
    finally:
        _RUNNING.pop(key).close()


def _stop(key: str) -> None:
    if (executor := _RUNNING.get(key)) is not None:
        executor.stop()


def _collect(task: Any) -> Outcome | Failure:
    try:
        return cloudpickle.loads(task.result())
    except BaseException as error:  # cancellation is not an Exception
        return Failure.of(error, "the cluster lost it: ")
