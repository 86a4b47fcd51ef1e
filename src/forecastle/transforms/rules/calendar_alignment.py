"""Bring series onto a common calendar, so that their events are found together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY, SHORTEST_MONTH
from forecastle.core.nanops import count_observed
from forecastle.core.panel import spans
from forecastle.core.timeaxis import TimeAxis
from forecastle.io.readers.cells import combined
from forecastle.transforms.batch import Batch
from forecastle.transforms.findings import Findings
from forecastle.transforms.rules import events
from forecastle.transforms.rules.adjustment import Effect
from forecastle.transforms.rules.baseline import Baseline
from forecastle.transforms.rules.design import Design, design_for
from forecastle.transforms.rules.evidence import Estimate, Residuals

_YEARS = 12  # of daily or weekly history that are searched
_SUBDAILY_YEARS = 5  # enough to see a holiday repeat, at a bounded cost
_MAX_SUBDAILY_STEPS = 200_000  # bounds the memory for minutes and seconds
_MIN_DAYS = 60  # two month ends
_WHOLE_DAY = 0.9  # of the series' usual number of values in a day
_LEVEL_DAYS, _LEVEL_WEEKS = 21, 9  # over twice the longest run of holidays
_MIN_YEARS = 2.4  # of months, each of which is compared with the year before
_MIN_STEPS = 20  # fewer do not tell the noise


@dataclass(frozen=True, eq=False)
class CalendarAlignment:
    """Residuals by day, week or month, right-aligned, and the way back to the batch's columns."""

    rows: np.ndarray  # [series], in the batch
    residuals: Residuals
    axis: TimeAxis
    next_tick: np.ndarray  # [series], the one after the latest residual
    anchor: np.ndarray  # [series]
    ahead: int  # periods, to the end of the horizon
    period: np.ndarray  # [series, time + horizon]; 0 is the period at ``next_tick``

    @classmethod
    def of(cls, batch: Batch, values: np.ndarray, baseline: Baseline) -> CalendarAlignment | None:
        """None if no series is long enough, or the frequency is too coarse, to show an event."""
        panel, axis = batch.panel, batch.panel.axis
        in_months = batch.step_days >= SHORTEST_MONTH
        least = _MIN_YEARS * batch.year if in_months else _MIN_DAYS / batch.step_days
        least = max(least, _MIN_STEPS)
        if batch.step_days < 1:
            rows = np.flatnonzero(panel.lengths >= least)
            return cls._by_day(batch, values, rows) if rows.size else None
        rows = np.flatnonzero((count_observed(values) >= least) & ~baseline.sparse)
        if not rows.size or (in_months and axis.season_length == 1):
            return None
        if in_months:
            residuals = Residuals.from_last_year(values[rows], axis.season_length)
        else:
            width = _LEVEL_DAYS if batch.step_days < 2 else _LEVEL_WEEKS
            if len(rows) < len(values):
                values, baseline = values[rows], baseline.take(rows)
            residuals = Residuals.from_level(values, baseline, width)
            old = max(batch.length - round(_YEARS * batch.year), 0)
            residuals = replace(
                residuals,
                absolute=residuals.absolute[:, old:],
                relative=residuals.relative[:, old:],
            )
        next_tick = panel.stop[rows]
        period = np.broadcast_to(
            np.arange(-batch.length, batch.horizon), (len(rows), batch.length + batch.horizon)
        )
        return cls(rows, residuals, axis, next_tick, panel.anchor[rows], batch.horizon, period)

    @classmethod
    def _by_day(
        cls, batch: Batch, values: np.ndarray, rows: np.ndarray
    ) -> CalendarAlignment | None:
        """Steps shorter than a day respond to an event as their day's mean does."""
        panel = batch.panel.take(rows)
        length = int(min(panel.lengths.max(), _SUBDAILY_YEARS * batch.year, _MAX_SUBDAILY_STEPS))
        longer, shared = panel.tail(length), min(length, batch.length)
        longer[:, -shared:] = values[rows, -shared:]
        day = batch.moments[rows] // DAY
        next_day = day[:, batch.length - 1] + 1
        days = panel.wall_time(slice(None), panel.lengths[:, None] + np.arange(-length, 0)) // DAY
        width = int((next_day - days[:, 0]).max())
        cells = days - next_day[:, None] + width * np.arange(1, len(rows) + 1)[:, None]
        cells, weights = cells[~np.isnan(longer)], longer[~np.isnan(longer)]
        total, count = (
            np.bincount(cells, w, len(rows) * width).reshape(-1, width) for w in (weights, None)
        )
        whole = (count > 0) & (count >= _WHOLE_DAY * np.quantile(count, 0.9, axis=1, keepdims=True))
        means = np.where(whole, total / np.maximum(count, 1), np.nan)
        baseline = Baseline.of(means, [7])
        kept = np.flatnonzero(~baseline.sparse & (whole.sum(1) >= _MIN_DAYS))
        if not kept.size:
            return None
        residuals = Residuals.from_level(means[kept], baseline.take(kept), _LEVEL_DAYS)
        period, next_day = (day - next_day[:, None])[kept], next_day[kept]
        ahead = max(int(period.max()) + 1, 0)
        return cls(rows[kept], residuals, TimeAxis("day", 1), next_day, 0 * next_day, ahead, period)

    def grids(
        self, region: str | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Residuals, Design]]:
        """Series that fit one grid, the column of each one's ``next_tick``, and their residuals."""
        step, length = self.axis.step, self.residuals.absolute.shape[1]
        keys = self.next_tick % step, self.anchor, self.next_tick // step // length
        group = combined([pd.factorize(each)[0] for each in keys])[0]
        for members in (np.flatnonzero(group == number) for number in range(group.max() + 1)):
            ticks, own = self.next_tick[members], self.residuals
            origin = length + (ticks - ticks.min()) // step
            count = int(origin.max()) + self.ahead
            first, anchor = int(ticks.min()) - length * step, int(self.anchor[members[0]])
            design = design_for(self.axis, first, count, anchor, region)
            absolute, relative = np.full((2, len(members), count), np.nan)
            for end in np.unique(origin):
                rows, columns = origin == end, slice(end - length, end)
                absolute[rows, columns] = own.absolute[members[rows]]
                relative[rows, columns] = own.relative[members[rows]]
            if design.names:
                sizes = own.size[members], own.resolution[members]
                yield members, origin, Residuals(absolute, relative, *sizes, own.yearly), design

    def in_columns(self, effect: Effect, members: np.ndarray, origin: np.ndarray) -> Effect:
        """An effect on a grid, at each of the batch's columns that lies in one of its periods."""
        periods = self.period[members] + origin[:, None]
        low, width = min(periods.min(), 0), periods.shape[1]
        stride = max(periods.max(), effect.column.max(initial=0)) - low + 1
        keys = (periods - low + stride * np.arange(len(members))[:, None]).ravel()
        wanted = effect.column - low + stride * effect.series
        first, stop = (np.searchsorted(keys, wanted, side) for side in ("left", "right"))
        cells = spans(first, stop - first)
        spread = effect.take(np.repeat(np.arange(len(wanted)), stop - first))
        return replace(spread, series=self.rows[members[cells // width]], column=cells % width)


def calendar_effects(
    aligned: CalendarAlignment, region: str | None, panel: events.PanelEffects
) -> Iterator[tuple[Effect, list[Findings]]]:
    for members, origin, residuals, design in aligned.grids(region):
        for chosen in events.select_events(residuals, design, panel):
            effect = events.effect_of(chosen, design, residuals.size[:, 0])
            series, names = aligned.rows[members[chosen.series]], np.array(design.names, object)
            found = events.findings_of(series, names[chosen.event], _readable(chosen, design))
            yield aligned.in_columns(effect, members, origin), found


def _readable(chosen: events.Selection, design: Design) -> Estimate:
    """A holiday's effect on a month as a share, not a logarithm. Day counts keep their power."""
    estimate, amounts = chosen.estimate, design.acts.amounts[chosen.event]
    in_logs = ~estimate.additive & (amounts == np.rint(amounts)).all(1) & (design.lag > 0)
    return replace(estimate, effect=np.where(in_logs, np.expm1(estimate.effect), estimate.effect))


def shared_calendar_effects(
    aligned: CalendarAlignment, region: str | None
) -> dict[str, tuple[float, float]]:
    """Those of the largest group of series that fit one grid."""
    grids = sorted(aligned.grids(region), key=lambda grid: len(grid[0]))
    return events.panel_effects(*grids[-1][2:]) if grids else {}
