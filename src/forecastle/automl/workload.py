"""What all jobs of a fit share: the panel, its windows, and the requests made of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel, sample_series
from forecastle.fitted import Fitted
from forecastle.models.base import Task
from forecastle.pipelines import Pipelines
from forecastle.transforms.batch import forecast_steps
from forecastle.transforms.pipeline import Request

# The size of the sample, in values and in series, for a model that trains on a sample.
_MAX_SAMPLED_VALUES, _MIN_SAMPLED = 300_000, 150


@dataclass(frozen=True, eq=False)
class Workload:
    """The data that all jobs share. It is sent once to each worker, with its cached results."""

    task: Task
    panel: Panel  # with any aggregates, by which costs are estimated
    whole: Request
    pipelines: Pipelines  # as learnt from the whole panel
    folds: Sequence[Fold]
    before: Sequence[Request]  # the training data before each fold
    fold_pipelines: Pipelines  # fitted without any data that a fold holds out
    refit_every: int | None = 1
    updating: bool = False  # the models have been fitted, and have shown that they work

    @classmethod
    def of(cls, fitted: Fitted, panel: Panel, windows: Sequence[Fold], earlier: Fitted) -> Workload:
        """Build the workload. ``earlier`` must be fitted without the data in the windows."""
        task, folds = fitted.pipelines.task, [earlier.pipelines.fold(w) for w in windows]
        before = [
            fold.request
            if _is_read_whole(window)
            else Request.of_history(window.train, task.horizon)
            for fold, window in zip(folds, windows, strict=True)
        ]
        whole = Request.of_history(panel, task.horizon)
        return cls(
            task,
            fitted.pipelines.problem.expand(panel),
            whole,
            fitted.pipelines,
            folds,
            before,
            earlier.pipelines,
        )

    def trains_before(self, window: int) -> bool:
        """Tell whether a model that is being validated is trained before this window."""
        return window == 0 or (self.refit_every is not None and window % self.refit_every == 0)

    def prepare(self) -> None:
        """Run the transforms that all models share, whose results each window's request keeps."""
        for fold in self.folds:
            self.fold_pipelines.base(_nothing)(fold.request)

    def to_learn(self, window: int | None, most: int | None) -> Request:
        """Return the masked training data before a window, or of the whole panel for None.

        With ``most``, it is a sample of at most that many series.
        """
        request = self.whole if window is None else self.before[window]
        pipelines = self.pipelines if window is None else self.fold_pipelines
        transforms = pipelines.expansion
        if pipelines.problem.needs_all_series:
            request, transforms = request.after(transforms), []
        affordable = max(_MAX_SAMPLED_VALUES // int(request.panel.lengths.mean() + 1), _MIN_SAMPLED)
        if most is not None and len(request.panel) > (most := min(most, affordable)):
            filled = np.flatnonzero(request.panel.has_values())
            chosen, source = filled[sample_series(len(filled), most, self.task.seed)], request
            request = source.once(most, lambda: source.sample_to_learn(chosen))
        return request.after([*transforms, *pipelines.preprocessor.masking])


def _nothing(request: Request) -> Forecast:
    return Forecast.missing(len(request.panel), request.horizon, request.levels)


def _is_read_whole(window: Fold) -> bool:
    """Tell whether a window's forecast reads all its training data, so one request serves both."""
    train, history = window.train, window.history
    bounds = (train.begin, train.end), (history.begin, history.end)
    short = train.lengths.max(initial=0) <= forecast_steps(train.axis)
    return bool(short and train.values is history.values and np.array_equal(*bounds))
