"""PanelRegression: each series as a trend, cycles and the effects of its known covariates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from forecastle.core.clocks import DAY
from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel, sample_series
from forecastle.errors import check_choice
from forecastle.models.base import Cost, Task
from forecastle.models.linear import columns
from forecastle.models.linear.fitted_regression import SeriesRegressions
from forecastle.models.linear.posterior import Prior, learn_prior
from forecastle.models.stateful import StatefulModel
from forecastle.models.traits import EVENTS, Traits
from forecastle.resources import Deadline, allowed_threads, map_in_threads
from forecastle.transforms.pipeline import Applied, Request, Transform

SAMPLED_SERIES = 150  # enough for the mean and the spread of each effect
# If this share of the series, out of at least this many, prefers the log scale or the linear one,
# all series use it.
_CONSENSUS, _MIN_VOTERS = 0.8, 20
_WINDOW_RATIO = 1.2  # Window lengths are rounded up to its powers, so that series share columns.
_BATCH_STEPS = 12_000  # few enough for the CPU's cache
_STEP_RANGE = (60, 4000)  # of the default window; old steps weigh little, and slow the solve

_Result = TypeVar("_Result")


class PanelRegression(StatefulModel):
    """A robust Bayesian regression of each series, solved in closed form when it is forecast.

    ``fit`` learns only how the covariates act across the panel, and each series' coefficients are
    shrunk towards that. Events are taken out beforehand, as they are for the other models.
    """

    defaults: ClassVar = {
        "effects": "auto",
        "max_ts_length": None,
        # Without max_ts_length, the window is the longer of window_horizons and window_years, or
        # window_weeks for intraday data. Seasonal shapes rarely stay fixed for longer.
        "window_horizons": 6,
        "window_years": 3,
        "window_weeks": 10,
        "min_cycles": 1.5,  # a cycle that is seen fewer times is confounded with the trend
        "prior_variance": 0.05,  # of a covariate's effect relative to the level, before learning
        "num_prior_rounds": 3,  # of expectation-maximisation, which learns that prior
    }
    covariates = ("known",)
    _traits = Traits(
        priority=0,
        family="linear",
        in_process=True,
        serves_any_horizon=True,
        continues_lines=True,
        reads_leading_gaps=True,
        max_training_series=SAMPLED_SERIES,
        covariate_regressor=EVENTS,
    )

    _saved: ClassVar = {"curved": None, "effects": None, "prior": Prior}
    _curved: list[int]  # the covariates whose effects may bend
    _effects: str
    _prior: Prior

    def __init__(self, task: Task, **hyperparameters: Any) -> None:
        super().__init__(task, **hyperparameters)
        self._usual_horizon = task.horizon  # a request for another horizon reads the same window

    def _longest_window(self, panel: Panel) -> int:
        settings = self.hyperparameters
        if settings["max_ts_length"] is not None:
            return self._count("max_ts_length", least=2)
        count = settings["window_years" if panel.axis.step_length >= DAY else "window_weeks"]
        cycles = count * max(panel.axis.cycles, default=1)
        return int(
            np.clip(max(cycles, settings["window_horizons"] * self._usual_horizon), *_STEP_RANGE)
        )

    def _windows(self, panel: Panel) -> np.ndarray:
        """Return how many steps of each series are read. That depends on its own length alone."""
        rung = np.ceil(np.log(np.maximum(panel.lengths, 8)) / np.log(_WINDOW_RATIO))
        return np.minimum(np.ceil(_WINDOW_RATIO**rung), self._longest_window(panel)).astype(int)

    def cost(self, panel: Panel) -> Cost:
        time_columns, per_pair_of_columns, per_cell = 45, 7e-8, 1.5e-8
        width = time_columns + 2 * panel.known.shape[1]
        per_series = width * (per_pair_of_columns * width + per_cell * self._windows(panel).mean())
        solves = min(len(panel), SAMPLED_SERIES) * self._count("num_prior_rounds")
        return Cost(solves * per_series, len(panel) * per_series)

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        self._effects = self.hyperparameters["effects"]
        check_choice("effects", self._effects, ("auto", "additive", "multiplicative"))
        self._curved = columns.curved_covariates(panel)
        sample = panel.take(sample_series(len(panel), SAMPLED_SERIES, self.task.seed))
        future = np.empty((len(sample), 0, panel.known.shape[1]))
        known = columns.covariate_columns(sample, future, np.ones((1, 2), bool), self._curved)
        width = known.shape[1]
        self._prior = Prior(np.zeros(width), np.full(width, self.hyperparameters["prior_variance"]))
        if self._effects == "auto" and len(sample) >= _MIN_VOTERS:
            scales = self._map_batches(lambda batch: batch.logged, sample, future)
            logged = np.concatenate([logged for _, logged in scales]).mean()
            votes = {"multiplicative": logged, "additive": 1 - logged, "auto": _CONSENSUS}
            self._effects = max(votes, key=votes.__getitem__)
        for _ in range(self._count("num_prior_rounds") if width else 0):
            fits = self._map_batches(SeriesRegressions.posterior, sample, future)
            self._prior = learn_prior([posterior for _, posterior in fits], self._prior)
            if deadline.passed:
                break

    def _map_batches(
        self, solve: Callable[[SeriesRegressions], _Result], panel: Panel, future: np.ndarray
    ) -> Iterator[tuple[np.ndarray, _Result]]:
        """Yield the positions of series that share a window length, and the result of ``solve``."""
        windows, horizon = self._windows(panel), future.shape[1]
        least = self.hyperparameters["min_cycles"]

        def solved(rows: np.ndarray) -> tuple[np.ndarray, _Result]:
            batch, length = panel.take(rows), int(windows[rows[0]])
            cycles = tuple(cycle for cycle in panel.axis.cycles[-2:] if least * cycle <= length)
            values = batch.tail(length)
            time = columns.time_columns(length, horizon, cycles)
            known = columns.covariate_columns(batch, future[rows], ~np.isnan(values), self._curved)
            return rows, solve(SeriesRegressions(values, time, known, self._prior, self._effects))

        batches = []
        for length in np.unique(windows):
            alike = np.flatnonzero(windows == length)
            count = len(alike) * (length + horizon) // _BATCH_STEPS + 1
            batches += np.array_split(alike, min(count, len(alike)))
        return map_in_threads(solved, batches, allowed_threads())

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        if not panel.schema.known:  # the steps before the first value then hold nothing to read
            panel = panel.trimmed()
        levels = self.task.quantile_levels
        forecast = Forecast.missing(len(panel), future.shape[1], levels)
        for rows, part in self._map_batches(lambda batch: batch.forecast(levels), panel, future):
            forecast.put(rows, part)
        return forecast

    @np.errstate(all="ignore")
    def without_effects(self, request: Request) -> Applied:
        """Take the covariates' effects out of the history, and put them back into the forecast."""
        panel, horizon = request.panel.compact(), request.horizon
        values = panel.values.copy()
        ahead = np.empty((2, len(panel), horizon))
        batches = self._map_batches(SeriesRegressions.covariate_effects, panel, request.future)
        for rows, effects in batches:
            past, ahead[:, rows] = np.split(effects, [-horizon], axis=-1)
            steps = panel.lengths[rows, None] + np.arange(-past.shape[-1], 0)
            cells = (panel.begin[rows, None] + steps)[steps >= 0]
            shift, factor = past[:, steps >= 0]
            values[cells] = (values[cells] - shift) / factor
        # Steps before the window still contain the effects, so they are kept only if the window has
        # no values.
        windows = self._windows(panel)
        kept = np.where(panel.last(windows).counts() > 0, windows, panel.lengths)
        rest = replace(request, panel=replace(panel, values=values).last(kept))
        return Applied(rest, partial(Forecast.rescale, shift=ahead[0], scale=ahead[1]))


@dataclass(frozen=True, eq=False)
class RegressionEffects(Transform):
    """Remove the effects of the known covariates, as a PanelRegression estimates them."""

    regression: PanelRegression

    covariates = frozenset({"known"})
    learns = True

    def fit(self, request: Request, deadline: Deadline) -> None:
        if request.panel.schema.known:
            self.regression.fit(request.panel.observed(), deadline)

    def apply(self, request: Request) -> Applied:
        return self.regression.without_effects(request) if request.panel.schema.known else Applied()
