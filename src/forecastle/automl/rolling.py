"""Keep the validation windows up to date as new rows arrive.

A window that an update opens stays open: its forecasts are kept, and later updates fill in the
actual values until it is a whole horizon long. Only then is another one opened.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from forecastle.automl.preparation import in_fixed_order
from forecastle.core.fold import Fold
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel, sample_series
from forecastle.evaluation.splits import MAX_SCORED_VALUES
from forecastle.fitted import Fitted

_KEPT_WINDOWS = 6  # or as many as there already were, if that is more
_ENOUGH_VALUES = 10_000  # with this many values, two windows are enough and saves stay small
_MIN_SERIES = 400  # in a new window, which otherwise holds as many as the fit's windows
_FADE = 0.8  # a window's value is multiplied by this for each full window after it


def grown_windows(fitted: Fitted, panel: Panel) -> list[Fold]:
    """Return the stored windows as views of the merged panel, which frees the old data.

    A forecast that lacked the future of the known covariates is not scored on later steps, so
    such a window grows only by being forecast again.
    """
    windows, grows = [], not fitted.validator.schema.known
    for window in fitted.windows:
        # The user's own tuning data stays as it is.
        if window.full.ids.isin(panel.ids).all() and np.array_equal(
            (full := panel.until(window.full)).lengths, window.full.lengths
        ):
            # The static features stay, since they say which aggregates were forecast.
            history = replace(panel.until(window.history), static=window.history.static)
            window = Fold.after(history, panel if grows else full, window.horizon)
        windows.append(window)
    return windows


def longer_window(window: Fold, panel: Panel) -> Fold | None:
    """Extend a window by the steps that ``panel`` adds to it, or return None if it adds none."""
    holdout = Fold.after(window.history, panel, window.horizon)
    added = (holdout.full.lengths > window.full.lengths).any()
    return replace(holdout, train=window.train) if added else None


def since_the_last_fit(fitted: Fitted, panel: Panel) -> Fold:
    """Return a fold of the stored series, followed by up to a horizon of their new steps."""
    history = panel.until(in_fixed_order(fitted.stored_history().panel))
    return Fold.after(history, panel, fitted.settings.horizon)


def new_window(fitted: Fitted, panel: Panel, grown: Sequence[Fold]) -> list[Fold]:
    """Open a window at the old end of each series that has new steps outside all windows.

    Return a list that holds this window, or is empty.
    """
    if not grown:
        return []
    holdout = since_the_last_fit(fitted, panel)
    history = holdout.history
    covered = np.zeros(len(history), int)
    for full in (window.full for window in grown):
        position = positions_in(history.ids, full.ids)
        np.maximum.at(covered, position[position >= 0], full.lengths[position >= 0])
    fresh = np.isfinite(holdout.actual).any(axis=1) & (holdout.full.lengths > covered)
    rows = np.flatnonzero(fresh)
    if not rows.size:
        return []
    if fitted.settings.problem.needs_all_series:
        return [holdout]
    most = min(max(*map(len, grown), _MIN_SERIES), MAX_SCORED_VALUES // holdout.horizon)
    # A large panel is scored on a sample, whose open window stands for all of it.
    if len(history) > most and (covered > history.lengths).sum() > most / 2:
        return []
    return [holdout.take(rows[sample_series(len(rows), most, fitted.seed)])]


def kept_windows(fitted: Fitted, windows: Sequence[Fold]) -> list[int]:
    """Return the positions of the windows to keep. The last one is always kept."""
    kept = list(range(len(windows)))
    enough = sum(window.actual.size for window in windows[:-1]) > _ENOUGH_VALUES
    if len(kept) > max(2 if enough else _KEPT_WINDOWS, len(fitted.windows)):
        values = np.array([np.isfinite(window.actual).sum() for window in windows])
        later = (values[::-1].cumsum()[::-1] - values) / values.max()
        kept.remove(int((values * _FADE**later)[:-1].argmin()))
    return kept
