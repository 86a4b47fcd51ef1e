"""PriorNet in PyTorch, and its loss: for pretraining and for fine-tuning."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from forecastle.models.pretrained.priornet import network
from forecastle.models.pretrained.priornet.inputs import Inputs
from forecastle.models.pretrained.priornet.network import (
    GAPS,
    LEVELS,
    LOG_LIMIT,
    NORM_EPSILON,
    Weights,
)

_BELOW_ZERO = 0.2  # units; see ``targets_of``
_MIN_WIDTH = 0.1  # units; keeps a series that is forecast exactly from taking all the gradient
_MEAN_WEIGHT = 0.05  # small, so that heavy tails do not disturb the quantiles
_MEAN_REACH = 6.0  # interval widths, beyond which an error pulls on the mean no harder


@dataclass(frozen=True)
class Shape:
    window_features: int
    step_features: int
    outputs: int
    encoder_width: int
    encoder_blocks: int
    decoder_width: int
    decoder_blocks: int

    @classmethod
    def for_inputs(
        cls, inputs: Inputs, encoder: tuple[int, int], decoder: tuple[int, int]
    ) -> Shape:
        outputs = inputs.base_forecasts.shape[-1] + inputs.slopes.shape[-1] + len(GAPS) + 3
        return cls(inputs.window.shape[-1], inputs.steps.shape[-1], outputs, *encoder, *decoder)

    @classmethod
    def of(cls, weights: Weights) -> Shape:
        def depth(name: str) -> int:
            return sum(key.startswith(name) and key.endswith("inner.bias") for key in weights)

        encoder_width, window_features = weights["window_in.weight"].shape
        decoder_width, step_features = weights["step_in.weight"].shape
        sizes = (encoder_width, depth("encoder"), decoder_width, depth("decoder"))
        return cls(window_features, step_features, len(weights["head.bias"]), *sizes)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.inner, self.outer = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.outer(self.inner(_normalised(hidden)).relu_())


def _normalised(hidden: Tensor) -> Tensor:
    return functional.layer_norm(hidden, hidden.shape[-1:], eps=NORM_EPSILON)


class PriorNetwork(nn.Module):
    """An encoder reads the history once, and steers a small decoder that runs for each step."""

    increments: Tensor

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        wide, narrow = shape.encoder_width, shape.decoder_width
        self.window_in = nn.Linear(shape.window_features, wide)
        self.encoder = nn.Sequential(*(_Block(wide) for _ in range(shape.encoder_blocks)))
        self.condition = nn.Linear(wide, 2 * narrow)
        self.step_in = nn.Linear(shape.step_features, narrow)
        self.decoder = nn.Sequential(*(_Block(narrow) for _ in range(shape.decoder_blocks)))
        self.head = nn.Linear(narrow, shape.outputs)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.register_buffer("increments", torch.from_numpy(network.increments()), persistent=False)

    def forward(
        self,
        window: Tensor,
        steps: Tensor,
        base_forecasts: Tensor,
        slopes: Tensor,
        bfloat16: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """``bfloat16`` lowers the precision of all but the last layer."""
        with torch.autocast(window.device.type, torch.bfloat16, enabled=bfloat16):
            summary = _normalised(self.encoder(self.window_in(window)))
            shift, gain = self.condition(summary)[:, None].chunk(2, dim=-1)
            hidden = self.decoder(torch.addcmul(shift, self.step_in(steps), 1 + gain))
        outputs = self.head(_normalised(hidden.float()))
        sizes = [base_forecasts.shape[-1], slopes.shape[-1], len(GAPS), 1, 1, 1]
        mixture, amounts, gaps, width, offset, skew = outputs.split(sizes, dim=-1)
        blend = (mixture.softmax(-1) * base_forecasts).sum(-1) + (amounts * slopes).sum(-1)
        scale = width.clamp(-LOG_LIMIT, LOG_LIMIT).exp()
        median = blend[..., None] + scale * offset
        gaps = (gaps + width).clamp(-LOG_LIMIT, LOG_LIMIT).exp()
        return (median + scale * skew)[..., 0], median + gaps @ self.increments


def targets_of(inputs: Inputs, actual: np.ndarray) -> dict[str, np.ndarray]:
    """What ``loss`` needs of ``actual [series, step]``.

    For the quantiles, a zero in a series that is never negative is put a little below zero. The
    floor that forecasts get afterwards then turns those quantiles into exact zeros.
    """
    target = np.nan_to_num((actual - inputs.base) / inputs.unit).clip(-1e4, 1e4)
    latent = target - _BELOW_ZERO * (inputs.floored & (actual == 0))
    return {"target": target, "latent": latent, "weight": 1.0 * ~np.isnan(actual)}


def loss(mean: Tensor, quantiles: Tensor, truth: Mapping[str, Tensor]) -> Tensor:
    """The quantile loss and the mean's Huber loss, relative to the width of the forecast.

    The width follows from the history alone, so weighing by it leaves the best forecast as it is,
    and makes easy series count as much as hard ones.
    """
    levels = quantiles.new_tensor(LEVELS)
    width = (quantiles[..., -2] - quantiles[..., 1]).detach() / 4
    width = (width + width.mean(-1, keepdim=True)) / 2 + _MIN_WIDTH
    error = truth["latent"][..., None] - quantiles
    pinball = (error * (levels - (error < 0).float())).mean(-1) / width
    huber = functional.huber_loss(
        mean / width, truth["target"] / width, reduction="none", delta=_MEAN_REACH
    )
    return ((pinball + _MEAN_WEIGHT * huber) * truth["weight"]).mean()
