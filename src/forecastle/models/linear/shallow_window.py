"""ShallowWindow: LinearWindow's summaries through one hidden layer, for long series."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np

from forecastle.core.forecast import MEDIAN, Forecast, interpolate_levels
from forecastle.core.panel import Panel, sample_series
from forecastle.errors import check_count
from forecastle.models.base import Cost, Model, State
from forecastle.models.linear.perceptron import LEVELS, Perceptron
from forecastle.models.linear.window_features import Layout, WindowReader, draw_origins
from forecastle.models.traits import EVENTS, Traits
from forecastle.models.windows import calendar
from forecastle.models.windows.scaler import MAX_TARGET
from forecastle.resources import Deadline

# A year of hours. Values are standardised over it, so that a warm day reads alike in any season.
_MEMORY = 8760
_MAX_STEPS = 3 * _MEMORY  # that are learnt from; older ones teach habits that have ended
_MAX_SERIES, _MAX_VALUES = 500, 1_500_000  # bound the time of reading the sample
_ALIGNED_SHARE = 0.5  # of the origins, at the phase of the cycle that the forecast will start at
_BATCH_ROWS, _BATCH_VALUES = 30_000, 500_000  # bound the memory of the features
_LONG_STEPS = 3000  # on shorter series it learns their noise
# For the estimate of the time.
_SECONDS_PER_VALUE, _SECONDS_PER_ROW, _SECONDS_PER_STEP = 1.5e-7, 5e-6, 2.5e-4


class ShallowWindow(Model):
    """A small network that trains in a fraction of a second, and needs no PyTorch.

    It learns what a linear map cannot: a covariate whose effect bends, or changes with the hour.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        "context_length": None,
        "hidden_size": 64,
        "max_num_samples": 32_000,
        "num_steps": 800,
    }
    covariates = ("known",)
    _traits = Traits(
        priority=0.2,
        prior_weight=1.5,
        in_process=True,
        follows_lines=True,
        most_series=_MAX_SERIES,
        covariate_regressor=EVENTS,
    )

    _layout: Layout
    _cycles: list[str]
    _network: Perceptron

    def _count(self, name: str) -> int:
        return check_count(name, self.hyperparameters[name])

    def reason_to_skip(self, panel: Panel) -> str | None:
        short = np.median(panel.lengths) < _LONG_STEPS
        return f"it seldom pays on under {_LONG_STEPS:,} steps" if short else None

    def cost(self, panel: Panel) -> Cost:
        each = _SECONDS_PER_VALUE * (1 + panel.known.shape[1] / 2)
        fit = each * min(float(panel.last(_MAX_STEPS).lengths.sum()), _MAX_VALUES)
        fit += _SECONDS_PER_ROW * self._count("max_num_samples")
        fit += _SECONDS_PER_STEP * self._count("num_steps")
        predict = each * float(panel.last(_MEMORY).lengths.sum())
        return Cost(fit, predict + _SECONDS_PER_ROW * len(panel) * self.task.horizon)

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        context = self.hyperparameters["context_length"]
        context = context and check_count("context_length", context, least=2)
        self._layout = Layout.plan(panel, self.task.horizon, context)
        # The date within the year would let the network memorise the few years that it sees.
        self._cycles = [name for name in calendar.useful_cycles(panel) if name != "year"]
        random = np.random.default_rng(self.task.seed)
        features, target = self._examples(panel, random)
        units, steps = self._count("hidden_size"), self._count("num_steps")
        self._network = Perceptron.fit(features, target, units, steps, random, deadline)

    def _examples(self, panel: Panel, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        length, season = int(min(panel.lengths.max(), _MAX_STEPS)), self._layout.season
        most = min(_MAX_SERIES, _MAX_VALUES // length)
        panel = panel.take(sample_series(len(panel), most, self.task.seed)).last(length)
        nothing = np.empty((len(panel), 0, panel.known.shape[1]))
        reader = WindowReader(panel, nothing, length, self._layout, _MEMORY)
        shape = len(panel), self._count("max_num_samples") // len(panel) + 1
        step = random.integers(0, self.task.horizon, shape)
        origin = draw_origins(panel.lengths[:, None], step, self._layout.context, random)
        origin -= origin % season * (random.random(shape) < _ALIGNED_SHARE)
        features, centre, scale = self._read(panel, reader, origin, step)
        target = (reader.target.at(origin + step) - centre) / scale
        if not (seen := ~np.isnan(target)).any():
            raise ValueError("No series is long enough to learn from.")
        return features[seen], target[seen].clip(-MAX_TARGET, MAX_TARGET).astype(np.float32)

    def _read(
        self, panel: Panel, reader: WindowReader, origin: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As ``WindowReader.read``, with the levels and the times that a bend depends on."""
        summaries, centre, scale = reader.read(origin, step)
        state = [np.log1p(step) / 2, step / self.task.horizon, np.log(scale), centre / 2]
        levels = np.nan_to_num(np.stack(state + reader.covariates_at(origin + step), axis=-1))
        at = panel.lengths[:, None] + origin + step
        waves = calendar.waves(calendar.phases(panel, np.arange(len(panel)), at, self._cycles))
        return np.concatenate([summaries, levels, waves], axis=-1, dtype=np.float32), centre, scale

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        overhead = _BATCH_VALUES * self.task.horizon // _BATCH_ROWS
        batches = panel.last(_MEMORY).chunks(_BATCH_VALUES, overhead)
        return Forecast.concatenate([self._forecast(panel.take(b), future[b]) for b in batches])

    def _forecast(self, panel: Panel, future: np.ndarray) -> Forecast:
        length = int(min(panel.lengths.max(), max(self._layout.reach, _MEMORY)))
        reader = WindowReader(panel, future, length, self._layout, _MEMORY)
        origin, levels = np.zeros(future.shape[:2], int), self.task.quantile_levels
        step = origin + np.arange(self.task.horizon)
        features, centre, scale = self._read(panel, reader, origin, step)
        quantiles = interpolate_levels(self._network.quantiles(features), LEVELS, levels)
        forecast = Forecast(quantiles[..., levels.index(0.5)], quantiles, levels, MEDIAN)
        return forecast.rescale(reader.mean + reader.spread * centre, reader.spread * scale)

    def get_state(self) -> State:
        network = vars(self._network)
        return {"layout": asdict(self._layout), "cycles": self._cycles, "network": network}

    def set_state(self, state: State) -> None:
        self._layout, self._cycles = Layout(**state["layout"]), state["cycles"]
        self._network = Perceptron(**state["network"])
