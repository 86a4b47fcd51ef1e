"""Turn a path or a table into an indexed table: read it, then merge repeats or sum order lines."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.schema import fold, match_column
from forecastle.errors import DataError, option, some
from forecastle.io import columns, indexing
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.order_lines import line_columns
from forecastle.io.order_lines.totals import Source
from forecastle.io.readers import files, numbers
from forecastle.io.readers.cells import Cells, NoRowsError, refuse_repeated_names
from forecastle.io.readers.id_columns import Ids, choose_ids
from forecastle.io.readers.layout import choose_recipe
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.parse import parse
from forecastle.io.readers.recipe import Recipe

_GROUP_NAMES = (("product", "article"), ("category", "store", "shop"))  # of order lines
_ROWS_PER_SERIES = 20  # with fewer lines for each of its values, an "id" numbers the orders


@dataclass(frozen=True, eq=False)
class Read:
    """An indexed table, with what was learnt while reading it."""

    table: pd.DataFrame
    static: pd.DataFrame | None = None
    recipe: Recipe | None = None  # None for a table that was indexed already
    source: Source | None = None  # if it was summed from order lines


def read(source: Any, options: ReadOptions) -> Read:
    """Read a path, a table or GluonTS entries. A file's repeated timestamps are refused."""
    if isinstance(source, str | os.PathLike):
        return _read_cells(files.open_cells(source, options), options, from_file=True)
    table = _from_entries(source) if _holds_entries(source) else indexing.to_pandas(source)
    asked = options.id_column, options.timestamp_column, options.aggregate, options.layout
    if indexing.is_ready(table) and all(option is None for option in asked):
        refuse_repeated_names(table)
        return Read(_merged(indexing.in_order(table), options.duplicates))
    return _read_cells(Cells.of(table), options, from_file=False)


def _read_cells(cells: Cells, options: ReadOptions, from_file: bool) -> Read:
    """Choose a recipe for the cells and follow it. Then merge repeats, or sum order lines."""
    if from_file and not len(cells):
        raise NoRowsError(list(cells.columns))
    options = _with_remembered(cells, options)
    id_chooser = _groups_of_lines if options.aggregate else choose_ids
    recipe = choose_recipe(cells, options, from_file, id_chooser)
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


def _with_remembered(cells: Cells, options: ReadOptions) -> ReadOptions:
    """Merge and sum rows as the last time, if the table has the same columns for the time."""
    if (last := options.remembered) is None:
        return options
    if not set(last.time.columns.values()) <= set(cells.columns):
        return replace(options, remembered=replace(last, aggregate=None, layout="long"))
    if options.duplicates in (None, "error") and last.duplicates not in (None, "error"):
        options = replace(options, duplicates=last.duplicates)
    if options.aggregate is None and last.aggregate is not None:
        options = replace(options, aggregate=last.aggregate, freq=last.freq)
    kept_totals = last.layout != "long" and not last.drops_totals
    return replace(options, keep_totals=options.keep_totals or kept_totals)


def _groups_of_lines(
    cells: Cells, names: list[Hashable], times: np.ndarray, options: ReadOptions
) -> Ids:
    """Choose the ids of order lines. Any label would do, so only a usual name is taken."""
    if options.recalled("aggregate") and not options.recalled("ids"):
        return ()
    if options.duplicates:
        return choose_ids(cells, names, times, options)
    usual = [
        name
        for name in columns.by_usual_name(names, columns.ID_NAMES)
        if fold(name) != "id" or len(cells.distinct(name).values) < len(cells) / _ROWS_PER_SERIES
    ]
    found = tuple(usual or columns.by_usual_name(names, _GROUP_NAMES))
    if others := [n for n in names if n not in found and not numbers.is_numeric(cells, n)]:
        choice = f"A series for each {some(found)}" if found else "One series of all rows"
        log.note(
            f"{choice}. To group by any of {some(others)}, pass {option('id_column')}.", warn=True
        )
    return found


def _merged(table: pd.DataFrame, duplicates: str | None) -> pd.DataFrame:
    return table if duplicates is None else indexing.merge_repeats(table, duplicates)


def _holds_entries(data: object) -> bool:
    is_table = isinstance(data, pd.DataFrame | pd.Series | np.ndarray | Mapping)
    converts = hasattr(data, "to_pandas") or hasattr(data, "compute")
    return isinstance(data, Iterable) and not is_table and not converts


def _from_entries(entries: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """Make a long table from GluonTS entries. Series are numbered from zero."""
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
