"""What to expect of each family of models before any validation, given the shape of the data.

``python -m benchmarks.learn_presets`` learns the coefficients from many tasks, and writes them to
``presets/priors.json``. Each expectation is linear in a few properties of the data.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from forecastle.automl.presets import FOLDER
from forecastle.core.panel import Panel
from forecastle.ensemble.pruning import price_of_time

PRIORS_FILE = FOLDER / "priors.json"
# An optional model must be expected to gain this share of a preset's latency tolerance. For the
# default, that nearly halves the tasks with a second network, and keeps most of its gain.
_MIN_GAIN_SHARE = 0.125


def properties(panel: Panel, horizon: int) -> np.ndarray:
    """Return the properties of the data that the priors depend on.

    They are the logarithms of the usual length of a series, the number of series, the length of a
    step and the horizon, and whether there are known covariates.
    """
    sizes = [max(np.median(panel.lengths), 1), len(panel), panel.axis.step_length, horizon]
    return np.append(np.log(sizes), bool(panel.schema.known))


@dataclass(frozen=True)
class Priors:
    """Coefficients on a constant and on the scaled properties. A family names a row of them."""

    lowest: ArrayLike  # [property], of the tasks that were learnt from
    highest: ArrayLike
    log_weights: Mapping[str, ArrayLike]  # in the ensemble, before validation
    gains: Mapping[str, ArrayLike]  # the share of an ensemble's loss that the family removes
    log_shrinkage_odds: ArrayLike

    def scaled(self, properties: np.ndarray) -> np.ndarray:
        """Scale each property from -1 to 1, after a constant. Nothing is extrapolated."""
        share = np.subtract(properties, self.lowest) / np.subtract(self.highest, self.lowest)
        return np.append(1, 2 * share.clip(0, 1) - 1)

    def weight(self, family: str, properties: np.ndarray) -> float:
        """Return a family's prior weight. One that was not measured gets the lowest of all."""
        scaled = self.scaled(properties)
        logs = {name: np.dot(scaled, row) for name, row in self.log_weights.items()}
        return float(np.exp(logs.get(family, min(logs.values()))))

    def shrinkage_odds(self, properties: np.ndarray) -> float:
        """Return the factor on the odds of following the prior weights, and not the validation."""
        return float(np.exp(np.dot(self.scaled(properties), self.log_shrinkage_odds)))

    def is_promising(
        self, family: str, properties: np.ndarray, latency_tolerance: float, predict_seconds: float
    ) -> bool:
        """Tell whether a family is likely to be worth its time. An unmeasured one may be."""
        if family not in self.gains:
            return True
        gain = np.dot(self.scaled(properties), self.gains[family])
        return bool(gain > (_MIN_GAIN_SHARE + price_of_time(predict_seconds)) * latency_tolerance)


@functools.cache
def shipped_priors() -> Priors:
    return Priors(**json.loads(PRIORS_FILE.read_text(encoding="utf-8")))
