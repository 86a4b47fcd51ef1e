"""What the tree models have in common."""

from __future__ import annotations

import numpy as np

from forecastle.core.panel import Panel
from forecastle.models.base import Model
from forecastle.models.traits import EVENTS, Traits

# Roughly where trees began to earn a weight on the benchmarks.
_MANY_SERIES, _SHORT_STEPS, _MIN_VALUES = 100, 100, 1000
_FEW_SERIES, _LONG_STEPS = 20, 3000
TREE_TRAITS = Traits(
    libraries=("lightgbm",),
    updates_in_process=True,
    seldom_chosen=True,
    covariate_regressor=EVENTS,
    follows_lines=True,
    scales_windows=True,
)


class TreeModel(Model):
    covariates = ("known", "past", "static")

    def _reason_to_skip(self, panel: Panel) -> str | None:
        """Trees gain from covariates, and from what many short series have in common.

        On a few long series, a shallow network gains as much before LightGBM is even imported.
        """
        usual = np.median(panel.lengths)
        if len(panel) < _FEW_SERIES and usual >= _LONG_STEPS:
            return "it seldom pays on a few long series"
        many_short = len(panel) >= _MANY_SERIES and usual <= _SHORT_STEPS
        if many_short or (panel.schema.known and panel.lengths.sum() >= _MIN_VALUES):
            return None
        return "it seldom pays without known covariates or many short series"
