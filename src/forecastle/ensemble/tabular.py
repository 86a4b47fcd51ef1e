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
        average, unit, features = _features([forecasts[name] for name in self.members])
        mean, *others = map(BoostedTrees, self.trees)
        boosters = [mean, *others * (len(average.levels) // len(others))]
        changes = np.dstack(
            [
                np.reshape(booster.predict(rows), unit.shape) * unit
                for booster, rows in zip(boosters, features, strict=True)
            ]
        )
        return average.with_values(
            average.mean + changes[..., 0], np.sort(average.quantiles + changes[..., 1:])
        )


def _features(parts: Sequence[Forecast]) -> tuple[Forecast, np.ndarray, np.ndarray]:
    """Return the members' average, their spread ``[row, step]``, and the trees' features.

    The features are ``[mean + level, cell, feature]``.
    """
    columns = np.stack([np.dstack([part.mean, part.quantiles]) for part in parts], axis=-1)
    average, levels = columns.mean(-1), parts[0].levels
    unit = columns.std((2, 3)) + 1e-9 * np.abs(average[..., 0])
    apart = (columns - average[..., None]) / np.where(unit > 0, unit, 1)[..., None, None]
    step, level = np.broadcast_arrays(np.arange(unit.shape[1])[:, None], [0.5, *levels], average)[
        :2
    ]
    features = np.concatenate([apart, step[..., None], level[..., None]], axis=-1)
    return (
        Forecast(average[..., 0], average[..., 1:], levels),
        unit,
        np.moveaxis(features, 2, 0).reshape(len(levels) + 1, unit.size, -1),
    )


class Tabular(Combiner):
    """Fit one model for the mean, and one for all quantiles with the level as a feature."""

    defaults: ClassVar[Mapping[str, Any]] = {
        **Combiner.defaults,
        "model_name": "GBM",
        "model_hyperparameters": None,
        "detect_and_ignore_failures": True,
    }

    def _level_groups(self, count: int) -> list[np.ndarray]:
        return [np.arange(1, count + 1)]

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        validation, horizon = self.validation, self.validation.actual.shape[1]
        most = max(_MAX_VALUES // horizon, 1)
        chosen = np.flatnonzero(rows)[sample_series(rows.sum(), most, self.seed)]
        average, unit, features = _features(
            [forecast.take(chosen) for forecast in validation.stacked.values()]
        )
        errors = validation.actual[chosen, :, None] - np.dstack([average.mean, average.quantiles])
        errors = (errors / np.where(unit > 0, unit, np.inf)[..., None]).reshape(unit.size, -1).T
        seen = ~np.isnan(errors[0])
        features, errors = features[:, seen], errors[:, seen].clip(-_MAX_ERROR, _MAX_ERROR)
        trees = [self._boosted(features[0], errors[0], quantile=False)] + [
            self._boosted(np.vstack(features[group]), errors[group].ravel(), quantile=True)
            for group in self._level_groups(len(average.levels))
        ]
        return TreeBlend(validation.names, None, trees=tuple(trees))

    def _boosted(self, features: np.ndarray, errors: np.ndarray, quantile: bool) -> str:
        import lightgbm

        def pinball(predicted: np.ndarray, data: Any) -> tuple[np.ndarray, np.ndarray]:
            return (predicted > errors) - features[:, -1], np.ones(len(errors))

        parameters = {
            **_PARAMETERS,
            **(self.settings["model_hyperparameters"] or {}),
            **{"objective": pinball if quantile else "l2", "seed": self.seed, "verbosity": -1},
            **{"num_threads": 1, "feature_pre_filter": False},
        }
        return str(lightgbm.train(parameters, lightgbm.Dataset(features, errors)).model_to_string())


class PerQuantileTabular(Tabular):
    """Fit one model for the mean, and one for each quantile."""

    def _level_groups(self, count: int) -> list[np.ndarray]:
        return list(np.arange(1, count + 1)[:, None])
