"""Build the sheets of the orders and their suppliers, and the lists of items that need a look."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from forecastle.io.columns import ITEM_ID
from forecastle.io.lifecycle import spelt_ids
from forecastle.planning.edits import ORDERS_SHEET, as_table
from forecastle.planning.forecast_rows import SERIES, ForecastRows
from forecastle.planning.override_table import ORDER, REASON
from forecastle.planning.overrides import LARGE_FACTOR, STATISTICAL
from forecastle.planning.sheets import Sheet, formulas

_LARGE_CHANGE = 0.5  # as a share of the recent sales
_LIKELY = 0.5  # the chance of running out
_FORMATS = {"Stockout chance": "0%"} | dict.fromkeys(
    ("Unit cost", "Order value", "Excess value"), "#,##0.00"
)


def with_overrides(orders: pd.DataFrame, overrides: list[Any]) -> pd.DataFrame:
    """Return the orders by the names of their items, with the overridden ones and the reasons."""
    given = as_table(overrides).drop_duplicates(ITEM_ID, keep="last").set_index(ITEM_ID)
    orders = orders.set_axis(spelt_ids(orders.index))
    given = given.reindex(orders.index)
    first = {
        ORDER: given[ORDER].fillna(orders[ORDER]),
        "recommended": orders.get("recommended", orders[ORDER]),
        REASON: given[REASON],
    }
    if "supplier" in orders:
        first["supplier"] = orders["supplier"].replace("", "(none)")
    if "unit_cost" in orders:
        first |= {
            "unit_cost": orders["unit_cost"],
            "order_value": first[ORDER] * orders["unit_cost"],
        }
    return pd.DataFrame(first).join(orders.drop(columns=list(first), errors="ignore"))


def _sheet(name: str, table: pd.DataFrame, first: str = "item", **look: Any) -> Sheet:
    table = table.rename_axis(first).reset_index()
    titled = table.rename(columns=lambda name: str(name).replace("_", " ").capitalize())
    return Sheet(name, titled, formats=_FORMATS, **look)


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
        sheets.append(_sheet("Suppliers", totals, "supplier"))

    lost, chance = orders["lost_before_arrival"], orders["stockout_chance"]
    short = orders[(lost >= 1) | (chance > _LIKELY)]
    short = short.sort_values("lost_before_arrival", ascending=False)
    shown = ["supplier", "on_hand", "incoming", ORDER]
    why = ["expected_demand", "lost_before_arrival", "stockout_chance"]
    sheets.append(_sheet("Running out", short.filter([*shown, *why])))

    excess = orders.get("excess_stock", 0 * lost)
    over = orders.assign(forecast=forecast, excess_stock=excess)
    over = over[excess > over["forecast"].clip(1)].sort_values("excess_stock", ascending=False)
    if "unit_cost" in over:
        over = over.assign(excess_value=over["excess_stock"] * over["unit_cost"])
    why = ["forecast", "excess_stock", "excess_value"]
    return [*sheets, _sheet("Overstocked", over.filter([*shown, *why]))]


def items_to_look_at(
    layout: ForecastRows, cells: pd.DataFrame, months: pd.DataFrame, orders: pd.DataFrame | None
) -> pd.DataFrame:
    """List the items whose plan may be wrong. Those with the most units at stake come first."""
    cells = cells[cells["is_item"]]
    ahead = cells[cells["is_ahead"]].assign(noise=lambda rows: (rows["high"] - rows["low"]) ** 2)
    forecast, past = ahead.groupby(SERIES), cells.loc[~cells["is_ahead"], "sold"]
    total = forecast["plan"].sum()
    recent = past.groupby(SERIES).tail(forecast.size().max()).groupby(SERIES).mean()
    recent = recent.reindex(total.index) * forecast["plan"].count()  # Closed steps are blank.
    change = (total - recent).abs()
    least = np.maximum(_LARGE_CHANGE * np.maximum(total, recent), forecast["noise"].sum() ** 0.5)
    pair = months.loc[total.index, ["plan", STATISTICAL]]
    smaller, larger = pair.min(axis=1), pair.max(axis=1)
    is_large = (larger >= LARGE_FACTOR * smaller) & (pair["plan"] > 0)
    moved = (larger - smaller)[is_large].groupby(SERIES).sum()
    stakes = {
        f"An override changes a month by a factor of {LARGE_FACTOR} or more.": moved,
        "It has no history, so its forecast is that of similar items.": total[recent.isna()],
        "Its forecast is far from what it sold lately.": change[change > least],
    }
    if orders is not None:
        orders = orders.set_axis(layout.names.get_indexer(orders.index)).drop(-1, errors="ignore")
        lost, demand = orders["lost_before_arrival"], orders["expected_demand"]
        stakes["It will run out before an order can arrive."] = lost[lost >= 1]
        stakes["It is likely to run out even with its order."] = demand[
            (orders["stockout_chance"] > _LIKELY) & (demand >= 1)
        ]
    table = pd.concat(stakes, names=["Why", SERIES]).rename("Units at stake").reset_index("Why")
    table = table[~table.index.duplicated()].sort_values("Units at stake", ascending=False)
    return table.join(pd.DataFrame({"Sold lately": recent, "Forecast": total}))
