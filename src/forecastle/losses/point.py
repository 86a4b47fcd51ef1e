"""Losses of a single forecast value per step."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from forecastle.errors import check_count
from forecastle.losses.base import (
    BasePointLoss,
    Loss,
    Numbers,
    divide,
    huber,
    huber_pinball,
    pinball,
    quantile_levels,
    weighted_mean,
)


class MAE(BasePointLoss):
    """Mean absolute error.

    Parameters
    ----------
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(MAE()(y, y_hat).item(), 3)
    1.5
    """

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        return (y - y_hat).abs()


class MSE(BasePointLoss):
    """Mean squared error.

    Parameters
    ----------
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(MSE()(y, y_hat).item(), 3)
    2.5
    """

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        return (y - y_hat).square()


class RMSE(MSE):
    """Root mean squared error.

    Parameters
    ----------
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(RMSE()(y, y_hat).item(), 3)
    1.581
    """

    def forward(self, y: Tensor, y_hat: Tensor, mask: Tensor | None = None) -> Tensor:
        square = super().forward(y, y_hat, mask)
        # The square root has no finite slope at zero.
        return torch.where(square > 0, torch.where(square > 0, square, 1).sqrt(), 0)


class MAPE(BasePointLoss):
    """Mean absolute error relative to the actual value. An actual zero adds nothing.

    Parameters
    ----------
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(MAPE()(y, y_hat).item(), 3)
    0.75
    """

    in_original_units = True

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        return divide((y - y_hat).abs(), y.abs())


class SMAPE(BasePointLoss):
    """Symmetric mean absolute percentage error, between 0 and 2.

    Parameters
    ----------
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(SMAPE()(y, y_hat).item(), 3)
    0.667
    """

    in_original_units = True

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        return divide(2 * (y - y_hat).abs(), y.abs() + y_hat.abs())


class MASE(Loss):
    """Mean absolute error over the mean seasonal change of ``y_insample [batch, length]``.

    Parameters
    ----------
    seasonality
        The number of steps in a season.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Raises
    ------
    ValueError
        If ``seasonality`` is below 1.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(MASE(1)(y, y_hat, y_insample=torch.tensor([[0.0, 3.0]])).item(), 3)
    0.5
    """

    def __init__(self, seasonality: int, horizon_weight: Numbers | None = None) -> None:
        super().__init__(horizon_weight)
        self.seasonality = check_count("seasonality", seasonality)

    def forward(
        self, y: Tensor, y_hat: Tensor, y_insample: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        """Compute the loss.

        Parameters
        ----------
        y, y_hat
            The actual values and the forecasts, both ``[batch, horizon]``.
        y_insample
            The history before the horizon, as ``[batch, length]``.
        mask
            A weight for each value of ``y``. Values of weight 0 are left out, and may be NaN.

        Returns
        -------
        torch.Tensor
            One number, for all values together.

        Raises
        ------
        ValueError
            If the history is no longer than a season.

        Examples
        --------
        >>> import torch
        >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
        >>> MASE(1)(y, y_hat, y_insample=y)
        tensor(0.5000)
        """
        if y_insample.shape[-1] <= self.seasonality:
            raise ValueError(f"MASE needs more than {self.seasonality} steps of history.")
        y, weights = self._weigh(y, mask)
        changes = y_insample[..., self.seasonality :] - y_insample[..., : -self.seasonality]
        scale = changes.abs().to(y.dtype).nanmean(-1, keepdim=True).nan_to_num()
        return weighted_mean(divide((y - y_hat).abs(), scale), weights)


class relMSE(Loss):  # noqa: N801
    """MSE over that of repeating the last value of ``y_insample``, or else of ``y_train``.

    Parameters
    ----------
    y_train
        The history ``[batch, length]``, for calls that pass no ``y_insample``.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(relMSE(y_train=[[0.0, 1.0]])(y, y_hat).item(), 3)
    0.556
    """

    def __init__(self, y_train: Any = None, horizon_weight: Numbers | None = None) -> None:
        super().__init__(horizon_weight)
        self.y_train = None if y_train is None else torch.as_tensor(y_train)

    def forward(
        self, y: Tensor, y_hat: Tensor, mask: Tensor | None = None, y_insample: Tensor | None = None
    ) -> Tensor:
        """Compute the loss.

        Parameters
        ----------
        y, y_hat
            The actual values and the forecasts, both ``[batch, horizon]``.
        mask
            A weight for each value of ``y``. Values of weight 0 are left out, and may be NaN.
        y_insample
            The history before the horizon, as ``[batch, length]``.

        Returns
        -------
        torch.Tensor
            One number, for all values together.

        Raises
        ------
        ValueError
            If neither ``y_insample`` nor ``y_train`` was given.

        Examples
        --------
        >>> import torch
        >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
        >>> relMSE()(y, y_hat, y_insample=y_hat)
        tensor(1.)
        """
        history = self.y_train if y_insample is None else y_insample
        if history is None:
            raise ValueError("relMSE needs y_train or y_insample for its naive forecast.")
        y, weights = self._weigh(y, mask)
        naive = history[..., -1:].to(y).nan_to_num()
        errors = [
            weighted_mean((y - prediction).square(), weights) for prediction in (y_hat, naive)
        ]
        return divide(*errors)


class QuantileLoss(BasePointLoss):
    """The pinball loss at the level ``q``.

    Parameters
    ----------
    q
        The quantile level, between 0 and 1.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Raises
    ------
    ValueError
        If a level does not lie between 0 and 1.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(QuantileLoss(q=0.9)(y, y_hat).item(), 3)
    0.95
    """

    def __init__(self, q: float, horizon_weight: Numbers | None = None) -> None:
        super().__init__(horizon_weight)
        quantile_levels(None, [q])
        self.q = q

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        return pinball(y - y_hat, self.q)


class HuberQLoss(QuantileLoss):
    """The Huber loss, weighted by ``q`` above the forecast and by ``1 - q`` below it.

    Parameters
    ----------
    q
        The quantile level, between 0 and 1.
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
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(HuberQLoss(q=0.9)(y, y_hat).item(), 3)
    0.7
    """

    def __init__(self, q: float, delta: float = 1.0, horizon_weight: Numbers | None = None) -> None:
        super().__init__(q, horizon_weight)
        self.delta = delta

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        return huber_pinball(y - y_hat, self.q, self.delta)


class HuberLoss(BasePointLoss):
    """Quadratic for errors up to ``delta``, and linear beyond.

    Parameters
    ----------
    delta
        The error at which the loss turns from quadratic to linear.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(HuberLoss()(y, y_hat).item(), 3)
    1.0
    """

    def __init__(self, delta: float = 1.0, horizon_weight: Numbers | None = None) -> None:
        super().__init__(horizon_weight)
        self.delta = delta

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        return huber(y - y_hat, self.delta)


class TukeyLoss(Loss):
    """Tukey's biweight, which is constant beyond ``c``.

    With ``normalize``, errors count in standard deviations of their row of ``y``, if it varies.

    Parameters
    ----------
    c
        The error beyond which the loss no longer grows.
    normalize
        Whether errors are first divided by that standard deviation.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(TukeyLoss(c=1, normalize=False)(y, y_hat).item(), 3)
    0.167
    """

    def __init__(self, c: float = 4.685, normalize: bool = True) -> None:
        super().__init__()
        self.c, self.normalize = c, normalize

    def forward(self, y: Tensor, y_hat: Tensor, mask: Tensor | None = None) -> Tensor:
        y, weights = self._weigh(y, mask)
        error = y - y_hat
        if self.normalize:
            share = divide(weights, weights.sum(-1, keepdim=True))
            departures = y - (share * y).sum(-1, keepdim=True)
            variance = (share * departures.square()).sum(-1, keepdim=True)
            error = error / torch.where(variance > 1e-10, variance, 1).sqrt()
        inside = 1 - (error / self.c).clamp(-1, 1).square()
        return weighted_mean(self.c**2 / 6 * (1 - inside**3), weights)


class Accuracy(BasePointLoss):
    """The share of exact matches. It has no gradient, so it cannot train a model.

    Parameters
    ----------
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, y_hat = torch.tensor([[1.0, 4.0]]), torch.tensor([[2.0, 2.0]])
    >>> round(Accuracy()(y, y_hat - 1).item(), 3)
    0.5
    """

    def elementwise(self, y: Tensor, y_hat: Tensor) -> Tensor:
        return (y == y_hat).to(y.dtype)
