"""What the tree models have in common."""

from __future__ import annotations

import numpy as np

from forecastle.core.panel import Panel
from forecastle.models.base import Model
from forecastle.models.traits import EVENTS, Traits

_MANY_SERIES, _SHORT_STEPS = 100, 100  # roughly where trees begin to earn a weight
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

    def reason_to_skip(self, panel: Panel) -> str | None:
        """Trees gain from what many short series share. Covariates are read as well by others."""
        if len(panel) >= _MANY_SERIES and np.median(panel.lengths) <= _SHORT_STEPS:
            return None
        return "it seldom pays without many short series"
