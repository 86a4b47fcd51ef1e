"""The base class of LinearWindow and ShallowWindow, which forecast from window summaries."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel, sample_series
from forecastle.models.linear.window_features import Layout, WindowReader
from forecastle.models.stateful import StatefulModel

# The values in one batch of forecasts, and how many values a forecast step counts as. A batch's
# features then stay in the CPU's cache.
_BATCH_VALUES, _VALUES_PER_STEP = 1_000_000, 50


class SummaryModel(StatefulModel):
    """A model that maps the summaries of a window to one step of the horizon at a time."""

    covariates = ("known",)

    _memory: ClassVar[int] = 0  # the steps that values are standardised over, if above the context
    _layout: Layout

    def _plan(self, panel: Panel) -> None:
        context = self.hyperparameters["context_length"] and self._count("context_length", least=2)
        self._layout = Layout.plan(panel, self.task.horizon, context)

    def _training_reader(self, panel: Panel, most_steps: int, most_values: int) -> WindowReader:
        """Return a reader of the last steps of a sample of the series."""
        length = int(min(panel.lengths.max(), most_steps))
        most = min(self._traits.max_training_series or len(panel), most_values // length)
        panel = panel.take(sample_series(len(panel), most, self.task.seed)).last(length)
        nothing = np.empty((len(panel), 0, panel.known.shape[1]))
        return WindowReader(panel, nothing, length, self._layout, self._memory)

    def _forecast(self, reader: WindowReader) -> Forecast:
        """Forecast from the end of each series."""
        raise NotImplementedError

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        panel = panel.last(max(self._layout.reach, self._memory))
        parts = []
        for rows in panel.chunks(_BATCH_VALUES, _VALUES_PER_STEP * self.task.horizon):
            batch = panel.take(rows)
            length = int(batch.lengths.max())
            reader = WindowReader(batch, future[rows], length, self._layout, self._memory)
            parts.append(self._forecast(reader))
        return Forecast.concatenate(parts)
