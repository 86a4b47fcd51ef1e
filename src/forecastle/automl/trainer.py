"""Run a whole fit, from the user's table to the chosen model."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

from forecastle import log
from forecastle.automl import preparation, selection
from forecastle.automl.backtester import Backtester, scheduling
from forecastle.automl.fingerprint import fingerprint
from forecastle.automl.jobs import Job
from forecastle.automl.plan import Plan
from forecastle.automl.planner import Planner
from forecastle.automl.workload import Workload
from forecastle.errors import FitError, some
from forecastle.fitted import Fitted, TrainedModel
from forecastle.models.baselines.naive import SeasonalNaive
from forecastle.models.candidate import Candidate
from forecastle.resources import Deadline, resolve_device
from forecastle.settings import Settings

_SECONDS_AFTER_INTERRUPT = 1.0  # for the ensemble; the user is waiting


class Checkpoints(Protocol):
    def restore(self, fingerprint: str) -> Mapping[str, TrainedModel]:
        """Return the models that an earlier run of the same fit has finished."""

    def record(self, fingerprint: str, models: Mapping[str, TrainedModel]) -> None:
        """Keep the models that are finished so far."""


def train(
    settings: Settings,
    plan: Plan,
    data: Any,
    tuning_data: Any = None,
    cluster: Any = None,
    checkpoints: Checkpoints | None = None,
) -> Fitted:
    started, deadline = time.monotonic(), Deadline.after(plan.time_limit)
    _check_before_training(settings, plan, cluster)
    fitted, workload = preparation.prepare(settings, plan, data, tuning_data)
    planner = Planner(workload, plan.time_limit, plan.train_budget, plan.latency_tolerance)
    # A preset's budget shortens only its own models, and never those that the user has added.
    count = len(plan.candidates) - plan.num_added
    shortened = planner.within_budget(replace(plan, candidates=plan.candidates[:count]))
    plan = replace(shortened, candidates=shortened.candidates + plan.candidates[count:])
    earlier: Mapping[str, TrainedModel] = {}
    if checkpoints is not None:
        fitted = replace(fitted, fingerprint=fingerprint(fitted, plan, workload))
        earlier = checkpoints.restore(fitted.fingerprint)

    def on_progress(models: Mapping[str, TrainedModel]) -> None:
        if checkpoints is not None:
            checkpoints.record(fitted.fingerprint, models)

    backtester = Backtester(fitted, plan, workload, earlier, on_progress)
    models_end = planner.end_of_training(len(plan.candidates), deadline)
    try:
        with scheduling(workload, planner, models_end, cluster, settings.num_cpus) as scheduler:
            backtester.run(scheduler)
    except KeyboardInterrupt:
        if not backtester.models:
            raise
        log.warning(f"Interrupted. Keeping the {len(backtester.models)} models that were finished.")
        fitted = replace(fitted, interrupted=True)
        deadline = Deadline(min(deadline.at, time.monotonic() + _SECONDS_AFTER_INTERRUPT))
    _require_a_model(backtester)

    models = backtester.in_order(backtester.validated if plan.refit_full else backtester.models)
    fitted = replace(fitted, models=models, problems=backtester.problems)
    fitted = selection.select(fitted, workload.fold_pipelines, workload.folds, deadline)
    if plan.refit_full:
        refitted = {name: model for name, model in backtester.models.items() if model.refitted}
        fitted = selection.with_full_copies(fitted, refitted, list(fitted.entries), make_best=True)
    fitted = replace(fitted, seconds=time.monotonic() - started)
    log.info(f"Best model: {fitted.best}. The fit took {fitted.seconds:.1f} s.")
    if unused := fitted.unused_covariates(fitted.best):
        log.info(f"{fitted.best} makes no use of {some(unused, 10)}.")
    if plan.better_preset and log.current_verbosity() >= 2:
        _suggest_preset(plan.better_preset, fitted, workload)
    return fitted


def _suggest_preset(preset: str, fitted: Fitted, workload: Workload) -> None:
    """Log the models that another preset would add, and an estimate of its time."""
    plan = Plan.checked({"presets": preset})
    planner = Planner(workload, None, plan.train_budget, plan.latency_tolerance)
    with log.verbosity(0):
        candidates = planner.within_budget(plan).candidates
    added = [new for new in candidates if new.name not in fitted.models]
    added = [new for new in added if not planner.obstacle(new)]
    if added:
        jobs = (Job(candidate, backtest=True, refit=True) for candidate in added)
        seconds = sum(planner.estimate(job).full for job in jobs) / workload.task.threads
        names = ", ".join(candidate.name for candidate in added)
        log.info(
            f'The preset "{preset}" would add {names}, '
            f"and take about {math.ceil(fitted.seconds + seconds):,} s."
        )


def _check_before_training(settings: Settings, plan: Plan, cluster: Any) -> None:
    if settings.device != "auto" and cluster is None:
        resolve_device(settings.device)
    for candidate in plan.candidates:
        candidate.check()


def _require_a_model(backtester: Backtester) -> None:
    if backtester.models:
        return
    if any(problem.cause == "time" for problem in backtester.problems.values()):
        log.warning("No model finished in time, so the forecast is the seasonal naive one.")
        backtester.run_here(Candidate("SeasonalNaive", SeasonalNaive, {}))
    if not backtester.models:
        reasons = "".join(
            f"\n  {name}: {problem.reason}" for name, problem in backtester.problems.items()
        )
        raise FitError(f"No model could be fitted.{reasons}")
