"""Train and run GluonTS's networks on batches gathered from the panel.

GluonTS's own estimators transform one sample at a time in Python and train through Lightning,
which writes logs and changes global settings. Only the networks and output classes are used.
"""

from __future__ import annotations

import functools
import inspect
import math
import pkgutil
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from forecastle import space
from forecastle.core.forecast import Forecast, interpolate_levels
from forecastle.core.nanops import fill_both_ways, forward_fill, nan_mean, nan_quantiles
from forecastle.core.panel import Panel
from forecastle.errors import check_choice
from forecastle.models.base import Cost
from forecastle.models.means import from_quantiles
from forecastle.models.neural import gluonts_outputs
from forecastle.models.neural.encoding import Encoding, encoder_fields
from forecastle.models.neural.network_model import NetworkModel
from forecastle.models.neural.session import load_weights, tensors, torch_session, weights_of
from forecastle.models.traits import EVENTS, Traits
from forecastle.models.windows import calendar, residuals
from forecastle.models.windows.sampling import Windows, WindowSampler
from forecastle.resources import Deadline

TRAINING_DEFAULTS: dict[str, Any] = {
    "context_length": None,
    "max_epochs": 100,
    "num_batches_per_epoch": 50,
    "batch_size": 64,
    "predict_batch_size": 256,
    "lr": 1e-3,
    "weight_decay": 0.0,
    "early_stopping_patience": 10,
    "patience": 4,  # epochs without a better loss, after which the learning rate is halved
    "num_samples": 250,
    "update_share": 0.15,  # An update trains for this share of a fit's steps.
    "averaged_share": 0.08,  # The weights are averaged over about this last share of the steps.
    "max_val_items": 256,  # So many series are scored after each epoch, for early stopping.
}
_SMALLEST, _LARGEST = 1e-2, 1e7  # of the values that the networks can scale themselves
_LEAST_SIZE = 0.1  # of the typical window's, so that a window of zeros does not rule the loss
_MAX_PATHS = 4000  # in one batch, which bounds the memory


@dataclass(frozen=True, kw_only=True)
class GluonTSPlan(Encoding):
    """What the architecture takes from the training data. The names of the fields are saved."""

    cycles: list[str]
    steps: int = 0  # of training, up to the best weights
    lags: list[int] = field(default_factory=list)  # that DeepAR reads
    bins: list[float] = field(default_factory=list)  # WaveNet's centres


class GluonTSModel(NetworkModel):
    """A subclass names its network and, where they differ from the usual, its inputs."""

    _traits = Traits(
        priority=5,
        libraries=("torch", "gluonts.torch"),
        continues_lines=True,
        search_space={"lr": space.Real(2e-4, 5e-3, default=1e-3, log=True)},
        covariate_regressor=EVENTS,
    )
    _saved: ClassVar = {"plan": GluonTSPlan, "weights": None}
    _plan: GluonTSPlan
    _network_class: ClassVar[str]  # "module:class", which is imported only when it is needed
    _seconds_per_step: ClassVar[float]  # for one window in training, per step of its length
    _samples_paths: ClassVar[bool] = False
    _default_context: ClassVar[tuple[int, int]] = (10, 2)  # the least steps, and the least horizons

    @property
    def _context(self) -> int:
        steps, horizons = self._default_context
        return int(
            self.hyperparameters["context_length"] or max(steps, horizons * self.task.horizon)
        )

    def _past_length(self) -> int:
        return self._context

    def _describe(self, panel: Panel) -> dict[str, Any]:
        """Return the further fields of the plan that depend on the training data."""
        return {}

    def _own_arguments(self, usual: dict[str, Any]) -> dict[str, Any]:
        """Return the network's arguments that are not among the ``usual`` ones, or differ."""
        return {}

    def _output(self) -> Any:
        from gluonts.torch.distributions import StudentTOutput

        given = self.hyperparameters.get("distr_output")
        return gluonts_outputs.completed(given or StudentTOutput())

    def obstacle_to_running(self) -> str | None:
        """Raise an error for an unknown ``scaling``, which GluonTS would take as "none"."""
        if isinstance(scaling := self.hyperparameters.get("scaling"), str):
            check_choice("value for scaling", scaling, ("mean", "std", "none"))
        return None

    def cost(self, panel: Panel) -> Cost:
        settings, horizon = self.hyperparameters, self.task.horizon
        window = self._seconds_per_step * (self._context + horizon)
        usual_epochs, min_steps, per_batch, per_draw = 40, 300, 2e-3, 2e-8
        steps = min(settings["max_epochs"], usual_epochs) * settings["num_batches_per_epoch"]
        per_draw = self._seconds_per_step / 4 if self._samples_paths else per_draw
        training = steps * (per_batch + settings["batch_size"] * window)
        return Cost(
            (1 + settings["update_share"]) * training,
            len(panel) * (window / 3 + settings["num_samples"] * horizon * per_draw),
            startup=4.0,
            update_share=settings["update_share"],
            least_share=min(min_steps / steps, 1.0),
        )

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        self._plan = GluonTSPlan(
            encoders=encoder_fields(panel, self.task.seed),
            cycles=calendar.useful_cycles(panel),
            **self._describe(panel),
        )
        self._weights = self._network = None
        shorter, held = residuals.hold_out(panel, self.task, self._count("max_val_items"))
        with torch_session(self.task) as device:
            first = deadline.share(1 - self.hyperparameters["update_share"])
            self._train_with_early_stopping(WindowSampler(shorter, self.task), held, first, device)
        self.update(panel, deadline)

    def update(self, panel: Panel, deadline: Deadline) -> None:
        """Train briefly at a lower rate, also on the steps that early stopping held out."""
        with torch_session(self.task) as device:
            sampler = WindowSampler(panel, self.task)
            optimizer = self._optimizer(sampler, device)
            steps = math.ceil(self.hyperparameters["update_share"] * self._plan.steps)
            for step in range(steps):
                if not deadline.passed:
                    self._step(sampler, optimizer, 0.5 * (1 - step / steps), device)
            self._weights = weights_of(self._network)

    def _optimizer(self, sampler: WindowSampler, device: str) -> Any:
        from forecastle.models.neural.optimizer import AdamW

        network = self._ready_network(sampler.draw(1), device)
        return AdamW(network, self.hyperparameters["weight_decay"], max_norm=10.0)

    def _train_with_early_stopping(
        self, sampler: WindowSampler, held: Windows, deadline: Deadline, device: str
    ) -> None:
        import torch

        settings = self.hyperparameters
        optimizer = self._optimizer(sampler, device)
        best, stale, steps, lr_scale = math.inf, 0, 0, 1.0
        average = optimizer.values.clone()
        for _ in range(settings["max_epochs"]):
            for _ in range(settings["num_batches_per_epoch"]):
                self._step(sampler, optimizer, lr_scale, device)
                steps += 1
                average.lerp_(optimizer.values, 1 / (1 + settings["averaged_share"] * steps))
                if deadline.passed:
                    break
            latest = optimizer.values.clone()
            optimizer.values.copy_(average)
            self._network.eval()
            with torch.no_grad():
                loss = float(self._loss(held, device)) if len(held) else -steps
            stale += 1
            if loss < best or self._weights is None:
                best, stale = min(best, loss), 0  # A loss of NaN leaves the best as it was.
                self._weights = weights_of(self._network)
                self._plan = replace(self._plan, steps=steps)
            elif stale % max(settings["patience"], 1) == 0:
                lr_scale /= 2
            optimizer.values.copy_(latest)
            if deadline.passed or stale >= (settings["early_stopping_patience"] or math.inf):
                break
        load_weights(self._network, self._weights or {})

    def _step(self, sampler: WindowSampler, optimizer: Any, lr_scale: float, device: str) -> None:
        self._network.train()
        self._loss(sampler.draw(self.hyperparameters["batch_size"]), device).backward()
        optimizer.step(lr_scale * self.hyperparameters["lr"])

    def _loss(self, windows: Windows, device: str) -> Any:
        """Return the batch's loss. A quantile loss is scaled so that all series count alike."""
        inputs = self._inputs(windows)[0]
        output = getattr(self._network, "distr_output", None)
        loss = _call(self._network.loss, inputs, device)
        size = np.abs(inputs["past_target"]).mean(1)
        if output is None or hasattr(output, "distribution") or not size.any():
            return loss.mean()
        size = np.maximum(size, _LEAST_SIZE * np.median(size[size > 0]))
        return (loss.reshape(len(size), -1).mean(1) / loss.new_tensor(size)).mean()

    def _build(self, example: Windows) -> Any:
        """Build the network from the hyperparameters and input sizes that its class takes."""
        inputs = GluonTSModel._inputs(self, example)[0]
        cardinalities = self._plan.encoder("static").cardinalities or [1]
        arguments = {
            **self.hyperparameters,
            "context_length": self._context,
            "prediction_length": self.task.horizon,
            "distr_output": self._output(),
            "num_parallel_samples": self.hyperparameters["num_samples"],
            "num_feat_dynamic_real": inputs["past_time_feat"].shape[2],
            "num_feat_static_real": inputs["feat_static_real"].shape[1],
            "num_feat_static_cat": len(cardinalities),
            "cardinality": cardinalities,
        }
        kind = pkgutil.resolve_name(self._network_class)
        network = kind(**_accepted(kind, arguments) | self._own_arguments(arguments))
        if type(getattr(network, "scaler", None)).__name__ == "StdScaler":
            network.scaler = functools.partial(_standardised, network.scaler)
        return network

    def _inputs(self, windows: Windows) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return every input that any of the networks takes, and the target's unit by window."""
        panel = windows.panel
        length = self._past_length()
        static = self._plan.encoder("static")
        past = windows.before(panel.values, length)
        future = windows.targets()
        # The networks scale each window themselves, in float32 and with fixed floors.
        size = nan_mean(np.abs(past), 1.0)[:, None]
        counts = (np.nan_to_num(past) % 1 == 0).all(1, keepdims=True)  # which must stay whole
        unit = np.where((size > _LARGEST) | ((size < _SMALLEST) & ~counts), size, 1.0)
        known = np.hstack([windows.before(panel.known, length), windows.future()])
        waves = windows.calendar(-length, windows.horizon, self._plan.cycles)
        dynamic = _at_least_one(np.dstack([self._plan.encoder("known").dense(known), waves]))
        filled_future = forward_fill(np.hstack([past, future]))[:, length:]
        inputs = {
            "past_target": np.nan_to_num(fill_both_ways(past)) / unit,
            "past_observed_values": ~np.isnan(past),
            "future_target": np.nan_to_num(filled_future) / unit,
            "future_observed_values": ~np.isnan(future),
            "past_time_feat": dynamic[:, :length],
            "future_time_feat": dynamic[:, length:],
            "feat_static_real": _at_least_one(static.numbers(windows.static())),
            "feat_static_cat": _at_least_one(static.codes(windows.static())),
        }
        return inputs, unit

    def _prediction_batch(self) -> int:
        size = self._count("predict_batch_size")
        most = max(_MAX_PATHS // self._count("num_samples"), 1)
        return min(size, most) if self._samples_paths else size

    def _forecast(self, windows: Windows, device: str) -> Forecast:
        inputs, unit = self._inputs(windows)
        run = functools.partial(_call, self._network.forward, inputs, device)
        result, levels = run(), self.task.quantile_levels
        count = self.hyperparameters["num_samples"]
        if not self._samples_paths:
            arguments, loc, scale = result
            output = self._network.distr_output
            if not hasattr(output, "distribution"):
                trained = [float(level) for level in output.forecast_generator.quantiles]
                values = np.sort((arguments[0] * scale[..., None] + loc[..., None]).cpu().numpy())
                quantiles = interpolate_levels(values * unit[..., None], sorted(trained), levels)
                return from_quantiles(quantiles, levels)
            result = gluonts_outputs.draw(output, result, run, count)
        elif gluonts_outputs.draws_within_the_network(self.hyperparameters.get("distr_output")):
            # Otherwise all paths of a window would share their first step.
            copies = {name: array.repeat(count, axis=0) for name, array in inputs.items()}
            once = functools.partial(self._network.forward, num_parallel_samples=1)
            result = _call(once, copies, device).reshape(result.shape)
        samples = result.cpu().numpy().transpose(0, 2, 1) * unit[..., None]
        return Forecast(samples.mean(-1), nan_quantiles(samples, levels), levels)


def _standardised(scaler: Any, data: Any, weights: Any) -> tuple[Any, Any, Any]:
    """Scale as GluonTS's StdScaler does, without its float64, which MPS lacks.

    Our inputs cannot overflow in float32.
    """
    count = weights.sum(scaler.dim, keepdim=True).clamp_min(1)
    mean = (data * weights).sum(scaler.dim, keepdim=True) / count
    variance = ((data - mean) ** 2 * weights).sum(scaler.dim, keepdim=True) / count
    scale = (variance + scaler.minimum_scale).sqrt()
    return (data - mean) / scale, mean, scale


def _accepted(function: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Keep the arguments that a function or a class takes."""
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in arguments.items() if name in parameters}


def _call(method: Any, inputs: dict[str, np.ndarray], device: str) -> Any:
    return method(**tensors(_accepted(method, inputs), device))


def _at_least_one(features: np.ndarray) -> np.ndarray:
    """Add a column of zeros if there is no feature, since the networks need one."""
    return features if features.shape[-1] else np.zeros((*features.shape[:-1], 1), features.dtype)
