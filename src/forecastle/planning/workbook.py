"""The plan as an Excel workbook, and its edits read back."""

from __future__ import annotations

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from forecastle.atomic import replacing_output
from forecastle.errors import DataError
from forecastle.io import columns
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.io.frame import as_frame
from forecastle.io.lifecycle import spelt_ids
from forecastle.io.readers.workbook import read_workbook
from forecastle.io.tables import is_level
from forecastle.planning.overrides import ACTIONS, MONTH, REASON, STATISTICAL, without_aggregates
from forecastle.planning.sheets import Sheet, workbook_of
from forecastle.planning.tables import plain_table

_OVERRIDES = "Overrides"
_HEADERS = {ITEM_ID: "Item", MONTH: "Month", **{name: name.title() for name in (*ACTIONS, REASON)}}
_HISTORY_MONTHS = 24
_MAX_LOOKS = 25
_LARGE_CHANGE, _LIKELY = 0.5, 0.5  # of the recent sales; and the chance of running out


def write_workbook(
    path: str | os.PathLike[str],
    history: Any,
    forecast: Any,
    orders: pd.DataFrame | None = None,
    *,
    overrides: Any = None,
    target: Hashable = TARGET,
) -> Path:
    """Write a summary, the months, the orders, the items that need a look, and cells for edits.

    Parameters
    ----------
    history, forecast
        The data, and the result of ``predict`` or of ``apply_overrides``.
    orders
        The result of ``recommend_orders``.
    overrides
        Those of an earlier workbook, which are filled in again so that they are not lost.
    """
    if (path := Path(path).expanduser()).suffix.lower() != ".xlsx":
        raise ValueError(f'The workbook "{path}" must end in .xlsx.')
    past, ahead = as_frame(history, target), as_frame(forecast)
    if (
        "mean" not in ahead.columns
        or TARGET in ahead.columns
        or not isinstance(ahead.index.levels[1], pd.DatetimeIndex)
    ):
        raise DataError("forecast must be the result of predict, for one target and with dates.")
    actual = past[columns.find_target(past, target, ())].astype(float)
    ahead, own = pd.DataFrame(ahead), without_aggregates(ahead)
    looks = _looks(actual, own, orders)
    months = [
        _by_month(each).unstack().reindex(ahead.index.unique(0)) for each in (actual, ahead["mean"])
    ]
    sold = months[0].iloc[:, -_HISTORY_MONTHS:]
    labels = [f"{m:%b %Y}" for m in sold.columns] + [
        f"{m:%b %Y} forecast" for m in months[1].columns
    ]
    by_month = (
        pd.concat([sold, months[1]], axis=1)
        .set_axis(labels, axis=1)
        .rename_axis("Item")
        .reset_index()
    )
    sheets = [
        Sheet("Summary", _summary(own, orders, len(looks))),
        Sheet("By month", by_month, shaded=labels[len(sold.columns) :]),
        *(
            []
            if orders is None
            else [Sheet("Orders", _titled(orders.reset_index()), percent=["Stockout chance"])]
        ),
        Sheet("Needs a look", looks.head(_MAX_LOOKS)),
        Sheet(
            _OVERRIDES,
            _editable(ahead, overrides),
            editable=[_HEADERS[n] for n in (*ACTIONS, REASON)],
        ),
    ]
    content = workbook_of(sheets)
    with replacing_output(path) as temporary:
        temporary.write_bytes(content)
    return path


def read_overrides(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The rows that were filled in on a workbook's sheet "Overrides", for ``apply_overrides``."""
    path = Path(path).expanduser()
    header, *rows = [
        row
        for row in read_workbook(path.read_bytes(), path.name, _OVERRIDES, None)[_OVERRIDES]
        if row
    ] or [[]]
    if lacking := [name for name in _HEADERS.values() if name not in header]:
        raise DataError(f'The sheet "{_OVERRIDES}" of "{path}" has lost its column "{lacking[0]}".')
    table = pd.DataFrame(rows, columns=header)[list(_HEADERS.values())].set_axis(
        list(_HEADERS), axis=1
    )
    table = table[(table[list(ACTIONS)].map(str.strip) != "").any(axis=1)].reset_index(drop=True)
    for name in ACTIONS:
        numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
        if (bad := numbers.isna() & (table[name].str.strip() != "")).any():
            item, cell = table.loc[bad.idxmax(), [ITEM_ID, name]]
            raise DataError(
                f'The override of "{item}" has "{cell}" under "{_HEADERS[name]}", which is no '
                "number."
            )
        table[name] = numbers
    return table.assign(**{MONTH: table[MONTH].str[: len("2024-01")]})


def _by_month(values: pd.Series) -> pd.Series:
    """A step counts in the month of its date, as it does for an override."""
    months = values.index.get_level_values(1).tz_localize(None).to_period("M").to_timestamp()
    return (
        values.groupby([values.index.get_level_values(0), months], sort=False)
        .sum(min_count=1)
        .sort_index(level=1, sort_remaining=False, kind="stable")
    )


def _titled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(
        columns=lambda name: _HEADERS.get(name, str(name).replace("_", " ").capitalize())
    )


def _summary(own: pd.DataFrame, orders: pd.DataFrame | None, looks: int) -> pd.DataFrame:
    times = own.index.get_level_values(1).tz_localize(None)
    facts: dict[str, Any] = {
        "Items": len(own.index.unique(0)),
        "First step of the forecast": times.min(),
        "Last step of the forecast": times.max(),
        "Forecast, in all": float(own["mean"].sum()),
    }
    if STATISTICAL in own:
        facts["Forecast before overrides"] = float(own[STATISTICAL].sum())
    if orders is not None:
        facts["Items to order"] = int((orders["order"] > 0).sum())
        facts["Units to order"] = int(orders["order"].sum())
        facts["Sales that may be lost before the orders arrive"] = orders[
            "lost_before_arrival"
        ].sum()
    facts["Items that need a look"] = looks
    facts["To change the forecast"] = f'Fill in the yellow cells of the sheet "{_OVERRIDES}".'
    return pd.DataFrame(
        {"Plan": list(facts), "Value": pd.Series(list(facts.values()), dtype=object)}
    )


def _looks(actual: pd.Series, ahead: pd.DataFrame, orders: pd.DataFrame | None) -> pd.DataFrame:
    """Those with the most units at stake come first."""
    forecast = ahead["mean"].groupby(level=0, sort=False)
    steps, total = int(forecast.size().max()), forecast.sum()
    recent = (actual.groupby(level=0).tail(steps).groupby(level=0).mean() * steps).reindex(
        total.index
    )
    levels = sorted(filter(is_level, ahead.columns), key=float) or ["mean"]
    noise = ((ahead[levels[-1]] - ahead[levels[0]]) ** 2).groupby(level=0).sum() ** 0.5
    change = (total - recent).abs()
    unlike = (change > _LARGE_CHANGE * np.maximum(total, recent)) & (
        change > noise.reindex(total.index)
    )
    stakes = {
        "It has no history, so its forecast is that of similar items.": total[recent.isna()],
        "Its forecast is far from what it sold lately.": change[unlike],
    }
    if orders is not None:
        lost, demand = orders["lost_before_arrival"], orders["expected_demand"]
        stakes["It will run out before an order can arrive."] = lost[lost >= 1]
        stakes["It is likely to run out even with its order."] = demand[
            (orders["stockout_chance"] > _LIKELY) & (demand >= 1)
        ]
    looks = pd.concat(stakes, names=["Why", "Item"]).sort_values(ascending=False, kind="stable")
    table = looks.rename("Units at stake").reset_index().drop_duplicates("Item")
    table = table.assign(
        **{"Sold lately": table["Item"].map(recent), "Forecast": table["Item"].map(total)}
    )
    return table[["Item", "Why", "Units at stake", "Sold lately", "Forecast"]]


def _editable(ahead: pd.DataFrame, overrides: Any) -> pd.DataFrame:
    months = {
        "Steps": _by_month(ahead["mean"] * 0 + 1).astype(int),
        "Statistical": _by_month(ahead.get(STATISTICAL, ahead["mean"])),
        "Plan": _by_month(ahead["mean"]),
    }
    table = pd.DataFrame(months).rename_axis([ITEM_ID, MONTH]).reset_index()
    table = table.iloc[np.argsort(ahead.index.unique(0).get_indexer(table[ITEM_ID]), kind="stable")]
    table[ITEM_ID] = spelt_ids(pd.Index(table[ITEM_ID]))
    given = plain_table(
        pd.DataFrame() if overrides is None else overrides, "overrides", (), tuple(_HEADERS)
    )
    if others := [
        name for name in given.columns if name not in _HEADERS and given[name].notna().any()
    ]:
        raise DataError(
            f'The workbook holds overrides by item and month, and not by "{others[0]}".'
        )
    given = given.reindex(columns=list(_HEADERS))
    given[ITEM_ID] = spelt_ids(pd.Index(given[ITEM_ID]))
    given[MONTH] = pd.to_datetime(
        given[MONTH].astype(str).str[: len("2024-01")], format="%Y-%m", errors="coerce"
    )
    extra = ~pd.MultiIndex.from_frame(given[[ITEM_ID, MONTH]]).isin(
        pd.MultiIndex.from_frame(table[[ITEM_ID, MONTH]])
    )
    table = table.merge(given[~extra], "left", [ITEM_ID, MONTH])
    return _titled(
        pd.concat([table, given[extra].dropna(axis=1, how="all")]) if extra.any() else table
    )
