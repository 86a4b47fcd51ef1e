"""Sort the columns of order lines into those that are summed and those that describe a series."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError
from forecastle.io.columns import TARGET
from forecastle.io.readers import numbers
from forecastle.io.readers.cells import Cells, combined
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import Recipe

_MIN_LINES = 2  # of the average series; with fewer, any column looks constant
_SCREENED_ROWS = 20_000  # These are checked first, since most columns already change among them.


def value_columns(cells: Cells, recipe: Recipe, options: ReadOptions) -> list[Hashable]:
    """Return the columns to read: the target and the known covariates, or else all numbers."""
    target = match_column(cells.columns, options.target)
    if target is None and options.target not in (None, TARGET):
        require_column(cells.columns, options.target, "target column")
    known = [require_column(cells.columns, name, "known covariate") for name in options.known]
    if target is not None and recipe.duplicates is None:
        others = (match_column(cells.columns, name) for name in options.companions)
        return [target, *known, *(name for name in others if name not in (None, *known))]
    numeric = [
        name
        for name in cells.columns
        if name not in (*recipe.codes, *recipe.static) and numbers.is_numeric(cells, name)
    ]
    counted = recipe.aggregate == "count"
    return [*dict.fromkeys([*recipe.time.columns.values(), *([] if counted else numeric), *known])]


def static_columns(cells: Cells, recipe: Recipe, options: ReadOptions) -> tuple[Hashable, ...]:
    """Return the columns that are not summed, and never change within a series."""
    if options.remembered is not None:
        return tuple(name for name in options.remembered.static if name in cells.columns)
    target = match_column(cells.columns, options.target)
    summed = cells.columns if target is None else [target, *options.companions]
    taken = {*recipe.ids, *recipe.dropped, *recipe.time.columns.values()}
    taken |= {match_column(cells.columns, name) for name in options.known}
    free = [
        name
        for name in cells.columns
        if name not in taken
        and (name in recipe.codes or name not in summed or not numbers.is_numeric(cells, name))
    ]
    if not recipe.ids or not free:
        return ()
    series = combined([cells.distinct(name).codes for name in recipe.ids])[0]
    if len(cells) < _MIN_LINES * (series.max() + 1):
        return ()
    head = cells.take(np.arange(len(cells)) < _SCREENED_ROWS)
    return tuple(
        name
        for name in free
        if _is_constant(head, name, series[:_SCREENED_ROWS])
        and _is_constant(cells, name, series)
        and len(cells.distinct(name).values) > 1
    )


def _is_constant(cells: Cells, name: Hashable, series: np.ndarray) -> bool:
    try:
        filled = (codes := cells.distinct(name).codes) >= 0
    except DataError:  # it holds containers
        return False
    seen = np.empty(series.max() + 1, codes.dtype)
    seen[series[filled]] = codes[filled]
    is_date = not cells.is_text(name) and cells.columns[name].dtype.kind in "Mm"
    return not is_date and bool((seen[series[filled]] == codes[filled]).all())
