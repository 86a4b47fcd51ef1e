"""Read and check the plain tables that planning takes, such as that of the stock."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError
from forecastle.io.columns import ITEM_ID
from forecastle.io.numeric import numbers_or_nan
from forecastle.io.plain_tables import read_plain
from forecastle.io.readers.files import open_cells
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import joined_id

TableLike = pd.DataFrame | str | os.PathLike[str]
_MAX_AMOUNT = 10**15  # A float counts whole units exactly up to about nine times this.


def plain_table(
    given: Any,
    role: str,
    required: tuple[str, ...],
    optional: Iterable[str] = (),
    id_columns: Sequence[Hashable] = (),
) -> pd.DataFrame:
    """Read a table or a file, and give the wanted columns their usual spelling.

    Without a column "item_id", the ids are made of the ``id_columns``, as those of the sales are.
    """
    table = read_plain(given)
    table = table.reset_index(
        [name for name in table.index.names if name and name not in table.columns]
    )
    table = table.rename(columns=lambda name: match_column((*required, *optional), name) or name)
    if id_columns and ITEM_ID not in table:
        names = [require_column(table.columns, name, f"id column of {role}") for name in id_columns]
        if isinstance(given, str | os.PathLike):  # An id such as 1.10 keeps its spelling.
            cells = open_cells(given, ReadOptions())
            for name in filter(cells.is_text, names):
                table[name] = cells.columns[name].to_pylist()
        joined = [*map(joined_id, table[names].itertuples(index=False))]
        table[ITEM_ID] = joined if len(names) > 1 else table[names[0]]
    for name in required:
        require_column(table.columns, name, f"column of {role}")
    return table.reset_index(drop=True)


def amounts(table: pd.DataFrame, name: str, default: Any = None) -> np.ndarray:
    """Return a column as numbers of at least 0. A blank cell gets the default, or else NaN."""
    column = pd.Series(table.get(name), table.index, object)
    column = column.where(column.notna(), default)
    # A Python integer can be too large for a float, and pandas then raises OverflowError.
    capped = column.map(
        lambda cell: max(-1, min(cell, _MAX_AMOUNT + 1)) if type(cell) is int else cell
    )
    values = numbers_or_nan(capped).to_numpy(float, na_value=np.nan)
    is_invalid = ~(values >= 0) & column.notna()
    refuse(table, is_invalid, f"a {name} that is not a number of at least 0", column)
    refuse(table, values > _MAX_AMOUNT, f"a {name} above the limit of {_MAX_AMOUNT:.0e}", column)
    return values


def refuse(table: pd.DataFrame, bad: np.ndarray, what: str, column: Any = None) -> None:
    """Raise an error that names the first item that is ``bad``, and its cell of ``column``."""
    if bad.any():
        got = "" if column is None else f": {np.asarray(column, object)[bad.argmax()]!r}"
        raise DataError(f'The item "{table[ITEM_ID].iloc[bad.argmax()]}" has {what}{got}.')
