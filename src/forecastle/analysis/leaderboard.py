"""All models side by side: in total, or for each item or window."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.analysis import plots, scoring
from forecastle.core.fold import Fold
from forecastle.errors import check_choice
from forecastle.evaluation import significance
from forecastle.evaluation.cross_validation import CUTOFF, ScoredCells
from forecastle.fitted import Fitted, TrainedModel
from forecastle.io.columns import ITEM_ID
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.serving.forecaster import Forecaster

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = Mapping[str, ScoredCells]  # each model's forecasts, as the user would have got them


def leaderboard(
    forecaster: Forecaster,
    fold: Fold | None,
    extra_info: bool = False,
    extra_metrics: scoring.Metrics = None,
    by: str | None = None,
) -> pd.DataFrame:
    """Rank the models on the test ``fold`` if there is one, and otherwise on the fit's windows."""
    fitted, metric = forecaster.fitted, forecaster.fitted.settings.metric
    if fold is None and extra_metrics is not None:
        raise ValueError("extra_metrics are computed on test data. Pass data.")
    extra = [] if extra_metrics is None else scoring.scorers(fitted.settings, extra_metrics)
    test_metrics = {"score_test": metric, **{metric.name: metric for metric in extra}}
    if by is not None:
        check_choice("value for by", by, ("item", "window"))
    tested: Results = {}
    if fold is not None:
        # The fold gets a new request, so that each time is that of a real forecast.
        tested, seconds = scoring.forecast_each(
            forecaster, fitted.entries, fitted.pipelines.fold(fold)
        )
    if by is None:
        table = _totals(fitted)
        if fold is not None:
            # An ensemble's own time lacks the forecasts of its members, which were made before.
            seconds = {
                name: max(own, sum(seconds.get(member, 0) for member in fitted.members(name)))
                for name, own in seconds.items()
            }
            table.insert(0, "score_test", np.nan)
            table.insert(2, "pred_time_test", pd.Series(seconds, dtype=float))
            for column, scorer in test_metrics.items():
                scores = {k: scoring.score(fitted.settings, scorer, v) for k, v in tested.items()}
                table[column] = pd.Series(scores, dtype=float)
        table = table.sort_values(table.columns[0], ascending=False, kind="stable")
        results = _validated(fitted) if fold is None else tested
        table["p_value"] = _p_values(fitted, table.iloc[:, 0], results)
        table["significant"] = table["p_value"] < significance.SIGNIFICANCE_LEVEL
        table = table.reset_index()
    else:
        parts = [(tested, test_metrics), (_validated(fitted), {"score_val": metric})]
        table = _by_group(fitted, parts, by)
    if extra_info:
        table["hyperparameters"] = [hyperparameters(fitted, name) for name in table["model"]]
    return table


def plot_leaderboard(forecaster: Forecaster, fold: Fold | None) -> Figure:
    """Draw each model's score against its times, in which an ensemble includes its members."""
    fitted, board = forecaster.fitted, leaderboard(forecaster, fold)
    board["fit_time"] = [
        sum(fitted.entries[entry].fit_seconds for entry in {name, *fitted.members(name)})
        for name in board["model"]
    ]
    return plots.scores_against_time(board, fitted.settings.metric.name_with_sign)


def hyperparameters(fitted: Fitted, name: str) -> dict[str, Any]:
    """Return the settings of a model, with its defaults, or those of an ensemble."""
    entry = fitted.entries[name]
    if isinstance(entry, TrainedModel):
        return {**entry.candidate.kind.defaults, **entry.candidate.hyperparameters}
    return next((dict(plan.settings) for plan in fitted.ensemble_plans if plan.name == name), {})


def ensemble_weights(fitted: Fitted) -> dict[str, float]:
    """Return the weights of the best model if it is an ensemble, or else of the first ensemble."""
    chosen = fitted.ensembles.get(fitted.best) or next(iter(fitted.ensembles.values()), None)
    shares = {} if chosen is None else chosen.ensemble.blend.shares
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def _totals(fitted: Fitted) -> pd.DataFrame:
    """Tabulate what the fit has recorded of each model."""
    weights = ensemble_weights(fitted) or {fitted.best: 1.0}
    rows = {
        name: {
            "score_val": np.nan if entry.score is None else entry.score,
            "pred_time_val": sum(fitted.models[m].predict_seconds for m in fitted.members(name)),
            "fit_time_marginal": entry.fit_seconds,
            "fit_order": order,
            "weight": weights.get(name, np.nan if name in fitted.ensembles else 0.0),
        }
        for order, (name, entry) in enumerate(fitted.entries.items(), start=1)
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("model")


def _validated(fitted: Fitted) -> Results:
    """Return the forecasts of the fit's windows, for each model that has made them all."""
    folds = fitted.folds()
    return {
        name: fitted.presented(fitted.pipelines.replay(folds, entry.forecasts))
        for name, entry in fitted.entries.items()
        if 0 < len(entry.forecasts) == len(folds)
    }


def _p_values(fitted: Fitted, ranked: pd.Series, results: Results) -> pd.Series:
    """Test each model's gap to the first of the ``ranked`` scores."""
    scores = ranked[ranked.index.isin(results)].dropna()
    if len(scores) < 2:
        return pd.Series(dtype=float)
    best, top = scores.index[0], scores.iloc[0]
    if ranked.name == "score_val" and best in fitted.ensembles:
        # An ensemble has learnt its weights from these cells, which is no evidence for it.
        top = min(top, fitted.ensembles[best].cv_score or top)
    try:
        jackknife = significance.Jackknife.of(
            [results[name] for name in scores.index], fitted.settings.evaluator
        )
    except Exception as error:  # A user's metric may fail on a part of the series.
        log.warning(f"The gaps between the models could not be tested: {error!r}")
        return pd.Series(dtype=float)
    return pd.Series(significance.p_values(top - scores.to_numpy(), jackknife), scores.index)[1:]


def _by_group(
    fitted: Fitted, parts: Sequence[tuple[Results, Mapping[str, TimeSeriesScorer]]], by: str
) -> pd.DataFrame:
    """Return a row for each model and item, or for each model and window, the best first.

    Each of the ``parts`` holds some results, and the metrics for them by the names of their
    columns.
    """
    columns = {
        column: pd.concat(
            {name: result.scores([metric], by)[metric.name] for name, result in results.items()},
            names=["model"],
        )
        for results, metrics in parts
        for column, metric in metrics.items()
        if results
    }
    if not columns:
        raise ValueError("This predictor holds no validation windows of its own. Pass data.")
    table = pd.concat(columns, axis=1).reset_index()
    table["score_val"] = table.get("score_val", np.nan)
    if by == "window":
        table.insert(2, CUTOFF, table[by])
        table[by] = table[by].rank(method="dense").astype(int)
        place = table[by]
    else:  # The items keep the order of the training data, and any others follow.
        given = [] if fitted.history is None else fitted.history.ids
        items = pd.Index([*given, *table[ITEM_ID]], tupleize_cols=False)
        place = items.factorize()[0][len(given) :]
    order = np.lexsort((-table["score_val"], -table.get("score_test", table["score_val"]), place))
    table = table.iloc[order].reset_index(drop=True)
    return fitted.validator.decode(table) if by == "item" else table
