"""The tables that planning takes, checked and turned into arrays."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError, some
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP, is_number
from forecastle.io.frame import as_frame
from forecastle.io.indexing import Rows, to_pandas
from forecastle.io.lifecycle import spelt_ids
from forecastle.io.plain_tables import read_plain

_MAX_AMOUNT = 10**15  # A float counts whole units exactly up to about nine times this.


def plain_table(
    given: Any, role: str, required: tuple[str, ...], optional: tuple[str, ...] = ()
) -> pd.DataFrame:
    """From a table or a file, with the wanted columns under their usual spelling."""
    table = read_plain(given) if isinstance(given, str | os.PathLike) else to_pandas(given)
    table = table.reset_index(
        [name for name in table.index.names if name and name not in table.columns]
    )
    table = table.rename(columns=lambda name: match_column((*required, *optional), name) or name)
    for name in required:
        require_column(table.columns, name, f"column of {role}")
    return table.reset_index(drop=True)


def places(ids: pd.Index, wanted: pd.Series, role: str, among: str) -> np.ndarray:
    """A file spells every id as text, so 7 and "7" are the same item."""
    found = ids.get_indexer(wanted)
    if (found < 0).any():
        found = spelt_ids(ids).get_indexer(spelt_ids(pd.Index(wanted)))
    if (found < 0).any():
        raise DataError(f"{role} names {some(wanted[found < 0].unique())}, which {among}.")
    return np.asarray(found)


def amounts(table: pd.DataFrame, name: str, default: Any = None) -> np.ndarray:
    """A column of numbers that are not negative. A blank cell has the default, or is NaN."""
    column = table[name] if name in table else pd.Series(np.nan, table.index)
    column = column.astype(object).where(column.notna(), default)
    # A Python integer can be too large for a float, and pandas then raises OverflowError.
    capped = column.map(
        lambda cell: max(-1, min(cell, _MAX_AMOUNT + 1)) if type(cell) is int else cell
    )
    values = pd.to_numeric(capped, errors="coerce").to_numpy(float, na_value=np.nan)
    refuse(
        table,
        (~(values >= 0) | np.isinf(values)) & column.notna().to_numpy(),
        f"a {name} that is not a number of at least 0",
        column,
    )
    refuse(table, values > _MAX_AMOUNT, f"a {name} above the limit of {_MAX_AMOUNT:.0e}", column)
    return values


def refuse(table: pd.DataFrame, bad: np.ndarray, what: str, column: Any = None) -> None:
    if bad.any():
        got = "" if column is None else f": {np.asarray(column, object)[bad.argmax()]!r}"
        raise DataError(f'The item "{table[ITEM_ID].iloc[bad.argmax()]}" has {what}{got}.')


def times_like(column: pd.Series, times: pd.Index) -> pd.Index:
    """Dates without a time zone are taken to be in that of ``times``."""
    if not isinstance(times, pd.DatetimeIndex):
        return pd.Index(pd.to_numeric(column, errors="coerce"))
    stamps = pd.DatetimeIndex(pd.to_datetime(column, errors="coerce", format="ISO8601"))
    return stamps.tz_localize(times.tz) if stamps.tz is None else stamps.tz_convert(times.tz)


@dataclass(frozen=True, eq=False)
class Paths:
    ids: pd.Index
    times: pd.Index  # the distinct ones, sorted
    steps: np.ndarray  # [item, step], as places in ``times``
    values: np.ndarray  # [item, step, sample]

    @classmethod
    def of(cls, given: Any) -> Paths:
        frame = as_frame(given)
        if TARGET in frame.columns:
            raise DataError(
                "These paths are of several targets. Pass the rows of one, without that column."
            )
        if (
            not len(frame)
            or "mean" in frame.columns
            or not all(is_number(frame[n]) for n in frame.columns)
        ):
            raise DataError(
                "paths must be the result of sample_paths, with a column for each sample."
            )
        rows = Rows.of(frame.index)
        rows.refuse_repeats()
        if (odd := rows.lengths != rows.lengths.max()).any():
            raise DataError(f"The paths of {some(rows.ids[odd])} have fewer steps than the others.")
        codes, times = frame.index.get_level_values(TIMESTAMP)[rows.order].factorize(sort=True)
        shape = len(rows.ids), rows.lengths[0]
        values = frame.to_numpy(float)[rows.order].reshape(*shape, -1)
        # A step that is blank in every path lies outside the item's schedule, and has no demand.
        is_off = np.isnan(values).all(axis=2, keepdims=True)
        return cls(rows.ids, times, codes.reshape(shape), np.where(is_off, 0, values))

    def arrivals(self, incoming: Any) -> np.ndarray:
        """``[item, step]``. What is overdue comes with the first step, and what is due between two
        steps with the later one."""
        arriving = np.zeros(self.steps.shape)
        if incoming is None:
            return arriving
        table = plain_table(incoming, "incoming", (ITEM_ID, TIMESTAMP, "quantity"))
        if not len(table):
            return arriving
        item = places(self.ids, table[ITEM_ID], "incoming", "has no paths")
        due, quantity = times_like(table[TIMESTAMP], self.times), amounts(table, "quantity")
        refuse(table, np.asarray(due.isna()), "an incoming order without a date", table[TIMESTAMP])
        refuse(table, np.isnan(quantity), "an incoming order without a quantity")
        step = (self.steps[item] < self.times.searchsorted(due)[:, None]).sum(1)
        inside = step < self.steps.shape[1]
        np.add.at(arriving, (item[inside], step[inside]), quantity[inside])
        return arriving
