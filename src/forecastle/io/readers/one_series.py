"""The short way for a server's request: one typed, sorted series in the usual columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from forecastle.io.indexing import INDEX_NAMES
from forecastle.io.readers.recipe import Recipe


def read_one_series(table: Any, recipe: Recipe | None) -> pd.DataFrame | None:
    """What the whole reading would give, or None if there is anything to decide or to repair."""
    if type(table) is not pd.DataFrame or recipe is None or not _only_names_columns(recipe):
        return None
    id_name, time_name = recipe.ids[0], recipe.time.columns["date"]
    names = list(table.columns)
    others = [name for name in names if name not in (id_name, time_name)]
    if len(set(others)) != len(names) - 2 or not {id_name, time_name} <= set(names):
        return None
    if table.empty or table.index.names != [None] or set(others) & set(INDEX_NAMES):
        return None
    ids, times = table[id_name].values, table[time_name].array
    if times.dtype != "datetime64[ns]" or not _is_one_id(ids):
        return None
    if times.isna()[0] or not (times.asi8[1:] > times.asi8[:-1]).all():
        return None
    index = pd.MultiIndex(
        levels=[pd.Index(ids[:1]), pd.DatetimeIndex(times, copy=True)],
        codes=[np.zeros(len(table), np.int8), np.arange(len(table))],
        names=INDEX_NAMES,
        verify_integrity=False,
    )
    return pd.DataFrame({name: table[name].array for name in others}, index, copy=False)


def _only_names_columns(recipe: Recipe) -> bool:
    is_long = recipe.layout == "long" and len(recipe.ids) == 1
    repairs = recipe.aggregate or recipe.missing or recipe.codes
    return is_long and list(recipe.time.columns) == ["date"] and not repairs


def _is_one_id(ids: Any) -> bool:
    if not isinstance(ids, np.ndarray):
        return False
    if ids.dtype.kind == "i":
        return bool((ids == ids[0]).all())
    return all(type(each) is str and each == ids[0] for each in ids)
