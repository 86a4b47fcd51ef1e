"""Permutation importance: how much the score falls when a forecast has to do without a feature."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.analysis import scoring
from forecastle.analysis.usual import UsualValues, commonest
from forecastle.core.panel import Panel, sample_series
from forecastle.errors import check_choice, check_count
from forecastle.evaluation import splits
from forecastle.metrics.registry import MetricLike
from forecastle.resources import Deadline
from forecastle.serving.forecaster import Forecaster

_KINDS = ("static", "known", "past")


@dataclass(frozen=True)
class Experiment:
    """The checked options of ``TimeSeriesPredictor.feature_importance``."""

    method: str = "permutation"
    series: int = 50
    rounds: int = 5
    seed: int = 123
    relative: bool = False
    confidence: float | None = 0.99

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("permutation", "naive"))
        check_count("subsample_size", self.series)
        check_count("num_iterations", self.rounds)
        if self.confidence is not None and not 0.5 < self.confidence < 1:
            raise ValueError(f"confidence_level must lie between 0.5 and 1, got {self.confidence}.")


def feature_importance(
    forecaster: Forecaster,
    panel: Panel,
    name: str,
    metric: MetricLike | None,
    features: Iterable[Hashable] | None,
    experiment: Experiment,
    deadline: Deadline,
) -> pd.DataFrame:
    """Return each feature's mean fall in the score, over rounds on samples of the series."""
    fitted, schema = forecaster.fitted, panel.schema
    places = {f: (kind, k) for kind in _KINDS for k, f in enumerate(schema.names(kind))}
    given = [*fitted.validator.given_static, *schema.names("known", "past")]
    wanted = list(given if features is None else features)
    for feature in wanted:
        check_choice("feature", feature, places)
    unused = fitted.unused_covariates(name)
    # A sample of series does not add up to anything, so no aggregates are built.
    forecaster = Forecaster(replace(fitted, settings=fitted.settings.for_single_series()))
    scorer = scoring.scorers(fitted.settings, metric)[0]
    horizon = fitted.settings.horizon
    panel = scoring.hold_out(panel, fitted.settings).full

    def score(sample: Panel) -> float:
        with log.verbosity(0):
            result = forecaster.backtest(name, [splits.last_steps(sample, horizon)], False)
        return scoring.score(fitted.settings, scorer, result)

    random, rounds = np.random.default_rng(experiment.seed), []
    with log.progress("Shuffling features", experiment.rounds) as advance:
        for number in range(experiment.rounds if wanted else 0):
            chosen = sample_series(len(panel), experiment.series, experiment.seed + number)
            sample = panel.take(chosen).compact()
            intact, falls = score(sample), dict.fromkeys(wanted, 0.0)
            for feature in (name for name in wanted if name not in unused):
                falls[feature] = intact - score(
                    _without_feature(sample, *places[feature], horizon, experiment.method, random)
                )
            rounds.append(pd.Series(falls) / (abs(intact) or 1 if experiment.relative else 1))
            advance()
            if deadline.passed:
                break
    table = _statistics(pd.DataFrame(rounds, columns=wanted, dtype=float), experiment.confidence)
    table["used"] = ~table.index.isin(unused)
    return table.sort_values("importance", ascending=False, kind="stable")


def _without_feature(
    panel: Panel, kind: str, column: int, horizon: int, method: str, random: np.random.Generator
) -> Panel:
    """Shuffle a feature within each series, or across them if it is constant in each.

    A known covariate that varies keeps its history. The models then still learn its effect, and
    only lack its true values over the horizon.
    """
    matrix, feature = getattr(panel, kind).copy(), getattr(panel.schema, kind)[column]
    rows = np.flatnonzero(~np.isnan(matrix[:, column]))
    values = matrix[rows, column]
    series = rows if kind == "static" else np.searchsorted(panel.end, rows, side="right")
    varies = ((np.diff(values) != 0) & (np.diff(series) == 0)).any()
    if method == "permutation":
        values = values[np.lexsort((random.random(len(rows)), series * varies))]
    elif varies:
        values = UsualValues.of(panel, kind, feature.name, 0, 0).typical[series, 0]
    elif rows.size:
        values[:] = np.median(values) if feature.categories is None else commonest(values[None])
    is_replaced = rows >= panel.end[series] - horizon if varies and kind == "known" else rows >= 0
    matrix[rows[is_replaced], column] = values[is_replaced]
    return replace(panel, **{kind: matrix})


def _statistics(rounds: pd.DataFrame, confidence: float | None) -> pd.DataFrame:
    """Summarise the falls ``[round, feature]`` by their mean and a t interval around it."""
    table = pd.DataFrame({"importance": rounds.mean(), "stdev": rounds.std(), "n": rounds.count()})
    if confidence is not None:
        from scipy import stats

        reach = (
            stats.t.ppf((1 + confidence) / 2, table["n"] - 1) * table["stdev"] / table["n"] ** 0.5
        )
        table[f"p{100 * confidence:g}_low"] = table["importance"] - reach
        table[f"p{100 * confidence:g}_high"] = table["importance"] + reach
    return table
