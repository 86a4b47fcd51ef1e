"""Turn panels and forecasts into TimeSeriesDataFrames."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.holidays import given_covariates
from forecastle.core.panel import Panel, spans
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.io.indexing import INDEX_NAMES


def history_index(panel: Panel) -> pd.MultiIndex:
    """Return the id and the time of each of a panel's rows."""
    return _index(panel, np.zeros(len(panel), int), panel.lengths)


def future_index(panel: Panel, stop: int, first: int = 0) -> pd.MultiIndex:
    """Return the ids and the times of a range of steps after each series."""
    return _index(panel, panel.lengths + first, np.full(len(panel), stop - first))


def is_level(name: object) -> bool:
    """Tell whether a column of a forecast holds a quantile."""
    return bool(re.fullmatch(r"0\.\d+|\d(\.\d+)?e-\d+", str(name)))


def forecast_columns(levels: Levels) -> list[str]:
    return ["mean", *(str(level) for level in levels)]


def forecast_table(forecast: Forecast, index: pd.MultiIndex) -> TimeSeriesDataFrame:
    block = np.column_stack([forecast.mean.ravel(), forecast.quantiles.reshape(len(index), -1)])
    return wrap(pd.DataFrame(block, index, forecast_columns(forecast.levels), copy=False))


def panel_table(panel: Panel) -> TimeSeriesDataFrame:
    """Tabulate a panel's target, covariates and static features, with categories as text."""
    rows, schema = panel.rows(), panel.schema
    columns = {schema.target: panel.values[rows]}
    for features, matrix in ((schema.known, panel.known), (schema.past, panel.past)):
        columns |= {
            feature.name: feature.decode(matrix[rows, k]) for k, feature in enumerate(features)
        }
    return wrap(pd.DataFrame(columns, index=history_index(panel)), static_table(panel))


def given_table(panel: Panel) -> TimeSeriesDataFrame:
    """Tabulate a panel without the covariates that were derived from the dates."""
    # They are not dropped by name, since a column of the user's may have the same one.
    schema = replace(panel.schema, known=given_covariates(panel.schema))
    return panel_table(replace(panel, schema=schema))


def static_table(panel: Panel) -> pd.DataFrame | None:
    features = enumerate(panel.schema.static)
    columns = {feature.name: feature.decode(panel.static[:, k]) for k, feature in features}
    return pd.DataFrame(columns, index=panel.ids.rename(INDEX_NAMES[0])) if columns else None


def _index(panel: Panel, first: np.ndarray, lengths: np.ndarray) -> pd.MultiIndex:
    """Make the index of ``lengths`` steps of each series, from its step ``first``."""
    series = np.repeat(np.arange(len(panel)), lengths)
    ticks = panel.start[series] + spans(first, lengths) * panel.axis.step
    moments, time_codes = panel.axis.moments(ticks, panel.anchor[series]), np.arange(len(ticks))
    id_codes, ids = np.arange(len(panel)), panel.ids.rename(None)
    if len(panel) > 1:
        time_codes, moments = pd.factorize(moments, sort=True)
        id_codes, ids = pd.factorize(panel.ids, sort=True)
    return pd.MultiIndex(
        levels=[ids, panel.axis.timestamps(moments)],
        codes=[id_codes[series], time_codes],
        names=INDEX_NAMES,
        verify_integrity=False,
    )
