"""Which series are forecast: the user's own, and the aggregates of a hierarchy over them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core import targets
from forecastle.core.panel import Panel, spans
from forecastle.core.schedule import off_schedule_rows
from forecastle.core.schema import MAX_CATEGORIES, Feature, require_column
from forecastle.errors import DataError, some

Chains = tuple[tuple[Hashable, ...], ...]
AddUp = Callable[[np.ndarray], np.ndarray]
ITEMS, TOTAL = "item_id", "total"


@dataclass(frozen=True, eq=False)
class SeriesIndex:
    """A panel's series, followed by their aggregates. Without a hierarchy there are none."""

    own: int  # the number of the panel's series
    summing: Any  # [aggregate, series] of ones, and sparse unless it is empty
    ids: pd.Index  # [aggregate]
    level: np.ndarray  # [series + aggregate], with 0 for the series themselves
    names: list[str]  # [level]
    parents: Sequence[np.ndarray] = ()  # for each level of aggregates, the one of each series

    @classmethod
    def of(cls, panel: Panel, chains: Chains) -> SeriesIndex:
        """Build the index, with a level for each combination of depths in the ``chains``."""
        count = len(panel)
        if not chains:
            return cls(count, np.zeros((0, count)), panel.ids[:0], np.zeros(count, int), [ITEMS])
        from scipy import sparse

        _require_common_end(panel)
        names, parents, level, level_names = panel.schema.names("static"), [], [0] * count, [ITEMS]
        ids = pd.Index([], dtype=object)
        for depths in itertools.product(*(range(len(chain) + 1) for chain in chains)):
            keys = [
                names.index(require_column(names, name, "static feature in hierarchy"))
                for chain, depth in zip(chains, depths, strict=True)
                for name in chain[:depth]
            ]
            group, labels = _groups(panel, keys)
            # The finest combination of features often has one series per group, and adds nothing.
            if len(labels) < count or len(keys) < sum(map(len, chains)):
                parents.append(group + len(ids))
                level += [len(parents)] * len(labels)
                ids = ids.append(labels)
                level_names.append("/".join(str(names[k]) for k in keys) or TOTAL)
        if clash := panel.ids.intersection(ids).tolist():
            raise DataError(f"The id {some(clash)} is also the name of an aggregate. Rename it.")
        cells = np.concatenate(parents), np.tile(np.arange(count), len(parents))
        summing = sparse.csr_array((np.ones(len(cells[0])), cells), (len(ids), count))
        return cls(count, summing, ids, np.array(level), level_names, parents)

    def with_sums(self, values: np.ndarray) -> np.ndarray:
        """Extend an array whose first axis runs over the series by each aggregate's sum."""
        if not len(self.ids):
            return values
        sums = self.summing @ values.reshape(self.own, -1)
        return np.concatenate([values, sums.reshape(len(self.ids), *values.shape[1:])])

    def where_all(self, marks: np.ndarray) -> np.ndarray:
        """Extend ``marks [series, step]`` by the aggregates, marked where all their series are."""
        return np.asarray(self.with_sums(~marks) == 0)

    def with_means(self, future: np.ndarray, features: Sequence[Feature]) -> np.ndarray:
        """Extend covariates ``[series, step, covariate]`` by each aggregate's mean."""
        means = _means(
            self.summing.dot, future.reshape(self.own, -1), [*features] * future.shape[1]
        )
        return np.concatenate([future, means.reshape(len(self.ids), *future.shape[1:])])

    def expand(self, panel: Panel, summed: Panel | None = None) -> Panel:
        """Return the panel and its aggregates, which are sums of ``summed`` if that is given.

        A series adds nothing before it starts or outside its schedule. Its gaps are filled with its
        last value, but an aggregate is missing where at least half of its series are.
        """
        if not len(self.ids):
            return panel
        panel, summed = panel.compact(), (summed or panel).compact()
        members, firsts = self.summing.indices, self.summing.indptr[:-1]
        lengths = np.maximum.reduceat(panel.lengths[members], firsts)
        end = lengths.cumsum()

        def add_up(columns: np.ndarray) -> np.ndarray:
            """Sum ``[row, column]`` into the aggregates' rows, by level to save memory."""
            totals = np.zeros((end[-1], columns.shape[1]))
            for parent in self.parents if columns.size else ():
                rows = spans(end[parent] - panel.lengths, panel.lengths)
                for total, column in zip(totals.T, columns.T, strict=True):
                    np.add.at(total, rows, column.astype(float, copy=False))
            return totals

        # An aggregate has the static features on which all its series agree.
        least, greatest = (
            extreme.reduceat(panel.static[members], firsts) for extreme in (np.minimum, np.maximum)
        )
        stops = len(panel.values) + end
        return replace(
            panel,
            ids=panel.ids.append(self.ids),
            values=np.append(panel.values, _sums(add_up, summed)),
            known=np.vstack([panel.known, _means(add_up, panel.known, panel.schema.known)]),
            past=np.vstack([panel.past, _means(add_up, panel.past, panel.schema.past)]),
            static=np.vstack([panel.static, np.where(least == greatest, least, np.nan)]),
            begin=np.append(panel.begin, stops - lengths),
            end=np.append(panel.end, stops),
            start=np.append(panel.start, panel.stop[0] - lengths * panel.axis.step),
            anchor=np.append(panel.anchor, np.full_like(lengths, panel.anchor[0])),
        )


def _sums(add_up: AddUp, panel: Panel) -> np.ndarray:
    """Sum the rows with their gaps filled, unless half of the series of a sum are in a gap."""
    if not (is_gap := np.isnan(panel.values)).any():
        return add_up(panel.values[:, None])
    filled = pd.Series(panel.values).groupby(panel.row_series()).ffill().to_numpy()
    filled[off_schedule_rows(panel)] = np.nan
    is_known = add_up((2 * ~is_gap - ~np.isnan(filled))[:, None]) > 0
    return np.where(is_known, add_up(np.nan_to_num(filled)[:, None]), np.nan)


def _means(add_up: AddUp, columns: np.ndarray, features: Sequence[Feature]) -> np.ndarray:
    """Average the rows of each sum, without the missing ones. Categories become unknown."""
    count = add_up(~np.isnan(columns))
    means = add_up(np.nan_to_num(columns)) / np.where(count > 0, count, np.nan)
    means[:, [k for k, feature in enumerate(features) if feature.categories is not None]] = np.nan
    return np.asarray(means)


def check_chains(hierarchy: Any) -> Chains:
    """Check ``hierarchy`` and return its chains of static features, each from coarse to fine.

    A flat list is one chain.
    """
    listed = isinstance(hierarchy, list | tuple) and len(hierarchy) > 0
    if listed and all(isinstance(name, str) for name in hierarchy):
        return check_chains([hierarchy])
    if not listed or not all(isinstance(chain, list | tuple) and chain for chain in hierarchy):
        raise ValueError(
            'hierarchy must be lists of static features, such as [["state", "region"], '
            f'["purpose"]]; got {hierarchy!r}.'
        )
    names = [name for chain in hierarchy for name in chain]
    if len(set(names)) < len(names):
        raise ValueError(f"hierarchy names a feature twice: {hierarchy!r}.")
    return tuple(tuple(chain) for chain in hierarchy)


def _groups(panel: Panel, keys: list[int]) -> tuple[np.ndarray, pd.Index]:
    """Group the series by these static features. Return each one's group, and the groups' ids."""
    features, codes = [panel.schema.static[k] for k in keys], panel.static[:, keys]
    if (unknown := np.isnan(codes)).any():
        series, key = np.argwhere(unknown)[0]
        if len(features[key].categories or ()) >= MAX_CATEGORIES:
            raise DataError(
                f'The level "{features[key].name}" of the hierarchy has over {MAX_CATEGORIES:,} '
                "names, which is the limit for text. Number them, or leave that level out."
            )
        raise DataError(
            f'Series "{panel.ids[series]}" has no place in the hierarchy: its '
            f'"{features[key].name}" is missing, or new since the fit. Fill it in, or fit again.'
        )
    apart = panel.static[:, keys + targets.separating_features(panel)]
    _, first, group = np.unique(apart, return_index=True, return_inverse=True, axis=0)
    parts = [
        [
            f"{feature.name}={v:.15g}" if feature.categories is None else f"{feature.name}={v}"
            for v in feature.decode(column)
        ]
        for feature, column in zip(features, codes[first].T, strict=True)
    ]
    names = ["/".join(part[k] for part in parts) or TOTAL for k in range(len(first))]
    return group.ravel(), targets.named_like(names, panel.ids[first])


def _require_common_end(panel: Panel) -> None:
    stop = panel.stop
    if (early := stop < stop.max()).any():
        raise DataError(
            f"To add up, all series need the same dates, but those of {some(panel.ids[early])} "
            "differ. Date their periods alike, and cut a splitter's windows on one date."
        )
