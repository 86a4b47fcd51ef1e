"""A user's own forecasts, lined up with the windows of a backtest."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast, Levels, interpolate_levels
from forecastle.core.schema import match_column
from forecastle.errors import DataError, some
from forecastle.evaluation.cross_validation import CUTOFF
from forecastle.io import columns, tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.indexing import to_pandas
from forecastle.io.lifecycle import spelt_ids
from forecastle.io.plain_tables import read_plain
from forecastle.io.validation import InputValidator

_POINT_NAMES = (("mean",), ("forecast", "prediction", "yhat"), ("0.5",))


@dataclass(frozen=True, eq=False)
class Rival:
    table: pd.DataFrame  # by id as text, by time, and by cutoff if it has any; the point is first

    def forecast(self, fold: Fold, levels: Levels) -> Forecast:
        """NaN where it has no row. A point forecast stands for every quantile."""
        history, horizon = fold.history, fold.horizon
        keys = [
            spelt_ids(history.ids).repeat(horizon),
            tables.future_index(history, horizon).get_level_values(1),
        ]
        if self.table.index.nlevels > 2:
            keys.append(history.last_times().repeat(horizon))
        found = self.table.reindex(pd.MultiIndex.from_arrays(keys)).to_numpy(float)
        found = found.reshape(len(history), horizon, -1)
        if len(given := [float(name) for name in self.table.columns[1:]]) < 2:
            return Forecast(found[..., 0], found[..., :1].repeat(len(levels), -1), levels)
        return Forecast(found[..., 0], interpolate_levels(found[..., 1:], given, levels), levels)


def read_rivals(compare: Any, validator: InputValidator) -> dict[str, Rival]:
    """From a table or a file, or from several by name."""
    if compare is None:
        return {}
    named = compare if isinstance(compare, Mapping) else {"Yours": compare}
    return {str(name): _rival(str(name), each, validator) for name, each in named.items()}


def _rival(name: str, given: Any, validator: InputValidator) -> Rival:
    table = read_plain(given) if isinstance(given, str | os.PathLike) else to_pandas(given)
    cutoff = match_column(table.columns, CUTOFF)
    cutoffs = None if cutoff is None else table[cutoff].to_numpy()
    table = table.drop(columns=[cutoff] if cutoff else []).assign(_row=range(len(table)))
    frame = TimeSeriesDataFrame(table, id_column=match_column(table.columns, columns.ITEM_ID))
    frame = validator.encode(frame)
    rows, ids = frame.pop("_row").to_numpy(), spelt_ids(frame.index.get_level_values(0))
    numeric = [each for each in frame.columns if columns.is_number(frame[each])]
    levels = sorted((each for each in numeric if tables.is_level(each)), key=float)
    points = [n for tier in _POINT_NAMES for n in numeric if str(n).casefold() in tier][:1]
    if len(points := points or [n for n in numeric if n not in levels]) != 1:
        raise DataError(f'Name the column of the forecast "{name}" "mean"; it has {some(numeric)}.')
    keys = [ids, frame.index.get_level_values(1)]
    if cutoffs is not None:
        keys.append(
            pd.Index(cutoffs if keys[1].dtype.kind == "i" else pd.to_datetime(cutoffs))[rows]
        )
    index = pd.MultiIndex.from_arrays(keys)
    if index.has_duplicates:
        item, time, *_ = index[index.duplicated()][0]
        raise DataError(
            f'The forecast "{name}" has two rows for "{item}" at {time}. Keep one, or add a column '
            f'"{CUTOFF}" with the last date that each was made from.'
        )
    values = np.column_stack([frame[each].to_numpy(float) for each in (*points, *levels)])
    return Rival(pd.DataFrame(values, index, ["mean", *levels]))
