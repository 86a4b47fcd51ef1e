"""Forecast several targets as one, with a series for each item and target."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle.core.schema import require_column
from forecastle.core.targets import TARGET_NAME, SeriesId, series_ids
from forecastle.errors import DataError, some
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.indexing import in_order, index_of

VALUES = "target values"  # the column that holds them all


@dataclass(frozen=True)
class Targets:
    """The names of several targets. Each series has the other targets as past covariates."""

    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, frame: TimeSeriesDataFrame, names: Sequence[Hashable]) -> Targets:
        return cls(tuple(require_column(frame.columns, name, "target column") for name in names))

    def stacked(self, frame: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
        """Give each target its own series, whose values are in the column ``VALUES``."""
        if any(isinstance(label, SeriesId) for label in frame.index.levels[0][:1]):
            return frame
        needed = (VALUES, TARGET_NAME) if TARGET in frame.columns else (VALUES,)
        if taken := [name for name in needed if name in frame.columns]:
            raise DataError(f"Several targets need the name {some(taken)}. Rename that column.")
        names = self.of(frame, self.names).names
        table, parts = frame.to_data_frame().copy(deep=False), []
        for name in names:
            table[name] = to_numbers(table[name])
        for name in names:
            parts.append(table.assign(**{VALUES: table[name]}))
            parts[-1][name] = np.nan
        return self._joined(frame, parts)

    def repeated(self, frame: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
        """Repeat the known covariates of the horizon for each target."""
        return self._joined(frame, [frame.to_data_frame()] * len(self.names))

    def _joined(self, frame: TimeSeriesDataFrame, parts: list[pd.DataFrame]) -> TimeSeriesDataFrame:
        items, features = frame.item_ids, frame.static_features
        if features is not None and TARGET_NAME in features:
            raise DataError(f'Several targets need the name "{TARGET_NAME}". Rename that feature.')
        count = len(self.names)
        ids = series_ids(items.repeat(count), self.names * len(items)).rename(ITEM_ID)
        item = items.get_indexer(frame.index.get_level_values(0))
        series = (count * item + np.arange(count)[:, None]).ravel()
        table = pd.concat(parts)
        table.index = index_of(ids[series], table.index.get_level_values(1))
        static = pd.DataFrame(features, items.repeat(count)).set_axis(ids)
        static[TARGET_NAME] = [str(series.target) for series in ids]
        table = in_order(table.iloc[series.argsort(kind="stable")])
        return wrap(table, static, replace(frame.provenance, partial=None))

    @staticmethod
    def split(ids: pd.Index) -> tuple[pd.Index, pd.Index]:
        """Return the item and the target of each id."""
        codes, distinct = ids.factorize()
        items = pd.Index([series.item for series in distinct], name=ITEM_ID)
        return items[codes], pd.Index([series.target for series in distinct], dtype=object)[codes]

    def unstacked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a result by item, with a column that names each row's target.

        That is "target", unless the table holds the values themselves under that name.
        """
        label = TARGET_NAME if TARGET in table else TARGET
        plain = pd.DataFrame(table).copy()
        if ITEM_ID in table.columns:
            plain[ITEM_ID], targets = self.split(pd.Index(table[ITEM_ID]))
            plain.insert(1, label, targets)
            return plain
        items, targets = self.split(table.index.get_level_values(0))
        plain.insert(0, label, targets)
        if table.index.nlevels == 1:
            return plain.set_axis(items)
        index = index_of(items, table.index.get_level_values(1))
        static = getattr(table, "static_features", None)
        if static is not None:
            static = static.drop(columns=TARGET_NAME).set_axis(self.split(static.index)[0])
            static = static[~static.index.duplicated()] if len(static.columns) else None
        return wrap(plain.set_axis(index), static)

    @staticmethod
    def rejoined(result: pd.DataFrame) -> TimeSeriesDataFrame:
        """Give a result an id for each item and target again, which reverses ``unstacked``."""
        label = TARGET_NAME if TARGET_NAME in result.columns else TARGET
        if label not in result.columns:
            raise DataError(
                'A forecast of several targets needs a column "target" that names them.'
            )
        ids = series_ids(result.index.get_level_values(0), result[label])
        index = index_of(ids, result.index.get_level_values(1))
        return wrap(pd.DataFrame(result).drop(columns=label).set_axis(index))

    def side_by_side(self, table: pd.DataFrame, marks: Sequence[str]) -> TimeSeriesDataFrame:
        """Give each target its own column again, and its own copy of each of the ``marks``."""
        long = self.unstacked(table.drop(columns=list(self.names)))
        label = long.columns[0]
        wide = pd.DataFrame(long[~long.index.duplicated()]).drop(columns=[label, VALUES, *marks])
        for position, name in enumerate(self.names):
            part = pd.DataFrame(long[long[label] == name])
            wide.insert(position, name, part[VALUES])
            wide[[f"{name}_{mark}" for mark in marks]] = part[list(marks)]
        return wrap(wide, long.static_features)
