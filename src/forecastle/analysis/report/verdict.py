"""Whether the forecast is any good, in the data's own units and in plain words."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.analysis.baselines import Compared, in_words
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.io.columns import ITEM_ID, TARGET

# Smaller differences than these come and go from one backtest to the next.
_CLEAR_GAIN, _CLEAR_MISCOVERAGE = 0.05, 0.07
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
    by_series: pd.DataFrame  # the worst for their size first

    @classmethod
    def of(cls, compared: Compared) -> Verdict | None:
        """Judge the forecasts of the user's own series. Return None if there is no actual value."""
        result = compared.ours.own_series()
        if not result or (cells := result.misses()).empty:
            return None
        simple = {
            period: each.own_series().misses()["error"].abs().mean()
            for period, each in compared.baselines.items()
        }
        best, levels = min(simple, key=simple.__getitem__), result.forecasts[0].levels
        steps = range(1, result.folds[0].horizon + 1)
        return cls(
            values=len(cells),
            mean_size=cells[TARGET].abs().mean(),
            error=cells["error"].abs().mean(),
            naive_error=simple[best],
            baseline=in_words(best, result.folds[0].history.axis),
            bias=cells["error"].mean(),
            nominal=levels[-1] - levels[0],
            coverage=cells["held"].mean(),
            coverage_by_step=cells.groupby("step")["held"].mean().reindex(steps).to_numpy(),
            by_series=_by_series(result, cells),
        )

    @property
    def gain(self) -> float:
        """The share of the baseline's error that is saved."""
        return 1 - self.error / self.naive_error if self.naive_error else np.nan

    def share(self, amount: float) -> float:
        return amount / self.mean_size if self.mean_size else np.nan

    @property
    def headline(self) -> str:
        if self.error < (1 - _CLEAR_GAIN) * self.naive_error:
            return f"The forecast has {self.gain:.0%} less error than {self.baseline}."
        if self.error <= (1 + _CLEAR_GAIN) * self.naive_error:
            return f"The forecast is about as good as {self.baseline}, and no better."
        return f"The forecast did worse than {self.baseline}. Treat it with care."

    @property
    def cautions(self) -> list[str]:
        lines = []
        if self.nominal and self.coverage < self.nominal - _CLEAR_MISCOVERAGE:
            lines.append("The interval was too narrow: expect more surprises than it suggests.")
        if self.values < _FEW_VALUES:
            lines.append(f"These figures rest on only {self.values} values, so they are rough.")
        return lines


def _by_series(result: ScoredCells, cells: pd.DataFrame) -> pd.DataFrame:
    """The size takes in some history, or a series that ran out of stock would have none."""
    recent = [holdout.full.last(_SIZE_STEPS + holdout.horizon) for holdout, _ in result]
    sizes = pd.concat(pd.Series(p.mean(np.abs(p.values[p.rows()])), p.ids) for p in recent)
    columns = {"error": cells["error"].abs(), "bias": cells["error"], "coverage": cells["held"]}
    table = pd.DataFrame(columns).groupby(cells[ITEM_ID], sort=False).mean()
    table["size"] = sizes.groupby(level=0, sort=False).mean()
    table["relative"] = table["error"] / table["size"].where(table["size"] > 0)
    return table.dropna(subset="relative").sort_values("relative", ascending=False, kind="stable")
