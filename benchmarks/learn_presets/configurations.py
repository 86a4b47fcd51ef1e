"""Fit a wide set of configurations on each task once, for the presets to be chosen from.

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

from benchmarks import panels, tasks
from benchmarks.selection import TestForecasts, member_forecasts
from benchmarks.tasks import RollingTask
from forecastle.automl import selection
from forecastle.ensemble.out_of_fold import OutOfFold

CONFIGURATIONS = Path(__file__).with_suffix(".toml")
_MAX_WINDOWS = 8  # of a task's test, which would otherwise take most of the time
_SAMPLED_VALUES = 40_000  # A panel keeps as many series as hold this many values, and at least 100.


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
    count = min(len(ids), max(_SAMPLED_VALUES * len(ids) // len(task.table), 100))
    kept = task.table["item_id"].isin(ids.sample(count, random_state=0))
    return replace(task, spec=spec | windows, table=task.table[kept])


def collect(task: RollingTask, excluded: list[str]) -> Collected:
    with mock.patch.object(selection, "MAX_MEMBERS", 100):
        fit = {"presets": CONFIGURATIONS, "excluded_model_types": excluded}
        validation, test, seconds = member_forecasts(task, **fit)

    # A request holds all that was computed from it, which is large and no longer needed.
    validation = replace(
        validation, holdouts=[replace(fold, request=None) for fold in validation.holdouts]
    )

    def loss(*names: str) -> float:
        mixes = [np.mean([window[name][:, 1:] for name in names], axis=0) for window in test]
        return task.score(mixes)[task.metric]

    alone = np.array([loss(name) for name in validation.names])
    form = (alone + alone[:, None]) / 2
    for (a, first), (b, second) in itertools.combinations(enumerate(validation.names), 2):
        form[a, b] = form[b, a] = 2 * loss(first, second) - form[a, b]
    return Collected(task.name, task.spec, validation, test, seconds, form)


def panel_as_task(name: str, data: Path) -> RollingTask:
    """Make a task of one window from a panel. All panels of a competition share one source."""
    panel = panels.load(name, data)
    spec = {
        "benchmark": tasks.FEV,
        "dataset": name.partition("_")[0],
        "prediction_length": panel.horizon,
        "seasonality": panel.season_length,
        "num_windows": 1,
        "window_step": panel.horizon,
        "known_covariates": panel.known_covariates,
        "multivariate": False,
    }
    return RollingTask(name, spec, panel.table, panel.static)


def cached(task: RollingTask, cache: Path, excluded: list[str]) -> Collected:
    if not (path := cache / f"{task.name}.pickle").exists():
        cache.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(vars(collect(task, excluded))))
    return Collected(**pickle.loads(path.read_bytes()))
