"""One call of ``predict``, ``sample_paths`` or ``predict_total``: tables in, a table out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.panel import Panel
from forecastle.errors import DataError, check_count, some
from forecastle.fitted import Fitted
from forecastle.io import columns, indexing, limits, tables, warnings
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.serving import paths, totals
from forecastle.serving.forecaster import Forecaster


def read_request(fitted: Fitted, data: Any, new_items: Any = None) -> Panel:
    panel = fitted.validator.panel(data)
    if new_items is not None:
        panel = _with_new_items(fitted, panel, indexing.to_pandas(new_items))
    limits.check_forecast_size(len(panel), fitted.settings.horizon, len(fitted.settings.levels))
    warnings.note_early_ends(panel, fitted.settings.horizon)
    warnings.note_future_rows(panel)
    return panel


def predict_table(
    forecaster: Forecaster,
    panel: Panel,
    known_covariates: Any,
    model: str | None,
    use_cache: bool = True,
    seed: int | None = None,
) -> TimeSeriesDataFrame:
    fitted, horizon = forecaster.fitted, forecaster.fitted.settings.horizon
    name, future = fitted.resolve(model), fitted.validator.future(panel, known_covariates, horizon)
    forecast = forecaster.forecast(panel, future, name, use_cache, seed)
    index = tables.future_index(fitted.expand(panel), horizon)
    return _labelled(tables.forecast_table(forecast, index), fitted, panel)


def path_table(
    forecaster: Forecaster,
    panel: Panel,
    known_covariates: Any,
    model: str | None,
    count: int,
    seed: int | None,
) -> TimeSeriesDataFrame:
    fitted = forecaster.fitted
    expanded, count = fitted.expand(panel), check_count("num_samples", count)
    paths.check_request(fitted, len(expanded), count)
    seed = fitted.seed if seed is None else check_count("random_seed", seed, least=0)
    samples = _joint(forecaster, panel, known_covariates, model).sample(count, seed)
    index = tables.future_index(expanded, fitted.settings.horizon)
    table = pd.DataFrame(samples.reshape(len(index), count), index, copy=False)
    return _labelled(wrap(table), fitted, panel)


def total_table(
    forecaster: Forecaster,
    panel: Panel,
    known_covariates: Any,
    model: str | None,
    steps: int | None,
    freq: Any,
) -> TimeSeriesDataFrame:
    fitted = forecaster.fitted
    expanded, settings = fitted.expand(panel), fitted.settings
    paths.check_request(fitted, len(expanded), len(settings.levels))
    spans = totals.spans_of(expanded, settings.horizon, steps, freq)
    joint = _joint(forecaster, panel, known_covariates, model)
    return _labelled(totals.total_table(joint, spans, settings.levels, fitted.seed), fitted, panel)


def _joint(
    forecaster: Forecaster, panel: Panel, known_covariates: Any, model: str | None
) -> paths.Joint:
    fitted = forecaster.fitted
    future = fitted.validator.future(panel, known_covariates, fitted.settings.horizon)
    return paths.Joint.of(
        fitted, panel, forecaster.distribution(panel, future, fitted.resolve(model))
    )


def _labelled(table: TimeSeriesDataFrame, fitted: Fitted, panel: Panel) -> TimeSeriesDataFrame:
    """With the static features of aggregates or of an id's parts, and with any cold starts."""
    if fitted.settings.hierarchy is not None or fitted.validator.id_parts:
        table = wrap(table, tables.static_table(fitted.expand(panel)))
    if new := panel.ids[fitted.donors.new_series(panel)].tolist():
        table.attrs["cold_start"] = new
        log.warning(
            f"{len(new):,} series have little or no history, and are forecast from the early "
            f'values of other series: {some(new)}. attrs["cold_start"] lists them.'
        )
    return table


def _with_new_items(fitted: Fitted, panel: Panel, static: pd.DataFrame) -> Panel:
    """Add series of one missing value, which end where the latest series does."""
    if named := columns.by_usual_name(static.columns, columns.ID_NAMES):
        static = static.set_index(named[0])
    static = indexing.index_static(static.rename_axis(columns.ITEM_ID), static.index.unique(), None)
    if present := panel.ids.intersection(static.index).tolist():
        raise DataError(f"new_items names {some(present)}, which the data holds already.")
    count, rows = len(static), len(panel.values)
    latest = int((panel.start + panel.lengths * panel.axis.step).argmax())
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
