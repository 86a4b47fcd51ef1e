"""Apply a planner's overrides to a forecast or to its paths."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.timeaxis import NEVER
from forecastle.errors import DataError, check_choice
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.frame import TimeSeriesDataFrame, wrap
from forecastle.planning.forecast_rows import TICK, ForecastRows, in_period, moment_of
from forecastle.planning.override_table import (
    ACTIONS,
    END,
    MONTH,
    ORDER,
    OWN_COLUMNS,
    REASON,
    SOLD,
    SOLD_BEFORE,
    START,
    checked_overrides,
    override_table,
)
from forecastle.planning.tables import TableLike

STATISTICAL = "statistical"
# A promotion doubles or triples the demand. A larger factor is more often a slip or a single order.
LARGE_FACTOR = 4


@dataclass(frozen=True, eq=False)
class Override:
    """An override, with the rows of one forecast that it selects."""

    rows: np.ndarray  # of the table, none of which is an aggregate's
    action: str
    value: float  # for these rows alone, without the rest of the override's period
    has_begun: bool  # Part of its period lies before the forecast.
    reason: str
    label: str  # for messages


def apply_overrides(
    forecast_or_paths: pd.DataFrame,
    overrides: TableLike,
    static_features: TableLike | None = None,
    *,
    history: TableLike | None = None,
    target: Hashable = TARGET,
) -> TimeSeriesDataFrame:
    """Apply a planner's overrides to a forecast or to its paths.

    An override is about the total of its period, and is spread over the rows by their shares. Once
    the period has begun, a total that is set includes what was sold, and an addition keeps the
    share of the steps that are left. An override whose period is over is skipped with a warning.

    Parameters
    ----------
    forecast_or_paths
        The result of ``predict`` or of ``sample_paths``, for one target.
    overrides
        A table or a file. A row has a number under one of "set", "add" and "scale", and may give a
        "reason". It selects by "item_id", which may be an aggregate's; by any static feature; and
        by "timestamp", by "month", such as 2024-03, or by the dates "start" and "end". A blank
        selects all. Rows with an "order" are for ``recommend_orders``, and are passed over.
    static_features
        A table by item, for selecting groups. A forecast under a hierarchy brings its own.
    history
        The data that the forecast was made from. It is needed to set a period that has begun,
        unless the overrides were read from the workbook of this very forecast.
    target
        The column of ``history`` that was forecast.

    Returns
    -------
    TimeSeriesDataFrame
        The same rows, in which aggregates still add up. A forecast also has the columns
        "statistical", with the mean as it was, and "reason".

    Raises
    ------
    DataError
        If an override is not valid, selects nothing, or contradicts another.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle.planning import apply_overrides
    >>> days = pd.date_range("2024-04-01", "2024-04-30")
    >>> tea = pd.DataFrame({"item_id": "tea", "timestamp": days})
    >>> sold, forecast = tea[:24].assign(target=2), tea[24:].assign(mean=2)
    >>> april = pd.DataFrame([{"item_id": "tea", "month": "2024-04", "set": 87}])
    >>> float(apply_overrides(forecast, april, history=sold)["mean"].sum())
    39.0
    """
    layout = ForecastRows(forecast_or_paths, static_features)
    frame = layout.frame
    table = frame.to_data_frame().drop(columns=[STATISTICAL, REASON], errors="ignore")
    values = table.to_numpy(float)
    means = table["mean"].to_numpy(float) if "mean" in table else values.mean(1)
    sold = None if history is None else layout.sold(history, target)
    # A step outside its series' schedule has no forecast, and takes no share of an override.
    edits = _matched(override_table(overrides), layout, ~np.isnan(means), sold)
    new, spread = _edited(old := np.nan_to_num(means), edits)
    changed, added_columns = np.flatnonzero(new != old), {}
    if "mean" in table:  # Quantiles do not add up, so those of an aggregate follow its mean.
        layout.move_aggregates(old, new, changed)
        spread = np.where(layout.is_item[layout.series], spread, _spread_factor(old, new))
        reasons = np.full(len(old), frame.get(REASON, ""), object)
        for edit in (edit for edit in edits if edit.reason):
            reasons[edit.rows] = [
                "; ".join(filter(None, (reason, edit.reason))) for reason in reasons[edit.rows]
            ]
        added_columns = {STATISTICAL: frame.get(STATISTICAL, means), REASON: reasons}
    moved = values * spread[:, None] + (new - old * spread)[:, None]
    np.copyto(moved, values, where=(new == old)[:, None])
    if "mean" not in table:
        layout.move_aggregates(values, moved, changed)
    result = pd.DataFrame(moved, table.index, table.columns).assign(**added_columns)
    return layout.with_attrs(wrap(result, frame.static_features))


def _matched(
    table: pd.DataFrame, layout: ForecastRows, has_forecast: np.ndarray, sold: pd.Series | None
) -> list[Override]:
    """Check each override of the demand, and find the rows of the forecast that it selects."""
    for name in table:
        check_choice("column of overrides", name, [*OWN_COLUMNS, *layout.static])
    edits = []
    for label, given in checked_overrides(table).items():
        if ORDER in given:
            continue
        action, items = next(filter(given.__contains__, ACTIONS), None), layout.items_of(given)
        rows = np.flatnonzero(items[layout.series] & in_period(given, layout.steps) & has_forecast)
        if layout.has_expired(given):
            log.warning(f"The {label} has expired, and is no longer applied.")
        elif action is None:
            log.warning(f"The {label} has a reason and no number, so it changes nothing.")
        elif rows.size:
            value, has_begun = _remainder(given, action, label, layout, rows[0], sold)
            edits.append(
                Override(rows, action, value, has_begun, str(given.get(REASON, "")), label)
            )
        elif START in given or END in given:  # A workbook dates the overrides that once matched.
            log.warning(f"The {label} matches no row of this forecast, and is not applied.")
        elif ITEM_ID in given and not items.any():
            raise DataError(f'An override names "{given[ITEM_ID]}", which is not in the forecast.')
        else:
            raise DataError(
                f"The {label} matches no row of the forecast that has a value. Correct it, or "
                "remove it."
            )
    return edits


def _remainder(
    given: dict[Any, Any],
    action: str,
    label: str,
    layout: ForecastRows,
    row: int,
    sold: pd.Series | None,
) -> tuple[float, bool]:
    """Return the part of an override's number that falls to the forecast, and if it has begun.

    The steps of its period are counted on the series of ``row``, which is one that it selects.
    """
    value, steps = given[action], layout.steps
    if action == "scale" or TIMESTAMP in given:
        return value, False
    series, step = layout.series[row], steps.axis.step
    first, last = layout.first_steps.take(series), steps.ticks[layout.series == series][-1]
    # Find the steps of the whole period. One without an end gets a step after the forecast.
    moments = [moment_of(given, name, steps) for name in given.keys() & {MONTH, START, END}]
    reach: list[Any] = [first.ticks, last, *first.ticks_at(np.array(moments, int))]
    ticks = np.arange(min(reach), max(reach) + 2 * step, step)
    ticks = ticks[in_period(given, replace(first, ticks=ticks))]

    before, after = ticks[ticks < first.ticks], ticks[ticks > last]
    inside = len(ticks) - len(before) - len(after)
    if action == "set" and len(before):
        if sold is not None:
            so_far = layout.selected(given, sold).sum()
            # Steps between the history and the forecast, as under a gap, take their share.
            outside = (before > sold.index.unique(TICK).to_numpy().max(initial=NEVER)).sum()
        elif SOLD_BEFORE in given and moment_of(given, SOLD_BEFORE, steps) == first.span[0]:
            so_far, outside = float(given[SOLD]), 0
        else:
            raise DataError(
                f"The {label} sets the total of a period that has begun. Pass history, so that "
                'what was sold counts, or give the first date of the forecast as its "start".'
            )
        value -= so_far
        if value < 0 <= given[action]:
            log.warning(
                f"The {label} is below the {so_far:g} that were sold, so no more is planned."
            )
            value = 0
    else:
        outside = len(before) * (START in given)
    is_cut = (len(after) and END not in given) or (len(before) > outside and action == "add")
    if is_cut and MONTH in given:
        log.warning(
            f"The forecast covers only part of the month of {label}, and that part gets the whole "
            'number. Give its "start" and "end", so that it means the same in a later plan.'
        )
    return value * inside / (inside + outside + len(after) * (END in given)), len(before) > 0


def _edited(old: np.ndarray, edits: list[Override]) -> tuple[np.ndarray, np.ndarray]:
    """Return the new means, and the factor by which each row's distribution is stretched.

    Scales come first, then additions, and then totals from the smallest to the largest. So the
    order of the overrides does not matter.
    """
    new, spread, fixed_by = old.copy(), np.ones(len(old)), np.full(len(old), -1)
    sets = sorted((edit for edit in edits if edit.action == "set"), key=lambda edit: len(edit.rows))
    totals = {edit.rows.tobytes(): edit for edit in sets if not edit.has_begun}
    for edit in sorted(edits, key=lambda edit: (edit.action == "add", -len(edit.rows))):
        if edit.action == "set":
            continue
        if (other := totals.get(edit.rows.tobytes())) is not None:
            raise DataError(f"The {edit.label} changes a value that {other.label} sets. Keep one.")
        means = new[edit.rows]
        if edit.action == "scale":
            new[edit.rows] *= edit.value
            spread[edit.rows] *= edit.value
            _warn_if_large(edit, edit.value, " For 20% more, the scale is 1.2.")
        else:  # An addition is known, so it shifts the distribution and does not widen it.
            new[edit.rows] = _shared_out(means, means.sum() + edit.value, edit)
            spread[edit.rows] *= np.minimum(_spread_factor(means, new[edit.rows]), 1)
    for number, edit in enumerate(sets):
        free = edit.rows[fixed_by[edit.rows] < 0]
        left = edit.value - (new[edit.rows].sum() - new[free].sum())
        impossible = left < 0 <= old[edit.rows].min() if free.size else True
        if len(free) < len(edit.rows) and impossible and abs(left) > 1e-9 * max(abs(edit.value), 1):
            message = f"The {edit.label} contradicts {sets[fixed_by[edit.rows].max()].label}"
            if not edit.has_begun:  # Otherwise the sales so far may have made it impossible.
                raise DataError(f"{message}: both cannot hold. Keep one.")
            log.warning(f"{message}, which comes first.")
        if free.size:
            means = new[free]
            new[free], fixed_by[free] = _shared_out(means, left, edit), number
            spread[free] *= _spread_factor(means, new[free])
            _warn_if_large(edit, left / (means.sum() or np.inf))
    return new, spread


def _spread_factor(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the factor on the spread of rows whose means move.

    It is capped, since a slow seller's rare sales would otherwise become enormous ones.
    """
    ratio = np.minimum(new / np.where(old == 0, 1, old), LARGE_FACTOR)
    return np.where(old * new > 0, ratio, 1.0 * (new != 0))


def _warn_if_large(edit: Override, factor: float, advice: str = "") -> None:
    """Warn of an override that changes the forecast so much that it may be a slip."""
    if factor >= LARGE_FACTOR or 0 < factor <= 1 / LARGE_FACTOR:
        log.warning(f"The {edit.label} multiplies the forecast by {factor:.3g}. Check it.{advice}")


def _shared_out(means: np.ndarray, total: float, edit: Override) -> np.ndarray:
    """Move the means to a total in proportion to their sizes, or evenly if all are 0."""
    if total <= 0 <= means.min():
        if total < -1e-9 and not edit.has_begun:
            raise DataError(f"The {edit.label} would make a forecast negative: {total:g} in all.")
        return np.zeros(len(means))
    sizes = np.abs(means) if means.any() else np.ones(len(means))
    return means + (total - means.sum()) * sizes / sizes.sum()
