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
    earlier ones just as often (hot-deck imputation). The table is sorted by series and time.
    """
    totals = totals.copy(deep=False)
    for name in covariates:
        column = totals[name]
        if column.isna().any() and column.notna().any():
            source = _sources(column, backwards)
            totals[name] = column.iloc[source].where(source >= 0).set_axis(totals.index)
    return totals


def _sources(column: pd.Series, backwards: bool) -> np.ndarray:
    """Return the row that each row takes its value from, or -1."""
    codes, series = pd.factorize(column)[0], column.index.codes[0]
    seen = np.flatnonzero(codes >= 0)
    begins = np.append(True, series[1:] != series[:-1])
    latest = np.cumsum(codes >= 0) - 1  # [row], as places in ``seen``
    first = np.maximum.accumulate(np.where(begins, latest + (codes < 0), 0))
    # The draws follow from the item and the date, so the same lines always give the same table.
    hashes = pd.util.hash_pandas_object(column.index, index=False).to_numpy()
    chance, place = (hashes % 2**20) / 2**20, (hashes >> np.uint64(32)).astype(np.int64)
    drawn = seen[(latest - place % (latest - first + 1).clip(1, _RECALLED)).clip(0)]

    follows = seen[1:][(np.diff(seen) == 1) & ~begins[seen[1:]]]
    changes = (codes[follows] != codes[follows - 1]).sum()
    renewal = changes / max((codes[follows] != codes[drawn[follows - 1]]).sum(), 1)
    if renewal >= _STEADY:
        log.note(
            f'"{column.name}" changes often, and is known only where there were sales. Other '
            "periods get the item's earlier values, so that it does not give the sales away. A "
            "list of its values in every period would tell the models more."
        )
    renewed = (codes < 0) & (chance < renewal) & (renewal >= _STEADY)
    rows = np.arange(len(codes))
    last_set = np.maximum.accumulate(np.where((codes >= 0) | renewed, rows, 0))
    source = np.where(codes >= 0, rows, drawn)[last_set]
    following = seen[np.minimum(first, len(seen) - 1)]
    before = np.where(backwards & (series[following] == series), following, -1)
    return np.where(latest >= first, source, before)
