"""Join a file of order lines to the stored ones, and sum them as one complete export would be."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.panel import Panel
from forecastle.core.schema import match_column
from forecastle.core.timeaxis import TimeAxis, iso, microseconds, stamps_of
from forecastle.errors import DataError, check_choice, option
from forecastle.io import stray_dates, tables
from forecastle.io.frame import TimeSeriesDataFrame, all_static_features, provenance_of, wrap
from forecastle.io.order_lines import quiet_periods
from forecastle.io.order_lines.ledger import MAX_LINES, Ledger
from forecastle.io.order_lines.overlap import OVERLAPS, lines_to_keep
from forecastle.io.order_lines.totals import Source, Span, aggregate, period_labels
from forecastle.io.validation import InputValidator

_SKIPPED_PERIODS = 3  # without a line, or times the longest pause so far: a file may be missing


@dataclass(frozen=True, eq=False)
class Resummed:
    frame: TimeSeriesDataFrame
    ledger: Ledger
    first: pd.Timestamp | None  # the period from which the frame holds all that was sold, or all
    sums: bool  # whether a period without lines is 0
    freq: str

    def completed(self, whole: Panel, old: Panel, new: Panel) -> Panel:
        """Extend the stored series without lines. They sold nothing, and keep their covariates."""
        stop, step = max(new.stop.max(), old.stop.max()), old.axis.step
        ends = replace(whole.take(slice(len(old))), start=np.full(len(old), stop - step))
        whole = whole.appended(ends.holding(np.empty((len(old), 1))), np.zeros(len(old), bool))
        values = whole.values
        if self.sums:
            quiet = np.isnan(replace(new, values=np.zeros(len(new.values))).rows_like(whole))
            if self.first is not None:
                quiet &= tables.history_index(whole).get_level_values(1) >= self.first
            quiet &= whole.row_ticks() <= whole.row_ticks()[~np.isnan(values)].max()
            values = np.where(quiet, 0.0, values)
        whole = whole.filled_from(old, ("known", "past"))
        series = np.repeat(np.arange(len(whole)), whole.lengths)
        known = pd.DataFrame(whole.known).groupby(series).ffill().groupby(series).bfill()
        return replace(whole, values=values, known=known.to_numpy(float).reshape(whole.known.shape))

    def pending(self, panel: Panel) -> Panel | None:
        """Return each series' total so far in the period after the panel, rounded up."""
        if not self.sums:
            return None
        last, lines = panel.last_times().max(), self.ledger.among(panel.ids)
        lines = lines.take(lines.moments > _moment(last))
        lines = lines.take(_labels(lines, self.freq, last) > _moment(last)) if len(lines) else lines
        totals = np.bincount(lines.series, np.nan_to_num(lines.values), len(panel))
        return replace(panel, start=panel.stop).holding(np.ceil(totals)[:, None])


def source_of(
    frame: TimeSeriesDataFrame, validator: InputValidator
) -> tuple[Source, Hashable] | None:
    """The lines that a frame was summed from and their target, if its steps are the predictor's."""
    if (source := provenance_of(frame).source) is None:
        return None
    target = match_column(source.totals.columns, validator.schema.target)
    if target is None or target not in frame.columns:
        return None
    return (
        (source, target)
        if TimeAxis.from_freq(source.freq).step_length == validator.axis.step_length
        else None
    )


def _is_as_read(frame: TimeSeriesDataFrame, source: Source, target: Hashable) -> bool:
    """Whether each series that the frame still holds is whole, and has its totals."""
    totals = source.totals[target]
    totals = totals[totals.index.get_level_values(0).isin(frame.item_ids)]
    return len(totals) == len(frame) and frame[target].reindex(totals.index).equals(totals)


def _lines_of(frame: TimeSeriesDataFrame, source: Source, target: Hashable) -> Ledger:
    """Without the series that have been taken out of the frame."""
    names = [target, *(name for name in source.lines.values if name != target)]
    ledger = Ledger.of(source.lines, names, source.how == "count")
    dropped = source.totals.index.get_level_values(0).unique().difference(frame.item_ids)
    return ledger.among(ledger.ids[~ledger.ids.isin(dropped)])


def first_ledger(frame: TimeSeriesDataFrame, validator: InputValidator) -> Ledger | None:
    """For the training data. Of totals that were edited, only the later lines are kept."""
    if (found := source_of(frame, validator)) is None:
        return None
    source, target = found
    ledger, last = _lines_of(frame, source, target), frame.index.get_level_values(1).max()
    if _is_as_read(frame, source, target):
        return _bounded(ledger.noting(ledger.digest()), source.freq, last)
    if last < source.totals.index.get_level_values(1).max():
        return None
    labels = _labels(ledger, source.freq, last)
    since = labels[labels > _moment(last)].min(initial=np.iinfo(np.int64).max)
    return (
        replace(ledger.take(labels >= since), since=int(since)) if since <= labels.max() else None
    )


def resummed(
    validator: InputValidator,
    history: Panel,
    ledger: Ledger | None,
    frame: TimeSeriesDataFrame,
    overlap: str,
    force: bool,
) -> Resummed | None:
    """Join order lines to the stored ones. Return None unless the frame is such lines, as read."""
    check_choice("value for overlap", overlap, OVERLAPS)
    if (given := provenance_of(frame).source) is not None and len(validator.target_columns) > 1:
        raise DataError(
            "A predictor of several targets keeps no order lines to compare these with. Sum the "
            "whole export, and pass it as a plain table, made with to_data_frame()."
        )
    if (found := source_of(frame, validator)) is None or not _is_as_read(frame, *found):
        if given is not None and len(frame) and not force:
            given.refuse_stray_dates(frame.index.get_level_values(1))
        return None
    (source, target), tz = found, history.axis.tz
    last = history.last_times().max()
    new = _lines_of(frame, source, target)
    ids = (
        history.ids.append((stored := _stored(ledger, history, target)).ids)
        .append(new.ids)
        .unique()
    )
    stored, new, digest = stored.among(ids), new.among(ids), new.digest()
    if digest in stored.digests and overlap in ("auto", "add"):
        log.warning("These order lines have been taken in before, so they change nothing.")
        new = new.take(np.zeros(len(new), bool))
    if len(new) and not force:
        _refuse_stray(stored, new, history)
    _note_skipped(stored, new, history.axis, tz)

    labels, totals = _labels(new, source.freq, last), stored.take(np.zeros(len(stored), bool))
    first = stored.since
    if first is not None and (early := labels < first).any():
        first = int(labels.min())
        totals = _totals_as_lines(history, ids, target, first, stored.since, source.how)
        new = _coarsened(new, early, labels)
        if overlap == "add" and source.how in ("mean", "last"):
            raise DataError(
                f"Lines cannot be added to a stored {source.how} whose own lines are not kept. "
                f"Send those periods whole, with {option('overlap', 'replace')}."
            )
    both = stored.joined(totals)
    if len(new):
        kept, taken, repeated = lines_to_keep(
            both,
            new,
            overlap,
            lambda k, at: f'"{ids[k]}" on {iso(stamps_of(np.array([at]), tz)[0])}',
        )
        late = ~repeated & (new.moments < both.moments.max(initial=np.iinfo(np.int64).min))
        both = both.take(kept).joined(replace(new, late=late).take(taken)).noting(digest)
    if not len(both):
        return Resummed(frame.iloc[:0], both, last, False, source.freq)

    # With nothing stored of it, the first period is whole only if the file shows that.
    whole = first is not None and (len(stored) > 0 or first != stored.since)
    begin = None if first is None else stamps_of(np.array([first]), tz)[0]
    how = "sum" if source.how == "count" else source.how
    span = Span(last, begin if whole else None)
    table = aggregate(both.lines(tz), source.freq, how, source.averaged, span).indexed()
    table = quiet_periods.filled(table, source.averaged, backwards=first is None)
    # Columns that were joined to the frame after it was read have no lines.
    for name in frame.columns.difference(table.columns, sort=False):
        table[name] = frame[name].reindex(table.index)
    if stored.since is not None:
        both = both.take(_labels(both, source.freq, last) >= stored.since)
    if first is not None and not whole:
        begin = table.index.get_level_values(1).min() if len(table) else None
    result = wrap(table, all_static_features(frame), replace(provenance_of(frame), source=None))
    return Resummed(result, _bounded(both, source.freq, last), begin, how == "sum", source.freq)


def _stored(ledger: Ledger | None, history: Panel, target: Hashable) -> Ledger:
    """Return the stored lines under this name of the target. They may be none."""
    if ledger is not None:
        names = [target, *list(ledger.columns)[1:]]
        return replace(ledger, columns=dict(zip(names, ledger.columns.values(), strict=True)))
    none, following = np.empty(0, int), tables.future_index(history, 1).get_level_values(1).max()
    columns = {target: pd.Index(1.0 * none)}
    return Ledger(history.ids, none, none, columns, none > 0, _moment(following))


def of_last_period(lines: Ledger, freq: str, history: Panel) -> Ledger:
    """Mark a ledger as holding no lines from before the period of its earliest one."""
    return replace(lines, since=int(_labels(lines, freq, history.last_times().max()).min()))


def _refuse_stray(stored: Ledger, new: Ledger, history: Panel) -> None:
    """Refuse new lines that lie far from the stored lines, or a year before the other new ones."""
    axis, end = history.axis, _moment(history.last_times().max())
    stamps = stamps_of(np.append(stored.moments, new.moments), axis.tz)
    sides = stray_dates.stray_sides(stamps, np.ones(len(stamps)), axis)[len(stored) :]
    stamps, far = stamps[len(stored) :], stray_dates.far_distance(axis)
    stray = (sides > 0) | ((sides < 0) & (new.moments < end))
    if new.moments.max() > end:
        stray |= (stray_dates.stray_sides(stamps, np.ones(len(new)), axis) < 0) & (
            end - new.moments >= far
        )
        stray |= stray_dates.after_long_pause(stray_dates.wall_time(stamps), history)
    if stray.any():
        stray_dates.refuse_update(new.ids[new.series[stray]], stamps[stray], history)


def _moment(stamp: pd.Timestamp) -> int:
    return int(microseconds(pd.DatetimeIndex([stamp]), wall=False)[0])


def _labels(ledger: Ledger, freq: str, label: pd.Timestamp) -> np.ndarray:
    """The moment that labels each line's period, on the grid of this label."""
    time, moments = pd.factorize(ledger.moments)
    labels = period_labels(stamps_of(moments, label.tz), freq, label)
    return microseconds(labels, wall=False)[time]


def _bounded(ledger: Ledger, freq: str, label: pd.Timestamp) -> Ledger:
    if len(ledger) <= MAX_LINES:
        return ledger
    labels = _labels(ledger, freq, label)
    since = np.partition(labels, -MAX_LINES)[-MAX_LINES]
    return replace(ledger.take(labels >= since), since=int(since))


def _totals_as_lines(
    history: Panel, ids: pd.Index, target: Hashable, first: int, stop: int | None, how: str
) -> Ledger:
    """A line for each stored value from one period up to another."""
    index, values = tables.history_index(history), history.values[history.rows()]
    moments = microseconds(index.levels[1], wall=False)[index.codes[1]]
    series = np.repeat(ids.get_indexer(history.ids), history.lengths)
    sold = values != 0 if how in ("sum", "count") else ~np.isnan(values)
    lines = Ledger(ids, series, moments, {target: pd.Index(values)}, series < 0)
    return lines.take(sold & (moments >= first) & (moments < stop))


def _coarsened(lines: Ledger, early: np.ndarray, labels: np.ndarray) -> Ledger:
    """The early lines are dated by their period, and leave its covariates as they are stored."""
    target, *others = lines.columns
    columns = {target: lines.columns[target], **{n: lines.columns[n].where(~early) for n in others}}
    return replace(lines, moments=np.where(early, labels, lines.moments), columns=columns)


def _note_skipped(stored: Ledger, new: Ledger, axis: TimeAxis, tz: object) -> None:
    if not len(stored) or not (later := new.moments[new.moments > stored.moments.max()]).size:
        return
    usual = max(np.diff(np.unique(stored.moments)).max(initial=0), axis.step_length)
    if later.min() - stored.moments.max() > _SKIPPED_PERIODS * usual:
        after, before = stamps_of(np.array([stored.moments.max(), later.min()]), tz)
        log.warning(
            f"There is no order line between {iso(after)} and {iso(before)}, so that time counts "
            "as one without sales. If a file is missing, update with it too."
        )
