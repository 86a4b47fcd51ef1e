"""Turn a path or a table into an indexed table: read it, then merge repeats or sum order lines."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.schema import match_column
from forecastle.errors import DataError
from forecastle.io import indexing
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.order_lines import line_columns
from forecastle.io.order_lines.totals import Source
from forecastle.io.readers import engine
from forecastle.io.readers.cells import Cells, refuse_repeated_names
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import parse
from forecastle.io.readers.recipe import Recipe
from forecastle.io.readers.sniff import sniff


@dataclass(frozen=True, eq=False)
class Read:
    table: pd.DataFrame
    static: pd.DataFrame | None = None
    recipe: Recipe | None = None  # None for a table that was indexed already
    source: Source | None = None  # if it was summed from order lines


def read(source: Any, options: ReadOptions) -> Read:
    """From a path, a table or GluonTS entries. A file's repeated timestamps are refused."""
    if isinstance(source, str | os.PathLike):
        return engine.read_best(source, options, partial(_read_cells, from_file=True))
    table = _from_entries(source) if _holds_entries(source) else indexing.to_pandas(source)
    asked = options.id_column, options.timestamp_column, options.aggregate, options.layout
    if indexing.is_ready(table) and all(each is None for each in asked):
        refuse_repeated_names(table)
        return Read(_merged(indexing.in_order(table), options.duplicates))
    return _read_cells(Cells.of(table), options, from_file=False)


def _read_cells(cells: Cells, options: ReadOptions, from_file: bool) -> Read:
    recipe = sniff(cells, options, from_file=from_file)
    wanted = None
    if recipe.aggregate and recipe.layout == "long":
        recipe = replace(recipe, static=line_columns.static_columns(cells, recipe, options))
        wanted = line_columns.value_columns(cells, recipe, options)
    lines = parse(cells, recipe, wanted)
    if from_file and (target := match_column(lines.values.columns, TARGET)) is not None:
        lines = replace(lines, values=lines.values.rename(columns={target: TARGET}, copy=False))
    if not (recipe.aggregate and recipe.freq):
        duplicates = recipe.duplicates or ("error" if from_file else None)
        return Read(_merged(lines.indexed(), duplicates), lines.static, recipe)
    known = [match_column(lines.values.columns, name) for name in options.known]
    source = Source.of(lines, recipe.freq, recipe.aggregate, known)
    return Read(source.totals.copy(), lines.static, recipe, source)


def _merged(table: pd.DataFrame, duplicates: str | None) -> pd.DataFrame:
    return table if duplicates is None else indexing.merge_repeats(table, duplicates)


def _holds_entries(data: object) -> bool:
    is_table = isinstance(data, pd.DataFrame | pd.Series | np.ndarray | Mapping)
    converts = hasattr(data, "to_pandas") or hasattr(data, "compute")
    return isinstance(data, Iterable) and not is_table and not converts


def _from_entries(entries: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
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
