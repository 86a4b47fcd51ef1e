"""Group series of similar length into matrices, which is how the transforms read them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from forecastle.core.clocks import DAY
from forecastle.core.covariates import MAX_ONE_HOT, one_hot
from forecastle.core.holidays import given_covariates
from forecastle.core.nanops import cells_of, is_flag
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import TimeAxis
from forecastle.resources import allowed_threads, map_in_threads
from forecastle.transforms.pipeline import Request

MAX_STEPS = 10_000  # the latest steps of a series that are examined for training
_MIN_FORECAST_STEPS = 2500  # as many as the local models read
_FORECAST_WEEKS, _FORECAST_YEARS = 6, 12  # the history that a forecast reads; more adds little
MIN_CYCLES = 2  # the fewest cycles that show a seasonal pattern
BATCH_VALUES = 600_000  # more would overflow the CPU cache; with fewer, threads wait on each other
_MIN_THREAD_VALUES = 25_000  # with fewer values, Python's overhead outweighs a thread's gain

_Result = TypeVar("_Result")


def forecast_steps(axis: TimeAxis) -> int:
    """Return the steps of history that a forecast reads. More changes the error by under 1%."""
    cycles = _FORECAST_WEEKS if axis.step_length < DAY else _FORECAST_YEARS
    return int(min(max(cycles * max(axis.cycles, default=0), _MIN_FORECAST_STEPS), MAX_STEPS))


@dataclass(frozen=True, eq=False)
class Batch:
    """Series of similar length as matrices.

    The columns are the right-aligned history, and in some matrices also the horizon.
    """

    panel: Panel
    future: np.ndarray  # [series, horizon, known covariate]
    values: np.ndarray  # [series, time], the latest of the history
    series: np.ndarray  # [series], their numbers in the request

    def __len__(self) -> int:
        return len(self.panel)

    def take(self, rows: np.ndarray) -> Batch:
        return Batch(self.panel.take(rows), self.future[rows], self.values[rows], self.series[rows])

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def horizon(self) -> int:
        return self.future.shape[1]

    def masked(self, cells: np.ndarray) -> Batch:
        """Return the batch with the marked cells ``[series, time]`` set to NaN."""
        return replace(self, values=np.where(cells, np.nan, self.values)) if cells.any() else self

    def positions(self, cells: np.ndarray) -> np.ndarray:
        """Return the flat positions in the panel of the marked cells ``[series, time]``."""
        series, column = cells_of(cells)
        return self.panel.end[series] - self.length + column

    @cached_property
    def steps(self) -> np.ndarray:
        """The step numbers ``[series, time + horizon]``, counted from each series' start."""
        return self.panel.lengths[:, None] + np.arange(-self.length, self.horizon)

    @cached_property
    def known(self) -> np.ndarray:
        """The known covariates, as ``[series, time + horizon, covariate]``."""
        return np.concatenate([self.panel.tail(self.length, self.panel.known), self.future], axis=1)

    @property
    def step_days(self) -> float:
        return self.panel.axis.step_length / DAY

    @property
    def year(self) -> float:
        """The steps in a year."""
        return self.panel.axis.steps_in_year

    @property
    def sees_years(self) -> bool:
        """Whether the steps are days or longer, and yet shorter than a year."""
        return self.step_days >= 1 and self.year >= 2

    @property
    def cycles(self) -> list[int]:
        """The calendar's cycles that are a whole number of steps."""
        return self.panel.axis.whole_cycles

    @property
    def period(self) -> int:
        """The longest of the ``cycles`` that the history shows often enough, or 1."""
        return max((cycle for cycle in self.cycles if MIN_CYCLES * cycle <= self.length), default=1)

    def states(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each state of a known covariate, such as "open=0", and a mask of where it holds."""
        for k, feature in enumerate(given_covariates(self.panel.schema)):
            column = self.known[..., k]
            if feature.categories is None:
                yield f"{feature.name}=0", column == 0
                past = column[:, : self.length]
                flag = is_flag(past)
                yield f"{feature.name}=1", (column == 1) & flag
            elif len(feature.categories) <= MAX_ONE_HOT:
                for code, category in enumerate(feature.categories):
                    yield f"{feature.name}={category}", column == code

    def covariates(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each covariate's history for some series, with categories one-hot encoded."""
        part, schema = self.panel.take(rows), self.panel.schema
        for features, matrix in ((schema.known, part.known), (schema.past, part.past)):
            if features:
                yield from np.moveaxis(
                    one_hot(part.tail(self.length, matrix), features).values, 2, 0
                )


def flag_names(panel: Panel) -> list[Hashable]:
    """List the known covariates that have been in one of the ``Batch.states``."""
    return [
        feature.name
        for feature, column in zip(given_covariates(panel.schema), panel.known.T, strict=False)
        if len(feature.categories or ()) <= MAX_ONE_HOT and (column == 0).any()
    ]


def map_batches(request: Request, work: Callable[[Batch], _Result]) -> Iterator[_Result]:
    """Apply ``work`` to the request's non-empty series, in batches of similar length."""
    panel, threads = request.panel, allowed_threads()
    steps = MAX_STEPS if request.history_only else forecast_steps(panel.axis)

    def worked(series: np.ndarray) -> _Result:
        part = panel if len(panel) == 1 else panel.take(series)
        with np.errstate(all="ignore"):
            return work(Batch(part, request.future[series], part.recent(steps), series))

    groups = request.once((Batch, threads), lambda: _groups(panel, steps, request.horizon, threads))
    return map_in_threads(worked, groups, threads)


def by_series(request: Request, work: Callable[[Batch], np.ndarray], width: int) -> np.ndarray:
    """Join the ``[series, width]`` that ``work`` gives for each batch. Empty series get NaN."""
    result = np.full((len(request.panel), width), np.nan)
    for series, part in map_batches(request, lambda batch: (batch.series, work(batch))):
        result[series] = part
    return result


def _groups(panel: Panel, steps: int, horizon: int, threads: int) -> list[np.ndarray]:
    if len(panel) == 1 and panel.lengths[0]:
        return [np.zeros(1, int)]
    order = np.argsort(panel.lengths, kind="stable")
    order = order[panel.lengths[order] > 0]
    recent = panel.take(order).last(steps)
    share = (recent.lengths.sum() + horizon * len(order)) // threads + 1
    size = int(np.clip(share, _MIN_THREAD_VALUES, BATCH_VALUES))
    # Series that are long enough for different cycles go in different batches, so that each gets
    # the result that it would get alone.
    kinds = np.searchsorted(MIN_CYCLES * np.array(panel.axis.cycles), recent.lengths, "right")
    return [
        order[kinds == kind][chunk]
        for kind in np.unique(kinds)
        for chunk in recent.take(kinds == kind).chunks(size, horizon)
    ]
