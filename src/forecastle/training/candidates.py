"""The models that a fit will try, from the ``hyperparameters`` argument."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from forecastle.errors import check_choice
from forecastle.models.base import Model, State, Task
from forecastle.models.member import Member
from forecastle.models.registry import is_built_in, resolve_model
from forecastle.models.regression.model import PanelRegression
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
        return self.kind._traits_for(self.hyperparameters)

    @property
    def learns(self) -> bool:
        return self.kind._learns() or self._regressor == REGRESSION

    @property
    def covariates(self) -> set[str]:
        """The kinds that reach its forecast."""
        return {*self.kind.covariates, *["known"] * (self._regressor == REGRESSION)}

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
    def _own(self) -> dict[str, Any]:
        settings = self.hyperparameters.items()
        return {k: v for k, v in settings if k != _REGRESSOR or not self._takes_regressor}

    def check(self) -> None:
        self.kind._check_names(self._own)
        if not isinstance(self._regressor, Space):
            check_choice(_REGRESSOR, self._regressor, (None, EVENTS, REGRESSION))

    def check_state(self, state: State) -> None:
        self.kind._check_state(state["model"] if self._regressor == REGRESSION else state)

    def build(self, task: Task) -> Member:
        regression = PanelRegression(task) if self._regressor == REGRESSION else None
        model = self.kind(task, **self._own)
        return Member(model, self.traits, self._regressor is not None, regression)


def list_candidates(hyperparameters: Any, excluded: Iterable[Any] | None) -> list[Candidate]:
    left_out = [
        resolve_model(key) for key in ([excluded] if isinstance(excluded, str) else excluded or ())
    ]
    candidates: dict[str, Candidate] = {}
    for key, settings in variants(hyperparameters, "hyperparameters"):
        if (kind := resolve_model(key)) in left_out:
            continue
        naming = dict(settings.pop("ag_args", {}))
        for option in naming:
            check_choice("ag_args key", option, ("name", "name_prefix", "name_suffix", "optional"))
        stem = naming.get("name") or "".join(
            (naming.get("name_prefix", ""), kind.__name__, naming.get("name_suffix", ""))
        )
        name = free_name(stem, candidates)
        candidates[name] = Candidate(name, kind, settings, bool(naming.get("optional")))
    if not candidates:
        raise ValueError(
            "There is no model to fit. Check hyperparameters and excluded_model_types."
        )
    return list(candidates.values())


def variants(by_key: Any, argument: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Unfold ``{key: settings or a list of settings}``."""
    if not isinstance(by_key, Mapping):
        raise ValueError(f"{argument} must be a dict of names and their settings, got {by_key!r}.")
    for key, value in by_key.items():
        for settings in value if isinstance(value, list | tuple) else [value]:
            if not isinstance(settings, Mapping):
                raise ValueError(
                    f'{argument}["{key}"] must be a dict or a list of dicts, got {settings!r}. '
                    "Pass {} for the defaults."
                )
            yield key, dict(settings)


def free_name(stem: str, taken: Iterable[str]) -> str:
    names, name, number = set(taken), stem, 1
    while name in names:
        number += 1
        name = f"{stem}_{number}"
    return name
