"""The simple forecasts that any other should beat."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

from forecastle.core.clocks import DAY, HOUR, YEAR
from forecastle.core.timeaxis import TimeAxis
from forecastle.evaluation.cross_validation import ScoredCells, cross_validate
from forecastle.fitted import Fitted
from forecastle.models.baselines.naive import SeasonalNaive
from forecastle.models.candidate import Candidate

_CYCLE_NAMES = {HOUR: "hour", DAY: "day", 7 * DAY: "week", YEAR: "year"}
_ROUNDING = 0.02  # a year is not quite 52 weeks


@dataclass(frozen=True, eq=False)
class Compared:
    """A model's presented forecasts of some windows, beside those of the simple baselines."""

    ours: ScoredCells
    baselines: Mapping[int, ScoredCells]  # by the period that each repeats, which is 1 for Naive

    @classmethod
    def of(cls, ours: ScoredCells, fitted: Fitted) -> Compared:
        """The baselines are the leaderboard's Naive and SeasonalNaive, in the same pipeline."""
        pipelines, axis = fitted.pipelines, fitted.validator.axis
        given, baselines = fitted.settings.metric.seasonal_period or 1, {}
        for period in sorted({1, axis.season_length, given, *map(round, axis.cycles)}):
            candidate = Candidate("SeasonalNaive", SeasonalNaive, {"seasonal_period": period})
            model = pipelines.served(pipelines.member(candidate.build(pipelines.task)))
            baselines[period] = fitted.presented(cross_validate(repeat(model), ours.folds))
        return cls(fitted.presented(ours), baselines)

    @classmethod
    def joined(cls, parts: Sequence[Compared]) -> Compared:
        baselines = {
            period: ScoredCells.of(pair for part in parts for pair in part.baselines[period])
            for period in parts[0].baselines
        }
        return cls(ScoredCells.of(pair for part in parts for pair in part.ours), baselines)


def in_words(period: int, axis: TimeAxis) -> str:
    if period == 1:
        return "repeating the last value"
    span = period * axis.step_length
    names = [name for size, name in _CYCLE_NAMES.items() if abs(span / size - 1) < _ROUNDING]
    return f"repeating the last {names[0] if names else f'{period} steps'}"
