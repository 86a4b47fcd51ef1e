"""Forward selection with replacement (Caruana et al., 2004), on the metric itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast
from forecastle.ensemble.blend import Blend, Combiner
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.metrics.array_metric import HoldoutLoss, works_on_arrays
from forecastle.resources import Deadline


class Greedy(Combiner):
    defaults: ClassVar[Mapping[str, Any]] = {**Combiner.defaults, "ensemble_size": 100}

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        return Blend.of(self.backtests.names, self._weights(self.backtests.take(rows), deadline))

    def _weights(self, backtests: OutOfFold, deadline: Deadline) -> np.ndarray:
        groups = np.zeros(len(backtests.window), int)
        with backtests.scoring() as score:
            return self._select(backtests, groups, lambda f: -np.array([score(f)]), deadline)[0]

    def _select(
        self,
        backtests: OutOfFold,
        groups: np.ndarray,
        losses_of: Callable[[Forecast], np.ndarray],
        deadline: Deadline,
    ) -> np.ndarray:
        """Weights ``[group, member]``: for each group of rows, the best that any step reached."""
        members, levels = (
            list(backtests.stacked.values()),
            backtests.stacked[backtests.names[0]].levels,
        )
        means = np.stack([each.mean for each in members])
        quantiles = np.stack([each.quantiles for each in members])
        mean, quantile = np.zeros_like(means[0]), np.zeros_like(quantiles[0])
        count, rows = groups.max() + 1, np.arange(len(groups))
        picks, best = np.zeros((count, len(members))), np.full(count, np.inf)
        weights = np.full_like(picks, 1 / len(members))
        for size in range(1, self.settings["ensemble_size"] + 1):
            trial = (
                Forecast((mean + each.mean) / size, (quantile + each.quantiles) / size, levels)
                for each in members
            )
            losses = np.nan_to_num([losses_of(each) for each in trial], nan=np.inf, posinf=np.inf)
            choice, lowest = losses.argmin(0), losses.min(0)
            picks[np.arange(count), choice] += 1
            mean += means[choice[groups], rows]
            quantile += quantiles[choice[groups], rows]
            better = lowest + 1e-12 * np.abs(lowest) < best
            weights[better], best[better] = picks[better] / size, lowest[better]
            if deadline.passed:
                break
        return weights


class PerItemGreedy(Greedy):
    """Forward selection for each series. An unseen series gets the mean of their weights."""

    prefers_window_folds = True

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        backtests = self.backtests.take(rows)
        series, items = pd.factorize(backtests.ids)
        metric = backtests.evaluator.metric
        if works_on_arrays(metric):
            losses = [HoldoutLoss(metric, each, per_series=True) for each in backtests.holdouts]

            def losses_of(forecast: Forecast) -> np.ndarray:
                parts = backtests.by_window(backtests.evaluator.present(forecast))
                values = [loss.value(part) for loss, part in zip(losses, parts, strict=True)]
                return np.bincount(series, np.nan_to_num(np.concatenate(values)))

            weights = self._select(backtests, series, losses_of, deadline)
        else:
            weights = np.array(
                [
                    self._weights(backtests.take(series == k), deadline.share(1 / (len(items) - k)))
                    for k in range(len(items))
                    if not (k and deadline.passed)
                ]
            )
            items = items[: len(weights)]
        used = np.flatnonzero(weights.any(axis=0))
        table = np.vstack([weights, weights.mean(0)]).T[used, :, None, None]
        return Blend(tuple(backtests.names[k] for k in used), table, items)
