"""The unit of work that an executor runs: one model over the windows, or on the whole history."""

from __future__ import annotations

import importlib
import time
import warnings
from dataclasses import dataclass, field, replace

from forecastle.automl.workload import Workload
from forecastle.core.forecast import Forecast
from forecastle.fitted import Failure
from forecastle.models.base import Cost, State
from forecastle.models.candidate import Candidate
from forecastle.resources import Deadline
from forecastle.transforms.rules.examiner import Examiner

_PROBED_SERIES = 6  # a rough rate is enough, and their time is lost
_RESERVE = 1.2  # times what the forecasts should take, since late ones would lose the whole job
_MIN_TRAINING = 0.2  # of the time left, even where the forecasts seem to need it all


@dataclass(frozen=True, eq=False)
class Job:
    """Forecast the windows if ``backtest`` is set, then learn the whole panel if ``refit`` is.

    Without ``state`` the model is fitted first. With it, it meets the first window as it is.
    """

    candidate: Candidate
    backtest: bool
    refit: bool
    state: State | None = None
    threads: int = 1
    deadline: Deadline = field(default_factory=Deadline)


@dataclass(frozen=True, eq=False)
class Outcome:
    state: State
    forecasts: list[Forecast]
    fit_seconds: float
    predict_seconds: float
    fallbacks: int


class _TooSlowError(Exception):
    pass


def run_job(job: Job, workload: Workload) -> Outcome | Failure:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _Run(job, workload).finish()
    except _TooSlowError as error:
        return Failure(str(error), "time")
    except MemoryError:
        return Failure("it ran out of memory")
    except (Exception, SystemExit) as error:
        return Failure.of(error)


def trainings(job: Job, workload: Workload, cost: Cost) -> list[float]:
    """The size of each round of training in the job, in units of one fit."""
    rounds = [workload.trains_before(k) for k in range(len(workload.windows) * job.backtest)]
    count = sum(rounds[job.state is not None :]) + job.refit
    return [1.0 if k == 0 and job.state is None else cost.update_share for k in range(count)]


class _Run:
    def __init__(self, job: Job, workload: Workload) -> None:
        for name in job.candidate.traits.libraries:
            importlib.import_module(name)
        self.job, self.workload = job, workload
        self.model = job.candidate.build(replace(workload.task, threads=job.threads))
        self.fitted = job.state is not None
        if job.state is not None:
            self.model.set_state(job.state)
        self.rounds = trainings(job, workload, self.model.cost(workload.panel))
        self.fit_seconds = 0.0

    def finish(self) -> Outcome:
        windows = self.workload.windows if self.job.backtest else []
        forecasts, fallbacks, seconds = [], 0, 0.0
        each = self.model.cost(windows[-1].holdout.history).predict if windows else 0.0
        for number, window in enumerate(windows):
            if self.workload.trains_before(number) and not (number == 0 and self.fitted):
                self._train(number, reserve=_RESERVE * each * (len(windows) - number))
            if number == 0 and self.model.traits.loops_over_series:
                self._refuse_if_too_slow(len(windows))
            diagnosis, started = self.workload.to_forecast(number), time.perf_counter()
            forecast, fallbacks = self.model.predict(diagnosis, window.holdout.future)
            each = time.perf_counter() - started
            forecasts.append(forecast)
            seconds += each
        if self.job.refit:
            self._train(None, reserve=0.0)
            if not windows and self.job.state is None:
                # No backtest has shown that the model can forecast at all.
                some, task = self.workload.panel.take(slice(2)), self.workload.task
                future = some.tail(task.horizon, some.known)
                self.model.predict(Examiner().examine(some, future, task.quantile_levels), future)
        state = self.model.get_state()
        return Outcome(
            state, forecasts, self.fit_seconds, seconds / max(len(windows), 1), fallbacks
        )

    def _train(self, window: int | None, reserve: float) -> None:
        """Before a window, or on the whole panel."""
        share = self.rounds[0] / max(sum(self.rounds), 1e-9)
        self.rounds, started = self.rounds[1:], time.perf_counter()
        if self.job.candidate.learns:
            diagnosis = self.workload.to_learn(window, self.model.traits.most_series)
            remaining = self.job.deadline.remaining
            deadline = Deadline.after(
                max(remaining - reserve, _MIN_TRAINING * remaining) * max(share, 1e-3)
            )
            self.model.learn(diagnosis, deadline, warm=self.fitted)
        self.fitted = True
        self.fit_seconds += time.perf_counter() - started

    def _refuse_if_too_slow(self, windows: int) -> None:
        """A per-series model cannot be hurried, so a few series are timed before all are begun."""
        remaining, holdout = self.job.deadline.remaining, self.workload.windows[0].holdout
        if remaining == float("inf") or len(holdout) <= 2 * _PROBED_SERIES:
            return
        chosen = slice(None, None, len(holdout) // _PROBED_SERIES)
        sample, started = self.workload.to_forecast(0).take(chosen), time.perf_counter()
        self.model.predict(sample, holdout.future[chosen])
        rate = (time.perf_counter() - started) / len(sample.cleaned) / self.job.threads
        if (needed := rate * len(holdout) * windows) > remaining:
            raise _TooSlowError(
                f"it needs about {needed:,.0f} s, and had {max(remaining, 0):,.0f} s"
            )
