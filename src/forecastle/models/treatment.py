"""Hyperparameters that every built-in model takes, since they only change what it is shown."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import fill_both_ways
from forecastle.core.panel import Panel, sample_series, spans
from forecastle.core.schema import Feature
from forecastle.errors import check_count


@dataclass(frozen=True)
class Treatment:
    disable_known_covariates: bool = False
    disable_past_covariates: bool = False
    disable_static_features: bool = False
    date_features: Sequence[str | Callable[[pd.DatetimeIndex], Any]] | None = None
    differences: Sequence[int] | None = None
    max_num_items: int | None = None
    use_fallback_model: bool = True

    def __post_init__(self) -> None:
        for lag in self.differences or ():
            check_count("A lag in differences", lag)
        for feature in self.date_features or ():
            if not callable(feature) and not isinstance(
                getattr(pd.DatetimeIndex, str(feature), None), property
            ):
                raise ValueError(
                    f'date_features takes functions, and names such as "month"; got {feature!r}.'
                )

    @property
    def hidden(self) -> set[str]:
        """The kinds of covariate that the model does not get."""
        kinds = {
            "known": self.disable_known_covariates,
            "past": self.disable_past_covariates,
            "static": self.disable_static_features,
        }
        return {kind for kind, disabled in kinds.items() if disabled}

    def to_learn(self, panel: Panel, seed: int) -> Panel:
        if self.max_num_items is not None:
            panel = panel.take(sample_series(len(panel), self.max_num_items, seed))
        return self.shown(panel, np.empty((len(panel), 0, panel.known.shape[1])))[0]

    def shown(self, panel: Panel, future: np.ndarray) -> tuple[Panel, np.ndarray]:
        for kind in self.hidden:
            emptied: dict[str, Any] = {kind: ()}
            matrix = {kind: getattr(panel, kind)[:, :0]}
            panel = replace(panel, schema=replace(panel.schema, **emptied), **matrix)
        future = future[..., : panel.known.shape[1]]
        if self.date_features:
            panel, future = self._with_dates(panel.compact(), future)
        for lag in self.differences or ():
            panel = _differenced(panel, lag)
        return panel, future

    def restored(self, forecast: Forecast, panel: Panel) -> Forecast:
        """From a forecast of the differences of ``panel`` to one of its values."""
        if not self.differences:
            return forecast
        lag, *rest = self.differences
        changes = replace(self, differences=rest).restored(forecast, _differenced(panel, lag))
        return _summed(changes, panel, lag)

    def _with_dates(self, panel: Panel, future: np.ndarray) -> tuple[Panel, np.ndarray]:
        def at(series: np.ndarray, steps: np.ndarray) -> np.ndarray:
            dates = pd.DatetimeIndex(
                panel.wall_time(series, steps).ravel().astype("datetime64[us]")
            )
            columns = [
                each(dates) if callable(each) else getattr(dates, each)
                for each in self.date_features or ()
            ]
            return np.array(columns, float).T.reshape(*steps.shape, len(columns))

        every = np.arange(len(panel))
        past = at(every.repeat(panel.lengths), spans(0 * every, panel.lengths)[:, None])[:, 0]
        added = tuple(Feature(f"date feature {k}") for k in range(past.shape[1]))
        schema = replace(panel.schema, known=panel.schema.known + added)
        return (
            replace(panel, known=np.hstack([panel.known, past]), schema=schema),
            np.dstack([future, at(every, panel.future_steps(future.shape[1]))]),
        )


NAMES = tuple(field.name for field in fields(Treatment))


def _differenced(panel: Panel, lag: int) -> Panel:
    """A series that is too short for any difference is taken not to change."""
    panel = panel.compact()
    changes = panel.lagged_changes(lag)
    changes[panel.end[panel.sum(~np.isnan(changes)) == 0] - 1] = 0
    return replace(panel, values=changes).trimmed()


def _summed(changes: Forecast, panel: Panel, lag: int) -> Forecast:
    """The errors of successive changes are taken to be independent."""
    last = np.nan_to_num(fill_both_ways(panel.tail(2 * lag))[:, lag:])
    mean, median = changes.mean.copy(), changes.median.copy()
    offsets = changes.quantiles - median[..., None]
    squares = offsets**2
    for step in range(mean.shape[1]):
        for point in (mean, median):
            point[:, step] += last[:, step] if step < lag else point[:, step - lag]
        squares[:, step] += squares[:, step - lag] if step >= lag else 0
    quantiles = median[..., None] + np.sign(np.subtract(changes.levels, 0.5)) * np.sqrt(squares)
    return changes.holding(mean, quantiles)
