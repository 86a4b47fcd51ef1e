"""Compute every score: forecast validation windows, and compare with the actual values."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.core.lookup import positions_in
from forecastle.evaluation.evaluator import Evaluator
from forecastle.io import tables
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.metrics.array_metric import HoldoutLoss, scoring_on, works_on_arrays
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.transforms.pipeline import Forecasts, Request

CUTOFF = "cutoff"  # the last date that a forecast was made from


@dataclass(frozen=True, eq=False)
class ScoredCells:
    """One model's forecast of some folds, with a cell for each series, fold and step.

    ``table`` lists the cells, and every score is that of a group of them.
    """

    folds: Sequence[Fold]
    forecasts: tuple[Forecast, ...]

    @classmethod
    def of(cls, pairs: Iterable[tuple[Fold, Forecast]]) -> ScoredCells:
        pairs = list(pairs)
        return cls([fold for fold, _ in pairs], tuple(forecast for _, forecast in pairs))

    def __len__(self) -> int:
        return len(self.forecasts)

    def __iter__(self) -> Iterator[tuple[Fold, Forecast]]:
        return zip(self.folds, self.forecasts, strict=True)

    def own_series(self) -> ScoredCells:
        """Leave out the aggregates of a hierarchy."""
        if not any(fold.num_sums for fold in self.folds):
            return self
        return self.take([np.arange(len(fold) - fold.num_sums) for fold in self.folds])

    def take(self, series: Sequence[np.ndarray]) -> ScoredCells:
        """Keep these series of each fold, by their positions, and the folds that have any."""
        return self.of(
            (fold.take(rows), forecast.take(rows))
            for (fold, forecast), rows in zip(self, series, strict=True)
            if rows.size
        )

    def without(self, cells: Iterable[np.ndarray]) -> ScoredCells:
        """Leave the marked cells of each fold, ``[series, horizon]``, out of every score."""
        folds = [
            replace(fold, left_out=np.broadcast_to(fold.unscored | marks, fold.actual.shape))
            for fold, marks in zip(self.folds, cells, strict=True)
        ]
        return replace(self, folds=folds)

    def table(self) -> pd.DataFrame:
        """List the cells: the item, cutoff, timestamp and step, the actual value, the forecast."""
        return pd.concat([cell_table(*window) for window in self], ignore_index=True)

    def misses(self) -> pd.DataFrame:
        """List the observed cells, with the "error" and whether the interval "held" the value."""
        cells, names = self.table().dropna(), tables.forecast_columns(self.forecasts[0].levels)
        held = cells[TARGET].between(cells[names[1]], cells[names[-1]])
        return cells.assign(error=cells["mean"] - cells[TARGET], held=held)

    def score(self, evaluator: Evaluator, weights: np.ndarray | None = None) -> float:
        """Score the user's own series, without aggregates. Higher is better.

        The ``weights`` of the windows are by default those of ``window_weights``.
        """
        cells = self.own_series()
        with scoring(evaluator, cells.folds, weights) as score:
            return score(cells.forecasts)

    def scores(self, metrics: Sequence[TimeSeriesScorer], by: Any = None) -> pd.DataFrame:
        """Score the final forecasts in each group by each metric, and count the scored "values".

        ``by`` is "item", "step", "cutoff", "window", a static feature, a categorical Series that
        labels each item and timestamp, or None for one group of all cells. A window is labelled by
        its latest cutoff.
        """
        cells, levels, rows = self.own_series(), self.forecasts[0].levels, {}
        if is_labelled := isinstance(by, pd.Series):
            by, groups = by.name, cells._labelled(by)
        elif by != "item":
            groups = cells._groups(by)
            metrics = [metric.for_one_step() if by == "step" else metric for metric in metrics]
        elif all(map(works_on_arrays, metrics)):
            return self._item_scores(metrics)
        else:
            by, groups = ITEM_ID, self.grouped([fold.history.ids for fold in self.folds])
        for label, group in groups:
            counts = np.array([np.isfinite(fold.actual).sum() for fold in group.folds])
            weights = counts if is_labelled else None  # A label may be rare in some windows.
            scores = {m.name: group.score(Evaluator(m, levels), weights) for m in metrics}
            rows[label] = scores | {"values": counts.sum()}
        return pd.DataFrame.from_dict(rows, "index").rename_axis(by)

    def _groups(self, by: Hashable) -> Iterable[tuple[Any, ScoredCells]]:
        """Group the cells by step, cutoff, window or a static feature, or keep them together."""
        if by is None:
            return [(None, self)]
        if by == "step":
            steps = np.arange(self.folds[0].horizon)
            scored = steps[~np.vstack([fold.unscored for fold in self.folds]).all(0)]
            return ((step + 1, self.without([steps != step] * len(self))) for step in scored)
        return self.grouped([_labels(fold, by) for fold in self.folds])

    def _labelled(self, labels: pd.Series) -> Iterable[tuple[Any, ScoredCells]]:
        """Group the cells by the category that ``labels`` has for their item and timestamp."""
        codes = [
            labels.cat.codes.reindex(tables.future_index(fold.history, fold.horizon), fill_value=-1)
            .to_numpy()
            .reshape(fold.actual.shape)
            for fold in self.folds
        ]
        for code, label in enumerate(labels.cat.categories):
            if any((fold_codes == code).any() for fold_codes in codes):
                yield label, self.without(fold_codes != code for fold_codes in codes)

    def grouped(self, labels: Sequence[pd.Index]) -> Iterator[tuple[Any, ScoredCells]]:
        """Group the series by the label that each has in each window."""
        rows = [
            pd.Series(0, fold_labels).groupby(level=0, sort=False).indices for fold_labels in labels
        ]
        for label in labels[0].append(list(labels[1:])).unique().dropna():
            yield label, self.take([fold_rows.get(label, np.empty(0, int)) for fold_rows in rows])

    def _item_scores(self, metrics: Sequence[Any]) -> pd.DataFrame:
        """Score each series and aggregate with array operations, which is faster than a loop."""
        rows = pd.concat(
            pd.DataFrame(
                {m.name: m.sign * HoldoutLoss(m, fold, True).value(forecast) for m in metrics},
                fold.history.ids.rename(ITEM_ID),
            ).assign(values=np.isfinite(fold.actual).sum(1), steps=fold.held_out.lengths)
            for fold, forecast in self
        )
        steps, values = rows.pop("steps"), rows.pop("values")
        total, weight, values = (
            table.groupby(level=0, sort=False).sum()
            for table in (rows.mul(steps, axis=0), rows.notna().mul(steps, axis=0), values)
        )
        return (total / weight).assign(values=values)


def _labels(fold: Fold, by: Hashable) -> pd.Index:
    """Label each series of a fold by its cutoff, by the latest cutoff, or by a static feature."""
    cutoffs = fold.history.last_times()
    if by in (CUTOFF, "window"):
        return cutoffs if by == CUTOFF else pd.Index([cutoffs.max()]).repeat(len(fold))
    return pd.Index(pd.DataFrame(tables.static_table(fold.history))[by])


def cell_table(fold: Fold, forecast: Forecast) -> pd.DataFrame:
    """Tabulate the scored cells of one fold, with the columns of ``ScoredCells.table``."""
    history, horizon = fold.history, fold.horizon
    shown = forecast if fold.off_schedule is None else forecast.filled(fold.off_schedule, np.nan)
    table = tables.forecast_table(shown, tables.future_index(history, horizon)).reset_index()
    table.insert(1, CUTOFF, history.last_times().repeat(horizon))
    table.insert(3, "step", np.tile(np.arange(1, horizon + 1), len(history)))
    table.insert(4, TARGET, fold.actual.ravel())
    held = np.arange(horizon) < fold.held_out.lengths[:, None]
    return table[(held & ~fold.unscored).ravel()]


def cross_validate(models: Iterable[Forecasts], folds: Sequence[Fold]) -> ScoredCells:
    """Forecast each fold with its model. ``models`` may be a generator that refits on the way."""
    pairs = zip(folds, models, strict=False)
    return ScoredCells(folds, tuple(model(fold.request) for fold, model in pairs))


@dataclass(frozen=True, eq=False)
class Recorded:
    """A stand-in for a model that replays its stored forecast of these series."""

    ids: pd.Index
    forecast: Forecast

    def __call__(self, request: Request) -> Forecast:
        if request.panel.ids.equals(self.ids):
            return self.forecast
        return self.forecast.take(positions_in(self.ids, request.panel.ids))


def window_weights(folds: Sequence[Fold]) -> np.ndarray:
    """Weight the windows equally, except those that are short or have far fewer series."""
    steps = np.array([fold.held_out.lengths.max() for fold in folds], float)
    sizes = np.array([len(fold) for fold in folds])
    weights = steps * np.minimum(2 * sizes / sizes.max(), 1)
    return weights / weights.sum()


@contextlib.contextmanager
def scoring(
    evaluator: Evaluator, folds: Sequence[Fold], weights: np.ndarray | None = None
) -> Iterator[Callable[[Sequence[Forecast]], float]]:
    """Yield a function that scores a forecast of each fold, for a search that tries many."""
    valued = [k for k, fold in enumerate(folds) if not np.isnan(fold.actual).all()]
    shares = (window_weights(folds) if weights is None else weights)[valued]
    with contextlib.ExitStack() as stack:
        scorers = {k: stack.enter_context(scoring_on(evaluator.metric, folds[k])) for k in valued}

        def score(forecasts: Sequence[Forecast]) -> float:
            scores = np.array([scorers[k](evaluator.present(forecasts[k])) for k in valued])
            if not (defined := ~np.isnan(scores)).any():
                return np.nan
            return float(np.average(scores[defined], weights=shares[defined]))

        yield score
