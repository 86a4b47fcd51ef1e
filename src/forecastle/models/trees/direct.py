"""Tabular models that forecast every step straight from the origin."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from forecastle import space
from forecastle.core.forecast import MEDIAN, Forecast, interpolate_levels, mean_of_quantiles
from forecastle.core.intermittency import is_intermittent
from forecastle.core.panel import Panel
from forecastle.models.base import Cost, State
from forecastle.models.trees import regressors
from forecastle.models.trees.base import TREE_TRAITS, TreeModel
from forecastle.models.trees.features import MAX_CONTEXT, FeatureSet
from forecastle.models.trees.regressors import Table
from forecastle.models.windows import residuals
from forecastle.models.windows.sampling import Windows, WindowSampler, context_length
from forecastle.models.windows.scaler import MAX_TARGET, WEIGHT_RANGE, WindowScaler, wants_log
from forecastle.resources import Deadline

_STEPS_PER_ORIGIN = 4  # the steps of one window are alike, so more windows teach more
_BLOCK_ROWS = 40_000  # bounds the memory of the windows
_OWN_FEATURES = 35  # about so many, before any covariates
_ROWS_PER_VALUE = 6  # more rows with the same target add little
_MIN_ROWS, _ENOUGH_ROWS = 200, 2000  # that a tiny panel and a small update get in any case
_LOWEST, _HIGHEST = (0.02, 0.1), (0.9, 0.98)  # levels further out rest on too few rows of a leaf
_SURVEYED_SERIES, _SURVEYED_STEPS = 5000, 50  # enough for the share of zeros
_SPARSE_LEVELS = {0.65, 0.8}  # for intermittent demand, these are fitted too


class DirectTabular(TreeModel):
    """One regressor for all steps, with the step as a feature.

    For a quantile metric, LightGBM fits a few levels by the quantile loss and the others are
    interpolated. Otherwise it fits the metric's point loss, and held-out errors give the quantiles.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        **regressors.REGRESSOR_DEFAULTS,
        "n_estimators": 60,
        "lags": None,
        "seasonal_lags": None,
        "context_multiple": 5.0,
        "use_magnitude": False,
        "transform": None,
        "max_num_samples": 40_000,
        "fitted_levels": None,
    }
    _traits = replace(
        TREE_TRAITS,
        priority=1,
        search_space={"n_estimators": space.Int(30, 400, default=60, log=True)},
    )

    _features: FeatureSet
    _targets: list[float | None]
    _groups: list[list[Any]]  # the regressors for each group of steps
    _offsets: np.ndarray | None = None  # [horizon, level], around a point forecast

    def cost(self, panel: Panel) -> Cost:
        rows = self._row_count(int(panel.lengths.sum()))
        columns = (
            _OWN_FEATURES
            + 3 * panel.known.shape[1]
            + 2 * panel.past.shape[1]
            + panel.static.shape[1]
        )
        trees = 3 * self.hyperparameters["n_estimators"]
        context = context_length(
            panel, self.task.horizon, self.hyperparameters["context_multiple"], MAX_CONTEXT
        )
        per_cell, per_tree, per_sampled_value = 3e-9, 1e-3, 1e-7
        fit = trees * (rows * columns * per_cell + per_tree * len(self._step_groups()))
        fit += rows * context * per_sampled_value
        per_leaf, per_row, per_value = 4e-8, 2e-6, 4e-7
        rows_each = self.task.horizon * (trees * per_leaf + per_row)
        predict = len(panel) * (rows_each + context * per_value)
        return Cost(
            fit, predict, startup=1.2, update_share=0.5 * self.task.novelty, least_share=0.3
        )

    def _step_groups(self) -> list[np.ndarray]:
        return [np.arange(self.task.horizon)]

    def _row_count(self, values: int) -> int:
        return int(
            min(
                self.hyperparameters["max_num_samples"],
                values * min(self.task.horizon, _ROWS_PER_VALUE),
            )
        )

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        self._targets = self._choose_targets(panel)
        log = wants_log(self.hyperparameters["transform"], None not in self._targets)
        self._features = FeatureSet.plan(panel, self.task.horizon, self.hyperparameters, log)
        if len(self._targets) > 1:
            self._train(panel, deadline, warm=False)
            return
        shorter, held = residuals.hold_out(panel, self.task.horizon, self.task.seed)
        self._train(shorter, deadline.share(residuals.FIRST_FIT_SHARE), warm=False)
        errors = np.empty((0, self.task.horizon))
        if len(held):
            errors = np.concatenate(
                [
                    scaler.inward(block.targets()) - outputs[..., 0]
                    for block, outputs, scaler in self._outputs(held)
                ]
            )
        self._offsets = residuals.residual_quantiles(
            errors, self.task.quantile_levels, self._targets[0]
        )
        self._train(panel, deadline, warm=True)

    def update(self, panel: Panel, deadline: Deadline) -> None:
        self._train(panel, deadline, warm=True)

    def _choose_targets(self, panel: Panel) -> list[float | None]:
        if self.task.objective != "quantile" or not regressors.fits_any_level(self.hyperparameters):
            return [regressors.aim_of(self.hyperparameters, self.task)]
        if (given := self.hyperparameters["fitted_levels"]) is not None:
            return [*sorted({*given, 0.5})]
        levels = self.task.quantile_levels
        outer = {float(np.clip(levels[0], *_LOWEST)), 0.5, float(np.clip(levels[-1], *_HIGHEST))}
        # With many zeros the distribution bends above the median, where a line would miss it.
        surveyed = panel.take(slice(_SURVEYED_SERIES)).tail(_SURVEYED_STEPS)
        sparse = is_intermittent(surveyed.reshape(1, -1))[0]
        return [*sorted(outer | (_SPARSE_LEVELS if sparse else set()))]

    def _train(self, panel: Panel, deadline: Deadline, warm: bool) -> None:
        sampler, groups = WindowSampler(panel, self.task), self._step_groups()
        fitted: list[list[Any]] = []
        warm = warm and regressors.has_room(self._groups[0], self.hyperparameters, self.task)
        share = self.task.novelty if warm else 1
        rows = int(self._row_count(sampler.total) * share) // len(groups)
        for number, steps in enumerate(groups):
            own = deadline.share(1 / (len(groups) - number))
            table = self._table(
                sampler, steps, max(rows, min(2 * sampler.total + _MIN_ROWS, _ENOUGH_ROWS))
            )
            if fitted and not len(table.targets):  # no series reaches this far ahead
                fitted.append(fitted[-1])
                continue
            previous = self._groups[number] if warm else None
            fitted.append(
                regressors.fit_regressors(
                    table, self._targets, self.hyperparameters, self.task, own, previous
                )
            )
        self._groups = fitted

    def _rows(
        self, windows: Windows, steps: np.ndarray
    ) -> tuple[np.ndarray, list[int], WindowScaler]:
        features, categorical, scaler = self._features.build(windows, steps)
        amounts = regressors.fits_amounts(self.hyperparameters)
        return features, categorical, scaler.uncentred() if amounts else scaler

    def _table(self, sampler: WindowSampler, allowed: np.ndarray, rows: int) -> Table:
        per_origin = min(len(allowed), _STEPS_PER_ORIGIN)
        parts = []
        for done in range(0, rows, _BLOCK_ROWS):
            windows = sampler.draw(-(-min(rows - done, _BLOCK_ROWS) // per_origin))
            steps = sampler.random.choice(allowed, (len(windows), per_origin))
            features, categorical, scaler = self._rows(windows, steps)
            actual = np.take_along_axis(windows.targets(), steps, 1)
            # An error in units of the window's spread counts as much as it does in the series' own.
            weights = np.broadcast_to(
                np.clip(scaler.size / sampler.scale[windows.series, None], *WEIGHT_RANGE),
                steps.shape,
            )
            if self.task.objective in ("mape", "smape"):
                weights = np.minimum(scaler.size / np.maximum(np.abs(actual), 1e-300), 10)
            if self.task.horizon_weight is not None:
                weights = weights * np.maximum(np.array(self.task.horizon_weight)[steps], 0.01)
            parts.append(
                (
                    features,
                    scaler.inward(actual).clip(-MAX_TARGET, MAX_TARGET).ravel(),
                    weights.ravel(),
                )
            )
        features, targets, weights = (np.concatenate(each) for each in zip(*parts, strict=True))
        # LightGBM sorts every leaf for a weighted quantile, so rows are resampled instead.
        mass = np.cumsum(np.where(np.isnan(targets), 0, weights))
        points = (np.arange(count := int((~np.isnan(targets)).sum())) + 0.5) / max(count, 1)
        return Table(features, targets, categorical).take(np.searchsorted(mass, points * mass[-1]))

    def _outputs(self, windows: Windows) -> Iterator[tuple[Windows, np.ndarray, WindowScaler]]:
        """Block by block, the scaled outputs ``[window, horizon, target]`` and their scaler."""
        horizon = self.task.horizon
        size = max(_BLOCK_ROWS // horizon, 1)
        for first in range(0, len(windows), size):
            block = windows.take(slice(first, first + size))
            every_step = np.tile(np.arange(horizon), (len(block), 1))
            features, _, scaler = self._rows(block, every_step)
            features = features.reshape(len(block), horizon, -1)
            outputs = [
                regressors.predict_with(
                    group, features[:, steps].reshape(-1, features.shape[-1]), self.task.threads
                ).reshape(len(block), len(steps), -1)
                for steps, group in zip(self._step_groups(), self._groups, strict=True)
            ]
            yield block, np.concatenate(outputs, axis=1), scaler

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        blocks = self._outputs(Windows.at_end(panel, future))
        return Forecast.concatenate(
            [self._forecast(outputs, scaler) for _, outputs, scaler in blocks]
        )

    def _forecast(self, outputs: np.ndarray, scaler: WindowScaler) -> Forecast:
        levels = self.task.quantile_levels
        if self._offsets is not None:
            point = scaler.outward(outputs)[..., 0]
            return Forecast(
                point,
                scaler.outward(outputs + self._offsets),
                levels,
                residuals.point_of(self._targets[0]),
            )
        fitted, outputs = [level or 0.5 for level in self._targets], np.sort(outputs)
        quantiles = scaler.outward(interpolate_levels(outputs, fitted, levels))
        return Forecast(
            mean_of_quantiles(scaler.outward(outputs), fitted), quantiles, levels, MEDIAN
        )

    @classmethod
    def check_saved_state(cls, state: State) -> None:
        for group in state["groups"]:
            regressors.check_data(group)

    def get_state(self) -> State:
        return {
            "features": self._features.to_data(),
            "targets": self._targets,
            "groups": [regressors.to_data(group) for group in self._groups],
            "offsets": self._offsets,
        }

    def set_state(self, state: State) -> None:
        self._features = FeatureSet(**state["features"])
        self._targets, self._offsets = state["targets"], state["offsets"]
        self._groups = [regressors.from_data(group) for group in state["groups"]]


class PerStepTabular(DirectTabular):
    """A regressor of its own for each step of the horizon."""

    defaults: ClassVar[Mapping[str, Any]] = {
        **DirectTabular.defaults,
        "n_estimators": 60,
        "max_num_samples": 200_000,
    }
    _traits = replace(DirectTabular._traits, priority=3)

    def _step_groups(self) -> list[np.ndarray]:
        return list(np.arange(self.task.horizon)[:, None])
