"""Distribution families: their support, and how a network's outputs become their arguments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, distributions
from torch.nn.functional import softplus

from forecastle.losses.tweedie import Tweedie

Arguments = tuple[Tensor, ...]


@dataclass(frozen=True)
class Family:
    build: Callable[..., distributions.Distribution]
    size: int  # the number of arguments
    support: str  # "real", "non-negative" or "binary"
    # From raw outputs [size, ...] and the series' level. Real families work on standardised values.
    link: Callable[[Tensor, Tensor], Arguments]


def _positive(raw: Tensor) -> Tensor:
    """Map a raw output to a positive number, which is about 1 for an output of zero."""
    return softplus(raw + 0.54) + 1e-3


def _negative_binomial(raw: Tensor, level: Tensor) -> Arguments:
    mean = _positive(raw[0]) * level
    count = 1e-2 + (raw[1] + 1.5).clamp(max=9).exp()
    return count, (mean / (mean + count)).clamp(1e-7, 1 - 1e-6)


def _tweedie(raw: Tensor, level: Tensor) -> Arguments:
    return (_positive(raw[0]) * level).log(), (raw[1] - 1).clamp(-9, 6).exp() * level.sqrt()


FAMILIES = {
    "Normal": Family(distributions.Normal, 2, "real", lambda raw, _: (raw[0], _positive(raw[1]))),
    "StudentT": Family(
        distributions.StudentT,
        3,
        "real",
        lambda raw, _: (2 + 3 * _positive(raw[2]), raw[0], _positive(raw[1])),
    ),
    "Poisson": Family(
        distributions.Poisson, 1, "non-negative", lambda raw, level: (_positive(raw[0]) * level,)
    ),
    "NegativeBinomial": Family(
        distributions.NegativeBinomial, 2, "non-negative", _negative_binomial
    ),
    "Tweedie": Family(Tweedie, 2, "non-negative", _tweedie),
    "Bernoulli": Family(
        distributions.Bernoulli, 1, "binary", lambda raw, _: (torch.sigmoid(raw[0]),)
    ),
}
