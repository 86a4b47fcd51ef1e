"""Dask DataFrames, whose series may lie in any partition: samples of them, and whole series."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.schema import match_column
from forecastle.errors import DataError, some
from forecastle.io import columns
from forecastle.io.readers.recipe import Recipe

_KEY = "forecastle_key"
_MIN_SERIES = 20  # of a sample, however long they are, so that models can be compared


def is_dask(data: object) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def flat(frame: Any) -> Any:
    """With a named index as a column."""
    named = frame.index.name is not None and frame.index.name not in frame.columns
    return frame.reset_index() if named else frame


def id_columns(frame: Any, recipe: Recipe | None = None) -> list[Hashable]:
    """Those of the recipe, or the one with a usual name. No value is read to find them."""
    recalled = [match_column(frame.columns, name) for name in (recipe.ids if recipe else ())]
    if recalled and None not in recalled:
        return list(recalled)
    if len(named := columns.by_usual_name(frame.columns, columns.ID_NAMES)) != 1:
        raise DataError(
            f"Which of {some(frame.columns)} names the series of this Dask DataFrame is not "
            'plain. Call that column "item_id". For a single series, pass .compute().'
        )
    return named


def sample(frame: Any, ids: Sequence[Hashable], rows: int, scheduler: Any) -> tuple[Any, int]:
    """Whole series with about so many rows, as a pandas table; and the rows of the whole frame.

    They are chosen by their ids alone, so neither the partitions nor the order of rows matter.
    """
    import dask

    tallies = [dask.delayed(_tally)(part, list(ids)) for part in frame[list(ids)].to_delayed()]
    sizes, lowest = zip(*dask.compute(*tallies, scheduler=scheduler), strict=True)
    if (total := sum(sizes)) > rows:
        least = np.unique(np.concatenate(lowest))[:_MIN_SERIES][-1]
        limit = max(np.uint64(rows / total * 2**64), least)
        frame = frame.map_partitions(_up_to, list(ids), limit, meta=frame._meta)
    return plain(frame.compute(scheduler=scheduler)), total


def whole_series(frame: Any, ids: Sequence[Hashable], count: int) -> list[Any]:
    """Delayed tables, each with all the rows of some series.

    For the same ``count``, a series lies at the same position whichever frame it is from.
    """
    meta = frame._meta.assign(**{_KEY: np.empty(0, np.uint64)})
    keyed = frame.map_partitions(_keyed, list(ids), meta=meta)
    return list(keyed.shuffle(_KEY, npartitions=count, ignore_index=True).to_delayed())


def plain(table: pd.DataFrame) -> pd.DataFrame:
    """Without our key, and with the text that Dask has converted as Python's strings again."""
    table = table.drop(columns=_KEY, errors="ignore").reset_index(drop=True)
    for name in table.columns[[isinstance(each, pd.StringDtype) for each in table.dtypes]]:
        table[name] = table[name].astype(object).where(table[name].notna(), None)
    return table


def _keys(table: pd.DataFrame, ids: list[Hashable]) -> np.ndarray:
    """A hash of each row's id, which is the same for any type that the id is stored as."""
    keys = np.zeros(len(table), np.uint64)
    for name in ids:
        codes, values = pd.factorize(table[name], use_na_sentinel=False)
        labels = np.array([str(each) for each in values], object)
        keys = pd.util.hash_array(keys) ^ pd.util.hash_array(labels, categorize=False)[codes]
    return keys


def _tally(table: pd.DataFrame, ids: list[Hashable]) -> tuple[int, np.ndarray]:
    return len(table), np.sort(pd.unique(_keys(table, ids)))[:_MIN_SERIES]


def _up_to(table: pd.DataFrame, ids: list[Hashable], limit: np.uint64) -> pd.DataFrame:
    return table[_keys(table, ids) <= limit]


def _keyed(table: pd.DataFrame, ids: list[Hashable]) -> pd.DataFrame:
    return table.assign(**{_KEY: _keys(table, ids)})
