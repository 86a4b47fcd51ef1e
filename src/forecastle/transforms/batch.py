"""Series of like length as matrices, which is how every check reads them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from forecastle.core.clocks import DAY, YEAR
from forecastle.core.nanops import is_flag
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import TimeAxis

MAX_STEPS = 10_000  # of a series' latest, that are examined for training
_MIN_FORECAST_STEPS = 2500  # as many as the local models read
_FORECAST_WEEKS, _FORECAST_YEARS = 6, 12  # older cycles cost time, and add little
_MAX_CATEGORIES = 12  # each costs a column, and more are rather an id than a state


def forecast_steps(axis: TimeAxis) -> int:
    """The history that a forecast rests on. More changes the error by less than a percent."""
    cycles = _FORECAST_WEEKS if axis.step_length < DAY else _FORECAST_YEARS
    return int(np.clip(cycles * max(axis.cycles, default=0), _MIN_FORECAST_STEPS, MAX_STEPS))


@dataclass(frozen=True, eq=False)
class Batch:
    """Columns run over the history, right-aligned, and in some matrices on through the horizon."""

    panel: Panel
    future: np.ndarray  # [series, horizon, known covariate]
    length: int  # of the history
    holidays: str | None
    given_known: int  # the known covariates that are the user's own; holiday counts follow them

    def __len__(self) -> int:
        return len(self.panel)

    def take(self, rows: np.ndarray) -> Batch:
        return replace(self, panel=self.panel.take(rows), future=self.future[rows])

    @property
    def horizon(self) -> int:
        return self.future.shape[1]

    @cached_property
    def steps(self) -> np.ndarray:
        """``[series, time + horizon]``, counted from each series' start."""
        return self.panel.lengths[:, None] + np.arange(-self.length, self.horizon)

    @cached_property
    def moments(self) -> np.ndarray:
        """``[series, time + horizon]``: local time in microseconds."""
        return self.panel.wall_time(slice(None), self.steps)

    @cached_property
    def known(self) -> np.ndarray:
        """``[series, time + horizon, covariate]``."""
        return np.concatenate([self.panel.tail(self.length, self.panel.known), self.future], axis=1)

    @property
    def step_days(self) -> float:
        return self.panel.axis.step_length / DAY

    @property
    def year(self) -> float:
        """The steps in a year."""
        return YEAR / self.panel.axis.step_length

    @property
    def sees_years(self) -> bool:
        """Whether the steps are days or longer, and yet shorter than a year."""
        return self.step_days >= 1 and self.year >= 2

    @property
    def cycles(self) -> list[int]:
        """The calendar's cycles that are a whole number of steps."""
        return [int(cycle) for cycle in self.panel.axis.cycles if cycle == round(cycle)]

    def states(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each state that a known covariate can be in, such as "open=0", and where it is so."""
        for k, feature in enumerate(self.panel.schema.known[: self.given_known]):
            column = self.known[..., k]
            if feature.categories is None:
                yield f"{feature.name}=0", column == 0
                past = column[:, : self.length]
                flag = is_flag(past)
                yield f"{feature.name}=1", (column == 1) & flag
            elif len(feature.categories) <= _MAX_CATEGORIES:
                for code, category in enumerate(feature.categories):
                    yield f"{feature.name}={category}", column == code

    def covariates(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Each covariate's history for some series, a category as an indicator."""
        part, schema = self.panel.take(rows), self.panel.schema
        for features, matrix in ((schema.known, part.known), (schema.past, part.past)):
            columns = part.tail(self.length, matrix) if features else matrix
            for k, feature in enumerate(features):
                if feature.categories is None:
                    yield columns[..., k]
                elif len(feature.categories) <= _MAX_CATEGORIES:
                    yield from (
                        1.0 * (columns[..., k] == c) for c in range(len(feature.categories))
                    )
