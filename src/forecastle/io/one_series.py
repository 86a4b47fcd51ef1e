"""A fast path for a server's usual request: one sorted series with typed columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from forecastle.io.columns import ITEM_ID
from forecastle.io.indexing import INDEX_NAMES, Rows
from forecastle.io.readers.recipe import Recipe


def rows_of_one_series(table: Any, recipe: Recipe | None) -> Rows | None:
    """Return the rows that the full reader would find, or None if that reader is needed."""
    if type(table) is not pd.DataFrame or recipe is None or not _only_names_columns(recipe):
        return None
    keys, names = (recipe.ids[0], recipe.time.columns["date"]), table.columns.tolist()
    if len(set(names)) < len(names) or table.index.names != [None] or not len(table):
        return None
    if set(names) & {*keys, *INDEX_NAMES} != set(keys):
        return None
    ids, times = table[keys[0]].values, table[keys[1]].array
    if times.dtype != "datetime64[ns]" or not _is_one_id(ids):
        return None
    if times.isna()[0] or not (times.asi8[1:] > times.asi8[:-1]).all():
        return None
    item, bounds = pd.Index(ids[:1], name=ITEM_ID, copy=True), np.array([0, len(table)])
    return Rows(item, bounds, pd.DatetimeIndex(times), np.arange(len(table)), slice(None))


def _only_names_columns(recipe: Recipe) -> bool:
    is_long = recipe.layout == "long" and len(recipe.ids) == 1
    repairs = recipe.aggregate or recipe.missing or recipe.codes
    return is_long and list(recipe.time.columns) == ["date"] and not repairs


def _is_one_id(ids: Any) -> bool:
    if not isinstance(ids, np.ndarray):
        return False
    if ids.dtype.kind == "i":
        return bool((ids == ids[0]).all())
    return all(type(label) is str and label == ids[0] for label in ids)
