"""Without a time limit, shorten a preset's networks to its budget.

The cost is estimated from the data and never read from the clock, so a seed repeats exactly.
"""

from __future__ import annotations

from dataclasses import replace

from forecastle import log
from forecastle.automl.budget import Need
from forecastle.automl.jobs import Job
from forecastle.automl.optional import reason_to_skip
from forecastle.automl.plan import Plan
from forecastle.automl.workload import Workload
from forecastle.models.base import training_steps
from forecastle.models.candidate import Candidate

_MIN_SHARE_FOR_VARIANTS = 0.5  # below it, one network of each kind gets the time
_MIN_SHARE_FOR_TREES = 0.5  # below it, trees too are trained only as far as they pay
_MIN_SHARE = 0.2  # of a network's steps; with fewer it is of no use


def within_budget(plan: Plan, workload: Workload) -> Plan:
    """The steps become hyperparameters, so that later updates are as short in proportion."""
    if plan.train_budget is None or plan.time_limit is not None or plan.tuning is not None:
        return plan
    steps: dict[str, dict[str, int]] = {}
    seconds: dict[str, float] = {}
    kinds, variants = set(), []
    for candidate in plan.candidates:
        if reason_to_skip(candidate, workload.panel, workload.task.horizon):
            continue
        member = candidate.build(workload.task)
        if own := training_steps(member.model, workload.panel):
            job = Job(candidate, backtest=bool(workload.windows), refit=True)
            steps[candidate.name] = own
            seconds[candidate.name] = Need.of(member, job, workload).training
            if candidate.kind in kinds:
                variants.append(candidate.name)
            kinds.add(candidate.kind)
    if sum(seconds.values()) <= plan.train_budget:
        return plan
    while variants and _MIN_SHARE_FOR_VARIANTS * sum(seconds.values()) > plan.train_budget:
        del seconds[variants.pop()]
    share = min(max(plan.train_budget / sum(seconds.values()), _MIN_SHARE), 1.0)
    left_out = [name for name in steps if name not in seconds]
    log.info(
        f"To keep the fit short, the networks get {share:.0%} of their training"
        + f", without {', '.join(left_out)}" * bool(left_out)
        + ". With a time_limit, they use the time that it allows."
    )
    kept = [each for each in plan.candidates if each.name not in left_out]
    if share < _MIN_SHARE_FOR_TREES:
        kept = [replace(each, optional=each.optional or each.grows_trees) for each in kept]
    return replace(
        plan, candidates=[_shortened(each, steps.get(each.name, {}), share) for each in kept]
    )


def _shortened(candidate: Candidate, steps: dict[str, int], share: float) -> Candidate:
    fewer = {key: max(round(share * count), 1) for key, count in steps.items()}
    return replace(candidate, hyperparameters={**candidate.hyperparameters, **fewer})
