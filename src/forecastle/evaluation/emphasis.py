"""What a score counts: which steps, and how much each series or row."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.holdout import Holdout
from forecastle.core.nanops import nan_mean
from forecastle.core.panel import Panel
from forecastle.core.schema import require_column
from forecastle.errors import DataError
from forecastle.io.targets import TARGET_NAME


@dataclass(frozen=True)
class Emphasis:
    gap: int = 0  # the first steps, which are not scored
    weight_column: Hashable | None = None
    several_targets: bool = False

    def applied(self, holdout: Holdout) -> Holdout:
        if self == Emphasis():
            return holdout
        weights = None if self.weight_column is None else self._weights(holdout)
        units = _target_sizes(holdout.history) if self.several_targets else None
        return replace(holdout, gap=self.gap, weights=weights, units=units)

    def check(self, panel: Panel) -> None:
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

    def _weights(self, holdout: Holdout) -> np.ndarray:
        """``[series, horizon]``. A missing weight is the series' usual one, or else the panel's."""
        kind, column = self._column(holdout.full)
        if kind == "static":
            weights = np.repeat(column[:, None], holdout.horizon, 1)
        else:
            steps = holdout.history.future_steps(holdout.horizon)
            weights = holdout.full.gather(column, slice(None), steps)
        usual = nan_mean(weights, nan_mean(weights.ravel(), 1.0))[:, None]
        return np.where(np.isnan(weights), usual, weights)


def _target_sizes(history: Panel) -> np.ndarray:
    """``[series, 1]``: the mean size of each series' target, so that all targets count alike."""
    codes = history.static[:, history.schema.names("static").index(TARGET_NAME)].astype(int)
    sizes = np.nan_to_num(history.mean(np.abs(history.values[history.rows()])))
    means = np.bincount(codes, sizes) / np.bincount(codes).clip(1)
    return np.where(means > 0, means, 1.0)[codes, None]
