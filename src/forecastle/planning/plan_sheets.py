"""Build the sheets that show the forecast, its overrides, and how earlier plans did.

Each is a group-by on one table of ``cells``, which ``plan_cells`` makes.
"""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY
from forecastle.core.timeaxis import iso
from forecastle.io.columns import ITEM_ID
from forecastle.io.tables import is_level
from forecastle.planning.edits import as_table, titled_rows
from forecastle.planning.forecast_rows import SERIES, ForecastRows
from forecastle.planning.override_table import (
    ACTIONS,
    END,
    EVERYTHING,
    MONTH,
    NUMBERS,
    ORDER,
    REASON,
    START,
)
from forecastle.planning.overrides import LARGE_FACTOR, STATISTICAL
from forecastle.planning.sheets import CHART_DATA, Sheet, formulas
from forecastle.planning.titles import EDITABLE, FROM, HEADERS, OVERRIDES_SHEET, SO_FAR, STEPS, TO
from forecastle.planning.xlsx import Book

_HISTORY_PERIODS = 24  # months, and at least as many of the plan's own steps
_MAX_STEPS = 1000  # A sheet has 16,384 columns, and nobody reads so many.
_CHARTS = 8
_RETIRED_SHEET = "Past overrides"
_OUTCOMES = ["sold", "past_statistical", "past_plan"]  # what earlier plans are judged by
# This is how far the yellow cells of a row move its plan. It is 0 until one of them is changed.
_EDIT = (
    '=IF([Set]&"|"&[Add]&"|"&[Scale]=[Written set]&"|"&[Written add]&"|"&[Written scale],0,'
    "IF(ISNUMBER([Set]),IF(N([Sold so far])>0,MAX([Set],[Sold so far]),[Set]),"
    "N([Sold so far])+([Statistical]-N([Sold so far]))*IF(ISNUMBER([Scale]),[Scale],1)+N([Add]))"
    "-[Written plan])"
)
# This looks up the row with the key #. It searches only once the rows have been sorted.
_STILL_TO_SELL = (
    "=INDEX([Overrides!Still to sell],IF(INDEX([Overrides!Key],#)=#,#,MATCH(#,[Overrides!Key],0)))"
)


def interval_of(layout: ForecastRows) -> dict[str, str]:
    """Return the columns of the outermost quantiles, by their titles."""
    if not (levels := sorted(filter(is_level, layout.frame.columns), key=float)):
        return {"Low": "mean", "High": "mean"}
    ends = {"Low": levels[0], "High": levels[-1]}
    return {f"{side} ({100 * float(level):g}%)": level for side, level in ends.items()}


def plan_cells(layout: ForecastRows, sold: pd.Series, earlier: pd.DataFrame | None) -> pd.DataFrame:
    """Put the plan, the sales and the earlier plans into one table, by series and tick."""
    frame, (low, high) = layout.frame, interval_of(layout).values()
    starts, ends = layout.steps.span
    columns = {
        "plan": frame["mean"],
        STATISTICAL: frame.get(STATISTICAL, frame["mean"]),
        "low": frame[low],
        "high": frame[high],
        START: layout.steps.local(starts),
        # This is the last day, or the start of a step that is shorter than a day.
        END: layout.steps.local(np.maximum(ends - DAY, starts)),
    }
    cells = pd.DataFrame(columns).set_axis(layout.keys_of(frame)).join(sold, how="outer")
    if earlier is None:
        cells[["past_statistical", "past_plan", "last_plan"]] = np.nan
    else:
        cells = cells.join(earlier)
    steps = layout.steps_of(cells)
    return cells.assign(
        is_ahead=cells[START].notna(),
        is_item=layout.is_item[cells.index.get_level_values(SERIES)],
        month=steps.months,
        date=steps.local(steps.axis.moments(steps.ticks, steps.anchors)),
    )


def month_totals(cells: pd.DataFrame) -> pd.DataFrame:
    """Total each series' months that have a forecast, with what was sold in them so far."""
    # The last plan is compared on the steps that it had. The others count as they are now.
    before = cells["last_plan"].fillna(cells["sold"]).fillna(cells[STATISTICAL])
    groups = cells.assign(before=before).groupby([SERIES, MONTH])
    table = groups.agg({STATISTICAL: "sum", "plan": "sum", START: "min", END: "max"})
    table = table.assign(
        steps=groups["plan"].count(),
        is_item=groups["is_item"].all(),
        sold=groups["sold"].sum(min_count=1),
        last_plan=groups["before"].sum().where(groups["last_plan"].count() > 0),
    ).dropna(subset=START)
    return table.assign(key=range(1, len(table) + 1))


def overrides_sheet(layout: ForecastRows, months: pd.DataFrame, overrides: list[Any]) -> Sheet:
    """List each item and month with its override. Overrides that fit no row follow below."""
    months, given, keys = months.reset_index(), as_table(overrides), [ITEM_ID, MONTH]
    covers = (given[START] + " to " + given[END]).str.replace(" 00:00:00", "").str.strip()
    given["Override covers"] = covers[given["set"].notna() | given["add"].notna()]
    series, so_far = months[SERIES], months["sold"].fillna(0)
    rows = pd.DataFrame({ITEM_ID: layout.names[series], MONTH: months[MONTH].dt.strftime("%Y-%m")})
    has_row = given.set_index(keys).index.isin(rows.set_index(keys).index) & ~given.duplicated(keys)
    rows = rows.merge(given[has_row], "left", keys)

    # An aggregate follows the edits of the rows that have its number under "Groups".
    groups = np.full(len(layout.names), "|", object)
    for number, marks in layout.within.items():
        groups[marks] += f"{number}|"
    within = '[Overrides!Groups],"*|' + series.astype(str) + '|*",[Overrides!Month],[Month]'
    edit = "IF(ISNUMBER([Set]),[Edit],SUMIFS([Overrides!Edit]," + within + "))"
    plan = so_far + months["plan"]
    columns = {
        ITEM_ID: rows[ITEM_ID],
        MONTH: rows[MONTH],
        SO_FAR: months["sold"],
        "Statistical": so_far + months[STATISTICAL],
        "Plan": formulas("=[Written plan]+" + edit.mask(months["is_item"], "[Edit]"), plan),
        **rows[[*ACTIONS, REASON]],
        "Last plan": months["last_plan"],
        "Change": formulas("=[Plan]-[Last plan]", plan - months["last_plan"]),
        STEPS: months["steps"],
        FROM: months[START],
        TO: months[END],
        "Override covers": rows["Override covers"],
    }
    hidden = {
        "Key": months["key"],
        "Groups": groups[series],
        "Written plan": plan,
        **rows[list(ACTIONS)].add_prefix("Written "),
        "Edit": formulas(_EDIT, 0.0 * plan),
        "Still to sell": formulas("=[Plan]-N([Sold so far])", months["plan"]),
    }
    given.loc[(given[keys] == "").all(axis=1), ITEM_ID] = EVERYTHING
    table = pd.DataFrame(columns | hidden, dtype=object)
    table = pd.concat([table, given[~has_row].astype(object)], ignore_index=True)[table.columns]
    table[MONTH] = table[MONTH].map(_month_cell)
    formats = {"Month": "mmm yyyy", "Change": "[>=0.5]+#,##0;[<=-0.5]-#,##0;0"}
    return Sheet(
        OVERRIDES_SHEET,
        table.rename(columns=HEADERS),
        editable=EDITABLE,
        hidden=list(hidden),
        formats=formats,
        alerts={"Scale": (1 / LARGE_FACTOR, LARGE_FACTOR)},
    )


def _month_cell(month: str) -> datetime.date | str:
    """Convert "2024-05" to a date, unless it is blank or too early for a spreadsheet's dates."""
    return datetime.date.fromisoformat(f"{month}-01") if month > "1901" else month


def months_sheet(layout: ForecastRows, cells: pd.DataFrame, months: pd.DataFrame) -> Sheet:
    """Show the months of the forecast, which follow the edits, and then those of the history."""
    texts = [_STILL_TO_SELL.replace("#", str(key)) for key in months["key"]]
    ahead = formulas(texts, months["plan"]).unstack().rename(columns="{:%b %Y} forecast".format)
    sold = cells[~cells["is_ahead"]].groupby([SERIES, MONTH])["sold"].sum(min_count=1).unstack()
    sold = sold.iloc[:, ::-1].iloc[:, :_HISTORY_PERIODS].rename(columns="{:%b %Y}".format)
    return Sheet("By month", with_items(layout, ahead.join(sold)), shaded=list(ahead))


def with_items(layout: ForecastRows, table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table's index of series into its first column, with the names of the items."""
    return table.set_axis(layout.names[table.index].rename("Item")).reset_index()


def shown_steps(cells: pd.DataFrame) -> pd.DataFrame:
    """Keep the steps of the forecast, and twice as many of the history, by series and date."""
    ahead = np.unique(cells["date"][cells["is_ahead"]])[:_MAX_STEPS]
    past = np.unique(cells["date"][~cells["is_ahead"]])
    dates = np.append(past[-max(2 * len(ahead), _HISTORY_PERIODS) :], ahead)
    cells = cells[cells["date"].isin(dates)]
    # The hour that is repeated in autumn has one local time.
    return cells.groupby([SERIES, "date"]).sum(min_count=1, numeric_only=True)


def forecast_sheet(layout: ForecastRows, steps: pd.DataFrame) -> Sheet:
    """Show each step of the plan with its interval, and then the sales from the latest back."""
    titles = ["Plan", *interval_of(layout), "Last plan"]
    ahead = steps.loc[steps["is_ahead"] > 0, ["plan", "low", "high", "last_plan"]]
    ahead = ahead.set_axis(range(len(titles)), axis=1).stack(future_stack=True).dropna()
    ahead = ahead.unstack("date").sort_index().sort_index(axis=1).rename(columns=iso)
    sold = steps["sold"].dropna().unstack("date").sort_index(axis=1, ascending=False)
    table = ahead.rename_axis([SERIES, "Row"]).reset_index("Row")
    sold = sold.rename(columns=lambda date: f"Sold {iso(date)}").reindex(table.index)
    sold[table["Row"] > 0] = np.nan
    table = pd.concat([table.assign(Row=np.take(titles, table["Row"])), sold], axis=1)
    return Sheet("Forecast", with_items(layout, table), shaded=list(ahead))


def chart_sheets(layout: ForecastRows, steps: pd.DataFrame) -> list[Sheet]:
    """Chart the total, and the series that have the largest plans."""
    steps = steps[["sold", "plan", STATISTICAL, "low", "high"]]
    largest = steps["plan"].groupby(SERIES).sum().nlargest(_CHARTS).index
    charts = [(layout.names[series], steps.loc[series]) for series in largest]
    if len(layout.names) > 1 and not layout.within:  # Quantiles do not add up.
        total = steps.groupby("date").sum(min_count=1).assign(low=np.nan, high=np.nan)
        charts.insert(0, ("All items", total))
    blocks = []
    for title, block in charts[:_CHARTS]:
        if block["plan"].equals(block[STATISTICAL]):
            block = block.assign(statistical=np.nan)
        block = block.rename(index=iso).reset_index()
        block.columns = [title, "Sold", "Plan", "Statistical", *interval_of(layout)]
        blocks.append(block)
    data = Sheet(CHART_DATA, pd.concat(blocks, axis=1), is_hidden=True)
    return [Sheet("Charts", pd.DataFrame(), charts=blocks), data]


def _outcome(totals: pd.DataFrame) -> pd.DataFrame:
    """Compare totals of the sales with those of the statistical forecast and of the plan."""
    sold, before, after = (totals[name] for name in _OUTCOMES)
    removed = (before - sold).abs() - (after - sold).abs()
    columns = {"Sold": sold, "Statistical": before, "Plan": after, "Plan less sold": after - sold}
    return pd.DataFrame(columns | {"Units of error removed": removed})


def last_month_accuracy(cells: pd.DataFrame) -> pd.DataFrame:
    """Judge the latest month that is over and was planned, by series and month."""
    first = cells[cells["is_ahead"]].groupby(SERIES)[MONTH].min().max()
    scored = cells[cells[MONTH] < first].dropna(subset=["sold", "past_plan"])
    scored = scored[scored[MONTH] == scored[MONTH].max()]
    return _outcome(scored.groupby([SERIES, MONTH])[_OUTCOMES].sum())


def retired_sheet(
    layout: ForecastRows, cells: pd.DataFrame, expired: list[Any], previous: Book | None
) -> Sheet:
    """List the overrides that are over with how they did, above those of earlier workbooks."""
    past, rows = cells.loc[~cells["is_ahead"], _OUTCOMES], []
    for override in expired:
        dates = dict.fromkeys(str(override[key]) for key in (START, END) if key in override)
        numbers = [f"{name.title()} {override[name]:g}" for name in NUMBERS if name in override]
        row = {
            "Item": str(override.get(ITEM_ID, EVERYTHING)),
            "Period": override.get(MONTH, " to ".join(dates).replace(" 00:00:00", "")),
            "Override": "".join(numbers) or "Note",
            "Reason": str(override.get(REASON, "")),
        }
        if ORDER not in override:
            chosen = layout.selected(override, past)
            # A step that no plan had counts as sold. A column without any value has no total.
            filled = chosen.where(chosen.notna(), chosen["sold"], axis=0)
            row |= filled.sum()[chosen.count() > 0].to_dict()
        rows.append(row)
    texts = ["Item", "Period", "Override", "Reason"]
    table = pd.DataFrame(rows, columns=texts + _OUTCOMES)
    table = table[texts].join(_outcome(table))
    earlier = [] if previous is None else titled_rows(previous, _RETIRED_SHEET).values()
    table = pd.DataFrame([*table.to_dict("records"), *earlier], columns=table.columns)
    return Sheet(_RETIRED_SHEET, table.fillna({"Reason": ""}).drop_duplicates(texts))
