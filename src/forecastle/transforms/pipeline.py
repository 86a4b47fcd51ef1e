"""Transforms are applied to a request in order, and undone on its forecast in reverse."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.panel import Panel
from forecastle.resources import Deadline
from forecastle.transforms.findings import Findings

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Request:
    """Series to forecast, how far, and at which quantile levels.

    A request remembers what has been worked out from it. Pipelines that begin with the same
    transforms therefore compute that prefix once.
    """

    panel: Panel
    future: np.ndarray  # [series, horizon, known covariate]
    levels: Levels  # sorted, and always with 0.5 among them
    history_only: bool = False  # it is read to learn or to diagnose, and no forecast follows
    events: bool = True  # if unset, the horizon is taken to hold none of the calendar's
    aggregates: int = 0  # so many of the last series are sums of the others
    # [series, 2]: the jump to another level that a surprise at the end leaves open, and its chance
    other_level: np.ndarray | None = None
    _results: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_history(cls, panel: Panel, horizon: int) -> Request:
        unknown = np.broadcast_to(np.nan, (len(panel), horizon, panel.known.shape[1]))
        return cls(panel, unknown, (0.5,), history_only=True)

    @property
    def horizon(self) -> int:
        return self.future.shape[1]

    @property
    def is_single(self) -> np.ndarray:
        """Mark the series that are no sums of others."""
        return np.arange(len(self.panel)) < len(self.panel) - self.aggregates

    def take(self, series: np.ndarray | slice) -> Request:
        return replace(
            self,
            panel=self.panel.take(series).detached(),
            future=self.future[series],
            aggregates=0,
            other_level=None if self.other_level is None else self.other_level[series],
        )

    def with_values(self, values: np.ndarray) -> Request:
        return replace(self, panel=replace(self.panel, values=values))

    def once(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        if key not in self._results:
            self._results[key] = compute()
        return self._results[key]

    def applied(self, transform: Transform) -> Applied:
        return self.once(transform.key, lambda: transform.apply(self))

    def through(self, transforms: Sequence[Transform]) -> tuple[Request, list[Applied]]:
        """The request that the last transform leaves, and each one's result."""
        request, steps = self, []
        for transform in transforms:
            steps.append(step := request.applied(transform))
            request = step.request or request
        return request, steps

    def after(self, transforms: Sequence[Transform]) -> Request:
        return self.through(transforms)[0]

    def sample_to_learn(self, series: np.ndarray) -> Request:
        """Some series, with the histories that transforms have made of them, and no inverses."""
        sample = self.take(series)
        for key, step in self._results.items():
            if not isinstance(step, Applied):
                continue
            if step.request is None:
                sample._results[key] = Applied()
            elif len(step.request.panel) == len(self.panel):
                sample._results[key] = Applied(step.request.sample_to_learn(series))
        return sample


Forecasts = Callable[[Request], Forecast]


def _unchanged(forecast: Forecast) -> Forecast:
    return forecast


@dataclass(frozen=True, eq=False)
class Applied:
    """What a transform made of a request. It travels to workers, so it must be picklable."""

    request: Request | None = None  # None if it is unchanged
    invert: Callable[[Forecast], Forecast] = _unchanged  # must leave its argument as it is
    findings: Sequence[Findings] = ()


class Transform:
    """Subclasses are frozen dataclasses, so that equal ones share their results."""

    alters_history: ClassVar[bool] = True  # if not, training can skip it
    learns: ClassVar[bool] = False

    @property
    def key(self) -> Hashable:
        """Equal for transforms that give the same results."""
        return self

    @property
    def covariates(self) -> frozenset[str]:
        """The kinds whose effects it passes on to a forecast.

        Beside "known", "past" and "static" there is "flags", for the known covariates that are a
        category or can be zero.
        """
        return frozenset()

    def fit(self, request: Request, deadline: Deadline) -> None:
        """Learn what the series of a training panel share."""

    def apply(self, request: Request) -> Applied:
        raise NotImplementedError


@dataclass(frozen=True)
class Pipeline:
    transforms: Sequence[Transform]
    model: Forecasts

    def __call__(self, request: Request) -> Forecast:
        request, steps = request.through(self.transforms)
        forecast = self.model(request)
        for step in reversed(steps):
            forecast = step.invert(forecast)
        return forecast

    def fit_transforms(self, request: Request, deadline: Deadline, model_learns: bool) -> Request:
        """Fit each on what those before it leave, and return what the model is to learn from."""
        for position, transform in enumerate(self.transforms):
            transform.fit(request, deadline)
            needed = model_learns or any(each.learns for each in self.transforms[position + 1 :])
            if needed and transform.alters_history:
                request = request.after([transform])
        return request
