"""The interface that the scheduler needs from an executor."""

from __future__ import annotations

from concurrent.futures import Future
from typing import Protocol

from forecastle.automl.jobs import Job, Outcome
from forecastle.fitted import Failure

Result = Future[Outcome | Failure]
NOT_PASSED = "it cannot be passed between processes: "


class Executor(Protocol):
    slots: int  # the jobs that can run side by side

    def warm_up(self, count: int) -> None:
        """Get ready for this many jobs, without waiting."""

    def submit(self, job: Job) -> Result:
        """Start a job. Whatever goes wrong becomes a ``Failure``."""

    def abandon(self, result: Result) -> None:
        """Stop a job whose result is no longer wanted."""

    def close(self) -> None:
        """Stop all jobs and release all resources."""
