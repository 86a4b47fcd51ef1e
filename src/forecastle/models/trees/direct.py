"""Tabular models that forecast every step straight from the origin."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from forecastle import space
from forecastle.core.forecast import Forecast
from forecastle.core.intermittency import is_intermittent
from forecastle.core.nanops import nan_mean
from forecastle.core.panel import Panel
from forecastle.models.base import Cost
from forecastle.models.trees.base import TREE_TRAITS, TreeModel
from forecastle.models.trees.features import FeatureSet
from forecastle.models.trees.regressors import REGRESSOR_DEFAULTS, predict_with
from forecastle.models.windows.sampling import Windows, WindowSampler, context_length
from forecastle.models.windows.scaler import MAX_TARGET, WindowScaler
from forecastle.resources import Deadline

_BLOCK_ROWS = 40_000  # bounds the memory of the windows
_ROWS_PER_VALUE = 6  # More rows with the same target add little.
_MIN_ROWS = 200  # The least number of rows for a tiny panel.
_ENOUGH_ROWS = 2000  # The least number of rows for a small update of a larger panel.
_LOWEST, _HIGHEST = (0.02, 0.1), (0.9, 0.98)  # levels further out rest on too few rows of a leaf
_SURVEYED_SERIES, _SURVEYED_STEPS = 5000, 50  # enough to estimate the share of zeros
_SPARSE_LEVELS = {0.65, 0.8}  # for intermittent demand, these are fitted too


class DirectTabular(TreeModel):
    """One regressor for all steps, with the step as a feature.

    For a quantile metric, LightGBM fits a few levels by the quantile loss and the others are
    interpolated. Otherwise it fits the metric's point loss, and held-out errors give the quantiles.
    """

    defaults: ClassVar = {
        **REGRESSOR_DEFAULTS,
        "n_estimators": 60,
        "lags": None,
        "seasonal_lags": None,
        "context_multiple": 5.0,
        "use_magnitude": False,
        "transform": None,
        "max_num_samples": 40_000,
        "fitted_levels": None,
        "max_context_length": 400,  # of the automatic context, which then holds a year of days
        "steps_per_origin": 4,  # The steps of one window are alike, so more windows teach more.
    }
    _traits = replace(
        TREE_TRAITS,
        priority=1,
        search_space={"n_estimators": space.Int(30, 400, default=60, log=True)},
    )

    _saved: ClassVar = {"features": FeatureSet, "targets": None, "offsets": None}
    _regressors_key = "groups"  # each group of steps has a regressor for each target
    _features: FeatureSet
    _targets: list[float | None]

    def _context(self, panel: Panel) -> int:
        multiple = self.hyperparameters["context_multiple"]
        return context_length(panel, self.task.horizon, multiple, self._count("max_context_length"))

    def cost(self, panel: Panel) -> Cost:
        rows = self._row_count(panel.lengths.sum())
        context = self._context(panel)
        covariates = 3 * panel.known.shape[1] + 2 * panel.past.shape[1] + panel.static.shape[1]
        own_features = 35
        columns = own_features + covariates
        trees = 3 * self.hyperparameters["n_estimators"]
        per_cell, per_tree, per_sampled_value = 3e-9, 1e-3, 1e-7
        fit = trees * (rows * columns * per_cell + per_tree * len(self._step_groups()))
        fit += rows * context * per_sampled_value
        per_leaf, per_row, per_value = 4e-8, 2e-6, 4e-7
        rows_each = self.task.horizon * (trees * per_leaf + per_row)
        predict = len(panel) * (rows_each + context * per_value)
        return Cost(
            fit, predict, startup=1.2, update_share=0.5 * self.task.new_data_share, least_share=0.3
        )

    def _step_groups(self) -> list[np.ndarray]:
        return [np.arange(self.task.horizon)]

    def _row_count(self, values: int) -> int:
        useful = values * min(self.task.horizon, _ROWS_PER_VALUE)
        return int(min(self.hyperparameters["max_num_samples"], useful))

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        self._targets = self._choose_targets(panel)
        self._features = FeatureSet.plan(
            panel, self._context(panel), self.hyperparameters, None not in self._targets
        )
        if len(self._targets) > 1:
            self._train(panel, deadline, warm=False)
        else:
            self._fit_point_forecast(panel, deadline)

    def _errors(self, held: Windows) -> np.ndarray:
        return np.concatenate(
            [
                scaler.inward(block.targets()) - outputs[..., 0]
                for block, outputs, scaler in self._outputs(held)
            ]
        )

    def _choose_targets(self, panel: Panel) -> list[float | None]:
        """Return the quantile levels that get a regressor, where None stands for the mean."""
        if self.task.objective != "quantile" or not self._learner.fits_any_level:
            return [self._learner.aim]
        if (given := self.hyperparameters["fitted_levels"]) is not None:
            return [*sorted({*given, 0.5})]
        levels = self.task.quantile_levels
        outer = {float(np.clip(levels[0], *_LOWEST)), 0.5, float(np.clip(levels[-1], *_HIGHEST))}
        # With many zeros the distribution bends above the median, where a line would miss it.
        surveyed = panel.take(slice(_SURVEYED_SERIES)).tail(_SURVEYED_STEPS)
        if is_intermittent(surveyed.reshape(1, -1))[0]:
            outer |= _SPARSE_LEVELS
        return [*sorted(outer)]

    def _train(self, panel: Panel, deadline: Deadline, warm: bool) -> None:
        sampler = WindowSampler(panel, self.task)
        groups = self._step_groups()
        fitted: list[list[Any]] = []
        warm = warm and self._learner.has_room(self._regressors[0])
        share = self.task.new_data_share if warm else 1
        rows = int(self._row_count(sampler.total) * share) // len(groups)
        rows = max(rows, min(2 * sampler.total + _MIN_ROWS, _ENOUGH_ROWS))
        for number, steps in enumerate(groups):
            group_deadline = deadline.share(1 / (len(groups) - number))
            features, labels = self._examples(sampler, steps, rows)
            if fitted and not len(labels):  # no series reaches this far ahead
                fitted.append(fitted[-1])
                continue
            previous = self._regressors[number] if warm else None
            fitted.append(
                self._learner.fit(
                    features, labels, panel.schema, self._targets, group_deadline, previous
                )
            )
        self._regressors = fitted

    def _rows(self, windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, WindowScaler]:
        features, scaler = self._features.build(windows, steps)
        return features, scaler.uncentred() if self._learner.fits_amounts else scaler

    def _examples(
        self, sampler: WindowSampler, allowed: np.ndarray, rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw about ``rows`` examples of the ``allowed`` steps, as features and targets."""
        per_origin = min(len(allowed), self._count("steps_per_origin"))
        parts = []
        for done in range(0, rows, _BLOCK_ROWS):
            windows = sampler.draw(-(-min(rows - done, _BLOCK_ROWS) // per_origin))
            steps = sampler.random.choice(allowed, (len(windows), per_origin))
            features, scaler = self._rows(windows, steps)
            actual = np.take_along_axis(windows.targets(), steps, 1)
            weights = sampler.weights(windows, scaler.size) * np.ones(steps.shape)
            if self.task.objective in ("mape", "smape"):
                weights = np.minimum(scaler.size / np.maximum(np.abs(actual), 1e-300), 10)
            if self.task.horizon_weight is not None:
                weights = weights * np.maximum(np.array(self.task.horizon_weight)[steps], 0.01)
            targets = scaler.inward(actual).clip(-MAX_TARGET, MAX_TARGET)
            seen = ~np.isnan(targets)
            parts.append((features[seen], targets[seen], weights[seen]))
        features, targets, weights = map(np.concatenate, zip(*parts, strict=True))
        # LightGBM sorts every leaf for a weighted quantile, so rows are resampled instead.
        points = (np.arange(len(targets)) + 0.5) * nan_mean(weights)
        drawn = np.searchsorted(weights.cumsum(), points)
        return features[drawn], targets[drawn]

    def _outputs(self, windows: Windows) -> Iterator[tuple[Windows, np.ndarray, WindowScaler]]:
        """Yield each block of windows, its outputs ``[window, horizon, target]`` and its scaler."""
        horizon = self.task.horizon
        for block in windows.batches(max(_BLOCK_ROWS // horizon, 1)):
            features, scaler = self._rows(block, np.tile(np.arange(horizon), (len(block), 1)))
            outputs = [
                predict_with(
                    group, features[:, steps].reshape(-1, features.shape[-1]), self.task.threads
                ).reshape(len(block), len(steps), -1)
                for steps, group in zip(self._step_groups(), self._regressors, strict=True)
            ]
            yield block, np.concatenate(outputs, axis=1), scaler

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        levels, parts = self.task.quantile_levels, []
        for _, outputs, scaler in self._outputs(Windows.at_end(panel, future)):
            if self._offsets is None:
                fitted = [level or 0.5 for level in self._targets]
                parts.append(scaler.between_quantiles(outputs, fitted, levels))
            else:
                parts.append(scaler.around_point(outputs, self._offsets, levels, self._targets[0]))
        return Forecast.concatenate(parts)


class PerStepTabular(DirectTabular):
    """A regressor of its own for each step of the horizon."""

    defaults: ClassVar = {
        **DirectTabular.defaults,
        "max_num_samples": 200_000,
    }
    _traits = replace(DirectTabular._traits, priority=3)

    def _step_groups(self) -> list[np.ndarray]:
        return list(np.arange(self.task.horizon)[:, None])
