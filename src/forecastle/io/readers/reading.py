"""A whole reading: cells, their recipe, and the indexed table that follows from the two."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.schema import match_column
from forecastle.errors import DataError, LayoutError
from forecastle.io import indexing
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.order_lines.totals import Source
from forecastle.io.readers import files, weighing
from forecastle.io.readers.cells import Cells, refuse_repeated_names
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import parse, value_names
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
        return _read_file(source, options)
    table = _from_entries(source) if _holds_entries(source) else indexing.to_pandas(source)
    asked = options.id_column, options.timestamp_column, options.aggregate, options.layout
    if indexing.is_ready(table) and all(each is None for each in asked):
        refuse_repeated_names(table)
        return Read(_merged(indexing.in_order(table), options.duplicates))
    return _read_cells(Cells.of(table), options, from_file=False)


def _read_file(path: str | os.PathLike[str], options: ReadOptions) -> Read:
    """The usual reading stands if it makes series. Otherwise all readings are weighed."""
    try:
        with log.held_back():
            return _read_cells(files.open_cells(path, options), options, from_file=True)
    except LayoutError as error:
        tables = {
            tuple(split.items()): partial(files.open_cells, path, replace(options, **split))
            for split in files.other_splits(path, options)
        }
        best = weighing.clear_winner(weighing.weigh(tables, options), error)
    log.note(f"The file makes regular series only with {best.words}, so it is read that way.")
    options = replace(options, **best.choice)
    return _read_cells(files.open_cells(path, options), options, from_file=True)


def _read_cells(cells: Cells, options: ReadOptions, from_file: bool) -> Read:
    recipe = sniff(cells, options, from_file=from_file)
    lines = parse(cells, recipe, value_names(cells, recipe, options))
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
