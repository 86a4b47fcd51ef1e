"""Sample from GluonTS's outputs, some of which lack what its own networks ask of them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any


def completed(output: Any) -> Any:
    """Give a spline output the loss and the ``sample`` method that the networks call."""
    from gluonts.torch.distributions import ISQFOutput, PiecewiseLinearOutput

    if not isinstance(output, ISQFOutput | PiecewiseLinearOutput):
        return output

    def distribution(distr_args: Any, loc: Any = None, scale: Any = None) -> _Spline:
        return _Spline(output.distribution(distr_args), loc, scale)

    def loss(target: Any, distr_args: Any, loc: Any = None, scale: Any = None) -> Any:
        return distribution(distr_args, loc, scale).crps(target)

    whole = copy.copy(output)
    whole.distribution, whole.loss = distribution, loss
    return whole


class _Spline:
    """A standard spline distribution, shifted by ``loc`` and stretched by ``scale``."""

    def __init__(self, standard: Any, loc: Any, scale: Any) -> None:
        self._standard = standard
        self._loc, self._scale = 0.0 if loc is None else loc, 1.0 if scale is None else scale

    def crps(self, target: Any) -> Any:
        return self._standard.crps((target - self._loc) / self._scale) * self._scale

    def sample(self, shape: tuple[int, ...] = ()) -> Any:
        draws = self._standard.rsample(shape or (1,))
        return self._loc + self._scale * (draws if shape else draws[0])


def draws_within_the_network(output: Any) -> bool:
    """Tell whether an output gives one sample for each forward pass, as implicit quantiles do."""
    from gluonts.torch.distributions import ImplicitQuantileNetworkOutput

    return isinstance(output, ImplicitQuantileNetworkOutput)


def draw(output: Any, result: Any, again: Callable[[], Any], count: int) -> Any:
    """Return samples ``[window, count, step]``, given the result of a forward pass."""
    import torch

    def sample(arguments: Any, loc: Any, scale: Any) -> Any:
        # Count distributions refuse a shift, even one of zero.
        shift = loc if loc.any() else None
        return output.distribution(arguments, loc=shift, scale=scale).sample((count,))

    if draws_within_the_network(output):
        return torch.stack([sample(*again()) for _ in range(count)], dim=1)
    return sample(*result).movedim(0, 1)
