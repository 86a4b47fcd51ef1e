"""Standardise each window by its own location and spread, on the raw or on a log-like scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecastle.core.forecast import Forecast, Levels, interpolate_levels
from forecastle.core.nanops import nan_mean, zero_share
from forecastle.models.means import from_quantiles
from forecastle.models.windows.residuals import point_of

_LOG_KNEE = 0.1  # of the window's magnitude; below it the log transform turns linear
FLAT_SPREAD = 0.1  # of the magnitude, for a window that shows no spread of its own
MAX_TARGET = 50  # spreads; one jump after a quiet window must not decide a whole training


@dataclass(frozen=True)
class WindowScaler:
    """Converts between a window's values and a model's. Arrays are ``[window, 1]``."""

    centre: np.ndarray  # may also be [window, step]
    spread: np.ndarray
    knee: np.ndarray | None  # set if the model works on the log-like scale

    @classmethod
    def of(
        cls, context: np.ndarray, recent: int, empty_spread: np.ndarray, log: bool
    ) -> WindowScaler:
        """Centre on the last ``recent`` steps, and scale by the mean deviation from that."""
        knee, magnitude = None, nan_mean(np.abs(context), 0.0)[:, None]
        flat = np.where(magnitude > 0, FLAT_SPREAD * magnitude, empty_spread)
        if log:
            # Zeros would lie far below the rest, so with more of them more of the scale is linear.
            zeros = np.minimum(zero_share(context, 0.0), 0.95)
            size = np.where(magnitude > 0, magnitude, empty_spread)
            knee = (_LOG_KNEE + 2 * zeros / (1 - zeros))[:, None] * size
            context = np.arcsinh(context / knee)
            flat = np.where(magnitude > 0, FLAT_SPREAD, 1.0)
            magnitude = np.ones_like(knee)
        centre = nan_mean(context[:, -recent:], nan_mean(context, 0.0))[:, None]
        spread = nan_mean(np.abs(context - centre), 0.0)[:, None]
        return cls(centre, np.where(spread > 1e-12 * magnitude, spread, flat), knee)

    def uncentred(self) -> WindowScaler:
        """Return a scaler that only divides, so that zero stays zero."""
        return WindowScaler(0 * self.centre, np.abs(self.centre) + self.spread, None)

    def inward(self, values: np.ndarray) -> np.ndarray:
        values = values if self.knee is None else np.arcsinh(values / self.knee)
        return (values - self.centre) / self.spread

    def outward(self, outputs: np.ndarray) -> np.ndarray:
        """Turn a model's ``outputs [window, step, k]`` into the units of the series."""
        values = self.centre[..., None] + self.spread[..., None] * outputs
        return values if self.knee is None else np.sinh(values.clip(-12, 12)) * self.knee[..., None]

    def around_point(
        self, point: np.ndarray, offsets: np.ndarray, levels: Levels, aim: float | None
    ) -> Forecast:
        """Return the forecast of ``point [window, step, 1]`` and the quantiles of its errors."""
        quantiles = self.outward(point + offsets)
        return Forecast(self.outward(point)[..., 0], quantiles, levels, point_of(aim))

    def between_quantiles(
        self, outputs: np.ndarray, trained: Sequence[float], levels: Levels
    ) -> Forecast:
        """Return the forecast that is interpolated between outputs at the ``trained`` levels."""
        quantiles = interpolate_levels(np.sort(outputs), trained, levels)
        return from_quantiles(self.outward(quantiles), levels)

    @property
    def size(self) -> np.ndarray:
        """Return about how large one unit of the model's is in the units of the series."""
        return self.spread * (
            1 if self.knee is None else self.knee * np.cosh(self.centre.clip(-5, 5))
        )

    def describe(self) -> np.ndarray:
        """Return what scaling removed: the ratio of the centre to the spread, in two forms."""
        ratio = self.centre / self.spread
        return np.hstack([np.arcsinh(ratio) / 3, np.tanh(ratio)])
