"""Read a table that holds no series, such as one of stock, by the same rules as those that do."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from forecastle.core.schema import match_column
from forecastle.io import columns
from forecastle.io.indexing import to_pandas
from forecastle.io.readers import files, numbers
from forecastle.io.readers.options import ReadOptions, listed

_ID_COLUMNS = ("item_id", "unique_id", "predecessor")  # Their spelling is kept, as in 007.


def read_plain(given: Any) -> pd.DataFrame:
    """Read a file, or convert a pandas, polars or Arrow table."""
    if not isinstance(given, str | os.PathLike):
        return to_pandas(given)
    cells = files.open_cells(given, options := ReadOptions())
    values = [name for name in cells.columns if name not in _ID_COLUMNS]
    decimal = numbers.choose_decimal(cells, values, options)
    table = {}
    for name in cells.columns:
        if name in values or not cells.is_text(name):
            table[name] = numbers.read_column(cells, name, decimal, ())
        else:
            table[name] = pd.Categorical.from_codes(*cells.distinct(name)).astype(object)
    return pd.DataFrame(table)


def read_static(path: str | os.PathLike[str], options: ReadOptions, ids: pd.Index) -> pd.DataFrame:
    """Read static features, indexed by item, or with the parts of a composite id as columns."""
    options = replace(options, sheet=None, table=None, separator=None, data_row=None)
    cells = files.open_cells(path, options)
    given = listed(options.id_column, cells.columns)
    keys = [key for name in given if (key := match_column(cells.columns, name))]
    by_parts = bool(keys) and len(given) > 1
    free = [name for name in cells.columns if name != "Unnamed: 0"]
    keys = keys or (columns.by_usual_name(cells.columns, columns.ID_NAMES) or free)[:1]
    names = [name for name in free if name not in keys]
    decimal = numbers.choose_decimal(cells, names, options)
    table = {n: numbers.read_column(cells, n, decimal, options.missing_markers) for n in names}
    labels = {key: cells.distinct(key).values.take(cells.filled(key)) for key in keys}
    if by_parts:
        return pd.DataFrame(labels | table)
    # Text does not say whether 7 is a number, so the series' own ids decide.
    id_of_text = {str(item): item for item in ids} if cells.is_text(keys[0]) else {}
    index = pd.Index(
        [id_of_text.get(label, label) for label in labels[keys[0]]], name=columns.ITEM_ID
    )
    return pd.DataFrame(table, index)
