"""The order lines behind a history, kept so that a later file can be compared with them."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle.core.timeaxis import as_stamps, microseconds, stamps_of
from forecastle.io.columns import is_number
from forecastle.io.features import to_numbers
from forecastle.io.readers.parse import Lines

MAX_LINES = 2_000_000  # the latest, at 20 to 30 bytes each; older ones are known by their totals
_MAX_DIGESTS = 1000


@dataclass(frozen=True, eq=False)
class Ledger:
    ids: pd.Index  # [series]
    series: np.ndarray  # [line]
    moments: np.ndarray  # [line], in microseconds; UTC if the data has a time zone
    columns: Mapping[Hashable, pd.Index]  # [line]; the first is the target
    late: np.ndarray  # [line], whether it came after its time had been stored
    since: int | None = None  # the label of the first period whose lines are kept, if not all are
    digests: tuple[str, ...] = ()  # of the files that have been taken in

    @classmethod
    def of(cls, lines: Lines, names: Sequence[Hashable], counted: bool) -> Ledger:
        """A line that is ``counted`` has the value 1."""
        columns = {}
        for name in names:
            column = lines.values[name]
            if counted and name == names[0]:
                columns[name] = pd.Index(column.notna().to_numpy(float))
            elif is_number(column) or name == names[0]:
                columns[name] = pd.Index(to_numbers(column))
            else:
                columns[name] = pd.Index(column.to_numpy(object), dtype=object)
        stamps = as_stamps(lines.times).as_unit("us")
        moments = microseconds(stamps, wall=False)[lines.time]
        series = lines.series.astype(np.int32)
        return cls(lines.ids, series, moments, columns, np.zeros(len(series), bool))

    def __len__(self) -> int:
        return len(self.series)

    @property
    def values(self) -> np.ndarray:
        return np.asarray(next(iter(self.columns.values())), float)

    def take(self, lines: np.ndarray) -> Ledger:
        columns = {name: column[lines] for name, column in self.columns.items()}
        return replace(
            self,
            series=self.series[lines],
            moments=self.moments[lines],
            columns=columns,
            late=self.late[lines],
        )

    def among(self, ids: pd.Index) -> Ledger:
        """With its series numbered as in ``ids``. The lines of any others are left out."""
        series = ids.get_indexer(self.ids).astype(np.int32)[self.series]
        return replace(self, ids=ids, series=series).take(series >= 0)

    def joined(self, other: Ledger) -> Ledger:
        """Both have the same ids. A column that only one of them has is missing in the other."""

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

    def digest(self) -> str:
        """The same for the same lines in any order."""
        ids = pd.util.hash_array(self.ids.to_numpy(object).astype(str).astype(object))
        table = pd.DataFrame(dict(enumerate([ids[self.series], self.moments, self.values])))
        hashes = np.sort(pd.util.hash_pandas_object(table, index=False).to_numpy())
        return hashlib.sha256(hashes.tobytes()).hexdigest()[:32]

    def noting(self, digest: str) -> Ledger:
        return replace(self, digests=(*self.digests, digest)[-_MAX_DIGESTS:])

    def lines(self, tz: object) -> Lines:
        """Only the series that have any."""
        time, moments = pd.factorize(self.moments)
        series, used = pd.factorize(self.series)
        values = pd.DataFrame({name: each.to_numpy() for name, each in self.columns.items()})
        return Lines(series, self.ids[used], time, stamps_of(moments, tz), values)
