"""PriorNet, which forecasts any series from what it learnt in pretraining."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import safetensors.numpy

from forecastle.core.clocks import DAY, HOUR, SECOND, YEAR
from forecastle.core.forecast import Forecast, interpolate_levels
from forecastle.core.panel import Panel
from forecastle.errors import check_count
from forecastle.models.base import Cost, Model, State
from forecastle.models.pretrained.priornet.context import MAX_REFERENCES, PanelContext, context_of
from forecastle.models.pretrained.priornet.exogenous import ExogenousFeatures, widened
from forecastle.models.pretrained.priornet.inputs import Inputs, build_inputs
from forecastle.models.pretrained.priornet.memory import MEMORY_STEPS
from forecastle.models.pretrained.priornet.network import LEVELS, Weights, forward
from forecastle.models.pretrained.priornet.summaries import MAX_CONTEXT
from forecastle.models.traits import EVENTS, Traits
from forecastle.models.windows.sampling import Windows
from forecastle.resources import Deadline
from forecastle.transforms.batch import forecast_steps

WEIGHTS_FILE = Path(__file__).with_name("weights.safetensors")
_BATCH_STEPS = 4096  # series times steps; the decoder's arrays then stay in the CPU's cache
_BATCH_VALUES = 300_000  # few enough for the CPU's cache
_UPDATE_SHARE = 0.3  # of a fit's steps; the weights start close to where they should be
_VALUES_PER_STEP = 350  # the data needed per training step, or the network memorises a small panel
_STEP_RANGE = (5, 220)
_COARSER_STEPS = (60 * SECOND, HOUR, DAY, 7 * DAY, YEAR / 4, YEAR)
_TRAINING_CONTEXT = 1200  # or three cycles; more costs much, and changes few inputs


class PriorNet(Model):
    """A small pretrained network. It needs no training and no PyTorch, unless ``fine_tune`` is set.

    The weights are part of the fitted state, so a saved predictor keeps those it was fitted with.
    The state also holds a sample of the training panel, so that a forecast can draw on related
    series.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        "context_length": None,
        "read_known_covariates": True,
        "read_effects": True,
        "read_related_series": True,
        "stride": 1,
        "fine_tune": False,
        "fine_tune_steps": None,
        "fine_tune_lr": 1e-3,
        "fine_tune_batch_size": 128,
        "fine_tune_share": 1.0,
    }
    _traits = Traits(
        priority=-0.5,  # under a tight limit, it is the one model worth having
        fallback_priority=3,
        family="PriorNet",
        in_process=True,
        serves_any_horizon=True,
        continues_lines=True,
        max_training_series=MAX_REFERENCES,
        covariate_regressor=EVENTS,
    )
    covariates = ("known", "past", "static")
    _exogenous: ExogenousFeatures | None = None  # if it is fine-tuned
    _related: PanelContext | None
    _reads_known: bool  # whether the known covariates reach the pretrained inputs
    _stored: Weights  # in half precision, as they are shipped
    _weights: Weights

    @classmethod
    def traits_for(cls, hyperparameters: Mapping[str, Any]) -> Traits:
        traits = replace(
            cls._traits,
            reads_effects=hyperparameters.get("read_effects", True),
            reads_panel=hyperparameters.get("read_related_series", True),
        )
        if hyperparameters.get("stride", 1) != 1:
            traits = replace(traits, family="coarse PriorNet")
        elif hyperparameters.get("disable_effects"):
            traits = replace(traits, family="PriorNet without effects")
        if hyperparameters.get("fine_tune", False) is False:
            return traits
        return replace(
            traits,
            priority=0.5,
            family="fine-tuned PriorNet",
            libraries=("torch",),
            in_process=False,
            max_training_series=None,
            updates_in_process=True,
        )

    def _context(self, panel: Panel) -> int:
        given = self.hyperparameters["context_length"]
        natural = forecast_steps(panel.axis) * self._stride(panel)
        return min(natural if given is None else check_count("context_length", given), MAX_CONTEXT)

    def _steps(self, panel: Panel) -> int:
        natural = np.clip(panel.lengths.sum() / _VALUES_PER_STEP, *_STEP_RANGE)
        return self.hyperparameters["fine_tune_steps"] or round(natural)

    def adjustable_training_steps(self, panel: Panel) -> dict[str, int]:
        return {"fine_tune_steps": self._steps(panel)} if self.hyperparameters["fine_tune"] else {}

    def cost(self, panel: Panel) -> Cost:
        values = float(panel.last(self._context(panel)).lengths.sum())
        remembered = float(panel.last(MEMORY_STEPS).lengths.sum())
        per_value, per_series, per_step, per_likeness, per_call = 3e-7, 1e-4, 8e-6, 4e-8, 4e-3
        reads = 1 + panel.known.shape[1] * self.hyperparameters["read_known_covariates"] / 2
        steps = self.task.horizon * (per_step * len(panel) + per_likeness * remembered)
        series = len(panel) * self._stride(panel)
        predict = per_value * values * reads + per_series * series + steps + per_call
        if not self.hyperparameters["fine_tune"]:
            return Cost(predict=predict)
        per_window, per_window_value, per_batch = 5e-4, 6e-7, 6e-3
        window = per_window + per_window_value * min(values / len(panel), _TRAINING_CONTEXT)
        batch = per_batch + self.hyperparameters["fine_tune_batch_size"] * window
        return Cost(
            self._steps(panel) * batch,
            predict,
            startup=2.0,
            update_share=_UPDATE_SHARE * self.task.new_data_share,
            least_share=0.2,
        )

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        if self.hyperparameters["fine_tune"] and self.hyperparameters["stride"] != 1:
            raise ValueError("PriorNet takes either fine_tune or a stride, and not both.")
        tunes = self.hyperparameters["fine_tune"] and (panel.lengths > 1).any()
        self._reads_known = bool(tunes or self.hyperparameters["read_known_covariates"])
        self._exogenous = ExogenousFeatures.learn(panel, self.task.seed) if tunes else None
        self._keep(shipped_weights())
        self._learn_related(panel)
        if tunes:
            one = panel.take(slice(1))
            example = self._inputs_at_end(one, one.tail(self.task.horizon, one.known))
            self._keep(widened(self._stored, example))
            self._fine_tune(panel, deadline, 1.0)

    def update(self, panel: Panel, deadline: Deadline) -> None:
        self._learn_related(panel)
        self._fine_tune(panel, deadline, _UPDATE_SHARE * self.task.new_data_share)

    def _learn_related(self, panel: Panel) -> None:
        wanted = self.hyperparameters["read_related_series"]
        with np.errstate(all="ignore"):
            self._related = PanelContext.learn(panel, self.task.seed) if wanted else None

    def _fine_tune(self, panel: Panel, deadline: Deadline, share: float) -> None:
        if self._exogenous is not None:
            from forecastle.models.pretrained.priornet.fine_tuning import Training, fine_tune

            settings = self.hyperparameters
            training = Training(
                math.ceil(share * self._steps(panel)),
                settings["fine_tune_lr"] * share**0.5,
                check_count("fine_tune_batch_size", settings["fine_tune_batch_size"]),
            )
            context = max(_TRAINING_CONTEXT, round(3 * max(panel.axis.cycles, default=0)))
            build_inputs = functools.partial(self._inputs, min(self._context(panel), context))
            tuned = fine_tune(self._weights, build_inputs, panel, training, self.task, deadline)
            if not 0 <= (kept := settings["fine_tune_share"]) <= 1:
                raise ValueError(f"fine_tune_share must lie between 0 and 1, got {kept!r}.")
            mixed = {
                k: kept * tuned[k] + (1 - kept) * before for k, before in self._weights.items()
            }
            self._keep({name: array.astype(np.float16) for name, array in mixed.items()})

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        overhead = _BATCH_VALUES * max(future.shape[1], self._stride(panel)) // _BATCH_STEPS
        batches = panel.last(self._context(panel)).chunks(_BATCH_VALUES, overhead)
        return Forecast.concatenate([self._batch(panel.take(b), future[b]) for b in batches])

    def _batch(self, panel: Panel, future: np.ndarray) -> Forecast:
        """Forecast some series. A stride splits each one, so the parts are joined again."""
        (count, horizon), stride = future.shape[:2], self._stride(panel)
        parts = self._forecast(self._inputs_at_end(panel, future))
        ahead = np.arange(horizon)
        cells = stride * np.arange(count)[:, None] + ahead % stride, ahead // stride
        return Forecast(parts.mean[cells], parts.quantiles[cells], parts.levels)

    def _stride(self, panel: Panel) -> int:
        if (given := self.hyperparameters["stride"]) != "auto":
            return check_count("stride", given)
        strides = (round(unit / panel.axis.step_length) for unit in _COARSER_STEPS)
        return next((stride for stride in strides if stride > 1), 1)

    def _inputs_at_end(self, panel: Panel, future: np.ndarray) -> Inputs:
        stride = self._stride(panel)
        steps = np.tile(np.arange(math.ceil(future.shape[1] / stride)), (len(panel) * stride, 1))
        return self._inputs(self._context(panel), Windows.at_end(panel, future), steps)

    def _inputs(self, context: int, windows: Windows, steps: np.ndarray) -> Inputs:
        stride = self._stride(windows.panel)
        read = context_of(windows, context, self._reads_known, self._related, stride)
        inputs = build_inputs(read, steps)
        if self._exogenous is None:
            return inputs
        return self._exogenous.added_to(inputs, windows, steps)

    def _forecast(self, inputs: Inputs) -> Forecast:
        levels = self.task.quantile_levels
        mean, quantiles = forward(self._weights, inputs)
        forecast = Forecast(mean, interpolate_levels(quantiles, LEVELS, levels), levels)
        forecast = forecast.rescale(inputs.base, inputs.unit)
        floor = np.where(inputs.floored, 0, -np.inf)
        return Forecast(
            np.maximum(forecast.mean, floor),
            np.maximum(forecast.quantiles, floor[..., None]),
            levels,
        )

    def get_state(self) -> State:
        return {
            "weights": dict(self._stored),
            "extras": self._exogenous and asdict(self._exogenous),
            "reads_known": self._reads_known,
            "related": self._related and asdict(self._related),
        }

    def set_state(self, state: State) -> None:
        self._exogenous = state["extras"] and ExogenousFeatures.from_data(state["extras"])
        self._reads_known = state["reads_known"]
        self._related = state["related"] and PanelContext.from_data(state["related"])
        self._keep(state["weights"])

    def _keep(self, weights: Weights) -> None:
        self._stored = weights
        self._weights = {name: array.astype(np.float32) for name, array in weights.items()}


@functools.cache
def shipped_weights() -> Weights:
    return safetensors.numpy.load_file(WEIGHTS_FILE)
