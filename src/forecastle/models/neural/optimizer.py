"""AdamW on one flat parameter vector.

Constructing any ``torch.optim`` optimiser imports the compiler stack, which takes longer than
WindowNet needs to train on a small panel, and its loop over tensors is a third of each step.
"""

from __future__ import annotations

import time
from collections.abc import Iterator

import torch
from torch import nn

from forecastle.resources import Deadline


class AdamW:
    """AdamW that clips the gradient's norm, and skips a step whose gradient is not finite.

    The second of the ``betas`` is lower than usual, since a run has few steps.
    """

    def __init__(
        self,
        network: nn.Module,
        weight_decay: float = 0.0,
        max_norm: float = 1.0,
        betas: tuple[float, float] = (0.9, 0.99),
    ) -> None:
        parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self.values = torch.cat([parameter.detach().flatten() for parameter in parameters])
        self.gradient, self.mean, self.square, self.work = (
            torch.zeros_like(self.values) for _ in range(4)
        )
        sizes = [parameter.numel() for parameter in parameters]
        for parameter, value, gradient in zip(
            parameters, self.values.split(sizes), self.gradient.split(sizes), strict=True
        ):
            parameter.data = value.view_as(parameter)
            parameter.grad = gradient.view_as(parameter)
        self.weight_decay, self.max_norm, self.betas, self.steps = weight_decay, max_norm, betas, 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        norm, (beta1, beta2) = self.gradient.norm(), self.betas
        if norm.isfinite():
            self.steps += 1
            self.gradient.mul_(self.max_norm / norm.clamp(min=self.max_norm))
            # The tiny offset keeps idle weights' averages out of the slow denormal range.
            self.gradient.add_(1e-15)
            self.mean.lerp_(self.gradient, 1 - beta1)
            self.square.mul_(beta2).addcmul_(self.gradient, self.gradient, value=1 - beta2)
            correction = (1 - beta2**self.steps) ** 0.5
            torch.sqrt(self.square, out=self.work).add_(1e-8 * correction)
            self.values.mul_(1 - rate * self.weight_decay)
            self.values.addcdiv_(
                self.mean, self.work, value=-rate * correction / (1 - beta1**self.steps)
            )
        self.gradient.zero_()


def schedule(steps: int, deadline: Deadline, warm_up: int) -> Iterator[float]:
    """Yield the factor on the learning rate for each step of training.

    It rises over ``warm_up`` steps, and falls to zero by the last step, or by the deadline if that
    is sooner. The first step is always taken.
    """
    started = time.monotonic()
    allowed = max(deadline.remaining, 1e-3)
    for step in range(steps):
        progress = max(step / steps, (time.monotonic() - started) / allowed)
        if progress >= 1 and step:
            return
        yield min((step + 1) / warm_up, 1) * max(1 - progress, 0.01)
