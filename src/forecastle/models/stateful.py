"""A base class that saves and restores what a built-in model has learnt."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from forecastle.models.base import Model, State


class StatefulModel(Model):
    """Saves each attribute that ``_saved`` names, without its leading underscore.

    ``_saved`` gives the dataclass of an attribute that is saved as a dict of its fields, and None
    for an attribute that is plain data.
    """

    _saved: ClassVar[Mapping[str, type | None]]

    def get_state(self) -> State:
        return {
            name: dict(vars(value)) if kind else value
            for name, kind in self._saved.items()
            if (value := getattr(self, f"_{name}", None)) is not None
        }

    def set_state(self, state: State) -> None:
        for name, kind in self._saved.items():
            if name in state:
                setattr(self, f"_{name}", kind(**state[name]) if kind else state[name])
