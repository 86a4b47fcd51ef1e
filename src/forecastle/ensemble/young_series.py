"""Handle the series that are too short for the ensemble's weights.

Those weights are learnt on series that show their own seasonality. A series with less than one
cycle of history does not, so most members miss its seasonality. It is forecast by a model that
takes the seasonality from related series.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecastle.core.panel import Panel


@dataclass(frozen=True)
class YoungSeries:
    """Series with fewer than ``steps`` steps are forecast by ``model`` alone."""

    model: str
    steps: int

    @classmethod
    def learn(cls, panel: Panel, models: Sequence[str]) -> YoungSeries | None:
        """Choose the first of the ``models``, and the longest cycle that most series complete.

        Return None if there is no such model or cycle, or if the panel has only one series.
        """
        typical = np.median(panel.trimmed().lengths)
        cycles = [round(cycle) for cycle in panel.axis.cycles if round(cycle) <= typical]
        return cls(models[0], max(cycles)) if models and cycles and len(panel) > 1 else None

    def among(self, panel: Panel) -> np.ndarray:
        """Return the positions of the young series."""
        return np.flatnonzero(panel.trimmed().lengths < self.steps)
