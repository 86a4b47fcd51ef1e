"""Split the loss of a forecast among its rows, so that the rows can be weighted and resampled."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.evaluation.cross_validation import window_weights
from forecastle.metrics.array_metric import HoldoutLoss, is_additive


@contextlib.contextmanager
def row_losses(validation: OutOfFold) -> Iterator[Callable[[Forecast], np.ndarray]]:
    """Yield a function that gives each row's part of a forecast's loss."""
    metric, window = validation.evaluator.metric, validation.window
    if is_additive(metric):
        losses = [HoldoutLoss(metric, holdout) for holdout in validation.holdouts]
        sizes = np.bincount(window)[window]
        sizes = np.maximum(sizes, sizes.max() / 2)  # as in window_weights

        def summed_cells(forecast: Forecast) -> np.ndarray:
            parts = validation.by_window(validation.evaluator.present(forecast))
            cells = np.concatenate(list(map(HoldoutLoss.cells, losses, parts)))
            return cells.sum(axis=1, where=np.isfinite(cells)) / sizes

        yield summed_cells
        return

    # Any other metric is computed on each fold of each window, whose rows share the value.
    weights = window_weights(validation.holdouts)[window]
    keys = validation.folds() * len(validation.holdouts) + window
    masks = keys == np.unique(keys)[:, None]  # [group, row]
    with contextlib.ExitStack() as stack:
        scorers = [stack.enter_context(validation.only([]).take(mask).scoring()) for mask in masks]

        def shared_errors(forecast: Forecast) -> np.ndarray:
            scores = [
                score(forecast.take(mask)) for score, mask in zip(scorers, masks, strict=True)
            ]
            errors = metric.sign * metric.optimum - np.array(scores)
            return np.where(np.isfinite(errors), errors, 0) @ masks * weights

        yield shared_errors
