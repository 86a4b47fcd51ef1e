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
from forecastle.evaluation.backtest import Backtest, Fold, backtest
from forecastle.evaluation.splits import common_date
from forecastle.fitted import Fitted
from forecastle.io import limits, tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.future_rows import split_plan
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


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a window begins."""

    date: int | None  # the tick of the last window's origin; None if each series' end decides
    back: int  # steps before that
    horizon: int

    def cut(self, panel: Panel) -> np.ndarray:
        """The steps of each series from the origin on."""
        if self.date is None:
            return np.full(len(panel), self.horizon + self.back)
        return (panel.stop - self.date) // panel.axis.step + self.back

    def holdout(self, panel: Panel) -> Holdout:
        cut = self.cut(panel)
        begun, ends = (panel.lengths > cut) & (cut > 0), (cut - self.horizon).clip(0)
        return Holdout(panel.cut(cut).take(begun), panel.cut(ends).take(begun), self.horizon)


@dataclass(frozen=True, eq=False)
class Walk:
    result: BacktestResult
    fits: list[tuple[Origin, Fitted]]  # if they were kept: each window's, slimmed


@dataclass(frozen=True, eq=False)
class Run:
    """The arguments of ``TimeSeriesPredictor.backtest``."""

    settings: Settings
    plan: Plan
    schedule: Schedule
    compare: Any
    time_limit: float | None
    num_samples: int | None
    cluster: Any
    splitter: Any = None

    def on(self, frame: TimeSeriesDataFrame, keep_fits: bool = False) -> Walk:
        settings, deadline = self.settings, Deadline.after(check_time_limit(self.time_limit))
        validator, panel, partial_rows = settings.read(frame)
        panel = split_plan(panel, partial_rows, settings.horizon)[0]
        rivals = read_rivals(self.compare, validator)
        origins = _origins(panel, settings.horizon, self.schedule)
        done: list[Backtest] = []
        paths, fits = [], []
        if count := self.num_samples and check_count("num_samples", self.num_samples):
            limits.check_paths_size(len(panel), settings.horizon, count * len(origins))
        with log.progress("Backtesting", len(origins)) as advance:
            for number, origin in enumerate(origins):
                if done and deadline.passed:
                    log.warning(
                        f"The time limit ended the backtest after {number} of {len(origins)} "
                        "windows."
                    )
                    break
                if number % self.schedule.refit_every == 0:
                    fitted = self._fit(panel.cut(origin.cut(panel).clip(0)), number, deadline)
                    forecaster, slim = Forecaster(fitted), fitted.slimmed() if keep_fits else None
                    with log.verbosity(0):  # it holds categories that the fit has not seen yet
                        whole = fitted.validator.panel(frame)
                done.append(forecast_window(forecaster, fold := fold_at(fitted, origin, whole)))
                fits += [] if slim is None else [(origin, slim)]
                if count:
                    joint = Joint.of(fitted, fold.request, done[-1].forecasts[0])
                    paths.append(joint.sample(count, fitted.seed + number).astype(np.float32))
                advance()
        windows = Backtest(
            [each.holdouts[0] for each in done],
            tuple(each.forecasts[0] for each in done),
            [each.own[0] for each in done],
        )
        return Walk(BacktestResult(settings, validator, windows, rivals, paths), fits)

    def _fit(self, past: Panel, window: int, deadline: Deadline) -> Fitted:
        """From a table of the past alone, so that even the categories owe nothing to the future."""
        windows, plan = self.schedule.windows, self.plan
        fits_left = math.ceil((windows - window) / self.schedule.refit_every)
        seconds = max(deadline.remaining, 1e-3) * _FITTING_SHARE / fits_left
        limit = check_time_limit(min(seconds, plan.time_limit or math.inf))
        log.info(f"Fitting before window {window + 1} of {windows}.")
        with log.verbosity(min(log.current_verbosity(), int(window == 0))):
            table = tables.given_table(past.take(past.lengths > 0))
            plan = replace(plan, time_limit=limit)
            return trainer.train(self.settings, plan, table, cluster=self.cluster)


def fold_at(fitted: Fitted, origin: Origin, panel: Panel) -> Fold:
    return fitted.pipelines.fold(origin.holdout(panel))


def forecast_window(forecaster: Forecaster, fold: Fold) -> Backtest:
    with log.verbosity(0):
        return backtest([partial(forecaster.forecast, forecaster.fitted.best)], [fold])


def _origins(panel: Panel, horizon: int, schedule: Schedule) -> list[Origin]:
    """Oldest first. Series that share a calendar share them, so none learns another's future."""
    date = common_date(panel, horizon, "auto")
    if not np.ptp(panel.stop):
        date = int(panel.stop[0]) - horizon * panel.axis.step
    elif date is None:
        log.note(
            "The series share no calendar, so each is backtested on its own last steps.", warn=True
        )
    longest = int((panel.lengths - Origin(date, 0, horizon).cut(panel)).max())
    if schedule.windows > (possible := (longest - _MIN_HISTORY) // schedule.step + 1):
        raise DataError(
            f"The series are long enough for {max(possible, 0)} windows of {horizon} steps that "
            f"are {schedule.step} apart, and not for {schedule.windows}. Lower "
            f"{option('num_windows')} or {option('step')}."
        )
    backs = reversed(range(schedule.windows))
    return [Origin(date, back * schedule.step, horizon) for back in backs]
