"""Approximate the loss of any mix of the members by a quadratic form in their weights.

Bagged selection tries thousands of mixes, which is too many to score with the metric. So the loss
of each row is measured only for every member and for every even mix of two. Those values fix a
quadratic form, which is exact for the squared error and an approximation for the other metrics.
"""

from __future__ import annotations

import itertools

import numpy as np

from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.ensemble.row_losses import row_losses
from forecastle.resources import Deadline

EPSILON = 1e-100  # It keeps a loss of zero from dividing by zero.


def quadratic_loss(weights: np.ndarray, form: np.ndarray) -> np.ndarray:
    """Return the loss of each mix in ``weights [..., member]``, under one form or one for each."""
    return np.vecdot(np.einsum("...a,...ab->...b", weights, form), weights)


def measure_forms(validation: OutOfFold, deadline: Deadline) -> np.ndarray:
    """Return each row's form, as ``[row, member, member]``. Its diagonal holds the members' losses.

    Mixing a pair that the deadline leaves unmeasured is assumed to gain nothing.
    """
    members = list(validation.stacked.values())
    with row_losses(validation) as losses_of:
        alone = np.column_stack([losses_of(member) for member in members])
        forms = (alone[:, :, None] + alone[:, None]) / 2
        for (a, first), (b, second) in itertools.combinations(enumerate(members), 2):
            if deadline.passed:
                break
            mix = first.with_values(
                (first.mean + second.mean) / 2, (first.quantiles + second.quantiles) / 2
            )
            forms[:, a, b] = forms[:, b, a] = 2 * losses_of(mix) - forms[:, a, b]
    return forms
