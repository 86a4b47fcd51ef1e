"""Change which covariates the later steps see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.panel import Panel, spans
from forecastle.core.schema import Feature
from forecastle.transforms.pipeline import Applied, Request, Transform

DateFeature = str | Callable[[pd.DatetimeIndex], Any]


@dataclass(frozen=True)
class HideCovariates(Transform):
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
        panel, every = request.panel.compact(), np.arange(len(request.panel))
        steps = spans(0 * every, panel.lengths)[:, None]
        past = self._at(panel, every.repeat(panel.lengths), steps)[:, 0]
        ahead = self._at(panel, every, panel.future_steps(request.horizon))
        added = tuple(Feature(f"date feature {k}", derived=True) for k in range(past.shape[1]))
        schema = replace(panel.schema, known=panel.schema.known + added)
        panel = replace(panel, known=np.hstack([panel.known, past]), schema=schema)
        return Applied(replace(request, panel=panel, future=np.dstack([request.future, ahead])))

    def _at(self, panel: Panel, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
        dates = pd.DatetimeIndex(panel.wall_time(series, steps).ravel().astype("datetime64[us]"))
        columns = [
            feature(dates) if callable(feature) else getattr(dates, feature)
            for feature in self.features
        ]
        return np.array(columns, float).T.reshape(*steps.shape, len(columns))
