"""WindowNet: a small direct network that trains in seconds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from forecastle import space
from forecastle.core.forecast import Forecast
from forecastle.core.nanops import forward_fill
from forecastle.core.panel import Panel
from forecastle.models.base import Cost
from forecastle.models.neural.encoding import encoder_fields
from forecastle.models.neural.network_model import NetworkModel
from forecastle.models.neural.session import tensors, torch_session, weights_of
from forecastle.models.neural.windownet_inputs import WindowNetPlan, build_inputs
from forecastle.models.traits import EVENTS, Traits
from forecastle.models.windows.residuals import held_out_quantiles
from forecastle.models.windows.sampling import (
    Windows,
    WindowSampler,
    context_length,
)
from forecastle.models.windows.scaler import MAX_TARGET
from forecastle.resources import Deadline

_BATCHES_PER_DRAW = 8  # Building inputs costs less in bulk.
_STEP_RANGE = (150, 2000)  # Fewer steps learn nothing, and more take over a minute on one core.


class WindowNet(NetworkModel):
    """A residual MLP that maps a standardised window to the whole horizon at once."""

    defaults: ClassVar = {
        "loss": None,
        "context_length": None,
        "context_multiple": 3.0,
        "transform": None,
        "use_magnitude": False,
        "hidden_size": 96,
        "num_blocks": 2,
        "dropout": 0.1,
        "covariate_hidden_size": 48,  # This layer is narrow, since it runs for every step.
        "category_dropout": 0.1,  # Training hides this share of categories, to learn "unknown".
        "max_steps": None,
        "effort": 1.0,
        "batch_size": 128,
        "lr": 2e-3,
        "weight_decay": 0.05,
        "size_power": 0.5,
        "recency": 1.0,
        "max_context_length": 512,  # of the automatic context, which then fits three weeks of hours
        "warm_up_steps": 20,  # The learning rate rises over these, as Adam's first steps are large.
        "shortened_share": 0.25,  # of the training windows, whose start is hidden
        "update_share": 0.25,  # An update trains for this share of a fit's steps.
    }
    covariates = ("known", "past", "static")
    _traits = Traits(
        priority=1,
        family="WindowNet",
        libraries=("torch",),
        updates_in_process=True,
        continues_lines=True,
        scales_windows=True,
        search_space={
            "context_multiple": space.Real(1.5, 6.0, default=3.0, log=True),
            "lr": space.Real(3e-4, 5e-3, default=2e-3, log=True),
            "dropout": space.Real(0.0, 0.4, default=0.1),
        },
        covariate_regressor=EVENTS,
    )
    _saved: ClassVar = {"plan": WindowNetPlan, "weights": None, "offsets": None}
    _plan: WindowNetPlan
    _offsets: np.ndarray | None = None  # [horizon, level], around a point forecast

    @cached_property
    def _head(self) -> Any:
        from forecastle.models.neural.heads import choose_head

        return choose_head(self.hyperparameters["loss"], self.task)

    def _context(self, panel: Panel) -> int:
        settings = self.hyperparameters
        return settings["context_length"] or context_length(
            panel, self.task.horizon, settings["context_multiple"], settings["max_context_length"]
        )

    def _steps(self, panel: Panel) -> int:
        """Return the number of training steps, which grows with the square root of the data."""
        settings = self.hyperparameters
        natural = np.clip(2 * math.sqrt(panel.lengths.sum()), *_STEP_RANGE)
        return settings["max_steps"] or max(round(settings["effort"] * natural), 1)

    def adjustable_training_steps(self, panel: Panel) -> dict[str, int]:
        return {"max_steps": self._steps(panel)}

    def cost(self, panel: Panel) -> Cost:
        settings = self.hyperparameters
        horizon = self.task.horizon
        context = self._context(panel)
        width = settings["hidden_size"]
        outputs = horizon * len(self.task.quantile_levels)
        weights = width * (2 * context + 2 * settings["num_blocks"] * width + outputs)
        covariates = panel.known.shape[1] + horizon if panel.known.shape[1] else 0
        per_step, per_weight, per_output = 2.2e-3, 7e-11, 1.5e-8
        per_value, per_covariate = 1.3e-7, 1e-6
        window = weights * per_weight + outputs * per_output + context * per_value
        window += covariates * per_covariate
        fit = self._steps(panel) * (per_step + settings["batch_size"] * window)
        return Cost(
            fit,
            len(panel) * (window + 2 * outputs * per_output),
            startup=2.0,
            update_share=settings["update_share"] * self.task.new_data_share,
            least_share=0.2,
        )

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        settings, steps = self.hyperparameters, self._steps(panel)
        objective = self.task.objective
        fits_quantiles = settings["loss"] is None and objective in ("quantile", "absolute")
        context = max(self._context(panel), getattr(settings["loss"], "seasonality", 0) + 2)
        encoders = encoder_fields(panel, self.task.seed)
        self._plan = WindowNetPlan.of(panel, context, settings, fits_quantiles, encoders=encoders)
        self._weights = self._network = self._offsets = None
        with torch_session(self.task):
            self._head.check(panel.values[panel.rows()])
        if not self._head.needs_held_out_errors:
            self._train(panel, steps, deadline)
            return
        train = partial(
            self._train, steps=steps, deadline=deadline.share(1 - settings["update_share"])
        )
        self._offsets = held_out_quantiles(panel, self.task, self._head.aim, train, self._errors)
        self.update(panel, deadline)

    def _errors(self, held: Windows) -> np.ndarray:
        with torch_session(self.task) as device:
            point = self._forecast_in_batches(held, device).mean
        return (held.targets() - point) / build_inputs(held, self._plan)[1].size

    def update(self, panel: Panel, deadline: Deadline) -> None:
        share = self.task.new_data_share
        steps = math.ceil(self.hyperparameters["update_share"] * share * self._steps(panel))
        self._train(panel, steps, deadline, lr_scale=0.5 * share)

    def _build(self, example: Windows) -> Any:
        from forecastle.models.neural.windownet_network import WindowNetwork

        return WindowNetwork(
            tensors(build_inputs(example, self._plan)[0], "cpu"),
            self._plan.encoder("static").cardinalities,
            self._head.start,
            self._head.located,
            self.hyperparameters,
        )

    def _train(self, panel: Panel, steps: int, deadline: Deadline, lr_scale: float = 1.0) -> None:
        from forecastle.models.neural.optimizer import AdamW, schedule

        settings = self.hyperparameters
        sampler = WindowSampler(panel, self.task, settings["size_power"], settings["recency"])
        with torch_session(self.task) as device:
            network = self._ready_network(sampler.draw(1), device).train()
            optimizer = AdamW(network, settings["weight_decay"])
            batches = self._batches(sampler, device)
            for factor in schedule(steps, deadline, self._count("warm_up_steps")):
                inputs, batch = next(batches)
                self._head.objective(network(**inputs), batch).backward()
                optimizer.step(lr_scale * settings["lr"] * factor)
            self._weights = weights_of(network)

    def _batches(
        self, sampler: WindowSampler, device: str
    ) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Yield batches without end, each as the network's inputs and what the loss needs."""
        from forecastle.models.neural.heads import level_of

        settings, context = self.hyperparameters, self._plan.context
        size = settings["batch_size"]
        while True:
            windows = sampler.draw(size * _BATCHES_PER_DRAW)
            # Hiding the start of some contexts makes more examples, and prepares for short series.
            shortened = sampler.random.random(len(windows)) < settings["shortened_share"]
            steps = sampler.random.integers(0, max(context * 3 // 4, 1), len(windows))
            hidden = np.arange(context) < (shortened * steps)[:, None]
            inputs, scaler = build_inputs(windows, self._plan, hidden)
            actual = windows.targets()
            weight = sampler.weights(windows, scaler.size) * np.array(self.task.horizon_weight or 1)
            truth = {
                "target": np.nan_to_num(scaler.inward(actual)).clip(-MAX_TARGET, MAX_TARGET),
                "mask": weight * ~np.isnan(actual),
            }
            if settings["loss"] is not None or self.task.objective in ("mape", "smape"):
                history = scaler.inward(windows.before(windows.panel.values, context))
                truth |= {
                    "actual": np.nan_to_num(actual),
                    "zero": scaler.inward(np.zeros_like(scaler.size)),
                    "history": forward_fill(history),
                    "level": level_of(scaler),
                    "spread": scaler.spread,
                }
            arrays = tensors(inputs, device), tensors(truth, device)
            for first in range(0, len(windows), size):
                given, wanted = (
                    {k: v[first : first + size] for k, v in group.items()} for group in arrays
                )
                yield given, wanted

    def _forecast(self, windows: Windows, device: str) -> Forecast:
        inputs, scaler = build_inputs(windows, self._plan)
        return self._head.forecast(self._network(**tensors(inputs, device)), scaler, self._offsets)

    def _prediction_batch(self) -> int:
        return 2048 if self.hyperparameters["loss"] is None else max(2000 // self.task.horizon, 1)
