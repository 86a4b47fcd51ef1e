"""ShallowWindow: LinearWindow's summaries through one hidden layer, for long series."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from forecastle.core.forecast import Forecast, interpolate_levels
from forecastle.core.panel import Panel
from forecastle.models.base import Cost
from forecastle.models.linear.perceptron import LEVELS, Perceptron
from forecastle.models.linear.summary_model import SummaryModel
from forecastle.models.linear.window_features import Layout, WindowReader
from forecastle.models.means import from_quantiles
from forecastle.models.traits import EVENTS, Traits
from forecastle.models.windows import calendar
from forecastle.models.windows.scaler import MAX_TARGET
from forecastle.resources import Deadline

_MAX_VALUES = 1_500_000  # bounds the time of reading the sample


class ShallowWindow(SummaryModel):
    """A small network that trains in a fraction of a second, and needs no PyTorch.

    It learns what a linear map cannot: a covariate whose effect bends, or changes with the hour.
    """

    defaults: ClassVar = {
        "context_length": None,
        "hidden_size": 64,
        "max_num_samples": 32_000,
        "num_steps": 800,
        "batch_size": 256,  # with fewer rows, Python's overhead dominates a step
        "lr": 0.007,  # a run is short, so its steps are large
        "weight_decay": 0.25,
        "ridge": 0.1,  # per row; the hidden layer makes up for too much shrinkage
        "train_length": 26_280,  # Steps before the last three years of hours are out of date.
    }
    _traits = Traits(
        priority=0.2,
        family="ShallowWindow",
        in_process=True,
        continues_lines=True,
        max_training_series=500,
        covariate_regressor=EVENTS,
    )

    # Values are standardised over a year of hours, so that a warm day reads alike in any season.
    _memory = 8760
    _saved: ClassVar = {"layout": Layout, "cycles": None, "network": Perceptron}
    _cycles: list[str]
    _network: Perceptron

    def cost(self, panel: Panel) -> Cost:
        per_value = 1.5e-7 * (1 + panel.known.shape[1] / 2)
        per_row = 5e-6
        per_step = 2.5e-4
        fit = per_value * min(panel.last(self._count("train_length")).lengths.sum(), _MAX_VALUES)
        fit += per_row * self._count("max_num_samples") + per_step * self._count("num_steps")
        predict = per_value * panel.last(self._memory).lengths.sum()
        return Cost(fit, predict + per_row * len(panel) * self.task.horizon)

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        for name in ("hidden_size", "num_steps", "batch_size"):
            self._count(name)
        self._plan(panel)
        # The date within the year would let the network memorise the few years that it sees.
        self._cycles = [name for name in calendar.useful_cycles(panel) if name != "year"]
        random = np.random.default_rng(self.task.seed)
        features, target = self._examples(panel, random)
        self._network = Perceptron.fit(features, target, self.hyperparameters, random, deadline)

    def _examples(self, panel: Panel, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        reader = self._training_reader(panel, self._count("train_length"), _MAX_VALUES)
        shape = len(reader.panel), self._count("max_num_samples") // len(reader.panel) + 1
        step = random.integers(0, self.task.horizon, shape)
        origin = reader.draw_origins(step, random)
        features, centre, scale = self._read(reader, origin, step)
        target = (reader.target.at(origin + step) - centre) / scale
        if not (seen := ~np.isnan(target)).any():
            raise ValueError("No series is long enough to learn from.")
        return features[seen], target[seen].clip(-MAX_TARGET, MAX_TARGET).astype(np.float32)

    def _read(
        self, reader: WindowReader, origin: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read the summaries, and add the step, the calendar and the level of each covariate."""
        summaries, centre, scale = reader.read(origin, step)
        state = [np.log1p(step) / 2, step / self.task.horizon, np.log(scale), centre / 2]
        levels = np.nan_to_num(np.stack(state + reader.covariates_at(origin + step), axis=-1))
        panel = reader.panel
        at = panel.lengths[:, None] + origin + step
        waves = calendar.waves(calendar.phases(panel, np.arange(len(panel)), at, self._cycles))
        return np.concatenate([summaries, levels, waves], axis=-1, dtype=np.float32), centre, scale

    def _forecast(self, reader: WindowReader) -> Forecast:
        origin = np.zeros((len(reader.panel), self.task.horizon), int)
        features, centre, scale = self._read(reader, origin, origin + np.arange(self.task.horizon))
        levels = self.task.quantile_levels
        quantiles = interpolate_levels(self._network.quantiles(features), LEVELS, levels)
        return reader.unscaled(from_quantiles(quantiles, levels), centre, scale)
