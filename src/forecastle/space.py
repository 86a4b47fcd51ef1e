"""Search spaces, usable as the value of any hyperparameter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

__all__ = ["Bool", "Categorical", "Int", "Real", "Space"]


class Space:
    """The values that a hyperparameter may take. ``default`` is tried first."""

    default: Any


@dataclass
class Real(Space):
    """A number from ``lower`` to ``upper``, drawn on a log scale if ``log`` is set."""

    lower: float
    upper: float
    default: Any = None
    log: bool = False

    def __post_init__(self) -> None:
        if self.default is None:
            self.default = self.lower
        if not self.lower <= self.default <= self.upper or (self.log and self.lower <= 0):
            raise ValueError(
                f"{self!r} needs lower <= default <= upper, and lower > 0 on a log scale."
            )


class Int(Real):
    """A whole number from ``lower`` to ``upper``, both included."""


class Categorical(Space):
    """One of the given values, which may be of any type. The first is the default."""

    def __init__(self, *choices: Any) -> None:
        if not choices:
            raise ValueError("Categorical needs at least one value.")
        self.choices = choices
        self.default = choices[0]

    def __repr__(self) -> str:
        return f"Categorical{self.choices!r}"


class Bool(Categorical):
    """False or True."""

    def __init__(self) -> None:
        super().__init__(False, True)
