"""What every model is asked, and what it is told."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.panel import Panel
from forecastle.errors import check_choice, check_count
from forecastle.models.traits import Traits
from forecastle.resources import Deadline

State = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """The forecasting problem, and the means that a model may use.

    In ``fit`` the horizon and the levels are those of the predictor. In ``predict`` they are those
    of the request, except for a model that learns, which is only asked for what it has learnt.
    """

    horizon: int
    quantile_levels: Levels  # sorted, and always with 0.5 among them
    objective: str = "quantile"  # or the point loss: "absolute", "squared", "mape" or "smape"
    scale_free: bool = False  # whether the metric counts small series as much as large ones
    horizon_weight: tuple[float, ...] | None = None
    seed: int = 123
    threads: int = 1
    device: str = "cpu"
    novelty: float = 1.0  # how much ``update`` has to learn: 1 for a horizon of new steps or more


@dataclass(frozen=True)
class Cost:
    """Rough seconds on one core. The scheduler orders, shortens and skips models by them.

    It corrects them by the speed that it sees, so a model's rates need not fit this machine.
    """

    fit: float = 0.0
    predict: float = 0.0
    startup: float = 0.0  # imports, paid once per process
    update_share: float = 1.0  # of ``fit``, what ``update`` takes
    least_share: float = 1.0  # of ``fit``, the least that still gives a useful model


class Model:
    """A forecasting model. Subclass it, implement ``predict``, and ``fit`` if it learns.

    ``update``, ``cost``, ``get_state`` and ``set_state`` are optional. The remaining methods serve
    the built-in models, and may change in any release.

    Attributes
    ----------
    defaults
        The hyperparameters and their default values. If there are any, other names are refused.
    covariates
        The kinds that the model reads, out of "known", "past" and "static".
    """

    defaults: ClassVar[Mapping[str, Any]] = {}
    covariates: ClassVar[tuple[str, ...]] = ()

    _traits: ClassVar[Traits] = Traits()

    def __init__(self, task: Task, **hyperparameters: Any) -> None:
        self._check_names(hyperparameters)
        self.task = task
        self.hyperparameters = {**self.defaults, **hyperparameters}

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        """Learn from the panel, and return by the deadline with the best model so far."""

    def update(self, panel: Panel, deadline: Deadline) -> None:
        """Learn from a longer panel. Override this to start from what was learnt before."""
        self.fit(panel, deadline)

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        """Forecast each series, given ``future [series, horizon, known covariate]``.

        The series need not be those of ``fit``. Each has at least one observed value.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement predict.")

    def cost(self, panel: Panel) -> Cost:
        """Estimate the time for this panel. By default it is unknown, and counted as small."""
        return Cost(fit=1.0, least_share=0.0)

    def get_state(self) -> State:
        """Return what ``fit`` learnt.

        Arrays, text, numbers, lists and dicts are saved as plain data.
        """
        return {k: v for k, v in vars(self).items() if k not in ("task", "hyperparameters")}

    def set_state(self, state: State) -> None:
        vars(self).update(state)

    def reason_to_skip(self, panel: Panel) -> str | None:
        """Say why an optional model rarely improves accuracy on such a panel, or return None."""
        return None

    def export_checkpoint(self, folder: Path) -> bool:
        """Write the model in its library's own format, and return whether it has one."""
        return False

    def obstacle_to_running(self) -> str | None:
        """Say why the model cannot run on this machine, if that is known without trying."""
        return None

    def adjustable_training_steps(self, panel: Panel) -> dict[str, int]:
        """Return the hyperparameter that a preset may lower to train for less long, by name."""
        return {}

    def _count(self, name: str, least: int = 1) -> int:
        """Return a hyperparameter that must be a whole number."""
        return check_count(name, self.hyperparameters[name], least=least)

    def _season_length(self, panel: Panel) -> int:
        return int(self.hyperparameters.get("seasonal_period") or panel.axis.season_length)

    @classmethod
    def _check_names(cls, hyperparameters: Mapping[str, Any]) -> None:
        for name in hyperparameters if cls.defaults else ():
            check_choice(f"{cls.__name__} hyperparameter", name, cls.defaults)

    @classmethod
    def check_saved_state(cls, state: State) -> None:
        """Refuse a saved state that could crash the library that reads it."""

    @classmethod
    def saved_inputs(cls, hyperparameters: Mapping[str, Any], state: State) -> dict[str, Any]:
        """Return hyperparameters that let another fit reuse what this one read from elsewhere."""
        return {}

    @classmethod
    def traits_for(cls, hyperparameters: Mapping[str, Any]) -> Traits:
        """Return what the planner and the pipeline need to know of the model."""
        return cls._traits


def learns(kind: type[Model]) -> bool:
    return kind.fit is not Model.fit
