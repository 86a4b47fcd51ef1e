"""The specification of an ensemble to fit, and its layer in a stack."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class EnsemblePlan:
    name: str
    method: str
    settings: Mapping[str, Any]
    layer: int = 0  # each later layer combines the ensembles of the layer before it
    # In a stack, the number of windows that each layer is fitted on.
    layer_windows: tuple[int, ...] = ()

    def own_windows(self, count: int) -> slice:
        """Return the windows that this layer is fitted on, out of ``count``.

        The first layer gets those that the later layers leave, and at least one.
        """
        stop = max(count - sum(self.layer_windows[self.layer + 1 :]), 1)
        return slice(max(stop - self.layer_windows[self.layer], 0) if self.layer else 0, stop)
