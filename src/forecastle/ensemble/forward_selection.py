"""Forward selection with replacement, from which three of the ensembles get their weights.

See Caruana, Niculescu-Mizil, Crew and Ksikes (2004), "Ensemble Selection from Libraries of Models".
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from forecastle.resources import Deadline

# A smaller relative gain is rounding error, for which no further member should be kept.
_ROUNDING_ERROR = 1e-12


def forward_selection(
    forecasts: np.ndarray,
    groups: np.ndarray,
    losses_of: Callable[[np.ndarray], ArrayLike],
    steps: int,
    deadline: Deadline,
) -> np.ndarray:
    """Select an ensemble for each group of rows, such as a whole panel, one series or one bag.

    An ensemble starts empty. Each step adds the member that gives the ensemble's average the lowest
    loss, and a member may be added again. The result is the best ensemble that any step reached, in
    which a member's weight is its share of the additions.

    Parameters
    ----------
    forecasts
        The members' forecasts, as ``[member, row, ...]``.
    groups
        The group of each row, numbered from zero.
    losses_of
        Gives the loss of each group, for a forecast ``[row, ...]``.
    steps
        The number of additions.
    deadline
        No step after the first begins once it has passed.

    Returns
    -------
    np.ndarray
        Weights ``[group, member]``. They are equal for a group that has no finite loss.
    """
    counts = np.zeros((groups.max() + 1, len(forecasts)))
    total = np.zeros_like(forecasts[0])  # of the forecasts that were added
    best_weights, best_loss = counts + 1 / len(forecasts), np.full(len(counts), np.inf)
    for size in range(1, steps + 1):
        losses = np.array([losses_of((total + forecast) / size) for forecast in forecasts])
        losses[np.isnan(losses)] = np.inf
        choice, loss = losses.argmin(axis=0), losses.min(axis=0)
        counts[np.arange(len(counts)), choice] += 1
        total += forecasts[choice[groups], np.arange(len(groups))]

        improved = loss + _ROUNDING_ERROR * np.abs(loss) < best_loss
        best_weights[improved], best_loss[improved] = counts[improved] / size, loss[improved]
        if deadline.passed:
            break
    return best_weights
