"""The column names of Nixtla's libraries, such as StatsForecast and utilsforecast."""

from __future__ import annotations

import re

import pandas as pd

from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP, is_number
from forecastle.io.origins import ORIGIN, VERSION
from forecastle.io.tables import is_level

_NAMES = {ITEM_ID: "unique_id", TIMESTAMP: "ds", ORIGIN: "cutoff"}
_QUANTILE = re.compile(r"(?P<model>.+)-(median|(?P<side>lo|hi)-(?P<level>\d+(\.\d+)?))")


def with_nixtla_names(table: pd.DataFrame, model: str = "Forecastle") -> pd.DataFrame:
    """Rename the columns of a table whose ids and times are columns.

    A quantile becomes the bound of a central interval, so 0.1 is the lower one at the level 80.
    """
    names = _NAMES | {"mean": model}
    if "mean" not in table:  # In a forecast, this column names one of several targets.
        names[TARGET] = "y"
    for name in filter(is_level, table.columns):
        level = 200 * float(name) - 100
        side = "lo" if level < 0 else "hi"
        names[name] = f"{model}-{side}-{abs(level):g}" if level else f"{model}-median"
    # A column that already has one of the new names makes way.
    taken = {new: f"{new}_" for old, new in names.items() if old in table}
    return table.rename(columns=taken | names)


def without_nixtla_names(table: pd.DataFrame) -> pd.DataFrame:
    """Give one model's forecast our names again. Any other table is returned as it is."""
    if ITEM_ID in table or not set(table.columns) >= {"unique_id", "ds"}:
        return table
    names = {theirs: ours for ours, theirs in _NAMES.items() if ours not in table}
    quantiles = [found for name in table if (found := _QUANTILE.fullmatch(str(name)))]
    others = table.columns.difference([*_NAMES.values(), "y", VERSION])
    models = {match["model"] for match in quantiles} or {n for n in others if is_number(table[n])}
    if len(models) == 1 and "mean" not in table:
        names[models.pop()] = "mean"
        for match in quantiles:
            level = float(match["level"] or 0) * (-1 if match["side"] == "lo" else 1)
            names[match[0]] = str(round((100 + level) / 200, 10))
    return table.rename(columns=names)
