"""Write the plan as an Excel workbook."""

from __future__ import annotations

import datetime
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from forecastle.atomic import replacing_output
from forecastle.errors import DataError
from forecastle.io import columns
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.io.frame import as_frame
from forecastle.io.lifecycle import spelt_ids
from forecastle.io.tables import is_level
from forecastle.places import local_path
from forecastle.planning.edits import (
    EDITABLE,
    EVERYTHING,
    HEADERS,
    OVERRIDES_SHEET,
    STEPS,
    check_replaceable,
    record_sheet,
    workbook_overrides,
)
from forecastle.planning.override_table import ACTIONS, MONTH
from forecastle.planning.overrides import STATISTICAL, without_aggregates
from forecastle.planning.sheets import Sheet, workbook_of
from forecastle.planning.tables import Steps

_HISTORY_MONTHS = 24
_MAX_LOOKS = 25
_LARGE_CHANGE = 0.5  # as a share of the recent sales
_LIKELY = 0.5  # the chance of running out


def write_workbook(
    path: str | os.PathLike[str],
    history: Any,
    forecast: Any,
    orders: pd.DataFrame | None = None,
    *,
    overrides: Any = None,
    target: Hashable = TARGET,
) -> Path:
    """Write a summary, the months, the orders, the items that need a look, and cells for edits.

    A file at ``path`` is replaced only if nothing that a person changed in it would be lost.
    Otherwise ``DataError`` names the cells, and the file stays as it is.

    Parameters
    ----------
    history, forecast
        The data, and the result of ``predict`` or of ``apply_overrides``.
    orders
        The result of ``recommend_orders``.
    overrides
        Those of an earlier workbook, which are filled in again so that they are not lost.
    """
    path, overrides = local_path(path), workbook_overrides(overrides)
    past, ahead = as_frame(history, target), as_frame(forecast)
    if (
        "mean" not in ahead.columns
        or TARGET in ahead.columns
        or not isinstance(ahead.index.levels[1], pd.DatetimeIndex)
    ):
        raise DataError("forecast must be the result of predict, for one target and with dates.")
    actual = past[columns.find_target(past, target, ())].astype(float)
    ahead, own = pd.DataFrame(ahead), without_aggregates(ahead)
    looks = _looks(actual, own, orders)
    steps = Steps.of(ahead, forecast)
    sold, planned = (
        _by_month(*values).unstack().reindex(ahead.index.unique(0))
        for values in ((actual, Steps.of(past, forecast)), (ahead["mean"], steps))
    )
    sold = sold.iloc[:, -_HISTORY_MONTHS:].rename(columns="{:%b %Y}".format)
    planned = planned.rename(columns="{:%b %Y} forecast".format)
    by_month = pd.concat([sold, planned], axis=1).rename_axis("Item").reset_index()
    sheets = [
        Sheet("Summary", _summary(own, orders, len(looks))),
        Sheet("By month", by_month, shaded=list(planned)),
        Sheet("Needs a look", looks.head(_MAX_LOOKS)),
        Sheet(OVERRIDES_SHEET, _editable(ahead, steps, overrides), editable=EDITABLE),
    ]
    if orders is not None:
        sheets.insert(
            2, Sheet("Orders", _titled(orders.reset_index()), percent=["Stockout chance"])
        )
    content = workbook_of([*sheets, record_sheet(sheets, overrides)])
    with replacing_output(path) as temporary:
        temporary.write_bytes(content)
        check_replaceable(path, overrides)  # It comes last, to see edits that were saved meanwhile.
    return path


def _by_month(values: pd.Series | pd.DataFrame, steps: Steps) -> Any:
    """Sum each item's values by the month that a step counts in, as it does for an override."""
    return (
        values.groupby([values.index.get_level_values(0), steps.months], sort=False)
        .sum(min_count=1)
        .sort_index(level=1, sort_remaining=False, kind="stable")
    )


def _titled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(
        columns=lambda name: HEADERS.get(name, str(name).replace("_", " ").capitalize())
    )


def _summary(own: pd.DataFrame, orders: pd.DataFrame | None, looks: int) -> pd.DataFrame:
    times = own.index.get_level_values(1).tz_localize(None)
    facts: dict[str, Any] = {
        "Items": len(own.index.unique(0)),
        "First step of the forecast": times.min(),
        "Last step of the forecast": times.max(),
        "Forecast, in all": float(own["mean"].sum()),
    }
    if STATISTICAL in own:
        facts["Forecast before overrides"] = float(own[STATISTICAL].sum())
    if orders is not None:
        facts["Items to order"] = int((orders["order"] > 0).sum())
        facts["Units to order"] = int(orders["order"].sum())
        facts["Sales that may be lost before the orders arrive"] = orders[
            "lost_before_arrival"
        ].sum()
    facts["Items that need a look"] = looks
    facts["To change the forecast"] = f'Fill in the yellow cells of the sheet "{OVERRIDES_SHEET}".'
    return pd.DataFrame(facts.items(), columns=["Plan", "Value"], dtype=object)


def _looks(actual: pd.Series, ahead: pd.DataFrame, orders: pd.DataFrame | None) -> pd.DataFrame:
    """Those with the most units at stake come first."""
    forecast = ahead["mean"].groupby(level=0, sort=False)
    steps, total = int(forecast.size().max()), forecast.sum()
    recent = actual.groupby(level=0).tail(steps).groupby(level=0).mean().reindex(total.index)
    recent *= forecast.count()  # Steps outside an item's schedule are blank in both.
    levels = sorted(filter(is_level, ahead.columns), key=float) or ["mean"]
    noise = ((ahead[levels[-1]] - ahead[levels[0]]) ** 2).groupby(level=0).sum() ** 0.5
    change = (total - recent).abs()
    unlike = (change > _LARGE_CHANGE * np.maximum(total, recent)) & (
        change > noise.reindex(total.index)
    )
    stakes = {
        "It has no history, so its forecast is that of similar items.": total[recent.isna()],
        "Its forecast is far from what it sold lately.": change[unlike],
    }
    if orders is not None:
        lost, demand = orders["lost_before_arrival"], orders["expected_demand"]
        stakes["It will run out before an order can arrive."] = lost[lost >= 1]
        stakes["It is likely to run out even with its order."] = demand[
            (orders["stockout_chance"] > _LIKELY) & (demand >= 1)
        ]
    looks = pd.concat(stakes, names=["Why", "Item"]).sort_values(ascending=False, kind="stable")
    table = looks.rename("Units at stake").reset_index().drop_duplicates("Item")
    table = table.assign(
        **{"Sold lately": table["Item"].map(recent), "Forecast": table["Item"].map(total)}
    )
    return table[["Item", "Why", "Units at stake", "Sold lately", "Forecast"]]


def _editable(ahead: pd.DataFrame, steps: Steps, overrides: pd.DataFrame) -> pd.DataFrame:
    """List each item and month with its override. Overrides that fit no row follow below."""
    sums = {
        STEPS: ahead["mean"].notna().astype(int),
        "Statistical": ahead.get(STATISTICAL, ahead["mean"]),
        "Plan": ahead["mean"],
    }
    table = _by_month(pd.DataFrame(sums), steps).rename_axis([ITEM_ID, MONTH]).reset_index()
    table = table.iloc[np.argsort(ahead.index.unique(0).get_indexer(table[ITEM_ID]), kind="stable")]
    table[ITEM_ID] = spelt_ids(pd.Index(table[ITEM_ID]))
    table[MONTH] = table[MONTH].dt.strftime("%Y-%m")
    keys = [ITEM_ID, MONTH]
    has_row = pd.MultiIndex.from_frame(overrides[keys]).isin(pd.MultiIndex.from_frame(table[keys]))
    has_row &= ~overrides.duplicated(keys)
    rows = table.merge(overrides[has_row], "left", keys)
    table = pd.concat([rows.astype(object), overrides[~has_row].astype(object)], ignore_index=True)
    table.loc[(table[keys] == "").all(axis=1), ITEM_ID] = EVERYTHING
    table[MONTH] = pd.Series(map(_month_cell, table[MONTH]), dtype=object)
    return _titled(table.astype(dict.fromkeys([*sums, *ACTIONS], float)))


def _month_cell(month: str) -> datetime.date | str:
    """Convert "2024-05" to a date, unless it is blank or too early for a spreadsheet's dates."""
    return datetime.date.fromisoformat(f"{month}-01") if month > "1901" else month
