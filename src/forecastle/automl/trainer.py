"""Run a whole fit, from the user's table to the chosen model."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

from forecastle import log
from forecastle.automl import preparation, selection
from forecastle.automl.backtester import Backtester, Checkpoints, scheduling
from forecastle.automl.fingerprint import fingerprint
from forecastle.automl.jobs import Job
from forecastle.automl.plan import Plan
from forecastle.automl.planner import Planner
from forecastle.automl.workload import Workload
from forecastle.errors import some
from forecastle.fitted import Fitted
from forecastle.resources import Deadline, resolve_device
from forecastle.settings import Settings

_SECONDS_AFTER_INTERRUPT = 1.0  # for the ensemble; the user is waiting


def train(
    settings: Settings,
    plan: Plan,
    data: Any,
    tuning_data: Any = None,
    cluster: Any = None,
    checkpoints: Checkpoints | None = None,
) -> Fitted:
    """Prepare the data, validate and refit the plan's models, and combine them."""
    started, deadline = time.monotonic(), Deadline.after(plan.time_limit)
    if settings.device != "auto" and cluster is None:
        resolve_device(settings.device)
    for candidate in plan.candidates:
        candidate.check()
    fitted, workload = preparation.prepare(settings, plan, data, tuning_data)
    planner = Planner(workload, plan.time_limit, plan.train_budget, plan.latency_tolerance)
    plan = planner.within_budget(plan)
    if checkpoints is not None:
        fitted = replace(fitted, fingerprint=fingerprint(fitted, plan, workload))

    backtester, interrupted = Backtester(fitted, plan, workload, checkpoints), False
    models_end = planner.end_of_training(len(plan.candidates), deadline)
    try:
        with scheduling(planner, models_end, cluster, settings.num_cpus) as scheduler:
            backtester.run(scheduler)
    except KeyboardInterrupt:
        if not backtester.models:
            raise
        log.warning(f"Interrupted. Keeping the {len(backtester.models)} models that were finished.")
        interrupted = True
        deadline = Deadline.after(min(deadline.remaining, _SECONDS_AFTER_INTERRUPT))
    backtester.require_a_model()

    fitted = backtester.selected(deadline)
    if plan.refit_full:
        refitted = {name: model for name, model in fitted.models.items() if model.refitted}
        fitted = selection.with_full_copies(
            fitted, refitted | backtester.full_copies, fitted.entries, make_best=True
        )
    fitted = replace(fitted, interrupted=interrupted, seconds=time.monotonic() - started)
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
    with log.verbosity(0):  # or the planner would announce steps that are not being taken
        candidates = planner.within_budget(plan).candidates
        added = [
            new for new in candidates if new.name not in fitted.models and not planner.obstacle(new)
        ]
    if added:
        seconds = sum(planner.estimate(Job(new)).full for new in added) / workload.task.threads
        names = ", ".join(candidate.name for candidate in added)
        log.info(
            f'The preset "{preset}" would add {names}, '
            f"and take about {math.ceil(fitted.seconds + seconds):,} s."
        )
