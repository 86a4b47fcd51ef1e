"""Fine-tune a Chronos network on a panel's windows, in full or through low-rank adapters."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrize

from forecastle.core.nanops import nan_mean
from forecastle.core.panel import Panel
from forecastle.errors import check_choice
from forecastle.models.base import Hyperparameters, Task
from forecastle.models.neural.optimizer import AdamW
from forecastle.models.neural.session import load_weights, weights_of
from forecastle.models.windows import residuals
from forecastle.models.windows.sampling import Windows, WindowSampler
from forecastle.resources import Deadline

_ADAPTERS = {"r": 8, "lora_alpha": 16, "target_modules": ("q", "k", "v", "o", "output_layer")}

# It takes a network, the past and the future. Both are ``[window, variate, step]``, target first.
Loss = Callable[[Any, torch.Tensor, torch.Tensor], torch.Tensor]


class _LowRank(nn.Module):
    """LoRA (Hu et al., 2021), as a parametrisation that can be merged into the weight."""

    def __init__(self, weight: torch.Tensor, rank: int, alpha: float) -> None:
        super().__init__()
        outputs, inputs = weight.shape
        self.down = nn.Parameter(weight.new_empty(rank, inputs).normal_(std=inputs**-0.5))
        self.up = nn.Parameter(weight.new_zeros(outputs, rank))
        self.scale = alpha / rank

    def forward(self, weight: torch.Tensor) -> torch.Tensor:
        return weight + self.scale * self.up @ self.down


def _adapt(network: nn.Module, given: Hyperparameters) -> list[nn.Module]:
    """Freeze the network, add an adapter to each chosen layer, and return those layers."""
    for key in given:
        check_choice("key of fine_tune_lora_config", key, _ADAPTERS)
    config: dict[str, Any] = {**_ADAPTERS, **given}
    endings = tuple(f".{name}" for name in config["target_modules"])
    layers: list[Any] = [
        layer
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Linear) and f".{name}".endswith(endings)
    ]
    if not layers:
        raise ValueError("The target_modules of fine_tune_lora_config name no linear layer.")
    network.requires_grad_(False)
    for layer in layers:
        adapter = _LowRank(layer.weight, config["r"], config["lora_alpha"])
        parametrize.register_parametrization(layer, "weight", adapter)
    return layers


def _variates(windows: Windows, context: int, covariates: Collection[str]) -> np.ndarray:
    """Return the target and then the covariates, as ``[window, variate, context + horizon]``."""
    panel = windows.panel
    target = windows.read(panel.values, -context, windows.horizon)
    target /= np.fmax.reduce(np.abs(target[:, :context]), axis=1, keepdims=True, initial=0) + 1e-30
    variates = [target]
    for kind in covariates:
        rows = windows.read(getattr(panel, kind), -context, windows.horizon)
        if kind == "past":
            rows[:, context:] = np.nan
        for k, feature in enumerate(getattr(panel.schema, kind)):
            values, is_number = rows[..., k], feature.categories is None
            variates.append(values if is_number else _target_encoded(values, target[:, :context]))
    return np.stack(variates, axis=1, dtype=np.float32)


def _target_encoded(codes: np.ndarray, history: np.ndarray) -> np.ndarray:
    """Replace each category by the mean of the past target under it, as Chronos-2 does."""
    usual = nan_mean(history, 0.0)[:, None]
    encoded = np.full(codes.shape, np.nan)
    for code in np.unique(codes[~np.isnan(codes)]):
        in_category = np.where(codes[:, : history.shape[1]] == code, history, np.nan)
        np.copyto(encoded, nan_mean(np.hstack([in_category, usual]))[:, None], where=codes == code)
    return encoded


def fine_tune(
    network: Any,
    loss: Loss,
    panel: Panel,
    task: Task,
    settings: Hyperparameters,
    covariates: Collection[str],
    deadline: Deadline,
) -> None:
    """Train the network in place. If steps are held out, keep the weights that do best on them."""
    mode, held = settings["fine_tune_mode"], None
    check_choice("fine_tune_mode", mode, ("full", "lora"))
    adapted = _adapt(network, settings["fine_tune_lora_config"] or {}) if mode == "lora" else []
    if settings["eval_during_fine_tune"]:
        most = settings["fine_tune_eval_max_items"] or len(panel)
        panel, held = residuals.hold_out(panel, task, most)
    longest = settings["fine_tune_context_length"] or network.chronos_config.context_length
    context = min(longest, int(panel.lengths.max()))
    # A batch counts variates, so that covariates do not multiply its memory.
    size = max(settings["fine_tune_batch_size"] // (1 + len(panel.schema.names(*covariates))), 1)

    def loss_on(windows: Windows) -> torch.Tensor:
        values = torch.from_numpy(_variates(windows, context, covariates)).to(network.device)
        return loss(network, values[..., :context], values[..., context:])

    sampler, optimizer = WindowSampler(panel, task), AdamW(network)
    steps = settings["fine_tune_steps"]
    best, kept = math.inf, None
    for step in range(steps + 1):
        last = step == steps or deadline.passed
        if held and (last or step % settings["fine_tune_eval_steps"] == 0):
            network.eval()
            with torch.no_grad():
                error = sum(len(part) * float(loss_on(part)) for part in held.batches(size))
            if error < best:
                best, kept = error, weights_of(network)
        if last:
            break
        network.train()
        loss_on(sampler.draw(size)).backward()
        optimizer.step(settings["fine_tune_lr"] * (1 - step / steps))
    if kept is not None:
        load_weights(network, kept)
    for layer in adapted:
        parametrize.remove_parametrizations(layer, "weight")
