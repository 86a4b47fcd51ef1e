"""Forecast a series with little or no history from the early lives of series like it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.nanops import nan_mean, weighted_quantiles
from forecastle.core.panel import Panel, sample_series
from forecastle.transforms.bounds import Bounds
from forecastle.transforms.pipeline import Applied, Pipeline, Request, Transform

YOUNG = 3  # the most steps that a series may have, and still count as new
_MAX_KEPT = 3000  # they are saved with every predictor, a slim one too
_MAX_STEPS = 400  # of each, for the same reason
_WIDENING = 1.1  # a few neighbours understate how much a new item can differ
_MATURE, _MIN_MATURE_SHARE = (
    4 * YOUNG,
    0.25,
)  # steps that show a launch; of neighbours that have them
_BATCH_SERIES = 128  # each is compared with every neighbour
_RANK_DISTANCE = (
    3  # two neighbours are a third of the ranks apart on average, which then counts as 1
)
_FEW_NEIGHBOURS, _MAX_NEIGHBOURS = 5, 100  # enough for quantiles; the rest weigh next to nothing
_MIN_WIDTH = 0.1  # of the greatest distance
_MIN_RELEVANCE = 1e-3  # so that a feature that explains nothing still breaks ties
_MAX_BINS = 8  # of a number; more would each hold too few neighbours
_MIN_TRUST = 0.25  # in a series' own first values, however noisy they seem
_FIRST_SPAN, _SPAN_PER_STEP = 0.3, 0.1  # steps; a launch changes fast at first, and then slowly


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
        mature = panel.lengths > _MATURE
        helps_young = mature.mean() >= _MIN_MATURE_SHARE and bool(panel.schema.static)
        panel = panel.take(mature) if helps_young else panel
        panel = masked(panel.take(sample_series(len(panel), _MAX_KEPT, seed))).trimmed()
        steps = np.arange(min(2 * horizon + _MATURE, _MAX_STEPS))
        early = panel.gather(panel.values, slice(None), np.tile(steps, (len(panel), 1)))
        rank = nan_mean(early).argsort().argsort() / len(early)
        categorical = np.array([each.categories is not None for each in panel.schema.static], bool)
        relevance = [
            _explained(*pair, rank) for pair in zip(panel.static.T, categorical, strict=True)
        ]
        return cls(panel.static, early, categorical, np.array(relevance))

    def new_series(self, panel: Panel) -> np.ndarray:
        """Those that neighbours stand in for: ones that show no size yet, or can be matched."""
        panel = panel.trimmed()
        if not (empty := panel.lengths <= YOUNG).any():
            return empty
        empty[empty] = ~(np.abs(panel.take(empty).tail(YOUNG)) > 0).any(1)
        mature = self.early.shape[1] > _MATURE and (~np.isnan(self.early[:, _MATURE])).mean() > 0.5
        return empty | (panel.lengths <= YOUNG) if mature and self.static.shape[1] else empty

    def forecast(self, panel: Panel, horizon: int, levels: Levels) -> Forecast:
        panel = panel.trimmed()
        own = panel.gather(panel.values, slice(None), np.tile(np.arange(YOUNG), (len(panel), 1)))
        ages = np.where(np.isnan(own).all(axis=1), 0, panel.lengths)
        result = Forecast.missing(len(panel), horizon, levels)
        for batch in np.array_split(np.arange(len(panel)), -(-len(panel) // _BATCH_SERIES)):
            nearest, weights = self._nearest(panel.static[batch])
            lives = _rescaled(self.early[nearest], own[batch])
            result.put(batch, _pooled(lives, weights, ages[batch], horizon, levels))
        return result

    def _nearest(self, static: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and weights, both ``[series, neighbour]``."""
        distance = np.zeros((len(static), len(self.static)))
        for k, relevance in enumerate(self.relevance):
            own, theirs = static[:, [k]], self.static[:, k]
            if self.categorical[k]:
                apart = (own != theirs).astype(float)
            else:
                ordered = np.sort(theirs)
                ranks = np.searchsorted(ordered, own) - np.searchsorted(ordered, theirs)
                apart = np.where(np.isnan(theirs), 1, _RANK_DISTANCE * np.abs(ranks) / len(theirs))
            distance += (relevance + _MIN_RELEVANCE) * np.where(np.isnan(own), 0, apart)
        count = min(len(self.static), _MAX_NEIGHBOURS)
        nearest = np.argsort(distance, axis=1, kind="stable")[:, :count]
        distance = np.take_along_axis(distance, nearest, 1)
        distance -= distance[:, :1]
        # The kernel is wide enough for a few neighbours, and for those that hardly differ.
        least = _MIN_WIDTH * self.relevance.sum() + _MIN_RELEVANCE
        width = np.maximum(distance[:, [min(_FEW_NEIGHBOURS, count) - 1]], least)
        return nearest, np.exp(-((distance / width) ** 2))


def _explained(feature: np.ndarray, categorical: bool, rank: np.ndarray) -> float:
    """How well the other neighbours of the same category or bin foretell a neighbour's rank."""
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


def _rescaled(lives: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Draw ``lives [series, neighbour, step]`` towards each series' own first values."""
    seen = ~np.isnan(own)
    level = nan_mean(own)[:, None]
    theirs = nan_mean(np.where(seen[:, None], lives[..., :YOUNG], np.nan))
    gap = nan_mean((level - theirs) ** 2, 0.0)
    noise = nan_mean(nan_mean(np.diff(lives[..., :_MATURE]) ** 2), 0.0) / np.maximum(seen.sum(1), 1)
    trust = np.maximum(1 - np.minimum(noise, gap) / (gap + 1e-300), _MIN_TRUST)[:, None]
    wanted = theirs + trust * (level - theirs)
    by_ratio = (theirs > 0) & (wanted > 0)
    ratio = np.where(by_ratio, wanted / np.where(by_ratio, theirs, 1), 1)
    return (
        lives * ratio[..., None] + np.nan_to_num(np.where(by_ratio, 0, wanted - theirs))[..., None]
    )


def _pooled(
    lives: np.ndarray, weights: np.ndarray, ages: np.ndarray, horizon: int, levels: Levels
) -> Forecast:
    """The neighbours' values around the same age, over a span that widens as the age grows."""
    result, steps = Forecast.missing(len(lives), horizon, levels), np.arange(lives.shape[-1])
    # Series that began with the data show no launch, so their first steps are just a sample.
    profile = nan_mean(lives * weights[..., None], axis=1) / weights.mean(1, keepdims=True)
    jumpy = nan_mean(np.diff(profile) ** 2, 0.0) / (
        2 * nan_mean((profile - nan_mean(profile)[:, None]) ** 2, 0.0) + 1e-300
    )
    values = lives.reshape(len(lives), -1)
    for step in range(horizon):
        age = np.minimum(ages + step, steps[-1])[:, None]
        span = _FIRST_SPAN + _SPAN_PER_STEP * age + len(steps) * np.minimum(jumpy, 1)[:, None] ** 2
        closeness = np.exp(-np.minimum(((steps - age) / span) ** 2, 30))
        mass = (weights[..., None] * closeness[:, None]).reshape(values.shape) * ~np.isnan(values)
        quantiles = weighted_quantiles(values, mass, levels)
        median = quantiles[:, [levels.index(0.5)]]
        result.quantiles[:, step] = median + _WIDENING * (quantiles - median)
        result.mean[:, step] = (np.nan_to_num(values) * mass).sum(1) / mass.sum(1)
    return result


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
