"""Plain forward selection on the metric itself, for the whole panel or for each series."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from forecastle.core.forecast import Forecast
from forecastle.ensemble.blend import Blend, Combiner
from forecastle.ensemble.forward_selection import forward_selection
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.metrics.array_metric import HoldoutLoss, works_on_arrays
from forecastle.resources import Deadline


class Greedy(Combiner):
    """Select one set of weights for all series."""

    defaults: ClassVar[Mapping[str, Any]] = {**Combiner.defaults, "ensemble_size": 100}

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        return Blend.of(
            self.validation.names, self._select_one(self.validation.take(rows), deadline)
        )

    def _select_one(self, validation: OutOfFold, deadline: Deadline) -> np.ndarray:
        """Return the weights ``[member]`` that score best on all rows together."""
        one_group = np.zeros_like(validation.window)
        with validation.scoring() as score:
            return self._select(validation, one_group, lambda mix: [-score(mix)], deadline)[0]

    def _select(
        self,
        validation: OutOfFold,
        groups: np.ndarray,
        group_losses: Callable[[Forecast], ArrayLike],
        deadline: Deadline,
    ) -> np.ndarray:
        """Return weights ``[group, member]``, given the group of each row."""
        members = list(validation.stacked.values())
        forecasts = np.stack([member.columns for member in members])

        def losses_of(mix: np.ndarray) -> ArrayLike:
            return group_losses(Forecast.from_columns(mix, members[0].levels))

        steps = self.settings["ensemble_size"]
        return forward_selection(forecasts, groups, losses_of, steps, deadline)


class PerItemGreedy(Greedy):
    """Select weights for each series. An unseen series gets the mean of their weights."""

    prefers_window_folds = True

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        validation = self.validation.take(rows)
        series, items = pd.factorize(validation.ids)
        metric = validation.evaluator.metric
        if works_on_arrays(metric):
            losses = [
                HoldoutLoss(metric, holdout, per_series=True) for holdout in validation.holdouts
            ]

            def series_losses(forecast: Forecast) -> np.ndarray:
                parts = validation.by_window(validation.evaluator.present(forecast))
                values = np.concatenate(list(map(HoldoutLoss.value, losses, parts)))
                return np.bincount(series, np.nan_to_num(values))

            weights = self._select(validation, series, series_losses, deadline)
        else:  # A user's metric scores one series at a time, so time may run out before the last.
            weights = np.array(
                [
                    self._select_one(
                        validation.take(series == k), deadline.share(1 / (len(items) - k))
                    )
                    for k in range(len(items))
                    if not (k and deadline.passed)
                ]
            )
        used = np.flatnonzero(weights.any(axis=0))
        table = np.vstack([weights, weights.mean(0)]).T[used, :, None, None]
        return Blend(tuple(validation.names[k] for k in used), table, items[: len(weights)])
