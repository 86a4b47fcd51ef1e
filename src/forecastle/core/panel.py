"""Many series as flat arrays: the form in which every model sees the data."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import as_strided

from forecastle.core.lookup import positions_in
from forecastle.core.nanops import shifted
from forecastle.core.schema import Schema
from forecastle.core.timeaxis import TimeAxis

_MAX_PADDING = 4  # a padded chunk may be at most this many times the size of its rows
_DENSE_SHARE = 0.25  # a panel is sparse if it uses less than this share of its flat arrays


@dataclass(frozen=True, eq=False)
class Panel:
    """Many regular time series in flat arrays, as a model's ``fit`` and ``predict`` receive them.

    Series ``i`` holds the rows ``begin[i]:end[i]``, with one row for each time step. NaN marks a
    missing value, and a category is stored as its integer code. ``len(panel)`` is the number of
    series. A panel is immutable, and its arrays must not be written to.

    Taking series or cutting steps moves the bounds and copies no values. The flat arrays may
    therefore hold rows that are not part of the panel, such as a validation window. Read them
    through ``series(i)``, which gives one series, ``tail(steps)``, which gives the last values of
    all series as a matrix, or ``gather`` and ``rows``.

    Attributes
    ----------
    ids
        The id of each series.
    values
        The target, as ``[row]``.
    known, past
        The known and the past covariates, as ``[row, covariate]``.
    static
        The static features, as ``[series, feature]``.
    begin, end
        The first row of each series, and the row after its last.
    start, anchor
        The time of each series' first row, as a tick of the axis and an offset from that tick.
        ``last_times`` gives ordinary timestamps.
    axis
        The time axis. ``axis.season_length`` is the usual seasonal period, such as 7 for days.
    schema
        The names and the categories of the covariates and the static features.

    Examples
    --------
    Forecastle builds the panels that a model receives. This one is built by hand, with two series.

    >>> panel = Panel(
    ...     ids=pd.Index(["a", "b"]),
    ...     values=np.array([1.0, 2.0, 3.0, 10.0, 20.0]),
    ...     known=np.empty((5, 0)),
    ...     past=np.empty((5, 0)),
    ...     static=np.empty((2, 0)),
    ...     begin=np.array([0, 3]),
    ...     end=np.array([3, 5]),
    ...     start=np.array([0, 1]),
    ...     anchor=np.array([0, 0]),
    ...     axis=TimeAxis.from_freq("D"),
    ...     schema=Schema(),
    ... )
    >>> panel.lengths.tolist()
    [3, 2]
    >>> panel.series(1).tolist()
    [10.0, 20.0]
    >>> panel.tail(3).tolist()
    [[1.0, 2.0, 3.0], [nan, 10.0, 20.0]]
    """

    ids: pd.Index  # [series]
    values: np.ndarray  # [row]
    known: np.ndarray  # [row, known covariate]
    past: np.ndarray  # [row, past covariate]
    static: np.ndarray  # [series, static feature]
    begin: np.ndarray  # [series]
    end: np.ndarray  # [series]
    start: np.ndarray  # [series], the tick of the first row
    anchor: np.ndarray  # [series]
    axis: TimeAxis
    schema: Schema

    def __len__(self) -> int:
        return len(self.begin)

    @property
    def lengths(self) -> np.ndarray:
        return self.end - self.begin

    @property
    def offsets(self) -> np.ndarray:
        """Where each series begins in an array that is aligned with ``rows()``."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def stop(self) -> np.ndarray:
        """The tick after the last row of each series."""
        return self.start + self.lengths * self.axis.step

    @property
    def freq(self) -> str:
        return self.axis.freq(self.start[0], self.anchor[0])

    def series(self, number: int) -> np.ndarray:
        """Return the values of the series at this position."""
        return self.values[self.begin[number] : self.end[number]]

    def rows(self) -> np.ndarray:
        """Return the positions of the panel's rows in the flat arrays."""
        return spans(self.begin, self.lengths)

    def row_series(self) -> np.ndarray:
        """Return the position of the series that each of the ``rows()`` belongs to."""
        return np.arange(len(self)).repeat(self.lengths)

    def own_rows(self, array: np.ndarray) -> np.ndarray:
        """Return ``array[rows()]``. If the series are stored in order, the result may be a view."""
        if not len(self) or (self.begin[1:] < self.end[:-1]).any():
            return array[self.rows()]
        covered, total = array[self.begin[0] : self.end[-1]], int(self.lengths.sum())
        if total == len(covered) or not array.size:
            return covered[:total]
        if total < _DENSE_SHARE * len(covered):
            return array[self.rows()]
        return covered[_marked(self.begin - self.begin[0], self.lengths, len(covered))]

    def take(self, series: np.ndarray | slice) -> Panel:
        """Keep some series, given by their positions, a mask or a slice."""
        if _takes_all(series, len(self)):
            return self
        per_series = ("ids", "static", "begin", "end", "start", "anchor")
        return replace(self, **{name: getattr(self, name)[series] for name in per_series})

    def cut(self, steps: np.ndarray | int) -> Panel:
        """Leave out the last ``steps`` of each series."""
        return replace(self, end=np.maximum(self.end - steps, self.begin))

    def last(self, steps: np.ndarray | int) -> Panel:
        """Keep at most the last ``steps`` of each series."""
        begin = np.maximum(self.begin, self.end - steps)
        if (begin == self.begin).all():
            return self
        return replace(self, begin=begin, start=self.start + (begin - self.begin) * self.axis.step)

    def trimmed(self) -> Panel:
        """Drop the missing values at the start of each series, but keep at least one row."""
        late = np.flatnonzero(np.isnan(self.values[self.begin]))
        if not late.size:
            return self
        part, steps = self.take(late), self.lengths
        is_observed = ~np.isnan(part.own_rows(self.values))
        observed = np.append(np.flatnonzero(is_observed), len(is_observed))
        leading_gaps = observed[np.searchsorted(observed, part.offsets)] - part.offsets
        steps[late] = np.maximum(part.lengths - leading_gaps, 1)
        return self.last(steps)

    def masked(self, rows: Sequence[np.ndarray]) -> Panel:
        """Make the values at these positions of the flat arrays missing."""
        if not any(part.size for part in rows):
            return self
        values = self.values.copy()
        values[np.concatenate(rows)] = np.nan
        return replace(self, values=values)

    def until(self, other: Panel) -> Panel:
        """Take the series of ``other`` from this panel, up to where they end in ``other``."""
        matched = self.take(positions_in(self.ids, other.ids))
        return matched.cut(np.maximum((matched.stop - other.stop) // self.axis.step, 0))

    def observed(self) -> Panel:
        """Leave out leading gaps, and series that hold no value at all."""
        panel = self.trimmed()
        return panel.take(~np.isnan(panel.values[panel.begin]))

    def has_values(self) -> np.ndarray:
        """Mark the series that have at least one observed value."""
        return ~np.isnan(self.values[self.trimmed().begin]) & (self.lengths > 0)

    def gather(
        self, array: np.ndarray, series: np.ndarray | slice, steps: np.ndarray
    ) -> np.ndarray:
        """Read ``array`` at ``steps [n, k]`` from each series' start. NaN outside the series."""
        begin, end = self.begin[series, None], self.end[series, None]
        positions = begin + steps
        found = array.take(positions, axis=0, mode="clip")
        found[(steps < 0) | (positions >= end)] = np.nan
        return found

    def rows_like(self, other: Panel, name: str = "values") -> np.ndarray:
        """Read the named flat array at the ids and times of ``other.rows()``, or NaN if absent."""
        series = np.repeat(positions_in(self.ids, other.ids), other.lengths)
        steps = np.where(series < 0, -1, (other.row_ticks() - self.start[series]) // self.axis.step)
        return self.gather(getattr(self, name), series, steps[:, None])[:, 0]

    def filled_from(self, other: Panel, names: tuple[str, ...]) -> Panel:
        """Fill the missing values in the named arrays of this compact panel from ``other``."""
        cells: dict[str, Any] = {
            name: np.where(
                np.isnan(present := getattr(self, name)), other.rows_like(self, name), present
            )
            for name in names
        }
        return replace(self, **cells)

    def tail(self, steps: int, array: np.ndarray | None = None) -> np.ndarray:
        """Return the last values as ``[series, steps]``, with NaN before a series' start."""
        array = self.values if array is None else array
        if len(self) and self.lengths.min() >= steps and array.dtype.kind == "f":
            shape = (len(array) - steps + 1, steps, *array.shape[1:])
            windows = as_strided(array, shape, (array.strides[0], *array.strides), writeable=False)
            return windows[self.end - steps]
        return self.gather(array, slice(None), self.lengths[:, None] + np.arange(-steps, 0))

    def sum(self, per_row: np.ndarray) -> np.ndarray:
        """Sum an array that is aligned with ``rows()`` within each series, skipping NaN."""
        known, sums = np.where(np.isnan(per_row), 0.0, per_row), np.zeros(len(self))
        if (filled := self.lengths > 0).any():
            sums[filled] = np.add.reduceat(known, self.offsets[filled])
        return sums

    def counts(self) -> np.ndarray:
        """Count the observed values of each series."""
        return self.sum(~np.isnan(self.own_rows(self.values))).astype(int)

    def lagged_changes(self, lag: int) -> np.ndarray:
        """Return ``y[t] - y[t - lag]``, aligned with ``rows()``."""
        values = self.own_rows(self.values)
        changes = shifted(values, lag)
        np.subtract(values, changes, out=changes)
        changes[spans(self.offsets, np.minimum(self.lengths, lag))] = np.nan
        return changes

    def mean(self, per_row: np.ndarray) -> np.ndarray:
        """Average an array that is aligned with ``rows()`` within each series, skipping NaN."""
        count = self.sum(~np.isnan(per_row))
        return self.sum(per_row) / np.where(count > 0, count, np.nan)

    def ticks(self, series: np.ndarray | slice, steps: np.ndarray) -> np.ndarray:
        """Return the ticks at ``steps [n, k]`` from each series' start."""
        return self.start[series, None] + steps * self.axis.step

    def last_times(self) -> pd.Index:
        """Return the timestamp of each series' last row."""
        return self.axis.dates(self.stop - self.axis.step, self.anchor)

    def row_ticks(self) -> np.ndarray:
        """Return the tick of each of the ``rows()``."""
        steps = spans(0 * self.lengths, self.lengths)
        return self.start.repeat(self.lengths) + steps * self.axis.step

    def wall_time(self, series: np.ndarray | slice, steps: np.ndarray) -> np.ndarray:
        """Return the local time in microseconds since 1970, at ``steps [n, k]`` from each start."""
        return self.axis.wall_time(self.ticks(series, steps), self.anchor[series, None])

    def calendar_time(self, series: np.ndarray | slice, steps: np.ndarray) -> np.ndarray:
        """Return the local time that models read, however the periods are dated."""
        return self.axis.calendar_time(self.ticks(series, steps), self.anchor[series, None])

    def recent(self, most: int) -> np.ndarray:
        """Return the ``tail`` of at most ``most`` steps, and no more than the longest series has.

        The result is read-only, because it is a view if the series are adjacent and equally long.
        """
        longest, first, stop = int(self.lengths.max()), int(self.begin[0]), int(self.end[-1])
        in_a_row = len(self) == 1 or (self.begin[1:] == self.end[:-1]).all()
        if in_a_row and stop - first == longest * len(self):
            values = self.values[first:stop].reshape(len(self), longest)[:, -most:]
        else:
            values = self.tail(min(longest, most))
        values.flags.writeable = False
        return values

    def future_steps(self, horizon: int) -> np.ndarray:
        """Return the steps of the horizon ``[series, horizon]``, from each series' start."""
        return self.lengths[:, None] + np.arange(horizon)

    def chunks(self, rows: int, overhead: int = 0) -> Iterator[slice]:
        """Yield consecutive groups of about ``rows`` rows, adding ``overhead`` rows per series.

        A group is read as a matrix, so one that would be mostly padding is split further.
        """
        if len(self) < 2:
            yield slice(0, len(self))
            return
        sizes = self.lengths + overhead
        group = (np.cumsum(sizes) - 1) // rows
        edges = [0, *(np.flatnonzero(np.diff(group)) + 1), len(self)]
        pending = list(itertools.pairwise(edges))[::-1]
        while pending:
            low, high = pending.pop()
            part = sizes[low:high]
            if len(part) * part.max() <= max(_MAX_PADDING * part.sum(), rows):
                yield slice(low, high)
                continue
            first_long = np.argmax(part > part.max() / 2)
            cut = low + first_long if first_long > 1 else (low + high) // 2
            pending += [(cut, high), (low, cut)]

    def by_length(self, chosen: np.ndarray, rows: int, overhead: int = 0) -> list[np.ndarray]:
        """Group the series of a mask into ``chunks`` of similar length. Return their positions."""
        series = np.flatnonzero(chosen)
        series = series[np.argsort(self.lengths[series], kind="stable")]
        chunks = self.take(series).chunks(rows, overhead) if series.size else ()
        return [series[chunk] for chunk in chunks]

    def compact(self) -> Panel:
        """Return the same series in flat arrays that hold nothing else."""
        end = np.cumsum(self.lengths)
        if len(self) and end[-1] == len(self.values) and np.array_equal(end, self.end):
            return self
        values, known, past = map(self.own_rows, (self.values, self.known, self.past))
        return replace(self, values=values, known=known, past=past, begin=self.offsets, end=end)

    def detached(self) -> Panel:
        """Compact the panel if it uses only a small part of its flat arrays, to make them cheap."""
        is_small = 0 < self.lengths.sum() < _DENSE_SHARE * len(self.values)
        return self.compact() if is_small and self.lengths.all() else self

    def with_values(self, values: np.ndarray, known: np.ndarray | None = None) -> Panel:
        """Return the same series and starts, with ``values [series, step]`` as all their rows."""
        (count, steps), schema = values.shape, self.schema
        end = steps * np.arange(1, count + 1)
        if known is None:
            known = np.full((count, steps, len(schema.known)), np.nan)
        flat = known.reshape(values.size, len(schema.known))
        past = np.full((values.size, len(schema.past)), np.nan)
        return replace(
            self, values=values.ravel(), known=flat, past=past, begin=end - steps, end=end
        )

    def appended(self, new: Panel, given: np.ndarray | None = None) -> Panel:
        """Append the rows of ``new``, which must lie on the same time grid. New series come last.

        New rows replace old rows of the same time, and new static features replace the old ones.
        ``given`` is a mask over ``new.rows()``, outside which the old rows stay.
        """
        ids, step = self.ids.append(new.ids).unique(), self.axis.step
        place, own = positions_in(ids, new.ids), slice(len(self))
        is_added = place >= len(self)
        start, stop, anchor, static = (
            np.concatenate([getattr(self, name), getattr(new, name)[is_added]])
            for name in ("start", "stop", "anchor", "static")
        )
        start[place] = np.minimum(start[place], new.start)
        stop[place] = np.maximum(stop[place], new.stop)
        static[place] = new.static
        lengths = (stop - start) // step
        end = np.cumsum(lengths)
        begin = end - lengths
        old_rows = _marked(begin[own] + (self.start - start[own]) // step, self.lengths, end[-1])
        new_rows = spans(begin[place] + (new.start - start[place]) // step, new.lengths)
        taken = slice(None) if given is None else given
        flat: dict[str, Any] = {}
        for name in ("values", "known", "past"):
            flat[name] = array = np.full((end[-1], *getattr(self, name).shape[1:]), np.nan)
            if array.size:
                array[old_rows] = self.own_rows(getattr(self, name))
                array[new_rows[taken]] = new.own_rows(getattr(new, name))[taken]
        return replace(
            self, ids=ids, static=static, begin=begin, end=end, start=start, anchor=anchor, **flat
        )

    def reaching(self, ticks: np.ndarray) -> Panel:
        """Return a copy in which each series is padded with missing rows to include its tick."""
        blank = replace(self, start=ticks).with_values(np.empty((len(self), 1)))
        return self.appended(blank, given=np.zeros(len(self), bool))

    def fingerprint(self, *more: np.ndarray) -> str:
        """Return a digest of everything that a model can see."""
        panel = self.compact()
        digest = hashlib.sha256(repr((panel.axis, panel.schema)).encode())
        names = panel.ids.to_numpy(object).astype(str).astype(object)
        ids = pd.util.hash_array(names, categorize=False)
        flat = (panel.values, panel.known, panel.past, panel.static)
        for array in (ids, panel.end, panel.start, panel.anchor, *flat, *more):
            digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
        return digest.hexdigest()


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate ``arange(start, start + length)`` for each start and length."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def _marked(starts: np.ndarray, lengths: np.ndarray, size: int) -> np.ndarray:
    """Return ordered ``spans`` as a boolean mask, which takes an eighth of the memory."""
    edges = np.column_stack([starts, starts + lengths]).ravel()
    return np.repeat(np.arange(len(edges) + 1) % 2 == 1, np.diff(edges, prepend=0, append=size))


def _takes_all(series: np.ndarray | slice, count: int) -> bool:
    """Tell whether an index keeps all of ``count`` series in their order."""
    if isinstance(series, slice):
        return series.indices(count) == (0, count, 1)
    if (chosen := np.asarray(series)).shape != (count,):
        return False
    return bool((chosen if chosen.dtype == bool else chosen == np.arange(count)).all())


def sample_series(total: int, most: int, seed: int) -> np.ndarray:
    """Draw at most ``most`` of ``total`` positions, but at least one, in increasing order."""
    if total <= max(most, 1):
        return np.arange(total)
    return np.sort(np.random.default_rng(seed).choice(total, max(most, 1), replace=False))
