"""PriorNet in PyTorch, and its loss: for pretraining and for fine-tuning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from forecastle.models.pretrained.priornet import network
from forecastle.models.pretrained.priornet.inputs import Inputs
from forecastle.models.pretrained.priornet.memory import MAX_VALUE
from forecastle.models.pretrained.priornet.network import (
    GAPS,
    HEADS,
    LEVELS,
    LOG_LIMIT,
    MAX_SHARPNESS,
    NORM_EPSILON,
    READINGS,
    Weights,
)

_BELOW_ZERO = 0.2  # in the network's units; see ``targets_of``
_MIN_WIDTH = 0.1  # in the network's units; keeps an exact forecast from dominating the gradient
_MEAN_WEIGHT = 0.05  # small, so that heavy tails do not disturb the quantiles
_MEAN_REACH = 6.0  # the threshold of the mean's Huber loss, in interval widths

Tensors = Mapping[str, Tensor]


@dataclass(frozen=True)
class Shape:
    window_features: int
    step_features: int
    outputs: int
    encoder_width: int
    encoder_blocks: int
    decoder_width: int
    decoder_blocks: int
    traits: int  # the number of features by which attention compares steps

    @classmethod
    def for_inputs(
        cls, inputs: Inputs, encoder: tuple[int, int], decoder: tuple[int, int]
    ) -> Shape:
        traits = inputs.memory["queries"].shape[-1] + 2
        blended = inputs.base_forecasts.shape[-1] + inputs.slopes.shape[-1]
        outputs = blended + 4 * HEADS + len(GAPS) + 3
        features = inputs.window.shape[-1], inputs.steps.shape[-1]
        return cls(*features, outputs, *encoder, *decoder, traits)

    @classmethod
    def of(cls, weights: Weights) -> Shape:
        def depth(name: str) -> int:
            return sum(key.startswith(name) and key.endswith("inner.bias") for key in weights)

        encoder_width, window_features = weights["window_in.weight"].shape
        decoder_width, step_features = weights["step_in.weight"].shape
        sizes = (encoder_width, depth("encoder"), decoder_width, depth("decoder"))
        traits = len(weights["sharpness.bias"]) // HEADS
        return cls(window_features, step_features, len(weights["head.bias"]), *sizes, traits)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.inner, self.outer = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.outer(self.inner(_normalised(hidden)).relu_())


def _normalised(hidden: Tensor) -> Tensor:
    return functional.layer_norm(hidden, hidden.shape[-1:], eps=NORM_EPSILON)


class PriorNetwork(nn.Module):
    """An encoder reads the history once, and conditions a small decoder that runs for each step."""

    increments: Tensor

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        wide, narrow = shape.encoder_width, shape.decoder_width
        self.window_in = nn.Linear(shape.window_features, wide)
        self.encoder = nn.Sequential(*(_Block(wide) for _ in range(shape.encoder_blocks)))
        self.condition = nn.Linear(wide, 2 * narrow)
        self.step_in = nn.Linear(shape.step_features, narrow)
        self.reader = nn.Sequential(_Block(narrow))
        self.sharpness = nn.Linear(narrow, HEADS * shape.traits)
        self.readings_in = nn.Linear(HEADS * READINGS, narrow)
        nn.init.normal_(self.sharpness.weight, std=0.01)
        nn.init.normal_(self.sharpness.bias, -1.5, 1.2)  # so that the heads start out different
        self.decoder = nn.Sequential(*(_Block(narrow) for _ in range(shape.decoder_blocks)))
        self.head = nn.Linear(narrow, shape.outputs)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.register_buffer("increments", torch.from_numpy(network.increments()), persistent=False)

    def forward(self, parts: Sequence[Tensors], bfloat16: bool = False) -> tuple[Tensor, Tensor]:
        """Forecast from the ``arrays`` of some ``Inputs``, whose histories may differ in length.

        ``bfloat16`` lowers the precision of all but the attention and the last layer.
        """
        window, steps, base_forecasts, slopes = (
            torch.cat([part[name] for part in parts])
            for name in ("window", "steps", "base_forecasts", "slopes")
        )
        lowered = torch.autocast(window.device.type, torch.bfloat16, enabled=bfloat16)
        with lowered:
            summary = _normalised(self.encoder(self.window_in(window)))
            shift, gain = self.condition(summary)[:, None].chunk(2, dim=-1)
            hidden = torch.addcmul(shift, self.step_in(steps), 1 + gain)
            hidden = self.reader(hidden)
            sharpness = self.sharpness(_normalised(hidden)).float()
        sharpness = sharpness.clamp(-LOG_LIMIT, MAX_SHARPNESS).exp().unflatten(-1, (HEADS, -1))
        pieces = zip(sharpness.split([len(part["rest"]) for part in parts]), parts, strict=True)
        readings = torch.cat([_readings(outputs, part) for outputs, part in pieces]).flatten(-2)
        base_forecasts = torch.cat([base_forecasts, readings[..., : 2 * HEADS]], -1)
        slopes = torch.cat([slopes, readings[..., 2 * HEADS : 4 * HEADS]], -1)
        with lowered:
            hidden = hidden + self.readings_in(_squashed(readings))
            hidden = self.decoder(hidden)
        outputs = self.head(_normalised(hidden.float()))
        sizes = [base_forecasts.shape[-1], slopes.shape[-1], len(GAPS), 1, 1, 1]
        mixture, amounts, gaps, width, offset, skew = outputs.split(sizes, dim=-1)
        blend = (mixture.softmax(-1) * base_forecasts).sum(-1) + (amounts * slopes).sum(-1)
        scale = width.clamp(-LOG_LIMIT, LOG_LIMIT).exp()
        median = blend[..., None] + scale * offset
        gaps = (gaps + width).clamp(-LOG_LIMIT, LOG_LIMIT).exp()
        return (median + scale * skew)[..., 0], median + gaps @ self.increments


def _squashed(values: Tensor) -> Tensor:
    return values.clamp(min=0).log1p() - (-values).relu().log1p()


def _readings(sharpness: Tensor, memory: Tensors) -> Tensor:
    (count, steps), length = sharpness.shape[:2], memory["rest"].shape[1]
    of_course, of_traits = sharpness.split([2, sharpness.shape[-1] - 2], -1)
    queries, keys = memory["queries"][:, :, None], memory["keys"]
    origins = memory["origins"].unfold(-1, length, 1).transpose(1, 2)
    origins = origins[torch.arange(count, device=keys.device)[:, None], length - memory["lead"]]
    terms = torch.cat([2 * of_traits * queries, -of_traits], -1).flatten(1, 2)
    scores = torch.baddbmm(memory["absent"][:, None], terms, torch.cat([keys, keys.square()], 1))
    scores = scores.view(count * steps, HEADS, length)
    scores.baddbmm_(of_course.flatten(0, 1), origins[:, :, 1:].flatten(0, 1), alpha=-1)

    change = (
        (memory["rest"][:, None] - origins[:, :, 0]).nan_to_num_().clamp_(-MAX_VALUE, MAX_VALUE)
    )
    values = memory["values"][:, None].expand(-1, steps, -1, -1)
    values = torch.cat([values, change[:, :, None], change.abs()[:, :, None]], 2).flatten(0, 1)
    read = _Attention.apply(scores, values).view(count, steps, HEADS, -1)
    near, wide, level, noise, zeros, moved, distance, mass, focus = read.unbind(-1)
    mass = mass - (of_traits * queries.square()).sum(-1)
    level = level - memory["season"][..., None]
    return torch.stack([level, moved, near, wide, noise, 3 * zeros, distance, mass / 2, focus], -2)


class _Attention(torch.autograd.Function):
    """Attention over ``values [row, value, time]`` with ``scores [row, head, time]``.

    It returns the softmax-weighted means, and then the logarithms of the softmax's denominator and
    of its sum of squares. The hand-written gradient takes three passes over the scores, where
    autograd takes a dozen.
    """

    @staticmethod
    def forward(context: Any, scores: Tensor, values: Tensor) -> Tensor:
        shares = scores.softmax(-1)
        mass = scores.amax(-1, keepdim=True) - shares.amax(-1, keepdim=True).log()
        squares = torch.linalg.vector_norm(shares, dim=-1, keepdim=True).square()
        means = shares @ values.transpose(1, 2)
        context.save_for_backward(shares, values, means, squares)
        return torch.cat([means, mass, squares.log()], -1)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        shares, values, means, squares = context.saved_tensors
        of_means, of_mass, of_focus = gradient.split([means.shape[-1], 1, 1], -1)
        common = of_mass - 2 * of_focus - (of_means * means).sum(-1, keepdim=True)
        pull = torch.baddbmm(common, of_means.contiguous(), values)
        return pull.addcmul_(shares, 2 * of_focus / squares).mul_(shares), None


def targets_of(inputs: Inputs, actual: np.ndarray) -> dict[str, np.ndarray]:
    """Turn ``actual [series, step]`` into the targets and weights that ``loss`` needs.

    For the quantiles, a zero in a series that is never negative is put a little below zero. The
    floor that forecasts get afterwards then turns those quantiles into exact zeros.
    """
    target = np.nan_to_num((actual - inputs.base) / inputs.unit).clip(-1e4, 1e4)
    latent = target - _BELOW_ZERO * (inputs.floored & (actual == 0))
    return {"target": target, "latent": latent, "weight": 1.0 * ~np.isnan(actual)}


def loss(mean: Tensor, quantiles: Tensor, truth: Mapping[str, Tensor]) -> Tensor:
    """Return the quantile loss plus the mean's Huber loss, relative to the forecast's width.

    The width depends on the history alone, so weighting by it does not change the optimal forecast,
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
