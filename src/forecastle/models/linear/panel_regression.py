"""PanelRegression: each series as a trend, cycles and the effects of its known covariates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from forecastle.core.clocks import DAY
from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel, sample_series
from forecastle.errors import check_choice, check_count
from forecastle.models.base import Cost, Model, State, Task
from forecastle.models.linear import columns
from forecastle.models.linear.fitted_regression import FittedRegression
from forecastle.models.linear.posterior import Prior, learn_prior
from forecastle.models.traits import EVENTS, Traits
from forecastle.resources import Deadline, map_in_threads
from forecastle.transforms.pipeline import Applied, Request, Transform

SAMPLED_SERIES = 150  # enough for the mean and the spread of each effect
_PRIOR_ROUNDS = 3  # of expectation and maximisation; each solves the whole sample
_FIRST_VARIANCE = 0.05  # of a covariate's effect, relative to the level
_CONSENSUS, _MIN_VOTERS = 0.8, 20  # where so many series agree on a scale, all are given it
_MAX_STEPS = 4000  # the solve grows with them, and old ones weigh little
_WINDOW_RATIO = 1.2  # between the lengths that windows come in, so that series can share columns
_MIN_CYCLES = 1.5  # with less, a cycle cannot be told from the trend
_BATCH_STEPS = 12_000  # few enough for the CPU's cache
# The window that is read. A fixed shape of the cycles does not hold for much longer.
_YEARS, _WEEKS, _HORIZONS, _MIN_STEPS = 3, 10, 6, 60
# For the estimate of the time, which is by pair of columns and by column of a step.
_TIME_COLUMNS, _SECONDS_TO_SOLVE, _SECONDS_PER_CELL = 45, 7e-8, 1.5e-8


@dataclass(frozen=True, eq=False)
class Split:
    rest: Panel  # the latest history, less the covariates' effects
    shift: np.ndarray  # [series, horizon], of their effects to come
    factor: np.ndarray
    forecast: Forecast  # the regression's own


class PanelRegression(Model):
    """A robust Bayesian regression of each series, solved in closed form when it is forecast.

    ``fit`` learns only how the covariates act across the panel, and each series' coefficients are
    shrunk towards that. Events are taken out beforehand, as they are for the other models.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"effects": "auto", "max_ts_length": None}
    covariates = ("known",)
    _traits = Traits(
        priority=0,
        in_process=True,
        any_request=True,
        follows_lines=True,
        most_series=SAMPLED_SERIES,
        covariate_regressor=EVENTS,
    )

    _prior: Prior | None = None
    _effects = "auto"

    def __init__(self, task: Task, **hyperparameters: Any) -> None:
        super().__init__(task, **hyperparameters)
        self._usual_horizon = task.horizon  # a request for another one reads the same window
        self._curved: list[int] = []

    def _longest_window(self, panel: Panel) -> int:
        if (given := self.hyperparameters["max_ts_length"]) is not None:
            return check_count("max_ts_length", given, least=2)
        cycles = max(panel.axis.cycles, default=1) * (
            _YEARS if panel.axis.step_length >= DAY else _WEEKS
        )
        return int(min(max(cycles, _HORIZONS * self._usual_horizon, _MIN_STEPS), _MAX_STEPS))

    def _windows(self, panel: Panel) -> np.ndarray:
        """``[series]``: the steps that are read, which depend on the series' own length alone."""
        rung = np.ceil(np.log(np.maximum(panel.lengths, 8)) / np.log(_WINDOW_RATIO))
        return np.minimum(np.ceil(_WINDOW_RATIO**rung), self._longest_window(panel)).astype(int)

    def cost(self, panel: Panel) -> Cost:
        width = _TIME_COLUMNS + 2 * panel.known.shape[1]
        each = (
            _SECONDS_TO_SOLVE * width**2
            + float(self._windows(panel).mean()) * width * _SECONDS_PER_CELL
        )
        return Cost(min(len(panel), SAMPLED_SERIES) * each * _PRIOR_ROUNDS, len(panel) * each)

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        self._effects = self.hyperparameters["effects"]
        check_choice("effects", self._effects, ("auto", "additive", "multiplicative"))
        self._curved = columns.curved_covariates(panel)
        sample = panel.take(sample_series(len(panel), SAMPLED_SERIES, self.task.seed))
        width = columns.covariate_count(sample, self._curved)
        self._prior = Prior(np.zeros(width), np.full(width, _FIRST_VARIANCE))
        for _ in range(_PRIOR_ROUNDS if width else 1):
            solved = [
                self._solve(sample.take(rows), _no_future(sample)[rows])
                for rows in self._batches(sample, 0)
            ]
            self._prior = learn_prior([each.posterior for each in solved], self._prior)
            logged = np.concatenate([each.logged for each in solved]).mean()
            if self._effects == "auto" and len(sample) >= _MIN_VOTERS:
                votes = {"multiplicative": logged, "additive": 1 - logged, "auto": _CONSENSUS}
                self._effects = max(votes, key=votes.__getitem__)
            if deadline.passed:
                break

    def _batches(self, panel: Panel, horizon: int) -> list[np.ndarray]:
        """The numbers of the series, in groups that share a window."""
        windows, batches = self._windows(panel), []
        for length in np.unique(windows).tolist():
            alike = np.flatnonzero(windows == length)
            count = len(alike) * (length + horizon) // _BATCH_STEPS + 1
            batches += np.array_split(alike, min(count, len(alike)))
        return batches

    def _solve(self, batch: Panel, future: np.ndarray) -> FittedRegression:
        assert self._prior is not None
        length = int(self._windows(batch)[0])
        cycles = tuple(each for each in batch.axis.cycles[-2:] if _MIN_CYCLES * each <= length)
        time, values = columns.time_columns(length, future.shape[1], cycles), batch.tail(length)
        known = columns.covariate_columns(batch, future, ~np.isnan(values), self._curved)
        return FittedRegression.of(values, time, known, self._prior, self._effects)

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        forecast = Forecast.missing(len(panel), future.shape[1], self.task.quantile_levels)
        for rows in self._batches(panel, future.shape[1]):
            solved = self._solve(panel.take(rows), future[rows])
            forecast.put(rows, solved.forecast(forecast.levels))
        return forecast

    def shared_forecast(self, request: Request) -> Forecast | None:
        return self.split(request).forecast if request.panel.schema.known else None

    def split(self, request: Request) -> Split:
        """Several members of an ensemble tend to need the same one."""
        return request.once(self.digest, lambda: self._split(request))

    def _split(self, request: Request) -> Split:
        panel = request.panel.compact()
        known = _no_future(panel) if request.history_only else request.future
        values, ahead = panel.values.copy(), np.empty((2, *known.shape[:2]))
        forecast = Forecast.missing(len(panel), known.shape[1], request.levels)

        def solved(rows: np.ndarray) -> tuple[Forecast, np.ndarray]:
            with np.errstate(all="ignore"):
                own = self._solve(panel.take(rows), known[rows])
                return own.forecast(forecast.levels), np.array(own.covariate_effects())

        batches = self._batches(panel, known.shape[1])
        parts = map_in_threads(solved, batches, self.task.threads)
        for rows, (part, effects) in zip(batches, parts, strict=True):
            forecast.put(rows, part)
            length = effects.shape[-1] - known.shape[1]
            steps = panel.lengths[rows, None] + np.arange(-length, 0)
            cells = (panel.begin[rows, None] + steps)[steps >= 0]
            shift, factor = effects[..., :length][:, steps >= 0]
            values[cells], ahead[:, rows] = (values[cells] - shift) / factor, effects[..., length:]
        # Older steps still hold the effects, and are shown only if there are no later values.
        windows = self._windows(panel)
        kept = np.where(panel.last(windows).counts() > 0, windows, panel.lengths)
        return Split(replace(panel, values=values).last(kept), ahead[0], ahead[1], forecast)

    @property
    def digest(self) -> tuple[object, ...]:
        """Equal for two regressions that give the same results."""
        prior = (
            ()
            if self._prior is None
            else (self._prior.mean.tobytes(), self._prior.variance.tobytes())
        )
        return *prior, self._effects, self.hyperparameters["max_ts_length"], *self._curved

    def get_state(self) -> State:
        if self._prior is None:
            return {}
        return {"curved": self._curved, "effects": self._effects, "prior": vars(self._prior)}

    def set_state(self, state: State) -> None:
        if state:
            self._curved, self._effects = state["curved"], state["effects"]
            self._prior = Prior(**state["prior"])


@dataclass(frozen=True, eq=False)
class RegressionEffects(Transform):
    """Takes out the effects of the known covariates, as a PanelRegression estimates them."""

    regression: PanelRegression

    covariates = frozenset({"known"})
    learns = True

    @property
    def key(self) -> Hashable:
        return RegressionEffects, self.regression.digest

    def fit(self, request: Request, deadline: Deadline) -> None:
        if request.panel.schema.known:
            self.regression.fit(request.panel.observed(), deadline)

    def apply(self, request: Request) -> Applied:
        if not request.panel.schema.known:
            return Applied()
        split = self.regression.split(request)
        invert = partial(Forecast.rescale, shift=split.shift, scale=split.factor)
        return Applied(replace(request, panel=split.rest), invert)


def _no_future(panel: Panel) -> np.ndarray:
    return np.empty((len(panel), 0, panel.known.shape[1]))
