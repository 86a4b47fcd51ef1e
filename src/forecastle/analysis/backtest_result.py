"""What a backtest gives: its forecasts, their scores beside those of baselines, and a picture."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecastle.analysis import plots, scoring
from forecastle.analysis.baselines import Compared, lined_up
from forecastle.errors import DataError, check_choice
from forecastle.evaluation.cross_validation import CUTOFF, ScoredCells
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.validation import InputValidator
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OURS = "Forecastle"
_GROUPS = 10  # of series, which are resampled with the windows; more would only cost time
_RESAMPLES = 1000
_INTERVAL = (0.025, 0.975)


class BacktestResult:
    """The result of ``TimeSeriesPredictor.backtest``. It reports your own series, no aggregates."""

    def __init__(
        self,
        settings: Settings,
        validator: InputValidator,
        compared: Compared,
        given: Mapping[str, pd.DataFrame],
        paths: Sequence[np.ndarray],
    ) -> None:
        self._settings, self._validator, self._paths = settings, validator, paths
        self.cells = compared  # for the report
        self._ours = ours = compared.ours.own_series()
        season, cycles = validator.axis.season_length, validator.axis.cycles
        self._models = {OURS: ours, "Naive": compared.baselines[1]}
        self._models["SeasonalNaive"] = compared.baselines[season]
        # Weeks have no conventional season, so the year gets a row of its own.
        period = settings.metric.seasonal_period or (round(cycles[-1]) if cycles else 1)
        if period != season and (season == 1 or settings.metric.seasonal_period):
            self._models[f"SeasonalNaive_{period}"] = compared.baselines[period]
        for name, table in given.items():
            if name in self._models:
                raise ValueError(
                    f'"{name}" names a row of the scores already. Choose another name.'
                )
            self._models[name] = theirs = lined_up(table, ours)
            if all(fold.unscored.all() for fold in theirs.folds):
                raise DataError(
                    f'The forecast "{name}" has no row for any item and date of the backtest.'
                )

    def __repr__(self) -> str:
        return f"BacktestResult of {len(self._ours)} windows\n{self.scores()}"

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each item, cutoff and step, with the actual "target", the mean and quantiles.

        The "cutoff" is the last date that the forecast was made from.
        """
        return self._validator.decode(self._ours.table())

    @property
    def paths(self) -> dict[Any, TimeSeriesDataFrame]:
        """Each cutoff's result of ``sample_paths``, if ``backtest`` was given ``num_samples``."""
        if not self._paths:
            raise ValueError("This backtest drew no paths. Pass num_samples to backtest.")
        found = {}
        for (fold, _), paths in zip(self._ours, self._paths, strict=True):
            table = self._settings.problem.tabulate(fold.history, paths[: len(fold)], None)
            found[fold.history.last_times().max()] = self._validator.decode(table)
        return found

    def scores(self, metrics: scoring.Metrics = None, by: Hashable | None = None) -> pd.DataFrame:
        """A row for us, for each baseline and for each forecast in ``compare``. Higher is better.

        "value_added" is the share of a row's error, by the first metric, that our forecast saves
        on the values which both have. Without ``by``, it comes with a 95% interval from resampling
        the series and the windows. ``by`` is "item", "step", "cutoff" or a static feature.
        """
        chosen, rows = scoring.scorers(self._settings, metrics), {}
        if by is not None:
            features = self._validator.schema.names("static")
            check_choice("value for by", by, ["item", "step", CUTOFF, *features])
        for name, model in self._models.items():
            theirs = model.own_series()
            ours = replace(theirs, forecasts=self._ours.forecasts)
            table = theirs.scores(chosen, by)
            rows[name] = table = self._validator.decode(table) if by == "item" else table
            error = _error(chosen[0], table) if name != OURS else np.nan
            ratio = _error(chosen[0], ours.scores(chosen[:1], by)) / np.where(error, error, np.nan)
            table["value_added"] = 1 - ratio
            if by is None:
                low, high = _sampling_error(chosen[0], ours, theirs) if name != OURS else (1, 1)
                table["value_added_low"], table["value_added_high"] = (
                    1 - ratio * high,
                    1 - ratio * low,
                )
        table = pd.concat(rows, names=["model"])
        if by is None:
            return table.droplevel(1)
        return table.swaplevel().iloc[np.arange(len(table)).reshape(len(rows), -1).T.ravel()]

    def plot(self, item_ids: Sequence[Hashable] | None = None, max_num_item_ids: int = 4) -> Figure:
        """Draw series with the forecast from each cutoff, and its widest interval."""
        last = self._ours.folds[-1].full
        items = plots.choose_items(last.ids, item_ids, max_num_item_ids)
        observed = tables.panel_table(last.take(last.ids.isin(items)))
        with plots.style():
            return plots.backtests(observed, self._ours.table(), items)


def _error(metric: TimeSeriesScorer, scores: pd.DataFrame) -> np.ndarray:
    return np.abs(metric.sign * metric.optimum - scores[metric.name].to_numpy())


def _sampling_error(metric: TimeSeriesScorer, ours: ScoredCells, theirs: ScoredCells) -> np.ndarray:
    """Return factors on the ratio of the errors, by a Bayesian bootstrap of windows and series."""
    ids = ours.folds[-1].history.ids
    count = min(len(ids), _GROUPS)
    groups = [
        pd.Index(k * count + ids.get_indexer(h.history.ids) % count)
        for k, (h, _) in enumerate(ours)
    ]
    flat = np.full((2, len(ours) * count), np.nan)
    for side, model in enumerate((ours, theirs)):
        for group, part in model.grouped(groups):
            (flat[side, group],) = _error(metric, part.scores([metric]))
    errors = np.where(np.isfinite(flat).all(0), flat, 0).reshape(2, len(ours), count)
    if np.count_nonzero(errors[1]) < 3 or not errors[0].any():
        return np.full(2, np.nan)
    random = np.random.default_rng(0)
    weights = [random.standard_exponential((_RESAMPLES, size)) for size in errors.shape[1:]]
    totals = np.einsum("bw,swg,bg->sb", weights[0], errors, weights[1], optimize=True)
    return np.quantile(totals[0] / totals[1], _INTERVAL) / (errors[0].sum() / errors[1].sum())
