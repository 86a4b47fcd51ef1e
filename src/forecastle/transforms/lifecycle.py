"""Launches, ends and successors: what an item's history should be, and when it sells nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel, spans
from forecastle.io.lifecycle import NEVER, Lifecycle, spelt_ids
from forecastle.transforms.cold_start import YOUNG, Neighbours
from forecastle.transforms.pipeline import Applied, Request, Transform

_MIN_LAUNCHES = 3  # in the history, to tell how a new item ramps up
_FAR = 2**40  # steps


@dataclass(frozen=True, eq=False)
class Lives(Transform):
    table: Lifecycle

    def apply(self, request: Request) -> Applied:
        panel, table = request.panel, self.table
        names = spelt_ids(panel.ids)
        series, before = names.get_indexer(table.ids), names.get_indexer(table.predecessor)
        if not (series >= 0).any():
            return Applied()
        launch, end = np.full(len(panel), -_FAR), np.full(len(panel), _FAR)  # from each start
        for steps, moments in ((launch, table.launch), (end, table.end)):
            if (given := (series >= 0) & (moments != NEVER)).any():
                steps[series[given]] = table.steps(moments[given], panel, series[given])
        lived = panel.masked([spans(panel.begin, launch.clip(0, panel.lengths))])
        linked = np.flatnonzero((series >= 0) & (before >= 0))
        heirs = np.isin(np.arange(len(panel)), series[linked])
        if linked.size:
            links = zip(series[linked], before[linked], table.share[linked], strict=True)
            lived = _inherited(lived, list(links), end < _FAR)
        waits, ahead = (launch - panel.lengths).clip(0), np.arange(request.horizon)
        new = (launch > -_FAR) & (panel.lengths - launch <= YOUNG) & ~heirs
        alive = (ahead >= waits[:, None]) & (ahead <= (end - panel.lengths)[:, None])
        ramp = _ramp(lived.take(~heirs), launch[~heirs] >= 0, lived.take(new), request)
        return Applied(replace(request, panel=lived), partial(_restored, new, waits, ramp, alive))


def _inherited(panel: Panel, links: list[tuple[int, int, float]], ends: np.ndarray) -> Panel:
    """Until its first sale an heir has its predecessors' history. From then on it has its own, and
    also that of any predecessor that ends, whose customers will be its own."""
    start = panel.start.copy()
    for heir, predecessor, _ in links:
        start[heir] = min(start[heir], start[predecessor])
    earliest = replace(panel, start=start).holding(np.empty((len(panel), 1)))
    panel = panel.appended(earliest, np.zeros(len(panel), bool))
    values, known, own = panel.values, panel.known, panel.values.copy()
    for heir, predecessor, share in links:
        rows = np.arange(panel.begin[heir], panel.end[heir])
        steps = (start[heir] - start[predecessor]) // panel.axis.step + np.arange(len(rows))
        theirs, covariates = (
            panel.gather(each, np.array([predecessor]), steps[None])[0] for each in (values, known)
        )
        waiting = ~np.maximum.accumulate(np.abs(own[rows]) > 0)
        taken = ~np.isnan(theirs) & (waiting | (ends[predecessor] & ~np.isnan(own[rows])))
        values[rows[taken]] = np.nan_to_num(values[rows[taken]]) + share * theirs[taken]
        known[rows] = np.where(np.isnan(known[rows]), covariates, known[rows])
    return panel


def _ramp(panel: Panel, declared: np.ndarray, new: Panel, request: Request) -> Forecast | None:
    """From the first steps of the items that were launched within the history, if there are any."""
    if not len(new):
        return None
    values = panel.values[panel.rows()]
    unsold = panel.lengths - panel.sum(_has_sold(panel, values)).astype(int)
    begun = panel.last(panel.lengths - np.where(declared, 0, unsold)).trimmed()
    usual_lead = _MIN_LAUNCHES * panel.axis.step  # fewer steps without a sale are no launch
    launched = (begun.lengths > YOUNG) & (declared | (begun.start > panel.start.min() + usual_lead))
    if (launched := launched & (unsold < panel.lengths)).sum() < _MIN_LAUNCHES:
        return None
    neighbours = Neighbours.fit(begun.take(launched), request.horizon, 0, lambda same: same)
    forecast = neighbours.forecast(new, request.horizon, request.levels)
    return forecast.clip(0 if np.nanmin(values) >= 0 else -np.inf, np.inf)


def _has_sold(panel: Panel, values: np.ndarray) -> np.ndarray:
    """For each row, whether its series has had a value other than zero by then."""
    count = np.cumsum(np.abs(values) > 0)
    before = np.append(0, count)[np.cumsum(panel.lengths) - panel.lengths]
    return np.asarray(count > np.repeat(before, panel.lengths))


def _restored(
    new: np.ndarray, waits: np.ndarray, ramp: Forecast | None, alive: np.ndarray, forecast: Forecast
) -> Forecast:
    forecast = forecast.copy()
    if ramp is not None:
        forecast.put(new, ramp)
    rows = np.flatnonzero(new)[:, None]
    ages = (np.arange(alive.shape[1]) - waits[rows]).clip(0)
    forecast.put(new, forecast.holding(forecast.mean[rows, ages], forecast.quantiles[rows, ages]))
    return forecast.holding(forecast.mean * alive, forecast.quantiles * alive[..., None])
