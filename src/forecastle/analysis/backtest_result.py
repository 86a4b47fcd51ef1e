"""What a backtest gives: its forecasts, their scores beside those of rivals, and a picture."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecastle.analysis import plots, scoring
from forecastle.analysis.baselines import Baseline
from forecastle.analysis.rivals import CUTOFF, Rival
from forecastle.core.forecast import Forecast, with_median
from forecastle.core.holdout import Holdout
from forecastle.errors import DataError, check_choice
from forecastle.evaluation.backtest import Backtest
from forecastle.io import tables
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.validation import InputValidator
from forecastle.metrics.array_metric import scoring_on
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OURS = "Forecastle"
_GROUPS = 10  # of series, which are resampled with the windows; more would only cost time
_RESAMPLES, _INTERVAL = 1000, (0.025, 0.975)

Window = tuple[Holdout, Forecast]


class BacktestResult:
    """The result of ``TimeSeriesPredictor.backtest``. Under a hierarchy, of the user's series."""

    def __init__(
        self,
        settings: Settings,
        validator: InputValidator,
        backtest: Backtest,
        rivals: Mapping[str, Rival],
        paths: Sequence[np.ndarray],
    ) -> None:
        self._settings, self._validator, self._backtest = settings, validator, backtest
        self._paths, own = paths, backtest.own_series()
        self._windows = {OURS: own.presented(settings.evaluator)}
        axis, levels = own.holdouts[0].history.axis, with_median(settings.levels)
        seasonal = Baseline.seasonal(axis, settings.metric.seasonal_period)
        others: dict[str, Any] = {"Naive": Baseline(1), "SeasonalNaive": seasonal}
        for name in rivals.keys() & {OURS, *others}:
            raise ValueError(f'"{name}" names a row of the scores already. Choose another name.')
        for name, rival in (others | dict(rivals)).items():
            forecasts = (
                rival.forecast(each, levels).at_levels(settings.levels) for each in own.holdouts
            )
            self._windows[name] = list(zip(own.holdouts, forecasts, strict=True))
            if all(np.isnan(each.mean).all() for _, each in self._windows[name]):
                raise DataError(
                    f'The forecast "{name}" has no row for any item and date of the backtest.'
                )

    def __repr__(self) -> str:
        return f"BacktestResult of {len(self._windows[OURS])} windows\n{self.scores()}"

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each item, cutoff and step, with the actual "target", the mean and quantiles.

        The "cutoff" is the last date that the forecast was made from.
        """
        table = pd.concat([window_rows(*each) for each in self._windows[OURS]], ignore_index=True)
        return self._validator.by_target(table)

    @property
    def paths(self) -> dict[Any, TimeSeriesDataFrame]:
        """Each cutoff's result of ``sample_paths``, if ``backtest`` was given ``num_samples``."""
        if not self._paths:
            raise ValueError("This backtest drew no paths. Pass num_samples to backtest.")
        found = {}
        for (holdout, _), paths in zip(self._windows[OURS], self._paths, strict=True):
            index = tables.future_index(holdout.history, holdout.horizon, holdout.gap)
            table = pd.DataFrame(
                paths[: len(holdout), holdout.gap :].reshape(len(index), -1), index
            )
            found[tables.last_times(holdout.history).max()] = self._validator.by_target(wrap(table))
        return found

    def scores(self, metrics: scoring.Metrics = None, by: Hashable | None = None) -> pd.DataFrame:
        """A row for us, for each baseline and for each forecast in ``compare``. Higher is better.

        "value_added" is the share of a row's error, by the first metric, that our forecast saves
        on the values which both have. Without ``by``, it comes with a 95% interval from resampling
        the series and the windows. ``by`` is "item", "step", "cutoff" or a static feature.
        """
        chosen = scoring.scorers(self._settings, metrics)
        if by is None:
            return pd.DataFrame(self._compared(self._windows, chosen, interval=True)).set_index(
                "model"
            )
        groups = {
            label: self._compared(part, chosen, interval=False) for label, part in self._groups(by)
        }
        name = ITEM_ID if by == "item" else by
        rows = [{name: label, **row} for label, own in groups.items() for row in own]
        return pd.DataFrame(rows).set_index([name, "model"])

    def plot(self, item_ids: Sequence[Hashable] | None = None, max_num_item_ids: int = 4) -> Figure:
        """Draw series with the forecast from each cutoff, and its widest interval."""
        from matplotlib import pyplot

        last = self._windows[OURS][-1][0].full
        items = plots.choose_items(last.ids, item_ids, max_num_item_ids)
        observed = tables.panel_table(last.take(last.ids.isin(items)))
        rows = pd.concat(window_rows(*each) for each in self._windows[OURS])
        with plots.style():
            return plots.backtests(pyplot.figure, observed, rows, items)

    def _compared(
        self, windows: Mapping[str, list[Window]], metrics: list[TimeSeriesScorer], interval: bool
    ) -> list[dict[str, Any]]:
        rows = []
        for name, theirs in windows.items():
            shared = [replace(h, left_out=np.isnan(f.mean) | h.unscored) for h, f in theirs]
            own = [
                (h, f.holding(np.nan_to_num(f.mean), np.nan_to_num(f.quantiles)))
                for h, (_, f) in zip(shared, theirs, strict=True)
            ]
            row: dict[str, Any] = {"model": name, **{m.name: _score(m, own) for m in metrics}}
            row["values"] = sum(int(np.isfinite(each.actual).sum()) for each in shared)
            ours = [(h, f) for h, (_, f) in zip(shared, windows[OURS], strict=True)]
            errors = [_error(metrics[0], _score(metrics[0], each)) for each in (ours, own)]
            ratio = errors[0] / errors[1] if name != OURS and errors[1] else np.nan
            row["value_added"] = 1 - ratio
            if interval:
                high, low = ratio * (
                    _sampling_error(metrics[0], ours, own) if name != OURS else np.ones(2)
                )
                row |= {"value_added_low": 1 - low, "value_added_high": 1 - high}
            rows.append(row)
        return rows

    def _groups(self, by: Hashable) -> Iterator[tuple[Any, dict[str, list[Window]]]]:
        holdouts = [holdout for holdout, _ in self._windows[OURS]]
        features = holdouts[0].history.schema.names("static")
        check_choice("value for by", by, ["item", "step", CUTOFF, *features])
        if by == "step":
            for step in range(holdouts[0].gap, holdouts[0].horizon):
                others = np.arange(holdouts[0].horizon) != step
                yield (
                    step + 1,
                    {
                        name: [
                            (replace(h, left_out=np.tile(others, (len(h), 1))), f) for h, f in own
                        ]
                        for name, own in self._windows.items()
                    },
                )
            return
        labels = [pd.Index(_labels(each, by)) for each in holdouts]
        for label in labels[0].append(labels[1:]).unique().dropna():
            rows = [np.flatnonzero(each == label) for each in labels]
            yield (
                label,
                {
                    name: [
                        (h.take(r), f.take(r))
                        for (h, f), r in zip(own, rows, strict=True)
                        if r.size
                    ]
                    for name, own in self._windows.items()
                },
            )


def windows_of(result: BacktestResult) -> Backtest:
    """For the report."""
    return result._backtest


def _labels(holdout: Holdout, by: Hashable) -> Any:
    if by in ("item", CUTOFF):
        return holdout.history.ids if by == "item" else tables.last_times(holdout.history)
    return pd.DataFrame(tables.static_table(holdout.history))[by]


def window_rows(holdout: Holdout, forecast: Forecast) -> pd.DataFrame:
    history, horizon = holdout.history, holdout.horizon
    table = tables.window_table(forecast, history).reset_index()
    steps = np.tile(np.arange(1, horizon + 1), len(history))
    table.insert(1, CUTOFF, tables.last_times(history).repeat(horizon))
    table.insert(table.columns.get_loc(TIMESTAMP) + 1, "step", steps)
    table.insert(table.columns.get_loc("step") + 1, TARGET, holdout.actual.ravel())
    return table[(steps > holdout.gap) & (steps <= holdout.held_out.lengths.repeat(horizon))]


def _window_score(metric: TimeSeriesScorer, holdout: Holdout, forecast: Forecast) -> float:
    if np.isnan(holdout.actual).all():
        return np.nan
    with scoring_on(metric, holdout) as score:
        return score(forecast)


def _score(metric: TimeSeriesScorer, windows: Sequence[Window]) -> float:
    """The mean over the windows that have any value."""
    return float(pd.Series([_window_score(metric, *each) for each in windows], dtype=float).mean())


def _error(metric: TimeSeriesScorer, score: Any) -> Any:
    return np.abs(metric.sign * metric.optimum - score)


def _sampling_error(
    metric: TimeSeriesScorer, ours: list[Window], theirs: list[Window]
) -> np.ndarray:
    """Factors on the ratio of the errors, by a Bayesian bootstrap of windows and of series."""
    ids = ours[-1][0].history.ids
    count = min(len(ids), _GROUPS)
    errors = np.full((2, len(ours), count), np.nan)
    for side, windows in enumerate((ours, theirs)):
        for k, (holdout, forecast) in enumerate(windows):
            group = ids.get_indexer(holdout.history.ids) % count
            for g in np.unique(group):
                part = holdout.take(group == g), forecast.take(group == g)
                errors[side, k, g] = _error(metric, _window_score(metric, *part))
    errors = np.where(np.isfinite(errors).all(0), errors, 0)
    if np.count_nonzero(errors[1]) < 3 or not errors[0].any():
        return np.full(2, np.nan)
    random = np.random.default_rng(0)
    weights = [random.standard_exponential((_RESAMPLES, size)) for size in errors.shape[1:]]
    totals = np.einsum("bw,swg,bg->sb", weights[0], errors, weights[1], optimize=True)
    return np.quantile(totals[0] / totals[1], _INTERVAL) / (errors[0].sum() / errors[1].sum())
