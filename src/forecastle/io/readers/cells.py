"""A table before anything is decided about it: named columns of text, or of typed values."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from forecastle.errors import DataError, some
from forecastle.io.indexing import index_as_columns

SAMPLE_ROWS = 200  # spread over a column, so that a first guess costs the same in any file
_MANY_SPELLINGS = 50_000  # beyond this, making Python strings of them would take most of the time


class NoRowsError(DataError):
    """A file or a query has no rows. The argument is the list of the names of its columns."""

    def __str__(self) -> str:
        return "The table has a header but no rows of data."


class NumberCell(str):
    """The spelling of a typed number with a fraction. Its point is a decimal one."""


def spell_number(number: float) -> str:
    """Spell a cell that its file types as a number."""
    if number.is_integer() and abs(number) < 1e16:
        return str(int(number))
    # A trailing zero tells the number 1.234 from the text "1.234", which may mean 1234.
    return NumberCell(repr(number) + ("0" if re.fullmatch(r"-?\d+\.\d{3}", repr(number)) else ""))


class Distinct(NamedTuple):
    """A column as its distinct values, and the code of the value in each row."""

    codes: np.ndarray  # [row]; -1 is an empty cell
    values: pd.Index  # in order of first appearance

    def without(self, dropped: np.ndarray) -> Distinct:
        """Remove the marked values, whose rows become empty. No row may be empty yet."""
        if not dropped.any():
            return self
        new_codes = np.where(dropped, -1, np.cumsum(~dropped) - 1)
        return Distinct(new_codes[self.codes], self.values[~dropped])


@dataclass(frozen=True, eq=False)
class Cells:
    """The columns of a table. Each is trimmed text as an Arrow array, or else a pandas Series."""

    columns: dict[Hashable, Any]
    separator: str | None = None  # None unless it is delimited text
    origin: dict[str, Any] = field(default_factory=dict)  # its encoding, sheet and table
    static: pd.DataFrame | None = None  # where the format has a place for it
    number_cells: frozenset[str] = frozenset()  # the spellings that came as a ``NumberCell``
    empty: tuple[str, ...] = ()  # the names of the columns that were dropped for being empty
    # Choosing the decimal mark parses the columns, and reading them need not do so again.
    numbers: dict[Hashable, Any] = field(default_factory=dict, init=False)
    _samples: dict[Hashable, list[Any]] = field(default_factory=dict, init=False)
    _distinct: dict[Hashable, Distinct] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, table: pd.DataFrame) -> Cells:
        refuse_repeated_names(table)
        return cls(dict(index_as_columns(table).items()))

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def with_origin(self, kind: str, name: object) -> Cells:
        """Record the "encoding", "sheet" or "table" of the cells, if it has a name."""
        return self if name is None else replace(self, origin={**self.origin, kind: name})

    def is_text(self, name: Hashable) -> bool:
        return not isinstance(self.columns[name], pd.Series)

    def sample(self, name: Hashable) -> list[Any]:
        """Return filled cells from all over the column."""
        if name not in self._samples:
            column, rows = self.columns[name], range(0, len(self), len(self) // SAMPLE_ROWS + 1)
            self._samples[name] = list(
                filter(None, (column[row].as_py() for row in rows))
                if self.is_text(name)
                else column.iloc[rows].dropna()
            )
        return self._samples[name]

    def distinct(self, name: Hashable) -> Distinct:
        """Return the distinct values of a column, and the code of each row."""
        if name not in self._distinct:
            column = self.columns[name]
            self._distinct[name] = _of_text(column) if self.is_text(name) else _of_values(column)
        return self._distinct[name]

    def filled(self, name: Hashable, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the codes of some rows, none of which may be empty."""
        codes = self.distinct(name).codes[rows]
        if (empty := codes < 0).any():
            raise DataError(
                f'The column "{name}" is empty in {empty.sum():,} rows, first in data row '
                f"{np.arange(len(self))[rows][empty.argmax()] + 1:,}. Fill it in, or remove those "
                "rows."
            )
        return codes

    def filled_down(self, name: Hashable) -> np.ndarray:
        """Return the codes, where an empty cell repeats the one above it, as a merged cell does."""
        codes = self.distinct(name).codes
        return codes[np.maximum.accumulate(np.where(codes < 0, 0, np.arange(len(codes))))]

    def id_parts(self, names: Sequence[Hashable]) -> list[np.ndarray]:
        """Return the codes of the columns that name each row of a wide table.

        An empty cell is a merged one, unless the column begins with one, or unless the column
        tells apart neighbouring rows that the later columns do not.
        """
        parts = []
        later = np.zeros(len(self), np.int64)  # a code for the columns right of this one
        for name in reversed(names):
            codes = self.distinct(name).codes
            subdivides = ((codes[1:] >= 0) & (codes[:-1] >= 0) & (np.diff(later) == 0)).any()
            parts.append(codes if codes[0] < 0 or subdivides else self.filled_down(name))
            later = combined([later, codes])[0]
        return parts[::-1]

    def take(self, rows: np.ndarray) -> Cells:
        """Return the rows that a mask selects."""
        columns = {
            n: c.filter(rows) if self.is_text(n) else c[rows] for n, c in self.columns.items()
        }
        return replace(self, columns=columns)


def refuse_repeated_names(table: pd.DataFrame) -> None:
    if repeated := list(table.columns[table.columns.duplicated()]):
        raise DataError(f"The column name {some(repeated)} is used twice. Rename one.")


def combined(codes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return a code for each combination of several codes, and the first row that has each."""
    joint = np.zeros(len(codes[0]), np.int64)
    for column in codes:
        joint = pd.factorize(joint * (int(column.max(initial=0)) + 2) + column)[0]
    first = np.empty(joint.max(initial=-1) + 1, np.int64)
    first[joint[::-1]] = np.arange(len(joint))[::-1]
    return joint, first


def _of_text(column: pa.ChunkedArray) -> Distinct:
    if len(column[:_MANY_SPELLINGS].unique()) > _MANY_SPELLINGS / 2:
        with contextlib.suppress(pa.ArrowInvalid):
            return _of_values(pd.Series(column.cast(pa.timestamp("us")).to_numpy()))
    encoded = column.dictionary_encode().combine_chunks()
    values = pd.Index(encoded.dictionary.to_numpy(zero_copy_only=False), dtype=object)
    return Distinct(encoded.indices.to_numpy(), values).without(values == "")


def _of_values(column: pd.Series) -> Distinct:
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise DataError(f'"{column.name}" holds lists or other containers. Drop it.') from None
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    return Distinct(codes, values)
