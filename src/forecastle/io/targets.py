"""Several targets as one: a series for each item and target, with the others as past covariates."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle.core.schema import require_column
from forecastle.errors import DataError
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame, provenance_of, wrap
from forecastle.io.indexing import INDEX_NAMES, in_order

TARGET_NAME = "target_name"  # the static feature that tells the targets apart
VALUES = "target values"  # the column that holds them all


@dataclass(frozen=True)
class Targets:
    names: tuple[Hashable, ...]
    whole_ids: bool = False  # whether the items are numbered, which the joined ids do not show

    @classmethod
    def of(cls, frame: TimeSeriesDataFrame, names: Sequence[Hashable]) -> Targets:
        found = tuple(require_column(frame.columns, name, "target column") for name in names)
        return cls(found, frame.item_ids.dtype.kind in "iu")

    def stacked(self, frame: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
        if VALUES in frame.columns:
            return frame
        names = [require_column(frame.columns, name, "target column") for name in self.names]
        table, parts = frame.to_data_frame(), []
        for name in names:
            parts.append(table.assign(**{VALUES: to_numbers(table[name])}))
            parts[-1][name] = np.nan
        return self._joined(frame, parts)

    def repeated(self, frame: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
        """Known covariates over the horizon, once for each target."""
        return self._joined(frame, [frame.to_data_frame()] * len(self.names))

    def _joined(self, frame: TimeSeriesDataFrame, parts: list[pd.DataFrame]) -> TimeSeriesDataFrame:
        items, own = frame.item_ids, frame.static_features
        if own is not None and TARGET_NAME in own.columns:
            raise DataError(f'Several targets need the name "{TARGET_NAME}". Rename that feature.')
        ids = pd.Index([f"{item}/{name}" for item in items for name in self.names], name=ITEM_ID)
        item, count = items.get_indexer(frame.index.get_level_values(0)), len(self.names)
        order = np.argsort(np.tile(item, count), kind="stable")
        series = ids[(count * item + np.arange(count)[:, None]).ravel()[order]]
        table = pd.concat(parts).iloc[order]
        index = pd.MultiIndex.from_arrays(
            [series, table.index.get_level_values(1)], names=INDEX_NAMES
        )
        static = (
            pd.DataFrame(index=ids)
            if own is None
            else own.iloc[np.arange(len(ids)) // count].set_axis(ids)
        )
        static = static.assign(**{TARGET_NAME: [str(name) for name in self.names] * len(items)})
        provenance = replace(provenance_of(frame), partial=None)
        return wrap(in_order(table.set_axis(index)), static, provenance)

    def split(self, ids: pd.Index) -> tuple[pd.Index, pd.Index]:
        """The item and the target of each joined id."""
        codes, distinct = ids.factorize()
        longest_first = sorted(self.names, key=lambda name: -len(str(name)))
        targets = [next(n for n in longest_first if each.endswith(f"/{n}")) for each in distinct]
        items = pd.Index(
            [each.removesuffix(f"/{n}") for each, n in zip(distinct, targets, strict=True)]
        )
        items = items.astype(np.int64) if self.whole_ids else items
        return items.take(codes).rename(ITEM_ID), pd.Index(targets, dtype=object).take(codes)

    def unstacked(self, table: pd.DataFrame) -> pd.DataFrame:
        """A result by item, with a column that names each row's target.

        That is "target", unless the table holds the values themselves under that name.
        """
        label, plain = (
            TARGET_NAME if TARGET in table.columns else TARGET,
            pd.DataFrame(table).copy(),
        )
        if ITEM_ID in table.columns:
            plain[ITEM_ID], targets = self.split(pd.Index(table[ITEM_ID]))
            plain.insert(1, label, targets)
            return plain
        items, targets = self.split(table.index.get_level_values(0))
        plain.insert(0, label, targets)
        if table.index.nlevels == 1:
            return plain.set_axis(items)
        index = pd.MultiIndex.from_arrays(
            [items, table.index.get_level_values(1)], names=INDEX_NAMES
        )
        return wrap(plain.set_axis(index))

    def rejoined(self, result: TimeSeriesDataFrame | None) -> TimeSeriesDataFrame | None:
        """The reverse of ``unstacked``."""
        if result is None:
            return None
        ids = (
            result.index.get_level_values(0).astype(str)
            + "/"
            + result[TARGET].astype(str).to_numpy()
        )
        index = pd.MultiIndex.from_arrays(
            [ids, result.index.get_level_values(1)], names=INDEX_NAMES
        )
        return wrap(pd.DataFrame(result).drop(columns=TARGET).set_axis(index))

    def side_by_side(self, table: pd.DataFrame, marks: str) -> TimeSeriesDataFrame:
        """The reverse of ``stacked``. The column ``marks`` becomes one for each target."""
        long = self.unstacked(pd.DataFrame(table).drop(columns=list(self.names)))
        parts = {name: pd.DataFrame(long[long[TARGET] == name]) for name in self.names}
        wide = parts[self.names[0]].drop(columns=[TARGET, VALUES, marks])
        for position, (name, part) in enumerate(parts.items()):
            wide.insert(position, name, part[VALUES])
            wide[f"{name}_{marks}"] = part[marks]
        return wrap(wide)
