"""Masks, horizon weights and quantile levels, shared by all losses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

Numbers = Sequence[float] | Tensor


class Loss(nn.Module):
    """Remembers its constructor's arguments, so that a built-in loss is saved as plain data."""

    horizon_weight: Tensor | None
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    in_original_units = False  # its value depends on where zero is, so inputs must not be centred

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        loss = super().__new__(cls)
        vars(loss)["arguments"] = (args, kwargs)
        return loss

    def __init__(self, horizon_weight: Numbers | None = None) -> None:
        super().__init__()
        weights = (
            None if horizon_weight is None else torch.as_tensor(horizon_weight).float().flatten()
        )
        if weights is not None and not (weights >= 0).all():
            raise ValueError(f"horizon_weight must not be negative, got {weights.tolist()}.")
        self.register_buffer("horizon_weight", weights, persistent=False)

    def _weigh(self, y: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """``y`` with masked entries zeroed, as they may be NaN, and the weight of each entry."""
        y = y if y.is_floating_point() else y.float()
        weights = torch.ones_like(y) if mask is None else mask.to(y.dtype).expand_as(y)
        if self.horizon_weight is not None:
            if len(self.horizon_weight) != y.shape[-1]:
                raise ValueError(
                    f"horizon_weight has {len(self.horizon_weight)} entries, but the horizon is "
                    f"{y.shape[-1]}."
                )
            weights = weights * self.horizon_weight.to(y)
        return torch.where(weights > 0, y, 0), weights


class BasePointLoss(Loss):
    """A weighted mean of one loss per value. A subclass implements ``elementwise``."""

    def __init__(
        self,
        horizon_weight: Numbers | None = None,
        outputsize_multiplier: int = 1,
        output_names: Sequence[str] = ("",),
    ) -> None:
        super().__init__(horizon_weight)
        self.outputsize_multiplier = outputsize_multiplier
        self.output_names = list(output_names)

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, y: Tensor, y_hat: Tensor, mask: Tensor | None = None) -> Tensor:
        """``y_hat`` against ``y``, both ``[batch, horizon]``, weighted by ``mask``."""
        if y.shape != y_hat.shape:
            raise ValueError(f"y has the shape {tuple(y.shape)}, but y_hat {tuple(y_hat.shape)}.")
        y, weights = self._weigh(y, mask)
        return weighted_mean(self.elementwise(y, y_hat), weights)


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Zero where the denominator is, with a finite gradient there."""
    usable = denominator != 0
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), 0)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return divide((torch.where(weights > 0, values, 0) * weights).sum(), weights.sum())


def quantile_levels(level: Sequence[float] | None, quantiles: Numbers | None) -> Tensor:
    """The given quantiles; else the median and both ends of each central interval, ascending."""
    if quantiles is None:
        ends = [0.5 + side * width / 200 for width in level or () for side in (-1, 1)]
        quantiles = sorted({0.5, *ends})
    levels = torch.as_tensor(quantiles, dtype=torch.float32).flatten()
    if not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            "Quantiles must lie between 0 and 1, and interval levels between 0 and 100; got the "
            f"quantiles {levels.tolist()}."
        )
    return levels


def pinball(error: Tensor, level: Tensor | float) -> Tensor:
    return error * (level - (error < 0).to(error.dtype))


def huber(error: Tensor, delta: float) -> Tensor:
    return nn.functional.huber_loss(error, torch.zeros_like(error), reduction="none", delta=delta)


def huber_pinball(error: Tensor, level: Tensor | float, delta: float) -> Tensor:
    return huber(error, delta) * abs(level - (error < 0).to(error.dtype))
