"""Training examples for global models: windows gathered by index from the flat panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from forecastle.core.panel import Panel
from forecastle.models.base import Task
from forecastle.models.windows.calendar import phases, waves

# A series' size is taken against this quantile, and bounded so that no giant gets all the draws.
_LARGE_SERIES, _SIZE_RANGE = 0.98, (1e-4, 3)
_WEIGHT_RANGE = (0.02, 5)  # of a window, so that one of them does not decide a whole training
_SCALE_STEPS = 200  # recent ones, so that the scale follows a series that grows
_CHUNK_VALUES = 1_000_000  # bounds the memory


@dataclass(frozen=True)
class Windows:
    """Forecast origins in a panel. ``origin`` is the number of steps that precede each."""

    panel: Panel
    series: np.ndarray  # [window]
    origin: np.ndarray  # [window]
    horizon: int
    given_future: np.ndarray | None = None  # at prediction time the panel ends at the origin

    @classmethod
    def at_end(cls, panel: Panel, future: np.ndarray) -> Windows:
        return cls(panel, np.arange(len(panel)), panel.lengths, future.shape[1], future)

    def __len__(self) -> int:
        return len(self.series)

    def take(self, chosen: slice | np.ndarray) -> Windows:
        future = None if self.given_future is None else self.given_future[chosen]
        return Windows(self.panel, self.series[chosen], self.origin[chosen], self.horizon, future)

    def batches(self, size: int) -> Iterator[Windows]:
        return (self.take(slice(first, first + size)) for first in range(0, len(self), size))

    def steps(self, first: int, stop: int) -> np.ndarray:
        """Return the steps ``first:stop`` around each origin, counted from the series' start."""
        return self.origin[:, None] + np.arange(first, stop)

    def read(self, array: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Read a flat array of the panel at the steps ``first:stop`` around each origin."""
        return self.panel.gather(array, self.series, self.steps(first, stop))

    def before(self, array: np.ndarray, length: int) -> np.ndarray:
        return self.read(array, -length, 0)

    def targets(self) -> np.ndarray:
        return self.read(self.panel.values, 0, self.horizon)

    def future(self) -> np.ndarray:
        """Return the known covariates of the horizon."""
        if self.given_future is not None:
            return self.given_future
        return self.read(self.panel.known, 0, self.horizon)

    def calendar(self, first: int, stop: int, cycles: list[str]) -> np.ndarray:
        """Return the phases of the calendar as waves, for a range of steps from each origin."""
        return waves(phases(self.panel, self.series, self.steps(first, stop), cycles))

    def static(self) -> np.ndarray:
        return self.panel.static[self.series]


class WindowSampler:
    """Draws origins, favouring recent steps, and large series if the metric does."""

    def __init__(
        self, panel: Panel, task: Task, size_power: float = 0.5, recency: float = 1.0
    ) -> None:
        self.panel, self.horizon, self.recency = panel, task.horizon, recency
        self.random = np.random.default_rng([task.seed, 0, int(panel.lengths.sum())])
        self.first = np.clip(panel.lengths // 3, 1, max(task.horizon, 4))
        self.choices = np.maximum(panel.lengths - self.first, 0)
        self.total = int(self.choices.sum())  # the number of possible origins
        if not self.total:
            raise ValueError("No series has the two values that training needs.")
        self.scale = typical_change(panel)
        size = self.scale / np.quantile(self.scale, _LARGE_SERIES)
        power = 0 if task.scale_free else size_power
        weights = np.sqrt(self.choices) * np.clip(size, *_SIZE_RANGE) ** power
        self._cumulative = np.cumsum(weights) / weights.sum()

    def draw(self, count: int) -> Windows:
        series = np.searchsorted(self._cumulative[:-1], self.random.random(count), side="right")
        position = self.random.random(count) ** (1 / (1 + self.recency))
        origin = self.first[series] + (position * self.choices[series]).astype(int)
        return Windows(self.panel, series, origin, self.horizon)

    def weights(self, windows: Windows, unit: np.ndarray) -> np.ndarray:
        """Return ``[window, 1]``: what an error of each window's ``unit`` counts in its series."""
        return np.clip(unit / self.scale[windows.series, None], *_WEIGHT_RANGE)


def typical_change(panel: Panel) -> np.ndarray:
    """Return a positive scale for each series: the mean absolute step in its recent history."""
    recent = panel.last(_SCALE_STEPS)
    parts = map(recent.take, recent.chunks(_CHUNK_VALUES))
    scale = np.concatenate([part.mean(np.abs(part.lagged_changes(1))) for part in parts])
    usable = scale > 0
    return np.where(usable, scale, np.quantile(scale[usable], 0.1) if usable.any() else 1.0)


def context_length(panel: Panel, horizon: int, multiple: float, most: int) -> int:
    """Choose a context of a few horizons or seasons, with the longer cycle if the series allow."""
    usual = float(np.quantile(panel.lengths, 0.75))
    cycles = [cycle for cycle in panel.axis.cycles if cycle <= min(most, usual / 2)]
    wanted = max(
        multiple * max(horizon, min(cycles, default=1) if panel.axis.season_length > 1 else 1, 4),
        max(cycles, default=0) + horizon / 2,
    )
    return int(max(min(wanted, most, usual - horizon / 2), 2))
