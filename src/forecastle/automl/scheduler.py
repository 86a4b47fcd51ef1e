"""Keep every core busy with the most useful job that still fits before the deadline."""

from __future__ import annotations

import contextlib
import importlib
import math
import statistics
import sys
import time
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass, replace

from forecastle.automl.budget import Need, allowance
from forecastle.automl.executors.base import Executor, Result
from forecastle.automl.jobs import Job, Outcome, run_job
from forecastle.automl.workload import Workload
from forecastle.fitted import Failure
from forecastle.models.registry import is_built_in
from forecastle.resources import Deadline

_IN_PROCESS_SECONDS = 1.5  # about what it costs to start a worker
_OVERRUN = 1.5  # while others wait, a job is killed at this multiple of its allowance
_USABLE_SHARE, _HANDOVER_SECONDS = 0.97, 0.15  # for the last step of training, and the result
_HURRIED = 0.8  # of its allowance; a job that took more may have cut its training short
_FASTEST, _SLOWEST = 0.3, 5.0  # beyond these, it is the estimate that is off, and not the machine


@dataclass(frozen=True, eq=False)
class QueuedJob:
    job: Job
    on_done: Callable[[Outcome | Failure], None]
    need: Need
    rank: tuple[float, float]
    repeats: int  # jobs like it that will follow, one after another
    tail: float  # of the need, the share that a later refit takes


@dataclass(frozen=True)
class _Running:
    queued: QueuedJob
    started: float
    allowed: float


class Scheduler:
    def __init__(self, workload: Workload, executor: Executor, deadline: Deadline) -> None:
        self.deadline = deadline
        self._workload, self._executor = workload, executor
        self._waiting: list[QueuedJob] = []
        self._running: dict[Result, _Running] = {}
        self._slowness = [1.0]  # measured over estimated seconds, job by job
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
        model = job.candidate.build(self._workload.task)
        need = Need.of(model, replace(job, refit=job.refit or refit_follows), self._workload)
        tail = (
            1 - Need.of(model, job, self._workload).full / max(need.full, 1e-9)
            if refit_follows
            else 0.0
        )
        if job.state is not None and not job.backtest:
            need = replace(need, startup=0.0)  # it follows the backtest in the same worker
        # The estimate is rounded, so that variants of a model keep the order they were given in.
        self._waiting.append(
            QueuedJob(job, on_done, need, (priority, need.startup + need.fixed // 5), repeats, tail)
        )
        self._waiting.sort(key=lambda queued: queued.rank)

    def run(self) -> None:
        if not self._started:
            self._start()
        while self._waiting or self._running:
            self._step()

    def _start(self) -> None:
        self._started = True
        # Where no job needs a worker, starting any would cost more than it saves.
        self._alone = all(each.job.candidate.traits.in_process for each in self._waiting)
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
        # Without a limit the workers are set going first, and this process works beside them.
        if heavy is not None and free and (light is None or self.deadline.at == math.inf):
            self._waiting.remove(heavy)
            self._launch(heavy)
        elif light is not None:
            self._waiting.remove(light)
            own = (
                self._workload.task.threads
                if light.job.candidate.traits.in_process
                else self._threads
            )
            light.on_done(
                run_job(replace(light.job, threads=own, deadline=self.deadline), self._workload)
            )
        else:
            if free and self.deadline.at == math.inf and not self._workload.updating:
                self._import_while_idle()
            self._wait()

    def _import_while_idle(self) -> None:
        """The first forecast of optional trees would wait longer for LightGBM than for them."""
        for running in self._running.values():
            if (candidate := running.queued.job.candidate).grows_optional_trees:
                with contextlib.suppress(ImportError, OSError):  # the job itself will report it
                    for library in candidate.traits.libraries:
                        importlib.import_module(library)

    def _is_light(self, queued: QueuedJob) -> bool:
        """Whether a job is so quick and safe that a worker is not worth starting."""
        candidate, need = queued.job.candidate, queued.need
        traits = candidate.traits
        most = min(math.inf if self._alone else _IN_PROCESS_SECONDS, self.deadline.remaining / 2)
        if not is_built_in(candidate.kind):
            return False
        if traits.updates_in_process and self._workload.updating:
            # Importing a library again in a worker would take longer than the update itself.
            loaded = all(name in sys.modules for name in traits.libraries)
            own_code = any(
                candidate.hyperparameters.get(key) is not None for key in ("regressor", "loss")
            )
            return loaded and not own_code and need.full - need.startup <= most
        return traits.in_process and need.full <= most

    def _launch(self, queued: QueuedJob) -> None:
        wall, slowness = self.deadline.remaining, statistics.median(self._slowness)
        if wall <= 0 or queued.need.least * slowness / self._threads > wall:
            least = queued.need.least * slowness
            reason = f"it needs at least {least:,.1f} s, and {max(wall, 0):,.1f} s were left"
            queued.on_done(Failure(reason, "time"))
            return
        now = time.monotonic()
        busy = sum(
            max(min(each.allowed, each.queued.need.full * slowness) - (now - each.started), 0)
            for each in self._running.values()
        )
        later = [each.need for each in self._waiting] + [queued.need] * queued.repeats
        capacity = (wall * self._executor.slots - busy) / slowness
        allowed = (
            allowance(queued.need, later, capacity, wall / (1 + queued.repeats) ** 0.5 / slowness)
            * slowness
        )
        own = Deadline.after(allowed * (1 - queued.tail) * _USABLE_SHARE - _HANDOVER_SECONDS)
        result = self._executor.submit(replace(queued.job, threads=self._threads, deadline=own))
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
                self._learn_speed(running, outcome := result.result(), seconds)
                running.queued.on_done(outcome)
            elif time.monotonic() >= self._kill_time(running):
                del self._running[result]
                self._executor.abandon(result)
                reason = f"it ran out of time, and was stopped after {seconds:,.1f} s"
                running.queued.on_done(Failure(reason, "time"))
                return  # a slot is free for the next job, so the others may have longer

    def _learn_speed(self, running: _Running, outcome: Outcome | Failure, seconds: float) -> None:
        job, need = running.queued.job, running.queued.need
        expected = need.full * (1 - running.queued.tail) - need.startup
        if isinstance(outcome, Outcome) and is_built_in(job.candidate.kind) and expected > 1:
            worked = outcome.fit_seconds + outcome.predict_seconds * len(outcome.forecasts)
            hurried = seconds > _HURRIED * running.allowed * (1 - running.queued.tail)
            if not hurried or worked > expected:
                self._slowness.append(min(max(worked / expected, _FASTEST), _SLOWEST))
