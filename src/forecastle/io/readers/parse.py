"""Read cells by a recipe, into rows with an id and a time each."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from forecastle import log
from forecastle.core.timeaxis import in_standard_unit
from forecastle.errors import some
from forecastle.io import indexing
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.io.features import to_numbers
from forecastle.io.readers import numbers, sniff_times, time_formats, time_parts, words
from forecastle.io.readers.cells import Cells, combined
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import Recipe, TimeRecipe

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
        series, ids = indexing.sorted_levels(self.series, self.ids)
        recode, times = self.times.factorize(sort=True)
        index = pd.MultiIndex(
            levels=[ids, in_standard_unit(times) if times.dtype.kind == "M" else times],
            codes=[series, indexing.recoded(self.time, recode)],
            names=indexing.INDEX_NAMES,
            verify_integrity=False,
        )
        table = self.values.set_axis(index, copy=False)
        if renamed := {name: f"{name}_" for name in indexing.INDEX_NAMES if name in table}:
            table = table.rename(columns=renamed, copy=False)
        return indexing.in_order(table)


def parse(cells: Cells, recipe: Recipe, wanted: list[Hashable] | None = None) -> Lines:
    """Of a long table's other columns, only those that are ``wanted`` are read, if any are."""
    left_out = {*recipe.ids, *recipe.dropped, *recipe.time.columns.values()}
    names = [name for name in wanted or cells.columns if name not in left_out]
    if recipe.layout == "long":
        lines = _long(cells, recipe, names)
    elif recipe.layout == "series":
        lines = _series_across(cells, recipe, names)
    else:
        lines = _times_across(cells, recipe, names)
    if (summary := _undated(lines.time, lines.times)).any():
        log.note(f"Dropped {summary.sum():,} values that sum up other periods.")
        lines = lines.take(~summary)
    if recipe.drops_empty:
        lines = _without_empty_series(lines)
    return _without_totals(lines) if recipe.drops_totals else lines


def _undated(time: np.ndarray, times: pd.Index) -> np.ndarray:
    return np.append(times.isna(), True)[time] if times.hasnans else time < 0


def _without_empty_series(lines: Lines) -> Lines:
    filled = np.bincount(lines.series, lines.values[TARGET].notna(), len(lines.ids)) > 0
    if filled.all() or not filled.any():
        return lines
    log.note(f"Dropped {some(lines.ids[~filled])}, which hold no value.")
    return lines.take(filled[lines.series])


def _long(cells: Cells, recipe: Recipe, names: list[Hashable]) -> Lines:
    time, times = _times_down(cells, recipe.time)
    dated = ~_undated(time, times)
    values = pd.DataFrame(
        {name: _column(cells, recipe, name) for name in names},
        pd.RangeIndex(len(cells)),
        copy=False,
    )
    series, ids, static = _ids(cells, recipe, slice(None) if dated.all() else dated)
    if recipe.static:
        features = {name: _latest(cells, recipe, name, series, len(ids)) for name in recipe.static}
        static = pd.DataFrame(
            {**({} if static is None else static), **features}, ids.rename(ITEM_ID)
        )
    return Lines(series, ids, time, times, values, static if cells.static is None else cells.static)


def _latest(cells: Cells, recipe: Recipe, name: Hashable, series: np.ndarray, count: int) -> object:
    """The last value that each series has in a column."""
    rows, filled = np.full(count, -1), np.flatnonzero(cells.distinct(name).codes >= 0)
    rows[series[filled]] = filled
    return pd.Series(_column(cells, recipe, name)).reindex(rows).array


def _series_across(cells: Cells, recipe: Recipe, names: list[Hashable]) -> Lines:
    time, times = _times_down(cells, recipe.time)
    series = np.arange(len(names)).repeat(len(cells))
    values = pd.DataFrame({TARGET: _matrix(cells, recipe, names).T.ravel()})
    return Lines(series, pd.Index(names), np.tile(time, len(names)), times, values)


def _times_across(cells: Cells, recipe: Recipe, names: list[Hashable]) -> Lines:
    series, ids, static = _ids(cells, recipe, slice(None), merged_cells=True)
    if recipe.time.across is None:
        across = sniff_times.period_columns(names, ReadOptions(layout="wide", remembered=recipe))
        times = time_formats.read(pd.Index(across), "header", recipe.time.format, recipe.time.first)
        time = np.tile(np.arange(len(across)), len(cells))
        first = combined([series])[1]
        labels = {
            n: pd.Series(_column(cells, recipe, n)).iloc[first].array
            for n in names
            if n not in across
        }
        static = pd.DataFrame({**({} if static is None else static), **labels}, ids.rename(ITEM_ID))
    else:
        across, ((role, name),) = names, recipe.time.columns.items()
        down = cells.filled(name).repeat(len(across)), cells.distinct(name).values
        header = np.tile(np.arange(len(across)), len(cells)), pd.Index(across)
        time, times = _from_parts({role: down, recipe.time.across: header}, recipe.time)
    values = pd.DataFrame({TARGET: _matrix(cells, recipe, across).ravel()})
    static = static if static is not None and static.shape[1] else None
    lines = Lines(series.repeat(len(across)), ids, time, times, values, static)
    if recipe.time.across is None or values[TARGET].isna().all():
        return lines
    # The grid has cells for the months before the data begins and for those still to come.
    seen = times[time[values[TARGET].notna()]]
    return lines.take(~((times < seen.min()) | (times > seen.max()))[time])


def _column(cells: Cells, recipe: Recipe, name: Hashable) -> object:
    if name in recipe.codes:
        own = cells.distinct(name)
        return pd.Categorical.from_codes(own.codes, own.values)
    return numbers.read_column(cells, name, recipe.decimal, recipe.missing)


def _matrix(cells: Cells, recipe: Recipe, names: list[Hashable]) -> np.ndarray:
    rows = (
        pd.Index([f"data row {number + 1}" for number in range(len(cells))])
        if len(cells) < 10**5
        else None
    )
    return np.column_stack(
        [to_numbers(pd.Series(_column(cells, recipe, n), rows, name=n)) for n in names]
    )


def _times_down(cells: Cells, time: TimeRecipe) -> tuple[np.ndarray, pd.Index]:
    """Each row's code, and the times. A row of totals has the code -1, or the time NaT."""
    rows = _unlabelled_totals(cells, time)
    if len(time.columns) > 1:
        parts = {}
        for role, name in time.columns.items():
            merged = role in ("year", "date") and cells.distinct(name).codes[0] >= 0
            codes = cells.filled_down(name)[rows] if merged else cells.filled(name, rows)
            parts[role] = codes, cells.distinct(name).values
        own, times = _from_parts(parts, time)
    else:
        values = cells.distinct(name := time.columns["date"]).values
        if isinstance(values.dtype, pd.ArrowDtype):  # As text, a time would lose its zone.
            values = pd.Index(pa.array(values.array).to_pandas())
        dated = ~sniff_times.totals_among(values)
        times = time_formats.read(values[dated], name, time.format, time.first)
        own = cells.filled(name, rows)
        own = own if dated.all() else np.where(dated, np.cumsum(dated) - 1, -1)[own]
    if isinstance(rows, slice):
        return own, times
    codes = np.full(len(cells), -1, own.dtype)
    codes[rows] = own
    return codes, times


def _unlabelled_totals(cells: Cells, time: TimeRecipe) -> np.ndarray | slice:
    """All rows but those that lack a time and say "Total" in some other cell."""
    empty = cells.distinct(list(time.columns.values())[-1]).codes < 0
    if not empty.any():
        return slice(None)
    totals = np.zeros(len(cells), bool)
    for name in cells.columns:
        if name in time.columns.values() or not numbers.is_numeric(cells, name):
            own = cells.distinct(name)
            totals |= np.array([*map(words.is_total, own.values), False])[own.codes]
    return ~(empty & totals)


def _from_parts(
    parts: dict[str, tuple[np.ndarray, pd.Index]], time: TimeRecipe
) -> tuple[np.ndarray, pd.Index]:
    codes, first = combined([codes for codes, _ in parts.values()])
    distinct = {role: (own[first], labels) for role, (own, labels) in parts.items()}
    return codes, time_parts.assemble(distinct, time)


def _ids(
    cells: Cells, recipe: Recipe, rows: np.ndarray | slice, merged_cells: bool = False
) -> tuple[np.ndarray, pd.Index, pd.DataFrame | None]:
    """Each row's code, the ids, and the parts of each if there are several."""
    series = np.zeros(len(cells), np.int32)
    if not recipe.ids:
        return series, pd.Index([indexing.SINGLE_SERIES_ID]), None
    if merged_cells and len(recipe.ids) > 1:
        codes = cells.id_parts(recipe.ids)
    elif len(recipe.ids) > 1 and _blanks_are_names(cells, recipe, rows):
        codes = [cells.distinct(name).codes[rows] for name in recipe.ids]
    else:
        codes = [cells.filled(name, rows) for name in recipe.ids]
    labels = []
    for name, own in zip(recipe.ids, codes, strict=True):
        values = cells.distinct(name).values
        values = numbers.read_labels(values) if cells.is_text(name) else values
        labels.append(values.astype(object).append(pd.Index([""])) if (own < 0).any() else values)
    if len(codes) == 1:
        series[rows] = codes[0]
        return series, labels[0], None
    series[rows], first = combined(codes)
    parts = {
        n: each.take(own[first]) for n, own, each in zip(recipe.ids, codes, labels, strict=True)
    }
    ids = pd.Index([joined_id(each) for each in zip(*parts.values(), strict=True)], name=ITEM_ID)
    return series, ids, pd.DataFrame({n: pd.Categorical(each) for n, each in parts.items()}, ids)


def _blanks_are_names(cells: Cells, recipe: Recipe, rows: np.ndarray | slice) -> bool:
    """Whether the rows that lack a part of their id make whole series, as a country without
    provinces does. A few such rows are rather a mistake."""
    codes = [cells.distinct(name).codes[rows] for name in recipe.ids]
    blank = np.array([each < 0 for each in codes])
    if not blank.any() or blank.all(0).any():
        return False
    lengths = np.bincount(series := combined(codes)[0])
    return bool(lengths[series[blank.any(0)]].min() >= max(np.median(lengths) / 2, 2))


def joined_id(parts: tuple[object, ...]) -> str:
    """Escaped, so that different parts never make the same id."""
    plain = (int(part) if isinstance(part, float) and part.is_integer() else part for part in parts)
    return ID_SEPARATOR.join(
        str(part).replace("\\", "\\\\").replace(ID_SEPARATOR, "\\" + ID_SEPARATOR) for part in plain
    )


def _without_totals(lines: Lines) -> Lines:
    """A series goes if it is called a total, and is the sum of all or of some of the others."""
    parts = [str(item).split(ID_SEPARATOR) for item in lines.ids]
    called = np.array([any(map(words.is_total, each)) for each in parts], bool)
    if not called.any() or (~called).sum() < 2:
        return lines
    values = np.zeros((len(lines.ids), len(lines.times)))
    values[lines.series, lines.time] = lines.values[TARGET].fillna(0)
    totals = np.zeros_like(called)
    for number in np.flatnonzero(called):
        # A subtotal sums the rows since the last total before it.
        since = np.flatnonzero(called[:number]).max(initial=-1) + 1
        until = np.append(np.flatnonzero(called[number + 1 :]) + number + 1, len(called))[0]
        sums = (
            values[~called].sum(0),
            values[since:number].sum(0),
            values[number + 1 : until].sum(0),
        )
        tolerance = _TOTAL_TOLERANCE * np.abs(values[number]).sum()
        totals[number] = any(np.abs(values[number] - each).sum() <= tolerance for each in sums)
    if totals.any():
        log.note(f"Dropped {some(lines.ids[totals])}, which sums up other series.")
    return lines.take(~totals[lines.series])
