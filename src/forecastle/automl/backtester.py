"""Run the candidates: queue their jobs, score the forecasts, and log the results."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from forecastle import log
from forecastle.automl.executors import cluster as dask
from forecastle.automl.executors.base import Executor
from forecastle.automl.executors.processes import ProcessExecutor
from forecastle.automl.jobs import Job, Outcome, run_job
from forecastle.automl.plan import Plan
from forecastle.automl.planner import Planner
from forecastle.automl.scheduler import Scheduler
from forecastle.automl.selection import select
from forecastle.automl.tuning import Study
from forecastle.automl.workload import Workload
from forecastle.errors import FitError
from forecastle.fitted import Failure, Fitted, TrainedModel
from forecastle.models.baselines.naive import SeasonalNaive
from forecastle.models.candidate import Candidate
from forecastle.resources import Deadline

_REFIT_PRIORITY = -1  # finishing a validated model comes before starting another
_VARIANT_PRIORITY = 0.3  # added for each further variant, which helps less than a new kind of model
# The share of the remaining time for the trial ensemble that decides what to refit.
_TRIAL_SHARE = 0.2


class Checkpoints(Protocol):
    """A place to keep the finished models of a fit, so that it can be resumed."""

    def restore(self, fingerprint: str) -> Mapping[str, TrainedModel]:
        """Begin the fit with this fingerprint. Return the models that an earlier run finished."""

    def record(self, models: Mapping[str, TrainedModel]) -> None:
        """Keep the models that are finished so far."""


@contextlib.contextmanager
def scheduling(
    planner: Planner, deadline: Deadline, cluster: Any = None, most: int | None = None
) -> Iterator[Scheduler]:
    """Yield a scheduler for local workers, or for at ``most`` so many threads of a cluster."""
    workload = planner.workload
    with dask.connect(cluster) as client:
        executor: Executor
        if client is None:
            executor = ProcessExecutor(workload, workload.task.threads)
        else:
            executor = dask.ClusterExecutor(workload, client, most)
        with contextlib.closing(executor):
            yield Scheduler(planner, executor, deadline)


@dataclass(frozen=True)
class _Slot:
    """Where a candidate stands in the plan. The trials of a search share one position."""

    position: int
    priority: float
    study: Study | None


class Backtester:
    """Validates each candidate of a plan, and refits it on the whole history if needed.

    A refit replaces its model in ``models``. With ``refit_full=True`` both versions go on the
    leaderboard, so the refit is kept in ``full_copies`` instead.
    """

    def __init__(
        self, fitted: Fitted, plan: Plan, workload: Workload, checkpoints: Checkpoints | None
    ) -> None:
        self.models: dict[str, TrainedModel] = {}
        self.full_copies: dict[str, TrainedModel] = {}
        self._problems: dict[str, Failure] = {}
        self._slots: dict[str, _Slot] = {}
        self._fitted, self._plan, self._workload = fitted, plan, workload
        self._checkpoints = checkpoints
        self._restored = checkpoints.restore(fitted.fingerprint) if checkpoints else {}

    def run(self, scheduler: Scheduler) -> None:
        """Run all candidates, their searches and their refits."""
        self._scheduler, plan = scheduler, self._plan
        total = len(plan.candidates) + sum(search.trials - 1 for search in plan.searches.values())
        with log.progress("Fitting models", total) as self._advance:
            for position, candidate in enumerate(plan.candidates):
                variants = sum(other.kind is candidate.kind for other in plan.candidates[:position])
                priority = candidate.traits.priority + _VARIANT_PRIORITY * variants
                search = plan.searches.get(candidate.name)
                study = Study(candidate, search, plan.seed) if search else None
                self._enter(study.ask() if study else candidate, _Slot(position, priority, study))
            self._collect()
            self._refit_used_members()

    def require_a_model(self) -> None:
        """Raise an error if no model was fitted. If time ran out, try the seasonal naive first."""
        if not self.models and any(problem.cause == "time" for problem in self._problems.values()):
            log.warning("No model finished in time, so the forecast is the seasonal naive one.")
            job = Job(Candidate("SeasonalNaive", SeasonalNaive, {}))
            self._slots[job.candidate.name] = _Slot(0, 0, None)
            self._record(job, run_job(job, self._workload))
        if not self.models:
            reasons = "".join(f"\n  {name}: {why.reason}" for name, why in self._problems.items())
            raise FitError(f"No model could be fitted.{reasons}")

    def selected(self, deadline: Deadline) -> Fitted:
        """Return the fit with the finished models, their ensembles, and the best entry."""
        # The models are sorted as in the plan, so that their order does not depend on job timing.
        names = sorted(self.models, key=lambda name: self._slots[name].position)
        models = {name: self.models[name] for name in names}
        fitted = replace(self._fitted, models=models, problems=self._problems)
        return select(fitted, self._workload.fold_pipelines, self._workload.folds, deadline)

    def _enter(self, candidate: Candidate, slot: _Slot) -> None:
        """Queue a candidate's validation, unless it is in the checkpoint or cannot run."""
        name, folds = candidate.name, self._workload.folds
        self._slots[name] = slot
        # A predictor saved with only_best has the model, but not its validation forecasts.
        if (restored := self._restored.get(name)) and len(restored.forecasts) == len(folds):
            self.models[name] = replace(restored, candidate=candidate)
            log.info(f"  {name:<26} {_shown(restored.score):>10}  from the checkpoint")
        else:
            job = Job(candidate, refit=not folds)
            try:
                if (obstacle := self._scheduler.planner.obstacle(candidate)) is None:
                    follows = not job.refit and candidate.gains_by_refit and self._plan.refits
                    repeats = slot.study.left if slot.study else 0
                    self._scheduler.add(job, slot.priority, repeats, refit_follows=follows)
                    return
            except Exception as error:  # from the constructor or the cost of a user's model
                obstacle = Failure.of(error)
            self._record(job, obstacle)
        self._follow_up(name)

    def _collect(self) -> None:
        """Take in the result of each queued job, until there are no more."""
        for job, result in self._scheduler.results():
            name = job.candidate.name
            if job.backtest:
                self._record(job, result)
                self._follow_up(name)
            elif isinstance(result, Failure):
                log.info(
                    f"  {name:<26} is kept as it was validated, without a refit: {result.reason}"
                )
            elif self._plan.refit_full:
                self.full_copies[name] = result.added_to(self.models[name])
            else:
                self._keep(result.added_to(self.models[name]))

    def _follow_up(self, name: str) -> None:
        """Queue what follows a candidate's validation: its refit, and its search's next trial."""
        self._advance()
        model, problem, slot = self.models.get(name), self._problems.get(name), self._slots[name]
        if model and self._wants_refit(model) and not model.candidate.refits_on_demand:
            self._refit(model)
        if (study := slot.study) and study.left and not (problem and problem.skipped):
            study.tell(model.score if model else None)
            self._enter(study.ask(), replace(slot, priority=slot.priority + _VARIANT_PRIORITY))

    def _wants_refit(self, model: TrainedModel) -> bool:
        return not model.refitted and self._plan.refits

    def _refit(self, model: TrainedModel) -> None:
        job = Job(model.candidate, backtest=False, state=model.state)
        self._scheduler.add(job, _REFIT_PRIORITY)

    def _refit_used_members(self) -> None:
        """Refit the models that wait for a refit on demand, if a trial selection uses them."""
        waiting = [
            model
            for model in self.models.values()
            if model.candidate.refits_on_demand and self._wants_refit(model)
        ]
        if not waiting:
            return
        with log.verbosity(0):
            trial = self.selected(self._scheduler.deadline.share(_TRIAL_SHARE))
        for model in waiting:
            if self._plan.refit_full or model.candidate.name in trial.members(trial.best):
                self._refit(model)
        self._collect()

    def _record(self, job: Job, result: Outcome | Failure) -> None:
        """Score and keep a validated model, or note why there is none."""
        name = job.candidate.name
        if isinstance(result, Outcome):
            try:
                model = self._scored(job, result)
            except Exception as error:  # a user's metric may raise anything
                result = Failure.of(error, "it could not be scored: ")
            else:
                self._problems.pop(name, None)
                log.info(f"  {name:<26} {_shown(model.score):>10}  {result.seconds:5.1f} s")
                if model.fallbacks:
                    log.info(f"    {model.fallbacks:,} series got a seasonal naive fallback")
                self._keep(model)
                return
        self._problems[name] = replace(result, details="")
        if result.skipped:
            log.info(f"  {name:<26} skipped: {result.reason}")
        else:
            log.warning(f"  {name:<26} failed: {result.reason}")
        if result.details:  # The author of a custom model needs its traceback.
            (log.debug if job.candidate.traits.built_in else log.warning)(result.details)

    def _keep(self, model: TrainedModel) -> None:
        self.models[model.candidate.name] = model
        if self._checkpoints:
            self._checkpoints.record(self.models)

    def _scored(self, job: Job, outcome: Outcome) -> TrainedModel:
        workload, score = self._workload, None
        if outcome.forecasts:
            replayed = workload.fold_pipelines.replay(workload.folds, outcome.forecasts)
            score = replayed.score(self._fitted.settings.evaluator)
        # With the user's own tuning data, the last window may have been trained on everything.
        saw_everything = job.refit or workload.folds[-1].train is workload.whole.panel
        refitted = saw_everything or not job.candidate.gains_by_refit
        return TrainedModel(job.candidate, score=score, refitted=refitted, **vars(outcome))


def _shown(score: float | None) -> str:
    return "not scored" if score is None or math.isnan(score) else f"{score:.4f}"
