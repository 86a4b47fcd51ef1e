"""What the scheduler and the forecaster need to know about a model, without building it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

EVENTS, REGRESSION = "events", "PanelRegression"


@dataclass(frozen=True)
class Traits:
    priority: float = 2  # models that are cheap for their accuracy have a low number
    libraries: tuple[str, ...] = ()  # slow imports, made before its time is shared out
    in_process: bool = False  # plain NumPy that cannot hang or crash
    updates_in_process: bool = False  # it checks its deadline after every small step
    loops_over_series: bool = False
    follows_lines: bool = False  # an exactly straight history is simply continued
    scales_windows: bool = False  # each by its own values, which biases the mean of sparse demand
    most_series: int | None = None  # that it learns from, so that no more are prepared for it
    needs_long_series: bool = False  # on short ones it learns their noise
    needs_many_horizons: bool = False  # with few in the panel, it learns them by heart
    search_space: Mapping[str, Any] = field(default_factory=dict)
    covariate_regressor: str | None = None  # unless the hyperparameter of that name is given
