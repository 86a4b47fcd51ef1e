"""How the last forecast did against the values that have come in since."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.automl import rolling
from forecastle.core.panel import Panel
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.fitted import Fitted
from forecastle.io.columns import ITEM_ID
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
    """Score the last forecast on the values that a longer history adds, if there are any."""
    fitted = forecaster.fitted
    if fitted.history is None:
        return None
    fold = rolling.since_the_last_fit(fitted, history)
    if np.isnan(fold.actual).all():
        return None
    with log.verbosity(0):
        recent = _misses(forecaster.backtest(fitted.best, [fold]), fitted)
    if recent.empty:
        return None
    usual = np.nan, np.nan
    if past := fitted.backtest(fitted.original(fitted.best)):
        by_cell = _misses(past, fitted).groupby(level=[0, 1], sort=False).mean()
        if (compared := recent.index.isin(by_cell.index)).any():
            recent = recent[compared]
            usual = by_cell.reindex(recent.index).mean()
    return Drift(len(recent), recent["error"].mean(), recent["held"].mean(), *usual)


def _misses(result: ScoredCells, fitted: Fitted) -> pd.DataFrame:
    """Tabulate each value's "error" and whether the interval "held" it, by item and step."""
    cells = fitted.presented(result).own_series().misses()
    return cells.assign(error=cells["error"].abs()).set_index([ITEM_ID, "step"])[["error", "held"]]
