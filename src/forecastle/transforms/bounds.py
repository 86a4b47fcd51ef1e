"""The least and the greatest value that a forecast may take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel
from forecastle.core.targets import target_codes
from forecastle.transforms.pipeline import Applied, Request, Transform


@dataclass(frozen=True)
class Bounds(Transform):
    """Clips forecasts to the bounds.

    An ``automatic`` floor, which the user did not set, is lifted for a series that has crossed it.
    """

    low: float = -np.inf
    high: float = np.inf
    automatic: bool = False
    floored: tuple[int, ...] = ()  # the targets that have a floor of zero, though ``low`` is lower

    alters_history = False

    def of_sums(self) -> Bounds:
        """Return the bounds for aggregates, which inherit only the sign of their parts' bounds."""
        low = 0.0 if self.low >= 0 else -np.inf
        return replace(self, low=low, high=0.0 if self.high <= 0 else np.inf)

    def lows(self, panel: Panel) -> np.ndarray:
        """Return each series' lower bound, whatever values it has."""
        if not self.floored:
            return np.full(len(panel), self.low)
        return np.where(np.isin(target_codes(panel), self.floored), 0.0, self.low)

    def floors(self, panel: Panel) -> np.ndarray:
        """Return each series' lower bound, or minus infinity if it has crossed an automatic one."""
        floors = self.lows(panel)
        if self.automatic and (below := panel.values < floors.max(initial=-np.inf)).any():
            floors[panel.sum(below[panel.rows()]) > 0] = -np.inf
        return floors

    def apply(self, request: Request) -> Applied:
        return Applied(invert=partial(self._clipped, self.floors(request.panel)[:, None]))

    def _clipped(self, floors: np.ndarray, forecast: Forecast) -> Forecast:
        parts, lowest = (forecast.mean, forecast.quantiles), floors.max(initial=-np.inf)
        if self.high == np.inf and all(part.min(initial=np.inf) >= lowest for part in parts):
            return forecast
        quantiles = forecast.quantiles.clip(floors[..., None], self.high)
        return forecast.with_values(forecast.mean.clip(floors, self.high), quantiles)
