"""LinearWindow: a linear map from a long window to the horizon, solved in closed form."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast, normal_scores
from forecastle.core.lookup import positions_in
from forecastle.core.nanops import nan_mean, nan_quantiles
from forecastle.core.panel import Panel, sample_series
from forecastle.errors import check_count
from forecastle.models.base import Cost, Model, State
from forecastle.models.linear.window_features import (
    MAX_CONTEXT,
    Layout,
    WindowReader,
    draw_origins,
    usable_origins,
)
from forecastle.models.traits import EVENTS, Traits
from forecastle.models.windows.scaler import MAX_TARGET
from forecastle.resources import Deadline

_GROUPS = 7  # of steps, each with a map of its own
_MAX_SHARE_EACH = 0.375  # of the samples of a group, that come from one series
_MAX_SERIES = 2000  # a sample of them fixes the pooled map
_VALUES_PER_SAMPLE = 125  # of the history that is read; more series would give each too few
_MAX_OWN_MAPS = 32  # beyond it, each series has too few of the sampled windows
_REWEIGHTINGS = 2  # towards the least absolute error
_POOL_WEIGHT = 100  # the panel's map counts as so many independent windows of a series' own
_BATCH_ROWS = 15_000  # so that the features stay in the CPU's cache
_MIN_READ = 9000  # steps of a long series that are learnt from, which is a year of hours
_SQUARED_BELOW = 0.3  # of the mean error; a smaller one would get a weight without bound
# For the estimate of the time, which is by value of the history and by feature of a row.
_FEATURES, _FEATURES_PER_COVARIATE = 40, 8
_SECONDS_PER_VALUE, _SECONDS_TO_APPLY, _SECONDS_TO_SOLVE = 1e-7, 1e-8, 5e-8


class LinearWindow(Model):
    """One map is pooled over the panel. A few long series also get their own, shrunk towards it.

    The quantiles are those of the map's errors, in units of each window's recent changes.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        "context_length": None,
        "ridge": 40.0,
        "max_num_samples": 16_000,
    }
    covariates = ("known",)
    _traits = Traits(
        priority=0,
        in_process=True,
        follows_lines=True,
        scales_windows=True,
        most_series=_MAX_SERIES,
        covariate_regressor=EVENTS,
    )

    _layout: Layout
    _own: pd.Index  # the series with a map of their own; the pooled one comes last
    _slopes: np.ndarray  # [group, map, feature]
    _offsets: np.ndarray  # [group, map, level + 1]; the last is the mean's

    def _edges(self) -> np.ndarray:
        """Near steps differ most from one another, so their groups are the smallest."""
        edges = np.geomspace(1, self.task.horizon + 1, _GROUPS + 1).round().astype(int)
        return np.unique(edges) - 1

    def _rows_each(self, series: int) -> int:
        rows = check_count("max_num_samples", self.hyperparameters["max_num_samples"])
        return int(min(rows // series, _MAX_SHARE_EACH * rows))

    def cost(self, panel: Panel) -> Cost:
        width, groups = (
            _FEATURES + _FEATURES_PER_COVARIATE * panel.known.shape[1],
            len(self._edges()) - 1,
        )
        rows = min(self._rows_each(len(panel)) * len(panel), 3 * int(panel.lengths.sum()))
        values = panel.last(MAX_CONTEXT).lengths.sum() * (1 + panel.known.shape[1] / 2)
        predict = (
            _SECONDS_PER_VALUE * values + len(panel) * self.task.horizon * width * _SECONDS_TO_APPLY
        )
        return Cost(
            groups * rows * width * _SECONDS_TO_SOLVE
            + _SECONDS_PER_VALUE * min(values, _VALUES_PER_SAMPLE * rows),
            predict,
        )

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        horizon, context = self.task.horizon, self.hyperparameters["context_length"]
        context = context and check_count("context_length", context, least=2)
        self._layout = layout = Layout.plan(panel, horizon, context)
        length = int(min(panel.lengths.max(), max(3 * layout.context, _MIN_READ)))
        most = min(
            _MAX_SERIES, _VALUES_PER_SAMPLE * self.hyperparameters["max_num_samples"] // length
        )
        panel = panel.take(sample_series(len(panel), most, self.task.seed)).last(length)
        self._own = panel.ids[: len(panel) * (1 < len(panel) <= _MAX_OWN_MAPS)]
        reader = WindowReader(
            panel, np.empty((len(panel), 0, panel.known.shape[1])), length, layout
        )
        random, edges = np.random.default_rng(self.task.seed), self._edges()
        maps = [
            self._solve(reader, panel.lengths[:, None], range(*steps), random)
            for steps in itertools.pairwise(edges)
        ]
        self._slopes, self._offsets = (np.array(each) for each in zip(*maps, strict=True))

    def _solve(
        self, reader: WindowReader, lengths: np.ndarray, steps: range, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        count = int(min(self._rows_each(len(lengths)), 3 * lengths.max())) + 1
        step = random.integers(steps.start, steps.stop, (len(lengths), count))
        usable = usable_origins(lengths, self._layout.context)
        origin = draw_origins(lengths, step, self._layout.context, random)
        features, centre, scale = reader.read(origin, step)
        target = (reader.target.at(origin + step) - centre) / scale
        seen = ~np.isnan(target)
        # Overlapping windows repeat each other, the more so the further ahead they look.
        independent = np.minimum(usable[:, 0] / (1 + (steps.start + steps.stop) / 4), count)
        worth = seen * (independent / np.maximum(seen.sum(1), 1))[:, None]
        known, weights = np.nan_to_num(target).clip(-MAX_TARGET, MAX_TARGET), worth
        ridge = self.hyperparameters["ridge"] * np.eye(features.shape[-1])
        for _ in range(1 + _REWEIGHTINGS * (self.task.objective != "squared")):
            slopes = self._ridge(features, known, weights.astype(np.float32), independent, ridge)
            errors = known - (features @ slopes[: max(len(self._own), 1), :, None])[..., 0]
            size = (np.abs(errors) * worth).sum() / (worth.sum() + 1e-12) + 1e-6
            weights = worth / (size * np.maximum(np.abs(errors), _SQUARED_BELOW * size))
        # Errors on the rows that were fitted understate those to come.
        optimism = 1 + min(0.5 * features.shape[-1] / independent.sum(), 0.5)
        errors = np.where(seen, optimism * errors, np.nan)
        pooled = self._offsets_of(errors.reshape(1, -1))
        if not len(self._own):
            return slopes, pooled
        trust = (independent / (independent + _POOL_WEIGHT) * seen.any(1))[:, None]
        return slopes, np.vstack([trust * self._offsets_of(errors) + (1 - trust) * pooled, pooled])

    def _ridge(
        self,
        features: np.ndarray,
        target: np.ndarray,
        weights: np.ndarray,
        independent: np.ndarray,
        ridge: np.ndarray,
    ) -> np.ndarray:
        """``[map, feature]``."""
        if not len(self._own):
            features = features.reshape(1, -1, features.shape[-1])
            target, weights = target.reshape(1, -1), weights.reshape(1, -1)
        weighted = (features * weights[..., None]).transpose(0, 2, 1)
        gram, moment = (weighted @ features).astype(float), weighted @ target[..., None]
        ridge = ridge + 1e-6 * np.diag(gram.sum(0).diagonal())
        pooled = np.linalg.solve(gram.sum(0) + ridge, moment.sum(0))
        if not len(self._own):
            return pooled.T
        pull = gram.sum(0) * _POOL_WEIGHT / independent.sum() + ridge
        return np.vstack([np.linalg.solve(gram + pull, moment + pull @ pooled)[..., 0], pooled.T])

    def _offsets_of(self, errors: np.ndarray) -> np.ndarray:
        levels = self.task.quantile_levels
        quantiles = nan_quantiles(errors, (*levels, 0.25, 0.5, 0.75))
        low, median, high = quantiles[:, -3:].T
        # One large step in the history would otherwise be expected again, in part, every time.
        reach = np.maximum(high - low, 1)
        mean = np.clip(nan_mean(errors), median - reach, median + reach)
        offsets = np.column_stack([quantiles[:, :-3], mean])
        return np.where(np.isnan(offsets), np.append(normal_scores(levels), 0), offsets)

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        size = max(_BATCH_ROWS // self.task.horizon, 1)
        batches = (slice(first, first + size) for first in range(0, len(panel), size))
        return Forecast.concatenate([self._forecast(panel.take(b), future[b]) for b in batches])

    def _forecast(self, panel: Panel, future: np.ndarray) -> Forecast:
        layout, edges = self._layout, self._edges()
        length = int(min(panel.lengths.max(), layout.reach))
        reader, step = WindowReader(panel, future, length, layout), np.arange(self.task.horizon)
        features, centre, scale = reader.read(np.zeros((1, 1), int), step[None])
        maps = positions_in(self._own, panel.ids)[:, None] if len(self._own) else [[-1]]
        group = np.searchsorted(edges, step, "right") - 1
        point = np.einsum("shf,shf->sh", features, self._slopes[group, maps].astype(np.float32))
        outputs = point[..., None] + self._offsets[group, maps]
        forecast = Forecast(outputs[..., -1], outputs[..., :-1], self.task.quantile_levels)
        return forecast.rescale(reader.mean + reader.spread * centre, reader.spread * scale)

    def get_state(self) -> State:
        maps = {"own": self._own, "slopes": self._slopes, "offsets": self._offsets}
        return {"layout": asdict(self._layout), **maps}

    def set_state(self, state: State) -> None:
        self._layout, self._own = Layout(**state["layout"]), state["own"]
        self._slopes, self._offsets = state["slopes"], state["offsets"]
