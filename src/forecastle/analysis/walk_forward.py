"""Forecast from past origins, with fits that never saw what follows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from forecastle import log
from forecastle.analysis.backtest_result import BacktestResult
from forecastle.analysis.rivals import read_rivals
from forecastle.automl import trainer
from forecastle.automl.plan import Plan, check_time_limit
from forecastle.core.holdout import Holdout
from forecastle.core.panel import Panel
from forecastle.errors import DataError, check_choice, check_count, option
from forecastle.evaluation.backtest import Backtest, backtest
from forecastle.evaluation.splits import common_date
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.resources import Deadline
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.paths import Joint
from forecastle.settings import Settings

_FIT_ARGUMENTS = (
    "hyperparameters",
    "hyperparameter_tune_kwargs",
    "excluded_model_types",
    "ensemble_hyperparameters",
    "num_val_windows",
    "val_step_size",
    "refit_full",
    "enable_ensemble",
    "skip_model_selection",
    "val_alignment",
)
_OTHER_ARGUMENTS = ("presets", "random_seed", "refit_every_n_windows", "cluster")
_FITTING_SHARE = 0.7  # of a time limit; forecasting the windows takes the rest
_MIN_HISTORY = 2  # steps before the first origin


@dataclass(frozen=True)
class Schedule:
    windows: int
    step: int
    refit_every: int

    @classmethod
    def checked(cls, settings: Settings, windows: Any, step: Any, refit_every: Any) -> Schedule:
        windows = check_count(option("num_windows"), windows)
        step = settings.length if step is None else check_count(option("step"), step)
        every = windows if refit_every is None else check_count(option("refit_every"), refit_every)
        return cls(windows, step, every)


def planned(fitted: Fitted | None, arguments: Mapping[str, Any]) -> Plan:
    """Unless models are named, a fitted predictor's own are tested."""
    for name in arguments:
        check_choice("argument of fit", name, (*_FIT_ARGUMENTS, *_OTHER_ARGUMENTS))
    given = {name: arguments.get(name) for name in _FIT_ARGUMENTS}
    seed = arguments.get("random_seed", fitted and fitted.seed)
    every = arguments.get("refit_every_n_windows", "auto")
    plan = Plan.checked(arguments.get("presets"), seed, refit_every_n_windows=every, **given)
    if (
        fitted is None
        or arguments.get("presets") is not None
        or any(each is not None for each in given.values())
    ):
        return plan
    candidates = [m.candidate for name, m in fitted.models.items() if name not in fitted.originals]
    return replace(
        plan,
        candidates=candidates,
        ensembles=list(fitted.ensemble_plans),
        windows=len(fitted.windows),
        refit_every=math.ceil(len(fitted.windows) / 2) or 1,
        time_limit=fitted.time_limit,
        latency_tolerance=fitted.latency_tolerance,
    )


def walk_forward(
    settings: Settings,
    plan: Plan,
    frame: TimeSeriesDataFrame,
    schedule: Schedule,
    compare: Any,
    time_limit: float | None,
    num_samples: int | None,
    cluster: Any,
) -> BacktestResult:
    deadline = Deadline.after(check_time_limit(time_limit))
    validator, panel, _ = settings.read(frame)
    rivals, cuts = read_rivals(compare, validator), _cuts(panel, settings.horizon, schedule)
    done: list[Backtest] = []
    paths: list[np.ndarray] = []
    count = num_samples and check_count("num_samples", num_samples)
    with log.progress("Backtesting", len(cuts)) as advance:
        for number, cut in enumerate(cuts):
            if done and deadline.passed:
                log.warning(
                    f"The time limit ended the backtest after {number} of {len(cuts)} windows."
                )
                break
            if number % schedule.refit_every == 0:
                fits_left = math.ceil((len(cuts) - number) / schedule.refit_every)
                seconds = max(deadline.remaining, 1e-3) * _FITTING_SHARE / fits_left
                log.info(f"Fitting before window {number + 1} of {len(cuts)}.")
                with log.verbosity(min(log.current_verbosity(), int(number == 0))):
                    fitted = _fit(settings, plan, panel.cut(cut.clip(0)), seconds, cluster)
                forecaster = Forecaster(fitted)
                with log.verbosity(0):  # it holds categories that the fit has not seen yet
                    whole = fitted.validator.panel(frame)
            begun = (whole.lengths > cut) & (cut > 0)
            ends = (cut - settings.horizon).clip(0)
            holdout = Holdout(
                whole.cut(cut).take(begun), whole.cut(ends).take(begun), settings.horizon
            )
            fold = fitted.pipelines.fold(holdout)
            with log.verbosity(0):
                done.append(backtest([partial(forecaster.forecast, fitted.best)], [fold]))
            if count:
                joint = Joint.of(fitted, fold.request, done[-1].forecasts[0])
                paths.append(joint.sample(count, fitted.seed + number).astype(np.float32))
            advance()
    windows = Backtest(
        [each.holdouts[0] for each in done],
        tuple(each.forecasts[0] for each in done),
        [each.own[0] for each in done],
    )
    return BacktestResult(settings, validator, windows, rivals, paths)


def _fit(settings: Settings, plan: Plan, past: Panel, seconds: float, cluster: Any) -> Fitted:
    """From a table of the past alone, so that even the categories owe nothing to the future."""
    table = tables.given_table(past.take(past.lengths > 0))
    limit = check_time_limit(min(seconds, plan.time_limit or math.inf))
    return trainer.train(settings, replace(plan, time_limit=limit), table, cluster=cluster)


def _cuts(panel: Panel, horizon: int, schedule: Schedule) -> list[np.ndarray]:
    """For each window, oldest first: the steps of each series from its origin on.

    Series that share a calendar share their origins, so that none learns from another's future.
    """
    last = np.full(len(panel), horizon)
    if (date := common_date(panel, horizon, "auto")) is not None:
        last = (panel.stop - date) // panel.axis.step
    elif np.ptp(panel.stop):
        log.note(
            "The series share no calendar, so each is backtested on its own last steps.", warn=True
        )
    possible = (int((panel.lengths - last).max()) - _MIN_HISTORY) // schedule.step + 1
    if schedule.windows > possible:
        raise DataError(
            f"The series are long enough for {max(possible, 0)} windows of {horizon} steps that "
            f"are {schedule.step} apart, and not for {schedule.windows}. Lower "
            f"{option('num_windows')} or {option('step')}."
        )
    return [last + back * schedule.step for back in reversed(range(schedule.windows))]
