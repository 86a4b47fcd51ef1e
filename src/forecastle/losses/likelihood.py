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

    Parameters
    ----------
    distribution
        The name of one of those distributions.
    level
        The widths of central intervals, in percent. Their ends and the median are the levels.
    quantiles
        The levels themselves, between 0 and 1. They take the place of ``level``.
    num_samples
        The number of values that ``sample`` draws by default.
    return_params
        Whether ``sample`` also returns the arguments of the distribution.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.
    **distribution_kwargs
        ``rho`` for "Tweedie", which lies between 1 and 2.

    Raises
    ------
    ValueError
        If the distribution or one of its arguments is unknown or out of range.

    Examples
    --------
    >>> import torch
    >>> y = rate = torch.ones(1, 1)
    >>> round(DistributionLoss("Poisson")(y, (rate,)).item(), 3)
    1.0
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
        self.num_samples = check_count("num_samples", num_samples)
        self.return_params = return_params

    def forward(self, y: Tensor, distr_args: Arguments, mask: Tensor | None = None) -> Tensor:
        """Compute the mean negative log-likelihood.

        Parameters
        ----------
        y
            The actual values, as ``[batch, horizon]``.
        distr_args
            The arguments of the distribution, in the order that the class describes.
        mask
            A weight for each value of ``y``. Values of weight 0 are left out, and may be NaN.

        Returns
        -------
        torch.Tensor
            One number, for all values together.

        Raises
        ------
        ValueError
            If the distribution cannot take a value, such as a negative count.

        Examples
        --------
        >>> import torch
        >>> DistributionLoss("Poisson")(torch.zeros(1, 3), (torch.full((1, 3), 2.0),))
        tensor(2.)
        """
        y, weights = self._weigh(y, mask)
        self._check_support(y)
        return self._average(y, _as_tuple(distr_args), weights)

    def sample(self, distr_args: Arguments, num_samples: int | None = None) -> tuple[Any, ...]:
        """Draw from the distribution of each value.

        Parameters
        ----------
        distr_args
            The arguments of the distribution, in the order that the class describes.
        num_samples
            The number of draws. By default, it is the one that the loss was made with.

        Returns
        -------
        tuple of torch.Tensor
            The samples ``[batch, horizon, sample]``, and quantiles ``[batch, horizon, level]``.
            With ``return_params``, the arguments of the distribution follow.

        Examples
        --------
        >>> import torch
        >>> samples, quantiles = DistributionLoss("Poisson").sample((torch.ones(2, 7),), 100)
        >>> tuple(samples.shape), tuple(quantiles.shape)
        ((2, 7, 100), (2, 7, 5))
        """
        arguments = _as_tuple(distr_args)
        samples = self._build(arguments).sample((num_samples or self.num_samples,)).movedim(0, -1)
        quantiles = samples.quantile(self.quantiles.to(samples), dim=-1).movedim(0, -1)
        return (samples, quantiles, arguments) if self.return_params else (samples, quantiles)

    @property
    def _size(self) -> int:
        return FAMILIES[self.distribution].size

    def _link(self, raw: Tensor, level: Tensor) -> Arguments:
        """Return the arguments for a network's outputs ``[batch, horizon, size]``."""
        return FAMILIES[self.distribution].link(raw.movedim(-1, 0), level)

    def _build(self, arguments: Arguments) -> Distribution:
        # Without validation the count families also accept fractional demand.
        family = FAMILIES[self.distribution]
        return family.build(*arguments, validate_args=False, **self.distribution_kwargs)

    def _average(self, y: Tensor, arguments: Arguments, weights: Tensor) -> Tensor:
        return -weighted_mean(self._build(arguments).log_prob(y), weights)

    def _check_support(self, y: Tensor) -> None:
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
    def _size(self) -> int:
        return super()._size * self.n_components

    def _link(self, raw: Tensor, level: Tensor) -> Arguments:
        raw = raw.unflatten(-1, (self.n_components, -1))
        # Components that start out equal would stay equal.
        apart = torch.zeros_like(raw[0, 0])
        apart[:, 0] = (torch.arange(self.n_components) + 0.5) / self.n_components - 0.5
        return super()._link(raw + apart, level[..., None])

    def _build(self, arguments: Arguments) -> Distribution:
        shares = Categorical(logits=torch.zeros_like(arguments[0]), validate_args=False)
        return MixtureSameFamily(shares, super()._build(arguments), validate_args=False)

    def _average(self, y: Tensor, arguments: Arguments, weights: Tensor) -> Tensor:
        shared = [
            axis for axis, on in enumerate((self.batch_correlation, self.horizon_correlation)) if on
        ]
        log_densities = super()._build(arguments).log_prob(y[..., None])
        prior = math.log(log_densities.shape[-1])
        if not shared:
            return -weighted_mean(log_densities.logsumexp(-1) - prior, weights)
        weights = weights[..., None]
        joint = (torch.where(weights > 0, log_densities, 0) * weights).sum(shared)
        return -divide((joint.logsumexp(-1) - prior).sum(), weights.sum())


class PMM(_Mixture):
    """A mixture of Poisson distributions. ``distr_args`` is ``(rates,)``.

    Parameters
    ----------
    n_components
        The number of equally weighted components, which are the last axis of the arguments.
    *args, **kwargs
        The further arguments of ``GMM``, from ``level`` on.

    Examples
    --------
    >>> import torch
    >>> y, ones = torch.tensor([[1.0]]), torch.ones(1, 1, 2)
    >>> round(PMM(2)(y, (ones,)).item(), 3)
    1.0
    """

    _family = "Poisson"

    def __init__(self, n_components: int = 10, *args: Any, **kwargs: Any) -> None:
        super().__init__(n_components, *args, **kwargs)


class GMM(_Mixture):
    """A mixture of normal distributions. ``distr_args`` is ``(means, deviations)``.

    Parameters
    ----------
    n_components
        The number of equally weighted components, which are the last axis of the arguments.
    level
        The widths of central intervals, in percent. Their ends and the median are the levels.
    quantiles
        The levels themselves, between 0 and 1. They take the place of ``level``.
    num_samples
        The number of values that ``sample`` draws by default.
    return_params
        Whether ``sample`` also returns the arguments of the distribution.
    batch_correlation, horizon_correlation
        Whether all values along that axis are taken to come from the same component.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, ones = torch.tensor([[1.0]]), torch.ones(1, 1, 2)
    >>> round(GMM(2)(y, (ones, ones)).item(), 3)
    0.919
    """

    _family = "Normal"


class NBMM(_Mixture):
    """A mixture of negative binomial distributions. ``distr_args`` is ``(total_counts, probs)``.

    Parameters
    ----------
    n_components
        The number of equally weighted components, which are the last axis of the arguments.
    level
        The widths of central intervals, in percent. Their ends and the median are the levels.
    quantiles
        The levels themselves, between 0 and 1. They take the place of ``level``.
    num_samples
        The number of values that ``sample`` draws by default.
    return_params
        Whether ``sample`` also returns the arguments of the distribution.
    batch_correlation, horizon_correlation
        Whether all values along that axis are taken to come from the same component.
    horizon_weight
        A weight for each step of the horizon. By default, all steps count equally.

    Examples
    --------
    >>> import torch
    >>> y, ones = torch.tensor([[1.0]]), torch.ones(1, 1, 2)
    >>> round(NBMM(2)(y, (ones, ones / 2)).item(), 3)
    1.386
    """

    _family = "NegativeBinomial"


class Likelihood:
    """The parts of a loss that WindowNet needs, which are not public on the loss itself."""

    def __init__(self, loss: DistributionLoss) -> None:
        self.output_size, self.check_support = loss._size, loss._check_support
        self.link, self.build = loss._link, loss._build


def _as_tuple(arguments: Arguments | Tensor) -> Arguments:
    return (arguments,) if isinstance(arguments, Tensor) else tuple(arguments)
