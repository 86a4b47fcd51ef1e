"""Whether components cancel each other on real tasks, and how well known effects are recovered."""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tables, tasks
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor

KNOWN, HORIZON = ["price", "promotion"], 8
# The frequency, the steps, the noise of the logarithm, and the spread of the effects between items.
PANELS = {
    "daily": ("D", 365, 0.15, 0.2),
    "daily, noisy": ("D", 365, 0.3, 0.2),
    "daily, one effect for all": ("D", 365, 0.15, 0.0),
    "daily counts": ("D", 730, None, 0.2),
    "weekly": ("W", 156, 0.1, 0.2),
    "monthly": ("MS", 96, 0.05, 0.2),
}


def cancellation(parts: pd.DataFrame, horizon: int) -> pd.Series:
    """Return the most by which each pair of one series' parts cancel, over the series' range."""
    span = np.ptp(parts[:-horizon].sum(axis=1, skipna=False).dropna()) or 1
    found = {}
    for one, other in itertools.combinations(parts, 2):
        overlap = np.minimum(parts[one].abs(), parts[other].abs())
        found[f"{one}, {other}"] = (overlap * (parts[one] * parts[other] < 0)).max() / span
    return pd.Series(found)


def components(data: Path, name: str, count: int) -> dict[str, object]:
    """Decompose a sample of a task's series, and return the pair of parts that cancels most."""
    task = tasks.RollingTask.load(data, name)
    items = task.table["item_id"].drop_duplicates()
    rows = task.table[
        task.table["item_id"].isin(items.sample(min(count, len(items)), random_state=0))
    ]
    known = task.spec["known_covariates"]
    history, future = TimeSeriesDataFrame(rows).get_model_inputs_for_scoring(task.horizon, known)
    predictor = tasks.predictor_for(task, num_cpus=1).fit(history, presets="instant")
    parts = pd.DataFrame(predictor.decompose(history, future if known else None))
    worst = parts.groupby(level=0, observed=True).apply(cancellation, task.horizon).max()
    effects = predictor.effects().query("unit == 'percent'")
    return {"cancels": worst.max(), "pair": worst.idxmax(), "least percent": effects["lower"].min()}


def generated(
    freq: str, steps: int, noise: float | None, spread: float, count: int, seed: int
) -> tuple[TimeSeriesDataFrame, pd.DataFrame]:
    """Return sales with a season and a wandering level, and each item's elasticity and uplift.

    Without a ``noise``, the sales are Poisson counts.
    """
    random, shape = np.random.default_rng(seed), (count, steps + HORIZON)
    elasticity, uplift = np.array([[-1.8], [40]]) * random.normal(1, spread, (2, count))
    # A price holds for three steps, and a promotion tends to come with a low one.
    prices = np.exp(random.normal(0, 0.15, shape)).repeat(3, axis=1)[:, : shape[1]]
    promotions = random.random(shape) < 0.15 / prices**2
    period, phase = {"D": 7, "W": 52.18, "MS": 12}[freq], random.random((count, 1))
    logs = 0.2 * np.sin(2 * np.pi * (np.arange(shape[1]) / period + phase))
    logs += random.normal(0, 0.01, shape).cumsum(1) + random.normal(3, 0.5, (count, 1))
    sales = np.exp(logs) * prices ** elasticity[:, None] * (1 + uplift[:, None] / 100 * promotions)
    sales = random.poisson(sales) if noise is None else sales * random.lognormal(0, noise, shape)
    dates = pd.date_range("2015-01-04", periods=shape[1], freq=freq)
    columns = {"target": sales, "price": prices * random.uniform(2, 9, (count, 1))}
    table = pd.DataFrame(
        {name: cells.ravel() for name, cells in (columns | {"promotion": 1 * promotions}).items()},
        pd.MultiIndex.from_product([range(count), dates], names=tasks.KEYS),
    )
    return TimeSeriesDataFrame(table), pd.DataFrame({"price": elasticity, "promotion": uplift})


def recovered(data: TimeSeriesDataFrame, truth: pd.DataFrame, preset: str) -> pd.DataFrame:
    """Return each estimate with its bounds and its true value, for each item and in total."""
    history, future = data.get_model_inputs_for_scoring(HORIZON, KNOWN)
    predictor = TimeSeriesPredictor(None, KNOWN, HORIZON, verbosity=0, num_cpus=1)
    predictor.fit(history, presets=preset)
    sizes, actual = history["target"].groupby(level=0).mean(), data["target"].loc[future.index]
    change = actual.groupby(level=0).sum() * (0.9 ** truth["price"] - 1)
    true = pd.concat([truth, truth.mul(sizes, axis=0).sum().to_frame("total").T / sizes.sum()])
    true["price cut"] = [*change, change.sum()]
    plans = {"planned": future, "price cut": future.assign(price=0.9 * future["price"])}
    names = {"scenario": "feature", "change": "effect", "change_lower": "lower"}
    found = []
    for by in ("item", "total"):
        compared = predictor.compare_scenarios(plans, by=by)
        compared = compared.rename(columns=names | {"change_upper": "upper"})
        found += [predictor.effects(by=by).assign(by=by), compared.assign(by=by)]
    true = true.rename_axis("item_id").reset_index().melt("item_id", None, "feature", "true")
    return pd.concat(found).merge(true)


def accuracy(rows: pd.DataFrame) -> pd.Series:
    errors = rows["effect"] / rows["true"] - 1
    return pd.Series(
        {
            "bias": errors.mean(),
            "mean error": errors.abs().mean(),
            "within 10%": (errors.abs() < 0.1).mean(),
            "coverage": rows["true"].between(rows["lower"], rows["upper"]).mean(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="holds tasks/; without it, panels are generated")
    parser.add_argument("--series", type=int, help="of each task (4) or generated panel (30)")
    parser.add_argument("--seeds", type=int, default=5, help="generated panels of each kind")
    parser.add_argument("--preset", default="instant", help="for the generated panels")
    options = parser.parse_args()
    if options.data:
        names = tasks.names(options.data)
        rows = {name: components(options.data, name, options.series or 4) for name in names}
        table = pd.DataFrame(rows).T.rename_axis("task").sort_values("cancels", ascending=False)
        tables.markdown("The most that two components cancel, over the series' range", table)
        return
    found = pd.concat(
        recovered(
            *generated(*kind, options.series or 30, 1000 * k + 500 + seed), options.preset
        ).assign(panel=name)
        for k, (name, kind) in enumerate(PANELS.items())
        for seed in range(options.seeds)
    )
    for title, keys in (("By panel", ["panel"]), ("All panels", [])):
        groups = found.groupby(["by", "feature", *keys])
        tables.markdown(title, groups.apply(accuracy, include_groups=False))


if __name__ == "__main__":
    main()
