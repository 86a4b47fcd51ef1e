"""The raw rows behind a history's periods, kept so that a later file can be joined to them."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle.core.timeaxis import microseconds, stamps_of
from forecastle.io.columns import is_number
from forecastle.io.features import to_numbers
from forecastle.io.order_lines.totals import periods_of
from forecastle.io.readers.parse import Lines

# The latest so many lines are kept, at 20 to 30 bytes each. Older ones are known by their totals.
MAX_LINES = 2_000_000
_MAX_DIGESTS = 1000  # So many files are recognised if they are sent again.


@dataclass(frozen=True, eq=False)
class Ledger:
    """Order lines, or the finer rows of a period that is not over, in a form that can be saved."""

    ids: pd.Index  # [series]
    series: np.ndarray  # [line]
    moments: np.ndarray  # [line], in microseconds; UTC if the data has a time zone
    columns: Mapping[Hashable, pd.Index]  # [line]; the targets come first
    late: np.ndarray  # [line], whether it came after its time had been stored
    since: int | None = None  # the label of the first period whose lines are kept, if not all are
    digests: tuple[str, ...] = ()  # of the files that have been taken in

    @classmethod
    def of(cls, lines: Lines, targets: Sequence[Hashable], counted: bool) -> Ledger:
        """Keep the lines of a file, with the targets first. A ``counted`` line has the value 1."""
        columns = {}
        for name in dict.fromkeys([*targets, *lines.values]):
            column = lines.values[name]
            if name in targets and counted:
                column = column.notna()
            if name in targets or is_number(column):
                columns[name] = pd.Index(to_numbers(column))
            else:
                columns[name] = pd.Index(column.to_numpy(object), dtype=object)
        moments = microseconds(lines.times.as_unit("us"), wall=False)[lines.time]
        series = lines.series.astype(np.int32)
        return cls(lines.ids, series, moments, columns, np.zeros(len(series), bool))

    @classmethod
    def of_rows(cls, index: pd.MultiIndex, columns: Mapping[Hashable, np.ndarray]) -> Ledger:
        """Keep the rows of a table, each as a line."""
        moments = microseconds(index.levels[1], wall=False)[index.codes[1]]
        kept = {name: pd.Index(column) for name, column in columns.items()}
        return cls(index.levels[0], index.codes[0], moments, kept, np.zeros(len(index), bool))

    def __len__(self) -> int:
        return len(self.series)

    @property
    def values(self) -> np.ndarray:
        """The first target of each line, by which lines are compared."""
        return np.asarray(next(iter(self.columns.values())), float)

    def take(self, lines: np.ndarray | slice) -> Ledger:
        columns = {name: column[lines] for name, column in self.columns.items()}
        return replace(
            self,
            series=self.series[lines],
            moments=self.moments[lines],
            columns=columns,
            late=self.late[lines],
        )

    def labels(self, freq: str, label: pd.Timestamp) -> np.ndarray:
        """Return the moment that dates each line's period, on the grid that holds this label."""
        if not len(self):
            return self.moments
        time, moments = pd.factorize(self.moments)
        axis, ticks, anchor = periods_of(stamps_of(moments, label.tz), freq, label)
        return microseconds(axis.dates(ticks, anchor), wall=False)[time]

    def from_period(self, since: int, labels: np.ndarray) -> Ledger:
        """Drop the lines whose ``labels`` lie before a period."""
        return replace(self.take(labels >= since), since=int(since))

    def among(self, ids: pd.Index) -> Ledger:
        """Number the series as in ``ids``, and leave out the lines of any others."""
        series = ids.get_indexer(self.ids).astype(np.int32)[self.series]
        return replace(self, ids=ids, series=series).take(series >= 0)

    def joined(self, other: Ledger) -> Ledger:
        """Append a ledger with the same ids. A column that one of them lacks is blank there."""

        def column(ledger: Ledger, name: Hashable) -> pd.Index:
            return ledger.columns.get(name, pd.Index(np.full(len(ledger), np.nan)))

        names = dict.fromkeys([*self.columns, *other.columns])
        return replace(
            self,
            series=np.append(self.series, other.series),
            moments=np.append(self.moments, other.moments),
            columns={name: column(self, name).append(column(other, name)) for name in names},
            late=np.append(self.late, other.late),
        )

    def digest(self, targets: Sequence[Hashable]) -> str:
        """Return a digest that is the same for the same lines in any order."""
        ids = pd.util.hash_array(self.ids.to_numpy(object).astype(str).astype(object))
        cells = [ids[self.series], self.moments, *map(self.columns.get, targets)]
        table = pd.DataFrame(dict(enumerate(cells)))
        hashes = np.sort(pd.util.hash_pandas_object(table, index=False).to_numpy())
        return hashlib.sha256(hashes.tobytes()).hexdigest()[:32]

    def with_digest(self, digest: str) -> Ledger:
        """Remember that the file with this digest has been taken in."""
        return replace(self, digests=(*self.digests, digest)[-_MAX_DIGESTS:])

    def lines(self, tz: object) -> Lines:
        """Return the lines as the reader gives them, without the series that have none."""
        time, moments = pd.factorize(self.moments)
        series, used = pd.factorize(self.series)
        values = pd.DataFrame(self.columns)
        return Lines(series, self.ids[used], time, stamps_of(moments, tz), values)
