"""LinearWindow: a linear map from a long window to the horizon, solved in closed form."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast, normal_scores
from forecastle.core.lookup import positions_in
from forecastle.core.nanops import nan_mean, nan_quantiles, zero_filled
from forecastle.core.panel import Panel
from forecastle.core.regression import normal_equations, ridge_slopes
from forecastle.models.base import Cost
from forecastle.models.linear.summary_model import SummaryModel
from forecastle.models.linear.window_features import MAX_CONTEXT, Layout, WindowReader
from forecastle.models.traits import EVENTS, Traits
from forecastle.models.windows.scaler import MAX_TARGET
from forecastle.resources import Deadline, allowed_threads, map_in_threads

_VALUES_PER_SAMPLE = 125  # the history values that are read for each training sample


class LinearWindow(SummaryModel):
    """A linear map from a window to the horizon, pooled over the panel.

    In a small panel each series also gets its own map, which is shrunk towards the pooled one. The
    quantiles are those of the map's errors, in units of each window's recent changes.
    """

    defaults: ClassVar = {
        "context_length": None,
        "ridge": 40.0,
        "max_num_samples": 16_000,
        "max_own_maps": 32,  # in a larger panel, each series has too few of the sampled windows
        "pool_weight": 100.0,  # the pooled map counts as this many independent windows of a series
        "num_reweightings": 2,  # Each moves the fit from the squared towards the absolute error.
        "huber_threshold": 0.3,  # Errors below this share of the mean error stay squared.
        "num_step_groups": 7,  # Each group of steps has a map of its own.
        "max_series_share": 0.375,  # the most of the samples that one series may supply
        "train_length": 9000,  # the last steps to train on, or three contexts if that is more
    }
    _traits = Traits(
        priority=0,
        family="linear",
        in_process=True,
        continues_lines=True,
        scales_windows=True,
        max_training_series=2000,  # enough for the pooled map
        covariate_regressor=EVENTS,
    )

    _saved: ClassVar = {"layout": Layout, "own": None, "slopes": None, "offsets": None}
    _own: pd.Index  # the series with a map of their own; the pooled one comes last
    _slopes: np.ndarray  # [group, map, feature]
    _offsets: np.ndarray  # [group, map, level + 1]; the last is the mean's

    def _edges(self) -> np.ndarray:
        """Return the edges of the groups of steps. Near steps differ most, so theirs are small."""
        edges = np.geomspace(1, self.task.horizon + 1, self._count("num_step_groups") + 1)
        return np.unique(edges.round().astype(int)) - 1

    def _rows_each(self, series: int) -> int:
        """Return the number of training samples for each of so many series."""
        rows = self._count("max_num_samples")
        return int(min(rows // series, self.hyperparameters["max_series_share"] * rows))

    def cost(self, panel: Panel) -> Cost:
        per_value, per_applied_cell, per_solved_cell = 1e-7, 1e-8, 5e-8
        own_features, features_per_covariate = 40, 8
        width = own_features + features_per_covariate * panel.known.shape[1]
        rows = min(self._rows_each(len(panel)) * len(panel), 3 * int(panel.lengths.sum()))
        values = panel.last(MAX_CONTEXT).lengths.sum() * (1 + panel.known.shape[1] / 2)
        solving = (len(self._edges()) - 1) * rows * width * per_solved_cell
        return Cost(
            fit=solving + per_value * min(values, _VALUES_PER_SAMPLE * rows),
            predict=per_value * values + len(panel) * self.task.horizon * width * per_applied_cell,
        )

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        self._plan(panel)
        steps = max(3 * self._layout.context, self._count("train_length"))
        values = _VALUES_PER_SAMPLE * self._count("max_num_samples")
        reader = self._training_reader(panel, steps, values)
        ids = reader.panel.ids
        random = np.random.default_rng(self.task.seed)
        self._own = ids if 1 < len(ids) <= self._count("max_own_maps", least=0) else ids[:0]
        edges = self._edges()
        groups = [*zip(edges[:-1], edges[1:], random.spawn(len(edges) - 1), strict=True)]
        maps = map_in_threads(lambda group: self._solve(reader, *group), groups, allowed_threads())
        self._slopes, self._offsets = map(np.array, zip(*maps, strict=True))

    def _solve(
        self, reader: WindowReader, first: int, stop: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes and the offsets of each map, for the steps ``first:stop``."""
        series = len(reader.panel)
        pool_weight = self.hyperparameters["pool_weight"]
        count = int(min(self._rows_each(series), 3 * reader.panel.lengths.max())) + 1
        step = random.integers(first, stop, (series, count))
        origin = reader.draw_origins(step, random)
        features, centre, scale = reader.read(origin, step)
        target = (reader.target.at(origin + step) - centre) / scale
        seen = ~np.isnan(target)
        # Overlapping windows repeat each other, the more so the further ahead they look.
        independent = np.minimum(reader.usable_origins / (1 + (first + stop) / 4), count)
        importance = seen * independent / np.maximum(seen.sum(1, keepdims=True), 1)
        # Series without a map of their own form one group of rows.
        groups = max(len(self._own), 1)
        features = features.reshape(groups, -1, features.shape[-1])
        importance, seen, target = (
            array.reshape(groups, -1) for array in (importance, seen, target)
        )
        target = zero_filled(target).clip(-MAX_TARGET, MAX_TARGET)
        weights = importance
        reweightings = self._count("num_reweightings", least=0) * (self.task.objective != "squared")
        for _ in range(1 + reweightings):
            slopes = self._ridge(features, target, weights, pool_weight / independent.sum())
            errors = target - (features @ slopes[:groups, :, None])[..., 0]
            size = (np.abs(errors) * importance).sum() / (importance.sum() + 1e-12) + 1e-6
            least = self.hyperparameters["huber_threshold"] * size
            weights = importance / (size * np.maximum(np.abs(errors), least))
        errors = np.where(seen, errors, np.nan)
        pooled = self._offsets_of(errors.reshape(1, -1))
        if not len(self._own):
            return slopes, pooled
        own_share = independent / (independent + pool_weight) * seen.any(1, keepdims=True)
        offsets = own_share * self._offsets_of(errors) + (1 - own_share) * pooled
        return slopes, np.vstack([offsets, pooled])

    def _ridge(
        self, features: np.ndarray, target: np.ndarray, weights: np.ndarray, pool_share: float
    ) -> np.ndarray:
        """Return ``[map, feature]``. A series' own map also sees a share of all series' rows."""
        gram, moment = normal_equations(features.mT, target, weights.astype(np.float32))
        total = gram.sum(0)
        ridge = self.hyperparameters["ridge"] + 1e-6 * total.diagonal()
        pooled = ridge_slopes(total, moment.sum(0), ridge)
        if not len(self._own):
            return pooled[None]
        departures = ridge_slopes(gram + pool_share * total, moment - gram @ pooled, ridge)
        return np.vstack([pooled + departures, pooled])

    def _offsets_of(self, errors: np.ndarray) -> np.ndarray:
        """Return ``[map, level + 1]``: the quantiles of each map's errors, and their mean."""
        levels = self.task.quantile_levels
        quantiles = nan_quantiles(errors, (*levels, 0.25, 0.5, 0.75))
        low, median, high = quantiles[:, -3:].T
        # Clip the mean error, or one large jump in the history would bias every forecast.
        reach = np.maximum(high - low, 1)
        mean = np.clip(nan_mean(errors), median - reach, median + reach)
        offsets = np.column_stack([quantiles[:, :-3], mean])
        return np.where(np.isnan(offsets), np.append(normal_scores(levels), 0), offsets)

    def _forecast(self, reader: WindowReader) -> Forecast:
        step = np.arange(self.task.horizon)
        features, centre, scale = reader.read(np.zeros((1, 1), int), step[None])
        maps = positions_in(self._own, reader.panel.ids)[:, None] if len(self._own) else [[-1]]
        group = np.searchsorted(self._edges(), step, "right") - 1
        point = np.einsum("shf,shf->sh", features, self._slopes[group, maps].astype(np.float32))
        outputs = point[..., None] + self._offsets[group, maps]
        forecast = Forecast(outputs[..., -1], outputs[..., :-1], self.task.quantile_levels)
        return reader.unscaled(forecast, centre, scale)
