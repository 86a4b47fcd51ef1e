"""The default ensemble: forward selection, with steps around it that keep it from overfitting.

``python -m benchmarks.selection`` measures each step, and docs/models.md gives the figures.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np

from forecastle.ensemble.blend import Blend, Combiner
from forecastle.ensemble.forward_selection import forward_selection
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.ensemble.pruning import prune_slow_members
from forecastle.ensemble.quadratic_loss import EPSILON, measure_forms, quadratic_loss
from forecastle.resources import Deadline

# The uncertainty is a half at this many rows, about where selection begins to beat the priors.
_HALFWAY_ROWS = 30
# A member this far behind the best loss keeps 1/e of its prior. From 0.15 to 0.3 did about as well.
_MARGIN = 0.15
# The margin grows by this over the root of the number of rows, which gained 0.6% on two rows.
_MARGIN_OF_ONE_ROW = 0.3
# This halves the number of members on the benchmark tasks, at no measurable loss.
_MIN_WEIGHT = 0.04
# A mixture would add all the variance between the members. Their own intervals hold a part of
# it, so half is added, which gained 0.1% on the benchmark tasks.
_DISAGREEMENT_SHARE = 0.5


class Weighted(Combiner):
    """Run forward selection on resamples, shrink its weights towards priors, and prune members."""

    defaults: ClassVar[Mapping[str, Any]] = {
        "calibrate": "auto",
        "ensemble_size": 25,
        "num_bags": 40,
        "shrinkage": "auto",
    }
    is_preferred = True

    def prepare(self, deadline: Deadline) -> None:
        self._forms = temper(
            measure_forms(self.validation, deadline), self.validation.sample_weights
        )

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        validation, settings, forms = self.validation, self.settings, self._forms[rows]
        form = forms.sum(axis=0)
        uncertainty = _HALFWAY_ROWS / (_HALFWAY_ROWS + len(forms))  # from 1 down to 0

        bags = draw_bags(forms, settings["num_bags"], self.seed)
        selected = select_in_each_bag(bags, settings["ensemble_size"]).mean(axis=0)

        if (shrinkage := settings["shrinkage"]) == "auto":
            odds = prior_odds(len(forms)) * validation.shrinkage_odds
            shrinkage = odds / (1 + odds)
        target = shrinkage_target(validation, np.diag(form), len(forms))
        weights = prune_small_weights((1 - shrinkage) * selected + shrinkage * target)
        weights = prune_slow_members(weights, form, validation, uncertainty)
        return Blend.of(
            validation.names, weights, _DISAGREEMENT_SHARE if settings["calibrate"] else 0.0
        )


def temper(forms: np.ndarray, sample_weights: np.ndarray) -> np.ndarray:
    """Scale each row to the square root of its loss, so that a few rows cannot dominate.

    The user's sample weights are part of that loss, and keep their full effect.
    """
    size = np.abs(np.trace(forms, axis1=1, axis2=2)) / sample_weights
    return forms / np.sqrt(size + EPSILON)[:, None, None]


def draw_bags(forms: np.ndarray, num_bags: int, seed: int) -> np.ndarray:
    """Return the form ``[bag, member, member]`` of each Bayesian bootstrap sample of the rows."""
    row_weights = np.random.default_rng(seed).standard_exponential((num_bags, len(forms)))
    return np.tensordot(row_weights, forms, axes=1)


def select_in_each_bag(bags: np.ndarray, steps: int) -> np.ndarray:
    """Run forward selection on each bag, and return the weights as ``[bag, member]``.

    A quadratic form gives the loss from the weights alone. So each member's forecast is replaced by
    its unit vector, and the average of such forecasts is the ensemble's weights.
    """
    units = np.eye(bags.shape[1])[:, None].repeat(len(bags), axis=1)  # [member, bag, member]
    losses_of = partial(quadratic_loss, form=bags)
    # All steps take a few milliseconds together, so no deadline cuts them short.
    return forward_selection(units, np.arange(len(bags)), losses_of, steps, Deadline())


def prior_odds(num_rows: int) -> float:
    """Return the priors' weight over that of the selection. It falls towards 1 on many rows."""
    return 1 + 2 * _HALFWAY_ROWS / num_rows


def closeness(losses: np.ndarray, num_rows: int) -> np.ndarray:
    """Return 1 for the best member, and less for those that are clearly behind it."""
    margin = (_MARGIN + _MARGIN_OF_ONE_ROW / np.sqrt(num_rows)) * abs(losses.min()) + EPSILON
    return np.exp(-(((losses - losses.min()) / margin) ** 2))


def shrinkage_target(validation: OutOfFold, losses: np.ndarray, num_rows: int) -> np.ndarray:
    """Return the members' prior weights, reduced for those that are clearly behind the best."""
    priors = [validation.priors.get(name, 1.0) for name in validation.names]
    weights = closeness(losses, num_rows) * priors
    return weights / weights.sum()


def prune_small_weights(weights: np.ndarray) -> np.ndarray:
    """Drop the members whose weight is too small to be worth a forecast."""
    weights = weights * (weights >= min(_MIN_WEIGHT, weights.max() / 2))
    return weights / weights.sum()
