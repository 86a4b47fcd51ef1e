"""Record a forecast's origins, which are the last dates of its series' histories.

They are kept in the table's ``attrs``. pandas copies those in every operation, so the origins of
the series that end before the others are stored as one JSON text.
"""

from __future__ import annotations

import json

import pandas as pd

from forecastle.core.panel import Panel
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.ids import spelt_ids

ORIGIN, VERSION = "origin", "version"


def origin_attrs(history: Panel) -> dict[str, str]:
    """Return the ``attrs`` of a forecast that follows this history."""
    origins = history.last_times()
    is_earlier = origins < (latest := origins.max())
    earlier = zip(spelt_ids(history.ids[is_earlier]), map(str, origins[is_earlier]), strict=True)
    return {ORIGIN: str(latest), "earlier_origins": json.dumps(dict(earlier))}


def origins_of(rows: pd.DataFrame, attrs: dict[str, str]) -> pd.Series:
    """Return the origin of each row as text, by its columns "item_id" and maybe "target"."""
    series = rows[ITEM_ID].astype(str)
    if TARGET in rows:  # The id of one of several targets' series is spelt "item/target".
        series += ("/" + rows[TARGET].astype(str)).replace("/", "")
    return series.map(json.loads(attrs["earlier_origins"]).get).fillna(attrs[ORIGIN])


def with_origin(table: pd.DataFrame) -> pd.DataFrame:
    """Add the columns "origin" and "version" to a forecast whose ids and times are columns."""
    if ORIGIN not in table.attrs:
        raise ValueError("Only a forecast of each step has an origin. Leave out --total.")
    origins = origins_of(table, table.attrs).astype(table[TIMESTAMP].dtype)
    return table.assign(origin=origins, version=table.attrs[VERSION])
