"""The forecast that a model returns, and functions on its quantiles."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

Levels = tuple[float, ...]
MEAN, MEDIAN = "mean", "median"


@dataclass(frozen=True, eq=False)
class Forecast:
    """Means and quantiles for every series of a panel, as a model's ``predict`` returns them.

    A model may leave NaN for a series that it cannot forecast. A seasonal naive forecast then
    replaces it.

    Parameters
    ----------
    mean
        The point forecasts, as ``[series, horizon]``, in the order of the panel's series.
    quantiles
        The quantile forecasts, as ``[series, horizon, level]``.
    levels
        The quantile levels, in increasing order. A model passes its ``task.quantile_levels``,
        which always include 0.5.
    point
        What ``mean`` holds. Pass "median" if it is a median, or any other point forecast that
        ignores the tails. The mean is then estimated from the quantiles and the history.

    Examples
    --------
    ``Forecast.normal`` makes the quantiles of a normal distribution from its mean and its standard
    deviation, here for one series and two steps.

    >>> mean, deviation = np.array([[10.0, 12.0]]), np.array([[1.0, 2.0]])
    >>> forecast = Forecast.normal(mean, deviation, (0.1, 0.5, 0.9))
    >>> forecast.quantiles.round(1).tolist()
    [[[8.7, 10.0, 11.3], [9.4, 12.0, 14.6]]]
    >>> forecast.median.tolist()
    [[10.0, 12.0]]
    """

    mean: np.ndarray  # [series, horizon]
    quantiles: np.ndarray  # [series, horizon, level]
    levels: Levels
    point: str = MEAN

    @classmethod
    def normal(cls, mean: np.ndarray, deviation: np.ndarray, levels: Levels) -> Forecast:
        """Make the forecast of a normal distribution with this standard ``deviation``."""
        reach = np.multiply.outer(deviation, normal_scores(levels))
        return cls(mean, mean[..., None] + reach, levels)

    @classmethod
    def missing(cls, series: int, horizon: int, levels: Levels) -> Forecast:
        """Make a forecast that is NaN everywhere, for ``put`` to fill."""
        shape = (series, horizon)
        return cls(np.full(shape, np.nan), np.full((*shape, len(levels)), np.nan), levels)

    @classmethod
    def from_columns(cls, columns: np.ndarray, levels: Levels) -> Forecast:
        """Make a forecast from an array that is laid out as ``columns`` is."""
        return cls(columns[..., 0], columns[..., 1:], levels)

    @classmethod
    def concatenate(cls, parts: Sequence[Forecast]) -> Forecast:
        if len(parts) == 1:
            return parts[0]
        mean = np.concatenate([part.mean for part in parts])
        return parts[0].with_values(mean, np.concatenate([part.quantiles for part in parts]))

    @property
    def median(self) -> np.ndarray:
        return self.quantiles[..., self.levels.index(0.5)]

    @property
    def columns(self) -> np.ndarray:
        """The mean and then the quantiles in one new array, ``[series, horizon, 1 + level]``."""
        return np.dstack([self.mean, self.quantiles])

    def with_values(self, mean: np.ndarray, quantiles: np.ndarray) -> Forecast:
        """Return a forecast with other values, and the same levels and kind of point forecast."""
        return Forecast(mean, quantiles, self.levels, self.point)

    def take(self, series: np.ndarray | slice) -> Forecast:
        return self.with_values(self.mean[series], self.quantiles[series])

    def at_steps(self, steps: np.ndarray) -> Forecast:
        """Read each series' forecast at its own ``steps [series, new horizon]``."""
        series = np.arange(len(steps))[:, None]
        return self.with_values(self.mean[series, steps], self.quantiles[series, steps])

    def put(self, series: np.ndarray | slice, other: Forecast) -> None:
        """Overwrite some series in place."""
        self.mean[series], self.quantiles[series] = other.mean, other.quantiles

    def copy(self) -> Forecast:
        return self.with_values(np.array(self.mean, float), np.array(self.quantiles, float))

    def replacing(self, series: np.ndarray, mean: ArrayLike, quantiles: ArrayLike) -> Forecast:
        """Return a copy with other values for some series, or for the cells of a mask."""
        result = self.copy()
        result.mean[series], result.quantiles[series] = mean, quantiles
        return result

    def filled(self, steps: np.ndarray, value: float) -> Forecast:
        """Return the forecast with one value at the marked ``steps [series, horizon]``."""
        return self.replacing(steps, value, value) if steps.any() else self

    def widened(self, deviation: np.ndarray, combine: np.ufunc = np.hypot) -> Forecast:
        """Widen the intervals by normal errors with the standard ``deviation [series, horizon]``.

        ``combine`` joins each quantile's distance from the median with that of the errors. The
        default adds independent errors, and ``np.maximum`` keeps the wider of the two.
        """
        median, scores = self.median[..., None], normal_scores(self.levels)
        reach = combine(np.abs(self.quantiles - median), deviation[..., None] * np.abs(scores))
        return self.with_values(self.mean, median + np.sign(scores) * reach)

    def at_levels(self, levels: Levels) -> Forecast:
        """Keep only these quantile levels, all of which the forecast must have."""
        if levels == self.levels:
            return self
        columns = [self.levels.index(level) for level in levels]
        return Forecast(self.mean, self.quantiles[..., columns], levels, self.point)

    def ordered(self) -> Forecast:
        """Sort the quantiles so that they do not cross, with NaN last. Usually they already are."""
        flat, count = self.quantiles.ravel(), self.quantiles.shape[-1]
        rising = flat[1:] >= flat[:-1]
        rising[count - 1 :: count] = True
        return self if rising.all() else self.with_values(self.mean, np.sort(self.quantiles))

    def clip(self, low: float, high: float) -> Forecast:
        return self.with_values(self.mean.clip(low, high), self.quantiles.clip(low, high))

    def rescale(self, shift: np.ndarray, scale: np.ndarray) -> Forecast:
        """Return ``shift + scale * forecast``. Each is ``[series, 1]`` or ``[series, horizon]``."""
        quantiles = shift[..., None] + scale[..., None] * self.quantiles
        return self.with_values(shift + scale * self.mean, quantiles)


def with_median(levels: Levels) -> Levels:
    """Add 0.5 to the levels, because every model must forecast the median."""
    return tuple(sorted({*levels, 0.5}))


def normal_scores(levels: Sequence[float]) -> np.ndarray:
    """Return the quantiles of the standard normal distribution at these levels."""
    return np.array([*map(NormalDist().inv_cdf, levels)])


def normal_score_of(
    values: np.ndarray, quantiles: np.ndarray, levels: Sequence[float], below: np.ndarray
) -> np.ndarray:
    """Return the normal score of each value, interpolated between the two quantiles around it.

    ``below`` counts the quantiles under each value. Beyond the outermost quantiles, the score is
    extrapolated linearly.
    """
    scores, lower = normal_scores(levels), (below - 1).clip(0, len(levels) - 2)
    low, high = (np.take_along_axis(quantiles, lower[..., None] + k, -1)[..., 0] for k in (0, 1))
    with np.errstate(all="ignore"):
        return np.asarray(scores[lower] + (values - low) / (high - low) * np.diff(scores)[lower])


def nearest_levels(given: Levels, wanted: Levels) -> np.ndarray:
    """Return the position of the nearest given level for each wanted level."""
    return np.abs(np.subtract.outer(wanted, given)).argmin(1)


def interpolate_levels(quantiles: np.ndarray, given: Sequence[float], wanted: Levels) -> np.ndarray:
    """Interpolate or extrapolate quantiles to other levels, linearly in the normal score."""
    known, asked = normal_scores(given), normal_scores(wanted)
    upper = np.clip(np.searchsorted(known, asked), 1, len(known) - 1)
    share = (asked - known[upper - 1]) / (known[upper] - known[upper - 1])
    return quantiles[..., upper - 1] * (1 - share) + quantiles[..., upper] * share


def mean_of_quantiles(quantiles: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return the mean of the distribution that ``interpolate_levels`` fits to the quantiles."""
    if len(levels) == 1:
        return quantiles[..., 0]
    return quantiles @ _shares_of_mean(tuple(levels))


@functools.lru_cache(maxsize=16)
def _shares_of_mean(levels: Levels) -> np.ndarray:
    grid = tuple((np.arange(100) + 0.5) / 100)
    return interpolate_levels(np.eye(len(levels)), levels, grid).mean(axis=1)
