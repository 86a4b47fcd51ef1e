"""Give a plain table the (item_id, timestamp) index, and find its series without grouping."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.schema import match_column
from forecastle.core.timeaxis import Placement, TimeAxis, as_stamps, iso
from forecastle.errors import DataError, check_choice, option, some
from forecastle.io import columns, frequency
from forecastle.io.columns import ITEM_ID, TIMESTAMP
from forecastle.io.ids import id_mismatch_hint

INDEX_NAMES = [ITEM_ID, TIMESTAMP]
SINGLE_SERIES_ID = "series"


@dataclass(frozen=True)
class Rows:
    """The series of an indexed table, in order of first appearance, each sorted by time."""

    ids: pd.Index
    bounds: np.ndarray  # [series + 1]
    times: pd.DatetimeIndex  # each once, and in order
    codes: np.ndarray  # [row], of the times, in the sorted order
    order: np.ndarray | slice  # takes the table's rows into the sorted order

    @classmethod
    def of(cls, index: pd.MultiIndex) -> Rows:
        (series, codes), times = index.codes, as_stamps(index.levels[1])
        if not times.is_monotonic_increasing:
            codes, times = sorted_levels(codes, times)
        first, falling = _run_starts(series), codes[1:] < codes[:-1]
        falling[first[1:] - 1] = False
        order: np.ndarray | slice = slice(None)
        if falling.any() or len(pd.unique(series[first])) < len(first):
            order = np.lexsort((codes, pd.factorize(series)[0].astype(series.dtype)))
            series, codes = series[order], codes[order]
            first = _run_starts(series)
        ids = index.levels[0].take(series[first])
        return cls(ids, np.append(first, len(codes)), times, codes, order)

    @cached_property
    def stamps(self) -> pd.DatetimeIndex:
        """The timestamp of each row, in the sorted order."""
        return self.times.take(self.codes)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.bounds)

    @property
    def ends(self) -> np.ndarray:
        """The sorted positions of each series' first and last row, as ``[2, series]``."""
        return np.array([self.bounds[:-1], self.bounds[1:] - 1])

    @cached_property
    def pattern(self) -> Rows:
        """The first series alone, if all series have its timestamps, and otherwise all series."""
        if len(self.ids) < 2 or (self.lengths != self.bounds[1]).any():
            return self
        grid = self.codes.reshape(len(self.ids), -1)
        if (grid != grid[0]).any():
            return self
        return Rows(self.ids[:1], self.bounds[:2], self.times, grid[0], slice(None))

    def place(self, axis: TimeAxis) -> Placement:
        return axis.place(self.stamps, self.bounds)

    def infer_axis(self) -> tuple[TimeAxis, Placement] | None:
        return frequency.infer_axis(self.stamps, self.bounds)

    def repeats(self) -> np.ndarray:
        """Return the sorted positions of the rows that repeat the timestamp before them."""
        same = self.codes[1:] == self.codes[:-1]
        same[self.bounds[1:-1] - 1] = False
        return np.flatnonzero(same) + 1

    def describe(self, row: int) -> tuple[object, str]:
        """Return the id and the date of a sorted row."""
        return self.ids[np.searchsorted(self.bounds, row, side="right") - 1], iso(self.stamps[row])

    def refuse_repeats(self) -> None:
        if (repeats := self.repeats()).size:
            item, date = self.describe(repeats[0])
            more = f" ({len(repeats):,} repeats in all)" if len(repeats) > 1 else ""
            raise DataError(
                f'Series "{item}" has more than one row for {date}{more}. Remove the extra rows, '
                f'or read the data with {option("duplicates", "sum")}, "mean" or "last". If they '
                f"are orders or events, use {option('from_transactions')}."
            )


def _run_starts(codes: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.concatenate([codes[:1] >= 0, codes[1:] != codes[:-1]]))


def index_of(ids: Any, times: Any) -> pd.MultiIndex:
    """Make the index of a frame from the id and the time of each row."""
    return pd.MultiIndex.from_arrays([ids, times], names=INDEX_NAMES)


def is_indexed(table: object) -> bool:
    return (
        isinstance(table, pd.DataFrame)
        and list(table.index.names) == INDEX_NAMES
        and table.index.levels[1].dtype.kind in "Mi"
    )


def to_pandas(table: Any) -> pd.DataFrame:
    """Convert a pandas, polars or Arrow table, without importing polars."""
    if isinstance(table, pd.Series):
        return table.to_frame(columns.TARGET if table.name is None else table.name)
    if isinstance(table, pd.DataFrame):
        return pd.DataFrame(table)
    if type(table).__name__ == "LazyFrame":
        table = table.collect()
    if type(table).__module__.startswith("dask"):
        raise DataError(
            "A Dask DataFrame is read only as the data of fit, predict and backtest, and as the "
            "known covariates beside it. Here, pass the series that you need, made with .compute()."
        )
    if hasattr(table, "to_pandas"):
        return table.to_pandas()
    raise DataError(
        f"Expected a pandas, polars or Arrow table, or a path; got a {type(table).__name__}."
    )


def with_one_type_per_column(table: pd.DataFrame) -> pd.DataFrame:
    """Spell the column names as text, and any column that mixes numbers and text.

    The aggregates of numbered series have names. Only pandas can hold both in one column.
    """
    mixed = [name for name in table if "mixed" in pd.api.types.infer_dtype(table[name])]
    return table.astype(dict.fromkeys(mixed, str)).rename(columns=str)


def is_ready(table: pd.DataFrame) -> bool:
    """Tell whether a table is indexed by plain ids and nanoseconds, none of them missing."""
    if not is_indexed(table):
        return False
    ids, times = table.index.levels
    plain = getattr(times, "unit", None) == "ns" and not isinstance(ids, pd.CategoricalIndex)
    return plain and all(level.min(initial=0) >= 0 for level in table.index.codes)


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Put each series' rows together, and sort them by time."""
    order = Rows.of(table.index).order
    return table if isinstance(order, slice) else table.iloc[order]


def time_zone(table: pd.DataFrame) -> Any:
    return getattr(table.index.levels[1], "tz", None)


def index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    index = table.index
    if index.names == [None] and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        table = table.rename_axis(TIMESTAMP)
    elif index.names == [None, None]:
        table = table.rename_axis(INDEX_NAMES)
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.reset_index(named) if named else table


def sort_order(labels: pd.Index) -> np.ndarray:
    """Return the order that sorts the labels. Python sorts text faster than NumPy does."""
    if labels.dtype != object:
        return labels.argsort()
    items = labels.tolist()
    return np.array(sorted(range(len(items)), key=items.__getitem__), int)


def sorted_levels(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Sort a level and recode it, since pandas slices by label only in sorted levels."""
    try:
        order = sort_order(labels)
    except TypeError:
        return codes, labels
    return np.argsort(order).astype(np.int32)[codes], labels.take(order)


def merge_repeats(table: pd.DataFrame, how: str) -> pd.DataFrame:
    """Merge rows of one series and timestamp. Text columns keep their last value."""
    check_choice("value for duplicates", how, ("error", "sum", "mean", "last"))
    rows = Rows.of(table.index)
    if how == "error":
        rows.refuse_repeats()
    if not (count := len(rows.repeats())):
        return table
    groups = table.groupby(level=INDEX_NAMES, sort=False)
    merged = groups.last()
    numbers = columns.number_columns(table)
    if how != "last":
        merged[numbers] = (
            groups[numbers].sum(min_count=1) if how == "sum" else groups[numbers].mean()
        )
    log.note(f"Merged {count:,} rows that repeated a timestamp ({option('duplicates', how)}).")
    return merged


def index_static(static: pd.DataFrame, ids: pd.Index, id_column: Hashable | None) -> pd.DataFrame:
    """Index static features by item, and check that every series has one row."""
    usual = columns.by_usual_name(static.columns, columns.ID_NAMES)
    if (given := match_column(static.columns, id_column)) is not None:
        static = static.set_index(given)
    elif usual and static.index.name != ITEM_ID:
        static = static.set_index(usual[0])
    if isinstance(static.index, pd.CategoricalIndex):
        static = static.set_axis(static.index.astype(static.index.categories.dtype))
    if repeated := list(static.index[static.index.duplicated()].unique()):
        raise DataError(f"The static features have several rows for {some(repeated)}. Keep one.")
    if len(missing := ids[static.index.get_indexer(ids) < 0]):
        raise DataError(
            f"The static features have no row for {some(missing)}."
            + (id_mismatch_hint(ids, static.index) or " Add one per series, keyed by item_id.")
        )
    return static.rename_axis(ITEM_ID)
