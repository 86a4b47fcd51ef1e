"""The Tweedie distribution, which PyTorch lacks."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, Poisson

_TERMS = 48  # of the series for the density, around its largest one


class Tweedie(Distribution):
    """A Poisson number of Gamma amounts, with the variance ``dispersion * mean ** rho``."""

    def __init__(
        self,
        log_mean: Tensor,
        dispersion: Tensor | float = 1.0,
        rho: float = 1.5,
        validate_args: bool = False,
    ) -> None:
        super().__init__(log_mean.shape, validate_args=False)
        self.log_mean, self.rho = log_mean, rho
        self.dispersion = torch.as_tensor(dispersion).to(log_mean)
        # The terms of the density are large and nearly cancel. Metal has no float64.
        precise = torch.float32 if log_mean.device.type == "mps" else torch.float64
        log_mean = log_mean.to(precise)
        dispersion = self.dispersion.to(precise)
        # These are the rate of the Poisson number, and the shape and scale of one Gamma amount.
        self._log_rate = (2 - rho) * log_mean - (dispersion * (2 - rho)).log()
        self._shape = (2 - rho) / (rho - 1)
        self._log_scale = (dispersion * (rho - 1)).log() + (rho - 1) * log_mean

    @property
    def mean(self) -> Tensor:
        return self.log_mean.exp()

    def log_prob(self, value: Tensor) -> Tensor:
        log_rate, shape, log_scale = self._log_rate, self._shape, self._log_scale
        amount = torch.where(value > 0, value, 1).to(log_rate)
        # The density sums over the number of amounts. Its terms form a smooth bell, so a wide one
        # is summed with a stride.
        with torch.no_grad():
            peak = amount ** (2 - self.rho) / ((2 - self.rho) * self.dispersion)
            stride = ((peak * (self.rho - 1)).sqrt() / 2).floor().clamp(min=1)
            first = (peak - stride * _TERMS / 2).round().clamp(min=1)
            counts = first[..., None] + stride[..., None] * torch.arange(_TERMS).to(first)
        per_amount = log_rate + shape * (amount.log() - log_scale)
        terms = counts * per_amount[..., None] - (counts + 1).lgamma() - (counts * shape).lgamma()
        positive = terms.logsumexp(-1) + stride.log() - amount.log() - amount / log_scale.exp()
        return (torch.where(value > 0, positive, 0) - log_rate.exp()).to(self.log_mean)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        counts = Poisson(self._log_rate.exp(), validate_args=False).sample(sample_shape)
        shapes = counts.clamp(min=1) * self._shape
        rate = (-self._log_scale).exp()
        total = Gamma(shapes, rate, validate_args=False).sample()
        return torch.where(counts > 0, total, 0).to(self.log_mean)
