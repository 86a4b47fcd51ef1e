"""Tell long tables from wide ones, and bring either into the long form."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.data import columns
from forecastle.data.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.data.indexing import SINGLE_SERIES_ID, index_table
from forecastle.data.readers import dates
from forecastle.data.readers.options import ReadOptions
from forecastle.data.schema import to_numbers
from forecastle.errors import DataError, some

Arranged = tuple[pd.DataFrame, pd.DataFrame | None]


def period_columns(names: Iterable[Hashable], options: ReadOptions) -> list[Hashable]:
    """The columns whose names are dates, if the table has one column per period."""
    names = list(names)
    periods = [name for name in names if dates.looks_like_date(name)]
    has_time = options.timestamp_column or columns.by_usual_name(names, columns.TIME_NAMES[:3])
    return periods if len(periods) >= 3 and not has_time and options.layout != "long" else []


def arrange(table: pd.DataFrame, options: ReadOptions) -> Arranged:
    """The series as an indexed long table, and any static features that came with them."""
    if periods := period_columns(table.columns, options):
        return _from_period_columns(table, periods, options)
    time_column = dates.find_time_column(table, options.timestamp_column)
    named = [columns.match_column(table.columns, name) for name in options.value_columns]
    id_column = options.id_column
    if id_column is None and options.layout != "wide":
        id_column = columns.find_id_column(table, time_column, exclude=named)
    others = [name for name in table.columns if name != time_column]
    numbers = [name for name in others if columns.is_number(table[name])]
    has_target = any(named) or columns.by_usual_name(others, columns.TARGET_NAMES)
    wide = id_column is None and len(numbers) > 1 and not has_target
    if options.layout == "wide" or (wide and options.layout is None):
        return _from_series_columns(table, time_column, others, numbers), None
    if id_column is None:
        table, id_column = table.assign(**{ITEM_ID: SINGLE_SERIES_ID}), ITEM_ID
    target = columns.match_column(table.columns, TARGET)
    return index_table(table, id_column, time_column).rename(columns={target: TARGET}), None


def _from_series_columns(
    table: pd.DataFrame, time_column: Hashable, others: list[Hashable], series: list[Hashable]
) -> pd.DataFrame:
    if not series:
        raise DataError(f"None of the columns {some(others)} holds numbers.")
    log.note(
        f"Reading a wide table: each of {len(series):,} columns is a series. For one series with "
        'covariates, name the target or pass layout="long".'
    )
    if text := [name for name in others if name not in series]:
        log.note(f"Ignoring the text columns {some(text)}.", warn=True)
    long = {
        ITEM_ID: pd.Index(series).repeat(len(table)),
        TIMESTAMP: pd.concat([table[time_column]] * len(series), ignore_index=True),
        TARGET: table[series].to_numpy(dtype=float, na_value=np.nan).T.ravel(),
    }
    return index_table(pd.DataFrame(long), ITEM_ID, TIMESTAMP)


def _from_period_columns(
    table: pd.DataFrame, periods: list[Hashable], options: ReadOptions
) -> Arranged:
    labels = table.drop(columns=periods)
    if options.id_column is not None:
        candidates = [columns.require_column(labels.columns, options.id_column, "id_column")]
    else:
        candidates = columns.by_usual_name(labels.columns, columns.ID_NAMES) or [
            name for name in labels.columns if labels[name].is_unique and labels[name].notna().all()
        ]
    if not candidates:
        raise DataError(
            "The table has one column per period, but none that names each row. Pass id_column."
        )
    ids = pd.Index(np.asarray(labels[candidates[0]]))
    log.note(f'Reading a wide table: each row is a series, named by "{candidates[0]}".')
    stamps = dates.to_timestamps(pd.Index(periods), "header", options.dayfirst)
    values = [to_numbers(table[name].set_axis(ids)) for name in periods]
    long = {
        ITEM_ID: ids.repeat(len(periods)),
        TIMESTAMP: stamps.take(np.tile(np.arange(len(periods)), len(ids))),
        TARGET: np.column_stack(values).ravel(),
    }
    static = labels.drop(columns=candidates[0]).set_axis(ids.rename(ITEM_ID))
    static = static[~static.index.duplicated()]
    return index_table(pd.DataFrame(long), ITEM_ID, TIMESTAMP), static if static.shape[1] else None


def from_entries(entries: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """A long table from GluonTS entries. Series are numbered from zero."""
    parts = []
    for number, entry in enumerate(entries):
        start = entry.get("start") if isinstance(entry, Mapping) else None
        if not isinstance(start, pd.Period) or np.ndim(entry.get("target", 0)) != 1:
            raise DataError(
                f'Entry {number} must be a dict with a one-dimensional "target" and a '
                'pandas.Period as its "start".'
            )
        stamps = pd.period_range(start, periods=len(entry["target"])).to_timestamp()
        parts.append(pd.DataFrame({ITEM_ID: number, TIMESTAMP: stamps, TARGET: entry["target"]}))
    if not parts:
        raise DataError("The dataset has no entries.")
    return pd.concat(parts, ignore_index=True)
