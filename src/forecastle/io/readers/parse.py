"""Follow a recipe: turn cells into a long table, with an id and a time in each row."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.timeaxis import in_standard_unit
from forecastle.errors import some
from forecastle.io import indexing
from forecastle.io.columns import ITEM_ID, TARGET, as_text
from forecastle.io.features import to_numbers
from forecastle.io.readers import (
    numbers,
    time_columns,
    time_formats,
    time_parts,
    time_recipe,
    words,
)
from forecastle.io.readers.cells import Cells, Distinct, combined
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import Recipe

ID_SEPARATOR = "/"
_TOTAL_TOLERANCE = 0.01  # a total of rounded values is itself a little off


@dataclass(frozen=True, eq=False)
class Lines:
    """A long table in the order of its file, with ids and times as codes."""

    series: np.ndarray  # [row]
    ids: pd.Index
    time: np.ndarray  # [row]
    times: pd.Index
    values: pd.DataFrame
    static: pd.DataFrame | None = None

    def take(self, rows: np.ndarray) -> Lines:
        return replace(
            self, series=self.series[rows], time=self.time[rows], values=self.values[rows]
        )

    def indexed(self) -> pd.DataFrame:
        """Return the table with the index (item_id, timestamp), each series sorted by time."""
        series, ids = indexing.sorted_levels(self.series, self.ids)
        recode, times = self.times.factorize(sort=True)
        index = pd.MultiIndex(
            levels=[ids, in_standard_unit(times) if times.dtype.kind == "M" else times],
            codes=[series, recode.astype(np.int32)[self.time]],
            names=indexing.INDEX_NAMES,
            verify_integrity=False,
        )
        table = self.values.set_axis(index, copy=False)
        if renamed := {name: f"{name}_" for name in indexing.INDEX_NAMES if name in table}:
            table = table.rename(columns=renamed, copy=False)
        return indexing.in_order(table)


def parse(cells: Cells, recipe: Recipe, wanted: list[Hashable] | None = None) -> Lines:
    """Read cells by a recipe. If any columns of values are ``wanted``, only those are read."""
    left_out = {*recipe.ids, *recipe.dropped, *recipe.time.columns.values()}
    names = [name for name in wanted or cells.columns if name not in left_out]
    lines = (_long if recipe.layout == "long" else _wide)(cells, recipe, names)
    if (totals := _undated(lines.time, lines.times)).any():
        log.note(f"Dropped {totals.sum():,} values that sum up other periods.")
        lines = lines.take(~totals)
    if recipe.drops_empty:
        filled = np.bincount(lines.series, lines.values[TARGET].notna(), len(lines.ids)) > 0
        if filled.any() and not filled.all():
            log.note(f"Dropped {some(lines.ids[~filled])}, which hold no value.")
            lines = lines.take(filled[lines.series])
    return _without_totals(lines) if recipe.drops_totals else lines


def _undated(time: np.ndarray, times: pd.Index) -> np.ndarray:
    """Mark the rows of totals, which have the code -1 or the time NaT."""
    return np.append(times.isna(), True)[time] if times.hasnans else time < 0


def _long(cells: Cells, recipe: Recipe, names: list[Hashable]) -> Lines:
    """Read a table in which each row is one series at one time."""
    time = time_recipe.read_times(cells, recipe.time)
    dated = ~_undated(*time)
    columns = {name: _column(cells, recipe, name) for name in names}
    values = pd.DataFrame(columns, pd.RangeIndex(len(cells)), copy=False)
    series, static = _series(cells, recipe, slice(None) if dated.all() else dated, recipe.static)
    return Lines(*series, *time, values, static if cells.static is None else cells.static)


def _wide(cells: Cells, recipe: Recipe, names: list[Hashable]) -> Lines:
    """Make a row of each value. The header gives it its id, its time, or a part of its time."""
    time, across = recipe.time, names
    if not time.columns:
        across = time_columns.period_columns(cells, ReadOptions(remembered=recipe))
    matrix = np.column_stack([_numbers(cells, recipe, name) for name in across])
    order: Any = "F" if recipe.layout == "series" else "C"  # keeps each series' rows together
    rows, places = (indices.ravel(order) for indices in np.indices(matrix.shape, np.int32))
    values = pd.DataFrame({TARGET: matrix.ravel(order)})
    header = Distinct(places, pd.Index(across))
    if recipe.layout == "series":
        codes, times = time_recipe.read_times(cells, time)
        return Lines(*header, codes[rows], times, values)
    labels = [name for name in names if name not in across]
    (series, ids), static = _series(cells, recipe, slice(None), labels)
    if time.across is None:
        times = time_formats.read(header.values, "header", time.format, time.first)
        return Lines(series[rows], ids, places, times, values, static)
    ((role, name),) = time.columns.items()
    down = Distinct(cells.filled(name)[rows], cells.distinct(name).values)
    codes, times = time_parts.assemble({role: down, time.across: header}, time)
    # The grid has cells for the months before the data begins and for those still to come.
    seen = times[codes[values[TARGET].notna()]]
    outside = (times < seen.min()) | (times > seen.max())
    return Lines(series[rows], ids, codes, times, values, static).take(~outside[codes])


def _column(cells: Cells, recipe: Recipe, name: Hashable) -> object:
    if name in recipe.codes:
        return pd.Categorical.from_codes(*cells.distinct(name))
    return numbers.read_column(cells, name, recipe.decimal, recipe.missing)


def _numbers(cells: Cells, recipe: Recipe, name: Hashable) -> np.ndarray:
    column = numbers.read_column(cells, name, recipe.decimal, recipe.missing, is_target=True)
    return to_numbers(pd.Series(column, name=name))


def _series(
    cells: Cells, recipe: Recipe, rows: np.ndarray | slice, features: Sequence[Hashable]
) -> tuple[Distinct, pd.DataFrame | None]:
    """Return the series of the selected rows, and the static features of each series.

    Those are the parts of its id, if there are several, and its last value in each of ``features``.
    """
    series, static = np.zeros(len(cells), np.int32), {}
    ids = pd.Index([indexing.SINGLE_SERIES_ID])
    parts = _id_parts(cells, recipe, rows)
    if len(parts) == 1:
        series[rows], ids = parts[0]
    elif parts:
        series[rows], first = combined([part.codes for part in parts])
        labels = [part.values.take(part.codes[first]) for part in parts]
        ids = pd.Index([*map(joined_id, zip(*labels, strict=True))])
        static = dict(zip(recipe.ids, map(pd.Categorical, labels), strict=True))
    for name in features:
        last, filled = np.full(len(ids), -1), np.flatnonzero(cells.distinct(name).codes >= 0)
        last[series[filled]] = filled
        static[name] = pd.Series(_column(cells, recipe, name)).reindex(last).array
    return Distinct(series, ids), pd.DataFrame(static, ids.rename(ITEM_ID)) if static else None


def _id_parts(cells: Cells, recipe: Recipe, rows: np.ndarray | slice) -> list[Distinct]:
    """Read the id columns. An empty cell is refused, unless it is one of several parts."""
    if recipe.ids[1:] and recipe.layout != "long":
        codes = cells.id_parts(recipe.ids)
    else:
        codes = [cells.distinct(name).codes[rows] for name in recipe.ids]
        if not (recipe.ids[1:] and _blanks_are_names(codes)):
            codes = [cells.filled(name, rows) for name in recipe.ids]
    parts = []
    for name, part_codes in zip(recipe.ids, codes, strict=True):
        labels = cells.distinct(name).values
        labels = numbers.read_labels(labels) if cells.is_text(name) else labels
        parts.append(
            Distinct(part_codes, pd.Index([*labels, ""]) if (part_codes < 0).any() else labels)
        )
    return parts


def _blanks_are_names(codes: list[np.ndarray]) -> bool:
    """Check whether the rows that lack a part of their id make whole series.

    A country without provinces does so. A few such rows are more likely a mistake.
    """
    blank = np.less(codes, 0)
    if not blank.any() or blank.all(0).any():
        return False
    lengths = np.bincount(series := combined(codes)[0])
    return bool(lengths[series[blank.any(0)]].min() >= max(np.median(lengths) / 2, 2))


def joined_id(parts: tuple[object, ...]) -> str:
    """Join the parts of an id. They are escaped, so that different parts never make one id."""
    return ID_SEPARATOR.join(
        as_text(part).replace("\\", "\\\\").replace(ID_SEPARATOR, "\\" + ID_SEPARATOR)
        for part in parts
    )


def _without_totals(lines: Lines) -> Lines:
    """Drop each series that is called a total, and is the sum of all or of some of the others."""
    called = np.array(
        [any(map(words.is_total, str(item).split(ID_SEPARATOR))) for item in lines.ids]
    )
    if not called.any() or (~called).sum() < 2:
        return lines
    values = np.zeros((len(lines.ids), len(lines.times)))
    values[lines.series, lines.time] = lines.values[TARGET].fillna(0)
    # A subtotal sums the run of series just before it or just after it.
    runs, totals = np.cumsum(called), np.zeros_like(called)
    for number in np.flatnonzero(called):
        groups = (True, runs == runs[number] - 1, runs == runs[number])
        errors = [np.abs(values[number] - values[group & ~called].sum(0)).sum() for group in groups]
        totals[number] = min(errors) <= _TOTAL_TOLERANCE * np.abs(values[number]).sum()
    if totals.any():
        log.note(f"Dropped {some(lines.ids[totals])}, which sums up other series.")
    return lines.take(~totals[lines.series])
