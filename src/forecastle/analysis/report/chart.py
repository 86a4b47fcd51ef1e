"""The report's chart: an empty Bokeh figure, and the series that the page's script puts in it."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from forecastle.analysis.plots import FORECAST, MASKED, OBSERVED
from forecastle.analysis.report.outlook import Total
from forecastle.core.clocks import STEP_ZERO
from forecastle.core.forecast import Forecast
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import iso
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.transforms.preprocessor import Diagnosis

BACKTEST, EVENT = "#e08e0b", "#3a8d5c"
_MAX_BYTES = 7_000_000  # with Bokeh and the tables, the page then stays under 10 MB
_BYTES_PER_VALUE = 6  # as JSON, on average
_HISTORY_STEPS = (200, 20_000)  # the fewest and the most steps of a series that the page holds
_DIGITS = 5  # significant digits, beyond the leading ones that all of a series' values share
_SIZE_STEPS = 24  # Series are ranked by their mean size over this many last steps.
_MAX_NOTES = 12  # the latest findings of a series, which are listed under its chart
_MIN_EVENT_SIZE = 0.03  # of the series; a smaller one is not marked


@dataclass(frozen=True)
class Content:
    """What the chart can show. The forecast and the diagnosis follow the panel's order."""

    panel: Panel
    horizon: int
    forecast: Forecast | None
    backtest: ScoredCells
    diagnosis: Diagnosis
    findings: pd.DataFrame


@dataclass(frozen=True)
class Embedded:
    """The series that the page holds, as JSON, and what had to be left out to keep it small."""

    json: str
    shown: pd.Index
    history_steps: int
    largest_left_out: float  # the recent mean size of that series


def embed(content: Content, total: Total | None, wanted: Sequence[Hashable]) -> Embedded:
    """Embed the total, the largest series, the wanted ones, and others by size while they fit."""
    panel = content.panel
    recent = panel.last(_SIZE_STEPS)
    size = np.nan_to_num(recent.mean(np.abs(recent.values[recent.rows()])))
    by_size, first = np.argsort(-size, kind="stable"), positions_in(panel.ids, pd.Index(wanted))
    order = pd.unique(np.concatenate([by_size[:1], first[first >= 0], by_size]))
    steps = int(np.clip(_MAX_BYTES / 2 / _BYTES_PER_VALUE / len(panel), *_HISTORY_STEPS))
    texts: list[str] = []
    room, shown = _MAX_BYTES, panel.ids[order]
    described = _described(content, order, steps)
    if total:
        sums = replace(
            content,
            panel=total.panel,
            forecast=total.forecast,
            diagnosis=Diagnosis(total.panel, [], []),
        )
        described = chain(_described(sums, np.arange(len(total.panel)), steps), described)
        shown = total.panel.ids.append(shown)
    for series in described:
        if (room := room - len(text := as_script_text(series))) < 0 and texts:
            break
        texts.append(text)
    left_out = size[panel.ids.isin(shown[len(texts) :])].max(initial=0)
    return Embedded(f"[{','.join(texts)}]", shown[: len(texts)], steps, left_out)


def as_script_text(value: Any) -> str:
    """Return JSON in which no text of the user's can end the script element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")


def _described(content: Content, order: np.ndarray, steps: int) -> Iterator[dict[str, Any]]:
    """Yield each series as the page's script reads it. Positions count from its first step."""
    panel = content.panel.last(steps)
    masked = content.diagnosis.masked.last(panel.lengths)  # without any history that is inherited
    rows = [positions_in(fold.history.ids, panel.ids) for fold in content.backtest.folds]
    events = _events_by_series(content.diagnosis)
    notes = content.findings.groupby("item_id", sort=False, observed=True).indices
    words = content.findings[["timestamp", "kind", "detail"]].to_numpy()
    for number in order:
        values, item = panel.series(number), panel.ids[number]
        digits, length = _digits(values), len(values)
        windows = []
        for (fold, forecast), fold_rows in zip(content.backtest, rows, strict=True):
            if (row := fold_rows[number]) >= 0:
                at = int(fold.history.stop[row] - panel.start[number]) // panel.axis.step
                if 0 <= at < length:
                    held = min(length - at, fold.held_out.lengths[row])
                    windows.append(_band(forecast, row, at, held, digits))
        ahead = content.forecast
        yield {
            "id": str(item),
            "time": _time(panel, number, length + content.horizon),
            "values": _rounded(values, digits),
            "forecast": [] if ahead is None else [_band(ahead, number, length, None, digits)],
            "backtest": windows,
            "masked": np.flatnonzero(np.isnan(masked.series(number)) & ~np.isnan(values)).tolist(),
            "events": [[length + step, ", ".join(names)] for step, names in events[number].items()],
            "notes": [_note(*words[row]) for row in notes.get(item, [])[-_MAX_NOTES:]],
        }


def when(stamp: Any) -> str:
    """Format the date or the step of a finding. A finding about a whole series has none."""
    return "" if pd.isna(stamp) else iso(stamp if isinstance(stamp, pd.Timestamp) else int(stamp))


def _note(stamp: Any, kind: str, detail: str) -> str:
    return f"{when(stamp)} {kind}: {detail}".strip()


def _events_by_series(diagnosis: Diagnosis) -> dict[int, dict[int, list[str]]]:
    """List the names of the coming events, by series and by step of the horizon."""
    events: dict[int, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for event in diagnosis.events:
        for row, step in np.argwhere(np.abs(event.size) > _MIN_EVENT_SIZE).tolist():
            if event.name not in (names := events[event.series[row]][step]):
                names.append(event.name)
    return events


def _time(panel: Panel, number: int, steps: int) -> dict[str, Any]:
    """Describe a series' times by the first one and the gaps, in milliseconds or in steps."""
    moments = panel.wall_time(slice(number, number + 1), np.arange(steps)[None])[0]
    counts_steps = panel.axis.clock == "step"
    gaps, scale = np.diff(moments), 1 if counts_steps else 1000
    unit = int(np.gcd.reduce(gaps)) or 1
    first = int(moments[0] - STEP_ZERO * counts_steps)
    uneven = [] if (gaps == unit).all() else (gaps // unit).tolist()
    return {"first": first / scale, "unit": unit / scale, "gaps": uneven, "steps": steps}


def _band(forecast: Forecast, row: int, at: int, steps: int | None, digits: int) -> dict[str, Any]:
    """Describe one series' point forecast and widest interval, beginning at the position ``at``."""
    quantiles = forecast.quantiles[row, :steps]
    lines = {"mean": forecast.mean[row, :steps], "low": quantiles[:, 0], "high": quantiles[:, -1]}
    return {"at": at, **{name: _rounded(line, digits) for name, line in lines.items()}}


def _digits(values: np.ndarray) -> int:
    """Count the significant digits to keep, with more for a series that varies little."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    shared = np.log10(max(abs(low), abs(high)) / (high - low)) if high > low else 0
    return _DIGITS + max(int(shared), 0)


def _rounded(values: np.ndarray, digits: int) -> list[float | None]:
    """Round to significant digits, to keep the page small. A whole number stays exact."""
    return [
        None if not np.isfinite(v) else int(v) if v.is_integer() else float(f"{v:.{digits}g}")
        for v in values.tolist()
    ]


def library() -> str:
    """Return the script of Bokeh, which the page includes so that it needs no network."""
    from bokeh.resources import Resources

    return "\n".join(Resources(mode="inline", components=["bokeh"]).js_raw)


def empty_figure(panel: Panel) -> str:
    """Return the figure as JSON. The page's script finds its sources and ranges by name."""
    from bokeh.embed import json_item
    from bokeh.models import ColumnDataSource, HoverTool, Range1d
    from bokeh.plotting import figure

    def source(name: str) -> ColumnDataSource:
        return ColumnDataSource({"x": [], "y": [], "label": []}, name=name)

    plot: Any = figure(
        name="figure",
        height=380,
        sizing_mode="stretch_width",
        x_axis_type="linear" if panel.axis.clock == "step" else "datetime",
        tools="xpan,xwheel_zoom,xbox_zoom,reset",
        toolbar_location="above",
    )
    plot.x_range, plot.y_range = Range1d(name="time"), Range1d(name="value")
    plot.toolbar.logo, plot.outline_line_color, plot.grid.grid_line_alpha = None, None, 0.5
    plot.yaxis.formatter.power_limit_high = 10
    lines = [plot.line("x", "y", source=source("observed"), color=OBSERVED, line_width=1.3)]
    for name, colour in (("backtest", BACKTEST), ("forecast", FORECAST)):
        bands = ColumnDataSource({"x": [], "y": []}, name=f"{name} bands")
        plot.patches("x", "y", source=bands, color=colour, alpha=0.2)
        plot.line("x", "y", source=(column_source := source(name)), color=colour, line_width=2)
        lines.append(plot.scatter("x", "y", source=column_source, color=colour, size=3))
    marks = [
        plot.scatter("x", "y", source=source(name), marker=marker, color=colour, size=10)
        for name, marker, colour in (("masked", "x", MASKED), ("events", "diamond", EVENT))
    ]
    plot.add_tools(HoverTool(renderers=lines + marks, tooltips="@label", visible=False))
    return as_script_text(json_item(plot, "chart"))
