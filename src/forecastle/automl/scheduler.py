"""Keep every core busy with the most useful job that still fits before the deadline."""

from __future__ import annotations

import contextlib
import importlib
import math
import time
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass, replace

from forecastle.automl.executors.base import Executor, Result
from forecastle.automl.jobs import Job, Outcome, run_job
from forecastle.automl.planner import CostEstimate, Planner
from forecastle.automl.workload import Workload
from forecastle.fitted import Failure
from forecastle.resources import Deadline

_OVERRUN = 1.5  # while others wait, a job is killed at this multiple of its allowance
# A job's deadline leaves a margin for its last training step and for sending the result.
_USABLE_SHARE, _HANDOVER_SECONDS = 0.97, 0.15


@dataclass(frozen=True, eq=False)
class QueuedJob:
    job: Job
    on_done: Callable[[Outcome | Failure], None]
    cost: CostEstimate
    rank: tuple[float, float]
    repeats: int  # the number of similar jobs that will follow in sequence


@dataclass(frozen=True)
class _Running:
    queued: QueuedJob
    started: float
    allowed: float


class Scheduler:
    def __init__(
        self, workload: Workload, planner: Planner, executor: Executor, deadline: Deadline
    ) -> None:
        self.planner, self.deadline = planner, deadline
        self._workload, self._executor = workload, executor
        self._waiting: list[QueuedJob] = []
        self._running: dict[Result, _Running] = {}
        self._threads, self._started, self._alone = 1, False, False

    def add(
        self,
        job: Job,
        on_done: Callable[[Outcome | Failure], None],
        priority: float,
        *,
        repeats: int = 0,
        refit_follows: bool = False,
    ) -> None:
        """Queue a job. ``on_done`` may queue more."""
        cost = self.planner.estimate(job, refit_follows)
        # The estimate is rounded, so that variants of a model keep the order they were given in.
        rank = priority, cost.startup + cost.fixed // 5
        self._waiting.append(QueuedJob(job, on_done, cost, rank, repeats))
        self._waiting.sort(key=lambda queued: queued.rank)

    def run(self) -> None:
        if not self._started:
            self._start()
        while self._waiting or self._running:
            self._step()

    def _start(self) -> None:
        self._started = True
        self._alone = all(queued.job.candidate.traits.in_process for queued in self._waiting)
        heavy = [queued for queued in self._waiting if not self._is_light(queued)]
        # The number of threads can change a result's last digits. So it is fixed for the whole
        # run, and does not depend on which libraries happen to be loaded here.
        trained = [queued for queued in self._waiting if not queued.job.candidate.traits.in_process]
        beside = self.deadline.at == math.inf and len(trained) < len(self._waiting)
        self._threads = max(
            self._workload.task.threads // max(len({*trained, *heavy}) + beside, 1), 1
        )
        self._executor.warm_up(len(heavy))

    def _step(self) -> None:
        light = next(filter(self._is_light, self._waiting), None)
        heavy = next((queued for queued in self._waiting if not self._is_light(queued)), None)
        free = len(self._running) < self._executor.slots - (light is not None)
        # Without a time limit, the workers are started first and this process works alongside them.
        if heavy is not None and free and (light is None or self.deadline.at == math.inf):
            self._waiting.remove(heavy)
            self._launch(heavy)
        elif light is not None:
            self._waiting.remove(light)
            threads = (
                self._workload.task.threads
                if light.job.candidate.traits.in_process
                else self._threads
            )
            light.on_done(
                run_job(replace(light.job, threads=threads, deadline=self.deadline), self._workload)
            )
        else:
            if free and self.deadline.at == math.inf and not self._workload.updating:
                self._import_while_idle()
            self._wait()

    def _import_while_idle(self) -> None:
        """Preload the libraries of on-demand models, whose import would slow the first forecast."""
        for running in self._running.values():
            if (candidate := running.queued.job.candidate).refits_on_demand:
                with contextlib.suppress(ImportError, OSError):  # the job itself will report it
                    for library in candidate.traits.libraries:
                        importlib.import_module(library)

    def _is_light(self, queued: QueuedJob) -> bool:
        left = self.deadline.remaining
        return self.planner.runs_in_process(queued.job, queued.cost, left, self._alone)

    def _launch(self, queued: QueuedJob) -> None:
        wall, slowness, cost = self.deadline.remaining, self.planner.slowness, queued.cost
        if wall <= 0 or cost.least * slowness / self._threads > wall:
            least = cost.least * slowness
            reason = f"it needs at least {least:,.1f} s, and {max(wall, 0):,.1f} s were left"
            queued.on_done(Failure(reason, "time"))
            return
        now = time.monotonic()
        busy = sum(
            max(
                min(running.allowed, running.queued.cost.full * slowness) - (now - running.started),
                0,
            )
            for running in self._running.values()
        )
        later = [waiting.cost for waiting in self._waiting] + [cost] * queued.repeats
        capacity = wall * self._executor.slots - busy
        allowed = self.planner.allowance(cost, later, capacity, wall / (1 + queued.repeats) ** 0.5)
        job_deadline = Deadline.after(
            allowed * (1 - cost.refit_share) * _USABLE_SHARE - _HANDOVER_SECONDS
        )
        result = self._executor.submit(
            replace(queued.job, threads=self._threads, deadline=job_deadline)
        )
        self._running[result] = _Running(queued, now, allowed)

    def _kill_time(self, running: _Running) -> float:
        if not self._waiting:
            return self.deadline.at
        return min(running.started + _OVERRUN * running.allowed + 1, self.deadline.at)

    def _wait(self) -> None:
        soonest = min(map(self._kill_time, self._running.values())) - time.monotonic()
        futures.wait(self._running, min(max(soonest, 0), 1.0), futures.FIRST_COMPLETED)
        for result, running in list(self._running.items()):
            seconds = time.monotonic() - running.started
            if result.done():
                del self._running[result]
                outcome, queued = result.result(), running.queued
                if isinstance(outcome, Outcome) and queued.job.candidate.traits.built_in:
                    self.planner.observe(queued.cost, outcome, seconds / max(running.allowed, 1e-9))
                running.queued.on_done(outcome)
            elif time.monotonic() >= self._kill_time(running):
                del self._running[result]
                self._executor.abandon(result)
                reason = f"it ran out of time, and was stopped after {seconds:,.1f} s"
                running.queued.on_done(Failure(reason, "time"))
                return  # a slot is free for the next job, so the others may have longer
