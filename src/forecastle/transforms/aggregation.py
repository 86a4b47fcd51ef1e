"""Add the aggregates of a hierarchy to the series that are forecast."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.hierarchy import Tree
from forecastle.transforms.pipeline import Applied, Request, Transform


@dataclass(frozen=True)
class Aggregation(Transform):
    """They are summed after ``masking``, so that one series' fault does not reach the others."""

    hierarchy: tuple[tuple[Hashable, ...], ...]
    masking: tuple[Transform, ...]

    def apply(self, request: Request) -> Applied:
        panel, tree = request.panel, Tree.of(request.panel, self.hierarchy)
        expanded = tree.expand(panel, summed=request.after(self.masking).panel)
        future = np.concatenate([request.future, tree.average(request.future, panel.schema.known)])
        return Applied(replace(request, panel=expanded, future=future, aggregates=len(tree.ids)))
