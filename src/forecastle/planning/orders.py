"""Recommend what to order now, from sample paths of the demand."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from forecastle.errors import DataError
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.io.ids import spelt_ids
from forecastle.planning.forecast_rows import is_after_period
from forecastle.planning.inventory import Shelf, cheapest_order, sample_quantile
from forecastle.planning.override_table import ORDER, SUPPLY, checked_overrides, fits_supply
from forecastle.planning.paths import Paths
from forecastle.planning.tables import TableLike, amounts, plain_table, refuse

_BLOCK_VALUES = 300_000  # few enough for the CPU's cache
ORDER_COLUMNS = [
    "order",
    "on_hand",
    "incoming",
    "expected_demand",
    "lost_before_arrival",
    "safety_stock",
    "stockout_chance",
    "expected_left",
    "excess_stock",
    "recommended",
]


def _checked_terms(stock: pd.DataFrame, keywords: dict[str, Any], steps: int) -> pd.DataFrame:
    """Return each item's terms. It has a service level or costs, and NaN for the other."""
    terms = {name: amounts(stock, name, default) for name, default in keywords.items()}
    lead, review, level, holding, shortage, pack, _ = terms.values()
    refuse(stock, np.isnan(lead), "no lead_time. Pass it, or add that column to stock")
    refuse(stock, lead % 1 > 0, "a lead_time that is not a whole number of steps", lead)
    for name, values in (("review_period", review), ("pack_size", pack)):
        is_count = (values >= 1) & (values % 1 == 0)
        refuse(stock, ~is_count, f"a {name} that is not a whole number of at least 1", values)
    refuse(stock, (level <= 0) | (level >= 1), "a service_level that is not between 0 and 1", level)
    has_level, num_costs = ~np.isnan(level), np.isfinite([holding, shortage]).sum(0)
    refuse(stock, has_level & (num_costs > 0), "both a service_level and costs. Give one of them")
    refuse(
        stock,
        ~has_level & (num_costs < 2),
        "neither a service_level, nor a holding_cost and a shortage_cost",
    )
    refuse(stock, holding + shortage == 0, "costs that are both 0")
    needed = lead + review
    refuse(
        stock,
        needed > steps,
        f"paths of {steps} steps, too few for its lead_time and review_period. Draw them with "
        f"prediction_length={needed.max(initial=0):.0f} or more",
    )
    return pd.DataFrame(terms).fillna({"min_order": 0}).assign(has_level=has_level)


def recommend_orders(
    paths: pd.DataFrame,
    stock: TableLike,
    incoming: TableLike | None = None,
    *,
    lead_time: int | None = None,
    review_period: int = 1,
    service_level: float | None = None,
    holding_cost: float | None = None,
    shortage_cost: float | None = None,
    pack_size: int = 1,
    min_order: float = 0,
    overrides: TableLike | None = None,
    history: pd.DataFrame | None = None,
    target: Hashable = TARGET,
    id_column: Hashable | list[Hashable] | None = None,
) -> pd.DataFrame:
    """Recommend the order to place now for each item of ``stock``, in whole units.

    Each path is played through, and demand that finds no stock is lost. With costs, the order is
    the myopic one of Morton (1971), less what would still be in excess in the paths' later steps.
    A column of ``stock`` with the name of a keyword overrules it where it is filled.

    Parameters
    ----------
    paths
        The result of ``sample_paths``, for at least ``lead_time + review_period`` steps.
    stock
        A table or a file with "item_id" and "on_hand", and optionally "supplier" and "unit_cost".
    incoming
        One with "item_id", "timestamp" and "quantity". Each serves the steps that begin at or after
        its date, so a delivery on 30 January does not serve the month of January.
    lead_time
        The whole steps that pass before the order is on the shelf.
    review_period
        The steps until the next order.
    service_level
        The chance that no sale is lost from this order's arrival to that of the next.
    holding_cost, shortage_cost
        In place of a service level: per unit left at the end of a step, and per sale lost.
    pack_size, min_order
        An order is a number of packs, and is nothing or at least the minimum.
    overrides
        The result of ``read_overrides``. A number under "order" replaces the item's recommended
        order, unless its "end" lies before the paths begin, or the item's "supply" has changed.
    history, target
        The data that the paths were drawn from, and its column. If it was summed from order lines
        that end within the first step of the paths, what that step has sold is not ordered again.
    id_column
        The column, or the columns, that name the item where a table has no "item_id".

    Returns
    -------
    pandas.DataFrame
        By "item_id": the "order", and the one that was "recommended"; the stock "on_hand" and
        "incoming" until the period ends; the "expected_demand" until then, and the sales
        "lost_before_arrival"; the period's "stockout_chance"; and the stock "expected_left" at its
        end. Of the supply above the period's mean demand, the "safety_stock" is what the goal
        needs, and the "excess_stock" is the rest. If ``stock`` has them, there are also the
        "supplier", the "unit_cost" and the "order_value".

    Raises
    ------
    DataError
        If an item has no paths, or its stock or its terms are not valid.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle.planning import recommend_orders
    >>> days = pd.date_range("2024-04-01", periods=2)
    >>> paths = pd.DataFrame({"item_id": "tea", "timestamp": days, "low": 4, "high": 8})
    >>> stock = pd.DataFrame({"item_id": ["tea"], "on_hand": 10, "unit_cost": 2.5})
    >>> orders = recommend_orders(paths, stock, lead_time=1, service_level=0.9)
    >>> orders.loc["tea", ["order", "order_value"]].tolist()
    [6.0, 15.0]
    """
    keywords = {
        "lead_time": lead_time,
        "review_period": review_period,
        "service_level": service_level,
        "holding_cost": holding_cost,
        "shortage_cost": shortage_cost,
        "pack_size": pack_size,
        "min_order": min_order,
    }
    demand = Paths(paths)
    id_columns = [*filter(None, id_column if isinstance(id_column, list | tuple) else [id_column])]
    if history is not None:
        demand.subtract_sales_so_far(history, target)
    optional = [*keywords, "supplier", "unit_cost"]
    table = plain_table(stock, "stock", (ITEM_ID, "on_hand"), optional, id_columns)
    series = demand.series_in(table, "stock")
    refuse(table, pd.Index(series).duplicated(), "several rows of stock")
    refuse(table, np.isnan(on_hand := amounts(table, "on_hand")), "no on_hand")
    terms = _checked_terms(table, keywords, demand.values.shape[1])
    refuse(table, ~np.isfinite(demand.values.sum((1, 2)))[series], "paths with missing values")
    arriving = demand.arrivals(incoming, id_columns)
    last_step = (terms["lead_time"] + terms["review_period"] - 1).to_numpy(int)
    supply = on_hand + arriving.cumsum(1)[series, last_step]
    terms[ORDER] = _overridden_orders(demand, series, supply, overrides)

    result = np.empty((len(table), len(ORDER_COLUMNS)))
    size = max(_BLOCK_VALUES // demand.values[0].size, 1)
    groups = terms.groupby(["lead_time", "review_period", "has_level"]).indices
    for (lead, review, _), alike in groups.items():
        for rows in np.split(alike, range(size, len(alike), size)):
            shelf = Shelf(
                np.ascontiguousarray(demand.values[series[rows]].swapaxes(0, 1)).clip(0),
                on_hand[rows, None],
                arriving[series[rows]].T[..., None],
                slice(int(lead), int(lead + review)),
            )
            result[rows] = _explained_order(shelf, terms.iloc[rows])
    orders = pd.DataFrame(result, demand.rows.ids[series], ORDER_COLUMNS)
    if "supplier" in table:
        orders["supplier"] = spelt_ids(table["supplier"])
    if "unit_cost" in table:
        orders["unit_cost"] = amounts(table, "unit_cost")
        orders["order_value"] = orders[ORDER] * orders["unit_cost"]
    return orders.astype({ORDER: np.int64, "recommended": np.int64})


def _overridden_orders(
    demand: Paths, series: np.ndarray, supply: np.ndarray, overrides: Any
) -> np.ndarray:
    """Return the overridden order of each of these series, or NaN if it has none in force."""
    orders = np.full(len(series), np.nan)
    for override in filter(lambda each: ORDER in each, checked_overrides(overrides).values()):
        (named,) = demand.series_of(pd.Index([override[ITEM_ID]]))
        if named < 0 and SUPPLY not in override:  # A workbook's item may have been delisted since.
            raise DataError(f'An override orders "{override[ITEM_ID]}", which has no paths.')
        for k in np.flatnonzero(series == named):
            has_expired = is_after_period(override, demand.first_steps.take(series[[k]])).any()
            if fits_supply(override, supply[k]) and not has_expired:
                orders[k] = override[ORDER]
    return orders


def _explained_order(shelf: Shelf, terms: pd.DataFrame) -> np.ndarray:
    """Return the ``ORDER_COLUMNS`` of items that all have a service level, or all have costs."""
    _, _, level, holding, shortage, pack, least, has_level, overridden = terms.to_numpy(float).T
    # With costs, the goal is the newsvendor's service level.
    level = np.where(has_level, level, shortage / (holding + shortage))
    needed = sample_quantile(shelf.shortfall, level)
    if has_level.all():
        best = np.where(needed > 1e-9, np.ceil(np.maximum(needed, least) / pack - 1e-9) * pack, 0)
    else:
        best = cheapest_order(shelf, holding, shortage, pack, least)
    order = np.where(np.isnan(overridden), best, overridden)
    (stock, _, lost), period = shelf.at_arrival, shelf.period
    demand, incoming = shelf.demand.mean(2), shelf.incoming[..., 0]
    surplus = stock.mean(1) + order + (incoming - demand)[period].sum(0)
    excess = np.minimum(order - needed, surplus).clip(0)
    return np.column_stack(
        [
            order,
            shelf.on_hand,
            incoming[: period.stop].sum(0),
            demand[: period.stop].sum(0),
            lost.mean(1),
            surplus - excess,
            (shelf.shortfall > order[:, None] + 1e-9).mean(1),
            shelf.run_period(order)[0].mean(1),
            excess,
            best,
        ]
    )
