"""Decide what each column of a table means, and write that down as a recipe."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.schema import fold, match_column
from forecastle.core.timeaxis import parse_freq
from forecastle.errors import DataError, option, some
from forecastle.io import columns
from forecastle.io.readers import id_columns, numbers, time_columns, time_recipe, words
from forecastle.io.readers.cells import Cells, combined
from forecastle.io.readers.id_columns import Ids
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import Recipe, TimeRecipe

IdChooser = Callable[[Cells, list[Hashable], np.ndarray, ReadOptions], Ids]
_ROW_NUMBER_NAMES = ("unnamed:0", "no", "nr", "#", "row", "rowid", "rownumber", "index", "id")
_COUNTING_SHARE = 0.8  # of the rows; a table that was pieced together starts again from 0


def choose_recipe(
    cells: Cells, options: ReadOptions, from_file: bool, choose_ids: IdChooser
) -> Recipe:
    """Return how to read a table. ``choose_ids`` finds the ids of a long table that states none.

    A table in memory keeps all of its columns, and is long unless it is said to be wide.
    """
    if not from_file and options.layout is None and options.recalled("layout") in (None, "long"):
        options = replace(options, layout="long")
    time = time_columns.choose_time(cells, options, from_file)
    ids = id_columns.stated_ids(cells, options)
    if both := [name for name in ids or () if name in time.columns.values()]:
        raise DataError(f"{some(both)} cannot be both the id column and the time column.")
    if time.columns:
        recipe = _times_down(cells, time, ids, options, from_file, choose_ids)
    else:
        recipe = _periods_across(cells, time, ids, options)
    taken = {*time.columns.values(), *recipe.ids, *recipe.codes, *recipe.dropped}
    values = [name for name in cells.columns if name not in taken]
    if options.aggregate and (target := match_column(values, options.target)) is not None:
        values = [name for name in values if name in (target, *options.value_columns)]
    is_wide = from_file and recipe.layout != "long"
    return replace(
        recipe,
        decimal=numbers.choose_decimal(cells, values, options),
        missing=tuple(options.missing_markers),
        drops_empty=is_wide and options.recalled("drops_empty") is not False,
        drops_totals=is_wide and not options.keep_totals,
        duplicates=options.duplicates,
        aggregate=options.aggregate,
        freq=parse_freq(options.freq).freqstr if options.aggregate else None,
        **cells.origin,
    )


def _periods_across(
    cells: Cells, time: TimeRecipe, ids: Ids | None, options: ReadOptions
) -> Recipe:
    """Return the recipe of a table that has a row for each series and a column for each period."""
    taken = {*time_columns.period_columns(cells, options), *(ids or ())}
    labels = [name for name in cells.columns if name not in taken]
    summaries = [n for n in labels if words.is_summary(n) and numbers.is_numeric(cells, n)]
    if ids is None:
        ids = id_columns.choose_row_ids(cells, [name for name in labels if name not in summaries])
    log.note(f"Reading a wide table: each row is a series, named by {some(ids) or 'nothing'}.")
    codes = tuple(name for name in labels if name not in ids and numbers.is_code(cells, name))
    return Recipe("periods", ids, time, codes, _dropped(summaries, "summaries"))


def _times_down(
    cells: Cells,
    time: TimeRecipe,
    ids: Ids | None,
    options: ReadOptions,
    from_file: bool,
    choose_ids: IdChooser,
) -> Recipe:
    """Return the recipe of a table whose time runs down the side, wholly or in part."""
    across = time_recipe.across_columns(cells.columns, time.across) if time.across else []
    named = [match_column(cells.columns, name) for name in options.value_columns]

    def others(*taken: Hashable) -> list[Hashable]:
        excluded = {*time.columns.values(), *across, *(ids or ()), *taken}
        return [name for name in cells.columns if name not in excluded]

    first, *finer = time.columns.values()
    times = cells.distinct(first).codes
    if finer:
        times = combined([cells.filled_down(name) for name in time.columns.values()])[0]
    counters = [name for name in others(*named) if _counts_rows(cells, name, times)]
    if ids is None and (options.layout != "wide" or across):
        ids = choose_ids(cells, others(*named, *counters), times, options)
        ids = ids or tuple(columns.by_usual_name(counters, columns.ID_NAMES)[:1])
    ids = ids or ()
    dropped = _dropped([name for name in counters if from_file and name not in ids], "row numbers")
    free = others(*counters)
    if across:
        return Recipe("parts", ids, time, (), dropped + _dropped(free, "summaries"))
    targets = [name for name in free if columns.is_usual_name(name, columns.TARGET_NAMES)]
    # Where the ids had to be guessed, a code such as 007 may be a part of them, and stays text.
    is_guessed = options.id_column is None and not columns.by_usual_name(ids, columns.ID_NAMES)
    codes = [
        n for n in others(*counters, *named, *targets) if is_guessed and numbers.is_code(cells, n)
    ]
    numeric = [name for name in others(*counters, *codes) if numbers.is_numeric(cells, name)]
    # Readings by the hour beside a column of text are one station's, such as its wind direction.
    is_station = {"year", "hour"} <= set(time.columns) and numeric != free
    has_target = targets or set(named) & set(free)
    looks_wide = len(numeric) > 1 and not (has_target or is_station)
    may_be_wide = not (options.layout or ids or options.aggregate)
    is_wide = may_be_wide and (looks_wide or options.recalled("layout") == "series")
    if not is_wide and options.layout != "wide":
        return Recipe("long", ids, time, tuple(codes), dropped)
    if not numeric:
        raise DataError(f"None of the columns {some(free)} holds numbers.")
    log.note(
        f"Reading a wide table: each of {len(numeric):,} columns is a series. For one series with "
        f"covariates, name the target or pass {option('layout', 'long')}."
    )
    if text := others(*counters, *numeric):
        log.note(f"Ignoring the text columns {some(text)}.", warn=True)
    return Recipe("series", (), time, (), (*dropped, *text))


def _counts_rows(cells: Cells, name: Hashable, times: np.ndarray) -> bool:
    """Check whether a column merely numbers the rows."""
    if fold(name) not in _ROW_NUMBER_NAMES or len(cells) < 3 or not numbers.is_whole(cells, name):
        return False
    counts = pd.to_numeric(np.asarray(cells.columns[name][:1000]), errors="coerce")
    changes = np.diff(times[:1000]) != 0
    # Ids also count up, in a table that is sorted by time, but they repeat.
    is_unique = pd.Index(counts).is_unique and changes.any()
    if np.mean(np.diff(counts) == 1) > _COUNTING_SHARE:
        return bool(is_unique or changes.mean() > _COUNTING_SHARE)
    return bool(is_unique and name == "Unnamed: 0")


def _dropped(names: list[Hashable], what: str) -> tuple[Hashable, ...]:
    if names:
        log.note(f"Dropped the columns {some(names, 10)}, which are {what}.")
    return tuple(names)
