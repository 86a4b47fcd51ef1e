"""Join a file of order lines to the stored ones, and sum them as one complete export would be."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.panel import Panel
from forecastle.core.schema import match_column
from forecastle.core.targets import by_item
from forecastle.core.timeaxis import NEVER, TimeAxis, iso, microseconds, stamps_of
from forecastle.errors import DataError, check_choice, option
from forecastle.io import stray_dates, tables
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.order_lines import quiet_periods
from forecastle.io.order_lines.ledger import MAX_LINES, Ledger
from forecastle.io.order_lines.overlap import OVERLAPS, lines_to_keep
from forecastle.io.order_lines.totals import Source, aggregate
from forecastle.io.validation import InputValidator


@dataclass(frozen=True, eq=False)
class CombinedTotals:
    """The totals of the stored and the new lines together."""

    frame: TimeSeriesDataFrame
    ledger: Ledger
    first: pd.Timestamp | None  # The frame holds all sales from this period on. None means always.
    sums: bool  # whether a period without lines is 0
    freq: str

    def completed(self, whole: Panel, old: Panel, new: Panel) -> Panel:
        """Extend the stored series that have no new lines, with zero sales and their covariates.

        ``whole`` is the ``old`` history with the ``new`` panel of these totals appended.
        """
        stop = np.where(np.arange(len(whole)) < len(old), whole.stop.max(), whole.stop)
        whole = whole.reaching(stop - old.axis.step).filled_from(old, ("known", "past"))
        values = whole.values
        if self.sums:
            quiet = np.isnan(replace(new, values=np.zeros(len(new.values))).rows_like(whole))
            if self.first is not None:
                quiet &= tables.history_index(whole).get_level_values(1) >= self.first
            quiet &= whole.row_ticks() <= whole.row_ticks()[~np.isnan(values)].max()
            values = np.where(quiet, 0.0, values)
        series = whole.row_series()
        known = pd.DataFrame(whole.known).groupby(series).ffill().groupby(series).bfill()
        return replace(whole, values=values, known=known.to_numpy(float).reshape(whole.known.shape))

    def pending(self, panel: Panel) -> Panel | None:
        """Return each series' total so far in the period after the panel, rounded up."""
        if not self.sums:
            return None
        (items, positions), last = by_item(panel.ids), panel.last_times().max()
        lines = self.ledger.take(self.ledger.moments > _moment(last)).among(items)
        lines = lines.take(lines.labels(self.freq, last) > _moment(last))
        totals = np.zeros((len(panel), 1))
        for series, column in zip(positions.T, lines.columns.values(), strict=False):
            totals[series, 0] = np.bincount(lines.series, column.fillna(0), len(items))
        return replace(panel, start=panel.stop).with_values(np.ceil(totals))


class _Given(NamedTuple):
    """The order lines behind a frame."""

    source: Source
    targets: list[Hashable]  # as the lines spell them
    lines: Ledger  # without the items that have been taken out of the frame
    is_as_read: bool  # whether each series of the frame is whole, and still has its totals


def _given_lines(frame: TimeSeriesDataFrame, validator: InputValidator) -> _Given | None:
    """Return the lines that a frame was summed from, if its steps are the predictor's."""
    if (source := frame.provenance.source) is None:
        return None
    targets = [match_column(source.totals.columns, name) for name in validator.target_columns]
    is_alike = TimeAxis.from_freq(source.freq).step_length == validator.axis.step_length
    if not is_alike or None in targets or not set(targets) <= set(frame.columns):
        return None
    lines = Ledger.of(source.lines, targets, counted=source.how == "count")
    dropped = source.totals.index.unique(0).difference(by_item(frame.item_ids)[0])
    values = match_column(frame.columns, validator.schema.target)
    totals = validator.stacked(wrap(source.totals.drop(dropped, level=0)))[values]
    is_as_read = len(totals) == len(frame) and frame[values].reindex(totals.index).equals(totals)
    return _Given(source, targets, lines.among(lines.ids.drop(dropped)), is_as_read)


def first_ledger(frame: TimeSeriesDataFrame, validator: InputValidator) -> Ledger | None:
    """Return the lines to store at a fit. If the totals were edited, only later lines count."""
    if (given := _given_lines(frame, validator)) is None:
        return None
    source, targets, lines, is_as_read = given
    last = frame.index.unique(1).max()
    if is_as_read:
        return _bounded(lines.with_digest(lines.digest(targets)), source.freq, last)
    labels = lines.labels(source.freq, last)
    later = labels[labels > _moment(last)]
    if last < source.totals.index.unique(1).max() or not later.size:
        return None
    return lines.from_period(later.min(), labels)


def resummed(
    validator: InputValidator,
    history: Panel,
    ledger: Ledger | None,
    frame: TimeSeriesDataFrame,
    overlap: str,
    force: bool,
) -> CombinedTotals | None:
    """Join the order lines behind a frame to the stored ones, and sum them all again.

    Return None if the frame was not summed from order lines, or if it has been edited since.
    """
    check_choice("value for overlap", overlap, OVERLAPS)
    if (given := _given_lines(frame, validator)) is None or not given.is_as_read:
        if (source := frame.provenance.source) and len(frame) and not force:
            source.refuse_stray_dates(frame.index.unique(1))
        return None
    source, targets, new, _ = given
    tz, last = history.axis.tz, history.last_times().max()
    if ledger is None:  # No period has lines, up to the one after the history.
        following = history.axis.dates(history.stop, history.anchor).max()
        ledger = replace(new.take(slice(0)), since=_moment(following))
    names = [*targets, *list(ledger.columns)[len(targets) :]]
    stored = replace(ledger, columns=dict(zip(names, ledger.columns.values(), strict=True)))
    ids = by_item(history.ids)[0].append([stored.ids, new.ids]).unique()
    stored, new, digest = stored.among(ids), new.among(ids), new.digest(targets)
    if digest in stored.digests and overlap in ("auto", "add"):
        log.warning("These order lines have been taken in before, so they change nothing.")
        new = new.take(slice(0))
    if len(new) and not force:
        _refuse_stray(stored, new, history)
    _note_skipped(stored, new, history.axis)

    # Where the new lines reach back before the stored ones, both are compared by their periods.
    both, first, labels = stored, stored.since, new.labels(source.freq, last)
    if first is not None and (early := labels < first).any():
        if overlap == "add" and source.how in ("mean", "last"):
            raise DataError(
                f"Lines cannot be added to a stored {source.how} whose own lines are not kept. "
                f"Send those periods whole, with {option('overlap', 'replace')}."
            )
        totals = _totals_as_lines(history, targets, source.how).among(ids)
        reached = (totals.moments >= labels.min()) & (totals.moments < first)
        both = stored.joined(totals.take(reached))
        # The early lines leave the covariates of their periods as they are stored.
        columns = {n: c if n in targets else c.where(~early) for n, c in new.columns.items()}
        new = replace(new, moments=np.where(early, labels, new.moments), columns=columns)
        first = labels.min()
    if len(new):
        kept, taken, repeated = lines_to_keep(both, new, overlap, tz)
        late = ~repeated & (new.moments < both.moments.max(initial=NEVER))
        both = both.take(kept).joined(replace(new, late=late).take(taken)).with_digest(digest)
    if not len(both):
        return CombinedTotals(frame.iloc[:0], both, last, False, source.freq)

    # With nothing stored of it, the first period is whole only if the file shows that.
    begins_whole = first is not None and (len(stored) > 0 or first != stored.since)
    how = "sum" if source.how == "count" else source.how
    table = aggregate(both.lines(tz), source.freq, how, source.averaged, last, begins_whole)
    table = quiet_periods.filled(table.indexed(), source.averaged, backwards=first is None)
    table = validator.stacked(wrap(table))
    # Columns that were joined to the frame after it was read have no lines.
    for name in frame.columns.difference(table.columns, sort=False):
        table[name] = frame[name].reindex(table.index)
    begin = None
    if stored.since is not None:
        both = both.from_period(stored.since, both.labels(source.freq, last))
        begin = stamps_of(np.array([first]), tz)[0] if begins_whole else table.index.unique(1).min()
    result = frame.with_rows(table, source=None)
    return CombinedTotals(
        result, _bounded(both, source.freq, last), begin, how == "sum", source.freq
    )


def _refuse_stray(stored: Ledger, new: Ledger, history: Panel) -> None:
    """Refuse new lines that lie far from the stored lines, or a year before the other new ones."""
    axis, end = history.axis, _moment(history.last_times().max())
    stamps = stamps_of(np.append(stored.moments, new.moments), axis.tz)
    codes = np.arange(len(stamps))
    sides = stray_dates.stray_sides(stamps, codes, axis)[len(stored) :]
    stray = (sides > 0) | ((sides < 0) & (new.moments < end))
    stamps = stamps[len(stored) :]
    if new.moments.max() > end:
        is_early = stray_dates.stray_sides(stamps, codes[: len(new)], axis) < 0
        stray |= is_early & (end - new.moments >= stray_dates.far_distance(axis))
        stray |= stray_dates.after_long_pause(stray_dates.wall_time(stamps), history)
    if stray.any():
        stray_dates.refuse_update(new.ids[new.series[stray]], stamps[stray], history)


def _moment(stamp: pd.Timestamp) -> int:
    """Convert a timestamp to the microseconds in which a ledger keeps its times."""
    return int(microseconds(pd.DatetimeIndex([stamp]), wall=False)[0])


def _bounded(ledger: Ledger, freq: str, label: pd.Timestamp) -> Ledger:
    """Keep the latest whole periods that hold about ``MAX_LINES`` lines."""
    if len(ledger) <= MAX_LINES:
        return ledger
    labels = ledger.labels(freq, label)
    return ledger.from_period(np.partition(labels, -MAX_LINES)[-MAX_LINES], labels)


def _totals_as_lines(history: Panel, targets: list[Hashable], how: str) -> Ledger:
    """Make one line of each stored total, except where the item had no lines in that period."""
    items, positions = by_item(history.ids)
    values = np.array([history.values[history.take(series).rows()] for series in positions.T])
    index = tables.history_index(replace(history.take(positions[:, 0]), ids=items))
    sold = values != 0 if how in ("sum", "count") else ~np.isnan(values)
    return Ledger.of_rows(index, dict(zip(targets, values, strict=True))).take(sold.any(0))


def _note_skipped(stored: Ledger, new: Ledger, axis: TimeAxis) -> None:
    """Warn of an unusual pause before the new lines, which suggests that a file is missing."""
    last = stored.moments.max(initial=NEVER)
    if not len(stored) or not (later := new.moments[new.moments > last]).size:
        return
    usual = max(np.diff(np.unique(stored.moments)).max(initial=0), axis.step_length)
    if later.min() - last > stray_dates.PAUSE_FACTOR * usual:
        after, before = stamps_of(np.array([last, later.min()]), axis.tz)
        log.warning(
            f"There is no order line between {iso(after)} and {iso(before)}, so that time counts "
            "as one without sales. If a file is missing, update with it too."
        )
