"""What a model declares about itself, so that other code need not ask for its name or type."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

EVENTS, REGRESSION = "events", "PanelRegression"


@dataclass(frozen=True)
class Traits:
    """The properties of a model that the planner, the ensemble and the pipeline depend on."""

    # For the planner.
    priority: float = 2  # Models that are cheap for their accuracy have a low number.
    fallback_priority: int = 0  # Without validation, the model with the highest is chosen.
    libraries: tuple[str, ...] = ()  # These slow imports are made before time is shared out.
    in_process: bool = False  # It is plain NumPy that cannot hang or crash, so it needs no worker.
    updates_in_process: bool = False  # It checks its deadline after every small step.
    loops_over_series: bool = False
    rarely_chosen: bool = False  # If optional, it is refitted only once an ensemble wants it.
    max_training_series: int | None = None  # No more series than this are prepared for its fit.
    search_space: Mapping[str, Any] = field(default_factory=dict)
    # For an ensemble.
    family: str = ""  # Its prior weight is the one that was learnt for this family, if any.
    reads_panel: bool = False  # It takes a young series' season from related series.
    # For the transforms around the model.
    covariate_regressor: str | None = None  # The default of the hyperparameter of that name.
    keeps_learning: bool = True  # If this is false, a refit on later steps would change nothing.
    zero_shot: bool = False  # Its fit reads no value, so it serves any horizon and any levels.
    serves_any_horizon: bool = False  # It learns, and still serves any horizon and any levels.
    reads_effects: bool = False  # It is shown the learnt effects that were taken out for it.
    continues_lines: bool = False  # An exactly straight history is simply continued.
    scales_windows: bool = False  # Scaling each window biases the mean of sparse demand.
    reads_leading_gaps: bool = False  # It also gets the steps before the first value.
    built_in: bool = True  # This is false for a user's class, whatever it inherits.

    @property
    def is_reentrant(self) -> bool:
        """Whether several threads may forecast with it at once, as they may with our array code."""
        return self.in_process and self.built_in
