"""How the direct tree models and WindowNet read a window. It is fixed at the first fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from forecastle.core.nanops import nan_mean
from forecastle.core.panel import Panel
from forecastle.errors import check_choice
from forecastle.models.base import Hyperparameters
from forecastle.models.windows import calendar
from forecastle.models.windows.sampling import Windows, typical_change
from forecastle.models.windows.scaler import WindowScaler


@dataclass(frozen=True, kw_only=True)
class WindowPlan:
    """The context, seasons and scaling of a model's windows. The field names are saved."""

    context: int
    periods: list[int]  # the seasons that fit into the context
    cycles: list[str]  # of the calendar
    log: bool  # whether windows are read on a log scale
    magnitude: bool  # whether the size of a window is an input
    empty_spread: float  # the spread of a series that shows none
    # The steps that are searched for a size if the context holds only zeros: over a year of days.
    look_back: int = 400

    @classmethod
    def of(
        cls,
        panel: Panel,
        context: int,
        settings: Hyperparameters,
        fits_quantiles: bool,
        **more: Any,
    ) -> Self:
        """Plan for a training panel. Only a model that fits quantiles can use the log scale."""
        check_choice("transform", settings["transform"], (None, "log"))
        return cls(
            context=context,
            periods=[round(cycle) for cycle in panel.axis.cycles if round(cycle) <= context],
            cycles=calendar.useful_cycles(panel),
            log=settings["transform"] == "log" and fits_quantiles,
            magnitude=settings["use_magnitude"],
            empty_spread=float(np.median(typical_change(panel))),
            **more,
        )

    def season_of(self, panel: Panel) -> int:
        """Return the shortest period, or 1 if that is a year of many steps."""
        return self.periods[0] if self.periods and panel.axis.season_length > 1 else 1

    def scaler(self, windows: Windows, context: np.ndarray) -> WindowScaler:
        """Scale each window by its context, or by earlier values if that holds only zeros."""
        spread = np.full((len(windows), 1), self.empty_spread)
        empty = np.flatnonzero(~(np.abs(context) > 0).any(1))
        if length := min(self.look_back, windows.origin[empty].max(initial=0)):
            earlier = np.abs(windows.take(empty).before(windows.panel.values, length))
            spread[empty, 0] = nan_mean(np.where(earlier > 0, earlier, np.nan), self.empty_spread)
        return WindowScaler.of(context, self.season_of(windows.panel), spread, self.log)
