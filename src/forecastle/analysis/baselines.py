"""The forecasts that ours should beat: simple baselines, and any that the user brings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast, interpolate_levels
from forecastle.core.schema import match_column
from forecastle.errors import DataError, some
from forecastle.evaluation.cross_validation import CUTOFF, ScoredCells, cross_validate
from forecastle.fitted import Fitted
from forecastle.io import columns, tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.ids import refuse_respelt, spelt_ids
from forecastle.io.plain_tables import read_plain
from forecastle.io.readers import time_formats
from forecastle.io.readers.options import ReadOptions
from forecastle.io.validation import InputValidator
from forecastle.models.baselines.naive import SeasonalNaive
from forecastle.models.candidate import Candidate

_POINT_NAMES = ("mean", "forecast", "prediction", "yhat", "0.5")  # in order of preference


@dataclass(frozen=True, eq=False)
class Comparison:
    """A model's presented forecasts of some windows, beside those of the simple baselines."""

    ours: ScoredCells
    baselines: Mapping[int, ScoredCells]  # by the period that each repeats, which is 1 for Naive
    members: Mapping[str, ScoredCells] = field(default_factory=dict)  # of the fit, if asked for

    @classmethod
    def of(cls, ours: ScoredCells, fitted: Fitted) -> Comparison:
        """Forecast the same folds with the leaderboard's Naive and SeasonalNaive."""
        pipelines, axis = fitted.pipelines, fitted.validator.axis
        given, baselines = fitted.settings.metric.seasonal_period or 1, {}
        for period in sorted({1, axis.season_length, given, *map(round, axis.cycles)}):
            candidate = Candidate("SeasonalNaive", SeasonalNaive, {"seasonal_period": period})
            model = pipelines.served(pipelines.member(candidate.build(pipelines.task)))
            baselines[period] = fitted.presented(cross_validate(repeat(model), ours.folds))
        return cls(fitted.presented(ours), baselines)

    @classmethod
    def joined(cls, parts: Sequence[Comparison]) -> Comparison:
        """Join the comparisons of single windows, which may come from different fits."""
        baselines = {
            period: ScoredCells.of(pair for part in parts for pair in part.baselines[period])
            for period in parts[0].baselines
        }
        members = {
            name: ScoredCells.of(pair for part in parts for pair in part._member(name))
            for name in dict.fromkeys(name for part in parts for name in part.members)
        }
        return cls(ScoredCells.of(pair for part in parts for pair in part.ours), baselines, members)

    def _member(self, name: str) -> ScoredCells:
        """Return a member's forecasts, with no cell to score if this fit went without it."""
        return self.members.get(name) or self.ours.without([np.array(True)] * len(self.ours))


def read_forecasts(compare: Any, validator: InputValidator) -> dict[str, pd.DataFrame]:
    """Read the user's own forecasts, from a table or a file, or from several by name."""
    if compare is None:
        return {}
    named = compare if isinstance(compare, Mapping) else {"Yours": compare}
    return {str(name): _read_forecast(name, table, validator) for name, table in named.items()}


def _read_forecast(name: str, given: Any, validator: InputValidator) -> pd.DataFrame:
    """Return the point and the quantiles, indexed by the id as text, the time and any cutoff."""
    table = read_plain(given)
    cutoff = match_column(table.columns, CUTOFF)
    numbered = table.drop(columns=[cutoff] if cutoff else []).assign(_row=range(len(table)))
    frame = TimeSeriesDataFrame(numbered, id_column=match_column(table.columns, columns.ITEM_ID))
    options, frame = ReadOptions(remembered=frame.provenance.recipe), validator.encode(frame)
    rows = frame.pop("_row").to_numpy()
    numeric = [column for column in frame.columns if columns.is_number(frame[column])]
    levels = sorted(filter(tables.is_level, numeric), key=float)
    points = [
        column for usual in _POINT_NAMES for column in numeric if str(column).casefold() == usual
    ]
    if len(points := points[:1] or [column for column in numeric if column not in levels]) != 1:
        raise DataError(f'Name the column of the forecast "{name}" "mean"; it has {some(numeric)}.')
    keys = [spelt_ids(frame.index.get_level_values(0)), frame.index.get_level_values(1)]
    if cutoff:
        codes, cutoffs = pd.factorize(table[cutoff].iloc[rows], use_na_sentinel=False)
        if keys[1].dtype.kind != "i":  # they are written like the forecast's other dates
            time_format = time_formats.choose_format(cutoffs, cutoff, options)
            cutoffs = time_formats.read(cutoffs, cutoff, *time_format)
        keys.append(cutoffs[codes])
    index = pd.MultiIndex.from_arrays(keys)
    if index.has_duplicates:
        item, time, *_ = index[index.duplicated()][0]
        raise DataError(
            f'The forecast "{name}" has two rows for "{item}" at {time}. Keep one, or add a column '
            f'"{CUTOFF}" with the last date that each was made from.'
        )
    return pd.DataFrame(frame[points + levels].to_numpy(float), index, ["mean", *levels])


def lined_up(table: pd.DataFrame, ours: ScoredCells) -> ScoredCells:
    """Put a user's forecast in the place of ours, without the cells for which it has no row.

    A point forecast stands for every quantile.
    """
    forecasts, lacking, given = [], [], list(map(float, table.columns[1:]))
    for fold, forecast in ours:
        history, levels = fold.history, forecast.levels
        keys = [
            spelt_ids(history.ids).repeat(fold.horizon),
            tables.future_index(history, fold.horizon).get_level_values(1),
            history.last_times().repeat(fold.horizon),
        ]
        refuse_respelt(keys[0], table.index.levels[0], "a forecast to compare")
        found = table.reindex(pd.MultiIndex.from_arrays(keys[: table.index.nlevels])).to_numpy()
        found = found.reshape(len(fold), fold.horizon, -1)
        lacking.append(np.isnan(found[..., 0]))
        quantiles = found[..., :1].repeat(len(levels), -1)
        if len(given) > 1:
            quantiles = interpolate_levels(found[..., 1:], given, levels)
        forecasts.append(Forecast(np.nan_to_num(found[..., 0]), np.nan_to_num(quantiles), levels))
    return replace(ours, forecasts=tuple(forecasts)).without(lacking)
