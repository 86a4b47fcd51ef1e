"""Fill in the covariates of order lines, such as a price, for the periods that have no line.

Blanks would leak the target, because they would mark exactly the periods without a sale. So would a
price that changes only when there is a sale.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from forecastle import log

_RECALLED = 12  # of an item's latest values, from which one is drawn
_STEADY = 0.25  # the chance of a new value in a period, below which the last one is simply kept


def filled(
    totals: pd.DataFrame, covariates: Sequence[Hashable], backwards: bool = True
) -> pd.DataFrame:
    """Fill the covariates of the periods without lines.

    Such a period keeps the last value. If that changes often, it gets one of the item's
    earlier ones just as often (hot-deck imputation). With ``backwards``, the periods before an
    item's first value get that value. The table is sorted by series and time.
    """
    totals = totals.copy(deep=False)
    for name in covariates:
        column = totals[name]
        if column.isna().any() and column.notna().any():
            totals[name] = _filled_column(column, backwards)
    return totals


def _filled_column(column: pd.Series, backwards: bool) -> pd.Series:
    codes, series = pd.factorize(column)[0], column.index.codes[0]
    seen = np.flatnonzero(codes >= 0)  # the rows that have a value
    latest = np.cumsum(codes >= 0) - 1  # [row], the latest of those, as a position in ``seen``
    count = column.notna().groupby(series).cumsum().to_numpy()  # [row], its series' values so far
    # The draws follow from the item and the date, so the same lines always give the same table.
    hashes = pd.util.hash_pandas_object(column.index, index=False).to_numpy()
    chance, place = (hashes % 2**20) / 2**20, (hashes >> 32).astype(np.int64)
    drawn = seen[(latest - place % count.clip(1, _RECALLED)).clip(0)]

    # Estimate how often a value is drawn anew, from neighbouring periods that both have one.
    follows = seen[1:][(np.diff(seen) == 1) & (count[seen[1:]] > 1)]
    changes = (codes[follows] != codes[follows - 1]).sum()
    renewal = changes / max((codes[follows] != codes[drawn[follows - 1]]).sum(), 1)
    if renewal >= _STEADY:
        log.note(
            f'"{column.name}" changes often, and is known only where there were sales. Other '
            "periods get the item's earlier values, so that it does not give the sales away. A "
            "list of its values in every period would tell the models more."
        )
        renewed = (codes < 0) & (count > 0) & (chance < renewal)
        column = column.mask(renewed, column.array[drawn])
    column = column.groupby(series).ffill()
    return column.groupby(series).bfill() if backwards else column
