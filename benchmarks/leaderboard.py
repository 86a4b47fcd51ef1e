"""Forecastle on tasks of fev-bench and GIFT-Eval, beside other systems' published scores.

There is one fit, before the first window. With ``--keep``, each member's forecasts are stored, and
``--replay`` then fits only the ensemble again.
"""

from __future__ import annotations

import argparse
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tables, tasks
from benchmarks.accuracy import CONTESTANTS
from benchmarks.measure import WORK
from benchmarks.results import record
from benchmarks.suite import timed
from benchmarks.tasks import RollingTask
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor, log
from forecastle.resources import Deadline
from forecastle.training import selection

RIVALS = ("Chronos-2", "TiRex", "TimesFM-2.5", "TabPFN-TS")


def run(task: RollingTask, contestant: str, seed: int, keep: Path | None) -> dict:
    predictor = TimeSeriesPredictor(
        prediction_length=task.horizon,
        known_covariates_names=task.spec["known_covariates"],
        eval_metric=task.metric,
        eval_metric_seasonal_period=task.spec["seasonality"],
        verbosity=0,
    )
    deciles, stored, seconds = [], [], {"fit_s": 0.0, "predict_s": 0.0}
    for history, future in task.windows():
        data = TimeSeriesDataFrame(history, task.static)
        if not predictor.is_fit:
            arguments = CONTESTANTS[contestant]["fit"]
            seconds["fit_s"] = timed(predictor.fit, data, random_seed=seed, **arguments)[1]
        forecast, spent = timed(predictor.predict, data, future)
        seconds["predict_s"] += spent
        rows = pd.MultiIndex.from_frame(future[tasks.KEYS])
        deciles.append(forecast.drop(columns="mean").loc[rows].to_numpy())
        if keep is not None:
            stored.append(_members(predictor, data, future))
    if keep is not None:
        keep.parent.mkdir(parents=True, exist_ok=True)
        keep.write_bytes(pickle.dumps((predictor._fitted, stored)))
    return {**task.score(deciles), **seconds}


def _members(
    predictor: TimeSeriesPredictor, data: TimeSeriesDataFrame, future: pd.DataFrame
) -> tuple:
    fitted = predictor._fitted
    panel = fitted.intake.panel(data)
    ahead = fitted.intake.future(panel, future, predictor.prediction_length)
    forecasts = {name: predictor._served.forecast(panel, ahead, name) for name in fitted.models}
    outlook = fitted.examiner.examine(panel, ahead, fitted.settings.levels).outlook
    return panel.ids, outlook, forecasts


def replay(task: RollingTask, kept: Path, without: list[str]) -> dict:
    fitted, stored = pickle.loads(kept.read_bytes())
    models = {name: model for name, model in fitted.models.items() if name not in without}
    with log.verbosity(0):
        fitted = selection.select(replace(fitted, models=models), Deadline())
    deciles = []
    for ids, outlook, forecasts in stored:
        if fitted.best in fitted.ensembles:
            combined = fitted.ensembles[fitted.best].ensemble.combine(forecasts, ids)
            forecasts = {fitted.best: outlook.constrained(combined).clip(*fitted.bounds)}
        deciles.append(forecasts[fitted.best].quantiles.reshape(-1, len(tasks.DECILES)))
    return task.score(deciles)


def report(results: pd.DataFrame, data: Path) -> None:
    """Each task's loss, as the mean over the seeds, relative to Chronos-2's."""
    published = tasks.published(data)
    own = results.pivot_table("loss", "task", "contestant")
    ratios = own.join(published[list(RIVALS)]).div(published["Chronos-2"], axis=0).loc[own.index]
    specs = pd.DataFrame(tasks.index(data)).T.loc[own.index]
    is_fev = specs["benchmark"] == tasks.FEV
    groups = {
        "fev-bench": is_fev,
        "fev-bench, reserved": is_fev & own.index.isin(tasks.names(data, "reserved")),
        "GIFT-Eval": ~is_fev,
        "without known covariates": specs["known_covariates"].map(len) == 0,
    }
    means = {
        f"{name} ({chosen.sum()})": np.exp(np.log(ratios[chosen]).mean(skipna=False))
        for name, chosen in groups.items()
    }
    table = pd.concat([pd.DataFrame(means).T, ratios]).drop(columns="Chronos-2")
    tables.markdown("Relative to Chronos-2", table.rename_axis("tasks"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds tasks/ and published.csv")
    parser.add_argument("--part", choices=["tuning", "reserved", "all"], default="tuning")
    parser.add_argument("--tasks", nargs="+", help="only these tasks")
    ours = [name for name, request in CONTESTANTS.items() if request["module"] == "forecastle"]
    parser.add_argument("--contestant", choices=ours, default=tables.OURS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--keep", action="store_true", help="store the members' forecasts")
    parser.add_argument("--replay", action="store_true", help="print, and record nothing")
    parser.add_argument("--without", nargs="+", default=[], help="members to leave out of a replay")
    options, rows = parser.parse_args(), []
    for name in options.tasks or tasks.names(options.data, options.part):
        task = RollingTask.load(options.data, name)
        for seed in options.seeds:
            kept = WORK / "leaderboard" / name / f"{options.contestant}-{seed}.pkl"
            if options.replay:
                scores = replay(task, kept, options.without)
            else:
                scores = run(task, options.contestant, seed, kept if options.keep else None)
            keys = {"task": name, "contestant": options.contestant, "seed": seed}
            rows.append({**keys, "loss": scores[task.metric], **scores})
            if not options.replay:
                results = record("leaderboard", rows[-1:], list(keys))
    report(pd.DataFrame(rows) if options.replay else results, options.data)


if __name__ == "__main__":
    main()
