"""Losses of several quantiles per step."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from forecastle.losses.base import (
    Loss,
    Numbers,
    divide,
    huber_pinball,
    pinball,
    quantile_levels,
    weighted_mean,
)


class MQLoss(Loss):
    """The pinball loss, averaged over the levels in ``self.quantiles``.

    ``y`` is ``[batch, horizon]`` and ``y_hat`` is ``[batch, horizon, level]``.
    """

    quantiles: Tensor

    def __init__(
        self,
        level: Sequence[float] | None = (80, 90),
        quantiles: Numbers | None = None,
        horizon_weight: Numbers | None = None,
    ) -> None:
        super().__init__(horizon_weight)
        self.register_buffer("quantiles", quantile_levels(level, quantiles), persistent=False)

    def _per_level(self, error: Tensor) -> Tensor:
        return pinball(error, self.quantiles.to(error))

    def forward(self, y: Tensor, y_hat: Tensor, mask: Tensor | None = None) -> Tensor:
        if y_hat.shape != (expected := (*y.shape, len(self.quantiles))):
            raise ValueError(f"y_hat must have the shape {expected}, got {tuple(y_hat.shape)}.")
        y, weights = self._weigh(y, mask)
        return weighted_mean(self._per_level(y[..., None] - y_hat).mean(-1), weights)


class HuberMQLoss(MQLoss):
    """``HuberQLoss`` averaged over several levels."""

    def __init__(
        self,
        level: Sequence[float] | None = (80, 90),
        quantiles: Numbers | None = None,
        delta: float = 1.0,
        horizon_weight: Numbers | None = None,
    ) -> None:
        super().__init__(level, quantiles, horizon_weight)
        self.delta = delta

    def _per_level(self, error: Tensor) -> Tensor:
        return huber_pinball(error, self.quantiles.to(error), self.delta)


class sCRPS(MQLoss):  # noqa: N801
    """The CRPS, as twice the mean pinball loss, over the mean absolute actual value."""

    in_original_units = True

    def __init__(
        self, level: Sequence[float] | None = (80, 90), quantiles: Numbers | None = None
    ) -> None:
        super().__init__(level, quantiles)

    def forward(self, y: Tensor, y_hat: Tensor, mask: Tensor | None = None) -> Tensor:
        actual, weights = self._weigh(y, mask)
        return divide(2 * super().forward(y, y_hat, mask), weighted_mean(actual.abs(), weights))
