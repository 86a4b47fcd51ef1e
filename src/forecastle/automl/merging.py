"""Join new rows to a predictor's stored history."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.core.panel import Panel
from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame, all_static_features, provenance_of, wrap
from forecastle.io.indexing import INDEX_NAMES, Rows, id_type_hint, in_order, time_zone
from forecastle.io.partial_period import PartialPeriod
from forecastle.io.resampling import period_ticks
from forecastle.io.validation import InputValidator


def merged(fitted: Fitted, frame: TimeSeriesDataFrame) -> tuple[Panel, PartialPeriod | None]:
    """The stored history, with the given rows added to it or in place of its own."""
    validator, target = fitted.validator, fitted.validator.schema.target
    if fitted.history is None:
        return validator.panel(frame), None
    Rows.of(frame.index).refuse_repeats()
    old = tables.panel_table(fitted.history)
    if not len(frame) and provenance_of(frame).partial_period:  # no period has been completed
        return fitted.history, partial_period_of(frame, validator)
    if hint := id_type_hint(old.item_ids.difference(frame.item_ids, sort=False), frame.item_ids):
        raise DataError(f"The new rows do not match the stored series.{hint}")
    if (time_zone(frame) is None) != (fitted.history.axis.tz is None):
        raise DataError("Only one of the stored history and the new rows has a time zone.")
    frame = _with_static(frame, old)
    if (
        validator.resamples
        and fitted.partial_period is not None
        and not provenance_of(frame).partial_period
    ):
        frame = _with_partial_period(frame, fitted.partial_period, validator)
    # Through the door first, so that the new rows are checked and resampled on their own.
    panel, partial = validator.panel_and_partial(frame)
    new = tables.panel_table(replace(panel, axis=fitted.history.axis))
    given = new.index.isin(frame.index) | new[target].notna().to_numpy()
    # Part of a period does not replace all of it.
    given[partial] = ~new.index[partial].isin(old.index)
    table = pd.concat([old.to_data_frame(), new.to_data_frame()[given]])
    table = table[~table.index.duplicated(keep="last")]
    if (
        provenance_of(frame).partial_period
        and validator.recipe
        and validator.recipe.aggregate in ("sum", "count")
    ):
        quiet = pd.MultiIndex.from_product([old.item_ids, frame.index.unique(1)], names=INDEX_NAMES)
        quiet = quiet[quiet.get_level_values(1) > old.index.get_level_values(1).max()]
        table = pd.concat([table, pd.DataFrame({target: 0.0}, quiet.difference(table.index))])
    whole = validator.panel(TimeSeriesDataFrame(table, all_static_features(pd.concat([new, old]))))
    position = whole.ids.get_indexer(old.item_ids.append(frame.item_ids).unique())
    return whole.take(position), partial_period_of(frame, validator)


def _with_static(frame: TimeSeriesDataFrame, old: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
    """The features that the new rows lack are the stored ones."""
    static, stored = all_static_features(frame), old.static_features
    if stored is not None and (static is None or not set(stored) <= set(static)):
        static = stored if static is None else static.astype(object).combine_first(stored)
    return wrap(frame, static, provenance_of(frame))


def _with_partial_period(
    frame: TimeSeriesDataFrame, earlier: PartialPeriod, validator: InputValidator
) -> TimeSeriesDataFrame:
    """A value for a whole period replaces that period's raw rows; other rows join them."""
    rows = Rows.of(frame.index)
    index = pd.MultiIndex.from_arrays(
        [earlier.ids, earlier.stamps_like(rows.stamps)], names=INDEX_NAMES
    )
    target = require_column(frame.columns, validator.schema.target, "target column")
    kept = ~index.isin(frame.index)
    if validator.axis.place(rows.stamps, rows.bounds).on_grid.all():
        kept &= index.get_level_values(1) < rows.stamps.min()
    table = pd.concat([pd.DataFrame({target: earlier.values}, index)[kept], frame.to_data_frame()])
    return wrap(in_order(table), all_static_features(frame), provenance_of(frame))


def partial_period_of(
    frame: TimeSeriesDataFrame, validator: InputValidator
) -> PartialPeriod | None:
    """The raw rows of each series' last period, if the data was aggregated on its way in."""
    if transactions := provenance_of(frame).partial_period:
        return transactions.get(match_column(transactions, validator.schema.target))
    if not validator.resamples:
        return None
    rows = Rows.of(frame.index)
    if validator.axis.place(rows.stamps, rows.bounds).on_grid.all() and len(frame) > len(rows.ids):
        return None
    ticks = period_ticks(rows.stamps, validator.freq, rows.stamps.min())[1]
    last = ticks == np.repeat(ticks[rows.bounds[1:] - 1], rows.lengths)
    target = require_column(frame.columns, validator.schema.target, "target column")
    values = to_numbers(frame[target])[rows.order]
    return PartialPeriod.of(rows.ids.repeat(rows.lengths)[last], rows.stamps[last], values[last])
