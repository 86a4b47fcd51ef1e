"""Support for several targets, where a panel has one series for each item and target.

The functions here take any panel. With one target, they treat all series as that target's.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.core.panel import Panel

TARGET_NAME = "target_name"  # the static feature that tells the targets apart


@dataclass(frozen=True)
class SeriesId:
    """The id of one target's series of an item. It prints as "item/target"."""

    item: Hashable
    target: Hashable

    def __str__(self) -> str:
        return f"{self.item}/{self.target}"

    def __lt__(self, other: object) -> bool:
        return str(self) < str(other)


def series_ids(items: Sequence[Hashable], targets: Sequence[Hashable]) -> pd.Index:
    return pd.Index([SeriesId(*pair) for pair in zip(items, targets, strict=True)], dtype=object)


def labels(ids: pd.Index) -> pd.Index:
    """Return the ids as results show them where there is no column for the target."""
    return ids.map(str) if _has_several(ids) else ids


def _has_several(ids: pd.Index) -> bool:
    return len(ids) > 0 and isinstance(ids[0], SeriesId)


def by_item(ids: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Return the items, and the position of each one's series as ``[item, target]``, or -1."""
    if not _has_several(ids):
        return ids, np.arange(len(ids))[:, None]
    item, items = pd.Index([series.item for series in ids]).factorize()
    target, names = pd.Index([series.target for series in ids]).factorize()
    positions = np.full((len(items), len(names)), -1)
    positions[item, target] = np.arange(len(ids))
    return items, positions


def separating_features(panel: Panel) -> list[int]:
    """Return the positions of the static features across which series are never added up."""
    return [panel.schema.names("static").index(TARGET_NAME)] if _has_several(panel.ids) else []


def target_codes(panel: Panel) -> np.ndarray:
    """Return the code of each series' target, which is the same in every panel of a predictor."""
    return panel.static[:, separating_features(panel)].sum(axis=1).astype(int)


def target_names(panel: Panel) -> Sequence[Hashable]:
    """Return the name of each target, in the order of their codes."""
    named = [panel.schema.static[k].categories or () for k in separating_features(panel)]
    return named[0] if named else [panel.schema.target]


def named_like(names: Sequence[Hashable], models: pd.Index) -> pd.Index:
    """Return ids with these names, each with the target of the corresponding id in ``models``."""
    if not _has_several(models):
        return pd.Index(names, dtype=getattr(names, "dtype", object))
    return series_ids(names, [series.target for series in models])


def score_units(history: Panel) -> np.ndarray | None:
    """Return the mean size of each series' target as ``[series, 1]``, or None for one target."""
    if not _has_several(history.ids):
        return None
    codes = target_codes(history)
    sizes = np.nan_to_num(history.mean(np.abs(history.own_rows(history.values))))
    means = np.bincount(codes, sizes) / np.bincount(codes).clip(1)
    return np.where(means > 0, means, 1.0)[codes, None]


def is_limited_by(panel: Panel, availability: np.ndarray) -> np.ndarray:
    """Mark the series that stock-outs reduce, given the availability in each of the ``rows()``.

    With one target, that is every series with a stock-out. With several, the series must also fall
    with the availability, as sales do and a price does not.
    """
    is_short = availability < 1
    if not _has_several(panel.ids):
        return panel.sum(is_short) > 0
    values = panel.own_rows(panel.values)
    short, stocked, share = (
        panel.mean(np.where(rows, cells, np.nan))
        for rows, cells in ((is_short, values), (~is_short, values), (is_short, availability))
    )
    return np.asarray(np.abs(short) < np.abs(stocked) * (1 + share) / 2)
