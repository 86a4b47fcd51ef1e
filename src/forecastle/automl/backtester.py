"""Run the candidates: queue their jobs, score the forecasts, and log the results."""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from forecastle import log
from forecastle.automl.executors import cluster as dask
from forecastle.automl.executors.base import Executor
from forecastle.automl.executors.processes import ProcessExecutor
from forecastle.automl.jobs import Job, Outcome, run_job
from forecastle.automl.plan import Plan
from forecastle.automl.planner import Planner
from forecastle.automl.scheduler import Scheduler
from forecastle.automl.selection import select
from forecastle.automl.tuning import Study, searched
from forecastle.automl.workload import Workload
from forecastle.fitted import Failure, Fitted, TrainedModel
from forecastle.models.candidate import Candidate
from forecastle.resources import Deadline

_REFIT_PRIORITY = -1  # finishing a validated model comes before starting another
_VARIANT_PRIORITY = 0.3  # added for each further variant, which helps less than a new kind of model
# The share of the remaining time for the trial ensemble that decides what to refit.
_TRIAL_SHARE = 0.2


@contextlib.contextmanager
def scheduling(
    workload: Workload,
    planner: Planner,
    deadline: Deadline,
    cluster: Any = None,
    most: int | None = None,
) -> Iterator[Scheduler]:
    with contextlib.ExitStack() as stack:
        executor: Executor
        if cluster is None:
            executor = ProcessExecutor(workload, workload.task.threads)
        else:
            executor = dask.ClusterExecutor(
                workload, stack.enter_context(dask.connect(cluster)), most
            )
        stack.callback(executor.close)
        yield Scheduler(workload, planner, executor, deadline)


class Backtester:
    """Validates each candidate of a plan, and refits it on the whole history if needed.

    ``models`` holds the models as they will forecast, and ``validated`` as they were scored.
    """

    def __init__(
        self,
        fitted: Fitted,
        plan: Plan,
        workload: Workload,
        earlier: Mapping[str, TrainedModel],
        on_progress: Callable[[Mapping[str, TrainedModel]], None],
    ) -> None:
        self.models: dict[str, TrainedModel] = {}
        self.validated: dict[str, TrainedModel] = {}
        self.problems: dict[str, Failure] = {}
        self._plan, self._workload, self._earlier = plan, workload, earlier
        self._on_progress, self._advance = on_progress, lambda: None
        self._fitted = fitted
        self._order: dict[str, int] = {}  # each model's or trial's place in the plan

    def run(self, scheduler: Scheduler) -> None:
        self._scheduler, plan = scheduler, self._plan
        spaces = searched(plan.candidates) if plan.tuning else {}
        total = len(plan.candidates) + len(spaces) * (plan.tuning.trials - 1 if plan.tuning else 0)
        seen: collections.Counter[type] = collections.Counter()
        with log.progress("Fitting models", total) as self._advance:
            for place, candidate in enumerate(plan.candidates):
                priority = candidate.traits.priority + _VARIANT_PRIORITY * seen[candidate.kind]
                seen[candidate.kind] += 1
                if plan.tuning and candidate.name in spaces:
                    study = Study(candidate, spaces[candidate.name], plan.tuning, plan.seed)
                    self._enter(study.ask(), place, priority, study)
                else:
                    self._enter(candidate, place, priority, None)
            scheduler.run()
            self._refit_used_members()

    def in_order(self, models: Mapping[str, TrainedModel]) -> dict[str, TrainedModel]:
        """Sort the models as in the plan, so that the order does not depend on job timing."""
        return dict(sorted(models.items(), key=lambda pair: self._order.get(pair[0], 0)))

    def run_here(self, candidate: Candidate) -> None:
        """Run a model in this process, whatever the deadline."""
        job = Job(candidate, backtest=bool(self._workload.folds), refit=True)
        self._record(job, run_job(job, self._workload))

    def _enter(
        self, candidate: Candidate, place: int, priority: float, study: Study | None
    ) -> None:
        self._order[candidate.name] = place
        windows = self._workload.folds
        job = Job(candidate, backtest=bool(windows), refit=not windows)

        def carry_on() -> None:
            self._advance()
            model = self.models.get(candidate.name)
            if model is not None and self._wants_refit(model) and not candidate.refits_on_demand:
                self._refit(model)
            problem = self.problems.get(candidate.name)
            if study is not None and study.left and not (problem and problem.skipped):
                study.tell(None if model is None else model.score)
                self._enter(study.ask(), place, priority + _VARIANT_PRIORITY, study)

        def on_done(result: Outcome | Failure) -> None:
            self._record(job, result)
            carry_on()

        # A predictor saved with only_best has the model, but not its validation forecasts.
        earlier = self._earlier.get(candidate.name)
        if earlier is not None and len(earlier.forecasts) == len(windows):
            self.models[candidate.name] = self.validated[candidate.name] = replace(
                earlier, candidate=candidate
            )
            log.info(f"  {candidate.name:<26} {_shown(earlier.score):>10}  from the checkpoint")
            carry_on()
            return
        try:
            if (obstacle := self._scheduler.planner.obstacle(candidate)) is None:
                follows = (
                    job.backtest and candidate.gains_by_refit and self._plan.refit_full is not False
                )
                repeats = study.left if study else 0
                self._scheduler.add(job, on_done, priority, repeats=repeats, refit_follows=follows)
        except Exception as error:  # from the constructor or the cost of a user's model
            obstacle = Failure.of(error)
        if obstacle is not None:
            on_done(obstacle)

    def _wants_refit(self, model: TrainedModel) -> bool:
        return not model.refitted and self._plan.refit_full is not False

    def _refit_used_members(self) -> None:
        """Refit the models that wait for a refit on demand, if a trial selection uses them."""
        waiting = [
            m for m in self.models.values() if m.candidate.refits_on_demand and self._wants_refit(m)
        ]
        if not waiting:
            return
        with log.verbosity(0):
            trial = select(
                replace(self._fitted, models=self.in_order(self.models)),
                self._workload.fold_pipelines,
                self._workload.folds,
                self._scheduler.deadline.share(_TRIAL_SHARE),
            )
        for model in waiting:
            if self._plan.refit_full or model.candidate.name in trial.members(trial.best):
                self._refit(model)
        self._scheduler.run()

    def _record(self, job: Job, result: Outcome | Failure) -> None:
        name = job.candidate.name
        if isinstance(result, Outcome):
            try:
                model = self._scored(job, result)
            except Exception as error:  # a user's metric may raise anything
                result = Failure.of(error, "it could not be scored: ")
            else:
                self.models[name] = self.validated[name] = model
                self.problems.pop(name, None)
                seconds = model.fit_seconds + model.predict_seconds * len(model.forecasts)
                log.info(f"  {name:<26} {_shown(model.score):>10}  {seconds:5.1f} s")
                if model.fallbacks:
                    log.info(f"    {model.fallbacks:,} series got a seasonal naive fallback")
                self._on_progress(self.validated)
                return
        self.problems[name] = replace(result, details="")
        if result.skipped:
            log.info(f"  {name:<26} skipped: {result.reason}")
        else:
            log.warning(f"  {name:<26} failed: {result.reason}")
        if result.details:  # The author of a custom model needs its traceback.
            (log.debug if job.candidate.traits.built_in else log.warning)(result.details)

    def _scored(self, job: Job, outcome: Outcome) -> TrainedModel:
        workload, score = self._workload, None
        if outcome.forecasts:
            replayed = workload.fold_pipelines.replay(workload.folds, outcome.forecasts)
            score = replayed.score(self._fitted.settings.evaluator)
        windows = self._fitted.windows
        saw_everything = bool(windows) and windows[-1].train is workload.whole.panel
        return TrainedModel(
            job.candidate,
            outcome.state,
            outcome.forecasts,
            score,
            outcome.fit_seconds,
            outcome.predict_seconds,
            outcome.fallbacks,
            refitted=job.refit or saw_everything or not job.candidate.gains_by_refit,
        )

    def _refit(self, model: TrainedModel) -> None:
        name = model.candidate.name

        def on_done(result: Outcome | Failure) -> None:
            if isinstance(result, Failure):
                log.info(
                    f"  {name:<26} is kept as it was validated, without a refit: {result.reason}"
                )
                return
            self.models[name] = after_refit(model, result)
            # The validated model is kept separately only if both versions go on the leaderboard.
            if not self._plan.refit_full:
                self.validated[name] = self.models[name]
                self._on_progress(self.models)

        job = Job(model.candidate, backtest=False, refit=True, state=model.state)
        self._scheduler.add(job, on_done, _REFIT_PRIORITY)


def after_refit(model: TrainedModel, outcome: Outcome) -> TrainedModel:
    seconds = model.fit_seconds + outcome.fit_seconds
    return replace(model, state=outcome.state, fit_seconds=seconds, refitted=True)


def _shown(score: float | None) -> str:
    return "not scored" if score is None or math.isnan(score) else f"{score:.4f}"
