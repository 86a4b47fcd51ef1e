"""Masks, horizon weights and quantile levels, shared by all losses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

Numbers = Sequence[float] | Tensor


class Loss(nn.Module):
    """The base class of all losses.

    It remembers its constructor's arguments, so that a built-in loss is saved as plain data.
    """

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
        """Return ``y`` with its masked values set to zero, and the weight of each value."""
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
    """The base class of losses that average one term for each value.

    A subclass implements ``elementwise``, and can then be passed as WindowNet's ``loss``.

    Parameters
    ----------
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.
    outputsize_multiplier, output_names
        They are kept as attributes for code that was written for NeuralForecast.

    Raises
    ------
    ValueError
        If a weight is negative.

    Examples
    --------
    >>> class Shortfall(BasePointLoss):
    ...     def elementwise(self, y, y_hat):
    ...         return (y - y_hat).clamp(min=0)
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> Shortfall()(y, y_hat)
    tensor(1.)
    """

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
        """Compute the loss of each value, before any weights.

        Parameters
        ----------
        y, y_hat
            The actual values and the forecasts, both ``[batch, horizon]``.

        Returns
        -------
        torch.Tensor
            The losses, in the same shape.

        Examples
        --------
        >>> from forecastle.losses import MAE
        >>> import torch
        >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
        >>> MAE().elementwise(y, y_hat)
        tensor([[1., 2.]])
        """
        raise NotImplementedError

    def forward(self, y: Tensor, y_hat: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compute the loss.

        Parameters
        ----------
        y, y_hat
            The actual values and the forecasts, both ``[batch, horizon]``.
        mask
            A weight for each value of ``y``. Values of weight 0 are left out, and may be NaN.

        Returns
        -------
        torch.Tensor
            One number, for all values together.

        Raises
        ------
        ValueError
            If the shapes differ, or ``horizon_weight`` has another length than the horizon.

        Examples
        --------
        >>> from forecastle.losses import MAE
        >>> import torch
        >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
        >>> MAE()(y, y_hat, mask=torch.tensor([[0, 1]]))
        tensor(2.)
        """
        if y.shape != y_hat.shape:
            raise ValueError(f"y has the shape {tuple(y.shape)}, but y_hat {tuple(y_hat.shape)}.")
        y, weights = self._weigh(y, mask)
        return weighted_mean(self.elementwise(y, y_hat), weights)


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, with a result of zero and a finite gradient where the denominator is zero."""
    usable = denominator != 0
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), 0)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return divide((torch.where(weights > 0, values, 0) * weights).sum(), weights.sum())


def quantile_levels(level: Sequence[float] | None, quantiles: Numbers | None) -> Tensor:
    """Return the given quantiles, or else the median and the ends of the central intervals."""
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
