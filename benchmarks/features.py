"""What covariates, reconciliation and cold start are worth on real panels."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import panels
from benchmarks.results import LEVELS, Scorer, figures
from benchmarks.suite import prepare, run_suite
from forecastle import TimeSeriesDataFrame
from forecastle.io.tables import panel_table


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
    """The same fitted models, with reconciliation and with each series forecast on its own."""
    chains = [["state", "region"], ["purpose"]]
    predictor, train, test = prepare(
        panels.load("tourism_hierarchical", data), hierarchy=chains, eval_metric="MASE"
    )
    fitted = predictor.fit(train)._fitted
    panel = fitted.validator.panel(test)
    tree, mean = (
        fitted.tree(panel),
        predictor.predict(train)["mean"].to_numpy().reshape(-1, predictor.prediction_length),
    )
    reconciled = predictor.evaluate(test, by="level")["MASE"]
    predictor._served.fitted = replace(fitted, settings=replace(fitted.settings, hierarchy=None))
    separate = predictor.evaluate(panel_table(tree.expand(panel)), by="item")["MASE"]
    figures(
        "hierarchy",
        largest_gap=np.abs(tree.summing @ mean[: len(panel)] - mean[len(panel) :]).max(),
        reconciled_MASE=-reconciled.mean(),
        separate_MASE=-separate.groupby(tree.level).mean().mean(),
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
