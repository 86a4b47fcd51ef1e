"""Where a model that is marked ``optional`` is worth its time, judged from the panel's shape."""

from __future__ import annotations

import numpy as np

from forecastle.core.panel import Panel
from forecastle.models.candidate import Candidate

# Roughly where each kind began to earn a weight on the benchmarks.
_MANY_SERIES, _SHORT_STEPS, _MIN_VALUES = 100, 100, 1000
_FEW_SERIES, _LONG_STEPS = 20, 3000
_MIN_HORIZONS = 400  # long fine-tuning did harm with up to 260, and good from 570


def reason_to_skip(candidate: Candidate, panel: Panel, horizon: int) -> str | None:
    if not candidate.optional:
        return None
    if candidate.traits.needs_many_horizons:
        # Training windows overlap, so the number of horizons is what counts as separate examples.
        few = panel.lengths.sum() < _MIN_HORIZONS * horizon
        return f"it would memorise a history of under {_MIN_HORIZONS} horizons" if few else None
    if candidate.traits.needs_long_series:
        short = np.median(panel.lengths) < _LONG_STEPS
        return f"it seldom pays on under {_LONG_STEPS:,} steps" if short else None
    return _reason_to_skip_trees(panel)


def _reason_to_skip_trees(panel: Panel) -> str | None:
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
