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
    gap: int = 0  # the first steps, which are not scored
    left_out: np.ndarray | None = None  # [series, horizon], further values that are not
    weights: np.ndarray | None = None  # [series, horizon]
    units: np.ndarray | None = None  # [series, 1], in which errors of different targets compare

    @classmethod
    def last_steps(cls, panel: Panel, horizon: int) -> Holdout:
        return cls(panel.cut(horizon), panel, horizon)

    def __len__(self) -> int:
        return len(self.history)

    @cached_property
    def actual(self) -> np.ndarray:
        """``[series, horizon]``, with NaN where a value is missing, past the end or not scored."""
        return np.where(self.unscored, np.nan, self._ahead(self.full.values))

    @property
    def unscored(self) -> np.ndarray:
        in_gap = np.arange(self.horizon) < self.gap
        return in_gap if self.left_out is None else in_gap | self.left_out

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
        arrays = (self.left_out, self.weights, self.units)
        parts = (None if each is None else each[series] for each in arrays)
        history, full = self.history.take(series), self.full.take(series)
        return Holdout(history, full, self.horizon, self.gap, *parts)

    def _ahead(self, array: np.ndarray) -> np.ndarray:
        return self.full.gather(array, slice(None), self.history.future_steps(self.horizon))
