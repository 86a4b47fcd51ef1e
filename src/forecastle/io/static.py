"""Match a user's table of static features to the series."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from forecastle.io import indexing
from forecastle.io.columns import ITEM_ID
from forecastle.io.plain_tables import read_static
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import joined_id
from forecastle.io.readers.recipe import Recipe


def read_static_features(
    given: Any,
    ids: pd.Index,
    present: pd.DataFrame | None,
    recipe: Recipe | None,
    options: ReadOptions,
) -> pd.DataFrame:
    """Return the static features by item. The parts of a composite id come first."""
    parts = list(recipe.ids) if recipe is not None and len(recipe.ids) > 1 else []
    if isinstance(given, str | os.PathLike):
        given = read_static(given, replace(options, id_column=parts or options.id_column), ids)
    table = indexing.to_pandas(given)
    if parts and set(parts) <= set(table.columns):
        joined = pd.Index(map(joined_id, table[parts].itertuples(index=False)), name=ITEM_ID)
        table = table.drop(columns=parts).set_axis(joined)
    id_columns = present.filter(parts) if parts and present is not None else None
    keys = [name for name in parts if name in table.columns or name == table.index.name]
    if id_columns is not None and keys:  # features of the shop alone, say
        table = table.reset_index() if table.index.name in keys else table
        merged = id_columns.astype(str).merge(
            table.astype(dict.fromkeys(keys, str)), "left", keys, validate="m:1"
        )
        table = merged.drop(columns=parts).set_axis(id_columns.index)
    table = indexing.index_static(table, ids, None if parts else options.id_column).copy()
    return table if id_columns is None else id_columns.join(table)
