"""The two SQL tables of a forecast log: one row for each recorded forecast, and its own rows."""

from __future__ import annotations

import contextlib
import datetime
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from forecastle.errors import check_choice, check_count, option
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.origins import ORIGIN, VERSION
from forecastle.io.sql import BATCH_ROWS, connected
from forecastle.monitoring.issued import LAG, IssuedForecast
from forecastle.places import Place

_FLOAT = np.dtype("<f8")
_TABLES = sa.MetaData()
FORECASTS = sa.Table(
    "forecastle_forecasts",
    _TABLES,
    sa.Column("id", sa.Integer, primary_key=True),  # It grows with each forecast.
    sa.Column("digest", sa.String(64), index=True),  # of the label and the rows
    sa.Column("label", sa.Text),
    sa.Column(VERSION, sa.Text),
    sa.Column("recorded_at", sa.DateTime),  # in UTC
    sa.Column(TARGET, sa.Text),
    sa.Column("levels", sa.JSON),
    sa.Column("clock", sa.Text),  # This and the step are those of the ``TimeAxis``.
    sa.Column("step", sa.BigInteger),
    sa.Column("has_time_zone", sa.Boolean),
    sa.Column("first_origin_tick", sa.BigInteger),
    sa.Column("last_tick", sa.BigInteger),
    sa.Column("max_lag", sa.Integer),
    sa.Column("targets", sa.JSON),  # the distinct values of that column in its rows
)
ROWS = sa.Table(
    "forecastle_forecast_rows",
    _TABLES,
    sa.Column("forecast_id", sa.ForeignKey(FORECASTS.c.id), index=True),
    *(sa.Column(name, sa.Text) for name in (ITEM_ID, TARGET, ORIGIN, TIMESTAMP)),
    sa.Column("origin_tick", sa.BigInteger),
    sa.Column(LAG, sa.Integer),
    sa.Column("mean", sa.Double),
    sa.Column("quantiles", sa.LargeBinary),  # Their number differs between forecasts.
)


def insert(database: Place, issued: IssuedForecast, label: str) -> bool:
    """Store a forecast in one transaction, and return whether it was new.

    It is not new if it is recorded already, and no later forecast has replaced it.
    """
    rows, axis = issued.rows, issued.axis
    content = rows[[ITEM_ID, TARGET, "origin_tick", LAG]].join(
        pd.DataFrame(issued.values, rows.index)
    )
    hashes = np.sort(pd.util.hash_pandas_object(content, index=False))
    digest = hashlib.sha256(repr((label, issued.levels)).encode() + hashes.tobytes()).hexdigest()
    quantiles = map(np.ndarray.tobytes, issued.values[:, 1:].astype(_FLOAT))
    with connected(database, writing=True) as connection:
        _TABLES.create_all(connection)
        if _is_in_force(connection, digest, label):
            return False
        statement = FORECASTS.insert().values(
            digest=digest,
            label=label,
            version=issued.version,
            recorded_at=datetime.datetime.now(datetime.UTC).replace(tzinfo=None),
            target=issued.target,
            levels=issued.levels,
            clock=axis.clock,
            step=int(axis.step),
            has_time_zone=axis.tz is not None,
            first_origin_tick=int(rows["origin_tick"].min()),
            last_tick=int((rows["origin_tick"] + rows[LAG] * axis.step).max()),
            max_lag=int(rows[LAG].max()),
            targets=rows[TARGET].unique().tolist(),
        )
        (number,) = connection.execute(statement).inserted_primary_key
        rows = rows.assign(forecast_id=number, mean=issued.values[:, 0], quantiles=list(quantiles))
        for start in range(0, len(rows), BATCH_ROWS):
            connection.execute(ROWS.insert(), rows[start : start + BATCH_ROWS].to_dict("records"))
    return True


def _is_in_force(connection: Any, digest: str, label: str) -> bool:
    """Tell whether a forecast is recorded, and no later one has any of its items and origins."""
    same = connection.scalar(sa.select(sa.func.max(FORECASTS.c.id)).filter_by(digest=digest))
    if same is None:
        return False
    later = sa.select(FORECASTS.c.id).filter_by(label=label).where(FORECASTS.c.id > same)
    keys = sa.select(*ROWS.c[ITEM_ID, TARGET, "origin_tick"])
    replaced = keys.filter_by(forecast_id=same).intersect(keys.where(ROWS.c.forecast_id.in_(later)))
    return connection.execute(replaced).first() is None


def listed(
    database: Place, labels: Sequence[str] | None = None, last: int | None = None
) -> list[Any]:
    """Return rows of ``FORECASTS``, oldest first: the ``last`` few of each of the labels, or all.

    A log that was never written has none.
    """
    forecasts = []
    with contextlib.suppress(FileNotFoundError), connected(database) as connection:
        if sa.inspect(connection).has_table(FORECASTS.name):
            forecasts = connection.execute(FORECASTS.select().order_by("id")).all()
    recorded, chosen = dict.fromkeys(forecast.label for forecast in forecasts), []
    first = 0 if last is None else -check_count(option("last"), last)
    for label in [labels] if isinstance(labels, str) else labels or recorded:
        check_choice("label", label, recorded)
        chosen += [forecast for forecast in forecasts if forecast.label == label][first:]
    return sorted(chosen, key=lambda forecast: forecast.id)


def batches(
    database: Place, forecasts: list[Any], statement: Any
) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Run a selection from ``ROWS`` for each of the forecasts, and yield its rows in batches.

    A forecast never changes, so writers may go on between any two of them.
    """
    with connected(database) as connection:
        for forecast in forecasts:
            result = connection.execute(statement.where(ROWS.c.forecast_id == forecast.id))
            for rows in result.partitions(BATCH_ROWS):
                yield forecast, pd.DataFrame(rows, columns=list(result.keys()))


def quantiles_of(rows: pd.DataFrame) -> np.ndarray:
    """Unpack the quantiles of a batch, as ``[row, level]``."""
    return np.frombuffer(b"".join(rows["quantiles"]), _FLOAT).reshape(len(rows), -1)
