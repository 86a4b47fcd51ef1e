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

    Parameters
    ----------
    level
        The widths of central intervals, in percent. Their ends and the median are the levels.
    quantiles
        The levels themselves, between 0 and 1. They take the place of ``level``.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Raises
    ------
    ValueError
        If a level does not lie between 0 and 1.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[4.0]]), torch.tensor([[[2.0, 5.0]]])
    >>> round(MQLoss(quantiles=[0.1, 0.9])(y, y_hat).item(), 3)
    0.15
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
        """Compute the loss.

        Parameters
        ----------
        y
            The actual values, as ``[batch, horizon]``.
        y_hat
            The forecast quantiles, as ``[batch, horizon, level]``.
        mask
            A weight for each value of ``y``. Values of weight 0 are left out, and may be NaN.

        Returns
        -------
        torch.Tensor
            One number, for all values together.

        Raises
        ------
        ValueError
            If ``y_hat`` has another shape.

        Examples
        --------
        >>> import torch
        >>> y, y_hat = torch.tensor([[4.0]]), torch.tensor([[[2.0, 5.0]]])
        >>> MQLoss(quantiles=[0.25, 0.75])(y, y_hat)
        tensor(0.3750)
        """
        if y_hat.shape != (expected := (*y.shape, len(self.quantiles))):
            raise ValueError(f"y_hat must have the shape {expected}, got {tuple(y_hat.shape)}.")
        y, weights = self._weigh(y, mask)
        return weighted_mean(self._per_level(y[..., None] - y_hat).mean(-1), weights)


class HuberMQLoss(MQLoss):
    """``HuberQLoss`` averaged over several levels.

    Parameters
    ----------
    level
        The widths of central intervals, in percent. Their ends and the median are the levels.
    quantiles
        The levels themselves, between 0 and 1. They take the place of ``level``.
    delta
        The error at which the loss turns from quadratic to linear.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Raises
    ------
    ValueError
        If a level does not lie between 0 and 1.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[4.0]]), torch.tensor([[[2.0, 5.0]]])
    >>> round(HuberMQLoss(quantiles=[0.1, 0.9])(y, y_hat).item(), 3)
    0.1
    """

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
    """The CRPS, as twice the mean pinball loss, over the mean absolute actual value.

    Parameters
    ----------
    level
        The widths of central intervals, in percent. Their ends and the median are the levels.
    quantiles
        The levels themselves, between 0 and 1. They take the place of ``level``.

    Raises
    ------
    ValueError
        If a level does not lie between 0 and 1.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[4.0]]), torch.tensor([[[2.0, 5.0]]])
    >>> round(sCRPS(quantiles=[0.1, 0.9])(y, y_hat).item(), 3)
    0.075
    """

    in_original_units = True

    def __init__(
        self, level: Sequence[float] | None = (80, 90), quantiles: Numbers | None = None
    ) -> None:
        super().__init__(level, quantiles)

    def forward(self, y: Tensor, y_hat: Tensor, mask: Tensor | None = None) -> Tensor:
        actual, weights = self._weigh(y, mask)
        return divide(2 * super().forward(y, y_hat, mask), weighted_mean(actual.abs(), weights))
