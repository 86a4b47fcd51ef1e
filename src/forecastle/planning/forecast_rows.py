"""Say which series and which step each row of a forecast is, and which rows an override selects."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.series_index import TOTAL
from forecastle.core.timeaxis import NEVER
from forecastle.errors import DataError
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP, find_target
from forecastle.io.frame import as_frame
from forecastle.io.lifecycle import spelt_ids
from forecastle.planning.override_table import END, MONTH, OWN_COLUMNS, START
from forecastle.planning.tables import Steps, plain_table

SERIES, TICK = "series", "tick"


class ForecastRows:
    """The rows of a forecast or of its paths. A series is known by its position in ``ids``."""

    def __init__(self, forecast: Any, static_features: Any = None) -> None:
        self.frame = frame = as_frame(forecast)
        if TARGET in frame.columns:
            raise DataError(
                "This table is of several targets. Pass the rows of one, without that column."
            )
        self.steps = Steps.of(frame, forecast)
        self.series, self.ids = frame.index.get_level_values(0).factorize()
        self.names = spelt_ids(self.ids)
        self.first_row = pd.Series(self.steps.ticks).groupby(self.series).idxmin().to_numpy()
        self.static = pd.DataFrame(frame.static_features, self.ids)
        # For each aggregate, this marks the items and the aggregates that lie within it.
        self.within = {
            series: marks
            for series in range(len(self.ids))
            if (marks := self._within(series)) is not None
        }
        self.is_item = ~np.isin(np.arange(len(self.ids)), list(self.within))
        if static_features is not None:
            given = plain_table(static_features, "static_features", (ITEM_ID,)).set_index(ITEM_ID)
            given = given.set_axis(spelt_ids(given.index)).reindex(self.names)
            self.static = given.set_axis(self.ids).combine_first(self.static)

    def _within(self, series: int) -> np.ndarray | None:
        """Mark an aggregate's series. Its id is "total", or names the features that they share."""
        name, static = self.names[series], self.static
        if not (name == TOTAL or "=" in name) or static.empty:
            return None
        keys = [key for key in static.columns if f"/{key}=" in f"/{name}"]
        if not keys and name != TOTAL:
            return None
        return np.asarray((static[keys] == static[keys].iloc[series]).all(axis=1))

    def items_of(self, override: dict[Any, Any]) -> np.ndarray:
        """Mark the items that an override selects. An unknown id selects none."""
        chosen = self.is_item.copy()
        if ITEM_ID in override:
            (series,) = self.names.get_indexer(spelt_ids(pd.Index([override[ITEM_ID]])))
            chosen &= self.within.get(series, np.arange(len(chosen)) == series)
        for name in override.keys() - set(OWN_COLUMNS):
            chosen &= spelt_ids(self.static[name]) == spelt_ids(pd.Index([override[name]]))[0]
        return chosen

    def has_expired(self, override: dict[Any, Any]) -> bool:
        """Tell whether the override's period ends before the forecast of its items begins."""
        items, steps = self.items_of(override), self.steps
        firsts = self.first_row[items if items.any() else self.is_item]
        row = firsts[steps.ticks[firsts].argmax()]
        ends = [moment_of(override, name, steps) for name in (TIMESTAMP, END) if name in override]
        return any(end < steps.span[0][row] for end in ends) or bool(
            MONTH in override and np.datetime64(override[MONTH]) < steps.months[row]
        )

    def keys_of(self, table: pd.DataFrame | pd.Series) -> pd.MultiIndex:
        """Place another table's rows by series and tick. An unknown item is the series -1."""
        index, axis = table.index, self.steps.axis
        series = self.names.get_indexer(spelt_ids(index.levels[0]))[index.codes[0]]
        moments = self.steps.moments_of(index.get_level_values(1))
        first = self.steps.take(self.first_row[series])
        ticks = first.ticks + axis.step * axis.step_of(moments, first.ticks, first.anchors)
        return pd.MultiIndex.from_arrays([series, ticks], names=[SERIES, TICK])

    def steps_of(self, table: pd.DataFrame | pd.Series) -> Steps:
        """Return the steps of a table that is indexed by series and tick."""
        series, ticks = (table.index.get_level_values(name).to_numpy() for name in (SERIES, TICK))
        return Steps(self.steps.axis, ticks, self.steps.anchors[self.first_row[series]])

    def sold(self, history: Any, target: Hashable) -> pd.Series:
        """Sum the history before the forecast by series and tick, for the aggregates too."""
        frame = as_frame(history, target)
        values = frame[find_target(frame, target, ())].astype(float)
        rows = self.keys_of(values).to_frame(index=False).assign(sold=values.to_numpy())
        rows = rows[rows[TICK] < self.steps.ticks[self.first_row][rows[SERIES]]]
        items = np.flatnonzero(self.is_item)
        parts: dict[Any, Any] = {item: [item] for item in items}
        parts |= {series: items[marks[items]] for series, marks in self.within.items()}
        pairs = pd.Series(parts).explode().astype(int).rename_axis(SERIES).reset_index(name="part")
        rows = pairs.merge(rows.rename(columns={SERIES: "part"}))
        return rows.groupby([SERIES, TICK])["sold"].sum(min_count=1)

    def added_up(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Move each aggregate by as much as its items have moved."""
        new, changed = new.copy(), np.flatnonzero((new != old).reshape(len(old), -1).any(1))
        changed = changed[self.is_item[self.series[changed]]]
        time, times = pd.factorize(self.steps.ticks)
        for aggregate, marks in self.within.items():
            rows = changed[marks[self.series[changed]]]
            change = np.zeros((len(times), *old.shape[1:]))
            np.add.at(change, time[rows], np.nan_to_num(new[rows] - old[rows]))
            aggregate_rows = self.series == aggregate
            new[aggregate_rows] = old[aggregate_rows] + change[time[aggregate_rows]]
        return new


def moment_of(override: dict[Any, Any], name: str, steps: Steps) -> int:
    """Read one of an override's dates."""
    if (moment := steps.moments(pd.Series([override[name]]))[0]) == NEVER:
        raise DataError(
            f'An override has "{override[name]}" as its {name}. Write it as 2024-05-31.'
        )
    return int(moment)


def in_period(override: dict[Any, Any], steps: Steps) -> np.ndarray:
    """Mark the steps that count in the override's month, and that cover any of its dates."""
    chosen = np.ones(len(steps.ticks), bool)
    for name in override.keys() & {TIMESTAMP, START}:
        chosen &= moment_of(override, name, steps) < steps.span[1]
    for name in override.keys() & {TIMESTAMP, END}:
        chosen &= steps.span[0] <= moment_of(override, name, steps)
    if MONTH in override:
        chosen &= steps.months == np.datetime64(override[MONTH])
    return chosen
