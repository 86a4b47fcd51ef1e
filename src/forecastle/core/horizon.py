"""Which steps after a history are forecast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Horizon:
    """``length`` steps that are shown and scored, after a ``gap`` that is only forecast."""

    length: int
    gap: int = 0

    @property
    def steps(self) -> int:
        """The number of steps that the models forecast."""
        return self.gap + self.length

    @property
    def shown(self) -> slice:
        return slice(self.gap, self.steps)

    @property
    def is_shown(self) -> np.ndarray:
        return np.arange(self.steps) >= self.gap
