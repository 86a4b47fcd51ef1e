"""Read and check the table of launches, ends and successors."""

from __future__ import annotations

import graphlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.panel import Panel
from forecastle.core.schema import match_column, require_column
from forecastle.core.targets import by_item, target_names
from forecastle.core.timeaxis import NEVER, TimeAxis, localized, microseconds, read_moments
from forecastle.errors import DataError, check_choice, some
from forecastle.io.columns import ITEM_ID
from forecastle.io.ids import spelt_ids
from forecastle.io.numeric import numbers_or_nan
from forecastle.io.plain_tables import read_plain

_COLUMNS = (ITEM_ID, "launch", "end", "predecessor", "share")


@dataclass(frozen=True, eq=False)
class Lifecycle:
    """The launches, ends and predecessors of items, whose ids are kept as text.

    An item has a row for each of its predecessors, and its rows come after theirs.
    """

    ids: pd.Index  # [row]
    launch: np.ndarray  # [row], wall time in microseconds, or NEVER
    end: np.ndarray
    predecessor: pd.Index  # [row], "" for none
    share: np.ndarray
    target_shares: Mapping[str, np.ndarray] = field(default_factory=dict)  # as "share_sales"

    @classmethod
    def checked(cls, given: Any) -> Lifecycle:
        """Read a table or a file, and refuse one with unknown columns or contradictory rows."""
        if isinstance(given, cls):
            return given
        table = read_plain(given) if isinstance(given, str | os.PathLike) else pd.DataFrame(given)
        table = table.reset_index() if table.index.name == ITEM_ID else table
        table = table.rename(columns=lambda name: match_column(_COLUMNS, name) or name)
        require_column(table.columns, ITEM_ID, "column of lifecycle")
        by_target = [name for name in table.columns if str(name).startswith("share_")]
        for name in table.columns.drop(by_target):
            check_choice("column of lifecycle", name, _COLUMNS)
        table = table.reindex(columns=[*_COLUMNS, *by_target])
        ids, before = (spelt_ids(table[name]) for name in (ITEM_ID, "predecessor"))
        launch, end = (_moments(table[name], ids) for name in ("launch", "end"))
        cells = table[["share", *by_target]]
        shares = cells.apply(numbers_or_nan).mask(cells.isna(), 1).to_numpy(float)
        is_share = (shares > 0) & np.isfinite(shares)
        dates = pd.DataFrame({"launch": launch, "end": end}).groupby(ids).nunique().max(axis=1)
        faults = {
            "has an end before its launch": ids[(end < launch) & (end != NEVER)],
            "has a share that is not a positive number": ids[~is_share.all(1)],
            "has rows with different dates": dates.index[dates > 1],
            "names a predecessor twice": ids[pd.MultiIndex.from_arrays([ids, before]).duplicated()],
        }
        for fault, items in faults.items():
            if len(items):
                raise DataError(f"In lifecycle, {some(items.unique())} {fault}.")
        order = _predecessors_first(ids, before)
        share, *others = shares[order].T
        target_shares = dict(zip(by_target, others, strict=True))
        return cls(ids[order], launch[order], end[order], before[order], share, target_shares)

    @property
    def is_new(self) -> np.ndarray:
        """Mark the rows of items that are launched, or that succeed another."""
        return np.asarray((self.launch != NEVER) | (self.predecessor != ""))

    def places(self, ids: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """Find the series of each row's item and of its predecessor, as ``[row, target]`` or -1."""
        items, positions = by_item(ids)
        names, positions = spelt_ids(items), np.pad(positions, ((0, 1), (0, 0)), constant_values=-1)
        item, predecessor = names.get_indexer(self.ids), names.get_indexer(self.predecessor)
        return positions[item], positions[predecessor]

    def shares(self, panel: Panel) -> np.ndarray:
        """Return the share of each target that a successor inherits, as ``[row, target code]``."""
        names = [f"share_{name}" for name in target_names(panel)]
        for name in self.target_shares:
            check_choice("column of lifecycle", name, names)
        if len(names) > 1 and (self.share != 1).any():
            raise DataError(
                "A successor's share would scale every target, a price too. Give the lifecycle a "
                f"column for each target that it is to scale, among {some(names)}."
            )
        return np.column_stack([self.target_shares.get(name, self.share) for name in names])

    def steps(self, panel: Panel) -> np.ndarray:
        """Return each series' first and last step on sale, as ``[2, series]``.

        Steps count from the first one of the horizon. Without a date they are -inf and inf.
        """
        axis, series = panel.axis, self.places(panel.ids)[0]
        steps = np.repeat([[-np.inf], [np.inf]], len(panel), axis=1)
        for is_end, moments in enumerate((self.launch, self.end)):
            moments = np.broadcast_to(moments[:, None], series.shape)
            if not (given := (series >= 0) & (moments != NEVER)).any():
                continue
            if axis.clock == "step":
                raise DataError(
                    "The series are counted in steps, so a lifecycle's dates do not apply."
                )
            given_series, moments = series[given], moments[given]
            if axis.clock == "absolute":
                moments = microseconds(localized(moments, axis.tz), wall=False)
            stop, anchor = panel.stop[given_series], panel.anchor[given_series]
            step = axis.step_of(moments, stop, anchor)
            # A launch between two steps, as on the weekend of business days, takes the later one.
            is_over = axis.span(stop + step * axis.step, anchor)[1] <= moments
            steps[is_end, given_series] = step if is_end else step + is_over
        return steps


def on_sale(steps: np.ndarray, horizon: int) -> np.ndarray:
    """Mark the steps of the horizon on which each series is on sale, by ``Lifecycle.steps``."""
    launch, end = steps[..., None]
    return np.asarray((launch <= np.arange(horizon)) & (np.arange(horizon) <= end))


def _moments(column: pd.Series, ids: pd.Index) -> np.ndarray:
    moments = read_moments(column, TimeAxis("day", 1))
    if (bad := (moments == NEVER) & (spelt_ids(column) != "")).any():
        raise DataError(
            f'In lifecycle, the {column.name} of "{ids[bad.argmax()]}" is not a date such as '
            f"2024-01-31: {column.iloc[bad.argmax()]!r}."
        )
    return moments


def _predecessors_first(ids: pd.Index, before: pd.Index) -> np.ndarray:
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for item, predecessor in zip(ids, before, strict=True):
        sorter.add(item, predecessor)
    try:
        return np.argsort(pd.Index(list(sorter.static_order())).get_indexer(ids), kind="stable")
    except graphlib.CycleError as error:
        raise DataError(
            f"In lifecycle, {some(error.args[1][1:])} is its own predecessor."
        ) from None
