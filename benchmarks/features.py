"""What covariates, reconciliation and cold start are worth on real panels."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import panels
from benchmarks.results import LEVELS, Scorer, figures
from benchmarks.suite import prepare, run_suite
from forecastle import TimeSeriesDataFrame
from forecastle.postprocess.hierarchy import METHODS

HIERARCHIES = {
    "tourism_hierarchical": [["state", "region"], ["purpose"]],
    "orange_juice": [["store"], ["brand"]],
}


def covariates(data: Path | None) -> None:
    given = panels.load("orange_juice", data)
    without = replace(
        given, table=given.table.drop(columns=given.known_covariates), known_covariates=[]
    )
    for model in ("WindowNet", "DirectTabular"):
        scores = []
        for predictor, train, test in map(prepare, (given, without)):
            predictor.fit(train, hyperparameters={model: {}}, skip_model_selection=True)
            scores.append(predictor.evaluate(test)["WQL"])
        figures("covariates", **{f"{model}_WQL_ratio": scores[0] / scores[1]})


def importance(data: Path | None) -> None:
    panel = panels.load("orange_juice", data)
    table = panel.table.assign(noise=np.random.default_rng(0).normal(size=len(panel.table)))
    predictor, train, test = prepare(
        replace(panel, table=table, known_covariates=[*panel.known_covariates, "noise"])
    )
    falls = predictor.fit(train, time_limit=30).feature_importance(test)["importance"]
    figures("importance", price=falls["price"], noise=falls["noise"])


def hierarchy(data: Path | None) -> None:
    """Score the same fitted models under each method of reconciliation."""
    for name, chains in HIERARCHIES.items():
        panel = panels.load(name, data)
        ends = panel.table.groupby("item_id")["timestamp"].transform("max")
        panel = replace(panel, table=panel.table[ends == ends.max()])
        predictor, train, test = prepare(panel, hierarchy=chains)
        fitted = predictor.fit(train)._fitted
        future = test[predictor.known_covariates_names] if fitted.settings.known else None
        for method in METHODS:
            predictor._served.fitted = trial = replace(fitted, reconciliation=method)
            levels = trial.settings.problem.by_level(trial.backtest(trial.best)).values()
            losses = -predictor.evaluate(test, metrics="WQL", by="level")["WQL"]
            figures(
                f"{name} {method}" + " (the default)" * (method == fitted.reconciliation),
                validation_WQL=-np.mean([each.score(trial.settings.evaluator) for each in levels]),
                series_WQL=losses.iloc[0],
                levels_WQL=losses.mean(),
                zero_means=(predictor.predict(train, future)["mean"] == 0).sum(),
            )


def cold_start(data: Path | None) -> None:
    panel = panels.load("orange_juice", data)
    predictor, train, test = prepare(panel)
    new = np.random.default_rng(0).choice(train.item_ids, train.num_items // 10, replace=False)
    withheld = train.index.get_level_values(0).isin(new)
    predictor.fit(train[~withheld], presets="fast_training")
    stripped = TimeSeriesDataFrame(train[withheld].slice_by_timestep(-1) * np.nan, panel.static)
    score = Scorer(replace(panel, table=panel.table[panel.table["item_id"].isin(new)]))
    forecast = predictor.predict(stripped, test[panel.known_covariates]).reset_index()
    pooled = np.tile(train[~withheld]["target"].quantile(LEVELS), (len(forecast), 1))
    own = score(forecast)
    figures(
        "cold_start",
        WQL_ratio=own["WQL"] / score.of_quantiles(pooled)["WQL"],
        cover80=own["cover80"],
    )


if __name__ == "__main__":
    run_suite(__doc__, covariates, importance, hierarchy, cold_start)
