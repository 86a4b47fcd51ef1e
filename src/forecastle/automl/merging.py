"""Join new rows to a predictor's stored history."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.schema import match_column, require_column
from forecastle.core.timeaxis import iso
from forecastle.errors import DataError
from forecastle.fitted import Fitted
from forecastle.io import limits, tables
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame, all_static_features, provenance_of, wrap
from forecastle.io.indexing import INDEX_NAMES, Rows, id_type_hint, in_order, time_zone
from forecastle.io.partial_period import PartialPeriod
from forecastle.io.resampling import period_ticks
from forecastle.io.validation import InputValidator


def merged(fitted: Fitted, frame: TimeSeriesDataFrame) -> tuple[Panel, PartialPeriod | None]:
    """The stored history, with the given rows added to it or in place of its own."""
    validator = fitted.validator
    if fitted.history is None:
        return validator.panel(frame), None
    Rows.of(frame.index).refuse_repeats()
    old, transactions = fitted.history, bool(provenance_of(frame).partial_period)
    if not len(frame) and transactions:  # no period has been completed
        return old, partial_period_of(frame, validator)
    if hint := id_type_hint(old.ids.difference(frame.item_ids, sort=False), frame.item_ids):
        raise DataError(f"The new rows do not match the stored series.{hint}")
    if (time_zone(frame) is None) != (old.axis.tz is None):
        raise DataError("Only one of the stored history and the new rows has a time zone.")
    frame = _with_static(frame, tables.static_table(old))
    if validator.resamples and fitted.partial_period is not None and not transactions:
        frame = _with_partial_period(frame, fitted.partial_period, validator)
    new, partial = validator.panel_and_partial(frame)
    new = replace(new, axis=old.axis)
    _require_same_grid(old, new, validator.freq)
    stored = old.take(positions_in(old.ids, new.ids).clip(0))
    _refuse_long_gaps(old, new)

    # A gap between the new rows erases nothing, and part of a period does not replace all of it.
    given = tables.history_index(new).isin(frame.index) | ~np.isnan(new.values)
    series = np.searchsorted(new.end, partial, side="right")
    ticks = new.start[series] + (partial - new.begin[series]) * new.axis.step
    held = new.ids.isin(old.ids)[series] & (ticks >= stored.start[series])
    given[partial] = ~(held & (ticks < stored.stop[series]))
    whole = old.appended(new, given)
    if transactions and validator.recipe and validator.recipe.aggregate in ("sum", "count"):
        whole = _with_quiet_periods(whole, old, new)
    return validator.with_holidays(whole), partial_period_of(frame, validator)


def _require_same_grid(old: Panel, new: Panel, freq: str) -> None:
    position, axis = positions_in(old.ids, new.ids), old.axis
    old, new = old.take(position[position >= 0]), new.take(position >= 0)
    off = (new.start - old.start) % axis.step != 0
    off |= axis.moments(new.start, old.anchor) != axis.moments(new.start, new.anchor)
    if off.any():
        date = axis.timestamps(axis.moments(new.start, new.anchor))[off.argmax()]
        raise DataError(
            f'The stored series "{new.ids[off.argmax()]}" has the frequency "{freq}", which its '
            f"row of {iso(date)} does not follow. Give the new rows dates like the stored ones."
        )


def _refuse_long_gaps(old: Panel, new: Panel) -> None:
    position = positions_in(old.ids, new.ids)
    stored, new = old.take(position[position >= 0]), new.take(position >= 0)
    gaps = np.maximum(new.start - stored.stop, stored.start - new.stop).clip(0) // old.axis.step
    rows = int(old.lengths.sum() + new.lengths.sum())
    columns = 1 + len(old.schema.names("known", "past"))
    if gaps.any() and limits.fill_is_excessive(rows + gaps.sum(dtype=float), rows, columns):
        raise DataError(
            f'The new rows of series "{new.ids[gaps.argmax()]}" lie {gaps.max():,} steps from its '
            "stored ones, and filling the gap is over the limit. Remove any stray date."
        )


def _with_quiet_periods(whole: Panel, old: Panel, new: Panel) -> Panel:
    """In the new periods, a stored series without any transaction has sold nothing."""
    first, stop = max(old.stop.max(), new.start.min()), new.stop.max()
    if (steps := (stop - first) // old.axis.step) <= 0:
        return whole
    count = len(old)
    zeros = replace(whole.take(slice(count)), start=np.full(count, first)).holding(
        np.zeros((count, steps))
    )
    existing = whole.gather(
        whole.values,
        slice(count),
        ((first - whole.start[:count]) // old.axis.step)[:, None] + np.arange(steps),
    )
    return whole.appended(zeros, np.isnan(existing).ravel())


def _with_static(frame: TimeSeriesDataFrame, stored: pd.DataFrame | None) -> TimeSeriesDataFrame:
    """The features that the new rows lack are the stored ones."""
    static = all_static_features(frame)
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
