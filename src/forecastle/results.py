"""The table that a command writes: each step or sums of steps, with the parts of each id."""

from __future__ import annotations

from typing import Any

import pandas as pd

from forecastle.core.timeaxis import parse_freq
from forecastle.io.columns import ITEM_ID, TARGET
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
    table, fitted = forecast.reset_index(), predictor.fit_result
    for position, name in enumerate(fitted.validator.id_parts if fitted else (), 1):
        parts = forecast.static_features[name].astype(object).fillna("")
        label = name
        while label in (*table.columns, ORIGIN, VERSION, TARGET):  # The log reads these names.
            label = f"{label}_"
        table.insert(position, label, table[ITEM_ID].map(parts))
    return table
