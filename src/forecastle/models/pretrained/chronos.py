"""Zero-shot forecasts from Amazon's Chronos models, through ``chronos-forecasting``."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from forecastle import log
from forecastle.core.clocks import DAY
from forecastle.core.forecast import Forecast, interpolate_levels
from forecastle.core.panel import Panel
from forecastle.errors import missing_extra
from forecastle.models.base import Cost, Hyperparameters, State
from forecastle.models.means import from_quantiles
from forecastle.models.neural.session import torch_session
from forecastle.models.pretrained import checkpoints
from forecastle.models.stateful import StatefulModel
from forecastle.models.traits import EVENTS, Traits
from forecastle.places import is_url, redacted
from forecastle.resources import Deadline

_DECILES = [round(0.1 * k, 1) for k in range(1, 10)]
_CHRONOS3_SWITCHES = (
    "symmetric_averaging",
    "trend_differencing",
    "context_upsampling",
    "clip_nonnegative",
    "snap_integers",
)


class Chronos(StatefulModel):
    """Chronos-Bolt. ``model_path`` is a name on the Hugging Face hub, a short name, or a folder.

    Weights are fetched from the hub only if ``download`` is set. They become part of the fitted
    model, so that a saved predictor needs neither the folder nor a network. With
    ``context_length=None``, it reads as many steps as the checkpoint allows.
    """

    defaults: ClassVar = {
        "model_path": "bolt_small",
        "context_length": 2048,
        "batch_size": 64,
        "download": True,
        "revision": None,
        "device": None,
        "fine_tune": False,
        "fine_tune_mode": "full",
        "fine_tune_lora_config": None,
        "fine_tune_lr": 1e-5,
        "fine_tune_steps": 1000,
        "fine_tune_batch_size": 32,
        "fine_tune_context_length": 2048,
        "eval_during_fine_tune": True,
        "fine_tune_eval_max_items": 256,
        "fine_tune_eval_steps": 100,  # The held-out loss is measured after every so many steps.
    }
    _traits = Traits(
        libraries=("torch", "chronos"),
        family="Chronos",
        keeps_learning=False,
        covariate_regressor=EVENTS,
        serves_any_horizon=True,
    )
    _seconds_per_value: ClassVar[float] = 4e-5
    _saved: ClassVar = {"files": None}
    _files: checkpoints.Checkpoint
    _pipeline: Any = None

    def cost(self, panel: Panel) -> Cost:
        values = self._recent(panel).lengths + self.task.horizon + 32
        variates = 1 + len(panel.schema.names(*self.covariates))
        settings = self.hyperparameters
        seconds_per_series = self._seconds_per_value * float(values.mean())
        windows = (
            settings["fine_tune"] * settings["fine_tune_steps"] * settings["fine_tune_batch_size"]
        )
        fit = 1.0 + 3 * windows * seconds_per_series  # a backward pass costs two forward ones
        import_seconds, download_seconds = 6.0, 60.0  # The weights are half a gigabyte.
        return Cost(
            fit,
            len(panel) * seconds_per_series * variates,
            startup=import_seconds if self._source(download=False) else download_seconds,
            update_share=0.0,
            least_share=max(0.05, 1 / fit),
        )

    def _recent(self, panel: Panel) -> Panel:
        return panel.last(self.hyperparameters["context_length"] or panel.lengths)

    @classmethod
    def saved_inputs(cls, hyperparameters: Hyperparameters, state: State) -> dict[str, Any]:
        """Offer the saved checkpoint, unless it was tuned on the steps that a backtest scores."""
        return {} if hyperparameters.get("fine_tune") else {"model_path": state["files"]}

    def _session(self) -> contextlib.AbstractContextManager[str]:
        return torch_session(
            replace(self.task, device=self.hyperparameters["device"] or self.task.device)
        )

    def obstacle_to_running(self) -> str | None:
        if missing := missing_extra("chronos", "it"):
            return missing
        if self._source(download=False) is not None:
            return None
        if is_url(name := str(self.hyperparameters["model_path"])):
            return (
                f'its model_path "{redacted(name)}" is a URL. Download the checkpoint, and pass '
                "its folder"
            )
        import huggingface_hub as hub

        if not self.hyperparameters["download"] or hub.constants.HF_HUB_OFFLINE:
            return f'the weights of "{name}" are not on this machine'
        log.info(f'Downloading the weights of "{name}" from the Hugging Face hub, once.')
        return None

    def _source(self, download: bool) -> Path | checkpoints.Checkpoint | None:
        """Return the checkpoint's folder, or the checkpoint itself if a fit has read it."""
        settings = self.hyperparameters
        if isinstance(settings["model_path"], dict):
            return settings["model_path"]
        return checkpoints.locate(str(settings["model_path"]), settings["revision"], download)

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        settings = self.hyperparameters
        self._files = checkpoints.read(self._source(settings["download"]), settings["model_path"])
        self._pipeline = None
        with self._session() as device:
            network = self._load(device).model  # This refuses a checkpoint that lacks weights.
            if settings["fine_tune"]:
                from forecastle.models.pretrained.fine_tuning import fine_tune

                fine_tune(
                    network, self._loss, panel, self.task, settings, self.covariates, deadline
                )
                self._files = checkpoints.with_weights_of(self._files, network)
                self._pipeline = None

    @staticmethod
    def _loss(network: Any, past: Any, future: Any) -> Any:
        steps = network.chronos_config.prediction_length
        return network(past[:, 0], target=future[:, 0, :steps]).loss

    def update(self, panel: Panel, deadline: Deadline) -> None:
        """Leave the weights as they are, fine-tuned or not."""

    def _load(self, device: str) -> Any:
        # It is built again for another device, since a forked child cannot read its parent's GPU.
        if self._pipeline is None or self._pipeline.model.device.type != device:
            pipeline_class, network_class = self._classes()
            network = checkpoints.open_network(self._files, network_class)
            self._pipeline = pipeline_class(network.to(device))
        return self._pipeline

    def _classes(self) -> tuple[Any, Any]:
        """Return the class of the pipeline, and that of the network which it wraps."""
        from chronos.chronos_bolt import ChronosBoltModelForForecasting, ChronosBoltPipeline

        return ChronosBoltPipeline, ChronosBoltModelForForecasting

    def _unit(self, largest: np.ndarray) -> np.ndarray:
        """Return what each series is divided by, so that it fits in single precision."""
        return largest

    def _levels(self, pipeline: Any) -> list[float]:
        return _DECILES

    def _quantiles(
        self, pipeline: Any, panel: Panel, context: np.ndarray, future: np.ndarray
    ) -> np.ndarray:
        import torch

        quantiles, _ = pipeline.predict_quantiles(
            torch.from_numpy(context), future.shape[1], _DECILES
        )
        return np.asarray(quantiles.cpu())

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        panel = self._recent(panel)
        size, levels, parts = self.hyperparameters["batch_size"], self.task.quantile_levels, []
        with self._session() as device:
            pipeline = self._load(device)
            for first in range(0, len(panel), size):
                batch = panel.take(rows := slice(first, first + size))
                context = batch.tail(int(batch.lengths.max()))
                unit = self._unit(np.fmax.reduce(np.abs(context), axis=1, keepdims=True) + 1e-300)
                scaled = (context / unit).astype(np.float32)
                outputs = self._quantiles(pipeline, batch, scaled, future[rows])
                parts.append(outputs * unit[..., None])
        quantiles = np.sort(np.concatenate(parts))
        return from_quantiles(interpolate_levels(quantiles, self._levels(pipeline), levels), levels)

    def export_checkpoint(self, folder: Path) -> bool:
        """Write the checkpoint, which ``chronos-forecasting`` reads without Forecastle."""
        checkpoints.write(self._files, folder)
        return True


class Chronos2(Chronos):
    """Chronos-2, which also reads known and past covariates."""

    defaults: ClassVar = {
        **Chronos.defaults,
        "model_path": "amazon/chronos-2",
        "fine_tune_mode": "lora",
        "cross_learning": False,
    }
    covariates = ("known", "past")
    _seconds_per_value = 2e-4

    def _classes(self) -> tuple[Any, Any]:
        from chronos.chronos2 import Chronos2Model, Chronos2Pipeline

        return Chronos2Pipeline, Chronos2Model

    @staticmethod
    def _loss(network: Any, past: Any, future: Any) -> Any:
        import torch

        config = network.chronos_config
        windows, variates, horizon = future.shape
        patches = min(-(-horizon // config.output_patch_size), config.max_output_patches)
        future = future[..., : patches * config.output_patch_size]
        known, target = future.clone(), future.clone()
        known[:, 0], target[:, 1:] = torch.nan, torch.nan
        output = network(
            past.flatten(0, 1),
            group_ids=torch.arange(windows, device=past.device).repeat_interleave(variates),
            future_covariates=known.flatten(0, 1),
            future_target=target.flatten(0, 1),
            num_output_patches=patches,
        )
        return variates * output.loss  # it is a mean over the covariates' rows too

    def _levels(self, pipeline: Any) -> list[float]:
        return list(pipeline.quantiles)

    def _quantiles(
        self, pipeline: Any, panel: Panel, context: np.ndarray, future: np.ndarray
    ) -> np.ndarray:
        schema, inputs = panel.schema, []
        for number, (begin, end) in enumerate(zip(panel.begin, panel.end, strict=True)):
            known = _columns("known", schema.known, panel.known[begin:end])
            inputs.append(
                {
                    "target": context[number, begin - end :],
                    "past_covariates": known | _columns("past", schema.past, panel.past[begin:end]),
                    "future_covariates": _columns("known", schema.known, future[number]),
                }
            )
        quantiles, _ = pipeline.predict_quantiles(
            inputs,
            future.shape[1],
            self._levels(pipeline),
            cross_learning=self.hyperparameters["cross_learning"],
            **self._options(panel),
        )
        return np.stack([np.asarray(tensor[0].cpu()) for tensor in quantiles])

    def _options(self, panel: Panel) -> dict[str, bool]:
        return {}


class Chronos3(Chronos2):
    """Chronos-3, which reads covariates as Chronos-2 does. It cannot be fine-tuned."""

    defaults: ClassVar = {
        **Chronos2.defaults,
        "model_path": "amazon/chronos-3-mini",  # its authors recommend it for a few CPU cores
        **dict.fromkeys(_CHRONOS3_SWITCHES),  # None leaves each at the library's default
    }
    _seconds_per_value = 6e-4  # a guess, since it upsamples a series and forecasts its negation too

    def obstacle_to_running(self) -> str | None:
        if self.hyperparameters["fine_tune"]:
            return "Chronos-3 does not support fine-tuning. Use Chronos2 for that"
        return super().obstacle_to_running()

    def _classes(self) -> tuple[Any, Any]:
        from chronos.chronos3 import Chronos3Model, Chronos3Pipeline

        return Chronos3Pipeline, Chronos3Model

    def _options(self, panel: Panel) -> dict[str, bool]:
        """Return the user's switches, over the default that the library has for tables."""
        given = {name: self.hyperparameters[name] for name in _CHRONOS3_SWITCHES}
        usual = {"trend_differencing": panel.axis.step_length >= DAY}
        return usual | {name: value for name, value in given.items() if value is not None}

    def _unit(self, largest: np.ndarray) -> np.ndarray:
        """Scale only extreme values, since the network reads a series' size and sees counts."""
        return np.where((largest < 1e-3) | (largest > 1e12), largest, 1)


def _columns(kind: str, features: Any, matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Return each covariate by name. The pipeline takes text as categories."""
    return {
        f"{kind}{k}": matrix[:, k].astype(np.float32 if feature.categories is None else str)
        for k, feature in enumerate(features)
    }
