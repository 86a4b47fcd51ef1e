"""Handle launches and successors in a dataset that is forecast file by file.

Their forecasts depend on items in other files. So those items are gathered and forecast together,
and each file is then forecast as if the lifecycle had only ends.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.core.targets import by_item
from forecastle.core.timeaxis import NEVER
from forecastle.fitted import Fitted
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.ids import spelt_ids
from forecastle.io.lifecycle import Lifecycle


def gather(
    fitted: Fitted,
    lifecycle: Lifecycle,
    frames: Iterable[tuple[int, TimeSeriesDataFrame]],
    keys: list[str],
    ids: list[Hashable],
) -> tuple[TimeSeriesDataFrame, dict[str, int]]:
    """Gather the series that the new items depend on, from frames paired with file numbers.

    Also return the file that gets each new item's forecast: its own, or else its predecessor's.
    ``keys`` are those in the folders' names, and ``ids`` the id columns.
    """
    new, before = lifecycle.ids[lifecycle.is_new], lifecycle.predecessor[lifecycle.is_new]
    wanted = new.append(before)
    if fitted.history is not None and (before == "").any():  # The fit's series show the ramp.
        wanted = wanted.append(spelt_ids(by_item(fitted.history.ids)[0]))
    homes: dict[str, int] = {}
    parts = []
    for number, frame in frames:
        items, times = frame.item_ids, frame.index.get_level_values(1)
        # The series that ends last says where the forecast of an item without rows begins.
        chosen = items[spelt_ids(items).isin(wanted) | (items == frame.index[times.argmax()][0])]
        part = frame.loc[chosen]
        parts.append(wrap(part, part.static_features))
        homes |= dict.fromkeys(spelt_ids(chosen), number)
    for item, predecessor in zip(new, before, strict=True):
        if item not in homes and keys and (not predecessor or set(keys) & set(ids)):
            raise ValueError(
                f'"{item}" of the lifecycle has no rows, and so no folder for its forecast. Give '
                "it a row with a blank target in one of the files."
            )
        homes.setdefault(item, homes.get(predecessor, min(homes.values())))
    return pd.concat(parts), {item: homes[item] for item in new}


def with_ends_only(fitted: Fitted, lifecycle: Lifecycle) -> Fitted:
    """Return the fit with a lifecycle that has neither launches nor predecessors."""
    launch, predecessor = np.full_like(lifecycle.launch, NEVER), lifecycle.predecessor.str[:0]
    ends = replace(lifecycle, launch=launch, predecessor=predecessor)
    return replace(fitted, settings=replace(fitted.settings, lifecycle=ends))
