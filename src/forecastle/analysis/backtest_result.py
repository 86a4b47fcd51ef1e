"""What a backtest gives: its forecasts, their scores beside those of baselines, and a picture."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecastle.analysis import plots, scoring
from forecastle.analysis.baselines import Comparison, lined_up
from forecastle.analysis.summary import table_html
from forecastle.core.panel import Panel
from forecastle.errors import DataError, check_choice
from forecastle.evaluation.cross_validation import CUTOFF, ScoredCells
from forecastle.evaluation.evaluator import Evaluator
from forecastle.evaluation.significance import SIGNIFICANCE_LEVEL, Jackknife
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.indexing import INDEX_NAMES
from forecastle.io.validation import InputValidator
from forecastle.metrics.point import BIAS
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OURS = "Forecastle"
_MAX_LABELS = 12  # A covariate with more values than a year has months is cut into bins.
_NUM_BINS = 4


class BacktestResult:
    """The result of ``TimeSeriesPredictor.backtest``. It reports your own series, no aggregates.

    Examples
    --------
    The examples of the methods continue from this one.

    >>> import pandas as pd
    >>> from forecastle import TimeSeriesPredictor
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> data = pd.DataFrame({"item_id": "shop", "timestamp": days, "target": 20 + days.dayofweek})
    >>> predictor = TimeSeriesPredictor(prediction_length=7, verbosity=0)
    >>> result = predictor.backtest(data, num_windows=2, hyperparameters={"Average": {}})
    >>> len(result.forecasts)
    14
    """

    def __init__(
        self,
        settings: Settings,
        validator: InputValidator,
        compared: Comparison,
        given: Mapping[str, pd.DataFrame],
        paths: Sequence[np.ndarray],
        panel: Panel,
    ) -> None:
        self._settings, self._validator, self._paths = settings, validator, paths
        self.cells = compared  # for the report
        self._panel = panel
        self._ours = ours = compared.ours.own_series()
        axis, baselines = validator.axis, compared.baselines
        season = axis.season_length
        self._models = {OURS: ours, "Naive": baselines[1], "SeasonalNaive": baselines[season]}
        # Weeks have no conventional season, so the year gets a row of its own.
        usual = season if season > 1 else round(max(axis.cycles, default=1))
        if (period := settings.metric.seasonal_period or usual) != season:
            self._models[f"SeasonalNaive_{period}"] = baselines[period]
        for name, member in compared.members.items():
            self._models[f"{name} (member)" if name in {*self._models, *given} else name] = member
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

    def _repr_html_(self) -> str:
        title = f"<strong>BacktestResult</strong> of {len(self._ours)} windows"
        return f"<p>{title}</p>{table_html(self.scores().reset_index())}"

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
        """Score our forecast beside the baselines, the members and those in ``compare``.

        Parameters
        ----------
        metrics
            One metric or a list. By default it is the predictor's own.
        by
            "item", "step", "cutoff", a static feature, or a known or past covariate. A numeric
            covariate with more than twelve values is cut into quartiles.

        Returns
        -------
        pandas.DataFrame
            A row for each model and group, with a column for each metric, in which higher is
            better. "values" counts the scored values. "value_added" is the share of a row's error,
            by the first metric, that our forecast saves on the values which both have. Without
            ``by``, "value_added_low" and "value_added_high" give its 95% interval.

        Raises
        ------
        ValueError
            If a metric or the value of ``by`` is unknown.

        Examples
        --------
        >>> result.scores("MAE")["MAE"].abs().round().to_dict()
        {'Forecastle': 2.0, 'Naive': 3.0, 'SeasonalNaive': 0.0}
        """
        chosen, rows = scoring.scorers(self._settings, metrics), {}
        first = chosen[0]
        groups = None if by is None else self._grouping(by)
        for name, model in self._models.items():
            theirs = model.own_series()
            ours = replace(theirs, forecasts=self._ours.forecasts)
            rows[name] = table = theirs.scores(chosen, groups)
            error = _error(first, table[first.name]) if name != OURS else np.nan
            our_error = _error(first, ours.scores([first], groups)[first.name])
            ratio = our_error / np.where(error, error, np.nan)
            table["value_added"] = 1 - ratio
            if by is None:
                margin = np.nan if name == OURS else _margin(first, ours, theirs)
                table["value_added_low"] = 1 - ratio * margin
                table["value_added_high"] = 1 - ratio / margin
        table = pd.concat(rows, names=["model"]).reset_index("model")
        # The models of a group are listed together. A compared forecast may lack some groups.
        table = table.iloc[np.argsort(table.index.factorize()[0], kind="stable")]
        table = self._validator.decode(table) if by == "item" else table
        return table.set_index("model", append=by is not None)

    def _grouping(self, by: Hashable) -> Any:
        """Check ``by``, and replace a covariate's name with the label of each row of the data."""
        schema = self._panel.schema
        whole_series = ["item", "step", CUTOFF, *schema.names("static")]
        check_choice("value for by", by, [*whole_series, *schema.names("known", "past")])
        if by in whole_series:
            return by
        values = pd.Series(tables.panel_table(self._panel)[by])
        if values.dtype.kind == "f" and values.nunique() > _MAX_LABELS:
            # The edges are those of the distinct values, so that a common one cannot merge bins.
            edges = np.quantile(values.dropna().unique(), np.linspace(0, 1, _NUM_BINS + 1))
            return pd.cut(values, edges, include_lowest=True)
        return values.astype("category")

    def plot(self, item_ids: Sequence[Hashable] | None = None, max_num_item_ids: int = 4) -> Figure:
        """Draw series with the forecast from each cutoff, and its widest interval.

        Parameters
        ----------
        item_ids
            The series to draw. By default they are the first ones.
        max_num_item_ids
            The most series to draw if ``item_ids`` is not given.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with a panel for each series.

        Raises
        ------
        ValueError
            If there is no series of a given id.

        Examples
        --------
        >>> figure = result.plot()
        """
        last = self._ours.folds[-1].full
        items = plots.choose_items(last.ids, item_ids, max_num_item_ids)
        observed = tables.panel_table(last.take(last.ids.isin(items)))
        return plots.backtests(observed, self._ours.table().set_index(INDEX_NAMES), items)


def _error(metric: TimeSeriesScorer, scores: Any) -> np.ndarray:
    """Return the distance of each score from a perfect one, or NaN if the metric has no optimum."""
    errors = metric.sign * metric.optimum - np.asarray(scores)
    return np.abs(errors) if isinstance(metric, BIAS) else np.where(errors < 0, np.nan, errors)


def _margin(metric: TimeSeriesScorer, ours: ScoredCells, theirs: ScoredCells) -> float:
    """Return the factor by which the ratio of the two errors may be too high or too low."""
    from scipy.special import stdtrit

    jackknife = Jackknife.of([ours, theirs], Evaluator(metric, ours.forecasts[0].levels))
    with np.errstate(all="ignore"):
        error, freedom = jackknife.uncertainty(
            lambda scores: np.log(np.divide(*_error(metric, scores)))
        )
        return float(np.exp(stdtrit(freedom, 1 - SIGNIFICANCE_LEVEL / 2) * error))
