"""A model by name, class and hyperparameters, before it is built for a task."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from forecastle.errors import check_choice
from forecastle.models.base import Hyperparameters, Model, State, Task, learns
from forecastle.models.common_hyperparameters import CommonHyperparameters
from forecastle.models.linear.panel_regression import PanelRegression
from forecastle.models.member import Member
from forecastle.models.registry import is_built_in
from forecastle.models.traits import EVENTS, REGRESSION, Traits

_REGRESSOR = "covariate_regressor"


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model's class and hyperparameters. The names of the fields are saved."""

    name: str
    kind: type[Model]
    hyperparameters: Hyperparameters
    optional: bool = False  # It is skipped where it is unlikely to improve accuracy.
    target_scaler: str | None = None

    @cached_property
    def traits(self) -> Traits:
        traits = self.kind.traits_for(self.hyperparameters)
        if not learns(self.kind):
            traits = replace(traits, zero_shot=True)
        if is_built_in(self.kind):
            return traits
        return replace(traits, built_in=False, in_process=False, updates_in_process=False)

    @property
    def _has_regression(self) -> bool:
        return self.common.covariate_regressor == REGRESSION

    @property
    def learns(self) -> bool:
        return self._has_regression or learns(self.kind)

    @property
    def gains_by_refit(self) -> bool:
        return self._has_regression or (self.learns and self.traits.keeps_learning)

    @property
    def refits_on_demand(self) -> bool:
        """Whether its refit waits until an ensemble has chosen it, which is rarely the case."""
        return self.optional and self.traits.rarely_chosen

    @cached_property
    def common(self) -> CommonHyperparameters:
        # A user who fixes the season gets that season and no other.
        fixed = self.hyperparameters.get("seasonal_period") is not None
        values = {k: v for k, v in self.hyperparameters.items() if k in self._common_names}
        values.setdefault(_REGRESSOR, None if fixed else self.traits.covariate_regressor)
        return CommonHyperparameters(**values, target_scaler=self.target_scaler)

    def is_variant_of(self, other: Candidate) -> bool:
        """Whether they are the same model, used in the same way, with other settings."""
        alike = self.common.disable_effects == other.common.disable_effects
        return alike and self.kind is other.kind and self.traits == other.traits

    @cached_property
    def _common_names(self) -> list[str]:
        """The common hyperparameters that apply. A user's model may use such names otherwise."""
        if is_built_in(self.kind):
            names = (field.name for field in fields(CommonHyperparameters))
            return [name for name in names if name not in (*self.kind.defaults, "target_scaler")]
        return [_REGRESSOR] if self.hyperparameters.get(_REGRESSOR) in (EVENTS, REGRESSION) else []

    def check(self) -> None:
        allowed = [*self.kind.defaults, *self._common_names]
        for name in self.hyperparameters if self.kind.defaults else ():
            check_choice(f"{self.kind.__name__} hyperparameter", name, allowed)
        self.common.check()

    def check_state(self, state: State) -> None:
        self.kind.check_saved_state(self._model_state(state))

    def with_saved_inputs(self, state: State) -> Candidate:
        """Return the candidate for another fit, with any pretrained weights in ``state``."""
        inputs = self.kind.saved_inputs(self.hyperparameters, self._model_state(state))
        return replace(self, hyperparameters={**self.hyperparameters, **inputs})

    def _model_state(self, state: State) -> Any:
        return state["model"] if self._has_regression else state

    def build(self, task: Task, state: State | None = None) -> Member:
        """Build the model for a task, and restore what it has learnt if ``state`` is given."""
        settings = {k: v for k, v in self.hyperparameters.items() if k not in self._common_names}
        model = self.kind(task, **settings)
        regression = PanelRegression(task) if self._has_regression else None
        member = Member(model, self.traits, self.common, task, regression, fallbacks=[])
        if state is not None:
            member.set_state(state)
        return member
