"""Simple forecasts that know the season and the known covariates, as a spreadsheet would make them.

They stand in the report for what the user could do without Forecastle.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY, HOUR, YEAR
from forecastle.core.covariates import Moments, one_hot
from forecastle.core.fold import Fold
from forecastle.core.nanops import nan_mean, zero_filled
from forecastle.core.panel import Panel, sample_series
from forecastle.core.regression import normal_equations, ridge_slopes
from forecastle.core.seasonality import phase_means, repeated
from forecastle.core.timeaxis import TimeAxis
from forecastle.models.baselines.naive import ArrayModel

SEASON = -1  # stands for the position in the cycle, among the numbers of the known covariates
_MAX_KEYS = 4  # With more, an average would have hardly any steps in each group.
_CYCLE_NAMES = {HOUR: "hour", DAY: "day", 7 * DAY: "week", YEAR: "year"}
_STEP_NAMES = {"h": "hour", "D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}


def cycle_name(period: int, axis: TimeAxis) -> str:
    """Name a period, as in "repeating the last week". 52 weeks count as a year."""
    span = period * axis.step_length
    names = [name for size, name in _CYCLE_NAMES.items() if abs(span / size - 1) < 0.02]
    return "value" if period == 1 else names[0] if names else f"{period} steps"


def steps_in_words(count: int, panel: Panel) -> str:
    """Return what follows "the last" or "the next", such as "28 days", "5 steps" or "month"."""
    name = _STEP_NAMES.get(panel.freq.split("-")[0].rstrip("SE"), "step")
    return name if count == 1 else f"{count:,} {name}s"


@dataclass(frozen=True)
class ConditionalAverage:
    """The average of a series' recent steps that are like the one to forecast.

    Steps are alike if they agree in all ``keys``. Where no recent step does, the last keys are
    dropped. Numbers agree if they lie in the same quarter of the series' distinct values.
    """

    period: int
    steps: int  # of history that it reads
    keys: tuple[int, ...]
    statistic: str  # "mean" or "median"

    def forecast(self, fold: Fold) -> np.ndarray:
        """Return ``[series, horizon]``, with NaN for a series that has no recent value."""
        parts = fold.history.last(self.steps).chunks(rows=200_000, overhead=fold.horizon)
        return np.vstack([self._fitted(fold.take(part))[:, -fold.horizon :] for part in parts])

    def _fitted(self, fold: Fold) -> np.ndarray:
        """Return a value for each recent step and for each step of the horizon."""
        past, known = self._arrays(fold)
        values = pd.Series(np.hstack([past, np.full(fold.actual.shape, np.nan)]).ravel())
        groups = np.indices(known.shape[:2])[0]
        result = values.groupby(groups.ravel()).transform(self.statistic)
        for key in self.keys:
            if key == SEASON:
                codes = np.arange(known.shape[1]) % self.period
            elif fold.history.schema.known[key].categories is None:
                ranks = pd.DataFrame(known[..., key]).rank(axis=1, method="dense", pct=True)
                codes = np.ceil(4 * ranks.fillna(0).to_numpy())
            else:
                codes = np.nan_to_num(known[..., key] + 1)
            groups = groups * (codes.max() + 1) + codes
            result = values.groupby(groups.ravel()).transform(self.statistic).fillna(result)
        return np.asarray(result).reshape(len(fold), -1)

    def _arrays(self, fold: Fold) -> tuple[np.ndarray, np.ndarray]:
        """Return the recent values, and the known covariates of those steps and of the horizon."""
        history, steps = fold.history, min(self.steps, fold.history.lengths.max())
        return history.tail(steps), np.hstack([history.tail(steps, history.known), fold.future])

    def in_words(self, panel: Panel) -> str:
        kind = "average" if self.statistic == "mean" else "median"
        by = f" by {self._names(panel)}" if self.keys else ""
        return f"the {kind} of the last {steps_in_words(self.steps, panel)}{by}"

    def _names(self, panel: Panel) -> str:
        """List the keys in words, such as "weekday and promotion"."""
        cycle = cycle_name(self.period, panel.axis)
        season = "weekday" if cycle == "week" and self.period <= 7 else f"time within the {cycle}"
        *first, last = (season if k == SEASON else panel.schema.known[k].name for k in self.keys)
        if len(self.keys) > _MAX_KEYS:
            first, last = first[:2], f"{len(self.keys) - 2} more covariates"
        return f"{', '.join(map(str, first))} and {last}" if first else str(last)


class BaselineRegression(ConditionalAverage):
    """A linear regression on the season and the known covariates, within the recent range."""

    def _fitted(self, fold: Fold) -> np.ndarray:
        past, known = self._arrays(fold)
        steps, level = past.shape[1], nan_mean(past)[:, None]
        columns = one_hot(known, fold.history.schema.known).values.mT  # [series, column, time]
        columns = zero_filled(Moments.of(columns[..., :steps]).scores(columns, np.inf))
        # Taking the season out of both sides gives the slopes of the joint regression.
        season, usual = (
            repeated(phase_means(array, self.period), steps, fold.horizon)
            for array in (past - level, columns[..., :steps])
        )
        columns, rest = columns - usual, past - level - season[:, :steps]
        equations = normal_equations(columns[..., :steps], zero_filled(rest), ~np.isnan(rest))
        values = level + season + (ridge_slopes(*equations, 1.0)[:, None] @ columns)[:, 0]
        return values.clip(*(extreme.reduce(past, 1)[:, None] for extreme in (np.fmin, np.fmax)))

    def in_words(self, panel: Panel) -> str:
        return f"a linear regression on {self._names(panel)}"


def strongest_average(
    windows: Sequence[Fold], periods: Iterable[int], statistic: str
) -> ConditionalAverage:
    """Return the average or the regression with the least absolute error on these windows.

    Each learns only from the history before a window. The choice among them is made with hindsight,
    on a sample of the series, so that a weak one cannot flatter our forecast.
    """
    folds = [fold.take(sample_series(len(fold), most=100, seed=0)) for fold in windows]

    def error(average: ConditionalAverage) -> float:
        errors = (zero_filled(average.forecast(fold)) - fold.actual for fold in folds)
        return sum(np.nansum(np.abs(error)) for error in errors)

    history, candidates = folds[-1].history, []
    covariates = tuple(range(len(history.schema.known)))
    longest = min(history.lengths.max(), ArrayModel.defaults["max_ts_length"])
    for period in periods:
        if period > max(longest / 2, 1):
            continue
        # These are a fortnight, a month, a quarter and a year, if the cycle is a week.
        lengths = sorted({min(cycles * period, longest) for cycles in (2, 4, 13, 52)})
        keys = (SEASON, *covariates) if period > 1 else covariates
        ranked = sorted(
            keys, key=lambda key: error(ConditionalAverage(period, lengths[-1], (key,), statistic))
        )
        for steps in lengths:
            for count in range(min(len(keys), _MAX_KEYS) + 1):
                candidates.append(
                    ConditionalAverage(period, steps, tuple(ranked[:count]), statistic)
                )
            if covariates:
                candidates.append(BaselineRegression(period, steps, keys, "mean"))
    return min(candidates, key=error)
