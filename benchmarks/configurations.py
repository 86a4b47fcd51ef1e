"""Fit a wide set of configurations on each task once, and show what each one adds to PriorNet.

Their validation and test forecasts are kept in a cache, so that ensembles of them can be tried
without fitting any model again. A stopped run goes on with the next task.
"""

from __future__ import annotations

import itertools
import math
import pickle
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import tables, tasks
from benchmarks.measure import WORK
from benchmarks.selection import TestForecasts, member_forecasts
from benchmarks.tasks import RollingTask
from forecastle.automl import selection
from forecastle.ensemble.out_of_fold import OutOfFold

CONFIGURATIONS = Path(__file__).with_suffix(".toml")
_MAX_WINDOWS, _MAX_SERIES = 8, 100  # of a task's test, which would otherwise take most of the time


@dataclass(frozen=True)
class Collected:
    """What the configurations did on one task."""

    name: str
    spec: dict
    validation: OutOfFold
    test: TestForecasts
    seconds: dict[str, float]  # that each took to fit and to forecast the validation windows
    test_form: np.ndarray  # [member, member], as in forecastle.ensemble.quadratic_loss


def shortened(task: RollingTask) -> RollingTask:
    """Keep a sample of the series, and windows that are spread over the whole test."""
    spec, ids = task.spec, task.table["item_id"].drop_duplicates()
    stride = math.ceil(spec["num_windows"] / _MAX_WINDOWS)
    windows = {
        "num_windows": (spec["num_windows"] - 1) // stride + 1,
        "window_step": spec["window_step"] * stride,
    }
    kept = task.table["item_id"].isin(ids.sample(min(len(ids), _MAX_SERIES), random_state=0))
    return replace(task, spec=spec | windows, table=task.table[kept])


def collect(task: RollingTask, excluded: list[str]) -> Collected:
    with mock.patch.object(selection, "MAX_MEMBERS", 100):
        fit = {"presets": CONFIGURATIONS, "excluded_model_types": excluded}
        validation, test, seconds = member_forecasts(task, **fit)

    def loss(*names: str) -> float:
        mixes = [np.mean([window[name][:, 1:] for name in names], axis=0) for window in test]
        return task.score(mixes)[task.metric]

    alone = np.array([loss(name) for name in validation.names])
    form = (alone + alone[:, None]) / 2
    for (a, first), (b, second) in itertools.combinations(enumerate(validation.names), 2):
        form[a, b] = form[b, a] = 2 * loss(first, second) - form[a, b]
    return Collected(task.name, task.spec, validation, test, seconds, form)


def report(results: list[Collected]) -> None:
    rows = []
    for task in results:
        names, form = task.validation.names, task.test_form
        base = names.index("PriorNet")
        for k, name in enumerate(names):
            mix = 0.75 * np.eye(len(names))[base] + 0.25 * np.eye(len(names))[k]
            ratios = np.array([form[k, k], mix @ form @ mix]) / form[base, base]
            rows.append((name, *ratios, task.seconds[name]))
    columns = ["configuration", "alone", "as a quarter", "seconds"]
    with_interval = tables.geometric_mean_with_interval
    summaries = {"alone": with_interval, "as a quarter": with_interval, "seconds": "median"}
    table = pd.DataFrame(rows, columns=columns).groupby("configuration").agg(summaries)
    tables.markdown(f"Loss over PriorNet's, on {len(results)} tasks", table)


def main() -> None:
    parser = tasks.argument_parser(__doc__)
    parser.add_argument("--tasks", nargs="+", help="only these tasks")
    parser.add_argument("--exclude", nargs="+", default=[], metavar="MODEL", help="leave these out")
    parser.add_argument("--cache", type=Path, default=WORK / "configurations")
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    results = []
    for name in options.tasks or tasks.names(options.data, options.part):
        if not (path := options.cache / f"{name}.pickle").exists():
            task = shortened(RollingTask.load(options.data, name))
            path.write_bytes(pickle.dumps(vars(collect(task, options.exclude))))
        results.append(Collected(**pickle.loads(path.read_bytes())))
    report(results)


if __name__ == "__main__":
    main()
