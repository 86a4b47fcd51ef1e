"""The errors of the regression: a level that wanders, a fixed seasonal pattern, and noise.

This is the local level model (Harvey, 1989). Its precision matrix is tridiagonal, so LAPACK runs
the Kalman filter and smoother for all series at once. A missing value has the weight 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import (
    count_observed,
    fit_lines,
    moving_average,
    nan_median,
    zero_filled,
)
from forecastle.core.seasonality import phase_means, repeated

_HUBER = 2.0  # standard deviations, beyond which a residual counts by its size and not its square
_WINSORISED = 0.03  # the share of residuals that may be of any size without raising the deviation
# A cap, or highly autocorrelated errors would make the data count for nothing.
_MAX_INFLATION = 12.0
_SPELL = 25  # the window for the local noise, in steps, unless a cycle is longer
_EVIDENT_PATTERN = 4.0  # a significant pattern has this many times the variance of pure noise
_ROUNDS = 2  # of backfitting and reweighting


class LocalLevel:
    """A Kalman filter and smoother for the local level of many series.

    ``stiffness`` is the variance of the noise divided by that of the level's steps.
    """

    def __init__(self, weights: np.ndarray, stiffness: float) -> None:
        from scipy.linalg.lapack import dpttrf

        self.weights = weights
        # The series lie end to end, with no link from one to the next.
        link = np.full(weights.shape, float(stiffness))
        link[:, -1] = 0
        diagonal = weights + link + np.roll(link, 1)
        diagonal[:, -1] += 1e-12 * stiffness
        self._factors = dpttrf(diagonal.ravel(), -link.ravel()[: max(link.size - 1, 1)])[:2]
        filtered = np.maximum(self._factors[0].reshape(link.shape) - link, 1e-30)
        self._gain = np.minimum(weights / filtered, 1)

    def smooth(self, values: np.ndarray) -> np.ndarray:
        from scipy.linalg.lapack import dpttrs

        return dpttrs(*self._factors, (self.weights * values).ravel())[0].reshape(values.shape)

    def innovations(self, columns: np.ndarray) -> np.ndarray:
        """Return the one-step errors of ``[column, series, time]``, in units of the noise."""
        from scipy.linalg.lapack import stbtrs

        gain = self._gain.astype(np.float32).ravel()
        kept = 1 - gain.reshape(self._gain.shape)
        kept[:, 0] = 0
        band = np.array([np.ones_like(gain), -np.roll(kept, -1).ravel()], order="F")
        flat = columns.reshape(len(columns), -1)
        levels = stbtrs(band, (flat * gain).T, uplo="L", diag="U", overwrite_b=True)[0].T
        errors = flat.astype(np.float32)
        errors[:, 1:] -= levels[:, :-1]
        errors *= np.sqrt(self.weights * kept).astype(np.float32).ravel()
        return errors.reshape(columns.shape)

    def deviance(self, values: np.ndarray) -> float:
        """Return minus twice the log likelihood, with a noise variance for each series."""
        informative = (self.weights > 0) & (self._gain < 1 - 1e-6)
        energy = (self.innovations(values[None].astype(np.float32))[0] ** 2).sum(1, dtype=float)
        spread = informative.sum(1) @ np.log(energy + 1e-30)
        return float(spread - np.log1p(-self._gain[informative]).sum())


@dataclass(frozen=True, eq=False)
class Errors:
    """A robust fit of the model to each series."""

    level: LocalLevel
    profile: np.ndarray  # [series, phase], from the step after the last
    rest: np.ndarray  # [series, time], without the pattern and the drift
    residuals: np.ndarray  # [series, time], without the level too; 0 where a value is missing
    deviation: np.ndarray  # [series, 1], which allows for the residuals' autocorrelation

    @classmethod
    def fit(cls, values: np.ndarray, period: int, stiffness: float, least: np.ndarray) -> Errors:
        """Fit the model to each series. ``least`` is a floor on the standard deviation."""
        observed, time = ~np.isnan(values), np.arange(-values.shape[1], 0)
        count = np.maximum(count_observed(values), 1)[:, None]
        values = values - nan_median(values, 0.0)[:, None]
        weights = _huber(zero_filled(values), observed, count, least)[0]
        values = zero_filled(values - fit_lines(values * weights)[1][:, None] * (time + count / 2))
        rest, profile = values, np.zeros((len(values), 1))
        level = LocalLevel(weights, max(stiffness, period**2))
        for _ in range(_ROUNDS):
            smooth = level.smooth(rest)
            if period > 1:
                profile = phase_means(values - smooth, period, weights)
                rest = values - repeated(profile, len(time))
            residuals = (rest - smooth) * observed
            weights, deviation = _huber(residuals, observed, count, least)
            weights *= _calm(residuals, observed, deviation, period)
            level = LocalLevel(weights, stiffness)
        errors = level.innovations(rest[None].astype(np.float32))[0].astype(float)
        deviation = _huber(errors, observed, count, least)[1]
        errors = errors.clip(-_HUBER * deviation, _HUBER * deviation)
        lagged = (errors[:, 1:] * errors[:, :-1]).sum(1) / ((errors**2).sum(1) + 1e-300)
        inflation = ((1 + lagged) / (1 - lagged + 1e-9)).clip(1, _MAX_INFLATION)[:, None]
        # The pattern has used up a value for each phase.
        inflation = inflation * count / np.maximum(count - period, 1)
        return cls(level, profile, rest, residuals, deviation * np.sqrt(inflation))

    def evident_profile(self) -> np.ndarray:
        """Return the centred seasonal profile, or zeros where it is not significant."""
        profile = self.profile - self.profile.mean(1, keepdims=True)
        visits = (self.level.weights > 0).sum(1, keepdims=True) / profile.shape[1]
        ratio = visits * (profile**2).mean(1, keepdims=True) / self.deviation**2
        return (profile * (ratio > _EVIDENT_PATTERN)).astype(np.float32)

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Whiten ``[column, series, time]``, so that the errors become independent with variance 1.

        The seasonal pattern, the level and a linear trend are removed from each column.
        """
        length, period = columns.shape[-1], self.profile.shape[1]
        profiles = phase_means(columns, period, self.level.weights.astype(np.float32))
        stack = np.empty((len(columns) + 1, *columns.shape[1:]), np.float32)
        stack[0] = np.arange(-length, 0) / length
        np.subtract(columns, repeated(profiles, length), out=stack[1:])
        stack = self.level.innovations(stack)
        line, stack = stack[0], stack[1:]
        line /= np.linalg.norm(line, axis=1, keepdims=True) + 1e-20
        stack -= np.einsum("cst,st->cs", stack, line)[..., None] * line
        stack /= self.deviation.astype(np.float32)
        return stack


def _calm(
    residuals: np.ndarray, observed: np.ndarray, deviation: np.ndarray, period: int
) -> np.ndarray:
    """Return weights of at most 1, which are lower where the series is locally noisy."""
    sizes = np.minimum(np.abs(np.diff(residuals, axis=1, prepend=0)) / deviation, _HUBER * 2)
    nearby = moving_average(observed, max(period, _SPELL), 0)(sizes)
    return 1 / np.fmax(nearby, 1) ** 2


def _huber(
    residuals: np.ndarray, observed: np.ndarray, count: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Huber's weights, and the winsorised standard deviation."""
    sizes = np.abs(residuals)
    rank = np.minimum(2 + (_WINSORISED * count).astype(int), (count + 1) // 2)
    limit = np.take_along_axis(np.sort(sizes.astype(np.float32)), sizes.shape[1] - rank, 1)
    deviation = np.maximum(
        np.sqrt((np.minimum(sizes, limit) ** 2).sum(1, keepdims=True) / count), least
    )
    return observed * (_HUBER * deviation / np.maximum(sizes, _HUBER * deviation)), deviation
