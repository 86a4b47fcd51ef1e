"""One call of ``predict``, ``sample_paths`` or ``predict_total``: tables in, a table out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.forecast import Forecast, Levels, with_median
from forecastle.core.panel import Panel
from forecastle.core.targets import labels
from forecastle.errors import check_count, some
from forecastle.fitted import Fitted
from forecastle.io import indexing, limits, tables, warnings
from forecastle.io.columns import TARGET
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.future_rows import split_plan
from forecastle.io.lifecycle import Lifecycle
from forecastle.io.origins import VERSION, origin_attrs
from forecastle.problem import Problem
from forecastle.serving import totals
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.history import history_and_future
from forecastle.serving.new_items import with_coming_items, with_new_items
from forecastle.serving.paths import JointDistribution
from forecastle.settings import Settings, checked_levels
from forecastle.transforms.pipeline import Request


@dataclass(frozen=True, eq=False)
class Call:
    """The checked arguments of a call for a forecast, for paths or for totals."""

    forecaster: Forecaster
    panel: Panel
    known_covariates: Any
    name: str
    problem: Problem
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
        lifecycle: Any = None,
    ) -> Call:
        """Read the arguments. The data, the horizon and the levels default to those of the fit."""
        if lifecycle is not None:
            settings = replace(forecaster.fitted.settings, lifecycle=Lifecycle.checked(lifecycle))
            forecaster = forecaster.with_settings(settings)
        fitted, settings = forecaster.fitted, forecaster.fitted.settings
        problem = settings.problem_of(horizon)
        levels = settings.levels if levels is None else checked_levels(levels)
        panel, known_covariates = history_and_future(fitted, data, known_covariates)
        if new_items is not None:
            panel = with_new_items(fitted, panel, indexing.to_pandas(new_items))
        if settings.lifecycle is not None:
            panel = with_coming_items(fitted, panel, settings.lifecycle)
        limits.check_forecast_size(len(panel), problem.horizon.steps, len(levels))
        warnings.note_early_ends(panel, problem.horizon.steps)
        return cls(forecaster, panel, known_covariates, fitted.resolve(model), problem, levels)

    @property
    def fitted(self) -> Fitted:
        return self.forecaster.fitted

    @property
    def horizon(self) -> int:
        return self.problem.horizon.steps

    def request(self, use_cache: bool = True) -> Request:
        """Return the request, or an equal one from the cache together with its results."""
        return self.forecaster.remembered(self._request) if use_cache else self._request

    @cached_property
    def _request(self) -> Request:
        """The request, which includes the fit's levels so that other levels move no mean."""
        _note_unvalidated(self.fitted.settings, self.horizon, self.levels)
        future = self.fitted.validator.future(
            self.panel, self.known_covariates, self.problem.horizon
        )
        warnings.note_broken_future(self.panel, future[:, self.problem.horizon.shown])
        return Request(self.panel, future, with_median(self.levels + self.fitted.settings.levels))

    def shown(self, request: Request, seed: int | None = None) -> Forecast:
        """Forecast at the levels that were asked for, with NaN outside each series' schedule."""
        forecast = self.forecaster.forecast(self.name, request, seed)
        forecast = replace(self.fitted.settings.evaluator, levels=self.levels).present(forecast)
        return forecast.filled(self.fitted.pipelines.off_schedule(request), np.nan)

    def forecast_table(
        self, use_cache: bool = True, seed: int | None = None
    ) -> TimeSeriesDataFrame:
        forecast = self.shown(self.request(use_cache), seed)
        table = self.table(forecast.columns, tables.forecast_columns(self.levels))
        # A ``ForecastLog`` records these with the rows.
        target = str(self.fitted.validator.schema.target)
        table.attrs |= {VERSION: self.fitted.stamp, TARGET: target, **origin_attrs(self._ends)}
        return table

    def table(self, cells: np.ndarray, columns: Any = None) -> TimeSeriesDataFrame:
        """Turn ``cells [series, step, column]`` into the table that the user gets."""
        return self._labelled(self.problem.tabulate(self._ends, cells, columns))

    def path_table(self, count: int, seed: int | None) -> TimeSeriesDataFrame:
        count = check_count("num_samples", count)
        seed = self.fitted.seed if seed is None else check_count("random_seed", seed, least=0)
        samples = (joint := self._joint(count)).sample(count, seed)
        samples[joint.off_schedule] = np.nan
        return self.table(samples)

    def total_table(self, steps: int | None, freq: Any) -> TimeSeriesDataFrame:
        return self._labelled(self.totals(steps, freq, np.arange(len(self._ends))))

    def totals(self, steps: int | None, freq: Any, series: np.ndarray) -> TimeSeriesDataFrame:
        """Sum the forecasts of the series and aggregates at these positions."""
        spans = totals.spans_of(self._ends.take(series), self.problem.horizon, steps, freq)
        spans = [replace(span, series=series[span.series]) for span in spans]
        joint, recorded = (
            self._joint(len(self.levels)),
            self.fitted.preprocessor.recorded(self.panel),
        )
        return totals.total_table(joint, recorded, spans, self.levels, self.fitted.seed)

    def future_rows(self) -> pd.DataFrame:
        rows = self.problem.future_index(self.panel).to_frame(index=False)
        rows = self.fitted.validator.decode(rows)
        return rows[indexing.INDEX_NAMES].drop_duplicates(ignore_index=True)

    @cached_property
    def expanded(self) -> Panel:
        return self.problem.index(self._request).expand(self.panel)

    @cached_property
    def _ends(self) -> Panel:
        """The last step of each series and aggregate, which is all that labels a forecast."""
        return self.problem.index(self._request).expand(self.panel.last(1))

    def _joint(self, columns: int) -> JointDistribution:
        limits.check_paths_size(len(self._ends), self.horizon, columns)
        if with_median(self.fitted.settings.levels) == (0.5,):
            raise ValueError(
                "The predictor forecasts only the median, which says nothing of the spread. Fit it "
                "with more quantile_levels."
            )
        request = self.request()
        return JointDistribution.of(
            self.fitted, request, self.forecaster.forecast(self.name, request)
        )

    def _labelled(self, table: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
        """Add the static features of aggregates or of an id's parts, and list any cold starts."""
        fitted = self.fitted
        if self.problem.needs_all_series or fitted.validator.id_parts:
            table = wrap(table, tables.static_table(self._ends))
        table, panel = fitted.validator.decode(table), self.panel
        if fitted.pipelines.lifecycle:  # A successor is not new, since it inherits a history.
            panel = self._request.after(fitted.pipelines.expansion).panel.take(slice(len(panel)))
        table.attrs["time_axis"] = [self.panel.axis.clock, self.panel.axis.step]
        if (is_new := fitted.neighbours.new_series(panel)).any():
            table.attrs["cold_start"] = new = labels(panel.ids[is_new]).tolist()
            log.warning(
                f"{len(new):,} series have little or no history, and are forecast from the early "
                f'values of other series: {some(new)}. attrs["cold_start"] lists them.'
            )
        return table


def future_rows_before_fit(settings: Settings, data: Any, length: int | None) -> pd.DataFrame:
    """List the ids and the times that a forecast would have. The data needs only its target."""
    frame, problem = settings.frame(data), settings.problem_of(length)
    _, panel, partial = settings.for_dates_only(frame).read(frame)
    history = split_plan(panel, partial)[0]
    limits.check_forecast_size(len(history), problem.horizon.steps, len(settings.levels))
    return problem.future_index(history).to_frame(index=False)


def _note_unvalidated(settings: Settings, horizon: int, levels: Levels) -> None:
    if horizon > settings.horizon:
        log.warning(
            f"The models were validated on {settings.length} steps, so the other "
            f"{horizon - settings.horizon} are untested. Fit with a longer prediction_length to "
            "test them."
        )
    validated = with_median(settings.levels)
    if beyond := [level for level in levels if not validated[0] <= level <= validated[-1]]:
        log.warning(
            f"The quantile levels {some(beyond)} lie beyond those that were validated, "
            f"{validated[0]} to {validated[-1]}."
        )
