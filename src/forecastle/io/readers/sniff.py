"""Look at a table's cells, and decide how to read them. ``parse.py`` then does as it says."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from forecastle import log
from forecastle.core.schema import fold, match_column
from forecastle.core.timeaxis import parse_freq
from forecastle.errors import DataError, option, some
from forecastle.io import columns
from forecastle.io.readers import numbers, sniff_ids, sniff_times, words
from forecastle.io.readers.cells import Cells, combined
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import Recipe, TimeRecipe

_ROW_NUMBER_NAMES = ("unnamed:0", "no", "nr", "#", "row", "rowid", "rownumber", "index", "id")
_COUNTING_SHARE = 0.8  # of the rows; a table that was pieced together starts again from 0


def sniff(cells: Cells, options: ReadOptions, *, from_file: bool) -> Recipe:
    """A table in memory keeps all of its columns, and is long unless it is said to be wide."""
    options = _with_remembered(cells, options)
    if not from_file and options.layout is None and options.recalled("layout") in (None, "long"):
        options = replace(options, layout="long")
    time = sniff_times.find_time(cells, options)
    free = [name for name in cells.columns if name not in time.columns.values()]
    ids = sniff_ids.stated_ids(cells, options)
    if ids is not None and (both := [name for name in ids if name not in free]):
        raise DataError(f"{some(both)} cannot be both the id column and the time column.")
    if not time.columns:
        recipe = _periods_across(cells, time, ids, options)
    else:
        recipe = _times_down(cells, time, free, ids, options, from_file)
    values = [name for name in free if name not in (*recipe.ids, *recipe.codes, *recipe.dropped)]
    if options.aggregate and (target := match_column(values, options.target)) is not None:
        values = [
            target,
            *(name for name in values if name in (*options.known, *options.companions)),
        ]
    wide = from_file and recipe.layout != "long"
    return replace(
        recipe,
        drops_empty=wide and options.recalled("drops_empty") is not False,
        decimal=numbers.find_decimal(cells, values, options),
        missing=tuple(options.missing_markers),
        drops_totals=wide and not options.keep_totals,
        duplicates=options.duplicates,
        aggregate=options.aggregate,
        freq=parse_freq(options.freq).freqstr if options.aggregate else None,
        **cells.origin,
    )


def _with_remembered(cells: Cells, options: ReadOptions) -> ReadOptions:
    """How rows were merged applies again to a table with the same columns for the time."""
    if (last := options.remembered) is None:
        return options
    if not set(last.time.columns.values()) <= set(cells.columns):
        return replace(options, remembered=replace(last, aggregate=None, layout="long"))
    if options.duplicates in (None, "error") and last.duplicates not in (None, "error"):
        options = replace(options, duplicates=last.duplicates)
    if options.aggregate is None and last.aggregate is not None:
        options = replace(options, aggregate=last.aggregate, freq=last.freq)
    return replace(
        options,
        keep_totals=options.keep_totals or (last.layout != "long" and not last.drops_totals),
    )


def _periods_across(
    cells: Cells, time: TimeRecipe, ids: tuple[Hashable, ...] | None, options: ReadOptions
) -> Recipe:
    periods, left = set(sniff_times.period_columns(cells.columns, options)), [*cells.columns][:3]
    if sniff_times.numbered_columns(left) and not numbers.is_numeric(cells, left[0]):
        periods.discard(left[0])  # of V1, V2 and V3, the first may hold the ids
    labels = [name for name in cells.columns if name not in periods]
    summaries = [
        n
        for n in labels
        if words.is_summary(n) and numbers.is_numeric(cells, n) and n not in (ids or ())
    ]
    labels = [name for name in labels if name not in summaries]
    ids = sniff_ids.find_row_ids(cells, labels) if ids is None else ids
    log.note(f"Reading a wide table: each row is a series, named by {some(ids) or 'nothing'}.")
    _note_dropped(summaries, "summaries")
    codes = tuple(name for name in labels if name not in ids and numbers.is_code(cells, name))
    return Recipe("periods", ids, time, codes, tuple(summaries))


def _times_down(
    cells: Cells,
    time: TimeRecipe,
    free: list[Hashable],
    ids: tuple[Hashable, ...] | None,
    options: ReadOptions,
    from_file: bool,
) -> Recipe:
    named = [match_column(free, name) for name in options.value_columns]
    across = sniff_times.across_columns(free, time.across) if time.across else []
    free = [name for name in free if name not in (*across, *(ids or ()))]
    parts = [
        cells.filled_down(name) if len(time.columns) > 1 else cells.distinct(name).codes
        for name in time.columns.values()
    ]
    times = parts[0] if len(parts) == 1 else combined(parts)[0]
    counters = [n for n in free if n not in named and _counts_rows(cells, n, times)]
    free = [name for name in free if name not in counters]
    if ids is None and (options.layout != "wide" or across):
        ids = sniff_ids.find_ids(cells, [n for n in free if n not in named], times, options)
        if not ids and (usual := columns.by_usual_name(counters, columns.ID_NAMES)):
            ids = (usual[0],)
    ids = ids or ()
    dropped = [name for name in counters if from_file and name not in ids]
    _note_dropped(dropped, "row numbers")
    free = [name for name in free if name not in ids]
    if across:
        _note_dropped(free, "summaries")
        return Recipe("parts", ids, time, (), (*dropped, *free))
    found = options.id_column is None and not columns.by_usual_name(ids, columns.ID_NAMES)
    codes = tuple(
        name
        for name in free
        if found
        and name not in named
        and not columns.is_usual_name(name, columns.TARGET_NAMES)
        and numbers.is_code(cells, name)
    )
    numeric = [name for name in free if name not in codes and numbers.is_numeric(cells, name)]
    has_target = any(named) or columns.by_usual_name(free, columns.TARGET_NAMES)
    # Readings by the hour beside a column of text are one station's, such as its wind direction.
    station = "hour" in time.columns and "year" in time.columns and len(numeric) < len(free)
    several = len(numeric) > 1 and not has_target and not station
    open_ = options.layout is None and not ids and not options.aggregate
    if options.layout == "wide" or (open_ and (several or options.recalled("layout") == "series")):
        return _series_across(time, free, numeric, dropped)
    return Recipe("long", ids, time, codes, tuple(dropped))


def _series_across(
    time: TimeRecipe, free: list[Hashable], numeric: list[Hashable], dropped: list[Hashable]
) -> Recipe:
    if not numeric:
        raise DataError(f"None of the columns {some(free)} holds numbers.")
    log.note(
        f"Reading a wide table: each of {len(numeric):,} columns is a series. For one series with "
        f"covariates, name the target or pass {option('layout', 'long')}."
    )
    if text := [name for name in free if name not in numeric]:
        log.note(f"Ignoring the text columns {some(text)}.", warn=True)
    return Recipe("series", (), time, (), (*dropped, *text))


def _counts_rows(cells: Cells, name: Hashable, times: np.ndarray) -> bool:
    if fold(name) not in _ROW_NUMBER_NAMES or len(cells) < 3 or not numbers.is_whole(cells, name):
        return False
    head = cells.columns[name][:1000]
    cells_ = head.to_pylist() if cells.is_text(name) else head.tolist()
    counts = np.array([int(cell) if str(cell).isdigit() else -1 for cell in cells_])
    # Ids also count up, in a table that is sorted by time.
    unique = len(set(cells_)) == len(cells_) and len(np.unique(times[:1000])) > 1
    rising = np.mean(np.diff(counts) == 1) > _COUNTING_SHARE
    with_time = np.mean(np.diff(times[:1000]) != 0) > _COUNTING_SHARE
    return bool((unique and (rising or name == "Unnamed: 0")) or (rising and with_time))


def _note_dropped(names: list[Hashable], what: str) -> None:
    if names:
        log.note(f"Dropped the columns {some(names, 10)}, which are {what}.")
