"""The column names of Nixtla's libraries, such as StatsForecast and utilsforecast."""

from __future__ import annotations

import pandas as pd

from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.tables import is_level


def with_nixtla_names(table: pd.DataFrame, model: str = "Forecastle") -> pd.DataFrame:
    """Rename the columns of a table whose ids and times are columns.

    A quantile becomes the bound of a central interval, so 0.1 is the lower one at the level 80.
    """
    names = {ITEM_ID: "unique_id", TIMESTAMP: "ds", "origin": "cutoff", "mean": model}
    if "mean" not in table:  # In a forecast, this column names one of several targets.
        names[TARGET] = "y"
    for name in filter(is_level, table.columns):
        level = 200 * float(name) - 100
        side = "lo" if level < 0 else "hi"
        names[name] = f"{model}-{side}-{abs(level):g}" if level else f"{model}-median"
    return table.rename(columns=names)
