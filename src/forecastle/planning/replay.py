"""Play ordering policies through the windows of a backtest."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecastle.analysis.backtest_result import BacktestResult
from forecastle.errors import DataError, check_count, some
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.planning.orders import recommend_orders
from forecastle.planning.steps import DatedRows

Policy = Callable[[pd.DataFrame, pd.DataFrame, pd.DataFrame], Any]
_MAX_COVER = 1_000_000  # steps, which is more than a century of hours


def replay_orders(
    backtest: BacktestResult,
    *,
    lead_time: int,
    service_level: float | None = None,
    holding_cost: float | None = None,
    shortage_cost: float | None = None,
    cover: float | None = None,
    policies: Mapping[str, Policy] | None = None,
    **terms: Any,
) -> pd.DataFrame:
    """Replay ``recommend_orders`` over a backtest, beside a rule of cover and your own policies.

    An order is placed at each cutoff, so the backtest's ``step`` is the review period. Each shelf
    begins with its expected demand over the lead time, and counts from the first arrival on. A
    step whose demand is unknown takes no stock, and is left out of the figures.

    Parameters
    ----------
    backtest
        The result of ``predictor.backtest(data, num_samples=...)``.
    lead_time
        The whole steps that pass before an order is on the shelf.
    service_level, holding_cost, shortage_cost
        The goal, as in ``recommend_orders``: a service level, or both costs.
    cover
        The rule orders up to so many steps of the mean forecast. By default that is the lead time,
        the review period and one step more.
    policies
        By name, functions of ``(paths, stock, incoming)`` that return a Series of orders by item.
        An incoming order is dated by the beginning of the first step that it serves.
    **terms
        Further keywords of ``recommend_orders``, such as ``pack_size``.

    Returns
    -------
    pandas.DataFrame
        A row for each policy: the "cost" if there are costs; the "fill_rate" of the demand; the
        "service_level", as the share of periods without a lost sale; the mean "stock" of an item
        at the end of a step; and the sales that were "lost".

    Raises
    ------
    DataError
        If the backtest has a gap, several targets, only one window, or too short a horizon.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesPredictor
    >>> from forecastle.planning import replay_orders
    >>> days = pd.date_range("2024-01-01", periods=40)
    >>> sales = pd.DataFrame({"item_id": "tea", "timestamp": days, "target": 5})
    >>> predictor = TimeSeriesPredictor(prediction_length=2, verbosity=0)
    >>> backtest = predictor.backtest(sales, 4, 1, num_samples=20, hyperparameters={"Naive": {}})
    >>> replay_orders(backtest, lead_time=1, service_level=0.9, cover=4)[["fill_rate", "stock"]]
                      fill_rate  stock
    policy
    recommend_orders        1.0    0.0
    4 steps of cover        1.0   10.0
    """
    paths, lead_time = backtest.paths, check_count("lead_time", lead_time, least=0)
    if cover is not None and not (
        isinstance(cover, int | float | np.number) and 0 <= cover <= _MAX_COVER
    ):
        raise ValueError(
            f"cover must be a number of steps from 0 to {_MAX_COVER:,}, got {cover!r}."
        )
    if "review_period" in terms:
        raise ValueError("A replay's review_period is the step of its backtest. Pass step there.")
    if any(TARGET in table.columns for table in paths.values()):
        raise DataError("A replay needs a backtest of one target, which is the demand.")
    forecasts = backtest.forecasts
    rows = forecasts.drop_duplicates([ITEM_ID, TIMESTAMP])
    demand = rows.pivot(index=ITEM_ID, columns=TIMESTAMP, values=TARGET)
    if len(paths) < 2 or forecasts["step"].min() > 1 or forecasts["cutoff"].nunique() > len(paths):
        raise DataError(
            "A replay needs a backtest of several windows, without a gap, whose series share "
            "their cutoffs."
        )
    windows = {
        demand.columns.get_loc(table.index.get_level_values(1).min()): table
        for table in paths.values()
    }
    first, second, *_ = windows
    review = second - first
    if lead_time + review > (horizon := int(forecasts["step"].max())):
        raise DataError(
            f"The backtest has paths of {horizon} steps, too few for lead_time={lead_time} and a "
            f"review period of {review}. Shorten the lead_time, or run the backtest with "
            f"prediction_length={lead_time + review} or more."
        )
    cover = lead_time + review + 1 if cover is None else cover
    terms.update(
        service_level=service_level, holding_cost=holding_cost, shortage_cost=shortage_cost
    )
    ours = partial(recommend_orders, lead_time=lead_time, review_period=review, **terms)
    every: dict[str, Policy] = {
        "recommend_orders": lambda *state: ours(*state)["order"],
        f"{cover:g} steps of cover": partial(_up_to_cover, cover),
        **(policies or {}),
    }
    figures = {
        name: _replayed(policy, windows, demand, lead_time, review)
        for name, policy in every.items()
    }
    table = pd.DataFrame(figures).T.rename_axis("policy")
    held = table.pop("held")
    if holding_cost is not None and shortage_cost is not None:
        table.insert(0, "cost", holding_cost * held + shortage_cost * table["lost"])
    return table


def _up_to_cover(
    cover: float, paths: pd.DataFrame, stock: pd.DataFrame, incoming: pd.DataFrame
) -> pd.Series:
    """Order up to so many steps of the mean forecast."""
    means = paths.mean(axis=1).groupby(level=0).mean()
    coming = incoming.groupby(ITEM_ID)["quantity"].sum().reindex(means.index, fill_value=0)
    return (cover * means - stock.set_index(ITEM_ID)["on_hand"] - coming).round().clip(lower=0)


def _starts(times: pd.Index, attrs: dict[Hashable, Any]) -> pd.Index:
    """Return when each step begins. A week that is dated by its Sunday begins six days earlier."""
    rows = pd.DataFrame({ITEM_ID: 0, TIMESTAMP: times, "mean": 0.0})
    rows.attrs = attrs
    steps = DatedRows(rows).steps
    return steps.axis.timestamps(steps.span[0]).rename(TIMESTAMP)


def _replayed(
    policy: Policy,
    windows: Mapping[int, pd.DataFrame],
    demand: pd.DataFrame,
    lead_time: int,
    review: int,
) -> dict[str, float]:
    """Play one policy through the ``demand``, which is by item and time, and return its figures.

    ``windows`` has the paths of each window, by the position of its first step in those times.
    """
    ids, times, actual = demand.index, demand.columns, demand.to_numpy(float).clip(0)
    stop = min(max(windows) + lead_time + review, len(times))
    arrivals, balances = np.zeros((2, len(ids), len(times) + lead_time))
    means, starts = windows[min(windows)].mean(axis=1), _starts(times, windows[min(windows)].attrs)
    opening = means.groupby(level=0).head(lead_time).groupby(level=0).sum()
    stock = np.ceil(opening.reindex(ids, fill_value=0).to_numpy(float))
    for step in range(stop):
        if step in windows:
            planned = ids.isin(windows[step].index.get_level_values(0))
            items = ids[planned]
            due = pd.DataFrame(arrivals[planned, step : len(times)], items, starts[step:]).stack()
            incoming = due[due > 0].reset_index(name="quantity")
            shelves = pd.DataFrame({ITEM_ID: items, "on_hand": stock[planned]})
            orders = pd.Series(policy(windows[step], shelves, incoming)).reindex(items)
            if len(invalid := items[~(orders >= 0)]):
                raise DataError(f"A policy gave no order of at least 0 for {some(invalid)}.")
            arrivals[planned, step + lead_time] = orders
        balances[:, step] = stock + arrivals[:, step] - np.nan_to_num(actual[:, step])
        stock = balances[:, step].clip(0)

    # Whole review periods count, from the first arrival on. A negative balance is lost sales.
    counted = slice(lead_time, stop - (stop - lead_time) % review)
    actual, balances = (
        array[:, counted].reshape(len(ids), -1, review) for array in (actual, balances)
    )
    is_known = ~np.isnan(actual)
    held, lost = balances[is_known].clip(0), (-balances).clip(0).sum()
    return {
        "fill_rate": 1 - lost / (np.nansum(actual) or 1),
        "service_level": np.mean(balances.min(2)[is_known.any(2)] >= 0),
        "stock": held.mean(),
        "lost": lost,
        "held": held.sum(),
    }
