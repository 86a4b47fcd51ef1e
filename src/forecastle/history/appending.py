"""Join new rows to a predictor's stored history."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.schema import require_column
from forecastle.core.timeaxis import iso, microseconds
from forecastle.errors import DataError, option, some
from forecastle.history import plausibility
from forecastle.history.stored import History, last_period_of
from forecastle.io import limits, tables, zones
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.frequency import steps_within_series
from forecastle.io.future_rows import split_after_last_value
from forecastle.io.ids import plain_id, refuse_respelt
from forecastle.io.indexing import Rows, in_order
from forecastle.io.order_lines.ledger import Ledger
from forecastle.io.order_lines.resumming import resummed
from forecastle.io.resampling import period_ticks
from forecastle.io.validation import InputValidator

_CELLS = ("values", "known", "past")  # the flat arrays of a panel
_COVERED_SHARE = 0.9  # Finer rows replace a stored period only if they cover this share of it.


@dataclass(frozen=True, eq=False)
class Appended:
    """A stored history after an update, and what the update has changed."""

    history: History
    touched: Panel  # the rows that the update has written
    before: np.ndarray  # the target as it was stored, for each of those rows
    pending: Panel | None = None  # what has come in so far of a period that is not over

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
        if (planned := self.history.planned) is not None:
            text += f" {planned.lengths.sum():,} rows after the last value are the future."
        return text

    def changes(self) -> pd.DataFrame:
        """Tabulate each value of the target that the update adds, changes or removes."""
        change = np.select(list(self.kinds.values()), list(self.kinds), "")
        table = tables.history_index(self.touched).to_frame(index=False)
        table = table.assign(change=change, stored=self.before, new=self.touched.values)
        return table[change != ""].reset_index(drop=True)


def append(
    history: History, validator: InputValidator, data: Any, overlap: str, force: bool = False
) -> Appended:
    """Return the stored history, with the given rows added to it or in place of its own.

    Rows with a stray date or a respelt id are refused, unless they are forced.
    """
    old, frame = history.panel, validator.frame(data)
    Rows.of(frame.index).refuse_repeats()
    refuse_respelt(old.ids, frame.item_ids, "the new rows", str if force else plain_id)
    frame = zones.in_zone_of(old, frame, "the new rows")
    if (lines := resummed(validator, old, history.ledger, frame, overlap, force)) is None:
        return _append_table(history, validator, frame, overlap, force)
    whole = old
    if len(lines.frame):  # or else no period has been completed
        new, given, _ = _read(old, validator, lines.frame)
        whole = _finished(lines.completed(old.appended(new, given), old, new), validator)
    panel, planned = _split(whole, old)
    after = replace(history, panel=panel, planned=planned, ledger=lines.ledger)
    return Appended(after, whole, old.rows_like(whole), lines.pending(panel))


def _append_table(
    history: History,
    validator: InputValidator,
    frame: TimeSeriesDataFrame,
    overlap: str,
    force: bool,
) -> Appended:
    old = history.panel
    if overlap in ("add", "restate"):
        raise ValueError(
            f"{option('overlap', overlap)} is for order lines. A row of a table always takes the "
            "place of the stored one."
        )
    if len(frame) and not force:
        plausibility.check_dates(old, frame)
    if history.last_period is not None:
        frame = _with_last_period(history.last_period, frame, validator)
    new, given, is_open = _read(old, validator, frame)
    if validator.resamples and overlap == "auto":
        rows = Rows.of(frame.index)
        if not validator.is_on_grid(rows):
            given &= ~_thinly_covered(rows, old, new, validator.freq)
    if overlap != "replace":
        new = new.filled_from(old, _CELLS)  # so that a blank erases nothing
    whole = _finished(history.with_planned.appended(new, given), validator)
    cells: dict[str, Any] = {name: whole.rows_like(new, name) for name in _CELLS}
    # An incomplete last period has no value, and yet it belongs to the history.
    panel, planned = (whole, None) if is_open else _split(whole, old)
    still_open = history.last_period if panel.stop.max() == old.stop.max() else None
    last_period = last_period_of(frame, validator) or still_open
    after = replace(history, panel=panel, planned=planned, last_period=last_period)
    after = after.with_unread(frame)
    result = Appended(after, replace(new, **cells), old.rows_like(new))
    if any(marks.any() for marks in result.kinds.values()):
        # Stored lines that a table has overruled no longer tell what their periods hold.
        return replace(result, history=replace(after, ledger=None))
    return result


def note_omissions(old: Panel, joined: Appended) -> None:
    """Tell of series whose new rows skip some steps, and of those that the update leaves behind."""
    new = joined.touched
    stored = positions_in(old.ids, new.ids)
    if len(skipping := new.ids[(stored >= 0) & (new.start > old.stop[stored])]):
        log.note(
            f"The new rows of {some(skipping, 3)} begin after a gap, whose steps count as missing."
        )
    stops = joined.history.panel.stop[: len(old)]
    if len(behind := old.ids[(old.stop == old.stop.max()) & (stops < stops.max())]):
        log.note(
            f"The rows of {some(behind, 3)} now end before those of other series, so their "
            "forecasts begin earlier."
        )


def _read(
    old: Panel, validator: InputValidator, frame: TimeSeriesDataFrame
) -> tuple[Panel, np.ndarray, bool]:
    """Convert the new rows to a panel on the stored axis.

    Also return a mask of its rows that are to be stored, and whether its last period is incomplete.
    """
    if (static := tables.static_table(old)) is not None:  # It serves where the new rows have none.
        if frame.static_features is not None:
            static = frame.static_features.astype(object).combine_first(static)
        frame = wrap(frame, static, frame.provenance)
    new, partial = replace(validator, aligns_ends=False).panel_and_partial(frame, check_dates=False)
    new = replace(new, axis=old.axis)
    _require_continuation(old, new, validator.freq)
    # A gap between the new rows erases nothing, and part of a period does not replace all of it.
    given = tables.history_index(new).isin(frame.index) | ~np.isnan(new.values)
    given[partial] = np.isnan(old.rows_like(new))[partial]
    return new, given, bool(np.isin(partial, new.end - 1).any())


def _with_last_period(
    stored: Ledger, frame: TimeSeriesDataFrame, validator: InputValidator
) -> TimeSeriesDataFrame:
    """Put the raw rows of the last periods before later ones, unless those replace them."""
    rows = Rows.of(frame.index)
    target = require_column(frame.columns, validator.schema.target, "target column")
    earlier = stored.lines(rows.times.tz).indexed().set_axis([target], axis=1)
    kept = ~earlier.index.isin(frame.index)
    if validator.is_on_grid(rows):
        kept &= earlier.index.get_level_values(1) < rows.stamps.min()
    return frame.with_rows(in_order(pd.concat([earlier[kept], frame.to_data_frame()])))


def _finished(whole: Panel, validator: InputValidator) -> Panel:
    """Give the joined rows what the validator gives any panel: its common end and its holidays."""
    if validator.aligns_ends:
        whole = whole.reaching(validator.last_ticks(whole.ids, whole.stop - whole.axis.step))
    return validator.with_holidays(whole)


def _split(whole: Panel, old: Panel) -> tuple[Panel, Panel | None]:
    """Split off the rows after the last value, but none that were stored as history."""
    stored_steps = np.zeros(len(whole), int)
    stored_steps[: len(old)] = (old.stop - whole.start[: len(old)]) // old.axis.step
    return split_after_last_value(whole, np.empty(0, int), stored_steps)


def _thinly_covered(rows: Rows, old: Panel, new: Panel, freq: str) -> np.ndarray:
    """Mark the stored periods of which the new rows, at a finer frequency, hold only a part."""
    ticks = period_ticks(rows.stamps, freq)[1]
    steps = (ticks - np.repeat(new.start, rows.lengths)) // new.axis.step
    counts = np.bincount(np.repeat(new.begin, rows.lengths) + steps, minlength=len(new.values))
    stored, is_last = old.rows_like(new), ~np.isnan(old.last(1).rows_like(new))
    usual = max(np.median(counts[counts > 0]), 2)
    gaps = steps_within_series(microseconds(rows.stamps.as_unit("us"), wall=False), rows.bounds)
    if gaps.size and np.count_nonzero(counts) <= 2 * len(new):  # too few to show a whole one
        usual = max(usual, new.axis.step_length / np.median(gaps))
    thin = (counts > 0) & (counts < _COVERED_SHARE * usual)
    thin &= ~is_last & ~np.isnan(stored) & ~np.isclose(stored, new.values)
    if thin.any():
        log.warning(
            f"{thin.sum():,} stored periods stay as they are, since the new rows cover only a part "
            f"of each. Send them whole, or pass {option('overlap', 'replace')}."
        )
    return thin


def _require_continuation(old: Panel, new: Panel, freq: str) -> None:
    """Refuse new rows that lie off their stored series' grid, or too far from its rows."""
    position, axis = positions_in(old.ids, new.ids), old.axis
    rows = len(old.values) + len(new.values)
    old, new = old.take(position[position >= 0]), new.take(position >= 0)
    off = (new.start - old.start) % axis.step != 0
    off |= axis.moments(new.start, old.anchor) != axis.moments(new.start, new.anchor)
    if off.any():
        raise DataError(
            f'The stored series "{new.ids[off][0]}" has the frequency "{freq}", which its row of '
            f"{iso(axis.dates(new.start, new.anchor)[off][0])} does not follow. Give the new rows "
            "dates like the stored ones."
        )
    gaps = np.maximum(new.start - old.stop, old.start - new.stop).clip(0) // axis.step
    columns = 1 + len(old.schema.names("known", "past"))
    if gaps.any() and limits.fill_is_excessive(rows + gaps.sum(dtype=float), rows, columns):
        raise DataError(
            f'The new rows of series "{new.ids[gaps.argmax()]}" lie {gaps.max():,} steps from its '
            "stored ones, and filling the gap is over the limit. Remove any stray date."
        )
