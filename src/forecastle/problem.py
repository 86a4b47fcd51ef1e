"""What is to be forecast: which series, which steps, and how much each of them counts."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle.core.fold import Fold
from forecastle.core.horizon import Horizon
from forecastle.core.nanops import nan_mean
from forecastle.core.panel import Panel
from forecastle.core.schema import require_column
from forecastle.core.series_index import Chains, SeriesIndex
from forecastle.core.targets import score_units
from forecastle.errors import DataError
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.lifecycle import Lifecycle
from forecastle.postprocess.hierarchy import index_of
from forecastle.transforms.pipeline import Request


@dataclass(frozen=True, eq=False)
class Problem:
    """The horizon, the hierarchy, the lifecycle and the weights of a forecasting task.

    It is built once from the settings, so that no other code has to ask which of them are set.
    """

    horizon: Horizon
    hierarchy: Chains = ()
    lifecycle: Lifecycle | None = None
    weight_column: Hashable | None = None

    @property
    def needs_all_series(self) -> bool:
        """Whether the series must add up, so that no sample or part of them can stand alone."""
        return bool(self.hierarchy)

    def require_separable(self) -> None:
        if self.needs_all_series:
            raise ValueError("A hierarchy needs all of its series at once, as one table in memory.")

    def index(self, request: Request) -> SeriesIndex:
        return index_of(request, self.hierarchy)

    def expand(self, panel: Panel) -> Panel:
        """Return the series that are forecast for this panel: its own, and any aggregates."""
        return SeriesIndex.of(panel, self.hierarchy).expand(panel)

    def by_level(self, result: ScoredCells) -> dict[str, ScoredCells]:
        """Group a backtest into the series themselves and each level of aggregates, by name."""
        if not self.hierarchy:
            raise ValueError('by="level" needs a predictor with a hierarchy.')
        indexes = [SeriesIndex.of(fold.full, self.hierarchy) for fold in result.own_series().folds]
        return dict(result.grouped([pd.Index(index.names)[index.level] for index in indexes]))

    def future_index(self, panel: Panel) -> pd.MultiIndex:
        """Return the ids and the times of the steps that are shown."""
        return tables.future_index(panel, self.horizon.steps, self.horizon.gap)

    def tabulate(self, panel: Panel, cells: np.ndarray, columns: object) -> TimeSeriesDataFrame:
        """Turn ``cells [series, step, column]`` into a table of the steps that are shown."""
        index = self.future_index(panel)
        block = cells[:, self.horizon.shown].reshape(len(index), -1)
        return wrap(pd.DataFrame(block, index, columns, copy=False))

    def scored(self, fold: Fold) -> Fold:
        """Return the fold with the steps that count, and the weight and the unit of each."""
        left_out = None
        if self.horizon.gap:
            left_out = np.broadcast_to(~self.horizon.is_shown, (len(fold), fold.horizon))
        weights = None if self.weight_column is None else self._weights(fold)
        return replace(fold, left_out=left_out, weights=weights, units=score_units(fold.history))

    def check_weights(self, panel: Panel) -> None:
        if self.weight_column is None:
            return
        kind, column = self._column(panel)
        weights = column if kind == "static" else column[panel.rows()]
        if (negative := weights < 0).any():
            ids = panel.ids if kind == "static" else panel.ids.repeat(panel.lengths)
            raise DataError(
                f'The weights in "{self.weight_column}" must not be negative, but series '
                f'"{ids[negative.argmax()]}" has {weights[negative][0]:g}.'
            )
        if not (weights > 0).any():
            raise DataError(f'"{self.weight_column}" holds no positive weight.')

    def _column(self, panel: Panel) -> tuple[str, np.ndarray]:
        kinds = ("static", "known", "past")
        name = require_column(panel.schema.names(*kinds), self.weight_column, "weight column")
        kind = next(kind for kind in kinds if name in panel.schema.names(kind))
        k = panel.schema.names(kind).index(name)
        if getattr(panel.schema, kind)[k].categories is not None:
            raise DataError(f'The weight column "{name}" must hold numbers.')
        return kind, getattr(panel, kind)[:, k]

    def _weights(self, fold: Fold) -> np.ndarray:
        """Return ``[series, horizon]``. A missing weight is the mean of its series or the panel."""
        kind, column = self._column(fold.full)
        weights = (
            column[:, None].repeat(fold.horizon, 1) if kind == "static" else fold.ahead(column)
        )
        usual = nan_mean(weights, nan_mean(weights.ravel(), 1.0))[:, None]
        return np.where(np.isnan(weights), usual, weights)
