"""The series of a panel that are too young for the ensemble's weights.

Those weights are learnt on series that show their own season. A series that has not lived through
one cycle does not, so most members miss its season. It is forecast by a model that reads the season
from related series.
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
        """Take the first of the ``models``, and the longest cycle that most series have completed.

        Return None if there is no such model or cycle, or no series to learn from but one.
        """
        typical = np.median(panel.trimmed().lengths)
        cycles = [round(cycle) for cycle in panel.axis.cycles if round(cycle) <= typical]
        return cls(models[0], max(cycles)) if models and cycles and len(panel) > 1 else None

    def among(self, panel: Panel) -> np.ndarray:
        """Return the positions of the young series."""
        return np.flatnonzero(panel.trimmed().lengths < self.steps)
