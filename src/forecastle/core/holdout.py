"""A stretch of actual values together with the history before it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecastle.core.panel import Panel


@dataclass(frozen=True, eq=False)
class Holdout:
    """``full`` continues each series of ``history`` by up to ``horizon`` steps."""

    history: Panel
    full: Panel
    horizon: int

    @classmethod
    def last_steps(cls, panel: Panel, horizon: int) -> Holdout:
        return cls(panel.cut(horizon), panel, horizon)

    def __len__(self) -> int:
        return len(self.history)

    @cached_property
    def actual(self) -> np.ndarray:
        """``[series, horizon]``, with NaN where a value is missing or the series has ended."""
        return self._ahead(self.full.values)

    @cached_property
    def future(self) -> np.ndarray:
        """The known covariates, as ``[series, horizon, covariate]``."""
        return self._ahead(self.full.known)

    @cached_property
    def scales(self) -> dict[object, np.ndarray]:
        """What metrics have worked out from the history, which is the same for every model."""
        return {}

    @property
    def held_out(self) -> Panel:
        return self.full.last(self.full.end - self.history.end)

    def take(self, series: np.ndarray | slice) -> Holdout:
        return Holdout(self.history.take(series), self.full.take(series), self.horizon)

    def _ahead(self, array: np.ndarray) -> np.ndarray:
        return self.full.gather(array, slice(None), self.history.future_steps(self.horizon))
