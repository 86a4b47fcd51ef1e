"""Find the rows of a forecast that an override selects, and the aggregates that follow them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.series_index import TOTAL
from forecastle.core.timeaxis import NEVER
from forecastle.errors import DataError
from forecastle.io.columns import ITEM_ID, TIMESTAMP, as_text, find_target
from forecastle.io.frame import as_frame
from forecastle.io.ids import spelt_ids
from forecastle.planning.override_table import END, MONTH, OWN_COLUMNS, START
from forecastle.planning.steps import DatedRows, Steps
from forecastle.planning.tables import plain_table

SERIES, TICK = "series", "tick"


class ForecastRows(DatedRows):
    """The rows of a forecast or of its paths, with their static features and their aggregates."""

    def __init__(self, forecast: Any, static_features: Any = None) -> None:
        super().__init__(forecast)
        numbers = np.arange(len(self.names))
        self.series = numbers.repeat(self.rows.lengths)  # of each row
        static = pd.DataFrame(self.frame.static_features, self.rows.ids).set_axis(self.names)
        # For each aggregate, this marks the items and the aggregates that lie within it. The id of
        # an aggregate is "total", or names the features that they share, as in "state=CA/store=2".
        self.within, features = {}, list(static)
        for series, name in enumerate(self.names):
            shared = [feature for feature in features if f"/{feature}=" in f"/{name}"]
            if shared or (features and name == TOTAL):
                self.within[series] = (static[shared] == static[shared].iloc[series]).values.all(1)
        self.is_item = ~np.isin(numbers, list(self.within))
        if static_features is not None:
            given = plain_table(static_features, "static_features", (ITEM_ID,))
            given.index = spelt_ids(given.pop(ITEM_ID))
            static = given.reindex(self.names).combine_first(static)
        self.static = static

    def with_attrs(self, table: Any) -> Any:
        """Give a table the forecast's ``attrs``, which hold its time axis and its origin."""
        table.attrs = self.attrs
        return table

    def items_of(self, override: dict[Any, Any]) -> np.ndarray:
        """Mark the items that an override selects. An unknown id selects none."""
        chosen = self.is_item.copy()
        if ITEM_ID in override:
            (series,) = self.series_of(pd.Index([override[ITEM_ID]]))
            chosen &= self.within.get(series, np.arange(len(chosen)) == series)
        for name in override.keys() - OWN_COLUMNS:
            chosen &= spelt_ids(self.static[name]) == as_text(override[name])
        return chosen

    def has_expired(self, override: dict[Any, Any]) -> bool:
        """Tell whether the override's period ends before the forecast of any of its items."""
        items = self.items_of(override)
        first_steps = self.first_steps.take(items if items.any() else self.is_item)
        return bool(is_after_period(override, first_steps).any())

    def keys_of(self, table: pd.DataFrame | pd.Series) -> pd.MultiIndex:
        """Place another table's rows by series and tick. An unknown item is the series -1."""
        index = table.index
        series = self.series_of(index.levels[0])[index.codes[0]]
        moments = self.steps.moments_of(index.get_level_values(1))
        ticks = self.first_steps.take(series).ticks_at(moments)
        return pd.MultiIndex.from_arrays([series, ticks], names=[SERIES, TICK])

    def steps_of(self, table: pd.DataFrame | pd.Series) -> Steps:
        """Return the steps of a table that is indexed by series and tick."""
        series, ticks = (table.index.get_level_values(name).to_numpy() for name in (SERIES, TICK))
        return Steps(self.steps.axis, ticks, self.first_steps.anchors[series])

    def selected(self, override: dict[Any, Any], table: Any) -> Any:
        """Return the rows that an override selects, of a table that is by series and tick."""
        table = table[self.items_of(override)[table.index.get_level_values(SERIES)]]
        return table[in_period(override, self.steps_of(table))]

    def sold(self, history: Any, target: Hashable) -> pd.Series:
        """Sum the history before the forecast by series and tick, for the aggregates too."""
        frame = as_frame(history, target)
        values = frame[find_target(frame, target, ())].to_numpy(float, na_value=np.nan)
        rows = self.keys_of(frame).to_frame(index=False, name=["item", TICK]).assign(sold=values)
        rows = rows[rows[TICK] < self.first_steps.ticks[rows["item"]]]
        items = np.flatnonzero(self.is_item)
        parts: dict[Any, Any] = {item: [item] for item in items}
        parts |= {series: items[marks[items]] for series, marks in self.within.items()}
        pairs = pd.Series(parts).explode().astype(int).rename_axis(SERIES).reset_index(name="item")
        return pairs.merge(rows).groupby([SERIES, TICK])["sold"].sum(min_count=1)

    def move_aggregates(self, old: np.ndarray, new: np.ndarray, changed: np.ndarray) -> None:
        """Move each aggregate in ``new`` by as much as the ``changed`` rows of its items moved."""
        time, times = pd.factorize(self.steps.ticks)
        for aggregate, marks in self.within.items():
            rows = changed[marks[self.series[changed]]]
            change = np.zeros((len(times), *old.shape[1:]))
            np.add.at(change, time[rows], new[rows] - old[rows])
            aggregate_rows = self.series == aggregate
            new[aggregate_rows] += change[time[aggregate_rows]]


def moment_of(override: dict[Any, Any], name: str, steps: Steps) -> int:
    """Read one of an override's dates. A month gives its first day."""
    if (moment := steps.moments(pd.Series([override[name]]))[0]) == NEVER:
        raise DataError(
            f'An override has "{override[name]}" as its {name}. Write it as 2024-05-31.'
        )
    return int(moment)


def is_after_period(override: dict[Any, Any], steps: Steps) -> np.ndarray:
    """Mark the steps that begin after the override's dates, or count in a later month."""
    is_after = np.zeros(len(steps.ticks), bool)
    for name in override.keys() & {TIMESTAMP, END}:
        is_after |= moment_of(override, name, steps) < steps.span[0]
    if MONTH in override:
        is_after |= np.datetime64(override[MONTH]) < steps.months
    return is_after


def in_period(override: dict[Any, Any], steps: Steps) -> np.ndarray:
    """Mark the steps that count in the override's month, and that cover any of its dates."""
    chosen = ~is_after_period(override, steps)
    for name in override.keys() & {TIMESTAMP, START}:
        chosen &= moment_of(override, name, steps) < steps.span[1]
    if MONTH in override:
        chosen &= steps.months == np.datetime64(override[MONTH])
    return chosen
