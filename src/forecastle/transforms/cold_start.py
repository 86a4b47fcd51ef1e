"""Forecast a series with little or no history from the first steps of similar series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.nanops import nan_mean, nan_median, zero_filled
from forecastle.core.panel import Panel, sample_series
from forecastle.transforms.bounds import Bounds
from forecastle.transforms.pipeline import Applied, Pipeline, Request, Transform

YOUNG = 3  # the most steps that a series may have, and still count as new
_MATURE = 4 * YOUNG  # a series is mature beyond this many steps, which cover its launch
_MAX_KEPT = 3000  # the most neighbours to keep, since every saved predictor holds them
_MAX_STEPS = 400  # the most steps of each neighbour, for the same reason
_MIN_MATURE_SHARE = 0.25  # if this share of the series is mature, only those are neighbours
_MIN_NEIGHBOURS = 5  # the kernel always covers this many, which are enough for quantiles
_MAX_NEIGHBOURS = 100  # any further ones would have almost no weight
_MIN_RELEVANCE = 1e-3  # so that a feature that explains nothing still breaks ties
_MAX_BINS = 8  # for a numeric feature; with more, each bin would hold too few neighbours
_AGE_SPAN = 0.1  # The values within about this share of an age are pooled.


@dataclass(frozen=True, eq=False)
class Neighbours:
    """A sample of the training series: their static features, and their first values."""

    static: np.ndarray  # [neighbour, feature]
    early: np.ndarray  # [neighbour, step]
    categorical: np.ndarray  # [feature]
    relevance: np.ndarray  # [feature], the share of variance in the early level that it explains

    @classmethod
    def fit(
        cls, panel: Panel, horizon: int, seed: int, masked: Callable[[Panel], Panel]
    ) -> Neighbours:
        """Sample the neighbours from a panel. ``masked`` removes the bad values of the sample."""
        mature = panel.lengths > _MATURE
        helps_young = mature.mean() >= _MIN_MATURE_SHARE and bool(panel.schema.static)
        panel = panel.take(mature) if helps_young else panel
        panel = masked(panel.take(sample_series(len(panel), _MAX_KEPT, seed))).trimmed()
        early = _first(panel, min(2 * horizon + _MATURE, _MAX_STEPS))
        rank = nan_mean(early).argsort().argsort() / len(early)
        categorical = np.array(
            [feature.categories is not None for feature in panel.schema.static], bool
        )
        relevance = [
            _explained(*pair, rank) for pair in zip(panel.static.T, categorical, strict=True)
        ]
        return cls(panel.static, early, categorical, np.array(relevance))

    def new_series(self, panel: Panel) -> np.ndarray:
        """Mark the series to forecast from their neighbours.

        These are the young series without any non-zero value. If the neighbours are mature and have
        static features to match on, they are all the young series.
        """
        panel = panel.trimmed()
        if not (young := panel.lengths <= YOUNG).any():
            return young
        mature = self.early.shape[1] > _MATURE and np.isnan(self.early[:, _MATURE]).mean() < 0.5
        if not (mature and self.static.shape[1]):
            young[young] = ~(np.abs(panel.take(young).tail(YOUNG)) > 0).any(1)
        return young

    def forecast(self, panel: Panel, horizon: int, levels: Levels) -> Forecast:
        """Forecast each series by the weighted values that its neighbours had at the same age."""
        panel = panel.trimmed()
        result = Forecast.missing(len(panel), horizon, levels)
        steps = np.arange(self.early.shape[1])
        for row, first_values in enumerate(_first(panel, YOUNG)):
            nearest, weights = self._nearest(panel.static[row])
            histories = _rescaled(self.early[nearest], first_values)
            first_age = 0 if np.isnan(first_values).all() else panel.lengths[row]
            # Beyond the neighbours' last step, every age is like that one.
            ages = np.minimum(first_age + np.arange(horizon), steps[-1])
            ages, of_step = np.unique(ages, return_inverse=True)
            # A launch changes fast at first and then slowly, so later ages are pooled more widely.
            # The pooling also widens when there are few neighbours, which give too few values at
            # any one age.
            span = _AGE_SPAN * (ages[:, None] + YOUNG) + len(steps) / weights.sum() ** 2
            distance = (steps - ages[:, None]) / span
            closeness = np.exp(-np.minimum(distance**2, 30))
            neighbour, step = np.nonzero(~np.isnan(histories))
            order = np.argsort(values := histories[neighbour, step])
            mass = closeness[:, step[order]] * weights[neighbour[order]]  # [age, value]
            mass /= mass.sum(1, keepdims=True)
            ranks = [np.searchsorted(total, levels) for total in mass.cumsum(1)]
            result.quantiles[row] = values[order].take(ranks, mode="clip")[of_step]
            result.mean[row] = (mass @ values[order])[of_step]
        return result

    def _nearest(self, static: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and the weights of one series' nearest neighbours."""
        # Two neighbours are a third of the ranks apart on average, which then counts as 1.
        ranks = 3 * np.abs(self._ranks - (self.static < static).mean(0))
        apart = np.where(self.categorical | np.isnan(self.static), self.static != static, ranks)
        distance = apart @ ((self.relevance + _MIN_RELEVANCE) * ~np.isnan(static))
        nearest = np.argsort(distance, kind="stable")[:_MAX_NEIGHBOURS]
        distance = distance[nearest] - distance.min()
        width = max(distance[:_MIN_NEIGHBOURS].max(), _MIN_RELEVANCE)
        return nearest, np.exp(-((distance / width) ** 2))

    @cached_property
    def _ranks(self) -> np.ndarray:
        """The share of the neighbours that lie below each one, as ``[neighbour, feature]``."""
        return (pd.DataFrame(self.static).rank(method="min").to_numpy() - 1) / len(self.static)


def _first(panel: Panel, steps: int) -> np.ndarray:
    """Return each series' first values as ``[series, steps]``, with NaN after its end."""
    return panel.gather(panel.values, slice(None), np.arange(steps))


def _explained(feature: np.ndarray, categorical: bool, rank: np.ndarray) -> float:
    """Return the leave-one-out share of variance in ``rank`` that a category or bin explains."""
    if not categorical:
        feature = (
            np.searchsorted(np.sort(feature), feature)
            * min(_MAX_BINS, len(feature) // 4)
            // len(feature)
        )
    group = np.unique(np.nan_to_num(feature, nan=-1), return_inverse=True)[1]
    others = np.bincount(group, rank)[group] - rank + 0.5 * rank.mean()
    guess = others / (np.bincount(group)[group] - 0.5)
    return float(max(1 - np.mean((rank - guess) ** 2) / (rank.var() + 1e-12), 0))


def _rescaled(histories: np.ndarray, first_values: np.ndarray) -> np.ndarray:
    """Bring ``histories [neighbour, step]`` to the level of a series' own first values."""
    level = nan_mean(first_values)
    theirs = nan_mean(np.where(np.isnan(first_values), np.nan, histories[:, :YOUNG]))[:, None]
    if level < 0 or (theirs < 0).any():
        return histories + zero_filled(level - theirs)
    # Adding the noise to both levels shrinks the ratio towards 1 when the values are small.
    noise = nan_median(np.abs(np.diff(histories[:, :_MATURE])).ravel(), 0.0) + 1e-300
    noise /= max(np.isfinite(first_values).sum(), 1)
    return histories * np.nan_to_num((level + noise) / (theirs + noise), nan=1)


@dataclass(frozen=True)
class ColdStart(Transform):
    """Takes the new series out of a request, and puts their forecasts into the result."""

    neighbours: Neighbours
    bounds: Bounds

    covariates = frozenset({"static"})

    def apply(self, request: Request) -> Applied:
        new = self.neighbours.new_series(request.panel) & request.is_single
        if not new.any():
            return Applied()
        young = request.take(new)
        forecast = Pipeline([self.bounds], self._forecast)(young)
        return Applied(request.take(~new), partial(_joined, new, forecast))

    def _forecast(self, request: Request) -> Forecast:
        return self.neighbours.forecast(request.panel, request.horizon, request.levels)


def _joined(new: np.ndarray, of_new: Forecast, of_others: Forecast) -> Forecast:
    forecast = Forecast.missing(len(new), of_new.mean.shape[1], of_new.levels)
    forecast.put(new, of_new)
    forecast.put(~new, of_others)
    return forecast
