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
from forecastle.models.trees import regressors
from forecastle.models.trees.tree_text import checked_trees
from forecastle.models.windows.residuals import held_out_quantiles
from forecastle.models.windows.sampling import Windows
from forecastle.resources import Deadline

_MANY_SERIES, _SHORT_STEPS = 100, 100  # roughly where trees begin to earn a weight
_FIRST_FIT_SHARE = 0.6  # of the time, for the shorter panel; learning the rest is a warm start
TREE_TRAITS = Traits(
    libraries=("lightgbm",),
    updates_in_process=True,
    seldom_chosen=True,
    covariate_regressor=EVENTS,
    follows_lines=True,
    scales_windows=True,
)


class TreeModel(StatefulModel):
    covariates = ("known", "past", "static")

    _regressors_key: ClassVar[str]  # under which they are saved
    _regressors: list[Any]  # or lists of them
    _offsets: np.ndarray | None = None  # [horizon, level], around a point forecast

    def reason_to_skip(self, panel: Panel) -> str | None:
        """Trees gain from what many short series share. Covariates are read as well by others."""
        if len(panel) >= _MANY_SERIES and np.median(panel.lengths) <= _SHORT_STEPS:
            return None
        return "it rarely improves accuracy without many short series"

    @property
    def _aim(self) -> float | None:
        return regressors.aim_of(self.hyperparameters, self.task)

    def _train(self, panel: Panel, deadline: Deadline, warm: bool) -> None:
        raise NotImplementedError

    def _errors(self, held: Windows) -> np.ndarray:
        """Return the scaled errors ``[window, horizon]`` of the point forecast."""
        raise NotImplementedError

    def _fit_point_forecast(self, panel: Panel, deadline: Deadline, aim: float | None) -> None:
        train = partial(self._train, deadline=deadline.share(_FIRST_FIT_SHARE), warm=False)
        self._offsets = held_out_quantiles(panel, self.task, aim, train, self._errors)
        self.update(panel, deadline)

    def update(self, panel: Panel, deadline: Deadline) -> None:
        self._train(panel, deadline, warm=True)

    @classmethod
    def check_saved_state(cls, state: State) -> None:
        _converted(state[cls._regressors_key], str, checked_trees)

    def get_state(self) -> State:
        from lightgbm import Booster

        texts = _converted(self._regressors, Booster, Booster.model_to_string)
        return {**super().get_state(), self._regressors_key: texts}

    def set_state(self, state: State) -> None:
        from lightgbm import Booster

        super().set_state(state)
        self._regressors = _converted(
            state[self._regressors_key], str, lambda text: Booster(model_str=checked_trees(text))
        )


def _converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """Convert the items of one type in nested lists. A scikit-learn regressor stays as it is."""
    if isinstance(value, list | tuple):
        return [_converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value
