"""Share the time that is left among the jobs that are waiting."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from forecastle.automl.jobs import Job, trainings
from forecastle.automl.workload import Workload
from forecastle.models.member import Member

# A later model is let in only if those before it keep this much of the training that they want.
_COMFORT = 0.7


@dataclass(frozen=True)
class Need:
    """Estimated seconds on one core."""

    fixed: float  # forecasting the windows, which cannot be hurried
    training: float
    least_share: float  # of the training, the least that is of any use
    startup: float

    @classmethod
    def of(cls, model: Member, job: Job, workload: Workload) -> Need:
        cost = model.cost(workload.panel)
        scored = [window.holdout.history for window in workload.windows if job.backtest]
        fixed = model.cost(scored[-1]).predict * len(scored) if scored else 0.0
        training = cost.fit * sum(trainings(job, workload, cost))
        return cls(fixed, training, cost.least_share if job.state is None else 0.0, cost.startup)

    def at(self, share: float) -> float:
        return self.startup + self.fixed + self.training * max(share, self.least_share)

    @property
    def full(self) -> float:
        return self.at(1.0)

    @property
    def least(self) -> float:
        return self.at(0.0)


def allowance(first: Need, later: Sequence[Need], capacity: float, wall: float) -> float:
    """Seconds for the first job, out of ``capacity`` core-seconds and ``wall`` on the clock.

    Later jobs are let in while there is room, and then all share in proportion to their needs.
    """
    if wall == math.inf:
        return wall
    admitted, taken = [first], first.at(_COMFORT)
    for need in later:
        if taken + need.at(_COMFORT) <= capacity and need.least <= wall:
            admitted.append(need)
            taken += need.at(_COMFORT)
    fair = capacity * first.full / max(sum(need.full for need in admitted), 1e-9)
    return min(max(fair, first.at(_COMFORT)), wall)
