"""What a model declares about itself, so that other code need not ask for its name or type."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

EVENTS, REGRESSION = "events", "PanelRegression"


@dataclass(frozen=True)
class Traits:
    # For the planner.
    priority: float = 2  # models that are cheap for their accuracy have a low number
    fallback_priority: int = (
        0  # If there is no validation, the model with the highest number is chosen.
    )
    libraries: tuple[str, ...] = ()  # slow imports, made before its time is shared out
    in_process: bool = False  # plain NumPy that cannot hang or crash
    updates_in_process: bool = False  # it checks its deadline after every small step
    loops_over_series: bool = False
    rarely_chosen: bool = False  # so, if optional, it is refitted only once an ensemble wants it
    max_training_series: int | None = (
        None  # It learns from so many series, so no more are prepared.
    )
    search_space: Mapping[str, Any] = field(default_factory=dict)
    # For an ensemble.
    family: str = ""  # Its prior weight is the one that was learnt for this family, if any.
    reads_panel: bool = False  # it takes a young series' season from related series
    # For the transforms around the model.
    covariate_regressor: str | None = None  # unless the hyperparameter of that name is given
    keeps_learning: bool = True  # If this is false, a refit on later steps would change nothing.
    zero_shot: bool = False  # its fit reads no value, so it serves any horizon and any levels
    serves_any_horizon: bool = (
        False  # it learns, and serves any horizon and any levels all the same
    )
    reads_effects: bool = False  # it is shown the learnt effects that were taken out for it
    continues_lines: bool = False  # an exactly straight history is simply continued
    scales_windows: bool = False  # Scaling each window biases the mean of sparse demand.
    reads_leading_gaps: bool = False  # it gets the steps before the first value too
    built_in: bool = True  # unset for a user's class, whatever it inherits

    @property
    def is_reentrant(self) -> bool:
        """Whether several threads may forecast with it at once, as they may with our array code."""
        return self.in_process and self.built_in
