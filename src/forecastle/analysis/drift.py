"""How the last forecast did against the values that have come in since."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle import log
from forecastle.automl import rolling
from forecastle.core.forecast import Forecast
from forecastle.core.holdout import Holdout
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.serving.forecaster import Forecaster

_ERROR_DRIFT = 1.5  # times the backtest's error
_COVERAGE_DRIFT = 0.15  # a smaller fall is common from one backtest window to the next
# Fewer values can stray that far by chance, so each limit is widened by so many standard errors.
_CHANCE = 2.5
_HIT_DEVIATION = 0.4  # of whether one value lies in an 80% interval


@dataclass(frozen=True)
class Drift:
    values: int
    error: float  # the mean absolute one
    coverage: float  # of the outermost quantiles
    backtest_error: float  # of the same series at the same steps; NaN if there is none
    backtest_coverage: float

    @property
    def summary(self) -> str:
        text = (
            f"On {self.values:,} new values, the last forecast was off by {self.error:.4g} on "
            f"average, and its interval held {self.coverage:.0%}."
        )
        if np.isnan(self.backtest_error):
            return text
        return (
            f"{text} The backtest had {self.backtest_error:.4g} and {self.backtest_coverage:.0%}."
        )

    @property
    def warnings(self) -> list[str]:
        chance, found = _CHANCE / np.sqrt(self.values), []
        if self.error > self.backtest_error * (_ERROR_DRIFT + chance):
            found.append("The error has drifted well above the backtest's. Consider a new fit.")
        if self.coverage < self.backtest_coverage - _COVERAGE_DRIFT - _HIT_DEVIATION * chance:
            found.append("The interval's coverage has drifted well below the backtest's.")
        return found


def measure(forecaster: Forecaster, history: Panel) -> Drift | None:
    """Before an update that brings this history. None if it has no value that was forecast."""
    fitted = forecaster.fitted
    if fitted.history is None:
        return None
    with log.verbosity(0):
        holdout = rolling.since_the_last_fit(fitted, history)
        if np.isnan(holdout.actual).all():
            return None
        recent = forecaster.backtest(fitted.best, [holdout]).own_series()
    evaluator = fitted.settings.evaluator
    errors, inside, seen = _misses(*recent.presented(evaluator)[0])
    past = np.zeros((3, *seen.shape))  # the errors, the hits and the count of the backtests
    for window, forecast in fitted.backtest(fitted.original(fitted.best)).presented(evaluator):
        rows = positions_in(holdout.history.ids, window.history.ids)
        past[:, rows[rows >= 0]] += np.nan_to_num(_misses(window, forecast))[:, rows >= 0]
    compared = seen & (past[2] > 0)
    usual = (past[:2, compared] / past[2, compared]).mean(1) if compared.any() else (np.nan, np.nan)
    cells = compared if compared.any() else seen
    return Drift(int(cells.sum()), errors[cells].mean(), inside[cells].mean(), *usual)


def _misses(holdout: Holdout, forecast: Forecast) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each value: the absolute error, whether the interval held it, and whether it is known."""
    actual = holdout.actual
    inside = (actual >= forecast.quantiles[..., 0]) & (actual <= forecast.quantiles[..., -1])
    return np.abs(actual - forecast.mean), inside, np.isfinite(actual)
