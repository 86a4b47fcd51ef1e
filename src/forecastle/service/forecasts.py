"""Answer one request: turn its rows into tables, forecast, and turn the result into rows."""

from __future__ import annotations

import contextlib
import functools
import itertools
import zoneinfo
from typing import Any

import pandas as pd
import pyarrow as pa

from forecastle.errors import DataError, check_choice, some
from forecastle.fitted import Fitted
from forecastle.io import limits, tables
from forecastle.io.columns import TIMESTAMP
from forecastle.io.indexing import INDEX_NAMES
from forecastle.io.origins import with_origin
from forecastle.results import id_part_columns, json_value, total_arguments
from forecastle.service.messages import ForecastRequest, Rows

_MAX_COLUMNS = 1000
_zone_names = functools.cache(lambda: sorted(zoneinfo.available_timezones()))


def forecast_for(predictor: Any, asked: ForecastRequest) -> pd.DataFrame:
    """Return the forecast that a request asks for, with a column for each part of an id."""
    fitted = predictor.fit_result
    zone = _time_zone(fitted, asked.time_zone)
    data, future, static, new_items = (
        None if rows is None else _table(rows, fitted, zone)
        for rows in (asked.data, asked.known_covariates, asked.static_features, asked.new_items)
    )
    if data is not None and fitted.validator.given_static:
        data = _with_static_features(data, static, fitted)
    elif data is None and static is not None:
        raise DataError("static_features describe the items of data, so post data too.")
    totals = total_arguments(asked.total, asked.prediction_length or predictor.prediction_length)
    table = (predictor.predict_total if totals else predictor.predict)(
        data,
        future,
        **totals,
        model=asked.model,
        new_items=new_items,
        prediction_length=asked.prediction_length,
        quantile_levels=asked.quantile_levels,
    )
    for label, parts in id_part_columns(predictor, table).items():
        table[label] = parts
    if asked.item_ids is not None:
        ids, wanted = table.index.get_level_values(0).astype(str), set(map(str, asked.item_ids))
        if unknown := wanted.difference(ids):
            raise DataError(f"item_ids names {some(sorted(unknown))}, which the forecast lacks.")
        table = table[ids.isin(wanted)]
    return with_origin(table.reset_index()).set_index(INDEX_NAMES) if asked.with_origin else table


def as_rows(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """Return a forecast as records with ISO times.

    pandas' ``reset_index`` and ``to_dict`` would take longer than all of a small request's HTTP.
    """
    names = [*INDEX_NAMES, *table.columns]
    return [
        dict(zip(names, map(json_value, (*key, *values)), strict=True))
        for key, values in zip(table.index, table.to_numpy(object), strict=True)
    ]


def _time_zone(fitted: Fitted, name: str | None) -> str | None:
    """Return the zone that was asked for, or else that of the stored history if it has a name.

    JSON has only UTC offsets, which do not tell when summer time begins or ends.
    """
    if name is None:
        stored = str(fitted.history and fitted.history.axis.tz)
        return stored if stored in _zone_names() else None
    check_choice("time zone", name, _zone_names())  # A zone's name is also that of a file.
    return name


def _table(rows: Rows, fitted: Fitted, zone: str | None) -> pd.DataFrame:
    """Make a table, with ISO times converted. Other spellings are left to the usual reader."""
    # Rows that each name other columns make a table far larger than their JSON.
    names = dict.fromkeys(itertools.chain(*rows))
    if len(names) > _MAX_COLUMNS or not limits.fits_in_memory(len(rows) * len(names)):
        raise DataError(
            f"A table of {len(rows):,} rows and {len(names):,} columns is over the limit."
        )
    columns = {name: [row.get(name) for row in rows] for name in names}
    recipe = fitted.validator.recipe
    for name in columns.keys() & {TIMESTAMP, recipe and recipe.time.columns.get("date")}:
        with contextlib.suppress(pa.ArrowException):
            times = pa.array(columns[name], pa.string()).cast(pa.timestamp("ns", zone))
            columns[name] = times.to_pandas() if zone else times.to_numpy(zero_copy_only=False)
    return pd.DataFrame(columns, copy=False)


def _with_static_features(data: pd.DataFrame, posted: pd.DataFrame | None, fitted: Fitted) -> Any:
    """Attach the static features that were posted, or else the stored ones if the rows lack any."""
    validator = fitted.validator
    frame = fitted.settings.frame(data, validator.recipe)
    own = pd.DataFrame(frame.static_features).columns
    if posted is not None:
        frame.static_features = posted
    elif fitted.history is not None and not set(validator.given_static) <= set(own):
        stored = validator.decode(tables.panel_table(fitted.history.last(1)))
        frame.static_features = stored.static_features
    return frame
