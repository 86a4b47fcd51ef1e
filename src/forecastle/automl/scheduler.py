"""Keep every core busy with the most useful job that still fits before the deadline."""

from __future__ import annotations

import contextlib
import importlib
import math
import time
from collections.abc import Iterator
from concurrent import futures
from dataclasses import dataclass, replace

from forecastle.automl.executors.base import Executor, Result
from forecastle.automl.jobs import Job, Outcome, run_job
from forecastle.automl.planner import CostEstimate, Planner
from forecastle.fitted import Failure
from forecastle.resources import Deadline

_OVERRUN = 1.5  # while others wait, a job is killed at this multiple of its allowance
# A job's deadline leaves a margin for its last training step and for sending the result.
_USABLE_SHARE, _HANDOVER_SECONDS = 0.97, 0.15


@dataclass(eq=False)
class _QueuedJob:
    job: Job
    cost: CostEstimate
    priority: float
    repeats: int  # the number of similar jobs that will follow in sequence
    started: float = 0.0  # when it was sent to a worker
    allowed: float = 0.0  # the seconds that it was allotted then

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started


class Scheduler:
    """A queue of jobs. Light ones run in this process, and heavy ones go to the executor."""

    def __init__(self, planner: Planner, executor: Executor, deadline: Deadline) -> None:
        self.planner, self.deadline = planner, deadline
        self._workload, self._executor = planner.workload, executor
        self._is_unlimited = deadline.at == math.inf
        self._waiting: list[_QueuedJob] = []
        self._running: dict[Result, _QueuedJob] = {}
        self._threads = 0  # for each job that trains; chosen when the first job starts

    def add(self, job: Job, priority: float, repeats: int = 0, refit_follows: bool = False) -> None:
        """Queue a job. Those with a low ``priority`` go first, and among them the quick ones."""
        cost = self.planner.estimate(job, refit_follows)
        self._waiting.append(_QueuedJob(job, cost, priority, repeats))
        # The estimate is rounded, so that variants of a model keep the order they were given in.
        self._waiting.sort(
            key=lambda queued: (queued.priority, queued.cost.startup + queued.cost.fixed // 5)
        )

    def results(self) -> Iterator[tuple[Job, Outcome | Failure]]:
        """Run the jobs, and yield each with its result. The caller may ``add`` more meanwhile."""
        if not self._threads:
            self._start()
        while self._waiting or self._running:
            light = next(filter(self._is_light, self._waiting), None)
            heavy = next((queued for queued in self._waiting if not self._is_light(queued)), None)
            has_slot = len(self._running) < self._executor.slots - (light is not None)
            # Without a time limit, the workers are started first and this process works beside
            # them.
            if heavy and has_slot and (light is None or self._is_unlimited):
                self._waiting.remove(heavy)
                if refusal := self._launch(heavy):
                    yield heavy.job, refusal
            elif light:
                self._waiting.remove(light)
                job, workload = light.job, self._workload
                threads = (
                    workload.task.threads if job.candidate.traits.in_process else self._threads
                )
                yield job, run_job(replace(job, threads=threads, deadline=self.deadline), workload)
            else:
                if has_slot and self._is_unlimited and not self._workload.updating:
                    self._import_while_idle()
                yield from self._wait()

    def _start(self) -> None:
        """Divide the cores among the queued jobs, and start the workers that they need."""
        trained = {queued for queued in self._waiting if not queued.job.candidate.traits.in_process}
        self._needs_no_worker = not trained
        heavy = {queued for queued in self._waiting if not self._is_light(queued)}
        # The number of threads can change a result's last digits. So it is fixed for the whole
        # run, and does not depend on which libraries happen to be loaded here.
        works_here = self._is_unlimited and len(trained) < len(self._waiting)
        side_by_side = len(trained | heavy) + works_here
        self._threads = max(self._workload.task.threads // max(side_by_side, 1), 1)
        self._executor.warm_up(len(heavy))

    def _import_while_idle(self) -> None:
        """Preload the libraries of on-demand models, whose import would slow the first forecast."""
        for queued in self._running.values():
            if (candidate := queued.job.candidate).refits_on_demand:
                with contextlib.suppress(ImportError, OSError):  # the job itself will report it
                    for library in candidate.traits.libraries:
                        importlib.import_module(library)

    def _is_light(self, queued: _QueuedJob) -> bool:
        left = self.deadline.remaining
        return self.planner.runs_in_process(queued.job, queued.cost, left, self._needs_no_worker)

    def _launch(self, queued: _QueuedJob) -> Failure | None:
        """Send a job to a worker with its share of the time, or return why it is too late."""
        wall, slowness, cost = self.deadline.remaining, self.planner.slowness, queued.cost
        least = cost.least * slowness
        if wall <= 0:
            return Failure("no time was left", "time")
        if (shortest := least / self._threads) > wall:
            return Failure(
                f"it needs at least {shortest:,.2f} s, and {wall:,.2f} s were left", "time"
            )
        busy = sum(
            max(min(other.allowed, other.cost.full * slowness) - other.elapsed, 0)
            for other in self._running.values()
        )
        later = [waiting.cost for waiting in self._waiting] + [cost] * queued.repeats
        capacity = wall * self._executor.slots - busy
        allowed = self.planner.allowance(cost, later, capacity, wall / (1 + queued.repeats) ** 0.5)
        queued.started, queued.allowed = time.monotonic(), allowed
        seconds = allowed * (1 - cost.refit_share) * _USABLE_SHARE - _HANDOVER_SECONDS
        job = replace(queued.job, threads=self._threads, deadline=Deadline.after(seconds))
        self._running[self._executor.submit(job)] = queued
        return None

    def _seconds_to_kill(self, queued: _QueuedJob) -> float:
        """Return how much longer a job may run. If no other job waits, it gets all the rest."""
        own = _OVERRUN * queued.allowed + 1 - queued.elapsed if self._waiting else math.inf
        return min(own, self.deadline.remaining)

    def _wait(self) -> Iterator[tuple[Job, Outcome | Failure]]:
        """Wait up to a second, and yield the jobs that have finished or had to be stopped."""
        soonest = min(1.0, *map(self._seconds_to_kill, self._running.values()))
        futures.wait(self._running, max(soonest, 0), futures.FIRST_COMPLETED)
        for result, queued in list(self._running.items()):
            if result.done():
                del self._running[result]
                outcome = result.result()
                if isinstance(outcome, Outcome) and queued.job.candidate.traits.built_in:
                    used = queued.elapsed / max(queued.allowed, 1e-9)
                    self.planner.observe(queued.cost, outcome, used)
                yield queued.job, outcome
            elif self._seconds_to_kill(queued) <= 0:
                del self._running[result]
                self._executor.abandon(result)
                reason = f"it ran out of time, and was stopped after {queued.elapsed:,.1f} s"
                yield queued.job, Failure(reason, "time")
                return  # a slot is free for the next job, so the others may have longer
