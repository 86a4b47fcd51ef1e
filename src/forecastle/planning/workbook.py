"""Write the plan as an Excel workbook."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.atomic import replacing_output
from forecastle.errors import DataError, some
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.io.ids import spelt_ids
from forecastle.places import local_path
from forecastle.planning import plan_sheets
from forecastle.planning.checksums import record_sheet
from forecastle.planning.edits import check_replaceable, workbook_overrides
from forecastle.planning.forecast_rows import SERIES, ForecastRows
from forecastle.planning.orders import ORDER_COLUMNS
from forecastle.planning.override_table import END, MONTH, ORDER, START, dated, fits_supply
from forecastle.planning.overrides import STATISTICAL
from forecastle.planning.plan_sheets import with_items
from forecastle.planning.sheets import Sheet, workbook_of
from forecastle.planning.stock_sheets import items_to_look_at, stock_sheets, with_overrides
from forecastle.planning.tables import TableLike
from forecastle.planning.titles import FIRST_STEP, LAST_STEP, OVERRIDES_SHEET, SUMMARY_SHEET
from forecastle.planning.xlsx import Formula, read_book

_MAX_LOOKS = 25


def write_workbook(
    path: str | os.PathLike[str],
    history: TableLike,
    forecast: pd.DataFrame,
    orders: pd.DataFrame | None = None,
    *,
    overrides: TableLike | None = None,
    target: Hashable = TARGET,
    forecast_log: str | os.PathLike[str] | None = None,
    previous: str | os.PathLike[str] | None = None,
) -> Path:
    """Write a plan and its orders as a workbook, with yellow cells for a planner's overrides.

    Parameters
    ----------
    path
        An .xlsx file. It is replaced only if nothing that a person changed in it would be lost.
    history, forecast
        The data, and the result of ``predict`` or of ``apply_overrides``.
    orders
        The result of ``recommend_orders``.
    overrides
        Those that were applied. They are filled in again, or retired if they have expired.
    target
        The column of ``history`` that was forecast.
    forecast_log
        The location of a ``ForecastLog``, in which the plan is recorded under the labels "plan" and
        "statistical". With it, the workbook shows the last plan, and how the earlier ones did.
    previous
        The workbook of the last plan, if it is not the one at ``path``.

    Returns
    -------
    pathlib.Path
        The path of the workbook.

    Raises
    ------
    DataError
        If a change in the file at ``path`` would be lost. The message names the cells.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle.planning import read_overrides, write_workbook
    >>> days = pd.date_range("2024-04-01", "2024-05-31")
    >>> tea = pd.DataFrame({"item_id": "tea", "timestamp": days})
    >>> path = write_workbook("tea.xlsx", tea[:30].assign(target=2), tea[30:].assign(mean=2))
    >>> pd.read_excel(path, "By month", engine="calamine")
      Item  May 2024 forecast  Apr 2024
    0  tea                 62        60
    >>> read_overrides(path).empty
    True
    """
    path, layout = local_path(path), ForecastRows(forecast)
    if "mean" not in layout.frame or layout.steps.axis.clock == "step":
        raise DataError("forecast must be the result of predict, for one target and with dates.")
    book = check_replaceable(path, overrides)
    if previous is not None:
        book = read_book(local_path(previous).read_bytes(), str(previous))
    sold, earlier, value_added = layout.sold(history, target), None, pd.DataFrame()
    if forecast_log is not None:
        from forecastle.monitoring import ForecastLog  # SQLAlchemy takes a while to import.
        from forecastle.planning.track_record import TrackRecord

        record = TrackRecord(ForecastLog(forecast_log), layout, history, target)
        if book is not None:
            record.record_edits(book)
        record.record_plan()
        if len(earlier := record.earlier_plans()):
            value_added = record.value_added()

    cells = plan_sheets.plan_cells(layout, sold, earlier)
    months, steps = plan_sheets.month_totals(cells), plan_sheets.shown_steps(cells)
    if orders is None:
        orders = pd.DataFrame(columns=ORDER_COLUMNS, dtype=float)
    orders = orders.set_axis(spelt_ids(orders.index).rename("item"))
    demand, quantities, expired = _classify_overrides(overrides, layout, months, orders)
    orders = with_overrides(orders, quantities)
    totals = months["plan"].groupby(SERIES).sum().set_axis(layout.names)
    looks = items_to_look_at(layout, cells, months, orders)
    accuracy = plan_sheets.last_month_accuracy(cells)
    facts = _plan_facts(layout, cells, months) | _order_facts(orders)
    facts |= _accuracy_facts(layout, accuracy, value_added)
    facts["Items that need a look"] = len(looks)
    facts["To change the plan"] = f'Fill in the yellow cells of "{OVERRIDES_SHEET}".'
    charts, chart_data = plan_sheets.chart_sheets(layout, steps)
    errors = dict.fromkeys(["Statistical error", "Plan error"], "0.0%")
    results = [
        Sheet("Last month", with_items(layout, accuracy.droplevel(MONTH))),
        Sheet("Value added", value_added, formats=errors),
        plan_sheets.retired_sheet(layout, cells, expired, book),
    ]
    sheets = [
        Sheet(SUMMARY_SHEET, pd.DataFrame(facts.items(), columns=["Plan", "Value"], dtype=object)),
        charts,
        Sheet("Needs a look", with_items(layout, looks.head(_MAX_LOOKS))),
        plan_sheets.forecast_sheet(layout, steps),
        plan_sheets.months_sheet(layout, cells, months),
        plan_sheets.overrides_sheet(layout, months, demand),
        *(stock_sheets(orders, totals) if len(orders) else ()),
        *(sheet for sheet in results if len(sheet.table)),
        chart_data,
    ]
    content = workbook_of([*sheets, record_sheet(sheets, demand + quantities)])
    with replacing_output(path) as temporary:
        temporary.write_bytes(content)
        check_replaceable(path, overrides)  # again, to see edits that were saved meanwhile
    return path


def _classify_overrides(
    overrides: Any, layout: ForecastRows, months: pd.DataFrame, orders: pd.DataFrame
) -> tuple[list[Any], list[Any], list[Any]]:
    """Return the overrides of the demand, those of the orders, and those that are over.

    The first two are given the dates of this forecast, unless they have their own.
    """
    demand, quantities, expired = [], [], []
    supply = orders["on_hand"] + orders["incoming"]
    for override in workbook_overrides(overrides):
        is_stale = ORDER in override and not fits_supply(
            override, supply.get(str(override[ITEM_ID]), math.nan)
        )
        if is_stale or layout.has_expired(override):
            expired.append(override)
            continue
        if (items := layout.items_of(override)).any():
            covered = months.loc[items.argmax()]
            if override.get(MONTH) in covered.index:
                covered = covered.loc[[override[MONTH]]]
            override = dated(override, covered[START].min(), covered[END].max(), counts_sold=True)
        if ORDER in override:
            quantities.append(override)
        else:
            demand.append(override)
    if names := [override[ITEM_ID] for override in expired if ORDER in override]:
        log.warning(
            f"The orders that were typed for {some(names)} have expired, since the stock or the "
            "first step has changed."
        )
    return demand, quantities, expired


def _plan_facts(layout: ForecastRows, cells: pd.DataFrame, months: pd.DataFrame) -> dict[str, Any]:
    """Return the summary's facts about the forecast. Its totals follow the yellow cells."""

    def with_edits(total: float) -> Formula:
        return Formula(f"={total:.3f}+SUM([Overrides!Edit])", total)

    dates = cells.loc[cells["is_ahead"], "date"]
    item_months = months[months["is_item"]]
    facts = {
        "Items": int(layout.is_item.sum()),
        FIRST_STEP: dates.min(),
        LAST_STEP: dates.max(),
        "Forecast, in all": with_edits(item_months["plan"].sum()),
        "Forecast before overrides": item_months[STATISTICAL].sum(),
    }
    change = item_months["sold"].fillna(0) + item_months["plan"] - item_months["last_plan"]
    if change.count():
        facts["Change from the last plan"] = with_edits(change.sum())
    return facts


def _order_facts(orders: pd.DataFrame) -> dict[str, Any]:
    """Return the summary's facts about the orders, if there are any."""
    if orders.empty:
        return {}
    facts = {
        "Items to order": Formula('=COUNTIF([Orders!Order],">0")', (orders[ORDER] > 0).sum()),
        "Units to order": Formula("=SUM([Orders!Order])", orders[ORDER].sum()),
    }
    if "order_value" in orders:
        value = orders["order_value"].sum()
        facts["Value of the orders"] = Formula("=SUM([Orders!Order value])", value)
    facts["Sales that may be lost before the orders arrive"] = orders["lost_before_arrival"].sum()
    return facts


def _accuracy_facts(
    layout: ForecastRows, accuracy: pd.DataFrame, value_added: pd.DataFrame
) -> dict[str, Any]:
    """Return the summary's facts about how the earlier plans did."""
    of_items, facts = accuracy[layout.is_item[accuracy.index.get_level_values(SERIES)]], {}
    if sold := of_items["Sold"].abs().sum():
        for name, title in (("Plan", "the plan"), ("Statistical", "the statistical forecast")):
            error = 100 * (of_items[name] - of_items["Sold"]).abs().sum() / sold
            facts[f"Error of {title} in {of_items.index[0][1]:%b %Y}, in % of the sales"] = error
    if len(value_added):
        removed = value_added["Units of error removed"].sum()
        facts["Units of error that overrides have removed, over all lags"] = removed
    return facts
