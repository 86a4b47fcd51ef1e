"""A validation window: what models may learn from, and the values that they are scored on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel


@dataclass(frozen=True, eq=False)
class Fold:
    """One window of a backtest. Its length is the number of series that are scored.

    A splitter sets the first four fields. ``Pipelines.fold`` then adds the request, and the fields
    that say which values are scored and with what weight.
    """

    train: Panel  # all that models may learn from
    history: Panel  # the scored series, up to the origin of their forecast
    full: Panel  # the same series, with up to ``horizon`` further steps
    horizon: int
    left_out: np.ndarray | None = None  # [series, horizon], the values that are not scored
    weights: np.ndarray | None = None  # [series, horizon]
    units: np.ndarray | None = None  # [series, 1], the scale that makes targets comparable
    off_schedule: np.ndarray | None = None  # [series, horizon], the steps that show no forecast
    num_sums: int = 0  # the number of aggregates, which are the last series
    request: Any = None  # the ``Request`` that models forecast, whose type lies in a higher layer

    @classmethod
    def cut(cls, panel: Panel, back: np.ndarray | int, horizon: int) -> Fold:
        """Cut the window that begins ``back`` steps before the end of each series.

        A series that ends before the window is used for training only. A series that begins in or
        after the window is left out.
        """
        past, full = panel.cut(np.maximum(back, 0)), panel.cut(np.maximum(back - horizon, 0))
        has_past = past.lengths > 0
        return cls(past.take(has_past), past, full, horizon).take(has_past & (back > 0))

    @classmethod
    def after(cls, train: Panel, panel: Panel, horizon: int) -> Fold:
        """Cut the window that follows ``train``, which is a view of some of the panel's rows."""
        end = np.minimum(panel.end[positions_in(panel.ids, train.ids)], train.end + horizon)
        return cls(train, train, replace(train, end=end), horizon)

    def __len__(self) -> int:
        return len(self.history)

    @cached_property
    def actual(self) -> np.ndarray:
        """The true values ``[series, horizon]``, NaN where missing, past the end or not scored."""
        return np.where(self.unscored, np.nan, self.ahead(self.full.values))

    @property
    def unscored(self) -> np.ndarray:
        """A mask of the values that are not scored, which broadcasts against ``actual``."""
        return np.zeros((1, self.horizon), bool) if self.left_out is None else self.left_out

    @cached_property
    def future(self) -> np.ndarray:
        """The known covariates, as ``[series, horizon, covariate]``."""
        return self.ahead(self.full.known)

    @cached_property
    def scales(self) -> dict[object, np.ndarray]:
        """A cache of the error scales of the history, which metrics share between models."""
        return {}

    @property
    def held_out(self) -> Panel:
        """The scored series, with only the rows that lie in the window."""
        return self.full.last(self.full.end - self.history.end)

    def take(self, series: np.ndarray | slice) -> Fold:
        """Return the fold with only these of its scored series, and without its request."""
        arrays = (self.left_out, self.weights, self.units, self.off_schedule)
        parts: Any = (None if array is None else array[series] for array in arrays)
        history, full = self.history.take(series), self.full.take(series)
        return Fold(self.train, history, full, self.horizon, *parts)

    def ahead(self, array: np.ndarray) -> np.ndarray:
        """Read a flat array of ``full`` at the steps of the horizon."""
        return self.full.gather(array, slice(None), self.history.future_steps(self.horizon))


def steps_from(panel: Panel, date: int | np.ndarray) -> np.ndarray:
    """Count the steps of each series from a tick on. The count is negative if it ends before."""
    return panel.lengths + (panel.start - date) // panel.axis.step


def last_origin(panel: Panel, steps: int, share: float = 0.5) -> int:
    """Return the tick that lies ``steps`` steps before the median end of the series.

    The median is weighted by length, so that short-lived series do not move it. Fewer steps are
    taken if they would be more than a ``share`` of even the longest series.
    """
    end = int(np.quantile(panel.stop, 0.5, method="inverted_cdf", weights=panel.lengths))
    # Move the end late enough that the longest series has room for the steps and for a history,
    # however early the other series end.
    trimmed = panel.trimmed()
    room = min(trimmed.lengths.max(), 2 * steps + 1) * panel.axis.step
    end = max(end, int(trimmed.start[trimmed.lengths.argmax()] + room))
    after = steps_from(panel, end)
    longest = (trimmed.lengths - after)[after >= 0].max()
    return end - int(np.clip(share * longest, 0, steps)) * panel.axis.step
