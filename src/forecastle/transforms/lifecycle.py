"""Apply the lifecycle table: launches, ends of sale, and histories that successors inherit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import nan_mean
from forecastle.core.panel import Panel, spans
from forecastle.core.targets import target_codes
from forecastle.io.lifecycle import Lifecycle, on_sale
from forecastle.transforms.cold_start import YOUNG, Neighbours
from forecastle.transforms.pipeline import Applied, Request, Transform

_MIN_LAUNCHES = 3  # the fewest past launches that show how a new item ramps up
_LEVEL_STEPS = 28  # the last steps of a predecessor that has ended, which show its level


@dataclass(frozen=True, eq=False)
class ApplyLifecycle(Transform):
    """Masks the steps before each launch, and gives successors their predecessors' history."""

    table: Lifecycle

    def apply(self, request: Request) -> Applied:
        panel, table = request.panel, self.table
        series, before = table.places(panel.ids)
        if not (series >= 0).any():
            return Applied()
        launch, end = steps = table.steps(panel)
        unlaunched = (panel.lengths + launch).clip(0, panel.lengths).astype(int)
        lived = panel.masked([spans(panel.begin, unlaunched)])
        linked = (series >= 0) & (before >= 0)
        heirs = np.isin(np.arange(len(panel)), series[linked])
        if linked.any():
            shares = table.shares(panel)[linked.nonzero()[0], target_codes(panel)[series[linked]]]
            lived = _inherited(lived, series[linked], before[linked], shares, end)
        new, declared = (launch >= -YOUNG) & ~heirs, launch >= -panel.lengths
        models = ~heirs & request.is_single
        ramp = _ramp(lived.take(models), declared[models], lived.take(new), request)
        waits = launch.clip(0).astype(int) * new
        ages = (np.arange(request.horizon) - waits[:, None]).clip(0)
        invert = partial(_restored, new, ramp, ages, on_sale(steps, request.horizon))
        return Applied(replace(request, panel=lived), invert)


def _inherited(
    panel: Panel, heirs: np.ndarray, predecessors: np.ndarray, shares: np.ndarray, ends: np.ndarray
) -> Panel:
    """Give each successor its share of its predecessors' history, each up to its end.

    Until its first sale a successor has only that history. From then on it has its own, and also
    that of any predecessor that ends, whose customers will be its own. Predecessors come first in
    the links, so that a chain passes its history on.
    """
    start = panel.start.copy()
    for heir, predecessor in zip(heirs, predecessors, strict=True):
        start[heir] = min(start[heir], start[predecessor])
    panel = panel.reaching(start)
    values, known = panel.values, panel.known
    last = panel.lengths + ends  # counted from each series' start
    for heir in dict.fromkeys(heirs):
        rows, sources = slice(panel.begin[heir], panel.end[heir]), predecessors[heirs == heir]
        steps = (start[heir] - start[sources, None]) // panel.axis.step + np.arange(
            panel.lengths[heir]
        )
        is_over = steps > last[sources, None]  # [predecessor, step]
        theirs = np.where(is_over, np.nan, panel.gather(values, sources, steps))
        waiting = ~np.maximum.accumulate(np.abs(values[rows]) > 0)
        theirs[~waiting & np.isinf(ends[sources, None])] = np.nan
        # Beside a predecessor that goes on, one that has ended counts at its last level.
        level = nan_mean(np.where(steps > last[sources, None] - _LEVEL_STEPS, theirs, np.nan))
        inherited = shares[heirs == heir] @ np.nan_to_num(
            np.where(is_over & waiting, level[:, None], theirs)
        )
        unknown = np.where(np.isnan(theirs).all(0), np.nan, 0)
        values[rows] = inherited + np.where(waiting, unknown, values[rows])
        for covariates in panel.gather(known, sources, steps):
            known[rows] = np.where(np.isnan(known[rows]), covariates, known[rows])
    return panel


def _ramp(panel: Panel, declared: np.ndarray, new: Panel, request: Request) -> Forecast | None:
    """Forecast new items from the first steps of earlier launches, if there are enough."""
    if not len(new):
        return None
    # An item's life begins at its declared launch, or else at its first sale.
    sold = replace(panel, values=np.where(panel.values == 0, np.nan, panel.values)).trimmed()
    begun = panel.last(np.where(declared, panel.lengths, sold.lengths)).trimmed()
    # A shorter wait for the first sale is not a launch.
    usual_lead = _MIN_LAUNCHES * panel.axis.step
    launched = (begun.lengths > YOUNG) & (declared | (begun.start > panel.start.min() + usual_lead))
    if (launched := launched & sold.has_values()).sum() < _MIN_LAUNCHES:
        return None
    neighbours = Neighbours.fit(begun.take(launched), request.horizon, 0, lambda same: same)
    forecast = neighbours.forecast(new, request.horizon, request.levels)
    return forecast.clip(-np.inf if (panel.own_rows(panel.values) < 0).any() else 0, np.inf)


def _restored(
    new: np.ndarray, ramp: Forecast | None, ages: np.ndarray, alive: np.ndarray, forecast: Forecast
) -> Forecast:
    """Begin the forecast of each new item at its launch, and set it to zero when not on sale."""
    if ramp is not None:
        forecast = forecast.replacing(new, ramp.mean, ramp.quantiles)
    return forecast.at_steps(ages).filled(~alive, 0)
