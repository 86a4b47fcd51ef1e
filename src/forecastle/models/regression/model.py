"""PanelRegression: each series as a trend, cycles and the effects of its known covariates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from forecastle.data.forecast import Forecast, normal_scores
from forecastle.data.panel import Panel, sample_series
from forecastle.errors import check_choice, check_count
from forecastle.matrices import forward_fill, nan_mean, nan_quantiles, zero_share
from forecastle.models.base import Cost, Model, State
from forecastle.models.regression import columns
from forecastle.models.regression.columns import RAMPS, TimeColumns
from forecastle.models.regression.posterior import Posterior, Prior, Problem, learn_prior
from forecastle.models.traits import EVENTS, Traits
from forecastle.resources import Deadline

SAMPLED_SERIES = 150
_PRIOR_ROUNDS = 3
_FIRST_VARIANCE = 0.05  # of a covariate's effect, relative to the level
_BATCH_CELLS = 1_000_000
_LOG_OFFSET = 0.05  # of the series' size, so that a zero has a logarithm
_MOST_ZEROS = 0.1  # with more, the log scale is not considered
_MOST_LOG_EFFECT = 3.0


@dataclass(frozen=True, eq=False)
class _Solved:
    """Series in units of their ``size``, those that are ``logged`` on the log scale."""

    size: np.ndarray  # [series, 1]
    logged: np.ndarray  # [series, 1]
    time: TimeColumns
    covariates: np.ndarray  # [series, column, time + horizon]
    posterior: Posterior

    @property
    def covariate_effect(self) -> np.ndarray:
        """``[series, time + horizon]``."""
        slopes = self.posterior.slopes[:, None, len(self.time.group) :]
        return (slopes.astype(np.float32) @ self.covariates)[:, 0].astype(float)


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
        follows_lines=True,
        most_series=SAMPLED_SERIES,
        covariate_regressor=EVENTS,
    )

    _length: int = 0
    _curved: list[int]
    _prior: Prior
    _prefers_logs: bool | None = None

    @staticmethod
    def has_covariates(panel: Panel) -> bool:
        return bool(panel.schema.known)

    def _window(self, panel: Panel) -> int:
        """Three years, or ten weeks of steps within the day, as far as the series are so long."""
        if (given := self.hyperparameters["max_ts_length"]) is not None:
            return check_count("max_ts_length", given, least=2)
        cycles = panel.axis.cycles[-2:] or (1,)
        wanted = max(3 * cycles[-1], 60) if panel.axis.step_length >= 86_400e6 else 10 * cycles[-1]
        wanted = min(max(wanted, 6 * self.task.horizon, 8 * cycles[0] * (cycles[0] < 30)), 4000)
        return int(np.clip(1.3 * np.quantile(panel.lengths, 0.9), 8, wanted))

    def cost(self, panel: Panel) -> Cost:
        width = 45 + 2 * panel.known.shape[1]
        each = 1.5e-7 * width**2 + self._window(panel) * width * 1.5e-8
        sampled = min(len(panel), SAMPLED_SERIES)
        return Cost(fit=sampled * each * (2 + _PRIOR_ROUNDS), predict=len(panel) * each)

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        check_choice(
            "effects", self.hyperparameters["effects"], ("auto", "additive", "multiplicative")
        )
        self._length, self._curved = self._window(panel), columns.curved_covariates(panel)
        sample = panel.take(sample_series(len(panel), SAMPLED_SERIES, self.task.seed))
        nothing = np.empty((len(sample), 0, panel.known.shape[1]))
        width = columns.covariate_columns(
            sample.take(slice(1)), nothing[:1], np.ones((1, 2), bool), self._curved
        ).shape[1]
        self._prior = Prior(np.zeros(width), np.full(width, _FIRST_VARIANCE))
        self._prefers_logs = None
        for number in range(_PRIOR_ROUNDS if width else 1):
            if number and deadline.passed:
                break
            solved = self._solve(sample, nothing)
            self._prior = learn_prior(solved.posterior, self._prior)
            # Where nearly all series agree on the scale, trying both for each is wasted time.
            if not number and len(sample) >= 20 and abs(solved.logged.mean() - 0.5) > 0.3:
                self._prefers_logs = bool(solved.logged.mean() > 0.5)

    def _solve(self, panel: Panel, future: np.ndarray) -> _Solved:
        values = panel.tail(self._length)
        size = nan_mean(np.abs(values), 1.0)[:, None]
        size[size == 0] = 1
        cycles = tuple(each for each in panel.axis.cycles[-2:] if 1.5 * each <= self._length)
        time = columns.time_columns(self._length, future.shape[1], cycles)
        covariates = columns.covariate_columns(panel, future, ~np.isnan(values), self._curved)
        plain, effects = values / size, self.hyperparameters["effects"]
        logged = np.fmin.reduce(values, axis=1) >= 0
        logged &= (zero_share(values, 1.0) <= _MOST_ZEROS) | (effects == "multiplicative")
        logs = np.log(np.where(logged[:, None], plain, 1) + _LOG_OFFSET)
        logs[np.isnan(values)] = np.nan
        if effects != "auto" or self._prefers_logs is not None:
            logged &= self._prefers_logs if effects == "auto" else effects == "multiplicative"
        elif (rows := np.flatnonzero(logged)).size:
            errors = [
                Problem(each[rows], time, covariates[rows]).solve(self._prior, 1).residuals
                for each in (plain, logs)
            ]
            # By the likelihood of the values themselves, which the logarithm's slope converts to.
            stretch = np.exp(nan_mean(logs[rows], 0.0))
            logged[rows] = nan_mean(np.abs(errors[1])) * stretch < nan_mean(np.abs(errors[0]))
        target = np.where(logged[:, None], logs, plain)
        posterior = Problem(target, time, covariates).solve(self._prior)
        return _Solved(size, logged[:, None], time, covariates, posterior)

    def _batches(self, panel: Panel) -> Iterator[slice]:
        size = max(_BATCH_CELLS // ((self._length + self.task.horizon) * 60), 1)
        return (slice(first, first + size) for first in range(0, len(panel), size))

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        parts = [
            self._forecast(self._solve(panel.take(b), future[b])) for b in self._batches(panel)
        ]
        return Forecast.concatenate(parts)

    def _forecast(self, solved: _Solved) -> Forecast:
        posterior, levels, length = solved.posterior, self.task.quantile_levels, self._length
        shared = solved.time.values[length:].T
        ahead = np.concatenate(
            [
                np.broadcast_to(shared, (len(solved.size), *shared.shape)),
                solved.covariates[..., length:],
            ],
            axis=1,
        ).astype(float)
        steps = np.arange(1, ahead.shape[-1] + 1)
        residuals = posterior.residuals
        noise = np.sqrt(nan_mean(residuals**2, 0.0))[:, None]
        kept = posterior.memory[:, None] ** steps
        latest = np.nan_to_num(forward_fill(residuals[:, -4:])[:, -1:]).clip(-3 * noise, 3 * noise)
        centre = (posterior.slopes[:, None] @ ahead)[:, 0] + kept * latest

        wander = posterior.variances[:, np.argmax(solved.time.group == RAMPS), None]
        unknown = np.einsum("sch,sch->sh", ahead, posterior.covariance @ ahead) * (1 - kept)
        unknown += wander * steps / solved.time.spacing
        scatter = np.nan_to_num(nan_quantiles(residuals, levels))
        median = scatter[:, None, levels.index(0.5), None]
        scores = normal_scores(levels)
        reach = np.hypot(
            (scatter[:, None] - median) * np.sqrt(1 - kept**2)[..., None],
            np.sqrt(unknown.clip(0))[..., None] * scores,
        )
        quantiles = centre[..., None] + median + np.sign(scores) * reach
        logs = np.exp(quantiles.clip(max=10)) - _LOG_OFFSET
        quantiles = solved.size[..., None] * np.where(solved.logged[..., None], logs, quantiles)
        mean = centre + nan_mean(residuals, 0.0)[:, None]
        smearing = nan_mean(np.exp(residuals.clip(max=5)), 1.0)[:, None]
        from_logs = np.exp((centre + unknown.clip(0, 1) / 2).clip(max=10)) * smearing - _LOG_OFFSET
        mean = solved.size * np.where(solved.logged, from_logs, mean)
        mean[np.isnan(residuals).all(1)] = np.nan  # long silent, and so left to the fallback
        return Forecast(mean, quantiles, levels)

    def without_covariates(
        self, panel: Panel, future: np.ndarray | None
    ) -> tuple[Panel, tuple[np.ndarray, np.ndarray]]:
        """The latest history less the covariates' effects, and their future shift and factor."""
        panel = panel.compact()
        future = np.empty((len(panel), 0, panel.known.shape[1])) if future is None else future
        values, length = panel.values.copy(), self._length
        shift, factor = np.zeros(future.shape[:2]), np.ones(future.shape[:2])
        for batch in self._batches(panel):
            part = panel.take(batch)
            with np.errstate(all="ignore"):
                solved = self._solve(part, future[batch])
            effect = np.nan_to_num(solved.covariate_effect)
            times = np.exp(solved.logged * effect.clip(-_MOST_LOG_EFFECT, _MOST_LOG_EFFECT))
            plus = solved.size * np.where(solved.logged, _LOG_OFFSET * (times - 1), effect)
            steps = part.lengths[:, None] + np.arange(-length, 0)
            rows = (part.begin[:, None] + steps)[steps >= 0]
            values[rows] = (values[rows] - plus[:, :length][steps >= 0]) / times[:, :length][
                steps >= 0
            ]
            shift[batch], factor[batch] = plus[:, length:], times[:, length:]
        # Older steps still hold the effects, and are shown only if there are no later values.
        silent = panel.last(length).counts() == 0
        kept = np.where(silent, panel.lengths, length)
        return replace(panel, values=values).last(kept), (shift, factor)

    def get_state(self) -> State:
        if not self._length:
            return {}
        plan = {"length": self._length, "curved": self._curved, "prefers_logs": self._prefers_logs}
        return {**plan, "mean": self._prior.mean, "variance": self._prior.variance}

    def set_state(self, state: State) -> None:
        if state:
            self._length, self._curved = state["length"], state["curved"]
            self._prefers_logs = state["prefers_logs"]
            self._prior = Prior(state["mean"], state["variance"])
