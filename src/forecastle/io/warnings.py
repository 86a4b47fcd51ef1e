"""Warn of things in a table that are allowed, but are usually mistakes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.holidays import given_covariates
from forecastle.core.nanops import is_flag
from forecastle.core.panel import Panel
from forecastle.errors import some

_SHARED_END = 0.5  # If this share of the series end together, the others are expected to as well.
_COMPARED_STEPS = 10_000  # over a year of hours, so that every season has been seen
_MAGNITUDE = 8  # This factor is just under ten, so that a slipped decimal point exceeds it.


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
    """Warn of series that end more than a horizon before most others."""
    behind = (stop := panel.stop).max() - stop
    early = behind >= max(horizon, 2) * panel.axis.step
    if early.any() and (behind <= panel.axis.step).mean() >= _SHARED_END:
        log.note(
            f"{early.sum():,} series end long before the rest, so their forecasts are for dates "
            f"already past: {some(panel.ids[early])}. Add their zeros, or drop them.",
            warn=True,
        )


def note_broken_future(panel: Panel, future: np.ndarray) -> None:
    """Warn of a known covariate that is blank in the horizon, or far outside its history."""
    given = given_covariates(panel.schema)
    if not given or not len(recent := panel.take(panel.lengths > 0).last(_COMPARED_STEPS)):
        return
    past, future = panel.known[recent.rows(), : len(given)], future[panel.lengths > 0]
    first = recent.offsets
    for k, feature in enumerate(given):
        history, ahead = past[:, k], future[..., k]
        if (blank := np.isnan(ahead)).mean() > 2 * np.isnan(history).mean() and blank.any():
            log.warning(
                f'The known covariate "{feature.name}" is blank or unknown in {blank.sum():,} '
                f"rows of the horizon, of {some(recent.ids[blank.any(1)], 3)}. The models do "
                "without it there."
            )
        if feature.categories is None and (far := _far_off(history, first, ahead)).any():
            log.warning(
                f'The known covariate "{feature.name}" is {ahead[far][0]:g} in the horizon of '
                f"{some(recent.ids[far.any(1)], 3)}, far outside its history. Check its unit, "
                "since the forecast there is a guess."
            )


def _far_off(history: np.ndarray, first: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Mark values far beyond the panel's range, or of another magnitude than their series."""
    low, high = (extreme.reduceat(history, first)[:, None] for extreme in (np.fmin, np.fmax))
    least, most = np.fmin.reduce(low, axis=None), np.fmax.reduce(high, axis=None)
    margin = max(most - least, 1.0 if is_flag(history) else 0.0) or abs(most) / 2
    beyond = (ahead < least - margin) | (ahead > most + margin)
    # The magnitude matters only for a series that stays far from zero, such as a price.
    sized = (low > 0) & (high < _MAGNITUDE * low)
    return beyond | (sized & ((ahead < low / _MAGNITUDE) | (ahead > high * _MAGNITUDE)))
