"""What the tree models have in common: how they are trained, updated and saved."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from forecastle.core.panel import Panel
from forecastle.models.base import State
from forecastle.models.stateful import StatefulModel
from forecastle.models.traits import EVENTS, Traits
from forecastle.models.trees.boosted_trees import BoostedTrees
from forecastle.models.trees.regressors import Learner
from forecastle.models.windows.residuals import held_out_quantiles
from forecastle.models.windows.sampling import Windows
from forecastle.resources import Deadline

_FIRST_FIT_SHARE = 0.6  # of the time, for the shorter panel; learning the rest is a warm start
TREE_TRAITS = Traits(
    family="trees",
    libraries=("lightgbm",),
    updates_in_process=True,
    rarely_chosen=True,
    covariate_regressor=EVENTS,
    continues_lines=True,
    scales_windows=True,
)


class TreeModel(StatefulModel):
    """The base class of the tabular models."""

    covariates = ("known", "past", "static")

    _regressors_key: ClassVar[str]  # The regressors are saved under this key.
    _regressors: list[Any]  # or lists of them
    _offsets: np.ndarray | None = None  # [horizon, level], around a point forecast

    @property
    def _learner(self) -> Learner:
        return Learner(self.hyperparameters, self.task)

    def _train(self, panel: Panel, deadline: Deadline, warm: bool) -> None:
        raise NotImplementedError

    def _errors(self, held: Windows) -> np.ndarray:
        """Return the scaled errors ``[window, horizon]`` of the point forecast."""
        raise NotImplementedError

    def _fit_point_forecast(self, panel: Panel, deadline: Deadline) -> None:
        """Train, and take the quantiles from the errors on held-out steps. Then learn those too."""
        train = partial(self._train, deadline=deadline.share(_FIRST_FIT_SHARE), warm=False)
        self._offsets = held_out_quantiles(panel, self.task, self._learner.aim, train, self._errors)
        self.update(panel, deadline)

    def update(self, panel: Panel, deadline: Deadline) -> None:
        self._train(panel, deadline, warm=True)

    @classmethod
    def check_saved_state(cls, state: State) -> None:
        _converted(state[cls._regressors_key], str, BoostedTrees)

    def get_state(self) -> State:
        texts = _converted(self._regressors, BoostedTrees, lambda trees: trees.text)
        return {**super().get_state(), self._regressors_key: texts}

    def set_state(self, state: State) -> None:
        super().set_state(state)
        self._regressors = _converted(state[self._regressors_key], str, BoostedTrees)


def _converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """Convert the items of one type in nested lists. A scikit-learn regressor stays as it is."""
    if isinstance(value, list | tuple):
        return [_converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value
