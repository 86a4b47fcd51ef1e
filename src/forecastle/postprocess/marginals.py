"""Extend each step's quantiles to a whole distribution, with tails that match the mean."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from forecastle.core.forecast import Forecast, Levels, interpolate_levels, normal_scores

_TAIL_CHANCES = (0.3, 0.1, 0.05, 0.025, 0.01, 0.003, 1e-3, 1e-4)
_TAIL_GROWTH = 0.1  # for each normal score beyond the last quantile; real errors have heavy tails
_TAIL_RANGE = (0.7, 2.0)  # the factors by which a tail may be scaled to match the mean
_GRID = np.linspace(-4, 4, 1601)
# The standard normal probabilities on the grid.
_DENSITY = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_BLOCK_CELLS = 500_000  # of the weights, which bounds the memory
# A tail knot's probability is at least this many times below the last quantile's.
_KNOT_SPACING = 1.5
_MIN_SPARSE_TAIL = 0.1  # the smallest scale of a sparse tail, so that large orders stay possible


@dataclass(frozen=True, eq=False)
class Marginals:
    """Quantile functions that are linear between their values at some normal scores."""

    scores: np.ndarray  # [knot]
    values: np.ndarray  # [series, horizon, knot]

    @classmethod
    def of(
        cls, forecast: Forecast, low: np.ndarray, high: np.ndarray, active: np.ndarray
    ) -> Marginals:
        """Extend a forecast's quantiles by tails, which are scaled to match its mean.

        The bounds, and the share of ``active`` steps that are not 0, are ``[series, 1, 1]``.
        """
        levels, quantiles = forecast.levels, forecast.quantiles
        below = [chance for chance in _TAIL_CHANCES[::-1] if chance < levels[0] / _KNOT_SPACING]
        above = [chance for chance in _TAIL_CHANCES if chance < (1 - levels[-1]) / _KNOT_SPACING]
        knots = (*below, *levels, *(1 - chance for chance in above))
        scores, weights = normal_scores(knots), _shares_of_mean(knots)
        beyond = scores - scores.clip(*normal_scores((levels[0], levels[-1])))
        values = interpolate_levels(quantiles, levels, knots)
        edge = np.where(beyond < 0, quantiles[..., :1], quantiles[..., -1:])
        values += (values - edge) * (_TAIL_GROWTH * np.abs(beyond))
        values = np.clip(values, low, high)
        if above:
            top, tail = quantiles[..., -1:], values[..., -len(above) :]
            # Where even the top quantile is zero, the rare orders lie further out than it.
            start = np.clip(active, above[-1] * 3, 1 - levels[-1])
            rare = np.log(start / np.array(above)).clip(0)
            sparse = (quantiles[..., :1] <= 0) & (low == 0) & (active < 1)
            shape = np.where(sparse & (tail[..., -1:] <= top), rare, tail - top)
            tail[:] = top
            lacking = (forecast.mean - values @ weights)[..., None]
            size = lacking / np.maximum(shape @ weights[-len(above) :], 1e-300)[..., None]
            size = np.where(
                sparse, np.maximum(size, _MIN_SPARSE_TAIL * (top > 0)), size.clip(*_TAIL_RANGE)
            )
            tail += np.where(shape > 0, size, 0) * shape
        return cls(scores, np.minimum(values, high))

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Return the values at ``scores [series, horizon, sample]``."""
        # A uniform grid of scores finds each knot by arithmetic, where a search would be slow.
        spacing = _GRID[1] - _GRID[0]
        cell = ((scores.clip(_GRID[0], _GRID[-1]) - _GRID[0]) * (1 / spacing)).astype(np.intp)
        places = np.interp(_GRID + spacing / 2, self.scores, np.arange(len(self.scores)))
        knot, share = places.astype(np.intp)[cell], (places % 1)[cell]
        rows, width = self.values.shape[:2], self.values.shape[2]
        knot += width * np.arange(rows[0] * rows[1]).reshape(*rows, 1)
        share *= np.diff(self.values, axis=-1, append=0).take(knot)
        share += self.values.take(knot)
        return share

    def sums_at(self, scores: np.ndarray, steps: slice, shares: np.ndarray) -> np.ndarray:
        """Return weighted sums ``[series, sample]`` of steps, at ``scores [horizon, sample]``."""
        values, scores = self.values[:, steps] * shares[:, None], scores[steps]
        sums = np.zeros((len(values), scores.shape[1]))
        size = max(_BLOCK_CELLS // (len(self.scores) * scores.shape[1]), 1)
        for first in range(0, len(scores), size):
            part = slice(first, first + size)
            weights = _knot_weights(self.scores, scores[part])
            sums += np.tensordot(values[:, part], weights, ([1, 2], [1, 0]))
        return sums

    def deviation(self) -> np.ndarray:
        """Return each step's standard deviation, as the slope of its value on the normal score."""
        return self.values @ (_knot_weights(self.scores, _GRID) @ (_GRID * _DENSITY))


def _knot_weights(knots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the weight of each knot's value in the value at each score, as ``[knot, ...]``."""
    places = np.arange(len(knots))
    distance = np.abs(np.subtract.outer(places, np.interp(scores, knots, places)))
    return np.maximum(1 - distance, 0)


@functools.lru_cache(maxsize=8)
def _shares_of_mean(knots: Levels) -> np.ndarray:
    """Return the weight of each knot's value in the mean."""
    return _knot_weights(normal_scores(knots), _GRID) @ _DENSITY
