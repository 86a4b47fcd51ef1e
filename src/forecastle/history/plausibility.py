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
from forecastle.errors import DataError, first_few, option
from forecastle.io import stray_dates, tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.indexing import Rows

# A value is refused only at this multiple of its series' usual high, as when cents replace euros.
_MIN_RISE = 40
# From here on it is refused however heavy the series' tail is. A wrong metric prefix exceeds it.
_MAX_RISE = 300
# The least factor below the series' usual bottom that is refused. A lockdown leaves more.
_MIN_FALL = 700
_USUAL_TOP = 0.95  # this quantile, so that one stored fault does not widen the limits
_RECORD_FACTOR = 2  # a value within this factor of a stored one has a precedent
_RECENT_STEPS = 10  # in which a precedent shows a new unit, and not just an old fault
_FALSE_ALARM_RATE = 1e-3  # of a whole update, if the values' tails are those of a Pareto law
_MIN_VALUES = 10  # other than zero; a series with fewer has not been launched yet
_SMALL_COUNT = 10  # a series of smaller counts is judged as if it had reached this one


def check_dates(old: Panel, frame: TimeSeriesDataFrame) -> None:
    """Refuse new rows whose dates lie far from the stored history, or from the other new rows."""
    rows, far = Rows.of(frame.index), stray_dates.far_distance(old.axis)
    series = np.repeat(np.arange(len(rows.ids)), rows.lengths)
    moments = stray_dates.wall_time(rows.times)[rows.codes]
    stored = stray_dates.wall_time(as_stamps(old.last_times()))
    position = positions_in(old.ids, rows.ids)
    end = np.where(position < 0, stored.max(), stored[position])[series]  # of each row's series
    if not (is_new := moments > end).any():
        return  # the update only corrects or fills in the past
    sides = stray_dates.stray_sides(rows.times, rows.codes, old.axis)
    is_first, is_last = np.diff(series, prepend=-1) != 0, np.diff(series, append=-1) != 0
    previous = np.where(is_first, end, np.maximum(np.roll(moments, 1), end))
    following = np.where(is_last, end, np.roll(moments, -1))

    late = (sides > 0) & (is_new & (sides == 0)).any()
    late &= moments - previous > stray_dates.long_pause(old.axis.step_length)
    late |= is_last & (previous > end) & (moments - previous >= far)
    early = is_first & (np.minimum(following, end) - moments >= far)
    # An old row is a correction, and no new row gone astray, if its series lacks none of those.
    if 2 * early.sum() < len(rows.ids):
        added = np.bincount(series, is_new)
        early &= (added < added.max())[series]
    if (stray := late | early | stray_dates.after_long_pause(moments, old)).any():
        stray_dates.refuse_update(rows.ids[series[stray]], rows.stamps[stray], old)


def check_values(old: Panel, new: Panel) -> None:
    """Refuse numbers of another order of magnitude than their series has ever had.

    Both panels are compact, and have their sentinel values masked.
    """
    schema = new.schema
    columns = [(schema.target, old.values, new.values)]
    for kind in ("known", "past"):
        for k, feature in enumerate(getattr(schema, kind)):
            if feature.categories is None and not feature.derived:
                columns.append((feature.name, getattr(old, kind)[:, k], getattr(new, kind)[:, k]))
    for name, stored, values in columns:
        with np.errstate(all="ignore"):
            bad = _out_of_scale(
                replace(old, values=stored), replace(new, values=values), values is new.values
            )
        if bad.any():
            index = tables.history_index(new)[bad]
            named = [
                f'{value:.6g} for "{item}" on {iso(at)}'
                for value, (item, at) in zip(values[bad], index[:5], strict=False)
            ]
            known = old.ids == index[0][0]
            usual = stored[(old.take(known) if known.any() else old).rows()]
            raise DataError(
                f'Some values of "{name}" are of another order of magnitude than the stored ones: '
                f"{first_few(named, len(index))}. The first is compared with values from "
                f"{np.nanmin(usual):.6g} to {np.nanmax(usual):.6g}. Check their unit. "
                f"If they are right, update with {option('force', True)}."
            )


def _out_of_scale(old: Panel, new: Panel, may_count: bool) -> np.ndarray:
    """Mark the rows of ``new`` that are far larger or smaller than their series in ``old``."""
    stored, size = (np.where(p.values == 0, np.nan, np.abs(p.values)) for p in (old, new))
    is_launched = np.add.reduceat(~np.isnan(stored), old.begin) >= _MIN_VALUES
    if not is_launched.any():
        return np.zeros(len(size), bool)
    old = replace(old, values=stored)
    # A series that has not been launched yet may grow as large as any other.
    series = np.repeat(positions_in(old.ids, new.ids), new.lengths)
    has_past = (series >= 0) & is_launched[series]
    rises = ~has_past & (size > _MIN_RISE * max(np.nanmax(stored), _SMALL_COUNT))
    is_count = (size % 1 == 0) & may_count
    larger = np.where(has_past & ~(is_count & (size <= _MIN_RISE * _SMALL_COUNT)), size, np.nan)
    rises |= _far_above_usual(old, series, larger, _MIN_RISE, _MAX_RISE)
    # Counts can fall to a handful at any time, which a wrong unit would hardly give.
    smaller = np.where(has_past & ~is_count, 1 / size, np.nan)
    bad = rises | _far_above_usual(
        replace(old, values=1 / stored), series, smaller, _MIN_FALL, np.inf
    )
    if not bad.any():
        return bad
    # A series that gets there step by step has really grown or faded.
    whole = old.appended(replace(new, values=size))
    owner = whole.row_series()
    steps = pd.Series(np.log(whole.values)).groupby(owner).ffill().groupby(owner).diff().abs()
    steps = replace(whole, values=steps.fillna(np.inf).to_numpy()).rows_like(new)
    jumps = new.sum((steps > np.log(_MIN_RISE)) & (size > 0)) > 0
    return bad & np.repeat(jumps, new.lengths)


def _far_above_usual(
    old: Panel, series: np.ndarray, values: np.ndarray, least: float, most: float
) -> np.ndarray:
    """Mark the positive ``values`` that exceed the usual top of their ``series`` by a large factor.

    The factor lies from ``least`` to ``most``. It grows with the number of values that arrive, and
    with the weight of the series' tail, which is estimated from its upper half after Hill (1975).
    For a value that has only an old precedent, the factor is ``most``.
    """
    recent = old.last(_RECENT_STEPS).compact()
    highest, lately = (np.fmax.reduceat(part.values, part.begin)[series] for part in (old, recent))
    is_record = values > _RECORD_FACTOR * highest
    marks = is_record | (values > least * np.nan_to_num(lately))
    if not marks.any():
        return marks
    suspects, place = np.unique(series[marks], return_inverse=True)
    past = old.take(suspects)
    owner = past.row_series()
    logs = pd.Series(np.log(past.values[past.rows()]))
    excess = logs - logs.groupby(owner).transform("median")
    tail_weight = excess.where(excess >= 0).groupby(owner).mean().to_numpy()
    top = np.exp(logs.groupby(owner).quantile(_USUAL_TOP).to_numpy())
    odds = (1 - _USUAL_TOP) * np.count_nonzero(values > 0) / _FALSE_ALARM_RATE
    factor = np.where(is_record[marks], np.clip(odds**tail_weight, least, most)[place], most)
    marks[marks] = values[marks] > top[place] * factor
    return marks
