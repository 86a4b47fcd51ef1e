"""Change which covariates the later steps see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.schema import Feature
from forecastle.transforms.pipeline import Applied, Request, Transform

DateFeature = str | Callable[[pd.DatetimeIndex], Any]


@dataclass(frozen=True)
class HideCovariates(Transform):
    """Removes all covariates of some kinds from a request."""

    kinds: frozenset[str]  # any of "known", "past" and "static"

    def apply(self, request: Request) -> Applied:
        panel = request.panel
        if not panel.schema.names(*self.kinds):
            return Applied()
        features: dict[str, Any] = dict.fromkeys(self.kinds, ())
        matrices = {kind: getattr(panel, kind)[:, :0] for kind in self.kinds}
        panel = replace(panel, schema=replace(panel.schema, **features), **matrices)
        future = request.future[..., : panel.known.shape[1]]
        return Applied(replace(request, panel=panel, future=future))


@dataclass(frozen=True)
class DateFeatures(Transform):
    """Adds attributes or functions of the timestamps as known covariates."""

    features: tuple[DateFeature, ...]

    def apply(self, request: Request) -> Applied:
        panel = request.panel.compact()
        past = self._at(panel.axis.wall_time(panel.row_ticks(), panel.anchor.repeat(panel.lengths)))
        ahead = self._at(panel.wall_time(slice(None), panel.future_steps(request.horizon)))
        added = tuple(Feature(f"date feature {k}", derived=True) for k in range(past.shape[1]))
        schema = replace(panel.schema, known=panel.schema.known + added)
        panel = replace(panel, known=np.hstack([panel.known, past]), schema=schema)
        return Applied(replace(request, panel=panel, future=np.dstack([request.future, ahead])))

    def _at(self, moments: np.ndarray) -> np.ndarray:
        """Return the features at some local times, along a new last axis."""
        dates = pd.DatetimeIndex(moments.ravel().astype("datetime64[us]"))
        columns = [
            feature(dates) if callable(feature) else getattr(dates, feature)
            for feature in self.features
        ]
        return np.array(columns, float).T.reshape(*moments.shape, len(columns))
