"""Spend the rest of a time limit on earlier windows for the members of the ensemble.

Only the weights and the calibration learn from them. Scores stay those of the fit's own windows,
on which every model was tried.
"""

from __future__ import annotations

import functools
from typing import Any

from forecastle import log
from forecastle.automl import preparation, selection
from forecastle.automl.backtester import scheduling
from forecastle.automl.jobs import Job, Outcome
from forecastle.automl.plan import Plan
from forecastle.automl.planner import Planner, further_windows
from forecastle.automl.workload import Workload
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.fitted import Failure, Fitted, TrainedModel
from forecastle.resources import Deadline

_USABLE_SHARE = 0.6  # of the time left; hurried models would seem worse than they are


def reweighted(
    fitted: Fitted, plan: Plan, workload: Workload, deadline: Deadline, cluster: Any
) -> Fitted:
    """With its ensembles fitted again on more windows, if the history and the time allow that."""
    winners = {name: fitted.models[name] for name in fitted.members(fitted.best)}
    panel = workload.whole.panel
    count = further_windows(plan, panel, fitted.settings.horizon)
    if len(winners) < 2 or not count:
        return fitted
    seconds = sum(map(_backtest_seconds, winners.values())) / workload.task.threads
    if seconds > _USABLE_SHARE * deadline.remaining:
        log.info("No further windows are tried: too little time is left.")
        return fitted
    if (earlier := preparation.earlier_workload(fitted, plan, panel, count)) is None:
        return fitted
    log.info(f"The {len(winners)} members are tried on {len(earlier.folds)} earlier windows.")
    results = _backtest(winners, earlier, deadline, cluster, fitted.settings.num_cpus)
    forecasts = {}
    for name, result in results.items():
        if isinstance(result, Failure):
            log.info(f"The weights stay as they are, for lack of {name}: {result.reason}")
            return fitted
        forecasts[name] = result.forecasts
    evidence = OutOfFold(fitted.settings.evaluator, [f.holdout for f in earlier.folds], forecasts)
    return selection.select(fitted, workload.fold_pipelines, workload.folds, deadline, evidence)


def _backtest_seconds(model: TrainedModel) -> float:
    return model.fit_seconds + model.predict_seconds * len(model.forecasts)


def _backtest(
    models: dict[str, TrainedModel],
    workload: Workload,
    deadline: Deadline,
    cluster: Any,
    cores: int | None,
) -> dict[str, Outcome | Failure]:
    """From scratch, since the models have learnt these windows."""
    results: dict[str, Outcome | Failure] = {}
    planner = Planner(workload)
    end = planner.end_of_training(len(models), deadline)
    with scheduling(workload, planner, end, cluster, cores) as scheduler:
        for name, model in models.items():
            job = Job(model.candidate, backtest=True, refit=False)
            on_done = functools.partial(results.__setitem__, name)
            scheduler.add(job, on_done, model.candidate.traits.priority)
        scheduler.run()
    return results
