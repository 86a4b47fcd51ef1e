"""The unit of work that an executor runs: one model over the windows, or on the whole history."""

from __future__ import annotations

import importlib
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from forecastle.automl.workload import Workload
from forecastle.core.forecast import Forecast
from forecastle.evaluation.cross_validation import cross_validate
from forecastle.fitted import Failure, TrainedModel
from forecastle.models.base import Cost, State
from forecastle.models.candidate import Candidate
from forecastle.resources import Deadline
from forecastle.transforms.pipeline import Forecasts, Request

_PROBED_SERIES = 6  # the series to time: a rough rate is enough, and their forecasts are discarded
# Reserve this multiple of the estimated forecast time, since a late forecast loses the whole job.
_RESERVE = 1.2
# The share of the remaining time that training gets, however slow forecasts are.
_MIN_TRAINING = 0.2
# A model without a backtest has no earlier state to fall back on if it is stopped. So this share of
# its time, up to so many seconds, is kept for checking that it forecasts.
_CHECK_SHARE, _MAX_CHECK_SECONDS = 0.1, 10.0


@dataclass(frozen=True, eq=False)
class Job:
    """One model's work: forecast the validation windows, refit on the whole panel, or both.

    Without a ``state`` the model is fitted first, and trained further between the windows. With
    one, it forecasts the windows as it is.
    """

    candidate: Candidate
    backtest: bool = True
    refit: bool = True
    state: State | None = None
    threads: int = 1
    deadline: Deadline = field(default_factory=Deadline)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a job has produced. ``TrainedModel`` has fields of the same names."""

    state: State
    forecasts: tuple[Forecast, ...]  # the base forecast of each window
    fit_seconds: float
    predict_seconds: float  # for one window
    fallbacks: int

    @property
    def seconds(self) -> float:
        return self.fit_seconds + self.predict_seconds * len(self.forecasts)

    def added_to(self, model: TrainedModel) -> TrainedModel:
        """Return the model after this refit, with any windows that it forecast before it."""
        return replace(
            model,
            state=self.state,
            forecasts=model.forecasts + self.forecasts,
            fit_seconds=model.fit_seconds + self.fit_seconds,
            refitted=True,
        )


class _TooSlowError(Exception):
    pass


def run_job(job: Job, workload: Workload) -> Outcome | Failure:
    """Run a job in this process. Whatever goes wrong becomes a ``Failure``."""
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
    """Return the cost of each round of training in the job, relative to one full fit."""
    if job.state is not None:
        return [cost.update_share] * job.refit
    count = sum(map(workload.trains_before, range(len(workload.folds)))) + job.refit
    return [1.0] + [cost.update_share] * (count - 1)


class _Run:
    """One run of a job, with the model as it has been trained so far."""

    def __init__(self, job: Job, workload: Workload) -> None:
        for name in job.candidate.traits.libraries:
            importlib.import_module(name)
        self.job, self.workload = job, workload
        self.member = job.candidate.build(replace(workload.task, threads=job.threads), job.state)
        self.fitted = job.state is not None
        self.rounds = trainings(job, workload, self.member.cost(workload.panel))
        self.fit_seconds = self.predict_seconds = 0.0

    def finish(self) -> Outcome:
        folds = self.workload.folds if self.job.backtest else []
        forecasts = cross_validate(self._walk_forward(), folds).forecasts
        fallbacks = sum(self.member.fallbacks)
        if self.job.refit and not folds and self.job.state is None:
            self._train(None, min(_CHECK_SHARE * self.job.deadline.remaining, _MAX_CHECK_SECONDS))
            self._show_that_it_forecasts()
        elif self.job.refit:
            self._train(None, reserve=0.0)
        seconds = self.predict_seconds / max(len(folds), 1)
        return Outcome(self.member.get_state(), forecasts, self.fit_seconds, seconds, fallbacks)

    def _walk_forward(self) -> Iterator[Forecasts]:
        """Yield the model for each window in turn, trained only on the data before that window."""
        folds, pipelines = self.workload.folds, self.workload.fold_pipelines
        estimated = self.member.cost(folds[-1].history).predict
        for number in range(len(folds)):
            if self.job.state is None and self.workload.trains_before(number):
                seconds_per_window = self.predict_seconds / number if number else estimated
                self._train(number, reserve=_RESERVE * seconds_per_window * (len(folds) - number))
            if number == 0 and self.member.traits.loops_over_series:
                self._refuse_if_too_slow(len(folds))
            self.member.fallbacks.clear()
            yield pipelines.base(self._timed)

    def _timed(self, request: Request) -> Forecast:
        started = time.perf_counter()
        forecast = self.workload.fold_pipelines.member(self.member)(request)
        self.predict_seconds += time.perf_counter() - started
        return forecast

    def _train(self, window: int | None, reserve: float) -> None:
        """Train on the data before a window, or on the whole panel if ``window`` is None.

        ``reserve`` is the number of seconds to leave for forecasting.
        """
        workload, member = self.workload, self.member
        started, remaining_cost = time.perf_counter(), max(sum(self.rounds), 1e-9)
        share = self.rounds.pop(0) / remaining_cost
        if self.job.candidate.learns:
            request = workload.to_learn(window, member.traits.max_training_series)
            remaining = self.job.deadline.remaining
            seconds = max(remaining - reserve, _MIN_TRAINING * remaining) * max(share, 1e-3)
            deadline = Deadline.after(seconds)
            pipelines = workload.pipelines if window is None else workload.fold_pipelines
            learns = not member.traits.zero_shot
            request = pipelines.member(member).fit_transforms(request, deadline, learns)
            member.fit(request, deadline, warm=self.fitted)
        self.fitted = True
        self.fit_seconds += time.perf_counter() - started

    def _show_that_it_forecasts(self) -> None:
        """Forecast two series, so that a model that has had no backtest still fails during fit."""
        some, task = self.workload.panel.take(slice(2)), self.workload.task
        request = Request(some, some.tail(task.horizon, some.known), task.quantile_levels)
        self.workload.pipelines.member(self.member)(request)

    def _refuse_if_too_slow(self, windows: int) -> None:
        """Time a per-series model on a few series, and give up if all would miss the deadline."""
        remaining, holdout = self.job.deadline.remaining, self.workload.folds[0]
        if remaining == math.inf or len(holdout) <= 2 * _PROBED_SERIES:
            return
        sample = holdout.take(slice(None, None, len(holdout) // _PROBED_SERIES))
        started = time.perf_counter()
        self.member(Request(sample.history, sample.future, self.workload.task.quantile_levels))
        rate = (time.perf_counter() - started) / len(sample) / self.job.threads
        if (needed := rate * len(holdout) * windows) > remaining:
            raise _TooSlowError(
                f"it needs about {needed:,.0f} s, and had {max(remaining, 0):,.0f} s"
            )
