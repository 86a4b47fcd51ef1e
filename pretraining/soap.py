"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradient statistics."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _SQUARE_MOMENTUM = 0.95, 0.99
_REFRESH_STEPS = 60  # the bases turn slowly, and finding them costs several steps' time


class Soap(torch.optim.Optimizer):
    """Vectors get plain Adam, and no weight decay."""

    def __init__(self, parameters: Iterable[Tensor], weight_decay: float, bfloat16: bool) -> None:
        """With ``bfloat16``, the changes of basis are made in it, which is most of the work."""
        super().__init__(parameters, {"weight_decay": weight_decay})
        self._precision = torch.bfloat16 if bfloat16 else torch.float32

    @torch.no_grad()
    def advance(self, rate: float, step: int) -> None:
        """Take the ``step``-th step, counting from 1."""
        correction = (1 - _SQUARE_MOMENTUM**step) ** 0.5 / (1 - _MOMENTUM**step)
        for parameter in self.param_groups[0]["params"]:
            state, gradient = self.state[parameter], parameter.grad
            if not state:
                state |= {name: torch.zeros_like(gradient) for name in ("mean", "square")}
            if parameter.ndim == 2:
                _track_bases(state, gradient, step)
                left, right = (state[side].to(self._precision) for side in ("left", "right"))
                gradient = (left.T @ gradient.to(self._precision) @ right).float()
                parameter.mul_(1 - rate * self.defaults["weight_decay"])
            state["mean"].lerp_(gradient, 1 - _MOMENTUM)
            state["square"].lerp_(gradient.square(), 1 - _SQUARE_MOMENTUM)
            change = state["mean"] / state["square"].sqrt().add_(1e-8)
            if parameter.ndim == 2:
                change = left @ change.to(self._precision) @ right.T
            parameter.sub_(change, alpha=rate * correction)


def _track_bases(state: dict[str, Tensor], gradient: Tensor, step: int) -> None:
    refresh = step % _REFRESH_STEPS == 0 or step in (2, 4, 8, 16)
    if step % 4 and step > 2:
        return
    for axis, (side, matrix) in enumerate((("left", gradient), ("right", gradient.T))):
        product = matrix @ matrix.T
        moments = state.setdefault(f"{side}_moments", product).lerp_(product, 0.05)
        identity = torch.eye(len(moments), device=moments.device)
        old = state.setdefault(side, identity)
        if refresh:
            ridge = (moments.diagonal().mean() * 1e-6 + 1e-20) * identity
            state[side] = torch.linalg.eigh(moments + ridge).eigenvectors
            turn = state[side].T @ old
            for name, mix in (("mean", turn), ("square", turn.square())):
                state[name] = state[name] @ mix.T if axis else mix @ state[name]
