"""Measure how often the drift alarm goes off on healthy series, and on those that have changed.

Run it with ``python -m benchmarks.false_alarms``. Each fit is judged on its next 1, 3 and 7 values.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from forecastle import TimeSeriesPredictor
from forecastle.analysis import drift

_HISTORY, _HORIZON, _SEEDS = 120, 7, range(100, 125)
_KINDS = ("steady", "wandering", "heavy tails", "counts")
_MODELS: dict[str, Any] = {"SeasonalNaive": {}, "PanelETS": {}}


def healthy(kind: str, count: int, seed: int) -> pd.DataFrame:
    """Return daily series of unequal sizes, with a weekly pattern."""
    random = np.random.default_rng([seed, count, _KINDS.index(kind)])
    days = pd.date_range("2024-01-01", periods=_HISTORY + _HORIZON, name="timestamp")
    shape, sizes = (len(days), count), random.lognormal(0, 1, count)
    usual = 100 + 20 * np.sin(2 * np.pi * np.arange(len(days)) / 7)[:, None]
    noise = 5 * (
        random.standard_t(4, shape) if kind == "heavy tails" else random.normal(size=shape)
    )
    if kind == "wandering":
        noise += random.normal(0, 3, shape).cumsum(axis=0)
    values = random.poisson(sizes * usual / 30) if kind == "counts" else sizes * (usual + noise)
    table = pd.DataFrame(values.astype(float), days).reset_index()
    return table.melt("timestamp", var_name="item_id", value_name="target")


def judged(seeds: range) -> Iterator[tuple[str, int, int, bool, drift.Drift]]:
    """Yield the kind, the numbers of series and of new steps, if they doubled, and the drift."""
    for seed, kind, count in itertools.product(seeds, _KINDS, (1, 4, 30)):
        table = healthy(kind, count, seed)
        step = table.groupby("item_id").cumcount() - _HISTORY
        predictor = TimeSeriesPredictor(prediction_length=_HORIZON, verbosity=0)
        fitted = predictor.fit(table[step < 0], hyperparameters=_MODELS).fit_result
        assert fitted is not None
        doubled = table.assign(target=table["target"] * np.where(step < 0, 1, 2))
        for steps, rows in itertools.product((1, 3, _HORIZON), (table, doubled)):
            panel = fitted.validator.panel(rows[step < steps])
            (found,) = drift.of_new_values(fitted, Path("no log"), [], panel)
            yield kind, count, steps, rows is doubled, found


def main() -> None:
    """Print the share of the nights with an alarm."""
    rows = [(*case, bool(found.warnings)) for *case, found in judged(_SEEDS)]
    table = pd.DataFrame(rows, columns=["kind", "series", "steps", "doubled", "alarm"])
    print(table.pivot_table("alarm", ["doubled", "series"], "steps").round(3))


if __name__ == "__main__":
    main()
