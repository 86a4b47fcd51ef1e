"""The only way to a score: forecast some windows, and compare with what followed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast
from forecastle.core.holdout import Holdout
from forecastle.core.lookup import positions_in
from forecastle.core.schedule import off_schedule
from forecastle.evaluation.evaluator import Evaluator
from forecastle.io import tables
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.metrics.array_metric import HoldoutLoss, scoring_on, works_on_arrays
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.transforms.pipeline import Forecasts, Request

CUTOFF = "cutoff"  # the last date that a forecast was made from


@dataclass(frozen=True, eq=False)
class Fold:
    """A request, and what its forecast is compared with: the same series, then any aggregates."""

    request: Request
    holdout: Holdout


@dataclass(frozen=True, eq=False)
class ScoredCells:
    """One model's forecast of some windows, with a cell for each series, window and step.

    ``table`` lists the cells, and every score is that of a group of them.
    """

    holdouts: Sequence[Holdout]
    forecasts: tuple[Forecast, ...]
    own: Sequence[int]  # so many first series of each window are the user's, and no aggregates

    @classmethod
    def joined(cls, parts: Sequence[ScoredCells]) -> ScoredCells:
        return cls(
            [holdout for part in parts for holdout in part.holdouts],
            tuple(forecast for part in parts for forecast in part.forecasts),
            [count for part in parts for count in part.own],
        )

    def __len__(self) -> int:
        return len(self.forecasts)

    def __iter__(self) -> Iterator[tuple[Holdout, Forecast]]:
        return zip(self.holdouts, self.forecasts, strict=True)

    def presented(self, evaluator: Evaluator) -> ScoredCells:
        """Return the forecasts in the form that the user would have got them."""
        return replace(self, forecasts=tuple(map(evaluator.present, self.forecasts)))

    def own_series(self) -> ScoredCells:
        if [len(each) for each in self.holdouts] == list(self.own):
            return self
        return self.take([np.arange(count) for count in self.own])

    def take(self, series: Sequence[np.ndarray]) -> ScoredCells:
        """Keep these series of each window, by their positions, and the windows that have any."""
        kept = [(h.take(s), f.take(s)) for (h, f), s in zip(self, series, strict=True) if s.size]
        return ScoredCells(
            [h for h, _ in kept], tuple(f for _, f in kept), [len(h) for h, _ in kept]
        )

    def without(self, cells: Iterable[np.ndarray]) -> ScoredCells:
        """Leave the marked cells of each window, ``[series, horizon]``, out of every score."""
        holdouts = [
            replace(
                holdout, left_out=np.broadcast_to(holdout.unscored | marks, holdout.actual.shape)
            )
            for holdout, marks in zip(self.holdouts, cells, strict=True)
        ]
        return replace(self, holdouts=holdouts)

    def table(self) -> pd.DataFrame:
        """List the cells: the item, cutoff, timestamp and step, the actual value, the forecast."""
        return pd.concat([_cells(*each) for each in self], ignore_index=True)

    def misses(self) -> pd.DataFrame:
        """List the cells that have a value, with the "error" and whether the interval "held"."""
        cells, names = self.table().dropna(), tables.forecast_columns(self.forecasts[0].levels)
        held = cells[TARGET].between(cells[names[1]], cells[names[-1]])
        return cells.assign(error=cells["mean"] - cells[TARGET], held=held)

    def score(self, evaluator: Evaluator) -> float:
        """Score the user's own series. Higher is better."""
        own = self.own_series()
        with scoring(evaluator, own.holdouts) as score:
            return score(own.forecasts)

    def scores(self, metrics: Sequence[TimeSeriesScorer], by: Hashable = None) -> pd.DataFrame:
        """Score presented forecasts by each metric, and count the "values", in each group.

        ``by`` is "item", "step", "cutoff", a static feature, or None for one group of all cells.
        """
        if by == "item" and all(map(works_on_arrays, metrics)):
            return self._item_scores(metrics)
        if by == "step":
            metrics = [each.for_one_step() for each in metrics]
        levels, rows = self.forecasts[0].levels, {}
        for label, group in self._groups(by):
            rows[label] = {each.name: group.score(Evaluator(each, levels)) for each in metrics}
            rows[label]["values"] = sum(np.isfinite(h.actual).sum() for h, _ in group.own_series())
        return pd.DataFrame.from_dict(rows, "index").rename_axis(ITEM_ID if by == "item" else by)

    def _groups(self, by: Hashable) -> Iterable[tuple[Any, ScoredCells]]:
        own = self if by == "item" else self.own_series()
        if by is None:
            return [(None, own)]
        if by == "step":
            steps = np.arange(own.holdouts[0].horizon)
            scored = steps[~np.vstack([each.unscored for each in own.holdouts]).all(0)]
            return ((step + 1, own.without([steps != step] * len(own))) for step in scored)
        return own.grouped([_labels(each, by) for each in own.holdouts])

    def grouped(self, labels: Sequence[pd.Index]) -> Iterator[tuple[Any, ScoredCells]]:
        """Group the series by the label that each has in each window."""
        for label in labels[0].append(list(labels[1:])).unique().dropna():
            yield label, self.take([np.flatnonzero(each == label) for each in labels])

    def _item_scores(self, metrics: Sequence[Any]) -> pd.DataFrame:
        """Give the scores of ``_groups("item")`` for all items at once."""
        rows = pd.concat(
            pd.DataFrame(
                {m.name: m.sign * HoldoutLoss(m, holdout, True).value(forecast) for m in metrics},
                holdout.history.ids.rename(ITEM_ID),
            ).assign(values=np.isfinite(holdout.actual).sum(1), steps=holdout.held_out.lengths)
            for holdout, forecast in self
        )
        steps, values = rows.pop("steps"), rows.pop("values")
        total, weight, values = (
            each.groupby(level=0, sort=False).sum()
            for each in (rows.mul(steps, axis=0), rows.notna().mul(steps, axis=0), values)
        )
        return (total / weight).assign(values=values)


def _labels(holdout: Holdout, by: Hashable) -> pd.Index:
    if by in ("item", CUTOFF):
        return holdout.history.ids if by == "item" else holdout.history.last_times()
    return pd.Index(pd.DataFrame(tables.static_table(holdout.history))[by])


def _cells(holdout: Holdout, forecast: Forecast) -> pd.DataFrame:
    history, horizon = holdout.history, holdout.horizon
    shown = forecast.filled(off_schedule(history, 0, horizon), np.nan)
    table = tables.forecast_table(shown, tables.future_index(history, horizon)).reset_index()
    table.insert(1, CUTOFF, history.last_times().repeat(horizon))
    table.insert(3, "step", np.tile(np.arange(1, horizon + 1), len(history)))
    table.insert(4, TARGET, holdout.actual.ravel())
    held = np.arange(horizon) < holdout.held_out.lengths[:, None]
    return table[(held & ~holdout.unscored).ravel()]


def cross_validate(models: Iterable[Forecasts], folds: Sequence[Fold]) -> ScoredCells:
    """Forecast each fold with its model. ``models`` may be a generator that refits on the way."""
    pairs = zip(folds, models, strict=False)
    forecasts = tuple(model(fold.request) for fold, model in pairs)
    return ScoredCells([f.holdout for f in folds], forecasts, [len(f.request.panel) for f in folds])


@dataclass(frozen=True, eq=False)
class Recorded:
    """Stands in for a model whose forecast of these series was kept."""

    ids: pd.Index
    forecast: Forecast

    def __call__(self, request: Request) -> Forecast:
        if request.panel.ids.equals(self.ids):
            return self.forecast
        return self.forecast.take(positions_in(self.ids, request.panel.ids))


def window_weights(holdouts: Sequence[Holdout]) -> np.ndarray:
    """Windows count alike, unless one is shorter than the horizon or has far fewer series."""
    steps = np.array([each.held_out.lengths.max() for each in holdouts], float)
    sizes = np.array([len(each) for each in holdouts])
    weights = steps * np.minimum(2 * sizes / sizes.max(), 1)
    return weights / weights.sum()


@contextlib.contextmanager
def scoring(
    evaluator: Evaluator, holdouts: Sequence[Holdout]
) -> Iterator[Callable[[Sequence[Forecast]], float]]:
    """Yield a function that scores a forecast of each holdout, for a search that tries many."""
    valued = [k for k, each in enumerate(holdouts) if not np.isnan(each.actual).all()]
    weights = window_weights(holdouts)[valued]
    with contextlib.ExitStack() as stack:
        scorers = {
            k: stack.enter_context(scoring_on(evaluator.metric, holdouts[k])) for k in valued
        }

        def score(forecasts: Sequence[Forecast]) -> float:
            scores = np.array([scorers[k](evaluator.present(forecasts[k])) for k in valued])
            if not (defined := ~np.isnan(scores)).any():
                return np.nan
            return float(np.average(scores[defined], weights=weights[defined]))

        yield score
