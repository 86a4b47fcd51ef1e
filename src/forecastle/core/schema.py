"""What the columns of a panel are. A category is held as its code, and anything missing as NaN."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from forecastle.errors import MissingColumnError, suggestions

MAX_CATEGORIES = 10_000  # bounds the embeddings; rarer ones have too few rows to learn from


@dataclass(frozen=True)
class Feature:
    name: Hashable
    categories: tuple[str, ...] | None = None
    derived: bool = False  # from the dates, and so not a column of the user's

    def decode(self, values: np.ndarray) -> np.ndarray:
        """Convert codes back to categories, with None where missing. Numbers stay as they are."""
        if self.categories is None:
            return values
        return np.array([*self.categories, None], object)[np.nan_to_num(values, nan=-1).astype(int)]


# A model that reads the learnt effects gets their shift and factor as its last known covariates.
EFFECT_FEATURES = (Feature("effect shift", derived=True), Feature("effect factor", derived=True))


@dataclass(frozen=True)
class Schema:
    """The name of the target, and the columns of a panel's three covariate matrices."""

    target: Hashable = "target"
    known: tuple[Feature, ...] = ()
    past: tuple[Feature, ...] = ()
    static: tuple[Feature, ...] = ()

    def names(self, *kinds: str) -> list[Hashable]:
        """List the names of the features of these kinds: "known", "past" or "static"."""
        return [feature.name for kind in kinds for feature in getattr(self, kind)]


def fold(name: object) -> str:
    """Return a name in lower case and without separators, for comparing it with another."""
    return re.sub(r"[\s_.-]+", "", str(name)).casefold()


def match_column(columns: Iterable[Hashable], wanted: Hashable) -> Hashable | None:
    """Find the column of that name, or else the only one that differs in case or spacing alone."""
    names = list(columns)
    if wanted in names:
        return wanted
    alike = [name for name in names if fold(name) == fold(wanted)]
    return alike[0] if len(alike) == 1 else None


def require_column(columns: Iterable[Hashable], wanted: Hashable, role: str) -> Hashable:
    """Find a column as ``match_column`` does, or raise an error that names its ``role``."""
    names = list(columns)
    if (found := match_column(names, wanted)) is None:
        raise MissingColumnError(
            f'The table lacks the {role} "{wanted}".{suggestions(wanted, names)}'
        )
    return found
