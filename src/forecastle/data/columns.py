"""Decide which column of a table holds the ids, the timestamps and the target."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

import pandas as pd
from pandas.api import types

from forecastle import log
from forecastle.errors import DataError, some, unknown_name

ITEM_ID, TIMESTAMP, TARGET = "item_id", "timestamp", "target"

# Each role has tiers of names. A name from an earlier tier wins; two from one tier are ambiguous.
ID_NAMES = (
    ("itemid",),
    ("uniqueid", "seriesid", "timeseriesid", "tsid"),
    ("id", "item", "series", "seriesname", "sku"),
)
TIME_NAMES = (
    ("timestamp",),
    ("ds", "datetime"),
    ("date", "datum", "fecha"),
    ("time", "period", "day", "week", "month", "quarter", "year"),
)
TARGET_NAMES = (("target",), ("y",), ("value", "sales", "demand", "quantity", "qty", "units"))


def fold(name: object) -> str:
    return re.sub(r"[\s_.-]+", "", str(name)).casefold()


def is_usual_name(name: object, tiers: Sequence[Sequence[str]]) -> bool:
    return any(fold(name) in tier for tier in tiers)


def by_usual_name(columns: Iterable[Hashable], tiers: Sequence[Sequence[str]]) -> list[Hashable]:
    names = list(columns)
    for tier in tiers:
        if found := [name for name in names if fold(name) in tier]:
            return found
    return []


def match_column(columns: Iterable[Hashable], wanted: Hashable) -> Hashable | None:
    """The column of that name, or the only one that differs from it in case or spacing alone."""
    names = list(columns)
    if wanted in names:
        return wanted
    alike = [name for name in names if fold(name) == fold(wanted)]
    return alike[0] if len(alike) == 1 else None


def require_column(columns: Iterable[Hashable], wanted: Hashable, role: str) -> Hashable:
    names = list(columns)
    if (found := match_column(names, wanted)) is None:
        raise DataError(unknown_name(role, wanted, names))
    return found


def only_candidate(candidates: Sequence[Hashable], role: str, argument: str) -> Hashable:
    if len(candidates) > 1:
        raise DataError(f"Any of {some(candidates)} could be the {role} column. Pass {argument}.")
    if candidates[0] not in (ITEM_ID, TIMESTAMP, TARGET):
        log.note(f'Using "{candidates[0]}" as the {role} column.')
    return candidates[0]


def is_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype)


def find_id_column(
    table: pd.DataFrame, time_column: Hashable, exclude: Iterable[Hashable] = ()
) -> Hashable | None:
    """A usual name, else the one column that tells equal timestamps apart. None: one series."""
    others = [name for name in table.columns if name not in (time_column, *exclude)]
    if named := by_usual_name(others, ID_NAMES):
        return only_candidate(named, "id", "id_column")
    text = [name for name in others if not is_number(table[name])]
    repeats = table[time_column].duplicated()
    if not repeats.any():
        # Series that follow one another in time: each label fills one unbroken run of rows.
        runs = [
            name
            for name in text
            if (table[name] != table[name].shift()).sum() == table[name].nunique() <= len(table) / 3
        ]
        if several := [name for name in runs if table[name].nunique() > 1]:
            log.note(f"Reading one series. If {some(several)} holds ids, pass id_column.")
        return None
    whole = [
        name
        for name in others
        if types.is_integer_dtype(table[name].dtype)
        and not is_usual_name(name, TARGET_NAMES)
        and len(others) > 1
    ]
    for group in (text, whole):
        # An id repeats over time, and leaves at most a few stray duplicates of a timestamp.
        fitting = [
            name
            for name in group
            if table[name].nunique() <= max(len(table) // 2, 1)
            and table.duplicated([name, time_column]).sum() <= repeats.sum() // 10
            and (
                group is text
                or table[name].nunique() <= 2 * table[time_column].value_counts().max()
            )
        ]
        if fitting:
            return only_candidate(fitting, "id", "id_column")
    if text and repeats.mean() > 0.2:
        raise DataError(
            f"Timestamps repeat, and none of {some(text)} tells the series apart. Pass id_column; "
            "if several columns make up the id, join them into one first."
        )
    return None


def find_target(table: pd.DataFrame, target: Hashable, known: Iterable[Hashable]) -> Hashable:
    """The named column; while the name is the default, a usual name or the only number."""
    if target != TARGET or match_column(table.columns, target) is not None:
        return require_column(table.columns, target, "target column")
    taken = {match_column(table.columns, name) for name in known}
    free = [name for name in table.columns if name not in taken]
    candidates = by_usual_name(free, TARGET_NAMES) or [n for n in free if is_number(table[n])]
    if not candidates:
        raise DataError(
            f"There is no numeric column to forecast among {some(table.columns) or 'the columns'}. "
            "Pass target."
        )
    advice = "target, or use TimeSeriesDataFrame.from_wide if each column is a series"
    return only_candidate(candidates, "target", advice)
