"""Conformal calibration: stretch quantiles about the median until backtest errors fit them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import centred

_GROUPS = 3  # of the steps, and of the series by their scale; a third still keeps enough errors
_LIMIT = 3.0  # a greater stretch suggests a one-off shock in the backtest
_PANEL_PRIOR_ROWS, _GROUP_PRIOR_ROWS = 10, 400  # the rows at which an estimate is shrunk by half
# Series share their shocks, so in one window a log factor of this size may be chance.
_SHARED_NOISE = 0.6


@dataclass(frozen=True, eq=False)
class Calibration:
    stretch: np.ndarray  # [scale group, step, level]
    edges: np.ndarray  # between the scale groups

    @classmethod
    def fit(cls, forecast: Forecast, actual: np.ndarray, windows: int) -> Calibration:
        """Learn the factors by which the quantiles must be stretched to cover ``actual``.

        A value's score is its distance from the median, in units of the quantile's distance.
        A level is pooled with its mirror image, because a backtest that happens to fall in a boom
        says little about future bias. Each factor is shrunk by the number of series behind it:
        towards the whole panel's, and that towards 1, the more so from few ``windows``.
        """
        horizon = actual.shape[1]
        scale = _scale(forecast)
        edges = np.quantile(scale, np.arange(1, _GROUPS) / _GROUPS)
        group = np.searchsorted(edges, scale)
        spans = np.array_split(np.arange(horizon), min(_GROUPS, horizon))
        error = actual - forecast.median
        logs = np.zeros((_GROUPS, horizon, len(forecast.levels)))

        tails = np.round(np.abs(np.array(forecast.levels) - 0.5) + 0.5, 9)
        for tail in np.unique(tails[tails > 0.5]):
            reach = forecast.quantiles[..., tails == tail] - forecast.median[..., None]
            reach[np.abs(reach) <= 1e-9 * (scale[:, None] + np.abs(error))[..., None]] = np.nan
            scores = error[..., None] / reach
            overall = _log_factor(scores, tail, 0.0, _PANEL_PRIOR_ROWS)
            overall *= overall**2 / (overall**2 + (_SHARED_NOISE / windows) ** 2)
            by_span = [
                _log_factor(scores[:, span], tail, overall, _GROUP_PRIOR_ROWS) for span in spans
            ]
            by_step = np.interp(np.arange(horizon), [span.mean() for span in spans], by_span)
            by_scale = [
                _log_factor(scores[group == k], tail, overall, _GROUP_PRIOR_ROWS)
                for k in range(_GROUPS)
            ]
            combined = overall + centred(by_step) + centred(np.array(by_scale))[:, None]
            logs[..., tails == tail] = combined[..., None]
        return cls(np.exp(logs).clip(1 / _LIMIT, _LIMIT), edges)

    def apply(self, forecast: Forecast) -> Forecast:
        median = forecast.median[..., None]
        quantiles = forecast.quantiles - median
        quantiles *= self.stretch[np.searchsorted(self.edges, _scale(forecast))]
        quantiles += median
        quantiles[forecast.quantiles == 0] = 0  # sparse demand has a point mass at zero
        return Forecast(forecast.mean, quantiles, forecast.levels).ordered()


def _scale(forecast: Forecast) -> np.ndarray:
    return np.abs(forecast.median).mean(axis=1)


def _log_factor(scores: np.ndarray, tail: float, prior: float, prior_rows: float) -> float:
    """Return the log of the stretch that covers the share ``tail``, shrunk towards ``prior``."""
    usable = np.isfinite(scores)
    if (count := usable.sum()) * (1 - tail) < 2:
        return prior
    factor = np.quantile(scores[usable], min(tail * (count + 1) / count, 1))
    rows = usable.any(axis=(1, 2)).sum()
    estimate = np.log(np.clip(factor, 1 / _LIMIT, _LIMIT))
    return float(prior + (estimate - prior) * rows / (rows + prior_rows))
