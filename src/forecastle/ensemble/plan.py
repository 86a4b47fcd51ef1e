"""An ensemble that a fit is asked for, and its place in a stack."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class EnsemblePlan:
    name: str
    method: str
    settings: Mapping[str, Any]
    layer: int = 0  # a later one combines the ensembles of the one before
    layer_windows: tuple[int, ...] = ()  # how many each layer learns from, if there are several

    def own_windows(self, count: int) -> slice:
        """Among ``count``. The first layer takes what the later ones leave, and at least one."""
        stop = max(count - sum(self.layer_windows[self.layer + 1 :]), 1)
        return slice(max(stop - self.layer_windows[self.layer], 0) if self.layer else 0, stop)
