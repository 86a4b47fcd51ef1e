"""Encode columns as numbers: a category becomes its code, and anything missing becomes NaN."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from forecastle import log
from forecastle.core.schema import MAX_CATEGORIES, Feature, require_column
from forecastle.errors import DataError, some
from forecastle.io.columns import as_text, is_number
from forecastle.io.numeric import numbers_or_nan

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_IS_YES = {
    **dict.fromkeys(("1", "y", "yes", "t", "true", "on"), True),
    **dict.fromkeys(("0", "n", "no", "f", "false", "off"), False),
}


def learn_features(table: pd.DataFrame, names: Sequence[Hashable]) -> tuple[Feature, ...]:
    """Find the type and the categories of each named column. Dates and durations are left out."""
    usable = [name for name in names if table[name].dtype.kind not in "Mmc"]
    if ignored := [name for name in names if name not in usable]:
        log.note(f"Ignoring {some(ignored)}: covariates must be numbers or categories.")
    return tuple(_learn_feature(table[name]) for name in usable)


def encode(table: pd.DataFrame, features: Sequence[Feature], role: str) -> np.ndarray:
    """Return the features as ``[row, feature]``. ``role`` names them in an error."""
    matrix = np.empty((len(table), len(features)))
    for position, feature in enumerate(features):
        column = table[require_column(table.columns, feature.name, role)]
        is_numeric = feature.categories is None
        matrix[:, position] = to_numbers(column) if is_numeric else _codes(feature, column)
    return matrix


def _learn_feature(column: pd.Series) -> Feature:
    if is_number(column) or types.infer_dtype(column) in _NUMERIC_OBJECTS:
        return Feature(column.name)
    codes, labels = _labels(column)
    counts = pd.Series(np.bincount(codes[codes >= 0]), labels).groupby(level=0).sum()
    return Feature(column.name, tuple(sorted(counts.nlargest(MAX_CATEGORIES).index)))


def _codes(feature: Feature, column: pd.Series) -> np.ndarray:
    codes, labels = _labels(column)
    position = pd.Index(feature.categories, dtype=object).get_indexer(labels)
    if (inexact := position < 0).any():
        position[inexact] = _respelt(feature.categories or (), labels[inexact])
    if len(unseen := labels[position < 0]):
        log.note(
            f'"{feature.name}" has categories that training did not see: {some(unseen)}. '
            "They are treated as unknown.",
            warn=True,
        )
    return np.append(np.where(position < 0, np.nan, position), np.nan)[codes]


def _respelt(categories: Sequence[str], labels: pd.Index) -> list[int]:
    """Find the one category that each label spells in another way, or else -1.

    Case and outer spaces do not count. If all categories mean yes or no, any such word will do.
    """
    is_flag = all(category.strip().casefold() in _IS_YES for category in categories)

    def meaning(label: str) -> object:
        word = label.strip().casefold()
        return _IS_YES.get(word, word) if is_flag else word

    codes: dict[object, int] = {}
    for code, key in enumerate(map(meaning, categories)):
        codes[key] = -1 if key in codes else code
    return [codes.get(meaning(label), -1) for label in labels]


def to_numbers(column: pd.Series) -> np.ndarray:
    """Return a column as float64, in which infinity counts as missing."""
    numbers = column
    if not is_number(column):
        numbers = numbers_or_nan(column.astype(object))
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
    """Return the code of each row, and the label of each code as text."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise DataError(f'"{column.name}" holds lists or other containers. Drop it.') from None
    return codes, pd.Index(map(as_text, values.tolist()), dtype=object)
