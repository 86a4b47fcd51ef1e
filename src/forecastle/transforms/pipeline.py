"""Apply transforms to a request in order, and invert them on its forecast in reverse."""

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
    """The series to forecast, with the horizon and the quantile levels.

    A request caches what has been computed from it. Pipelines that begin with the same transforms
    therefore compute that prefix once.
    """

    panel: Panel
    future: np.ndarray  # [series, horizon, known covariate]
    levels: Levels  # sorted, and always with 0.5 among them
    history_only: bool = False  # true for training or diagnosis, where no forecast follows
    events: bool = True  # if false, the horizon is assumed to have no calendar events
    aggregates: int = 0  # the number of aggregates, which are the last series
    # [series, 2]: the jump to an alternative level after a surprising last value, and its
    # probability.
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
        """A mask of the series that are not aggregates."""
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
        """Apply the transforms in order. Return the final request and each transform's result."""
        request, steps = self, []
        for transform in transforms:
            steps.append(step := request.applied(transform))
            request = step.request or request
        return request, steps

    def after(self, transforms: Sequence[Transform]) -> Request:
        return self.through(transforms)[0]

    def sample_to_learn(self, series: np.ndarray) -> Request:
        """Take some series for training, with their transformed histories but no inverses."""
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
    """The result of applying a transform. It is sent to workers, so it must be picklable."""

    request: Request | None = None  # None if it is unchanged
    invert: Callable[[Forecast], Forecast] = _unchanged  # must not modify its argument
    findings: Sequence[Findings] = ()


class Transform:
    """A change to a request, with an inverse for its forecast.

    Subclasses are frozen dataclasses, so that equal transforms share their cached results.
    """

    alters_history: ClassVar[bool] = True  # if not, training can skip it
    learns: ClassVar[bool] = False

    @property
    def key(self) -> Hashable:
        """The cache key, which is equal for transforms that give the same results."""
        return self

    @property
    def covariates(self) -> frozenset[str]:
        """The kinds of covariate whose effects this transform passes on to a forecast.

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
        """Fit each transform on the output of those before it, and return the training request."""
        for position, transform in enumerate(self.transforms):
            transform.fit(request, deadline)
            needed = model_learns or any(later.learns for later in self.transforms[position + 1 :])
            if needed and transform.alters_history:
                request = request.after([transform])
        return request
