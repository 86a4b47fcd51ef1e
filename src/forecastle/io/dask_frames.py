"""Sample Dask DataFrames and group them by series, whichever partitions their rows lie in."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.schema import match_column
from forecastle.errors import DataError, some
from forecastle.io import columns
from forecastle.io.frame import read_frame
from forecastle.io.ids import spelt_ids
from forecastle.io.readers.cells import combined
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import joined_id
from forecastle.io.readers.recipe import Recipe

_KEY = "forecastle_key"
_MIN_SERIES = 20  # of a sample, however long they are, so that models can be compared


def is_dask(data: object) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def from_pandas(table: pd.DataFrame) -> Any:
    """Make a Dask DataFrame in which columns of objects are not turned into text."""
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(table, 1)


def flat(frame: Any) -> Any:
    """Make a column of the index, if it has a name or holds dates."""
    if frame.index.name is None and frame.index.dtype.kind == "M":
        frame = frame.rename_axis(columns.TIMESTAMP)
    named = frame.index.name is not None and frame.index.name not in frame.columns
    return frame.reset_index() if named else frame


def id_columns(frame: Any, recipe: Recipe | None = None) -> list[Hashable]:
    """Return the recipe's id columns, or else the one with a usual name. No value is read."""
    recalled = [match_column(frame.columns, name) for name in (recipe.ids if recipe else ())]
    if recalled and None not in recalled:
        return recalled
    if len(named := columns.by_usual_name(frame.columns, columns.ID_NAMES)) != 1:
        raise DataError(
            f"It is not clear which of {some(frame.columns)} names the series of this Dask "
            'DataFrame. Call that column "item_id". For a single series, pass .compute().'
        )
    return named


def time_column(frame: Any, recipe: Recipe | None) -> Hashable | None:
    """Return the one column that holds the time, if the names or the types show which it is."""
    recalled = list(recipe.time.columns.values()) if recipe else []
    found = (
        (recalled if set(recalled) <= set(frame.columns) else [])
        or columns.by_usual_name(frame.columns, columns.TIME_NAMES[:-1])
        or [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
    )
    return found[0] if len(found) == 1 else None


def with_parsed_dates(frame: Any, recipe: Recipe | None) -> Any:
    """Convert dates that are text or objects. This computes the distinct values of their column.

    The time zone and the order of day and month depend on all the dates together, so the
    partitions must not each read their own.
    """
    if (name := time_column(frame, recipe)) is None:
        return frame
    kind = frame.dtypes[name]
    is_native = kind.kind == "M" and not isinstance(kind, pd.ArrowDtype)
    if is_native or kind.kind in "iuf" or isinstance(kind, pd.PeriodDtype):
        return frame
    parts = frame[name].map_partitions(_distinct, meta=(name, object))
    if (labels := pd.Index(parts.compute().unique(), object)).empty:
        return frame
    table = pd.DataFrame({_KEY: 0, name: labels.tolist(), columns.TARGET: range(len(labels))})
    options = ReadOptions(_KEY, name, remembered=recipe and Recipe(time=recipe.time))
    with log.verbosity(0):
        read = read_frame(table, options)
    times = pd.Series(read.index.get_level_values(1), labels[read[columns.TARGET].astype(int)])
    meta = frame._meta.copy()
    meta[name] = pd.Series(dtype=times.dtype)
    return frame.map_partitions(_with_times, name, (labels, times.reindex(labels).array), meta=meta)


def value_type(frame: Any, name: Hashable) -> Any:
    """Return the type of a column's values. Where Dask does not know it, some are computed."""
    kind = frame.dtypes[name]
    is_categorical = isinstance(kind, pd.CategoricalDtype)
    if is_categorical and frame[name].cat.known:
        return kind.categories.dtype
    if is_categorical or kind == np.dtype(object):
        some_values = frame[name].map_partitions(_distinct, 1, meta=(name, object)).compute()
        return some_values.infer_objects().dtype
    return kind


def sample(frame: Any, ids: list[Hashable], rows: int, scheduler: Any) -> tuple[Any, int]:
    """Return whole series with about so many rows as a pandas table, and the frame's row count.

    They are chosen by their ids alone, so neither the partitions nor the order of rows matter.
    """
    import dask

    keys = frame[ids].map_partitions(_keys, ids, meta=(_KEY, np.uint64))
    lowest = keys.map_partitions(lambda part: part.drop_duplicates().nsmallest(_MIN_SERIES))
    total, lowest = dask.compute(keys.size, lowest, scheduler=scheduler)
    if total > rows:
        limit = max(np.uint64(rows / total * 2**64), np.unique(lowest)[:_MIN_SERIES][-1])
        frame = frame.map_partitions(lambda part: part[_keys(part, ids) <= limit], meta=frame._meta)
    return plain(frame.compute(scheduler=scheduler), ids), total


def whole_series(frame: Any, ids: list[Hashable], count: int) -> list[Any]:
    """Return ``count`` delayed tables, each with all the rows of some series.

    For the same ``count``, a series lies in the same table whichever frame it is from.
    """
    meta = frame._meta.assign(**{_KEY: np.uint64(0)})
    keyed = frame.map_partitions(lambda part: part.assign(**{_KEY: _keys(part, ids)}), meta=meta)
    return list(keyed.shuffle(_KEY, npartitions=count, ignore_index=True).to_delayed())


def plain(table: pd.DataFrame, ids: list[Hashable]) -> pd.DataFrame:
    """Drop the shuffle key, and undo Dask's conversion of Python objects to text."""
    table = table.drop(columns=_KEY, errors="ignore").reset_index(drop=True)
    for name in table.columns[[isinstance(dtype, pd.StringDtype) for dtype in table.dtypes]]:
        values = table[name].astype(object)
        # pandas keeps a boolean column as objects once it has a blank.
        if name not in ids and values.dropna().isin(["True", "False"]).all():
            values = values.map({"True": True, "False": False}).astype(object)
        table[name] = values.where(values.notna(), None)
    return table


def _distinct(column: pd.Series, most: int | None = None) -> pd.Series:
    return column.dropna().drop_duplicates().iloc[:most].astype(object)


def _with_times(table: pd.DataFrame, name: Hashable, lookup: tuple[pd.Index, Any]) -> pd.DataFrame:
    """Replace each label by its time. A row whose label stands for a total is dropped."""
    (labels, times), table = lookup, table.copy(deep=False)
    positions = labels.get_indexer(pd.Index(table[name].astype(object), object))
    table[name] = times.take(positions, allow_fill=True)
    return table[table[name].notna().to_numpy() | (positions < 0)]


def _keys(table: pd.DataFrame, ids: list[Hashable]) -> pd.Series:
    """Hash each row's id. Neither its type matters, nor whether its parts are joined already."""
    series, first = combined([pd.factorize(table[name])[0] for name in ids])
    parts = [spelt_ids(table[name].iloc[first]) for name in ids]
    labels = list(map(joined_id, zip(*parts, strict=True))) if len(ids) > 1 else parts[0]
    hashes = pd.util.hash_array(np.array(labels, object), categorize=False)
    return pd.Series(hashes[series], table.index)
