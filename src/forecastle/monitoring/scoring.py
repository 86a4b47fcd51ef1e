"""Line up recorded forecasts with actual values, as the scored cells that a backtest has too.

All recorded forecasts make one fold, with a series for each item and origin. So a score pools its
cells, and the fold's panels are views of the actual values.
"""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from forecastle import log
from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast, Levels, interpolate_levels
from forecastle.core.panel import Panel
from forecastle.core.schema import Feature, Schema
from forecastle.core.targets import by_item
from forecastle.errors import DataError, check_choice, option
from forecastle.evaluation.cross_validation import CUTOFF, ScoredCells
from forecastle.io.columns import ITEM_ID, TARGET
from forecastle.io.ids import id_mismatch_hint, spelt_ids
from forecastle.io.origins import ORIGIN
from forecastle.metrics.registry import resolve_metric
from forecastle.monitoring import records
from forecastle.monitoring.issued import LAG
from forecastle.monitoring.records import ROWS
from forecastle.places import Place

NAIVE = "naive"
_METRICS = ("MAE", "WAPE", "BIAS", "WQL", "Coverage")
# For each value of ``by``: what ``ScoredCells.scores`` groups by, and the column of the result.
GROUPS = {LAG: ("step", LAG), "item": ("series", ITEM_ID), ORIGIN: (CUTOFF, ORIGIN)}


@dataclass(frozen=True, eq=False)
class AlignedForecasts:
    """The forecasts of each label on the cells that all labels have, and that have a value."""

    panel: Panel  # the actual values
    series: np.ndarray  # [item and origin], the position of the item in the panel
    cells: Mapping[str, ScoredCells]  # by label; their ids are positions in ``series``
    has_interval: Mapping[str, np.ndarray]  # by label, [item and origin]

    def misses(self, label: str) -> pd.DataFrame:
        """Return the ``ScoredCells.misses`` of a label. "held" is NaN without an interval."""
        table = self.cells[label].misses()
        rows = table[ITEM_ID].to_numpy()
        held = table["held"].where(self.has_interval[label][rows])
        return table.assign(item_id=self.panel.ids[self.series[rows]], held=held)

    def scores(self, metrics: Sequence[Any], by: str | None) -> pd.DataFrame:
        """Tabulate each label's metrics, without the sign that ranks models."""
        group, column = GROUPS.get(by or "", (None, None))
        tables = {}
        for label, cells in self.cells.items():
            scorers = [resolve_metric(metric, cells.folds[0].horizon) for metric in metrics]
            tables[label] = table = cells.scores(scorers, group)
            for scorer in scorers:
                table[scorer.name] = scorer.sign * table[scorer.name] + 0.0  # never -0.0
            if "Coverage" in table and not self.has_interval[label].any():
                table["Coverage"] = np.nan
        table = pd.concat(tables, names=["label", "group"]).reset_index()
        # The naive forecast is left out of a group in which it lacks any cell.
        counts = table.groupby("group", dropna=False)["values"].transform("max")
        table = table[(table["values"] == counts) & (counts > 0)].sort_values(
            "group", kind="stable"
        )
        groups = table.pop("group")
        if by == "item":
            groups = by_item(self.panel.ids)[0][groups.astype(int)]
        if by:
            table.insert(1, column, groups)
        return table


def line_up(
    database: Place, forecasts: list[Any], panel: Panel, target: str, levels: Levels | None = None
) -> AlignedForecasts | None:
    """Read these recorded forecasts for a panel of one target. Return None if no cell is scored.

    Where a label has several forecasts of an item from one origin, the latest counts. All are
    interpolated to the ``levels``, which by default are those that most of them have.
    """
    first_tick, step = panel.start.min(), panel.axis.step
    forecasts = [
        forecast
        for forecast in forecasts
        if target in forecast.targets
        and (forecast.clock, forecast.step) == (panel.axis.clock, step)
    ]
    labels = list(dict.fromkeys(forecast.label for forecast in forecasts))
    forecasts = [forecast for forecast in forecasts if forecast.last_tick >= first_tick]
    if not forecasts:
        return None
    has_time_zone = panel.axis.clock == "absolute" and panel.axis.tz is not None
    if any(forecast.has_time_zone != has_time_zone for forecast in forecasts):
        raise DataError("Only one of the recorded forecasts and the actual values has a time zone.")
    # With blank rows before the actual values, every origin is a row of the panel.
    earliest = min(forecast.first_origin_tick for forecast in forecasts)
    panel = panel.reaching(panel.start + np.minimum((earliest - panel.start) // step, 0) * step)
    items, unknown = spelt_ids(by_item(panel.ids)[0]), set[str]()

    def read(*columns: Any) -> Iterator[tuple[Any, pd.DataFrame, np.ndarray]]:
        """Yield batches of the rows that may have an actual value, and their origins' rows."""
        statement = sa.select(*ROWS.c[ITEM_ID, "origin_tick"], *columns).filter_by(target=target)
        for forecast, rows in records.batches(
            database, forecasts, statement if columns else statement.distinct()
        ):
            series = items.get_indexer(rows[ITEM_ID])
            if not columns and (series < 0).any():
                unknown.update(rows[ITEM_ID][series < 0].unique())
            steps, offset = np.divmod(rows["origin_tick"].to_numpy() - panel.start[series], step)
            matches = (series >= 0) & (offset == 0) & (steps + 1 < panel.lengths[series])
            yield forecast, rows[matches], (panel.begin[series] + steps)[matches]

    is_origin = {label: np.zeros(len(panel.values), bool) for label in labels}
    for forecast, _, origins in read():
        is_origin[forecast.label][origins] = True
    # The log cannot be edited, so an error would stop every later night.
    if hint := id_mismatch_hint(pd.Index(sorted(unknown)), items):
        log.warning(f"Some recorded forecasts have no actual values, and are not scored.{hint}")
    if not len(shared := pd.Index(np.flatnonzero(np.all(list(is_origin.values()), axis=0)))):
        return None

    with_interval = [tuple(forecast.levels) for forecast in forecasts if len(forecast.levels) > 1]
    levels = levels or statistics.mode(with_interval[::-1] or [(0.5,)])  # The latest breaks a tie.
    shape = len(shared), max(forecast.max_lag for forecast in forecasts)
    issued = {label: Forecast.missing(*shape, levels) for label in labels}
    has_interval = {label: np.zeros(len(shared), bool) for label in (*labels, NAIVE)}
    for forecast, rows, origins in read(*ROWS.c[LAG, "mean", "quantiles"]):
        position = shared.get_indexer(origins)
        if not len(rows := rows[position >= 0]):
            continue
        cells = position[position >= 0], rows[LAG] - 1
        has_interval[forecast.label][cells[0]] = is_interval = len(forecast.levels) > 1
        issued[forecast.label].mean[cells] = rows["mean"]
        issued[forecast.label].quantiles[cells] = (
            interpolate_levels(records.quantiles_of(rows), forecast.levels, levels)
            if is_interval
            else rows[["mean"]]  # As in a backtest, a point stands for every quantile.
        )

    series = np.searchsorted(panel.end, shared, side="right")
    history = replace(
        panel.take(series),
        ids=pd.RangeIndex(len(series)),
        end=shared.to_numpy() + 1,
        static=series[:, None].astype(float),
        schema=Schema(panel.schema.target, static=(Feature("series"),)),
    )
    full = replace(history, end=np.minimum(panel.end[series], history.end + shape[1]))
    lacking = np.any([np.isnan(forecast.mean) for forecast in issued.values()], axis=0)
    fold = Fold(panel, history, full, shape[1], lacking)
    if np.isnan(fold.actual).all():
        return None
    scored = {label: ScoredCells([fold], (forecast,)) for label, forecast in issued.items()}

    # An item that had no value yet is forecast as zero, unless the actual values begin later.
    last = pd.Series(panel.values).groupby(panel.row_series()).ffill()
    last = last.mask(last.isna() & (panel.row_ticks() >= first_tick), 0).to_numpy()[shared]
    points = np.broadcast_to(last[:, None, None], (*shape, len(levels)))
    naive = ScoredCells([fold], (Forecast(points[..., 0], points, levels),))
    scored[NAIVE] = naive.without([np.isnan(last)[:, None]])
    return AlignedForecasts(panel, series, scored, has_interval)


def by_target(panel: Panel) -> dict[str, Panel]:
    """Split a predictor's panel by the names under which the log has its targets."""
    positions = by_item(panel.ids)[1]
    parts = [panel.take(column[column >= 0]) for column in positions.T if len(panel)]
    return {str(getattr(part.ids[0], TARGET, "")): part for part in parts}


def score_table(
    database: Place, forecasts: list[Any], panels: Mapping[str, Panel], metrics: Any, by: str | None
) -> pd.DataFrame:
    """Score each target in its own units, and return the table of ``ForecastLog.scores``."""
    check_choice("value for by", by or LAG, GROUPS)
    metrics = metrics if isinstance(metrics, list | tuple) else [metrics] if metrics else _METRICS
    names, tables = [resolve_metric(metric, 1).name for metric in metrics], []
    for target, panel in panels.items():
        if (lined_up := line_up(database, forecasts, panel, target)) is not None:
            tables.append(table := lined_up.scores(metrics, by))
            if target:
                table.insert(1, TARGET, target)
    if tables:
        return pd.concat(tables, ignore_index=True)
    cause = f'"{database}" has no forecast of these items and dates'
    if len({forecast.label for forecast in forecasts}) > 1:
        cause += f" that all labels made from one origin. Choose labels with {option('labels')}"
    log.warning(f"Nothing was scored. {cause}.")
    return pd.DataFrame(columns=["label", *GROUPS.get(by or "", ())[1:], *names, "values"])
