"""Covariates as numbers: a category becomes its code, and anything missing becomes NaN."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from forecastle import log
from forecastle.data.columns import is_number, require_column
from forecastle.errors import DataError, some

MAX_CATEGORIES = 10_000  # bounds the embeddings; rarer ones have too few rows to learn from
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


@dataclass(frozen=True)
class Feature:
    name: Hashable
    categories: tuple[str, ...] | None = None

    @classmethod
    def learn(cls, column: pd.Series) -> Feature:
        if is_number(column) or types.infer_dtype(column) in _NUMERIC_OBJECTS:
            return cls(column.name)
        codes, labels = _labels(column)
        counts = pd.Series(np.bincount(codes[codes >= 0]), labels).groupby(level=0).sum()
        return cls(column.name, tuple(sorted(counts.nlargest(MAX_CATEGORIES).index)))

    def encode(self, column: pd.Series) -> np.ndarray:
        if self.categories is None:
            return to_numbers(column)
        codes, labels = _labels(column)
        position = pd.Index(self.categories, dtype=object).get_indexer(labels)
        if len(unseen := labels[position < 0]):
            log.note(
                f'"{self.name}" has categories that training did not see: {some(unseen)}. '
                "They are treated as unknown.",
                warn=True,
            )
        return np.append(np.where(position < 0, np.nan, position), np.nan)[codes]

    def decode(self, values: np.ndarray) -> np.ndarray:
        if self.categories is None:
            return values
        return np.array([*self.categories, None], object)[np.nan_to_num(values, nan=-1).astype(int)]


@dataclass(frozen=True)
class Schema:
    """The name of the target, and the columns of a panel's three covariate matrices."""

    target: Hashable = "target"
    known: tuple[Feature, ...] = ()
    past: tuple[Feature, ...] = ()
    static: tuple[Feature, ...] = ()

    def names(self, *kinds: str) -> list[Hashable]:
        return [feature.name for kind in kinds for feature in getattr(self, kind)]


def learn_features(table: pd.DataFrame, names: Sequence[Hashable]) -> tuple[Feature, ...]:
    usable = [name for name in names if table[name].dtype.kind not in "Mmc"]
    if ignored := [name for name in names if name not in usable]:
        log.note(f"Ignoring {some(ignored)}: covariates must be numbers or categories.")
    return tuple(Feature.learn(table[name]) for name in usable)


def encode(table: pd.DataFrame, features: Sequence[Feature], role: str) -> np.ndarray:
    matrix = np.empty((len(table), len(features)))
    for position, feature in enumerate(features):
        matrix[:, position] = feature.encode(
            table[require_column(table.columns, feature.name, role)]
        )
    return matrix


def to_numbers(column: pd.Series) -> np.ndarray:
    """The column as float64, in which infinity counts as missing."""
    numbers = column
    if not is_number(column):
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        if (bad := (numbers.isna() & column.notna()).to_numpy()).any():
            row = int(bad.argmax())
            where = column.index[row]
            place = (
                f'series "{where[0]}" at {where[1]}' if isinstance(where, tuple) else f'"{where}"'
            )
            raise DataError(
                f'"{column.name}" must hold numbers, but has {column.iloc[row]!r} for {place}. '
                "Correct it, or name it in na_values if it means a missing value."
            )
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    if (infinite := np.isinf(values)).any():
        log.note(f'Treating {infinite.sum():,} infinite values of "{column.name}" as missing.')
        values = np.where(infinite, np.nan, values)
    return values


def _labels(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes, and their labels as text. 1 and 1.0 get one label, as NaN turns integers to floats."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise DataError(f'"{column.name}" holds lists or other containers. Drop it.') from None
    plain = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.tolist()]
    return codes, pd.Index([str(value) for value in plain], dtype=object)
