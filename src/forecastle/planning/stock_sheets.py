"""Build the sheets of the orders and their suppliers, and the lists of items that need a look."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from forecastle.io.columns import ITEM_ID
from forecastle.planning.edits import as_table
from forecastle.planning.forecast_rows import SERIES, ForecastRows
from forecastle.planning.override_table import ORDER, REASON
from forecastle.planning.overrides import LARGE_FACTOR, STATISTICAL
from forecastle.planning.sheets import Sheet, formulas
from forecastle.planning.titles import ORDERS_SHEET

_LARGE_CHANGE = 0.5  # as a share of the recent sales
_LIKELY = 0.5  # the chance of running out
_MONEY = "#,##0.00"
_FORMATS = {
    "Stockout chance": "0%",
    "Unit cost": _MONEY,
    "Order value": _MONEY,
    "Excess value": _MONEY,
}
_FIRST_COLUMNS = [ORDER, "recommended", REASON, "supplier", "unit_cost", "order_value"]


def with_overrides(orders: pd.DataFrame, overrides: list[Any]) -> pd.DataFrame:
    """Put the overridden orders and their reasons into the orders, and arrange the columns."""
    given = as_table(overrides).groupby(ITEM_ID).last().reindex(orders.index)
    orders = orders.assign(
        recommended=orders.get("recommended", orders[ORDER]),
        order=given[ORDER].fillna(orders[ORDER]),
        reason=given[REASON],
    )
    if "unit_cost" in orders:
        orders["order_value"] = orders[ORDER] * orders["unit_cost"]
    orders = orders.replace({"supplier": ""}, "(none)")
    return orders.filter(dict.fromkeys([*_FIRST_COLUMNS, *orders]))


def _sheet(name: str, table: pd.DataFrame, **look: Any) -> Sheet:
    """Make a sheet of a table and its index. A column such as "on_hand" is titled "On hand"."""
    table = table.reset_index()
    table.columns = [str(column).replace("_", " ").capitalize() for column in table]
    return Sheet(name, table, formats=_FORMATS, **look)


def stock_sheets(orders: pd.DataFrame, forecast: pd.Series) -> list[Sheet]:
    """Return the orders, their totals by supplier, what will run out and what is overstocked.

    ``forecast`` has each item's total over the horizon.
    """
    editable, sums = orders.copy(), {ORDER: "[Orders!Order]"}
    if "order_value" in orders:
        editable["order_value"] = formulas("=[Order]*[Unit cost]", orders["order_value"])
        sums["order_value"] = "[Orders!Order value]"
    sheets = [_sheet(ORDERS_SHEET, editable, editable=["Order", "Reason"])]
    if "supplier" in orders:
        totals = orders.groupby("supplier")[list(sums)].sum()
        for name, column in sums.items():  # SUMIF would take a name such as "A*" for a pattern.
            text = f"=SUMPRODUCT(EXACT([Orders!Supplier],[Supplier])*1,{column})"
            totals[name] = formulas(text, totals[name])
        sheets.append(_sheet("Suppliers", totals))

    short = orders[(orders["lost_before_arrival"] >= 1) | (orders["stockout_chance"] > _LIKELY)]
    short = short.sort_values("lost_before_arrival", ascending=False)
    shown = ["supplier", "on_hand", "incoming", ORDER]
    why = ["expected_demand", "lost_before_arrival", "stockout_chance"]
    sheets.append(_sheet("Running out", short.filter([*shown, *why])))

    over = orders.assign(forecast=forecast, excess_stock=orders.get("excess_stock", 0))
    if "unit_cost" in over:
        over["excess_value"] = over["excess_stock"] * over["unit_cost"]
    over = over[over["excess_stock"] > over["forecast"].clip(1)]
    over = over.sort_values("excess_stock", ascending=False)
    why = ["forecast", "excess_stock", "excess_value"]
    return [*sheets, _sheet("Overstocked", over.filter([*shown, *why]))]


def items_to_look_at(
    layout: ForecastRows, cells: pd.DataFrame, months: pd.DataFrame, orders: pd.DataFrame
) -> pd.DataFrame:
    """List the items whose plan may be wrong. Those with the most units at stake come first."""
    cells = cells[cells["is_item"]]
    ahead, past = cells[cells["is_ahead"]], cells.loc[~cells["is_ahead"], "sold"]
    forecast = ahead["plan"].groupby(SERIES)
    noise = ((ahead["high"] - ahead["low"]) ** 2).groupby(SERIES).sum() ** 0.5
    total = forecast.sum()
    recent = past.groupby(SERIES).tail(forecast.size().max()).groupby(SERIES).mean()
    recent = recent.reindex(total.index) * forecast.count()  # Closed steps are blank.
    change = (total - recent).abs()
    least = np.maximum(_LARGE_CHANGE * np.maximum(total, recent), noise)
    pair = months.loc[total.index, ["plan", STATISTICAL]]
    smaller, larger = pair.min(axis=1), pair.max(axis=1)
    is_large = (larger >= LARGE_FACTOR * smaller) & (pair["plan"] > 0)
    moved = (larger - smaller)[is_large].groupby(SERIES).sum()
    orders = orders.set_axis(layout.series_of(orders.index)).drop(-1, errors="ignore")
    lost, demand = orders["lost_before_arrival"], orders["expected_demand"]
    is_at_risk = (orders["stockout_chance"] > _LIKELY) & (demand >= 1)
    stakes = {
        f"An override changes a month by a factor of {LARGE_FACTOR} or more.": moved,
        "It has no history, so its forecast is that of similar items.": total[recent.isna()],
        "Its forecast is far from what it sold lately.": change[change > least],
        "It will run out before an order can arrive.": lost[lost >= 1],
        "It is likely to run out even with its order.": demand[is_at_risk],
    }
    table = pd.concat(stakes, names=["Why", SERIES]).rename("Units at stake").reset_index("Why")
    table = table[~table.index.duplicated()].sort_values("Units at stake", ascending=False)
    return table.join(pd.DataFrame({"Sold lately": recent, "Forecast": total}))
