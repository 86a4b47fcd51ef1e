"""Whether the forecast is any good, in the data's own units and in plain words."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle.analysis.baselines import Comparison
from forecastle.analysis.report.averages import cycle_name, strongest_average
from forecastle.core.forecast import MEDIAN
from forecastle.core.timeaxis import iso
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP

# Smaller differences than these come and go from one backtest to the next.
_CLEAR_GAIN = 0.05  # a share of the baseline's error
_CLEAR_MISCOVERAGE = 0.07  # a share of the values
_FEW_VALUES = 50  # a coverage from fewer is easily ten points off
_SIZE_STEPS = 100  # of history, which tell how large a series is


@dataclass(frozen=True)
class Verdict:
    """Averages over all the values of a backtest. A share is NaN where its base is zero."""

    values: int
    mean_size: float
    error: float  # the mean absolute error
    naive_error: float  # of the best of the simple forecasts
    baseline: str  # which that is, in words
    bias: float  # the mean of forecast less actual
    nominal: float  # the share of values that the outermost quantiles should hold
    coverage: float
    coverage_by_step: np.ndarray
    worst: pd.DataFrame  # the series with the largest errors for their size, and the reasons

    @classmethod
    def of(cls, compared: Comparison, num_worst: int) -> Verdict | None:
        """Judge the forecasts of the user's own series. Return None if there is no actual value."""
        result = compared.ours.own_series()
        if not result or (cells := result.misses()).empty:
            return None
        errors = ((name, cells.misses()) for name, cells in _baselines(compared).items())
        baseline, theirs = min(errors, key=lambda pair: pair[1]["error"].abs().mean())
        levels, steps = result.forecasts[0].levels, range(1, result.folds[0].horizon + 1)
        return cls(
            values=len(cells),
            mean_size=cells[TARGET].abs().mean(),
            error=cells["error"].abs().mean(),
            naive_error=theirs["error"].abs().mean(),
            baseline=baseline,
            bias=cells["error"].mean(),
            nominal=levels[-1] - levels[0],
            coverage=cells["held"].mean(),
            coverage_by_step=cells.groupby("step")["held"].mean().reindex(steps).to_numpy(),
            worst=_worst(result, cells, theirs, num_worst),
        )

    @property
    def gain(self) -> float:
        """The share of the baseline's error that is saved."""
        return 1 - self.error / self.naive_error if self.naive_error else np.nan

    def share(self, amount: float) -> float:
        """Express an amount as a share of the mean absolute value."""
        return amount / self.mean_size if self.mean_size else np.nan

    @property
    def headline(self) -> str:
        if self.error < (1 - _CLEAR_GAIN) * self.naive_error:
            return f"The forecast has {self.gain:.0%} less error than {self.baseline}."
        if self.error <= (1 + _CLEAR_GAIN) * self.naive_error:
            return f"The forecast is about as good as {self.baseline}, and no better."
        return f"The forecast did worse than {self.baseline}. Treat it with care."

    @property
    def warnings(self) -> list[str]:
        lines = []
        if self.nominal and self.coverage < self.nominal - _CLEAR_MISCOVERAGE:
            lines.append("The interval was too narrow: expect more surprises than it suggests.")
        if self.values < _FEW_VALUES:
            lines.append(f"These figures rest on only {self.values} values, so they are rough.")
        return lines


def _baselines(compared: Comparison) -> dict[str, ScoredCells]:
    """Return the simple forecasts of the user's own series, by their descriptions."""
    naive = compared.baselines[1].own_series()
    history = naive.folds[0].history
    named = {
        f"repeating the last {cycle_name(period, history.axis)}": cells.own_series()
        for period, cells in compared.baselines.items()
    }
    # A median has a lower absolute error than a mean, so each is compared with its like.
    statistic = "median" if compared.ours.forecasts[0].point == MEDIAN else "mean"
    average, forecasts = strongest_average(naive.folds, compared.baselines, statistic), []
    for fold, last_value in naive:
        point = average.forecast(fold)
        forecasts.append(
            replace(last_value, mean=np.where(np.isnan(point), last_value.mean, point))
        )
    named[average.in_words(history)] = replace(naive, forecasts=tuple(forecasts))
    return named


def _worst(
    result: ScoredCells, cells: pd.DataFrame, theirs: pd.DataFrame, most: int
) -> pd.DataFrame:
    """List the series with the largest errors for their size, beside the baseline's errors.

    The size takes in some history, or a series that ran out of stock would have none.
    """
    facts = []
    for fold in result.folds:
        recent = fold.full.last(_SIZE_STEPS + fold.horizon)
        values = recent.values[recent.rows()]
        columns = {"size": recent.mean(np.abs(values)), "zeros": recent.mean(1.0 * (values == 0))}
        facts.append(pd.DataFrame(columns, recent.ids).assign(history=fold.history.lengths))
    table = pd.concat(facts).groupby(level=0, sort=False).mean()
    for name, scored in (("error", cells), ("naive_error", theirs)):
        table[name] = scored["error"].abs().groupby(scored[ITEM_ID], sort=False).mean()
    table["relative"] = table["error"] / table["size"].where(table["size"] > 0)
    table = table[table["relative"] > 0].nlargest(most, "relative")
    reasons = [_reason(cells[cells[ITEM_ID] == item], row) for item, row in table.iterrows()]
    return table.assign(reason=reasons)


def _reason(cells: pd.DataFrame, series: pd.Series) -> str:
    """Describe the first pattern that holds most of one series' error."""
    shares = cells["error"].abs() / cells["error"].abs().sum()
    is_zero, is_high = cells[TARGET] == 0, cells["error"].sum() > 0
    if series["zeros"] > 0.5:
        reason = f"It is intermittent: {series['zeros']:.0%} of its recent values are zero."
    elif (share := shares[is_zero].sum()) > 0.5:
        reason = f"Zeros, in {is_zero.sum()} of {len(cells)} steps, made {share:.0%} of the error."
    elif len(cells) > 2 and (share := shares.max()) > 0.5:
        date = iso(cells[TIMESTAMP].iloc[shares.argmax()])
        reason = f"One value, at {date}, made {share:.0%} of the error."
    elif (share := shares[(cells["error"] > 0) == is_high].sum()) > 0.75:
        side = "below" if is_high else "above"
        reason = f"It ran {side} the forecast: {share:.0%} of the error lies on that side."
    elif (share := 1 - series["naive_error"] / series["error"]) > _CLEAR_GAIN:
        reason = f"The models missed a pattern: the baseline has {share:.0%} less error."
    else:
        reason = "It is noisy: the errors lie on both sides, and the baseline is no better."
    if series["history"] < 2 * cells["step"].max():
        reason += f" It had only {series['history']:.0f} steps of history."
    return reason
