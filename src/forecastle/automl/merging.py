"""Join new rows to a predictor's stored history."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.automl import plausibility
from forecastle.automl.order_lines import Resummed, resummed
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.schema import require_column
from forecastle.core.timeaxis import iso, microseconds
from forecastle.errors import DataError, check_choice, option
from forecastle.fitted import Fitted
from forecastle.io import limits, tables
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame, all_static_features, provenance_of, wrap
from forecastle.io.frequency import steps_within_series
from forecastle.io.future_rows import split_after_last_value
from forecastle.io.indexing import INDEX_NAMES, Rows, id_type_hint, in_order, time_zone
from forecastle.io.ledger import Ledger
from forecastle.io.overlap import OVERLAPS
from forecastle.io.partial_period import PartialPeriod
from forecastle.io.resampling import period_ticks
from forecastle.io.validation import InputValidator

_CELLS = ("values", "known", "past")  # the flat arrays of a panel
_COVERED_SHARE = 0.9  # of a period's finer rows, with which they may replace its stored value


@dataclass(frozen=True, eq=False)
class Merged:
    """A stored history after an update."""

    history: Panel
    touched: Panel  # the rows of the history that the update has written
    before: np.ndarray  # the target as it was stored, for each of those rows
    planned: Panel | None = None
    partial_period: PartialPeriod | None = None
    ledger: Ledger | None = None

    @cached_property
    def kinds(self) -> dict[str, np.ndarray]:
        """Mark the touched rows whose target is added, changed or removed."""
        was, stays = ~np.isnan(self.before), ~np.isnan(self.touched.values)
        differs = ~np.isclose(self.before, self.touched.values, rtol=1e-9, atol=0)
        return {"added": stays & ~was, "changed": was & stays & differs, "removed": was & ~stays}

    def summary(self, verbs: tuple[str, str, str] = ("added", "changed", "removed")) -> str:
        added, changed, removed = (f"{marks.sum():,}" for marks in self.kinds.values())
        text = (
            f"The update {verbs[0]} {added} values, {verbs[1]} {changed} and {verbs[2]} {removed}."
        )
        if self.planned is not None:
            text += f" {self.planned.lengths.sum():,} rows after the last value are the future."
        return text

    def changes(self) -> pd.DataFrame:
        """Tabulate each value of the target that the update adds, changes or removes."""
        change = np.select(list(self.kinds.values()), list(self.kinds), "")
        table = tables.history_index(self.touched).to_frame(index=False)
        table = table.assign(change=change, stored=self.before, new=self.touched.values)
        return table[change != ""].reset_index(drop=True)


def merged(fitted: Fitted, data: Any, overlap: str = "auto", force: bool = False) -> Merged:
    """Return the stored history, with the given rows added to it or in place of its own.

    Rows with a stray date are refused, unless they are forced.
    """
    check_choice("value for overlap", overlap, OVERLAPS)
    validator, old = fitted.validator, fitted.history
    frame = validator.frame(data)
    if old is None:
        new, partial = validator.panel_and_partial(frame, check_dates=not force)
        new = split_after_last_value(new, partial)[0]
        return Merged(new, new, np.full(len(new.values), np.nan))
    if not len(frame) and provenance_of(frame).source is None:
        raise DataError("The data has no rows.")
    Rows.of(frame.index).refuse_repeats()
    if hint := id_type_hint(old.ids.difference(frame.item_ids, sort=False), frame.item_ids):
        raise DataError(f"The new rows do not match the stored series.{hint}")
    if (time_zone(frame) is None) != (old.axis.tz is None):
        raise DataError("Only one of the stored history and the new rows has a time zone.")
    if not force:
        plausibility.check_dates(fitted, frame)
    if len(validator.target_columns) > 1 and provenance_of(frame).source is not None:
        raise DataError(
            "A predictor of several targets keeps no order lines to compare these with. Sum the "
            "whole export, and pass it as a plain table, made with to_data_frame()."
        )
    if (lines := resummed(fitted, frame, overlap)) is not None:
        frame = lines.frame
        if not len(frame):  # no period has been completed
            return Merged(old, old, old.values, fitted.planned, None, lines.ledger)
    elif overlap in ("add", "restate"):
        raise ValueError(
            f"{option('overlap', overlap)} is for order lines. A row of a table always takes the "
            "place of the stored one."
        )
    frame = _with_static(frame, tables.static_table(old))
    if lines is None and validator.resamples and fitted.partial_period is not None:
        frame = _with_partial_period(frame, fitted.partial_period, validator)
    new, partial = validator.panel_and_partial(frame, check_dates=False)
    new = replace(new, axis=old.axis)
    _require_same_grid(old, new, validator.freq)
    _refuse_long_gaps(old, new)

    # A gap between the new rows erases nothing, and part of a period does not replace all of it.
    given = tables.history_index(new).isin(frame.index) | ~np.isnan(new.values)
    given[partial] = np.isnan(old.rows_like(new))[partial]
    if lines is None and validator.resamples and overlap == "auto":
        given &= ~_thinly_covered(frame, old, new, validator)
    if lines is not None:
        whole = validator.with_holidays(_completed(old.appended(new, given), old, new, lines))
        return Merged(whole, whole, old.rows_like(whole), ledger=lines.ledger)
    if overlap != "replace":
        new = _with_blanks_as_stored(new, old)
    whole = old if fitted.planned is None else old.appended(fitted.planned)
    whole = validator.with_holidays(whole.appended(new, given))
    cells: dict[str, Any] = {name: whole.rows_like(new, name) for name in _CELLS}
    touched = replace(new, **cells)
    stored_steps = np.zeros(len(whole), int)
    stored_steps[: len(old)] = (old.stop - whole.start[: len(old)]) // old.axis.step
    if np.isin(partial, new.end - 1).any():  # an incomplete period belongs to the history
        planned = None
    else:
        whole, planned = split_after_last_value(whole, partial[:0], stored_steps)
    partial_period = partial_period_of(frame, validator) or _still_open(fitted, whole)
    joined = Merged(whole, touched, old.rows_like(new), planned, partial_period)
    # Stored lines that a table has overruled no longer tell what their periods hold.
    overruled = any(marks.any() for marks in joined.kinds.values())
    return joined if overruled else replace(joined, ledger=fitted.ledger)


def _with_blanks_as_stored(new: Panel, old: Panel) -> Panel:
    """Fill each blank cell of the new rows with the stored one, so that a blank erases nothing."""
    cells: dict[str, Any] = {
        name: np.where(np.isnan(getattr(new, name)), old.rows_like(new, name), getattr(new, name))
        for name in _CELLS
    }
    return replace(new, **cells)


def _still_open(fitted: Fitted, whole: Panel) -> PartialPeriod | None:
    ends = whole.stop.max() == fitted.stored_history().stop.max()
    return fitted.partial_period if ends else None


def _thinly_covered(
    frame: TimeSeriesDataFrame, old: Panel, new: Panel, validator: InputValidator
) -> np.ndarray:
    """The stored periods of which the new rows, at a finer frequency, hold only a part."""
    rows, none = Rows.of(frame.index), np.zeros(len(new.values), bool)
    if validator.axis.place(rows.stamps, rows.bounds).on_grid.all():
        return none
    ticks = period_ticks(rows.stamps, validator.freq, rows.stamps.min())[1]
    steps = (ticks - np.repeat(new.start, rows.lengths)) // new.axis.step
    counts = np.bincount(np.repeat(new.begin, rows.lengths) + steps, minlength=len(none))
    stored, is_last = old.rows_like(new), ~np.isnan(old.last(1).rows_like(new))
    usual = max(np.median(counts[counts > 0]), 2)
    gaps = steps_within_series(microseconds(rows.stamps.as_unit("us"), wall=False), rows.bounds)
    if gaps.size and np.count_nonzero(counts) <= 2 * len(new):  # too few to show a whole one
        usual = max(usual, new.axis.step_length / np.median(gaps))
    thin = (counts > 0) & (counts < _COVERED_SHARE * usual)
    if (thin := thin & ~is_last & ~np.isnan(stored) & ~np.isclose(stored, new.values)).any():
        log.warning(
            f"{thin.sum():,} stored periods stay as they are, since the new rows cover only a part "
            f"of each. Send them whole, or pass {option('overlap', 'replace')}."
        )
    return thin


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


def _completed(whole: Panel, old: Panel, new: Panel, lines: Resummed) -> Panel:
    """A stored series without lines has sold nothing, and keeps its covariates."""
    stop, step = max(new.stop.max(), old.stop.max()), old.axis.step
    ends = replace(whole.take(slice(len(old))), start=np.full(len(old), stop - step))
    whole = whole.appended(ends.holding(np.empty((len(old), 1))), np.zeros(len(old), bool))
    before = old.appended(whole, np.zeros(len(whole.values), bool))
    values = whole.values
    if lines.sums:
        quiet = np.isnan(replace(new, values=np.zeros(len(new.values))).rows_like(whole))
        if lines.first is not None:
            quiet &= tables.history_index(whole).get_level_values(1) >= lines.first
        values = np.where(quiet, 0.0, values)
    known, past = (
        np.where(np.isnan(getattr(whole, name)), getattr(before, name), getattr(whole, name))
        for name in ("known", "past")
    )
    series = np.repeat(np.arange(len(whole)), whole.lengths)
    known = pd.DataFrame(known).groupby(series).ffill().groupby(series).bfill().to_numpy(float)
    return replace(whole, values=values, known=known.reshape(whole.known.shape), past=past)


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
    """The raw rows of each series' last period, if the data was resampled on its way in."""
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
