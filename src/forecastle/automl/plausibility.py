"""Refuse the rows of an update that are far more likely to be a mistake than a real event.

Only a change of the order of magnitude, or of the year, is refused. A promotion, a lockdown or a
launch stays well inside these limits, and the forecast has other ways to deal with it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import as_stamps, iso
from forecastle.errors import DataError, option
from forecastle.fitted import Fitted
from forecastle.io import stray_dates, tables
from forecastle.io.frame import TimeSeriesDataFrame, provenance_of
from forecastle.io.indexing import Rows

# A value is refused only if it is so many times its series' usual top. Cents for euros exceed it.
_MIN_RISE = 40
# From here on it is refused however heavy the series' tail is. A wrong metric prefix exceeds it.
_MAX_RISE = 300
# The least factor below the series' usual bottom that is refused. A lockdown may leave 1%.
_MIN_FALL = 200
_USUAL_TOP = 0.95  # this quantile, so that one stored fault does not widen the limits
_RECORD_FACTOR = 2  # a value within this factor of a stored one has a precedent
_FALSE_ALARM_RATE = 1e-3  # of a whole update, if the values' tails are those of a Pareto law
_MIN_VALUES = 10  # other than zero; a series with fewer has not been launched yet
_SMALL_COUNT = 10  # a series of smaller counts is judged as if it had reached this one


def _remedy() -> str:
    return f"Nothing was changed. If they are right, pass {option('force', True)}."


def check_dates(fitted: Fitted, frame: TimeSeriesDataFrame) -> None:
    """Refuse new rows whose dates lie far from the stored history, or from the other new rows."""
    old, source = fitted.stored_history(), provenance_of(frame).source
    if source is None:
        rows = Rows.of(frame.index)
        ids, series = rows.ids, np.repeat(np.arange(len(rows.ids)), rows.lengths)
        times, time = rows.times, rows.codes
    else:
        ids, series, time = source.lines.ids, source.lines.series, source.lines.time
        times = as_stamps(source.lines.times).fillna(as_stamps(source.lines.times).min())
    ends, far = as_stamps(tables.last_times(old)), stray_dates.far_distance(old.axis)
    moments, stored = stray_dates.wall_time(times)[time], stray_dates.wall_time(ends)
    position = positions_in(old.ids, ids)
    end = np.where(position < 0, stored.max(), stored[position])[series]  # of each row's series
    if not (is_new := moments > end).any():
        return  # the update only corrects or fills in the past

    # A year without any row is suspect. A single series may come back at any time.
    dates = np.union1d(moments[is_new], stored)
    after_pause = dates[1:][(np.diff(dates) >= far) & (dates[1:] > stored.max())]
    stray = moments >= after_pause.min(initial=np.iinfo(np.int64).max)
    sides = stray_dates.stray_sides(times, np.bincount(time, minlength=len(times)), old.axis)[time]
    late = (sides > 0) & (is_new & (sides == 0)).any()
    if source is not None:
        stray |= late | ((sides < 0) & (end - moments >= far))
    else:
        is_first, is_last = np.diff(series, prepend=-1) != 0, np.diff(series, append=-1) != 0
        previous = np.where(is_first, end, np.maximum(np.roll(moments, 1), end))
        following = np.where(is_last, end, np.roll(moments, -1))
        stray |= late & (moments - previous > stray_dates.long_pause(old.axis.step_length))
        stray |= is_last & (previous > end) & (moments - previous >= far)
        stray |= is_first & (np.minimum(following, end) - moments >= far)
    if stray.any():
        remedy = f"The stored history ends on {iso(ends.max())}. {_remedy()}"
        stray_dates.refuse(ids[series[stray]], times[time[stray]], remedy)


def check_values(fitted: Fitted, history: Panel, touched: Panel) -> None:
    """Refuse numbers of another order of magnitude than their series has ever had.

    ``touched`` holds the rows of the updated ``history`` that the update has written.
    """
    recorded, schema = fitted.preprocessor.recorded, touched.schema
    old = recorded(fitted.stored_history()).compact()
    # A sentinel value is no fault here, since it will be masked.
    new = replace(touched, values=recorded(history).rows_like(touched))
    columns = [(schema.target, old.values, new.values)]
    for kind in ("known", "past"):
        for k, feature in enumerate(getattr(schema, kind)):
            if feature.categories is None and not feature.derived:
                columns.append((feature.name, getattr(old, kind)[:, k], getattr(new, kind)[:, k]))
    for name, stored, values in columns:
        with np.errstate(all="ignore"):
            bad = _out_of_scale(replace(old, values=stored), replace(new, values=values))
        if bad.size:
            index = tables.history_index(new)[bad[:5]]
            named = [
                f'{value:.6g} for "{item}" on {iso(at)}'
                for value, (item, at) in zip(values[bad], index, strict=False)
            ]
            more = f" and {len(bad) - 5:,} more" if len(bad) > 5 else ""
            known = old.ids == index[0][0]
            usual = stored[(old.take(known) if known.any() else old).rows()]
            raise DataError(
                f'Some values of "{name}" are of another order of magnitude than the stored ones: '
                f"{', '.join(named)}{more}. The first is compared with values from "
                f"{np.nanmin(usual):.6g} to {np.nanmax(usual):.6g}. Check their unit. {_remedy()}"
            )


def _out_of_scale(old: Panel, new: Panel) -> np.ndarray:
    """Return the rows of ``new`` that are far larger or smaller than their series in ``old``."""
    stored, size = (np.where(p.values == 0, np.nan, np.abs(p.values)) for p in (old, new))
    is_launched = np.add.reduceat(~np.isnan(stored), old.begin) >= _MIN_VALUES
    if not is_launched.any():
        return np.empty(0, int)
    old = replace(old, values=stored)
    # A series that has not been launched yet may grow as large as any other.
    series = np.repeat(positions_in(old.ids, new.ids), new.lengths)
    has_past = (series >= 0) & is_launched[series]
    rises = ~has_past & (size > _MIN_RISE * max(np.nanmax(stored), _SMALL_COUNT))
    is_count = size % 1 == 0
    larger = np.where(has_past & ~(is_count & (size <= _MIN_RISE * _SMALL_COUNT)), size, np.nan)
    rises |= _records(old, series, larger, _MIN_RISE, _MAX_RISE)
    # Counts can fall to a handful at any time, which a wrong unit would hardly give.
    smaller = np.where(has_past & ~is_count, 1 / size, np.nan)
    bad = rises | _records(replace(old, values=1 / stored), series, smaller, _MIN_FALL, np.inf)
    if not bad.any():
        return np.empty(0, int)
    # A series that gets there step by step has really grown or faded.
    whole = old.appended(replace(new, values=size))
    owner = np.repeat(np.arange(len(whole)), whole.lengths)
    steps = pd.Series(np.log(whole.values)).groupby(owner).ffill().groupby(owner).diff().abs()
    steps = replace(whole, values=steps.fillna(np.inf).to_numpy()).rows_like(new)
    jumps = new.sum((steps > np.log(_MIN_RISE)) & (size > 0)) > 0
    return np.flatnonzero(bad & np.repeat(jumps, new.lengths))


def _records(
    old: Panel, series: np.ndarray, values: np.ndarray, least: float, most: float
) -> np.ndarray:
    """Mark the positive ``values`` that exceed the usual top of their ``series`` by a large factor.

    The factor lies from ``least`` to ``most``. It grows with the number of values that arrive, and
    with the weight of the series' tail, which is estimated from its upper half after Hill (1975).
    """
    marks = values > _RECORD_FACTOR * np.fmax.reduceat(old.values, old.begin)[series]
    if not marks.any():
        return marks
    suspects, place = np.unique(series[marks], return_inverse=True)
    past = old.take(suspects)
    owner = np.repeat(np.arange(len(past)), past.lengths)
    logs = pd.Series(np.log(past.values[past.rows()]))
    excess = logs - logs.groupby(owner).transform("median")
    tail_weight = excess.where(excess >= 0).groupby(owner).mean().to_numpy()
    top = np.exp(logs.groupby(owner).quantile(_USUAL_TOP).to_numpy())
    odds = (1 - _USUAL_TOP) * np.count_nonzero(values > 0) / _FALSE_ALARM_RATE
    marks[marks] = values[marks] > (top * np.clip(odds**tail_weight, least, most))[place]
    return marks
