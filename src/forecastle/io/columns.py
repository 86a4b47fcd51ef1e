"""The usual names of columns, and the choice of the target among them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import pandas as pd
from pandas.api import types

from forecastle import log
from forecastle.core.schema import fold, match_column, require_column
from forecastle.errors import DataError, MissingColumnError, option, some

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


def is_usual_name(name: object, tiers: Sequence[Sequence[str]]) -> bool:
    return any(fold(name) in tier for tier in tiers)


def by_usual_name(columns: Iterable[Hashable], tiers: Sequence[Sequence[str]]) -> list[Hashable]:
    names = list(columns)
    for tier in tiers:
        if found := [name for name in names if fold(name) in tier]:
            return found
    return []


def only_candidate(candidates: Sequence[Hashable], role: str, argument: str) -> Hashable:
    if len(candidates) > 1:
        raise DataError(f"Any of {some(candidates)} could be the {role} column. Pass {argument}.")
    if candidates[0] not in (ITEM_ID, TIMESTAMP, TARGET):
        log.note(f'Using "{candidates[0]}" as the {role} column.')
    return candidates[0]


def as_text(label: object) -> str:
    """Spell a label. 1 and 1.0 are alike, since a blank turns a column's integers into floats."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def is_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def number_columns(table: pd.DataFrame) -> list[Hashable]:
    return [name for name in table if is_number(table[name])]


def find_target(table: pd.DataFrame, target: Hashable, known: Iterable[Hashable]) -> Hashable:
    """Return the target column.

    If the default name "target" is absent, a usual name is taken, or else the only numeric column.
    """
    if target != TARGET or match_column(table.columns, target) is not None:
        return require_column(table.columns, target, "target column")
    taken = {match_column(table.columns, name) for name in known}
    free = [name for name in table if name not in taken]
    numeric = [name for name in free if is_number(table[name])]
    candidates = by_usual_name(free, TARGET_NAMES) or numeric
    if not candidates:
        raise MissingColumnError(
            f"There is no numeric column to forecast among {some(table.columns) or 'the columns'}. "
            f"Pass {option('target')}."
        )
    advice = f"{option('target')}, or use {option('from_wide')} if each column is a series"
    found = only_candidate(candidates, "target", advice)
    if others := [name for name in numeric if name != found]:
        log.note(
            f'"{found}" is forecast because of its name, though {some(others)} could be too. '
            f"Pass {option('target')} to choose.",
            warn=True,
        )
    return found
