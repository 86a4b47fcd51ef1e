"""The collected tasks as arrays, on which the loss of any ensemble is quick to estimate."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from benchmarks.learn_presets.configurations import CONFIGURATIONS, Collected
from benchmarks.results import LEVELS
from benchmarks.selection import SEED
from forecastle.automl.plan import Plan
from forecastle.automl.presets import load_preset
from forecastle.automl.priors import Priors, properties
from forecastle.ensemble import weighted
from forecastle.ensemble.quadratic_loss import measure_forms, quadratic_loss
from forecastle.models.base import Task
from forecastle.resources import Deadline

CANDIDATES = {model.name: model for model in Plan.checked({"presets": CONFIGURATIONS}).candidates}
NAMES = list(CANDIDATES)
FAMILIES = [model.traits.family for model in CANDIDATES.values()]
_SETTINGS = weighted.Weighted.defaults


@dataclass(frozen=True)
class Experience:
    """The first axis of each array is the task, and a member is a position in ``NAMES``."""

    properties: np.ndarray  # [task, property]
    is_fitted: np.ndarray  # [task, member]
    seconds: np.ndarray  # [task, member], as the models estimate them, which is reproducible
    predict_seconds: np.ndarray  # [task, member], the part of those that one forecast takes
    num_rows: np.ndarray  # [task], the series times the windows of the validation
    losses: np.ndarray  # [task, member], in the validation
    bags: np.ndarray  # [task, bag, member, member], the quadratic forms of the validation
    test_forms: np.ndarray  # [task, member, member], over the loss of PriorNet alone

    @classmethod
    def of(cls, tasks: list[Collected]) -> Experience:
        return cls(*map(np.array, zip(*map(_arrays, tasks), strict=True)))

    def take(self, tasks: np.ndarray) -> Experience:
        return replace(self, **{f.name: getattr(self, f.name)[tasks] for f in fields(self)})

    def selected(self, used: np.ndarray) -> np.ndarray:
        """Return the weights of bagged forward selection among the ``used [task, member]``."""
        weights = np.zeros(used.shape)
        for pattern in np.unique(used, axis=0):
            tasks = (used == pattern).all(axis=1)
            bags = self.bags[tasks][:, :, pattern][..., pattern]
            flat = weighted.select_in_each_bag(np.vstack(bags), _SETTINGS["ensemble_size"])
            weights[np.ix_(tasks, pattern)] = flat.reshape(bags.shape[:3]).mean(axis=1)
        return weights

    def closeness(self, used: np.ndarray) -> np.ndarray:
        rows = zip(np.where(used, self.losses, np.inf), self.num_rows, strict=True)
        return np.array([weighted.closeness(*row) for row in rows])

    def used(
        self, priors: Priors, required: list[str], optional: list[str], slack: float = 0.0
    ) -> np.ndarray:
        """Return which members ``[task, member]`` a preset would fit."""
        is_promising = [
            [
                priors.is_promising(f, shape, slack, s)
                for f, s in zip(FAMILIES, seconds, strict=True)
            ]
            for shape, seconds in zip(self.properties, self.predict_seconds, strict=True)
        ]
        wanted = np.isin(NAMES, required) | np.isin(NAMES, optional) & is_promising
        return wanted & self.is_fitted

    def test_loss(self, priors: Priors, used: np.ndarray) -> np.ndarray:
        """Estimate each task's loss under the default ensemble, over that of PriorNet alone."""
        target = self.closeness(used) * [
            [priors.weight(family, x) for family in FAMILIES] for x in self.properties
        ]
        odds = weighted.prior_odds(self.num_rows) * [*map(priors.shrinkage_odds, self.properties)]
        mixed = self.selected(used) + odds[:, None] * target / target.sum(axis=1, keepdims=True)
        weights = [weighted.prune_small_weights(row / row.sum()) for row in mixed]
        return quadratic_loss(np.array(weights), self.test_forms)


def slack_of(preset: str) -> float:
    return load_preset(preset).get("forecast_slack", 0.0)


def _arrays(task: Collected) -> tuple:
    validation, last = task.validation, task.validation.holdouts[-1]
    # A member that was not fitted is never used, so any other may fill its place.
    order = [validation.names.index(name) if name in validation.names else 0 for name in NAMES]
    forms = weighted.temper(measure_forms(validation, Deadline()), validation.sample_weights)
    forms = forms[:, order][..., order]
    test_form = task.test_form[np.ix_(order, order)]
    costs = [
        m.build(Task(last.horizon, tuple(LEVELS))).cost(last.train) for m in CANDIDATES.values()
    ]
    forecasts = len(validation.holdouts) + 1
    return (
        properties(last.train, last.horizon),
        np.isin(NAMES, validation.names),
        [c.startup + c.fit * (1 + 2 * c.update_share) + c.predict * forecasts for c in costs],
        [c.predict for c in costs],
        len(forms),
        np.diag(forms.sum(axis=0)),
        weighted.draw_bags(forms, _SETTINGS["num_bags"], SEED),
        test_form / np.diag(test_form)[NAMES.index("PriorNet")],
    )
