"""Bring every series to a common location and scale."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast
from forecastle.transforms.pipeline import Applied, Request, Transform

SCALERS = ("standard", "mean_abs", "min_max", "robust")


@dataclass(frozen=True)
class Scaling(Transform):
    """Scales by one of AutoGluon's ``SCALERS``. A series without any spread is only shifted."""

    method: str

    def apply(self, request: Request) -> Applied:
        panel = request.panel.compact()
        series = panel.row_series()
        groups = pd.Series(panel.values).groupby(series)
        if self.method == "standard":
            location, scale = groups.mean(), groups.std()
        elif self.method == "min_max":
            location, scale = groups.min(), groups.max() - groups.min()
        elif self.method == "robust":
            location, scale = groups.median(), groups.quantile(0.75) - groups.quantile(0.25)
        else:
            scale = pd.Series(panel.mean(np.abs(panel.values)))
            location = 0 * scale
        shift, unit = location.fillna(0).to_numpy(), scale.where(scale > 0, 1).to_numpy()
        scaled = replace(panel, values=(panel.values - shift[series]) / unit[series])
        invert = partial(Forecast.rescale, shift=shift[:, None], scale=unit[:, None])
        return Applied(replace(request, panel=scaled), invert)
