"""Find the columns that tell a table's series apart."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from forecastle import log
from forecastle.core.schema import fold, match_column, require_column
from forecastle.errors import DataError, LayoutError, option, some
from forecastle.io import columns
from forecastle.io.readers import numbers
from forecastle.io.readers.cells import Cells, combined
from forecastle.io.readers.options import ReadOptions, listed

_GROUP_NAMES = (("product", "article"), ("category", "store", "shop"))  # for transactions
_MAX_PARTS = 4  # of an id; every combination is tried, so this is small
_MAX_CANDIDATES = 12  # columns, which are combined
_SAMPLED_TIMES = 40  # on which the combinations are screened
_SAMPLED_ROWS = 50_000  # likewise
_STRAY_SHARE = 0.01  # of the rows, which may repeat a time by mistake
_MIN_LENGTH = 2  # of the average series
_STRAY_REPEATS = 0.2  # of the rows; more are no duplicates, but series that lack an id
_ROWS_PER_SERIES = 20  # with fewer for each value, an "id" numbers the orders


def stated_ids(cells: Cells, options: ReadOptions) -> tuple[Hashable, ...] | None:
    """Those that were given, or else those of the remembered recipe."""
    if options.id_column is not None:
        given = listed(options.id_column, cells.columns)
        if empty := [n for n in given if n not in cells.columns and match_column(cells.empty, n)]:
            raise DataError(f"The id column {some(empty)} is empty. Fill it in, or name another.")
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
    repeats = _left(cells, (), times, rows)
    merging = options.duplicates not in (None, "error")
    is_settled = (len(named) == 1 and (merging or not repeats)) or (
        named == [columns.ITEM_ID] and _left(cells, named, times, rows) <= _STRAY_SHARE * len(rows)
    )
    if not is_settled:
        text = [name for name in names if name in named or not numbers.is_numeric(cells, name)]
        if not repeats:
            _hint_at_runs(cells, text)
        elif found := _best_ids(cells, names, text, times, rows, 1 if merging else _MAX_PARTS):
            if found != (columns.ITEM_ID,):
                log.note(f"Using {some(found)} as the id column{'s' * (len(found) > 1)}.")
            return found
        elif cells.empty and not merging and repeats > _STRAY_REPEATS * len(rows):
            raise LayoutError(
                f"Timestamps repeat, and the column {some(cells.empty)} is empty. If it should "
                "hold the ids, fill it in. To add up orders or events, use "
                f"{option('from_transactions')}."
            )
        elif text and not named and repeats > _STRAY_REPEATS * len(rows):
            raise LayoutError(
                f"Timestamps repeat, and no choice among {some(text)} tells the series apart. "
                f"Pass {option('id_column')}. To add up orders or events, use "
                f"{option('from_transactions')}."
            )
    return (columns.only_candidate(named, "id", option("id_column")),) if named else ()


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
    cause = f"The column {some(cells.empty)} is empty. " if cells.empty else ""
    raise DataError(
        f"The table has one column per period, but no others that name each row. {cause}Pass "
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


def _best_ids(
    cells: Cells,
    names: list[Hashable],
    text: list[Hashable],
    times: np.ndarray,
    rows: np.ndarray,
    max_parts: int,
) -> tuple[Hashable, ...]:
    """Return the best set of columns that leaves hardly a repeated time, or none.

    Fewer columns are better; then usual names, text and whole numbers in this order; and then the
    set that makes the fewest series.
    """
    whole = [
        n for n in names if names[1:] and n not in text and _may_be_code(cells, n, times, rows)
    ]
    groups = columns.by_usual_name(names, columns.ID_NAMES), text, text + whole
    most_left = _left(cells, (), times, rows) / 10
    rounds = [(size + 1, min(_STRAY_SHARE * len(rows), most_left)) for size in range(max_parts)]
    for (size, limit), group in itertools.product([*rounds, (1, most_left // 1)], groups):
        fitting = {}
        for parts in itertools.combinations(group[:_MAX_CANDIDATES], size):
            if _left(cells, parts, times, rows) < limit + 1:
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
