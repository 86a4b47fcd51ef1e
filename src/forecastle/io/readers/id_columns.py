"""Choose the columns that tell a table's series apart."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from forecastle import log
from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError, option, some
from forecastle.io import columns
from forecastle.io.readers import numbers
from forecastle.io.readers.cells import Cells, combined
from forecastle.io.readers.choice import Score, choose
from forecastle.io.readers.options import ReadOptions, listed

Ids = tuple[Hashable, ...]
_MAX_PARTS = 4  # of an id; every combination is tried, so this is small
_MAX_CANDIDATES = 12  # columns, which are combined
_SAMPLED_ROWS = 50_000  # on which the combinations are scored
_STRAY_SHARE = 0.01  # of the rows, which may repeat a time by mistake
_MAX_DUPLICATES = 0.2  # of the rows; more are no duplicates, but series that lack an id


def stated_ids(cells: Cells, options: ReadOptions) -> Ids | None:
    """Return the id columns that the user gave, or else those of the remembered recipe."""
    if options.id_column is not None:
        given = listed(options.id_column, cells.columns)
        if empty := [n for n in given if n not in cells.columns and match_column(cells.empty, n)]:
            raise DataError(f"The id column {some(empty)} is empty. Fill it in, or name another.")
        return tuple(require_column(cells.columns, n, option("id_column")) for n in given)
    remembered = options.recalled("ids")
    return remembered if remembered and set(remembered) <= set(cells.columns) else None


def choose_ids(cells: Cells, names: list[Hashable], times: np.ndarray, options: ReadOptions) -> Ids:
    """Choose the id columns of a long table among ``names``. A single series needs none.

    ``times`` has a code for the time of each row. The ids are the fewest columns under which
    hardly any time repeats within a series.
    """
    named = columns.by_usual_name(names, columns.ID_NAMES)
    merges = options.duplicates not in (None, "error")
    times = times[rows := _rows_of_some_times(times)]

    def series_of(parts: Sequence[Hashable]) -> np.ndarray:
        """Return a code for the series of each row, if these columns were the id."""
        return combined([0 * times, *(cells.distinct(name).codes[rows] for name in parts)])[0]

    def repeats_in(series: np.ndarray) -> int:
        """Count the rows that repeat a time within their series."""
        return len(rows) - len(combined([times, series])[1])

    repeats, strays = repeats_in(0 * times), _STRAY_SHARE * len(rows)
    if (
        not repeats
        or (merges and len(named) == 1)
        or (named == [columns.ITEM_ID] and repeats_in(series_of(named)) <= strays)
    ):
        return _only_named(named)
    text = [name for name in names if name in named or not numbers.is_numeric(cells, name)]
    # Whole numbers may be codes, if there are not many more of them than rows at one time.
    whole = [
        name
        for name in names
        if len(names) > 1
        and name not in text
        and not columns.is_usual_name(name, columns.TARGET_NAMES)
        and numbers.is_whole(cells, name)
        and series_of([name]).max() < 2 * np.bincount(times + 1).max()
    ]
    scores: dict[Ids, Score] = {}
    for size in range(1, 2 if merges else _MAX_PARTS + 1):
        for parts in itertools.combinations((text + whole)[:_MAX_CANDIDATES], size):
            left = repeats_in(series := series_of(parts))
            is_clean = left < min(strays, repeats / 10) + 1
            is_fair = is_clean or (size == 1 and left <= repeats / 10)
            if is_fair and series.max() < max(len(rows) // 2, 1):  # a series has several rows
                kind = (set(parts) <= set(named)) + (set(parts) <= set(text))
                scores[parts] = (is_clean, kind, -series.max(), -left)
        if any(is_clean for is_clean, *_ in scores.values()):
            break  # more columns would only split the series further
    if scores:
        best = choose(scores, _refusal, lambda parts: series_of(parts).tobytes())
        best = tuple(name for name in names if name in best)
        if best != (columns.ITEM_ID,):
            log.note(f"Using {some(best)} as the id column{'s' * (len(best) > 1)}.")
        return best
    if repeats > _MAX_DUPLICATES * len(rows):
        advice = f"To add up orders or events, use {option('from_transactions')}."
        if cells.empty and not merges:
            raise DataError(
                f"Timestamps repeat, and the column {some(cells.empty)} is empty. If it should "
                f"hold the ids, fill it in. {advice}"
            )
        if text and not named:
            raise DataError(
                f"Timestamps repeat, and no choice among {some(text)} tells the series apart. "
                f"Pass {option('id_column')}. {advice}"
            )
    return _only_named(named)


def _only_named(named: list[Hashable]) -> Ids:
    """Return the column with a usual name for an id, if there is one. Several are refused."""
    return (columns.only_candidate(named, "id", option("id_column")),) if named else ()


def _refusal(tied: list[Ids]) -> str:
    choices = some(" with ".join(map(str, parts)) for parts in tied)
    return f"Any of {choices} could be the id column. Pass {option('id_column')}."


def _rows_of_some_times(times: np.ndarray) -> np.ndarray:
    """Return all rows of some times, which show cheaply whether an id is unique."""
    if len(times) <= _SAMPLED_ROWS:
        return np.arange(len(times))
    count = int(times.max()) + 1
    wanted = max(_SAMPLED_ROWS * count // len(times), 3)
    chosen = np.random.default_rng(0).choice(count, min(wanted, count), replace=False)
    return np.flatnonzero(np.isin(times, chosen))


def choose_row_ids(cells: Cells, names: list[Hashable]) -> Ids:
    """Choose the columns that name each row of a table that has one column per period.

    Any unique set makes the same series. So the first one is taken: a usual name, then as few
    labels as possible, and last a number that happens to differ from row to row.
    """

    def is_unique(parts: Sequence[Hashable]) -> bool:
        codes = cells.id_parts(parts) if parts[1:] else [cells.distinct(n).codes for n in parts]
        return (
            bool(parts)
            and np.max(codes, axis=0).min() >= 0
            and len(combined(codes)[1]) == len(cells)
        )

    named = columns.by_usual_name(names, columns.ID_NAMES)[:1]
    labels = [n for n in names if not numbers.is_numeric(cells, n) or numbers.is_whole(cells, n)]
    candidates = itertools.chain(
        [named],
        *(itertools.combinations(labels[:_MAX_CANDIDATES], k + 1) for k in range(_MAX_PARTS)),
        ([name] for name in names),
    )
    if (found := next(filter(is_unique, candidates), named)) or len(cells) == 1:
        return tuple(found)
    cause = f"The column {some(cells.empty)} is empty. " if cells.empty else ""
    raise DataError(
        f"The table has one column per period, but no others that name each row. {cause}Pass "
        f"{option('id_column')}."
    )
