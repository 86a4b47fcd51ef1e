"""Whether the forecast is any good, in the data's own units and in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.analysis.baselines import Baseline
from forecastle.core.forecast import Forecast
from forecastle.core.holdout import Holdout
from forecastle.core.nanops import nan_mean

Windows = Sequence[tuple[Holdout, Forecast]]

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
    def of(cls, backtest: Windows, season_length: int | None) -> Verdict | None:
        """None if the backtest has no actual value."""
        actual = np.concatenate([holdout.actual for holdout, _ in backtest])
        if not (seen := ~np.isnan(actual)).any():
            return None
        forecast = Forecast.concatenate([forecast for _, forecast in backtest])
        axis = backtest[0][0].history.axis
        periods = (Baseline.seasonal(axis, season_length).period, *map(round, axis.cycles), 1)
        simple = {each: _error(Baseline(each), backtest, actual) for each in periods}
        best = min(simple, key=lambda period: (simple[period], period))
        errors, quantiles = forecast.mean - actual, forecast.quantiles
        held = (quantiles[..., 0] <= actual) & (actual <= quantiles[..., -1])
        inside = np.where(seen, held, np.nan)
        return cls(
            values=int(seen.sum()),
            mean_size=float(np.abs(actual[seen]).mean()),
            error=float(np.abs(errors[seen]).mean()),
            naive_error=simple[best],
            baseline=Baseline(best).words(axis),
            bias=float(errors[seen].mean()),
            nominal=forecast.levels[-1] - forecast.levels[0],
            coverage=float(held[seen].mean()),
            coverage_by_step=nan_mean(inside, np.nan, axis=0),
            by_series=_by_series(backtest, errors, inside),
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


def _error(baseline: Baseline, backtest: Windows, actual: np.ndarray) -> float:
    points = np.concatenate([baseline.forecast(holdout, (0.5,)).mean for holdout, _ in backtest])
    return float(np.nanmean(np.abs(points - actual)))


def _by_series(backtest: Windows, errors: np.ndarray, inside: np.ndarray) -> pd.DataFrame:
    """The size takes in some history, or a series that ran out of stock would have none."""
    first, *rest = (holdout.full.ids for holdout, _ in backtest)
    recent = [holdout.full.last(_SIZE_STEPS + holdout.horizon) for holdout, _ in backtest]
    rows = {
        "size": np.concatenate([each.mean(np.abs(each.values[each.rows()])) for each in recent]),
        "error": nan_mean(np.abs(errors), np.nan),
        "bias": nan_mean(errors, np.nan),
        "coverage": nan_mean(inside, np.nan),
    }
    table = (
        pd.DataFrame(rows, first.append(rest)).groupby(level=0, sort=False, observed=True).mean()
    )
    table["relative"] = table["error"] / table["size"].where(table["size"] > 0)
    return table.dropna(subset="relative").sort_values("relative", ascending=False, kind="stable")
