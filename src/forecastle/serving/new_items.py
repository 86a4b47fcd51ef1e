"""Series that are to be forecast, though the data has no row of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.panel import Panel
from forecastle.errors import DataError, some
from forecastle.fitted import Fitted
from forecastle.io import columns, indexing
from forecastle.io.lifecycle import Lifecycle, spelt_ids
from forecastle.io.readers.numbers import read_labels


def with_new_items(fitted: Fitted, panel: Panel, static: pd.DataFrame) -> Panel:
    """Add series of one missing value, which end where the latest series does."""
    if named := columns.by_usual_name(static.columns, columns.ID_NAMES):
        static = static.set_index(named[0])
    static = indexing.index_static(static.rename_axis(columns.ITEM_ID), static.index.unique(), None)
    if present := panel.ids.intersection(static.index).tolist():
        raise DataError(f"new_items names {some(present)}, which the data holds already.")
    if fitted.validator.targets is not None:
        raise ValueError(
            "new_items cannot go with several targets. Give each item a row without values instead."
        )
    return _extended(panel, static.index, fitted.validator.static(static, static.index))


def with_coming_items(fitted: Fitted, panel: Panel, lifecycle: Lifecycle) -> Panel:
    """Add the items that are launched or succeed another, and have never had a row."""
    names, ids = spelt_ids(panel.ids), lifecycle.ids
    seen = names if fitted.history is None else names.append(spelt_ids(fitted.history.ids))
    before = names.get_indexer(lifecycle.predecessor)
    coming = ~ids.isin(seen) & lifecycle.is_new
    lacking = (
        (lifecycle.predecessor != "") & (before < 0) & ~lifecycle.predecessor.isin(ids[coming])
    )
    if (
        unknown := lacking & ~lifecycle.predecessor.isin(seen) & (fitted.history is not None)
    ).any():
        raise DataError(
            f'The predecessor "{lifecycle.predecessor[unknown][0]}" of "{ids[unknown][0]}" is not '
            "in the data."
        )
    if (orphans := lacking & ids.isin(names)).any():
        log.warning(
            f"{some(ids[orphans])} inherit no history, since the data lacks their predecessors."
        )
    if not (rows := np.flatnonzero(coming & ~lacking & ~ids.duplicated())).size:
        return panel
    static = np.where(before[rows, None] >= 0, panel.static[before[rows]], np.nan)
    return _extended(
        panel, read_labels(ids[rows]) if panel.ids.dtype.kind == "i" else ids[rows], static
    )


def _extended(panel: Panel, ids: pd.Index, static: np.ndarray) -> Panel:
    count, rows = len(ids), len(panel.values)
    latest = int(panel.stop.argmax())
    start = panel.start[latest] + (panel.lengths[latest] - 1) * panel.axis.step
    flat: dict[str, Any] = {
        name: np.concatenate([array, np.full((count, *array.shape[1:]), np.nan)])
        for name, array in (("values", panel.values), ("known", panel.known), ("past", panel.past))
    }
    return replace(
        panel,
        ids=panel.ids.append(ids),
        static=np.vstack([panel.static, static]),
        begin=np.append(panel.begin, rows + np.arange(count)),
        end=np.append(panel.end, rows + np.arange(count) + 1),
        start=np.append(panel.start, np.full(count, start)),
        anchor=np.append(panel.anchor, np.full(count, panel.anchor[latest])),
        **flat,
    )
