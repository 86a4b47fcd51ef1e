"""A model by name, class and hyperparameters, before it is built for a task."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from forecastle.errors import check_choice
from forecastle.models import treatment
from forecastle.models.base import Model, State, Task, check_state, learns, traits_of
from forecastle.models.linear.panel_regression import PanelRegression
from forecastle.models.member import Member
from forecastle.models.registry import is_built_in
from forecastle.models.traits import EVENTS, REGRESSION, Traits
from forecastle.space import Space

_REGRESSOR = "covariate_regressor"


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    kind: type[Model]
    hyperparameters: Mapping[str, Any]
    optional: bool = False  # it is trained only as far as it pays

    @property
    def traits(self) -> Traits:
        return traits_of(self.kind, self.hyperparameters)

    @property
    def grows_trees(self) -> bool:
        return "lightgbm" in self.traits.libraries

    @property
    def grows_optional_trees(self) -> bool:
        return self.optional and self.grows_trees

    @property
    def learns(self) -> bool:
        return learns(self.kind) or self._regressor == REGRESSION

    @property
    def covariates(self) -> set[str]:
        """The kinds that reach its forecast."""
        own = set(self.kind.covariates) - self._treatment.hidden
        return {*own, *["known"] * (self._regressor == REGRESSION)}

    @property
    def _takes_regressor(self) -> bool:
        """A user's model may have a hyperparameter of that name with a meaning of its own."""
        return is_built_in(self.kind) or self.hyperparameters.get(_REGRESSOR) in (
            EVENTS,
            REGRESSION,
        )

    @property
    def _regressor(self) -> str | None:
        # A user who fixes the season gets that season and no other.
        fixed = self.hyperparameters.get("seasonal_period") is not None
        default = None if fixed else self.traits.covariate_regressor
        return self.hyperparameters.get(_REGRESSOR, default) if self._takes_regressor else default

    @property
    def _common(self) -> list[str]:
        """The hyperparameters that are applied around the model, and not by it."""
        names = [each for each in treatment.NAMES if each not in self.kind.defaults]
        return [*[_REGRESSOR] * self._takes_regressor, *names * is_built_in(self.kind)]

    @property
    def _own(self) -> dict[str, Any]:
        return {k: v for k, v in self.hyperparameters.items() if k not in self._common}

    @property
    def _treatment(self) -> treatment.Treatment:
        names = set(self._common) & set(self.hyperparameters) - {_REGRESSOR}
        return treatment.Treatment(**{name: self.hyperparameters[name] for name in names})

    def check(self) -> None:
        for name in self._own if self.kind.defaults else ():
            check_choice(
                f"{self.kind.__name__} hyperparameter", name, [*self.kind.defaults, *self._common]
            )
        if not isinstance(self._regressor, Space):
            check_choice(_REGRESSOR, self._regressor, (None, EVENTS, REGRESSION))

    def check_state(self, state: State) -> None:
        check_state(self.kind, state["model"] if self._regressor == REGRESSION else state)

    def build(self, task: Task) -> Member:
        regression = PanelRegression(task) if self._regressor == REGRESSION else None
        model = self.kind(task, **self._own)
        return Member(model, self.traits, self._regressor is not None, regression, self._treatment)
