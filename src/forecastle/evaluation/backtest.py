"""The only way to a score: forecast some windows, and compare with what followed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast
from forecastle.core.hierarchy import Chains, Tree
from forecastle.core.holdout import Holdout
from forecastle.core.lookup import positions_in
from forecastle.evaluation.evaluator import Evaluator
from forecastle.metrics.array_metric import scoring_on
from forecastle.transforms.pipeline import Forecasts, Request


@dataclass(frozen=True, eq=False)
class Fold:
    """A request, and what its forecast is compared with: the same series, then any aggregates."""

    request: Request
    holdout: Holdout


@dataclass(frozen=True, eq=False)
class Backtest:
    """Some windows, with a forecast of each. The first ``own`` rows of one are not aggregates."""

    holdouts: Sequence[Holdout]
    forecasts: tuple[Forecast, ...]
    own: Sequence[int]

    def score(self, evaluator: Evaluator) -> float:
        """Of the user's own series. Higher is better."""
        own = self.own_series()
        with scoring(evaluator, own.holdouts) as score:
            return score(own.forecasts)

    def presented(self, evaluator: Evaluator) -> list[tuple[Holdout, Forecast]]:
        """Each window, with its forecast as the user would have got it."""
        return list(zip(self.holdouts, map(evaluator.present, self.forecasts), strict=True))

    def own_series(self) -> Backtest:
        if [len(each) for each in self.holdouts] == list(self.own):
            return self
        return self._of_rows({k: np.arange(count) for k, count in enumerate(self.own)})

    def by_level(self, hierarchy: Chains) -> dict[str, Backtest]:
        """The series themselves, and then each level of aggregates, by its name."""
        rows: dict[str, dict[int, np.ndarray]] = {}
        for k, holdout in enumerate(self.own_series().holdouts):
            tree = Tree.of(holdout.full, hierarchy)
            for level, name in enumerate(tree.names):
                rows.setdefault(name, {})[k] = np.flatnonzero(tree.level == level)
        return {name: self._of_rows(each) for name, each in rows.items()}

    def _of_rows(self, rows: Mapping[int, np.ndarray]) -> Backtest:
        holdouts = [self.holdouts[k].take(each) for k, each in rows.items()]
        forecasts = tuple(self.forecasts[k].take(each) for k, each in rows.items())
        return Backtest(holdouts, forecasts, [len(each) for each in holdouts])


def backtest(models: Iterable[Forecasts], folds: Sequence[Fold]) -> Backtest:
    """``models`` has one for each fold. It may be a generator that refits along the way."""
    pairs = zip(folds, models, strict=False)
    forecasts = tuple(model(fold.request) for fold, model in pairs)
    return Backtest([f.holdout for f in folds], forecasts, [len(f.request.panel) for f in folds])


@dataclass(frozen=True, eq=False)
class Recorded:
    """Stands in for a model whose forecast of these series was kept."""

    ids: pd.Index
    forecast: Forecast

    def __call__(self, request: Request) -> Forecast:
        if request.panel.ids.equals(self.ids):
            return self.forecast
        return self.forecast.take(positions_in(self.ids, request.panel.ids))


def window_weights(holdouts: Sequence[Holdout]) -> np.ndarray:
    """Windows count alike, unless one is shorter than the horizon or has far fewer series."""
    steps = np.array([each.held_out.lengths.max() for each in holdouts], float)
    sizes = np.array([len(each) for each in holdouts])
    weights = steps * np.minimum(2 * sizes / sizes.max(), 1)
    return weights / weights.sum()


@contextlib.contextmanager
def scoring(
    evaluator: Evaluator, holdouts: Sequence[Holdout]
) -> Iterator[Callable[[Sequence[Forecast]], float]]:
    """Yield a function that scores a forecast of each holdout, for a search that tries many."""
    weights = window_weights(holdouts)
    with contextlib.ExitStack() as stack:
        scorers = [stack.enter_context(scoring_on(evaluator.metric, each)) for each in holdouts]

        def score(forecasts: Sequence[Forecast]) -> float:
            pairs = zip(scorers, forecasts, strict=True)
            scores = np.array([scorer(evaluator.present(each)) for scorer, each in pairs])
            if not (defined := ~np.isnan(scores)).any():
                return np.nan
            return float(np.average(scores[defined], weights=weights[defined]))

        yield score
