"""Add series that must be forecast although the data has no rows for them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.panel import Panel
from forecastle.core.targets import by_item, named_like, separating_features
from forecastle.errors import DataError, some
from forecastle.fitted import Fitted
from forecastle.io import columns, indexing
from forecastle.io.ids import refuse_respelt, spelt_ids
from forecastle.io.lifecycle import Lifecycle
from forecastle.io.readers.numbers import read_labels


def with_new_items(fitted: Fitted, panel: Panel, static: pd.DataFrame) -> Panel:
    """Add series of one missing value, which end where the latest series does."""
    if named := columns.by_usual_name(static.columns, columns.ID_NAMES):
        static = static.set_index(named[0])
    static = indexing.index_static(static.rename_axis(columns.ITEM_ID), static.index.unique(), None)
    if present := by_item(panel.ids)[0].intersection(static.index).tolist():
        raise DataError(f"new_items names {some(present)}, which the data holds already.")
    return _extended(panel, static.index, fitted.validator.static(static, static.index))


def with_coming_items(fitted: Fitted, panel: Panel, lifecycle: Lifecycle) -> Panel:
    """Add the lifecycle's launches and successors that have never had a row."""
    items, positions = by_item(panel.ids)
    ids, predecessors = lifecycle.ids, lifecycle.predecessor
    names = seen = spelt_ids(items)
    if fitted.history is not None:
        seen = names.append(spelt_ids(by_item(fitted.history.ids)[0]))
    refuse_respelt(seen, ids, "the lifecycle")
    before = names.get_indexer(predecessors)
    coming = ~ids.isin(seen) & lifecycle.is_new
    lacking = (predecessors != "") & (before < 0) & ~predecessors.isin(ids[coming])
    if fitted.history is not None and (unknown := lacking & ~predecessors.isin(seen)).any():
        raise DataError(
            f'The predecessor "{predecessors[unknown][0]}" of "{ids[unknown][0]}" is not '
            "in the data."
        )
    if (orphans := lacking & ids.isin(names)).any():
        log.warning(
            f"{some(ids[orphans])} inherit no history, since the data lacks their predecessors."
        )
    if not (rows := np.flatnonzero(coming & ~lacking & ~ids.duplicated())).size:
        return panel
    static = np.where(before[rows, None] >= 0, panel.static[positions[before[rows], 0]], np.nan)
    return _extended(
        panel, read_labels(ids[rows]) if items.dtype.kind == "i" else ids[rows], static
    )


def _extended(panel: Panel, items: pd.Index, static: np.ndarray) -> Panel:
    """Give each of the items as many series as the panel's first item has."""
    models, apart = by_item(panel.ids)[1][0], separating_features(panel)
    static, models = static.repeat(len(models), 0), np.tile(models, len(items))
    static[:, apart] = panel.static[models][:, apart]
    ids = named_like(items.repeat(len(models) // max(len(items), 1)), panel.ids[models])
    latest = panel.take(np.full(len(ids), panel.stop.argmax())).last(1)
    blank = replace(latest, ids=ids, static=static).with_values(np.full((len(ids), 1), np.nan))
    return panel.appended(blank)
