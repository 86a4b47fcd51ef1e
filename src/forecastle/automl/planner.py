"""Decide how much work a fit does: its windows, its models, and each job's share of the time.

Sizes follow from the data and from the costs that models declare, so that a seed repeats exactly.
Only under a time limit is the clock read.
"""

from __future__ import annotations

import contextlib
import importlib.util
import math
import statistics
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from forecastle import log
from forecastle.automl.jobs import Job, Outcome, trainings
from forecastle.automl.plan import Plan
from forecastle.automl.priors import properties, shipped_priors
from forecastle.automl.workload import Workload
from forecastle.core.clocks import DAY
from forecastle.core.panel import Panel
from forecastle.fitted import Failure
from forecastle.models.candidate import Candidate
from forecastle.models.member import Member
from forecastle.resources import Deadline
from forecastle.transforms.batch import forecast_steps

# Validation.
_ENOUGH_VALUES = 50_000  # scored values, beyond which another window adds little information
_MANY_SERIES = 20  # with this many series, fewer windows give enough variety
# The cost of a forecast step, a series and a window, each as the number of history values that take
# equally long.
_VALUES_PER_STEP, VALUES_PER_SERIES, _VALUES_PER_WINDOW = 5, 200, 15_000
_MIN_VALUES = 24  # scored values, whatever the budget; on fewer, a naive model often wins by luck
_MIN_SERIES = 100  # whatever the budget, since weights from fewer series overfit
_MAX_WINDOWS = (12, 3)  # for few and for many series; few need many windows to rank models
_MIN_SPREAD = 3  # the fewest windows to spread over a year; of two, one would be half a year old
# The most of a history that the windows may cover. Models trained on much less say little about the
# final ones.
_VALIDATED_SHARE = 0.4

# These shares apply when a preset's networks would exceed its training budget.
# Later variants are dropped if the other networks would keep less than this share of their
# training. An optional model may take at most this share of the budget.
_EXTRA_SHARE = 0.5
_MIN_SHARE = 0.2  # a network needs at least this share of its training steps to be useful

# Time.
_SECONDS_TO_PREPARE = 1e-6  # per history value, for the transforms that all models share
_PREPARING_SHARE = 0.25  # of a time limit; if preparing takes longer, each job does its own
_SECONDS_TO_COMBINE = 4e-7  # per validated quantile, for an ensemble of about twelve members
_MIN_CLOSING = 0.1  # the seconds that the ensemble needs on even the smallest panel
_MAX_CLOSING_SHARE = 0.15  # of the remaining time; the ensemble can measure fewer pairs
_IN_PROCESS_SECONDS = 1.5  # about what it costs to start a worker
# A further job is admitted only if all admitted jobs keep this share of their training.
_COMFORT = 0.7
# A job that is wasted unless it finishes may get this multiple of its estimated time.
_UNHURRIED = 3.0
_HURRIED = 0.8  # a job that used more of its allowance may have cut its training short
# Limits on measured / estimated time; beyond them, the estimate is wrong.
_FASTEST, _SLOWEST = 0.3, 5.0


def validation_size(plan: Plan, panel: Panel, horizon: int) -> tuple[int, int]:
    """Return the number of validation windows, and the most series to score in each.

    Small panels get more windows, while the typical series keeps most of its history. Under a
    budget of values to read, fewer windows cost less accuracy than fewer series.
    """
    if plan.windows is not None:
        return plan.windows, len(panel)
    length, values = np.median(panel.trimmed().lengths), len(panel) * horizon
    possible = 1 + (_VALIDATED_SHARE * length - horizon) // (plan.step or horizon)
    useful = math.ceil(_ENOUGH_VALUES / values)
    count = int(max(min(possible, useful, _MAX_WINDOWS[len(panel) >= _MANY_SERIES]), 1))
    if plan.budget is None:
        return count, len(panel)
    read = float(panel.last(forecast_steps(panel.axis)).lengths.mean())
    values_per_series = read + _VALUES_PER_STEP * horizon + VALUES_PER_SERIES
    affordable = plan.budget // (len(panel) * values_per_series + _VALUES_PER_WINDOW)
    count = int(min(max(affordable, math.ceil(_MIN_VALUES / values)), count))
    return count, int(max(plan.budget / values_per_series, _MIN_SERIES))


def validation_step(plan: Plan, panel: Panel, horizon: int, count: int) -> int | None:
    """Return the steps between windows, or None for the default of one horizon.

    Unless the user sets the step, a preset of quick models spreads its windows over a year, so that
    they cover every season.
    """
    year = panel.axis.steps_in_year
    if plan.step or plan.budget is None or plan.train_budget is not None or count < _MIN_SPREAD:
        return plan.step
    if np.median(panel.trimmed().lengths) < year / _VALIDATED_SHARE:
        return None
    day = max(round(DAY / panel.axis.step_length), 1)  # so that each begins at the same hour
    return max(int(year / count) // day * day, horizon)


@dataclass(frozen=True)
class CostEstimate:
    """The estimated seconds that a job takes on one core."""

    startup: float
    fixed: float  # for forecasting the windows, which cannot be shortened
    training: float
    least_share: float  # the smallest useful share of the training
    refit_share: float = 0.0  # the share of the total that a later refit job will take

    def at(self, share: float) -> float:
        return self.startup + self.fixed + self.training * max(share, self.least_share)

    @property
    def full(self) -> float:
        return self.at(1.0)

    @property
    def least(self) -> float:
        return self.at(0.0)


@dataclass
class Planner:
    """Estimates the time that jobs take, and decides which run and for how long."""

    workload: Workload
    time_limit: float | None = None
    budget: float | None = None  # a preset's estimated seconds for training its networks
    latency_tolerance: float = 0.0
    # The measured over the estimated seconds, job by job.
    _slownesses: list[float] = field(default_factory=lambda: [1.0])

    @property
    def slowness(self) -> float:
        return statistics.median(self._slownesses)

    def estimate(self, job: Job, refit_follows: bool = False) -> CostEstimate:
        """Estimate a job's time, with that of a later refit job if ``refit_follows``."""
        workload = self.workload
        member = job.candidate.build(workload.task)
        cost, folds = member.cost(workload.panel), workload.folds if job.backtest else []
        fixed = member.cost(folds[-1].history).predict * len(folds) if folds else 0.0
        refit = cost.fit * cost.update_share if refit_follows else 0.0
        training = cost.fit * sum(trainings(job, workload, cost)) + refit
        # A refit follows the backtest in the same worker, and is of use however short it is.
        startup = cost.startup if job.state is None or folds else 0.0
        least_share = cost.least_share if job.state is None else 0.0
        refit_share = refit / max(startup + fixed + training, 1e-9)
        return CostEstimate(startup, fixed, training, least_share, refit_share)

    def obstacle(self, candidate: Candidate) -> Failure | None:
        """Return the reason not to run a model at all, or None if it should run."""
        task, panel = self.workload.task, self.workload.panel
        member = candidate.build(task)
        if (reason := member.model.obstacle_to_running()) is not None:
            return Failure(reason, "setup")
        if candidate.optional and not self._is_promising(member):
            reason = "it rarely improves accuracy enough on data of this size and frequency"
            return Failure(reason, "setup")
        for library in (name.partition(".")[0] for name in member.traits.libraries):
            if not _is_installed(library):
                return Failure(f'it needs "{library}": run pip install {library}', "setup")
        if member.traits.loops_over_series and self.time_limit is not None:
            seconds = member.cost(panel).predict / task.threads
            if seconds > 2 * self.time_limit:
                return Failure(f"it needs about {seconds:,.0f} s to forecast every series", "time")
        if candidate.optional and self.time_limit is None and self.budget is not None:
            seconds = self.estimate(Job(candidate)).full
            is_slow = seconds > _EXTRA_SHARE * self.budget
            if is_slow and not member.model.adjustable_training_steps(panel):
                return Failure(f"it needs about {seconds:,.0f} s. Give a time_limit", "time")
        return None

    def _is_promising(self, member: Member) -> bool:
        """Tell whether an optional model is likely to improve accuracy enough for its time."""
        workload = self.workload
        # The priors were learnt on panels without aggregates, but aggregates take time to forecast.
        shape = properties(workload.whole.panel, workload.task.horizon)
        seconds = member.cost(workload.panel).predict
        return shipped_priors().is_promising(
            member.traits.family, shape, self.latency_tolerance, seconds
        )

    def within_budget(self, plan: Plan) -> Plan:
        """Without a time limit, shorten a preset's networks to its budget.

        The steps become hyperparameters, so that later updates are as short in proportion. The
        models that the user has added stay as they are.
        """
        if (budget := plan.train_budget) is None or plan.time_limit or plan.searches:
            return plan
        chosen = plan.candidates[: len(plan.candidates) - plan.num_added]
        steps, seconds = {}, {}
        for candidate in chosen:
            member = candidate.build(self.workload.task)
            full_steps = member.model.adjustable_training_steps(self.workload.panel)
            if full_steps and (not candidate.optional or self._is_promising(member)):
                steps[candidate] = full_steps
                seconds[candidate] = self.estimate(Job(candidate)).training
        if sum(seconds.values()) <= budget:
            return plan
        networks = list(steps)
        later_variants = [
            network
            for k, network in enumerate(networks)
            if any(map(network.is_variant_of, networks[:k]))
        ]
        while later_variants and _EXTRA_SHARE * sum(seconds.values()) > budget:
            del seconds[later_variants.pop()]
        share = float(np.clip(budget / sum(seconds.values()), _MIN_SHARE, 1.0))
        left_out = [network for network in networks if network not in seconds]
        without = f", without {', '.join(network.name for network in left_out)}" if left_out else ""
        log.info(
            f"To keep the fit short, the networks get {share:.0%} of their training{without}. "
            "With a time_limit, they use the time that it allows."
        )
        kept = [
            _shortened(candidate, steps.get(candidate, {}), share)
            for candidate in chosen
            if candidate not in left_out
        ]
        return replace(plan, candidates=kept + plan.candidates[len(chosen) :])

    def prepares_ahead(self) -> bool:
        """Tell whether there is time to preprocess the windows once, which no deadline can stop."""
        return self._preparing_seconds() <= _PREPARING_SHARE * (self.time_limit or math.inf)

    def _preparing_seconds(self) -> float:
        steps = forecast_steps(self.workload.panel.axis)
        histories = (fold.history.last(steps) for fold in self.workload.folds)
        return _SECONDS_TO_PREPARE * float(sum(history.lengths.sum() for history in histories))

    def end_of_training(self, models: int, deadline: Deadline) -> Deadline:
        """Return the deadline for the models, which leaves time to fit the ensemble."""
        left = max(deadline.remaining, 0.0)
        values = sum(fold.actual.size for fold in self.workload.folds)
        seconds_per_value = len(self.workload.task.quantile_levels) * _SECONDS_TO_COMBINE
        closing = min(_MIN_CLOSING + values * seconds_per_value, _MAX_CLOSING_SHARE * left)
        if models > 1 and not self.prepares_ahead():
            closing += min(self._preparing_seconds(), _PREPARING_SHARE * left)
        return Deadline(deadline.at - closing)

    def runs_in_process(self, job: Job, cost: CostEstimate, left: float, alone: bool) -> bool:
        """Tell whether a job is so quick and safe that a worker is not worth starting.

        ``alone`` means that no other job needs a worker, so that the job may take longer here.
        """
        candidate, traits = job.candidate, job.candidate.traits
        most = min(math.inf if alone else _IN_PROCESS_SECONDS, left / 2)
        if traits.updates_in_process and self.workload.updating:
            # Importing a library again in a worker would take longer than the update itself.
            # PyTorch and LightGBM are reported to crash when both run in one process on macOS.
            clash = sys.modules.keys() >= {"torch", "lightgbm"} and sys.platform == "darwin"
            loaded = not clash and all(name in sys.modules for name in traits.libraries)
            own_code = any(
                candidate.hyperparameters.get(k) is not None for k in ("regressor", "loss")
            )
            return loaded and not own_code and cost.full - cost.startup <= most
        return traits.in_process and cost.full <= most

    def allowance(
        self, first: CostEstimate, later: Sequence[CostEstimate], capacity: float, wall: float
    ) -> float:
        """Allot seconds to the first job, from ``capacity`` core-seconds and ``wall`` seconds.

        Later jobs are admitted while there is room, and all then share in proportion to their
        costs. A job with little training to shorten may exceed its share, as long as the others
        keep their minimum.
        """
        if wall == math.inf:
            return wall
        capacity, wall = capacity / self.slowness, wall / self.slowness
        admitted, taken = [first], first.at(_COMFORT)
        for cost in later:
            if taken + cost.at(_COMFORT) <= capacity and cost.least <= wall:
                admitted.append(cost)
                taken += cost.at(_COMFORT)
        fair = capacity * first.full / max(sum(cost.full for cost in admitted), 1e-9)
        if first.least > _COMFORT * first.full:
            spare = capacity - sum(cost.least for cost in admitted[1:])
            fair = max(fair, min(_UNHURRIED * first.full, spare))
        return min(max(fair, first.at(_COMFORT)), wall) * self.slowness

    def observe(self, cost: CostEstimate, outcome: Outcome, used: float) -> None:
        """Calibrate later estimates from a job that ``used`` this share of its allowance."""
        expected = cost.full * (1 - cost.refit_share) - cost.startup
        hurried = used > _HURRIED * (1 - cost.refit_share)
        if expected > 1 and (not hurried or outcome.seconds > expected):
            self._slownesses.append(float(np.clip(outcome.seconds / expected, _FASTEST, _SLOWEST)))


def _shortened(candidate: Candidate, steps: dict[str, int], share: float) -> Candidate:
    """Keep a share of the training steps. If that is small, a rarely chosen model is optional."""
    fewer = {key: max(round(share * count), 1) for key, count in steps.items()}
    spared = share < _EXTRA_SHARE and candidate.traits.rarely_chosen
    return replace(
        candidate,
        hyperparameters={**candidate.hyperparameters, **fewer},
        optional=candidate.optional or spared,
    )


def _is_installed(library: str) -> bool:
    with contextlib.suppress(ImportError, ValueError):
        return importlib.util.find_spec(library) is not None
    return False
