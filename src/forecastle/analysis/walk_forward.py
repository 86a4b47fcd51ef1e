"""Forecast from past origins, with fits that never saw what follows."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forecastle import log
from forecastle.analysis.backtest_result import BacktestResult
from forecastle.analysis.baselines import Comparison, read_forecasts
from forecastle.analysis.scoring import forecast_each
from forecastle.automl import trainer
from forecastle.automl.plan import Plan, check_time_limit
from forecastle.core.panel import Panel
from forecastle.errors import DataError, check_count, option
from forecastle.evaluation.splits import Cut, cuts_of
from forecastle.fitted import Fitted
from forecastle.io import limits, tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.future_rows import split_plan
from forecastle.io.validation import InputValidator
from forecastle.resources import Deadline
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.paths import JointDistribution
from forecastle.settings import Settings

_FITTING_SHARE = 0.7  # of a time limit; forecasting the windows takes the rest
_MIN_HISTORY = 2  # steps before the first origin


@dataclass(frozen=True, eq=False)
class WalkResult:
    result: BacktestResult
    fits: dict[Fitted, list[Cut]]  # if they were kept: each slimmed fit, with its windows


@dataclass(frozen=True, eq=False)
class WalkForward:
    """The arguments of ``TimeSeriesPredictor.backtest``."""

    settings: Settings
    plan: Plan
    splitter: Any
    refit_every: int | None
    compare: Any
    time_limit: float | None
    num_samples: int | None
    cluster: Any
    include_members: bool = False

    def on(self, frame: TimeSeriesDataFrame, keep_fits: bool = False) -> WalkResult:
        """Forecast each window of the data in turn, and fit again as often as was asked."""
        settings, deadline = self.settings, Deadline.after(check_time_limit(self.time_limit))
        validator, panel, partial_rows = settings.read(frame)
        panel, planned = split_plan(panel, partial_rows)
        given, cuts = read_forecasts(self.compare, validator), self._cuts(panel, validator)
        every = len(cuts) if self.refit_every is None else self.refit_every
        check_count(option("refit_every"), every)
        if count := self.num_samples and check_count("num_samples", self.num_samples):
            limits.check_paths_size(len(panel), settings.horizon, count * len(cuts))
        done: list[Comparison] = []
        paths, fits = [], defaultdict(list)
        with log.progress("Backtesting", len(cuts)) as advance:
            for number, cut in enumerate(cuts):
                if done and deadline.passed:
                    log.warning(
                        f"The time limit ended the backtest after {number} of {len(cuts)} windows."
                    )
                    break
                if number % every == 0:
                    log.info(f"Fitting before window {number + 1} of {len(cuts)}.")
                    fits_left = math.ceil((len(cuts) - number) / every)
                    with log.verbosity(min(log.current_verbosity(), int(number == 0))):
                        fitted = self._fit(
                            cut(panel).train, deadline.share(_FITTING_SHARE / fits_left)
                        )
                    forecaster, slim = Forecaster(fitted), fitted.slimmed() if keep_fits else None
                    with log.verbosity(0):  # it holds categories that the fit has not seen yet
                        whole = fitted.validator.panel(
                            frame if planned is None else tables.given_table(panel)
                        )
                with log.verbosity(0):
                    result = forecaster.backtest(fitted.best, [cut(whole)], use_cache=False)
                    names = fitted.models if self.include_members else ()
                    members, _ = forecast_each(forecaster, names, fold := result.folds[0])
                done.append(replace(Comparison.of(result, fitted), members=members))
                if slim:
                    fits[slim].append(cut)
                if count:
                    joint = JointDistribution.of(fitted, fold.request, result.forecasts[0])
                    samples = joint.sample(count, fitted.seed + number).astype(np.float32)
                    paths.append(np.where(joint.off_schedule[..., None], np.nan, samples))
                advance()
        compared = Comparison.joined(done)
        return WalkResult(BacktestResult(settings, validator, compared, given, paths, panel), fits)

    def _cuts(self, panel: Panel, validator: InputValidator) -> list[Cut]:
        """Return the splitter's windows, or raise an error if the series are too short for any."""
        cuts = cuts_of(self.splitter, panel, validator, self.settings.problem.horizon)
        histories = (cut(panel).history.lengths.max(initial=0) for cut in cuts)
        if (possible := sum(length >= _MIN_HISTORY for length in histories)) < max(len(cuts), 1):
            raise DataError(
                f"The series are long enough for {possible} windows of {self.settings.horizon} "
                f"steps, and not for all that were asked for. Lower {option('num_windows')} or "
                f"{option('step')}, or choose later cutoffs."
            )
        return cuts

    def _fit(self, past: Panel, deadline: Deadline) -> Fitted:
        """Fit on a table of the past alone, so that even the categories are those of the past."""
        seconds = min(max(deadline.remaining, 1e-3), self.plan.time_limit or math.inf)
        plan = replace(self.plan, time_limit=check_time_limit(seconds))
        return trainer.train(self.settings, plan, tables.given_table(past), cluster=self.cluster)
