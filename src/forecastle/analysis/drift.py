"""Score a predictor's issued forecasts, and tell whether they are worse than in its backtest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from forecastle import log
from forecastle.automl import rolling
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import iso
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.evaluation.significance import SIGNIFICANCE_LEVEL
from forecastle.fitted import Fitted
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.monitoring.scoring import by_target, line_up, score_table
from forecastle.places import Place
from forecastle.serving.forecaster import Forecaster

_ERROR_DRIFT = 1.5  # times the backtest's error
_COVERAGE_DRIFT = 0.15  # a smaller fall is common from one backtest window to the next
# Few values can stray that far by chance, among the recent ones or in the backtest. So the first
# limit is widened by a quantile of the ratio of two mean errors, and the second by standard errors.
_COVERAGE_STANDARD_ERRORS = 3
_HIT_DEVIATION = 0.4  # of whether one value lies in an 80% interval


@dataclass(frozen=True)
class Drift:
    """How some forecasts did, beside the backtest of the same series at the same lags."""

    target: str  # blank, unless there are several
    is_issued: bool  # False if no forecast was recorded, so that a new one was scored
    values: int  # each counts once, however many forecasts it had
    until: str  # the date of the latest value
    error: float  # the mean absolute one
    coverage: float  # of the outermost quantiles; NaN if the forecasts had none
    backtest_error: float  # NaN if there is no backtest
    backtest_coverage: float
    backtest_values: int  # of the same series at the same lags
    evenness: float  # 1 if all series have errors of one size, and less if a few dominate the mean

    @property
    def summary(self) -> str:
        text = (
            f"On {self.values:,} values up to {self.until}, the issued forecasts were"
            if self.is_issued
            else "No issued forecast of these values is recorded. A new one was scored in its "
            "place, from the history before them and with the known covariates that came true. "
            f"On {self.values:,} new values, it was"
        )
        text = f"{self.target}: {text}" if self.target else text
        text += f" off by {self.error:.4g} on average"
        if not np.isnan(self.coverage):
            text += f", and the interval held {self.coverage:.0%}"
        if np.isnan(self.backtest_error):
            return f"{text}. There is no backtest to compare that with."
        return (
            f"{text}. The backtest had {self.backtest_error:.4g} and {self.backtest_coverage:.0%}."
        )

    @property
    def warnings(self) -> list[str]:
        if not self.backtest_values:
            return []
        counts, found = np.array([self.values, self.backtest_values]), []
        # The ratio of two means of exponential errors has an F distribution.
        by_chance = special.fdtri(*(2 * self.evenness * counts), 1 - SIGNIFICANCE_LEVEL)
        if self.error > self.backtest_error * _ERROR_DRIFT * by_chance:
            found.append("The error has drifted well above the backtest's. Consider a new fit.")
        by_chance = _COVERAGE_STANDARD_ERRORS * _HIT_DEVIATION * np.sqrt((1 / counts).sum())
        if self.coverage < self.backtest_coverage - _COVERAGE_DRIFT - by_chance:
            found.append("The interval's coverage has drifted well below the backtest's.")
        return found


def track_record(
    fitted: Fitted,
    database: Place,
    forecasts: list[Any],
    panel: Panel,
    metrics: Any = None,
    by: str | None = None,
) -> pd.DataFrame:
    """Score recorded forecasts as a backtest would: without placeholders, and with lost sales."""
    actual = fitted.preprocessor.corrected(panel)
    return score_table(database, forecasts, by_target(actual), metrics, by)


def of_new_values(
    fitted: Fitted, database: Place, forecasts: list[Any], panel: Panel
) -> list[Drift]:
    """Judge the forecasts of the values that a panel adds to the stored history, if there are any.

    Where none of the recorded ``forecasts`` covers them, a new one is made from the stored history.
    """
    if fitted.history is None:  # Without a history, no value is known to be new.
        return of_last_horizon(fitted, database, forecasts, panel)
    is_stored = np.isfinite(fitted.history.rows_like(panel))
    if found := _of_issued(fitted, database, forecasts, panel, is_stored):
        return found
    fold = rolling.since_the_last_fit(fitted, panel)
    if np.isnan(fold.actual).all():
        return []
    with log.verbosity(0):
        recent = _misses(Forecaster(fitted).backtest(fitted.best, [fold]), fitted)
    return _compared(recent, fitted, is_issued=False)


def of_last_horizon(
    fitted: Fitted, database: Place, forecasts: list[Any], panel: Panel
) -> list[Drift]:
    """Judge the recorded forecasts on the last horizon that has both forecasts and values."""
    if not forecasts:
        return []
    step = panel.axis.step
    last = min(panel.stop.max() - step, max(forecast.last_tick for forecast in forecasts))
    is_older = panel.row_ticks() <= last - fitted.settings.length * step
    return _of_issued(fitted, database, forecasts, panel, is_older)


def _of_issued(
    fitted: Fitted, database: Place, forecasts: list[Any], panel: Panel, is_left_out: np.ndarray
) -> list[Drift]:
    """Judge the recorded forecasts of one label on some of the panel's rows."""
    actual = fitted.preprocessor.corrected(panel)
    actual, parts = actual.masked([actual.rows()[is_left_out]]).observed(), []
    for target, part in by_target(actual).items():
        if lined_up := line_up(database, forecasts, part, target, fitted.settings.levels):
            parts.append(lined_up.misses(forecasts[0].label))
    return _compared(pd.concat(parts), fitted, is_issued=True) if parts else []


def _compared(misses: pd.DataFrame, fitted: Fitted, is_issued: bool) -> list[Drift]:
    """Compare recent misses with the backtest's, by item and step, and for each target apart."""
    recent, found = _by_value(misses), []
    backtest = fitted.backtest(fitted.original(fitted.best))
    past = _by_value(_misses(backtest, fitted)) if backtest else recent
    # An update adds the recent values to the backtest, where they would hide their own drift.
    past = past[~past.index.isin(recent.index)]
    usual = past.groupby([ITEM_ID, "step"], sort=False).mean()
    recent = recent.join(usual, [ITEM_ID, "step"], rsuffix="_usual")
    for target, cells in recent.groupby(lambda key: str(getattr(key[0], TARGET, ""))):
        if (is_compared := cells["error_usual"].notna()).any():
            cells = cells[is_compared]
        until = iso(cells.index.get_level_values(TIMESTAMP).max())
        means = cells[["error", "held", "error_usual", "held_usual"]].mean()
        compared = past.index[_items_and_steps(past).isin(_items_and_steps(cells))]
        sizes = cells["error_usual"].groupby(level=ITEM_ID, sort=False).transform("mean")
        evenness = sizes.mean() ** 2 / (sizes**2).mean() if sizes.any() else 1.0
        count = cells.index.nunique()
        fields: list[Any] = [*means, compared.nunique(), evenness]
        found.append(Drift(target, is_issued, count, until, *fields))
    return found


def _items_and_steps(cells: pd.DataFrame) -> pd.Index:
    """Return the item and the step of each row of a table from ``_by_value``."""
    return cells.set_index("step", append=True).index.droplevel(TIMESTAMP)


def _misses(result: ScoredCells, fitted: Fitted) -> pd.DataFrame:
    """List the errors of the user's own series, for the forecasts as they would be shown."""
    return fitted.presented(result).own_series().misses()


def _by_value(misses: pd.DataFrame) -> pd.DataFrame:
    """Index the "step", the absolute "error" and whether the interval "held" by item and time."""
    table = misses.assign(error=misses["error"].abs(), held=misses["held"].astype(float))
    return table.set_index([ITEM_ID, TIMESTAMP])[["step", "error", "held"]]
