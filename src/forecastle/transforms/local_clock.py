"""Show the models a series in local time, because people's habits follow the local clock."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.clocks import DAY
from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel, spans
from forecastle.core.timeaxis import TimeAxis
from forecastle.transforms.pipeline import Applied, Request, Transform

# A series ignores daylight saving time if that cuts its error to less than this share.
_SOLAR_ADVANTAGE = 0.75


@dataclass(frozen=True)
class LocalClock(Transform):
    """Converts to local time, filling the hour that summer time skips and dropping its repeat.

    A series whose history shows that it follows the sun instead keeps its steps.
    """

    def apply(self, request: Request) -> Applied:
        panel, axis = request.panel, request.panel.axis
        if axis.clock != "absolute" or axis.tz is None or DAY % axis.step or not len(panel):
            return Applied()
        horizon, series = request.horizon, panel.row_series()
        offsets = _utc_offsets(axis, panel.ticks(slice(None), panel.future_steps(horizon)))
        earlier = _utc_offsets(axis, panel.row_ticks())
        # The steps by which the wall clock is ahead of where it will be at the forecast's start.
        past_lead = np.rint((earlier - offsets[series, 0]) / axis.step).astype(int)
        lead = np.rint((offsets - offsets[:, :1]) / axis.step).astype(int)
        if not (past_lead.any() or lead.any()):
            return Applied()

        follows = _follows_the_wall_clock(panel, series, past_lead)
        history = _shifted(panel, series, past_lead * follows[series])
        history = replace(history, start=history.start + offsets[:, 0], axis=replace(axis, tz=None))
        steps = (np.arange(horizon) + lead * follows[:, None]).clip(0)
        wall_steps = np.arange(max(steps.max() + 1, horizon))
        sources = np.array([np.searchsorted(np.maximum.accumulate(s), wall_steps) for s in steps])
        future = np.take_along_axis(request.future, sources.clip(max=horizon - 1)[..., None], 1)
        invert = partial(Forecast.at_steps, steps=steps)
        return Applied(replace(request, panel=history, future=future), invert)


def _utc_offsets(axis: TimeAxis, ticks: np.ndarray) -> np.ndarray:
    """Return how far local time is ahead of UTC. A tick of the absolute clock is a UTC moment."""
    return axis.wall_time(ticks, np.zeros_like(ticks)) - ticks


def _follows_the_wall_clock(panel: Panel, series: np.ndarray, lead: np.ndarray) -> np.ndarray:
    """Mark the series that follow local time, judged by the weeks around each clock change."""
    week, values = 7 * DAY // panel.axis.step, panel.own_rows(panel.values)
    later = np.flatnonzero(lead[week:] != lead[:-week]) + week
    by_sun = later - week
    by_wall = (by_sun + lead[later] - lead[by_sun]).clip(0)
    errors = np.abs(values[later] - values[[by_sun, by_wall]])
    counted = (series[later] == series[by_sun]) & ~np.isnan(errors).any(0)
    sun, wall = (np.bincount(series[later[counted]], e[counted], len(panel)) for e in errors)
    return sun >= _SOLAR_ADVANTAGE * wall


def _shifted(panel: Panel, series: np.ndarray, lead: np.ndarray) -> Panel:
    """Move each row by ``lead`` steps. A step that is left empty gets the row after it."""
    growth = -np.append(lead, 0)[panel.offsets] * (panel.lengths > 0)
    lengths = np.maximum(panel.lengths + growth, panel.lengths > 0)
    end = np.cumsum(lengths)
    places = end[series] + spans(-panel.lengths, panel.lengths) + lead
    places = np.maximum.accumulate(np.minimum(places, end[series] - 1))
    sources = np.searchsorted(places, np.arange(end[-1]))
    rows = panel.rows()[np.minimum(sources, np.repeat(panel.lengths.cumsum() - 1, lengths))]
    return replace(
        panel,
        values=panel.values[rows],
        known=panel.known[rows],
        past=panel.past[rows],
        begin=end - lengths,
        end=end,
        start=panel.stop - lengths * panel.axis.step,
    )
