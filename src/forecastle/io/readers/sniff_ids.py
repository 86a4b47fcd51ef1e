"""Find the columns that tell a table's series apart."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from forecastle import log
from forecastle.core.schema import fold, require_column
from forecastle.errors import DataError, LayoutError, option, some
from forecastle.io import columns
from forecastle.io.readers import numbers
from forecastle.io.readers.cells import Cells, combined
from forecastle.io.readers.options import ReadOptions, listed

_GROUP_NAMES = (("product", "article"), ("category", "store", "shop"))  # for transactions
_MAX_PARTS, _MAX_CANDIDATES = 4, 12  # every combination is tried, so both are small
_SAMPLED_TIMES, _SAMPLED_ROWS = 40, 50_000  # on which the combinations are screened
_STRAY_SHARE = 0.01  # of the rows, which may repeat a time by mistake
_MIN_LENGTH = 2  # of the average series
_STRAY_REPEATS = 0.2  # of the rows; more are no duplicates, but series that lack an id
_ROWS_PER_SERIES = 20  # with fewer for each value, an "id" numbers the orders


def stated_ids(cells: Cells, options: ReadOptions) -> tuple[Hashable, ...] | None:
    """Those that were given, or else those of the remembered recipe."""
    if options.id_column is not None:
        given = listed(options.id_column, cells.columns)
        return tuple(require_column(cells.columns, n, option("id_column")) for n in given)
    remembered = options.recalled("ids")
    if remembered or options.recalled("aggregate"):
        return remembered if set(remembered) <= set(cells.columns) else None
    return None


def find_ids(
    cells: Cells, names: list[Hashable], times: np.ndarray, options: ReadOptions
) -> tuple[Hashable, ...]:
    """Among ``names``, for rows with the codes ``times``. Empty for a single series."""
    named = columns.by_usual_name(names, columns.ID_NAMES)
    if options.aggregate and not options.duplicates:
        return _groups_of_transactions(cells, names, named)
    rows = _rows_of_some_times(times)
    repeats = len(rows) - len(np.unique(times[rows]))
    merging = options.duplicates not in (None, "error")
    if len(named) == 1 and (
        merging
        or not repeats
        or (
            named[0] == columns.ITEM_ID
            and _left(cells, named, times, rows) <= _STRAY_SHARE * len(rows)
        )
    ):
        return (columns.only_candidate(named, "id", option("id_column")),)
    text = [name for name in names if name in named or not numbers.is_numeric(cells, name)]
    if not repeats:
        _hint_at_runs(cells, text)
        return (columns.only_candidate(named, "id", option("id_column")),) if named else ()
    whole = [
        name
        for name in names
        if len(names) > 1 and name not in text and _may_be_code(cells, name, times, rows)
    ]
    if found := _fewest_that_fit(cells, named, text, whole, times, rows, merging):
        if found != (columns.ITEM_ID,):
            log.note(f"Using {some(found)} as the id column{'s' * (len(found) > 1)}.")
        return found
    if named:
        return (columns.only_candidate(named, "id", option("id_column")),)
    if text and repeats > _STRAY_REPEATS * len(rows):
        raise LayoutError(
            f"Timestamps repeat, and no choice among {some(text)} tells the series apart. Pass "
            f"{option('id_column')}. To add up orders or events, use {option('from_transactions')}."
        )
    return ()


def find_row_ids(cells: Cells, names: list[Hashable]) -> tuple[Hashable, ...]:
    """Where each row is a series. Labels are preferred to numbers that happen to differ."""

    def unique(parts: Sequence[Hashable]) -> bool:
        alone = len(parts) == 1
        codes = [cells.distinct(n).codes for n in parts] if alone else cells.id_parts(parts)
        blank = np.all([each < 0 for each in codes], axis=0).sum()
        return not blank and len(combined(codes)[1]) == len(cells)

    named = columns.by_usual_name(names, columns.ID_NAMES)[:1]
    labels = [n for n in names if not numbers.is_numeric(cells, n) or numbers.is_whole(cells, n)]
    sets = itertools.chain(
        [named] if named else [],
        *(itertools.combinations(labels[:_MAX_CANDIDATES], k + 1) for k in range(_MAX_PARTS)),
        ([name] for name in names),
    )
    if (found := next(filter(unique, sets), named)) or len(cells) == 1:
        return tuple(found)
    raise DataError(
        "The table has one column per period, but no others that name each row. Pass "
        f"{option('id_column')}."
    )


def _rows_of_some_times(times: np.ndarray) -> np.ndarray:
    """All rows of some times, which show whether an id is unique at a fraction of the cost."""
    if len(times) <= _SAMPLED_ROWS:
        return np.arange(len(times))
    count = int(times.max()) + 1
    wanted = min(
        max(_SAMPLED_ROWS * count // len(times), 3), max(count // 3, _SAMPLED_TIMES), count
    )
    chosen = np.zeros(count + 1, bool)
    chosen[np.random.default_rng(0).choice(count, wanted, replace=False)] = True
    return np.flatnonzero(chosen[times])


def _left(cells: Cells, parts: Sequence[Hashable], times: np.ndarray, rows: np.ndarray) -> int:
    """The rows that still repeat a time within a series."""
    codes = [times[rows], *(cells.distinct(name).codes[rows] for name in parts)]
    return len(rows) - len(combined(codes)[1])


def _may_be_code(cells: Cells, name: Hashable, times: np.ndarray, rows: np.ndarray) -> bool:
    if columns.is_usual_name(name, columns.TARGET_NAMES) or not numbers.is_whole(cells, name):
        return False
    at_once = np.bincount(times[rows] + 1).max()
    return bool(len(np.unique(cells.distinct(name).codes[rows])) <= 2 * at_once)


def _fewest_that_fit(
    cells: Cells,
    named: list[Hashable],
    text: list[Hashable],
    whole: list[Hashable],
    times: np.ndarray,
    rows: np.ndarray,
    merging: bool,
) -> tuple[Hashable, ...]:
    """Of the smallest sets that leave hardly a repeat, the one that makes the fewest series."""
    repeats = len(rows) - len(np.unique(times[rows]))
    groups = [[*dict.fromkeys(each)][:_MAX_CANDIDATES] for each in (named, text, text + whole)]
    sizes = range(1, 2 if merging else _MAX_PARTS + 1)
    rounds = [(size, group, _STRAY_SHARE * len(rows) + 1) for size in sizes for group in groups]
    rounds += [(1, group, repeats // 10 + 1) for group in groups]
    for size, group, limit in rounds:
        fitting = {}
        for parts in itertools.combinations(group, size):
            if _left(cells, parts, times, rows) < min(limit, repeats / 10 + 1):
                series = combined([cells.distinct(name).codes[rows] for name in parts])[0]
                if series.max() < max(len(rows) // _MIN_LENGTH, 1):
                    fitting[parts] = series
        if fitting:
            fewest = min(each.max() for each in fitting.values())
            best = {parts: each for parts, each in fitting.items() if each.max() == fewest}
            if len({each.tobytes() for each in best.values()}) > 1:
                choices = some(" with ".join(map(str, parts)) for parts in best)
                raise DataError(
                    f"Any of {choices} could be the id column. Pass {option('id_column')}."
                )
            return tuple(name for name in cells.columns if name in next(iter(best)))
    return ()


def _groups_of_transactions(
    cells: Cells, names: list[Hashable], named: list[Hashable]
) -> tuple[Hashable, ...]:
    """Any label would do, so only a usual name is taken. An "id" is mostly the order's own."""
    usual = [
        name
        for name in named
        if fold(name) != "id" or len(cells.distinct(name).values) < len(cells) / _ROWS_PER_SERIES
    ]
    found = tuple(usual or columns.by_usual_name(names, _GROUP_NAMES))
    if others := [
        name for name in names if name not in found and not numbers.is_numeric(cells, name)
    ]:
        choice = f"A series for each {some(found)}" if found else "One series of all rows"
        log.note(
            f"{choice}. To group by any of {some(others)}, pass {option('id_column')}.", warn=True
        )
    return found


def _hint_at_runs(cells: Cells, text: list[Hashable]) -> None:
    """Series may also follow one another in time, each label filling one unbroken run of rows."""
    labels = {name: cells.distinct(name) for name in text}
    if runs := [
        name
        for name, own in labels.items()
        if 1 < np.count_nonzero(np.diff(own.codes)) + 1 == len(own.values) <= len(cells) / 3
    ]:
        log.note(f"Reading one series. If {some(runs)} holds ids, pass {option('id_column')}.")
