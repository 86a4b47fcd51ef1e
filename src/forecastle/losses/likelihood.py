"""Negative log-likelihoods of single distributions and of mixtures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily

from forecastle.errors import check_choice, check_count
from forecastle.losses.base import Loss, Numbers, divide, quantile_levels, weighted_mean
from forecastle.losses.families import FAMILIES, Arguments


class DistributionLoss(Loss):
    """The negative log-likelihood of one distribution per value.

    ``distr_args`` is a tuple of ``[batch, horizon]`` tensors: ``(loc, scale)`` for "Normal",
    ``(df, loc, scale)`` for "StudentT", ``(rate,)`` for "Poisson", ``(total_count, probs)`` for
    "NegativeBinomial", ``(probs,)`` for "Bernoulli", and ``(log_mean,)`` or
    ``(log_mean, dispersion)`` for "Tweedie", which takes its power as ``rho=1.5``.
    """

    quantiles: Tensor

    def __init__(
        self,
        distribution: str,
        level: Sequence[float] | None = (80, 90),
        quantiles: Numbers | None = None,
        num_samples: int = 1000,
        return_params: bool = False,
        horizon_weight: Numbers | None = None,
        **distribution_kwargs: Any,
    ) -> None:
        super().__init__(horizon_weight)
        check_choice("distribution", distribution, FAMILIES)
        arguments = ["rho"] if distribution == "Tweedie" else []
        for name in distribution_kwargs:
            check_choice(f"{distribution} argument", name, arguments)
        if not 1 < distribution_kwargs.get("rho", 1.5) < 2:
            raise ValueError(f"rho must lie between 1 and 2, got {distribution_kwargs['rho']}.")
        self.register_buffer("quantiles", quantile_levels(level, quantiles), persistent=False)
        self.distribution, self.distribution_kwargs = distribution, distribution_kwargs
        self.num_samples, self.return_params = (
            check_count("num_samples", num_samples),
            return_params,
        )

    def forward(self, y: Tensor, distr_args: Arguments, mask: Tensor | None = None) -> Tensor:
        y, weights = self._weigh(y, mask)
        self.check_support(y)
        return self._average(y, _as_tuple(distr_args), weights)

    def sample(self, distr_args: Arguments, num_samples: int | None = None) -> tuple[Any, ...]:
        """Samples ``[batch, horizon, sample]`` and their quantiles ``[batch, horizon, level]``.

        With ``return_params``, the distribution's arguments follow as a third item.
        """
        arguments = _as_tuple(distr_args)
        samples = self.build(arguments).sample((num_samples or self.num_samples,)).movedim(0, -1)
        # torch.quantile refuses large inputs.
        ordered, position = (
            samples.sort(-1).values,
            self.quantiles.to(samples) * (samples.shape[-1] - 1),
        )
        quantiles = ordered[..., position.floor().long()].lerp(
            ordered[..., position.ceil().long()], position.frac()
        )
        return (samples, quantiles, arguments) if self.return_params else (samples, quantiles)

    @property
    def output_size(self) -> int:
        return FAMILIES[self.distribution].size

    def link(self, raw: Tensor, level: Tensor) -> Arguments:
        """The arguments for a network's outputs ``[batch, horizon, size]``."""
        return FAMILIES[self.distribution].link(raw.movedim(-1, 0), level)

    def build(self, arguments: Arguments) -> Distribution:
        # Without validation the count families also accept fractional demand.
        family = FAMILIES[self.distribution]
        return family.build(*arguments, validate_args=False, **self.distribution_kwargs)

    def _average(self, y: Tensor, arguments: Arguments, weights: Tensor) -> Tensor:
        return -weighted_mean(self.build(arguments).log_prob(y), weights)

    def check_support(self, y: Tensor) -> None:
        support = FAMILIES[self.distribution].support
        outside = (y != 0) & (y != 1) & ~y.isnan() if support == "binary" else y < 0
        if support != "real" and outside.any():
            raise ValueError(
                f"The {self.distribution} likelihood needs {support} values, but the target holds "
                f'{y[outside].min().item():g}. Use "Normal", "StudentT" or a quantile loss.'
            )


class _Mixture(DistributionLoss):
    """Equally weighted components, whose arguments are ``[batch, horizon, component]``.

    With a correlation switched on, all values along that axis come from the same component.
    """

    _family: str

    def __init__(
        self,
        n_components: int = 1,
        level: Sequence[float] | None = (80, 90),
        quantiles: Numbers | None = None,
        num_samples: int = 1000,
        return_params: bool = False,
        batch_correlation: bool = False,
        horizon_correlation: bool = False,
        horizon_weight: Numbers | None = None,
    ) -> None:
        super().__init__(self._family, level, quantiles, num_samples, return_params, horizon_weight)
        self.n_components = check_count("n_components", n_components)
        self.batch_correlation, self.horizon_correlation = batch_correlation, horizon_correlation

    @property
    def output_size(self) -> int:
        return super().output_size * self.n_components

    def link(self, raw: Tensor, level: Tensor) -> Arguments:
        raw = raw.unflatten(-1, (self.n_components, -1))
        # Components that start out equal would stay equal.
        apart = torch.zeros_like(raw[0, 0])
        apart[:, 0] = (torch.arange(self.n_components) + 0.5) / self.n_components - 0.5
        return super().link(raw + apart, level[..., None])

    def build(self, arguments: Arguments) -> Distribution:
        shares = Categorical(logits=torch.zeros_like(arguments[0]), validate_args=False)
        return MixtureSameFamily(shares, super().build(arguments), validate_args=False)

    def _average(self, y: Tensor, arguments: Arguments, weights: Tensor) -> Tensor:
        each = super().build(arguments).log_prob(y[..., None])
        prior = math.log(each.shape[-1])
        shared = [
            axis for axis, on in enumerate((self.batch_correlation, self.horizon_correlation)) if on
        ]
        if not shared:
            return -weighted_mean(each.logsumexp(-1) - prior, weights)
        joint = (torch.where(weights[..., None] > 0, each, 0) * weights[..., None]).sum(shared)
        return -divide((joint.logsumexp(-1) - prior).sum(), weights.sum())


class PMM(_Mixture):
    """A mixture of Poisson distributions. ``distr_args`` is ``(rates,)``."""

    _family = "Poisson"

    def __init__(self, n_components: int = 10, *args: Any, **kwargs: Any) -> None:
        super().__init__(n_components, *args, **kwargs)


class GMM(_Mixture):
    """A mixture of normal distributions. ``distr_args`` is ``(means, deviations)``."""

    _family = "Normal"


class NBMM(_Mixture):
    """A mixture of negative binomial distributions. ``distr_args`` is ``(total_counts, probs)``."""

    _family = "NegativeBinomial"


def _as_tuple(arguments: Arguments | Tensor) -> Arguments:
    return (arguments,) if isinstance(arguments, Tensor) else tuple(arguments)
