"""WindowNet's layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from forecastle.models.base import Hyperparameters


class WindowNetwork(nn.Module):
    """A residual MLP, plus a linear path, blended base forecasts and a covariate path."""

    located: Tensor

    def __init__(
        self,
        example: Mapping[str, Tensor],
        cardinalities: Sequence[int],
        start: Sequence[float],
        located: Sequence[bool],
        settings: Hyperparameters,
    ) -> None:
        """Each output begins at its ``start``. The ``located`` ones move with the level."""
        super().__init__()
        width, step_width = settings["hidden_size"], settings["covariate_hidden_size"]
        self.category_dropout = settings["category_dropout"]
        context = example["context"].shape[1]
        _, base_forecasts, horizon = example["base_forecasts"].shape
        embeddings = [nn.Embedding(size, min(8, size)) for size in cardinalities]
        self.embeddings = nn.ModuleList(embeddings)
        embedded = sum(embedding.embedding_dim for embedding in embeddings)
        self.stem = nn.Linear(context + example["flat"].shape[1] + embedded, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width),
                nn.Linear(width, width),
                nn.ReLU(),
                nn.Dropout(settings["dropout"]),
                nn.Linear(width, width),
            )
            for _ in range(settings["num_blocks"])
        )
        self.head = nn.Linear(width, horizon * len(start))
        self.shift = nn.Linear(width, horizon)
        self.gates = nn.Linear(width, 2 * base_forecasts)
        self.skip = nn.Linear(context, horizon, bias=False)
        self.step_path = None
        if per_step := example["per_step"].shape[-1]:
            self.step_path = nn.ModuleDict(
                {
                    "inputs": nn.Linear(per_step, step_width),
                    "state": nn.Linear(width, 2 * step_width),
                    "layers": nn.Sequential(
                        nn.ReLU(),
                        nn.Linear(step_width, step_width),
                        nn.ReLU(),
                        nn.Linear(step_width, len(start) + 1),
                    ),
                }
            )
        self.register_buffer("located", torch.tensor(located).float(), persistent=False)
        with torch.no_grad():
            for layer in (self.head, self.shift, self.gates, self.skip):
                layer.weight.zero_()
            self.head.bias.copy_(torch.tensor(start).repeat(horizon))
            self.gates.bias.zero_()[0] = 1.0
            for embedding in embeddings:
                embedding.weight.mul_(0.1)

    def forward(
        self, context: Tensor, flat: Tensor, codes: Tensor, per_step: Tensor, base_forecasts: Tensor
    ) -> Tensor:
        """Return the raw outputs, as ``[window, horizon, output]``."""
        if self.training and codes.numel():
            codes = codes * (torch.rand(codes.shape, device=codes.device) > self.category_dropout)
        embedded = [layer(codes[:, k]) for k, layer in enumerate(self.embeddings)]
        hidden = self.stem(torch.cat([context, flat, *embedded], dim=1))
        for block in self.blocks:
            hidden = hidden + block(hidden)

        horizon = base_forecasts.shape[-1]
        near, far = (self.gates(hidden).unflatten(1, (2, -1)) @ base_forecasts).unbind(1)
        level = near + far * torch.linspace(0, 1, horizon, device=far.device)
        level = level + self.shift(hidden) + self.skip(context)
        outputs = self.head(hidden).unflatten(1, (horizon, -1))
        if self.step_path is not None:
            gain, bias = self.step_path["state"](hidden)[:, None].chunk(2, dim=-1)
            effect = self.step_path["layers"](
                self.step_path["inputs"](per_step) * (1 + gain) + bias
            )
            outputs = outputs + effect[..., 1:]
            level = level + effect[..., 0]
        return outputs + level[..., None] * self.located
