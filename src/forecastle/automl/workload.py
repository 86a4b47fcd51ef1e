"""What all jobs of a fit share: the panel, its windows, and each one's diagnosis."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from forecastle.core.panel import Panel, sample_series
from forecastle.evaluation.splits import Window
from forecastle.models.base import Task
from forecastle.transforms.batch import forecast_steps
from forecastle.transforms.rules.examiner import Diagnosis, Examiner

_SECONDS_PER_VALUE = 1e-6  # that an examination takes
_MAX_SAMPLED_VALUES, _MIN_SAMPLED = 300_000, 150  # for a model that learns from a sample
_MAX_SECONDS_AHEAD = 6.0
_TIME_SHARE_AHEAD = 0.25  # of a time limit


@dataclass(frozen=True, eq=False)
class Workload:
    """It is sent to each worker once."""

    task: Task
    panel: Panel
    windows: Sequence[Window]
    examiner: Examiner  # taught on the whole panel
    window_examiner: Examiner  # taught on nothing that a window holds out
    refit_every: int | None = 1
    updating: bool = False  # the models have been fitted, and have shown that they work
    _leader: int = field(default_factory=os.getpid)
    _diagnoses: dict[tuple[str, int | None], Diagnosis] = field(default_factory=dict)

    @property
    def threads(self) -> int:
        """A worker has one core, while the process that leads the fit may use them all."""
        return self.task.threads if self._leader == os.getpid() else 1

    def trains_before(self, window: int) -> bool:
        return window == 0 or (self.refit_every is not None and window % self.refit_every == 0)

    def to_forecast(self, window: int) -> Diagnosis:
        if (key := ("forecast", window)) not in self._diagnoses:
            holdout, levels = self.windows[window].holdout, self.task.quantile_levels
            self._diagnoses[key] = self.window_examiner.examine(
                holdout.history, holdout.future, levels, threads=self.threads
            )
        return self._diagnoses[key]

    def to_learn(self, window: int | None, most: int | None = None) -> Diagnosis:
        """Of what precedes a window, or of the whole panel; or of ``most`` of those series."""
        panel = self.panel if window is None else self.windows[window].train
        examiner, key = self.examiner if window is None else self.window_examiner, ("learn", window)
        short = panel.lengths.max(initial=0) <= forecast_steps(panel.axis)
        if (
            window is not None
            and short
            and _same_series(panel, self.windows[window].holdout.history)
        ):
            self._diagnoses[key] = self.to_forecast(window)
        if most is not None:
            most = min(
                most, max(_MAX_SAMPLED_VALUES // int(panel.lengths.mean() + 1), _MIN_SAMPLED)
            )
        if most is not None and len(panel) > most:
            filled = np.flatnonzero(panel.counts() > 0)
            chosen = filled[sample_series(len(filled), most, self.task.seed)]
            if key in self._diagnoses:
                return self._diagnoses[key].take(chosen)
            panel, key = panel.take(chosen), (f"learn from {most}", window)
        if key not in self._diagnoses:
            self._diagnoses[key] = examiner.examine_history(panel, self.task.horizon, self.threads)
        return self._diagnoses[key]

    def examine_ahead(self, time_limit: float | None) -> bool:
        """Examine the windows once for all workers, if that is quick, and tell whether it was.

        Otherwise each process examines what it needs when it needs it, under its deadline.
        """
        steps = forecast_steps(self.panel.axis)
        values = sum(each.holdout.history.last(steps).lengths.sum() for each in self.windows)
        allowed = min(_MAX_SECONDS_AHEAD, _TIME_SHARE_AHEAD * (time_limit or np.inf))
        if values * _SECONDS_PER_VALUE > allowed:
            return False
        for window in range(len(self.windows)):
            self.to_forecast(window)
        return True


def _same_series(first: Panel, second: Panel) -> bool:
    bounds = (first.begin, first.end), (second.begin, second.end)
    return first.values is second.values and np.array_equal(*bounds)
