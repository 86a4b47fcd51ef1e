"""Measure each step and each member of the default ensemble, on the wild tasks.

The default preset is fitted once for each task, and its members' validation and test forecasts are
cached. Each variant of the ensemble then learns from the validation forecasts alone, and is scored
on the test windows. Develop on the tuning tasks, and confirm on the reserved ones.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Collection
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import tables, tasks
from benchmarks.measure import WORK
from benchmarks.results import LEVELS, record
from benchmarks.tasks import KEYS, RollingTask, predictor_for
from forecastle import TimeSeriesDataFrame
from forecastle.automl import selection
from forecastle.ensemble import weighted
from forecastle.ensemble.blend import Combiner
from forecastle.ensemble.fitting import Ensemble, fit_ensemble
from forecastle.ensemble.greedy import Greedy
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.models import Forecast
from forecastle.resources import Deadline

SEED = 123  # the default of fit
PLAIN = "plain selection"
# For each step, the name in ``weighted`` that switches it off, and what to put in its place.
REPLACEMENTS = {
    "tempering": ("temper", lambda forms, *_: forms),
    "bagging": ("draw_bags", lambda forms, *_: forms.sum(axis=0, keepdims=True)),
    "pruning small weights": ("prune_small_weights", lambda weights: weights),
    "pruning slow members": ("prune_slow_members", lambda weights, *_: weights),
    "widening": ("_DISAGREEMENT_SHARE", 0.0),
}
STEPS = (*REPLACEMENTS, "shrinkage", "calibration")

# For each test window, each member's mean and deciles as ``[row, column]``.
TestForecasts = list[dict[str, np.ndarray]]


def member_forecasts(
    task: RollingTask, **fit: object
) -> tuple[OutOfFold, TestForecasts, dict[str, float]]:
    """Fit before the first window. Return the validation and test forecasts, and the seconds."""
    predictor = predictor_for(task, num_cpus=1)
    with mock.patch.object(selection, "fit_ensemble", wraps=fit_ensemble) as spy:
        predictor.fit(TimeSeriesDataFrame(next(task.windows())[0], task.static), **fit)
    validation, test = spy.call_args.args[2], []
    for history, future in task.windows():
        frame, rows = (
            TimeSeriesDataFrame(history, task.static),
            pd.MultiIndex.from_frame(future[KEYS]),
        )
        forecasts = {
            name: predictor.predict(frame, future, model=name) for name in validation.names
        }
        test.append({name: table.loc[rows].to_numpy() for name, table in forecasts.items()})
    seconds = {
        name: model.fit_seconds + model.predict_seconds * len(model.forecasts)
        for name, model in predictor._fitted.models.items()
    }
    return validation, test, seconds


def with_steps(steps: Collection[str], validation: OutOfFold) -> Ensemble:
    """Fit the default ensemble with only these of its steps."""
    settings = {} if "shrinkage" in steps else {"shrinkage": 0.0}
    with contextlib.ExitStack() as stack:
        for step, (name, replacement) in REPLACEMENTS.items():
            if step not in steps:
                stack.enter_context(mock.patch.object(weighted, name, replacement))
        if "calibration" in steps:
            return fit_ensemble("Weighted", settings, validation, Deadline(), SEED)[0]
        return without_calibration(weighted.Weighted(validation, settings, SEED))


def without_calibration(combiner: Combiner) -> Ensemble:
    """Fit only the weights, which needs no cross-validation."""
    combiner.prepare(Deadline())
    return Ensemble(combiner.fit(np.ones(len(combiner.validation.window), bool), Deadline()))


def variants(validation: OutOfFold) -> dict[str, Ensemble]:
    ensembles = {
        PLAIN: without_calibration(Greedy(validation, {}, SEED)),
        "no step": with_steps((), validation),
        "default": with_steps(STEPS, validation),
    }
    for step in STEPS:
        ensembles[f"only {step}"] = with_steps({step}, validation)
        ensembles[f"without {step}"] = with_steps(set(STEPS) - {step}, validation)
    for member in validation.names:
        others = validation.only([name for name in validation.names if name != member])
        ensembles[f"without {member}"] = with_steps(STEPS, others)
    return ensembles


def score_on_test(
    task: RollingTask, ensemble: Ensemble, test: TestForecasts, bounds: tuple[float, float]
) -> dict[str, float]:
    members = {}
    for name in ensemble.models:
        values = np.concatenate([window[name] for window in test])
        values = np.nan_to_num(values).reshape(-1, task.horizon, 1 + len(LEVELS))
        members[name] = Forecast(values[..., 0], values[..., 1:], tuple(LEVELS))
    deciles = ensemble.combine(members, pd.Index([])).clip(*bounds).quantiles
    ends = np.cumsum([len(truth) for truth in task.truths])
    return task.score(np.split(deciles.reshape(-1, len(LEVELS)), ends[:-1]))


def measure(task: RollingTask, cache: Path) -> list[dict]:
    if not (path := cache / f"{task.name}.pickle").exists():
        path.write_bytes(pickle.dumps(member_forecasts(task)))
    validation, test, _ = pickle.loads(path.read_bytes())
    rows = []
    for variant, ensemble in variants(validation).items():
        scores = score_on_test(task, ensemble, test, validation.bounds)
        figures = {"loss": scores[task.metric], "coverage": scores["coverage"]}
        rows.append(
            {"task": task.name, "variant": variant, **figures, "members": len(ensemble.models)}
        )
    return rows


def report(results: pd.DataFrame, title: str) -> None:
    loss = results.pivot(index="task", columns="variant", values="loss")
    rows = {}
    for variant, own in results.groupby("variant", sort=False):
        tried = loss.loc[own["task"]]  # An optional member is tried only on some tasks.
        ratios = tried[variant] / tried["default"]
        rows[variant] = {
            "tasks": len(tried),
            "loss over plain": tables.geometric_mean_with_interval(tried[variant] / tried[PLAIN]),
            "over default": tables.geometric_mean_with_interval(ratios),
            "worst task": f"{ratios.max():.3f} {ratios.idxmax()}",
            "coverage": own["coverage"].mean(),
            "coverage error": (own["coverage"] - 0.8).abs().mean(),
            "members": own["members"].mean(),
        }
    tables.markdown(f"{title} ({len(loss)})", pd.DataFrame(rows).T.rename_axis("variant"))


def main() -> None:
    parser = tasks.argument_parser(__doc__)
    parser.add_argument("--tasks", nargs="+", help="only these tasks")
    parser.add_argument(
        "--cache", type=Path, default=WORK / "selection", help="delete it when a model changes"
    )
    parser.add_argument("--record", action="store_true", help="keep the results in results/")
    options = parser.parse_args()

    options.cache.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in options.tasks or tasks.names(options.data, options.part):
        rows += measure(RollingTask.load(options.data, name), options.cache)
    if options.record:
        record("selection", rows, ["task", "variant"])
    results = pd.DataFrame(rows)
    for part in ("tuning", "reserved", "all"):
        if len(own := results[results["task"].isin(tasks.names(options.data, part))]):
            report(own, part)


if __name__ == "__main__":
    main()
