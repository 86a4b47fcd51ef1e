"""Add the aggregates of a hierarchy to the series that are forecast."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.hierarchy import Tree
from forecastle.core.schedule import off_schedule
from forecastle.transforms.pipeline import Applied, Request, Transform


@dataclass(frozen=True)
class Aggregation(Transform):
    """Adds the aggregates to a request.

    They are summed after ``masking``, so that one series' fault does not reach the others. Outside
    its schedule a series' forecast is set to zero, since it adds nothing to an aggregate there.
    """

    hierarchy: tuple[tuple[Hashable, ...], ...]
    masking: tuple[Transform, ...]

    def apply(self, request: Request) -> Applied:
        panel, tree = request.panel, Tree.of(request.panel, self.hierarchy)
        expanded = tree.expand(panel, summed=request.after(self.masking).panel)
        future = np.concatenate([request.future, tree.average(request.future, panel.schema.known)])
        off = tree.where_all(off_schedule(panel, 0, request.horizon))
        return Applied(
            replace(request, panel=expanded, future=future, aggregates=len(tree.ids)),
            partial(Forecast.filled, steps=off, value=0),
        )
