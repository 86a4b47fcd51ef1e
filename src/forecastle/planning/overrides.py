"""A planner's edits of a forecast or of its paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.series_index import TOTAL
from forecastle.errors import DataError, check_choice
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.frame import TimeSeriesDataFrame, as_frame, wrap
from forecastle.io.lifecycle import spelt_ids
from forecastle.planning.override_table import (
    ACTIONS,
    MONTH,
    OWN_COLUMNS,
    REASON,
    checked_override,
    override_table,
)
from forecastle.planning.tables import Steps, places, plain_table

STATISTICAL = "statistical"


@dataclass(frozen=True, eq=False)
class Override:
    rows: np.ndarray  # of the table, none of which is an aggregate's
    action: str
    value: float
    reason: str
    label: str  # for messages


def apply_overrides(
    forecast_or_paths: Any, overrides: Any, static_features: Any = None
) -> TimeSeriesDataFrame:
    """The same table with a planner's edits, each spread over its rows by their shares.

    A row's quantiles or samples move in proportion to its mean, and aggregates go on adding up. A
    forecast also gets the columns "statistical", with the mean as it was, and "reason".

    Parameters
    ----------
    overrides
        A table or a file. A row has a number under one of "set", "add" and "scale", which applies
        to the total of what the row selects, and may give a "reason". It selects by "item_id",
        which may be an aggregate's; by any static feature; and by "timestamp" or by "month", such
        as 2024-03. A blank selects all. Totals are set last, from the smallest to the largest.
        A timestamp selects the step that covers it, and a month the weeks that lie mostly in it.
        A row with a reason and no number changes nothing, and a warning says so.
    static_features
        A table by item, for selecting groups. A forecast under a hierarchy brings its own.
    """
    frame = as_frame(forecast_or_paths)
    if TARGET in frame.columns:
        raise DataError(
            "This table is of several targets. Pass the rows of one, without that column."
        )
    table = frame.to_data_frame().drop(columns=[STATISTICAL, REASON], errors="ignore")
    layout = _Layout(frame, static_features)
    values, is_forecast = table.to_numpy(float), "mean" in table.columns
    means = table["mean"].to_numpy(float) if is_forecast else values.mean(1)
    # A step outside its series' schedule has no forecast, and takes no share of an override.
    steps, old = Steps.of(frame, forecast_or_paths), np.nan_to_num(means)
    edits = _read(override_table(overrides), layout, steps, ~np.isnan(means))
    new = _edited(old, edits)
    if is_forecast:
        new = layout.added_up(old, new)
    factor = np.where(old * new > 0, new / np.where(old == 0, 1, old), 1.0 * (new != 0))
    moved = values * factor[:, None] + (new - old * factor)[:, None]
    moved = np.where((new == old)[:, None], values, moved)
    result = pd.DataFrame(
        moved if is_forecast else layout.added_up(values, moved), table.index, table.columns
    )
    if is_forecast:
        result[STATISTICAL] = frame.get(STATISTICAL, means)
        reasons = np.asarray(frame.get(REASON, np.full(len(old), "")), object).copy()
        for edit in (each for each in edits if each.reason):
            reasons[edit.rows] = [
                "; ".join(filter(None, (each, edit.reason))) for each in reasons[edit.rows]
            ]
        result[REASON] = reasons
    result = wrap(result, frame.static_features)
    result.attrs = getattr(forecast_or_paths, "attrs", {})
    return result


def without_aggregates(frame: TimeSeriesDataFrame) -> pd.DataFrame:
    layout = _Layout(frame, None)
    return frame.to_data_frame()[layout.is_leaf[layout.item]]


class _Layout:
    """Which rows of a table are which item's, and which items make up each aggregate."""

    def __init__(self, frame: TimeSeriesDataFrame, static_features: Any) -> None:
        self.item, self.ids = frame.index.get_level_values(0).factorize()
        self.time, self.times = frame.index.get_level_values(1).factorize()
        own = pd.DataFrame(frame.static_features, self.ids)
        self.members = {
            k: rows for k in range(len(own)) if (rows := self._members(own, k)) is not None
        }
        self.is_leaf = ~np.isin(np.arange(len(self.ids)), list(self.members))
        self.members = {k: rows & self.is_leaf for k, rows in self.members.items()}
        if static_features is not None:
            given = plain_table(static_features, "static_features", (ITEM_ID,)).set_index(ITEM_ID)
            given = given.set_axis(spelt_ids(given.index)).reindex(spelt_ids(self.ids))
            own = given.set_axis(self.ids).combine_first(own)
        self.static = own

    def _members(self, static: pd.DataFrame, item: int) -> np.ndarray | None:
        """An aggregate's id is "total", or names the features that its items share."""
        name = self.ids[item]
        if not isinstance(name, str) or static.empty or not (name == TOTAL or "=" in name):
            return None
        keys = [key for key in static.columns if f"/{key}=" in f"/{name}"]
        if not keys and name != TOTAL:
            return None
        return np.asarray((static[keys] == static[keys].iloc[item]).all(axis=1))

    def added_up(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Each aggregate moves by as much as its items have."""
        new, changed = new.copy(), np.flatnonzero((new != old).reshape(len(old), -1).any(1))
        for aggregate, members in self.members.items():
            rows, change = (
                changed[members[self.item[changed]]],
                np.zeros((len(self.times), *old.shape[1:])),
            )
            np.add.at(change, self.time[rows], new[rows] - old[rows])
            own = self.item == aggregate
            new[own] = old[own] + change[self.time[own]]
        return new


def _read(
    table: pd.DataFrame, layout: _Layout, steps: Steps, has_forecast: np.ndarray
) -> list[Override]:
    """Check each row of overrides, and find the rows of the forecast that it selects."""
    for name in table.columns:
        check_choice("column of overrides", name, [*OWN_COLUMNS, *layout.static.columns])
    edits = []
    for number, row in enumerate(table.astype(object).to_dict("records"), 1):
        chosen = ", ".join(
            f'{name} "{cell}"'
            for name, cell in row.items()
            if name not in (*ACTIONS, REASON) and not pd.isna(cell) and cell != ""
        )
        label = f"override {number} ({chosen or 'everything'})"
        given = checked_override(row, label)
        if (action := next(filter(given.__contains__, ACTIONS), None)) is None:
            log.warning(f"The {label} has a reason and no number, so it changes nothing.")
            continue
        rows = np.flatnonzero(
            _items(given, layout)[layout.item] & _times(given, steps) & has_forecast
        )
        if not rows.size:
            raise DataError(
                f"The {label} matches no row of the forecast that has a value. Correct it, or "
                "remove it."
            )
        edits.append(Override(rows, action, given[action], str(given.get(REASON, "")), label))
    return edits


def _items(given: dict[Any, Any], layout: _Layout) -> np.ndarray:
    chosen = layout.is_leaf.copy()
    if ITEM_ID in given:
        (item,) = places(
            layout.ids, pd.Series([given[ITEM_ID]]), "An override", "is not in the forecast"
        )
        chosen &= layout.members.get(item, np.arange(len(chosen)) == item)
    for name in given.keys() - set(OWN_COLUMNS):
        chosen &= spelt_ids(pd.Index(layout.static[name])) == spelt_ids(pd.Index([given[name]]))[0]
    return chosen


def _times(given: dict[Any, Any], steps: Steps) -> np.ndarray:
    """Mark the rows that cover the override's timestamp, and that count in its month."""
    chosen = np.ones(len(steps.ticks), bool)
    if TIMESTAMP in given:
        moment = steps.moments(pd.Series([given[TIMESTAMP]]))
        chosen &= (steps.span[0] <= moment) & (moment < steps.span[1])
    if MONTH in given:
        chosen &= steps.months == np.datetime64(given[MONTH])
    return chosen


def _edited(old: np.ndarray, edits: list[Override]) -> np.ndarray:
    """The means. Scaling comes before adding, so the order of the rows does not matter."""
    new, fixed_by = old.copy(), np.full(len(old), -1)
    sets = sorted((each for each in edits if each.action == "set"), key=lambda each: len(each.rows))
    totals = {each.rows.tobytes(): each for each in sets}
    for edit in sorted(edits, key=lambda each: (each.action == "add", -len(each.rows))):
        if edit.action == "set":
            continue
        if (other := totals.get(edit.rows.tobytes())) is not None:
            raise DataError(f"The {edit.label} changes a value that {other.label} sets. Keep one.")
        total = new[edit.rows].sum()
        new[edit.rows] = (
            new[edit.rows] * edit.value
            if edit.action == "scale"
            else _spread(new[edit.rows], total + edit.value, edit)
        )
    for number, edit in enumerate(sets):
        free = edit.rows[fixed_by[edit.rows] < 0]
        left = edit.value - (new[edit.rows].sum() - new[free].sum())
        impossible = left < 0 <= old[edit.rows].min() if free.size else True
        if len(free) < len(edit.rows) and impossible and abs(left) > 1e-9 * max(abs(edit.value), 1):
            other = sets[fixed_by[edit.rows].max()]
            raise DataError(
                f"The {edit.label} contradicts {other.label}: both cannot hold. Keep one."
            )
        if free.size:
            new[free], fixed_by[free] = _spread(new[free], left, edit), number
    return new


def _spread(means: np.ndarray, total: float, edit: Override) -> np.ndarray:
    """In proportion to their sizes, or evenly if they have none."""
    if total < -1e-9 and means.min() >= 0:
        raise DataError(f"The {edit.label} would make a forecast negative: {total:g} in all.")
    sizes = np.abs(means) if means.any() else np.ones(len(means))
    return (
        np.zeros(len(means))
        if total == 0 and means.min() >= 0
        else means + (total - means.sum()) * sizes / sizes.sum()
    )
