"""Stack the members with gradient-boosted trees, which learn how to correct their average."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast
from forecastle.core.panel import sample_series
from forecastle.ensemble.blend import Blend, Combiner
from forecastle.models.trees.boosted_trees import BoostedTrees
from forecastle.resources import Deadline

_MAX_VALUES = 10_000  # each makes a row for every level, in every fold
_MAX_ERROR = 10  # in units of the members' spread; a larger error would dominate the mean
_PARAMETERS = {"num_iterations": 60, "learning_rate": 0.1, "num_leaves": 8, "min_data_in_leaf": 40}


@dataclass(frozen=True, eq=False)
class TreeBlend(Blend):
    """A blend by boosted trees: one model for the mean, then one for all levels or one for each."""

    trees: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for text in self.trees:  # A damaged save is refused when it is loaded.
            BoostedTrees(text)

    def at(self, steps: np.ndarray, levels: np.ndarray) -> Blend:
        mean, *others = self.trees
        if len(others) == 1:
            return self
        return replace(self, trees=(mean, *(others[level] for level in levels)))

    def combine(self, forecasts: Mapping[str, Forecast], ids: pd.Index) -> Forecast:
        parts = [forecasts[name] for name in self.members]
        average, unit, features = _features(parts)
        levels = parts[0].levels
        mean, *others = map(BoostedTrees, self.trees)
        boosters = [mean, *others * (len(levels) // len(others))]
        changes = np.array(list(map(BoostedTrees.predict, boosters, features)))
        columns = (average + unit * changes).T.reshape(*parts[0].mean.shape, -1)
        return Forecast.from_columns(columns, levels).ordered()


def _features(parts: Sequence[Forecast]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the members' average, their spread, and the trees' features.

    Their shapes are ``[column, cell]``, ``[cell]`` and ``[column, cell, feature]``. The columns are
    the mean and the quantiles, and a cell is one step of one series.
    """
    levels, (count, horizon) = [0.5, *parts[0].levels], parts[0].mean.shape
    columns = np.dstack([part.columns.reshape(-1, len(levels)).T for part in parts])
    average = columns.mean(-1)
    unit = columns.std((0, 2)) + 1e-9 * np.abs(average[0])
    apart = (columns - average[..., None]) / np.where(unit > 0, unit, 1)[:, None]
    step, level = np.meshgrid(np.tile(np.arange(horizon), count), levels)
    return average, unit, np.dstack([apart, step, level])


class Tabular(Combiner):
    """Fit one model for the mean, and one for all quantiles with the level as a feature."""

    defaults: ClassVar[Mapping[str, Any]] = {
        **Combiner.defaults,
        "model_name": "GBM",
        "model_hyperparameters": None,
        "detect_and_ignore_failures": True,
    }
    per_level: ClassVar[bool] = False

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        validation, horizon = self.validation, self.validation.actual.shape[1]
        chosen = np.flatnonzero(rows)[sample_series(rows.sum(), _MAX_VALUES // horizon, self.seed)]
        average, unit, features = _features(
            [forecast.take(chosen) for forecast in validation.stacked.values()]
        )
        errors = (validation.actual[chosen].ravel() - average) / np.where(unit > 0, unit, np.inf)
        seen = ~np.isnan(errors[0])
        features, errors = features[:, seen], errors[:, seen].clip(-_MAX_ERROR, _MAX_ERROR)
        columns = np.arange(1, len(errors))  # of the quantiles
        trees = [self._boosted(features[0], errors[0], quantile=False)] + [
            self._boosted(np.concatenate(features[group]), errors[group].ravel(), quantile=True)
            for group in (columns[:, None] if self.per_level else [columns])
        ]
        return TreeBlend(validation.names, None, trees=tuple(trees))

    def _boosted(self, features: np.ndarray, errors: np.ndarray, quantile: bool) -> str:
        """Train trees on the errors and return them as text. The last feature is the level."""
        import lightgbm

        def pinball(predicted: np.ndarray, data: Any) -> tuple[np.ndarray, np.ndarray]:
            return (predicted > errors) - features[:, -1], np.ones(len(errors))

        parameters = {
            **_PARAMETERS,
            **(self.settings["model_hyperparameters"] or {}),
            "objective": pinball if quantile else "l2",
            "seed": self.seed,
            "verbosity": -1,
            "num_threads": 1,
            "feature_pre_filter": False,
        }
        return str(lightgbm.train(parameters, lightgbm.Dataset(features, errors)).model_to_string())


class PerQuantileTabular(Tabular):
    """Fit one model for the mean, and one for each quantile."""

    per_level = True
