"""One call of ``predict``, ``sample_paths`` or ``predict_total``: tables in, a table out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.forecast import Levels, with_median
from forecastle.core.panel import Panel
from forecastle.errors import DataError, check_count, some
from forecastle.fitted import Fitted
from forecastle.io import columns, indexing, limits, tables, warnings
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.serving import totals
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.paths import Joint
from forecastle.settings import Settings, checked_horizon, checked_levels
from forecastle.transforms.pipeline import Request


@dataclass(frozen=True, eq=False)
class Call:
    """The arguments that all three share, read and checked."""

    forecaster: Forecaster
    panel: Panel
    known_covariates: Any
    name: str
    horizon: int
    levels: Levels

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        data: Any,
        known_covariates: Any = None,
        model: str | None = None,
        new_items: Any = None,
        horizon: Any = None,
        levels: Any = None,
    ) -> Call:
        """The data, the horizon and the levels are those of the fit, unless they are given."""
        fitted, settings = forecaster.fitted, forecaster.fitted.settings
        horizon = settings.horizon if horizon is None else checked_horizon(horizon)
        levels = settings.levels if levels is None else checked_levels(levels)
        if data is None:
            panel = fitted.stored_history()
        else:
            warnings.note_cut_history(panel := fitted.validator.panel(data), fitted.history)
        if new_items is not None:
            panel = _with_new_items(fitted, panel, indexing.to_pandas(new_items))
        limits.check_forecast_size(len(panel), horizon, len(levels))
        warnings.note_early_ends(panel, horizon)
        warnings.note_future_rows(panel)
        return cls(forecaster, panel, known_covariates, fitted.resolve(model), horizon, levels)

    def request(self, use_cache: bool = True) -> Request:
        """The fit's levels are always among its own, so that asking for others moves no mean."""
        fitted = self.forecaster.fitted
        _note_unvalidated(fitted.settings, self.horizon, self.levels)
        future = fitted.validator.future(self.panel, self.known_covariates, self.horizon)
        warnings.note_broken_future(self.panel, future)
        request = Request(self.panel, future, with_median(self.levels + fitted.settings.levels))
        return self.forecaster.remembered(request) if use_cache else request

    def forecast_table(
        self, use_cache: bool = True, seed: int | None = None
    ) -> TimeSeriesDataFrame:
        forecast = self.forecaster.forecast(self.name, self.request(use_cache), seed)
        shown = replace(self.forecaster.fitted.settings.evaluator, levels=self.levels)
        index = tables.future_index(self._expanded, self.horizon)
        return self._labelled(tables.forecast_table(shown.present(forecast), index))

    def path_table(self, count: int, seed: int | None) -> TimeSeriesDataFrame:
        count, fitted = check_count("num_samples", count), self.forecaster.fitted
        seed = fitted.seed if seed is None else check_count("random_seed", seed, least=0)
        samples = self._joint(count).sample(count, seed)
        index = tables.future_index(self._expanded, self.horizon)
        table = pd.DataFrame(samples.reshape(len(index), count), index, copy=False)
        return self._labelled(wrap(table))

    def total_table(self, steps: int | None, freq: Any) -> TimeSeriesDataFrame:
        spans = totals.spans_of(self._expanded, self.horizon, steps, freq)
        joint, seed = self._joint(len(self.levels)), self.forecaster.fitted.seed
        return self._labelled(totals.total_table(joint, spans, self.levels, seed))

    @cached_property
    def _expanded(self) -> Panel:
        return self.forecaster.fitted.expand(self.panel)

    def _joint(self, columns: int) -> Joint:
        limits.check_forecast_size(len(self._expanded), self.horizon, columns)
        limits.check_forecast_size(4, self.horizon, self.horizon)  # the steps' correlations
        if with_median(self.forecaster.fitted.settings.levels) == (0.5,):
            raise ValueError(
                "The predictor forecasts only the median, which says nothing of the spread. Fit it "
                "with more quantile_levels."
            )
        request = self.request()
        return Joint.of(
            self.forecaster.fitted, request, self.forecaster.forecast(self.name, request)
        )

    def _labelled(self, table: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
        """With the static features of aggregates or of an id's parts, and with any cold starts."""
        fitted = self.forecaster.fitted
        if fitted.settings.hierarchy is not None or fitted.validator.id_parts:
            table = wrap(table, tables.static_table(self._expanded))
        if new := self.panel.ids[fitted.neighbours.new_series(self.panel)].tolist():
            table.attrs["cold_start"] = new
            log.warning(
                f"{len(new):,} series have little or no history, and are forecast from the early "
                f'values of other series: {some(new)}. attrs["cold_start"] lists them.'
            )
        return table


def _note_unvalidated(settings: Settings, horizon: int, levels: Levels) -> None:
    if horizon > settings.horizon:
        log.warning(
            f"The models were validated on {settings.horizon} steps, so the other "
            f"{horizon - settings.horizon} are untested. Fit with a longer prediction_length to "
            "test them."
        )
    validated = with_median(settings.levels)
    if beyond := [level for level in levels if not validated[0] <= level <= validated[-1]]:
        log.warning(
            f"The quantile levels {some(beyond)} lie beyond those that were validated, "
            f"{validated[0]} to {validated[-1]}."
        )


def _with_new_items(fitted: Fitted, panel: Panel, static: pd.DataFrame) -> Panel:
    """Add series of one missing value, which end where the latest series does."""
    if named := columns.by_usual_name(static.columns, columns.ID_NAMES):
        static = static.set_index(named[0])
    static = indexing.index_static(static.rename_axis(columns.ITEM_ID), static.index.unique(), None)
    if present := panel.ids.intersection(static.index).tolist():
        raise DataError(f"new_items names {some(present)}, which the data holds already.")
    count, rows = len(static), len(panel.values)
    latest = int(panel.stop.argmax())
    start = panel.start[latest] + (panel.lengths[latest] - 1) * panel.axis.step
    flat: dict[str, Any] = {
        name: np.concatenate([array, np.full((count, *array.shape[1:]), np.nan)])
        for name, array in (("values", panel.values), ("known", panel.known), ("past", panel.past))
    }
    return replace(
        panel,
        ids=panel.ids.append(static.index),
        static=np.vstack([panel.static, fitted.validator.static(static, static.index)]),
        begin=np.append(panel.begin, rows + np.arange(count)),
        end=np.append(panel.end, rows + np.arange(count) + 1),
        start=np.append(panel.start, np.full(count, start)),
        anchor=np.append(panel.anchor, np.full(count, panel.anchor[latest])),
        **flat,
    )
