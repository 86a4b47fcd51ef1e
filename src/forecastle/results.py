"""Make the forecast that a command or the service returns: of each step, or of sums of steps."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pandas as pd

from forecastle.core.timeaxis import parse_freq
from forecastle.io.columns import TARGET
from forecastle.io.origins import ORIGIN, VERSION
from forecastle.predictor import TimeSeriesPredictor


def total_arguments(total: int | str | None, horizon: int) -> dict[str, Any]:
    """Check the value of ``--total``, and return it as an argument of ``predict_total``."""
    if total is None:
        return {}
    if not str(total).isdigit():
        return {"freq": parse_freq(str(total)).freqstr}
    if not 1 <= int(total) <= horizon:
        raise ValueError(f"A total takes from 1 to {horizon} steps, the horizon; got {total}.")
    return {"steps": int(total)}


def forecast_table(
    predictor: TimeSeriesPredictor, data: Any, future: Any, totals: dict[str, Any], **asked: Any
) -> pd.DataFrame:
    """Forecast each step, or the sums that ``totals`` names. The parts of an id become columns."""
    predict: Any = predictor.predict_total if totals else predictor.predict
    forecast = predict(data, future, **totals, **asked)
    table = forecast.reset_index()
    for position, (label, parts) in enumerate(id_part_columns(predictor, forecast).items(), 1):
        table.insert(position, label, parts)
    return table


def id_part_columns(predictor: TimeSeriesPredictor, forecast: Any) -> dict[Hashable, pd.Index]:
    """Return a column for each part of a forecast's ids.

    A name that the forecast has, or that the forecast log reads, gets a trailing underscore.
    """
    fitted = predictor.fit_result
    columns: dict[Hashable, pd.Index] = {}
    for name in fitted.validator.id_parts if fitted else ():
        parts = forecast.static_features[name].astype(object).fillna("")
        label = name
        while label in (*forecast.index.names, *forecast, *columns, ORIGIN, VERSION, TARGET):
            label = f"{label}_"
        columns[label] = forecast.index.get_level_values(0).map(parts)
    return columns


def json_value(cell: object) -> object:
    """Convert a time to ISO text. It stays local, since UTC could change its date."""
    return cell.isoformat() if isinstance(cell, pd.Timestamp) else cell
