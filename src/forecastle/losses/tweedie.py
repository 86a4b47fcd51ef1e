"""The Tweedie distribution, which PyTorch lacks."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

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
        self.log_mean, self.dispersion = torch.broadcast_tensors(
            log_mean, torch.as_tensor(dispersion).to(log_mean)
        )
        self.rho = rho
        super().__init__(self.log_mean.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.log_mean.exp()

    def _parts(self) -> tuple[Tensor, float, Tensor]:
        """The log of the Poisson rate, and the shape and log scale of one Gamma amount."""
        # The terms of the density are large and nearly cancel. Metal has no float64.
        precise = torch.float32 if self.log_mean.device.type == "mps" else torch.float64
        log_mean, dispersion, rho = self.log_mean.to(precise), self.dispersion.to(precise), self.rho
        log_rate = (2 - rho) * log_mean - (dispersion * (2 - rho)).log()
        return (
            log_rate,
            (2 - rho) / (rho - 1),
            (dispersion * (rho - 1)).log() + (rho - 1) * log_mean,
        )

    def log_prob(self, value: Tensor) -> Tensor:
        log_rate, shape, log_scale = self._parts()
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
        return (torch.where(value > 0, positive, 0) - log_rate.exp()).to(self.log_mean.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        log_rate, shape, log_scale = self._parts()
        counts = torch.poisson(log_rate.exp().expand(*sample_shape, *log_rate.shape))
        total = Gamma(counts.clamp(min=1) * shape, (-log_scale).exp(), validate_args=False).sample()
        return torch.where(counts > 0, total, 0).to(self.log_mean.dtype)
