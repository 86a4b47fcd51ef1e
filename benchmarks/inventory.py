"""Ordering policies, replayed over sales panels on the terms of the VN2 inventory challenge."""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tables
from benchmarks.results import figures, record
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.planning import recommend_orders, replay_orders

LEAD_TIME, COSTS = 2, {"holding_cost": 0.2, "shortage_cost": 1.0}
SERVICE_LEVELS = (0.8, 0.9, 0.95)
_HORIZON, _SAMPLES, _REFIT_EVERY = 6, 500, 13
_LEVEL_STEPS, _COVER = 13, 4  # of the challenge's own rule


@dataclass(frozen=True)
class Sales:
    name: str
    data: TimeSeriesDataFrame
    windows: int
    settings: dict


def sales_panels(inventory: Path, panels: Path) -> Iterator[Sales]:
    def read(path: Path, static: Path | None = None) -> TimeSeriesDataFrame:
        return TimeSeriesDataFrame(pd.read_parquet(path), static and pd.read_parquet(static))

    vn2 = read(inventory / "sales.parquet", inventory / "static.parquet")
    yield Sales("vn2", vn2, 52, {"availability": "in_stock"})
    yield Sales("car_parts", read(panels / "car_parts.parquet"), 15, {})
    juice = read(panels / "orange_juice.parquet", panels / "orange_juice.static.parquet")
    known = json.loads((panels / "index.json").read_text())["orange_juice"]["known_covariates"]
    yield Sales("orange_juice", juice, 40, {"known_covariates_names": known})


def challenge_rule(
    sales: pd.DataFrame, paths: pd.DataFrame, stock: pd.DataFrame, incoming: pd.DataFrame
) -> pd.Series:
    """Up to four steps of a recent level times a seasonal index. ``sales`` is ``[item, date]``."""
    ahead = paths.index.get_level_values(1).unique().sort_values()[:_COVER]
    past = sales.loc[:, sales.columns < ahead[0]]

    def seasons(dates: pd.DatetimeIndex) -> np.ndarray:
        is_weekly = (ahead[1] - ahead[0]).days == 7
        return (dates.isocalendar().week if is_weekly else dates.month).to_numpy()

    index = past.mean().groupby(seasons(past.columns)).mean()
    index /= index.mean()
    level = (past / index[seasons(past.columns)].to_numpy()).iloc[:, -_LEVEL_STEPS:].mean(axis=1)
    wanted = level.fillna(0) * index.reindex(seasons(ahead)).fillna(1).sum()
    coming = incoming.groupby("item_id")["quantity"].sum().reindex(wanted.index, fill_value=0)
    return (wanted - stock.set_index("item_id")["on_hand"] - coming).round().clip(lower=0)


def replayed(panel: Sales) -> dict:
    predictor = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0, **panel.settings)
    backtest = predictor.backtest(panel.data, panel.windows, 1, _REFIT_EVERY, num_samples=_SAMPLES)
    table = panel.data.to_data_frame()
    sales = table["target"].where(table.get("in_stock", table["target"].notna()) > 0).unstack()
    rule = {"rule": partial(challenge_rule, sales)}
    cost = replay_orders(backtest, lead_time=LEAD_TIME, policies=rule, **COSTS)["cost"]
    row = {"panel": panel.name, "windows": panel.windows, "cost": cost.iloc[0] / cost["rule"]}
    for level in SERVICE_LEVELS:
        met = replay_orders(backtest, lead_time=LEAD_TIME, service_level=level)["service_level"]
        row[f"service_{level}"] = met.iloc[0]
    return row


def ordering_time(items: int = 100_000, steps: int = 60) -> float:
    """Over the time of drawing the paths."""
    random = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(items), pd.date_range("2024-01-01", periods=steps)])
    values = random.poisson(random.lognormal(1, 1, (items, 1)), (items, steps)).ravel()
    data = TimeSeriesDataFrame(
        pd.DataFrame({"target": values}, rows.set_names(["item_id", "timestamp"]))
    )
    predictor = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0).fit(data)
    stock = pd.DataFrame({"item_id": range(items), "on_hand": random.poisson(8, items)})
    started = time.perf_counter()
    paths = predictor.sample_paths()
    drawn = time.perf_counter()
    recommend_orders(paths, stock, lead_time=LEAD_TIME, **COSTS)
    return (time.perf_counter() - drawn) / (drawn - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the challenge's two files")
    parser.add_argument("--panels", type=Path, required=True, help="as for benchmarks.accuracy")
    parser.add_argument("--record", action="store_true", help="keep the results in results/")
    options = parser.parse_args()
    rows = [replayed(panel) for panel in sales_panels(options.data, options.panels)]
    tables.markdown("Cost over the rule's", pd.DataFrame(rows).set_index("panel"))
    print("Ordering over drawing the paths:", ratio := ordering_time())
    if options.record:
        record("inventory", rows, ["panel"])
        figures("inventory", ordering_time=ratio)


if __name__ == "__main__":
    main()
