"""Things about a table that are allowed, and that more often than not are a mistake."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.panel import Panel
from forecastle.errors import option, some
from forecastle.io.indexing import Rows

_SHARED_END = 0.5  # of the series, which end together if the panel keeps one calendar


def note_similar_ids(ids: pd.Index) -> None:
    if ids.inferred_type != "string":
        return
    folded = pd.Index(["".join(item.split()).casefold() for item in ids])
    if len(alike := ids[folded.duplicated(keep=False)]):
        log.note(
            f"The ids {some(sorted(alike, key=str.casefold), 6)} differ only in case or spaces, "
            "and are forecast as separate series. If they are one, spell them alike.",
            warn=True,
        )


def note_early_ends(panel: Panel, horizon: int) -> None:
    behind = (stop := panel.stop).max() - stop
    early = behind >= max(horizon, 2) * panel.axis.step
    if early.any() and (behind <= panel.axis.step).mean() >= _SHARED_END:
        log.note(
            f"{early.sum():,} series end long before the rest, so their forecasts are for dates "
            f"already past: {some(panel.ids[early])}. Add their zeros, or drop them.",
            warn=True,
        )


def note_future_rows(panel: Panel) -> None:
    last = panel.end - 1
    covariates = np.hstack([panel.known[last], panel.past[last]])
    if np.isnan(panel.values[last]).all() and np.isfinite(covariates).any(axis=1).all():
        log.note(
            "Every series ends in rows with covariates and no target. They count as missing "
            "history, so the forecast begins after them. If they are the future, take them off "
            f"and pass them as {option('known_covariates')}.",
            warn=True,
        )


def future_rows(table: pd.DataFrame, target: Hashable) -> np.ndarray:
    """Which rows of a sorted table trail its series, with covariates and without a target."""
    rows, none = Rows.of(table.index), np.zeros(len(table), bool)
    if not len(table):
        return none
    position = np.where(table[target].notna(), np.arange(len(table)), -1)
    last = np.maximum(np.maximum.reduceat(position, rows.bounds[:-1]), rows.bounds[:-1] - 1)
    trailing = np.arange(len(table)) > np.repeat(last, rows.lengths)
    ends = rows.stamps[rows.bounds[1:] - 1]
    if (ends == ends[0]).mean() >= _SHARED_END and position.max() >= 0:
        # A series that stopped reporting earlier has gaps until the others' last value.
        trailing &= rows.stamps > rows.stamps[position >= 0].max()
    planned = trailing & table.drop(columns=[target]).notna().any(axis=1).to_numpy()
    share = np.logical_or.reduceat(planned, rows.bounds[:-1]).mean()
    return trailing if share >= _SHARED_END else none
