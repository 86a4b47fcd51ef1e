"""The out-of-fold forecasts that ensembles learn from."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.evaluation import cross_validation
from forecastle.evaluation.evaluator import Evaluator

_FOLDS = 4  # each fold costs another fit of the ensemble
_SERIES_FOR_FOLDS = 12  # the fewest series for folds by series: three in each fold


@dataclass(frozen=True, eq=False)
class OutOfFold:
    """Each model's forecast of each window. A "row" is one series in one window."""

    evaluator: Evaluator
    holdouts: Sequence[Fold]
    forecasts: Mapping[str, Sequence[Forecast]]
    bounds: tuple[float, float] = (-np.inf, np.inf)
    # Estimated seconds that each model takes to forecast the panel, and the share of error that
    # saving all of them would be worth.
    costs: Mapping[str, float] = field(default_factory=dict)
    latency_tolerance: float = 0.0
    # Each model's relative weight before any validation.
    priors: Mapping[str, float] = field(default_factory=dict)
    # Above 1, the priors count for more against the validation than its size alone would suggest.
    shrinkage_odds: float = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.forecasts)

    @cached_property
    def window(self) -> np.ndarray:
        """The window of each row."""
        return np.repeat(np.arange(len(self.holdouts)), [len(fold) for fold in self.holdouts])

    @cached_property
    def sample_weights(self) -> np.ndarray:
        """The weight that the user has given each row, relative to the others."""
        weights = np.concatenate(
            [np.ones(len(h)) if h.weights is None else h.weights.mean(1) for h in self.holdouts]
        )
        return np.where(weights > 0, weights / max(weights.mean(), 1e-300), 1.0)

    @cached_property
    def ids(self) -> pd.Index:
        """The series of each row."""
        first, *rest = (fold.history.ids for fold in self.holdouts)
        return first.append(rest)

    @cached_property
    def actual(self) -> np.ndarray:
        return np.concatenate([fold.actual for fold in self.holdouts])

    @cached_property
    def stacked(self) -> dict[str, Forecast]:
        """Each model's forecasts, row by row."""
        return {name: Forecast.concatenate(parts) for name, parts in self.forecasts.items()}

    def by_window(self, forecast: Forecast) -> list[Forecast]:
        """Split a forecast of all rows into one for each window."""
        edges = np.searchsorted(self.window, np.arange(len(self.holdouts) + 1))
        return [forecast.take(slice(*pair)) for pair in itertools.pairwise(edges)]

    @contextlib.contextmanager
    def scoring(self) -> Iterator[Callable[[Forecast], float]]:
        """Yield a function that scores a forecast of all rows. Higher is better."""
        with cross_validation.scoring(self.evaluator, self.holdouts) as score:
            yield lambda forecast: score(self.by_window(forecast))

    def member_losses(self) -> np.ndarray:
        """Return the size of each member's score on all rows."""
        with self.scoring() as score:
            return np.abs([score(forecast) for forecast in self.stacked.values()])

    def only(self, names: Sequence[str]) -> OutOfFold:
        """Keep these members."""
        return replace(self, forecasts={name: self.forecasts[name] for name in names})

    def in_windows(self, windows: slice) -> OutOfFold:
        """Keep these windows."""
        forecasts = {name: parts[windows] for name, parts in self.forecasts.items()}
        return replace(self, holdouts=self.holdouts[windows], forecasts=forecasts)

    def take(self, rows: np.ndarray) -> OutOfFold:
        """Keep the rows of a boolean mask."""
        masks = {k: rows[self.window == k] for k in np.unique(self.window[rows])}
        forecasts = {
            name: [parts[k].take(mask) for k, mask in masks.items()]
            for name, parts in self.forecasts.items()
        }
        return OutOfFold(
            self.evaluator, [self.holdouts[k].take(m) for k, m in masks.items()], forecasts
        )

    def folds(self, prefer_windows: bool = False) -> np.ndarray:
        """Assign each row to a fold: by series if there are enough of them, or else by window."""
        series, unique = pd.factorize(self.ids)
        if len(self.holdouts) > 1 and (prefer_windows or len(unique) < _SERIES_FOR_FOLDS):
            return self.window
        return series % _FOLDS
