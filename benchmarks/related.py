"""What the default gains from related series, on real panels of rolling tasks.

A tenth of each panel's series is cut to three quarters of a year, and the loss on those series is
compared with another commit's. Two controls compare PriorNet's loss with that without the panel
context: one shuffles the static features, and one moves each series in time by its own amount.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import rolling, tables, tasks
from benchmarks.tasks import KEYS, RollingTask, predictor_for

_MAX_SERIES = 500
_YOUNG_DAYS = 274


def loss(data: str, name: str, setting: str, reads_panel: bool = True) -> float:
    """Return the loss in the last window. ``setting`` is "young", "shuffled" or "unrelated"."""
    from forecastle import TimeSeriesDataFrame

    task, random = RollingTask.load(Path(data), name), np.random.default_rng(0)
    items = random.permutation(task.table["item_id"].unique())[:_MAX_SERIES]
    table = task.table[task.table["item_id"].isin(items)].reset_index(drop=True)
    if setting == "unrelated":
        by_item = table.groupby("item_id", observed=True)["target"]
        table["target"] = by_item.transform(lambda own: np.roll(own, random.integers(len(own))))
    task = replace(task, table=table, spec=task.spec | {"num_windows": 1})
    (history, future), static, fit = next(task.windows()), task.static, {}
    if setting == "young":
        items = items[: len(items) // 10]
        is_old = history["timestamp"] <= history["timestamp"].max() - pd.Timedelta(days=_YOUNG_DAYS)
        history = history[~(is_old & history["item_id"].isin(items))]
    else:
        fit["hyperparameters"] = {"PriorNet": {"read_related_series": reads_panel}}
        fit["skip_model_selection"] = True
        if static is not None:
            static = static.assign(item_id=random.permutation(static["item_id"]))
    frame = TimeSeriesDataFrame(history, static)
    forecast = predictor_for(task).fit(frame, **fit).predict(frame, future).drop(columns="mean")
    # The scale of the loss comes from the whole history, so that it is the same for any cut.
    scored = replace(task, table=table[table["item_id"].isin(items)].reset_index(drop=True))
    rows = pd.MultiIndex.from_frame(scored.truths[0][KEYS])
    return scored.score([forecast.loc[rows].to_numpy()])[task.metric]


def main() -> None:
    parser = tasks.argument_parser(__doc__)
    parser.add_argument("--tasks", nargs="+", required=True, help="panels of days or longer steps")
    parser.add_argument("--against", required=True, metavar="COMMIT")
    options = parser.parse_args()

    data = str(options.data.resolve())
    environment = {**os.environ, "PYTHONPATH": str(rolling.library(options.against))}
    code = "import sys; from benchmarks.related import loss; print(loss(*sys.argv[1:]))"

    def ratios_of(name: str) -> dict[str, float]:
        command = [sys.executable, "-c", code, data, name, "young"]
        other = json.loads(subprocess.check_output(command, cwd=rolling.ROOT, env=environment))
        ratios = {"young series": loss(data, name, "young") / other}
        for setting in ("shuffled", "unrelated"):
            ratios[setting] = loss(data, name, setting) / loss(data, name, setting, False)
        return ratios

    table = pd.DataFrame({name: ratios_of(name) for name in options.tasks}).T.rename_axis("task")
    tables.markdown("Loss", table)
    print(table.apply(tables.geometric_mean_with_interval).to_string())


if __name__ == "__main__":
    main()
