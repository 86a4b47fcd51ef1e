"""The simple forecasts that any other should beat."""

from __future__ import annotations

from dataclasses import dataclass

from forecastle.core.clocks import DAY, HOUR, YEAR
from forecastle.core.forecast import Forecast, Levels
from forecastle.core.holdout import Holdout
from forecastle.core.timeaxis import TimeAxis
from forecastle.models.base import Task
from forecastle.models.baselines.naive import SeasonalNaive
from forecastle.models.fallback import predict_with_fallback
from forecastle.models.traits import Traits

_CYCLE_NAMES = {HOUR: "hour", DAY: "day", 7 * DAY: "week", YEAR: "year"}
_ROUNDING = 0.02  # a year is not quite 52 weeks


@dataclass(frozen=True)
class Baseline:
    period: int  # 1 repeats the last value

    @classmethod
    def seasonal(cls, axis: TimeAxis, given: int | None) -> Baseline:
        """Weeks have no conventional season, so theirs is the year."""
        period = given or axis.season_length
        return cls(period if period > 1 or not axis.cycles else round(axis.cycles[-1]))

    def forecast(self, holdout: Holdout, levels: Levels) -> Forecast:
        model = SeasonalNaive(Task(holdout.horizon, levels), seasonal_period=self.period)
        return predict_with_fallback(model, holdout.history, holdout.future, Traits())[0]

    def words(self, axis: TimeAxis) -> str:
        if self.period == 1:
            return "repeating the last value"
        span = self.period * axis.step_length
        names = [name for size, name in _CYCLE_NAMES.items() if abs(span / size - 1) < _ROUNDING]
        return f"repeating the last {names[0] if names else f'{self.period} steps'}"
