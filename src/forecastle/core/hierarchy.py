"""Aggregates of series over their static features."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.panel import Panel, spans
from forecastle.core.schedule import off_schedule
from forecastle.core.schema import MAX_CATEGORIES, require_column
from forecastle.errors import DataError, some

Chains = Sequence[Sequence[Hashable]]
ITEMS, TOTAL = "item_id", "total"


@dataclass(frozen=True, eq=False)
class Tree:
    """The aggregates of a panel's series. In an expanded panel they follow the series."""

    summing: Any  # sparse [aggregate, series] of ones
    ids: pd.Index  # [aggregate]
    level: np.ndarray  # [series + aggregate], with 0 for the series themselves
    names: list[str]  # [level]

    @classmethod
    def of(cls, panel: Panel, chains: Chains) -> Tree:
        from scipy import sparse

        _require_common_end(panel)
        names, rows, level = panel.schema.names("static"), [], [0] * len(panel)
        ids: list[str] = []
        level_names = [ITEMS]
        for depths in itertools.product(*(range(len(chain) + 1) for chain in chains)):
            keys = [
                names.index(require_column(names, name, "static feature in hierarchy"))
                for chain, depth in zip(chains, depths, strict=True)
                for name in chain[:depth]
            ]
            group, labels = _groups(panel, keys)
            # The finest crossing often singles out each series, and then adds nothing.
            if len(labels) < len(panel) or len(keys) < sum(map(len, chains)):
                rows.append(group + len(ids))
                level += [len(rows)] * len(labels)
                ids += labels
                level_names.append("/".join(str(names[k]) for k in keys) or TOTAL)
        if clash := panel.ids.intersection(ids).tolist():
            raise DataError(f"The id {some(clash)} is also the name of an aggregate. Rename it.")
        cells = np.concatenate(rows), np.tile(np.arange(len(panel)), len(rows))
        summing = sparse.csr_array((np.ones(len(cells[0])), cells), (len(ids), len(panel)))
        return cls(summing, pd.Index(ids, dtype=object), np.array(level), level_names)

    @property
    def sizes(self) -> np.ndarray:
        """The number of series behind each row of the expanded panel."""
        return np.append(np.ones(self.summing.shape[1]), self.summing.sum(axis=1))

    def expand(self, panel: Panel, summed: Panel | None = None) -> Panel:
        """The panel and its aggregates, which are sums of ``summed`` if that is given.

        A series counts as zero before it starts. In a gap it counts with its last value, unless
        half of an aggregate's series are missing, which makes the aggregate missing. Outside its
        schedule it does not count at all.
        """
        panel = panel.compact()
        longest = int(panel.lengths.max())
        values = (summed or panel).tail(longest)
        filled = pd.DataFrame(values.T).ffill().to_numpy().T
        filled = np.where(off_schedule(summed or panel, longest, 0), np.nan, filled)
        begun, observed = (self.summing @ ~np.isnan(each) for each in (filled, values))
        sums = np.where(2 * observed > begun, self.summing @ np.nan_to_num(filled), np.nan)

        lengths = np.maximum.reduceat(panel.lengths[self.summing.indices], self.summing.indptr[:-1])
        kept = spans(np.arange(1, len(lengths) + 1) * longest - lengths, lengths)
        flat: dict[str, Any] = {"values": np.append(panel.values, sums.ravel()[kept])}
        for kind in ("known", "past"):
            matrix = getattr(panel, kind)
            means = self.average(panel.tail(longest, matrix), getattr(panel.schema, kind))
            flat[kind] = np.vstack([matrix, means.reshape(sums.size, matrix.shape[1])[kept]])

        first = panel.static[self.summing.indices[self.summing.indptr[:-1]]]
        differs = panel.static[self.summing.indices] != first.repeat(
            np.diff(self.summing.indptr), 0
        )
        shared = np.where(np.logical_or.reduceat(differs, self.summing.indptr[:-1]), np.nan, first)
        stop = panel.start[0] + panel.lengths[0] * panel.axis.step
        end = len(panel.values) + np.cumsum(lengths)
        return replace(
            panel,
            ids=panel.ids.append(self.ids),
            static=np.vstack([panel.static, shared]),
            begin=np.append(panel.begin, end - lengths),
            end=np.append(panel.end, end),
            start=np.append(panel.start, stop - lengths * panel.axis.step),
            anchor=np.append(panel.anchor, np.full(len(lengths), panel.anchor[0])),
            **flat,
        )

    def where_all(self, marks: np.ndarray) -> np.ndarray:
        """Extend ``marks [series, step]`` by the aggregates, marked where all their series are."""
        return np.vstack([marks, self.summing @ ~marks == 0])

    def average(self, covariates: np.ndarray, features: Sequence[Any]) -> np.ndarray:
        """Each aggregate's mean of ``[series, step, covariate]``. Categories become unknown."""
        flat = covariates.reshape(len(covariates), -1)
        count = self.summing @ ~np.isnan(flat)
        means = self.summing @ np.nan_to_num(flat) / np.where(count > 0, count, np.nan)
        means = means.reshape(len(self.ids), *covariates.shape[1:])
        means[..., [k for k, each in enumerate(features) if each.categories is not None]] = np.nan
        return means


def check_chains(hierarchy: Any) -> tuple[tuple[Hashable, ...], ...]:
    """Lists of static features, each from coarse to fine. One flat list is one chain."""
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


def _groups(panel: Panel, keys: list[int]) -> tuple[np.ndarray, list[str]]:
    if not keys:
        return np.zeros(len(panel), int), [TOTAL]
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
    unique, group = np.unique(codes, axis=0, return_inverse=True)
    parts = [
        [
            f"{each.name}={v:.15g}" if each.categories is None else f"{each.name}={v}"
            for v in each.decode(column)
        ]
        for each, column in zip(features, unique.T, strict=True)
    ]
    return group.ravel(), ["/".join(label) for label in zip(*parts, strict=True)]


def _require_common_end(panel: Panel) -> None:
    stop = panel.stop
    if (early := stop < stop.max()).any():
        raise DataError(
            f"To add up, all series must end on the same date, but {some(panel.ids[early])} end "
            "earlier. Extend them with zeros or missing values, or drop them."
        )
