"""Pictures of forecasts and explanations. Ids and column names are drawn as plain text."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecastle.analysis.diagnosis import masked_points
from forecastle.core.targets import labels
from forecastle.errors import check_choice, check_count, some
from forecastle.fitted import Fitted
from forecastle.io.frame import TimeSeriesDataFrame, as_frame
from forecastle.io.tables import is_level
from forecastle.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "date.converter": "concise",
}
OBSERVED, FORECAST, MASKED = "#30343b", "#1f6fb2", "#d1495b"
_OBSERVED_LINE = {"color": OBSERVED, "lw": 1.1, "label": "observed"}
_SIGNIFICANTLY_WORSE = "#8d949e"
_LEAST_SECONDS = 1e-3  # A logarithmic axis has no place for zero.
_LONGEST_LABEL = 48
_MAX_DRAWN_STEPS = 250  # of a short cycle
_SHORT_SEASONS = {"season_day": pd.Timedelta(days=1), "season_week": pd.Timedelta(days=7)}


@contextlib.contextmanager
def style(overrides: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Draw in our style inside the block. Every plot begins here."""
    import matplotlib

    settings: Any = {**_STYLE, **(overrides or {})}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def label(text: object) -> str:
    line = " ".join(str(text).split())
    return line if len(line) <= _LONGEST_LABEL else line[: _LONGEST_LABEL - 1] + "…"


def choose_items(available: pd.Index, item_ids: Sequence[Hashable] | None, most: int) -> list[Any]:
    if item_ids is None:
        return available[: check_count("max_num_item_ids", most)].tolist()
    items = [item_ids] if isinstance(item_ids, str | int) else list(item_ids)
    by_label = dict(zip(labels(available), available, strict=True))
    items = [by_label.get(item, item) for item in items]
    if not items or (unknown := [item for item in items if item not in available]):
        raise ValueError(f"There is no series {some(unknown) if items else 'in item_ids'} to plot.")
    return items


def _figure(height: float) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(11, height), layout="constrained")


def _grid(items: list[Any], draw: Callable[[Any, Any], None]) -> Figure:
    """Call ``draw`` with the axes of each item, and gather what it labels in one legend."""
    columns = min(len(items), 2)
    rows = -(-len(items) // columns)
    figure = _figure(0.6 + (2.3 if columns > 1 else 3.4) * rows)
    handles: Any = {}
    for number, item in enumerate(items, 1):
        draw(axes := figure.add_subplot(rows, columns, number, title=label(item)), item)
        handles |= {name: art for art, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=6, frameon=False)
    return figure


def _draw_forecast(
    axes: Any, rows: pd.DataFrame, point: str, levels: Sequence[float] | None, **style: Any
) -> None:
    """Draw a line, and a band between each pair of levels, or else between the outermost ones."""
    axes.plot(rows[point], color=FORECAST, label="forecast", **style)
    offered = sorted(filter(is_level, rows.columns), key=float)
    names = offered if levels is None else [str(level) for level in sorted(levels)]
    for name in names:
        check_choice("quantile level", name, offered)
    pairs = len(names) // 2
    draw, width = (axes.vlines, 6) if len(rows) == 1 else (axes.fill_between, 0)
    for number in range(min(pairs, 1) if levels is None else pairs):
        low, high = names[number], names[-1 - number]
        shade = {"color": FORECAST, "alpha": 0.16 + 0.1 * number, "lw": width}
        draw(rows.index, rows[low], rows[high], label=f"{low} to {high}", **shade)


def _series(table: TimeSeriesDataFrame, item: Hashable) -> pd.DataFrame:
    rows = table.to_data_frame()[table.index.codes[0] == table.index.levels[0].get_loc(item)]
    return rows.set_axis(_plain(rows.index.get_level_values(1)))


def forecasts(
    settings: Settings,
    fitted: Fitted | None,
    table: TimeSeriesDataFrame,
    forecast: Any,
    item_ids: Sequence[Hashable] | None,
    most: int,
    history_length: int | None,
    levels: Sequence[float] | None,
    point: str | None,
) -> Figure:
    """Draw each series with its masked values and its forecast."""
    data, predictions, stacked = settings.by_series(
        table, None if forecast is None else as_frame(forecast)
    )
    target = stacked or (settings if fitted is None else fitted.validator.schema).target
    offered = data.item_ids
    if predictions is not None:  # It may also hold aggregates and new items.
        offered = offered.union(predictions.item_ids, sort=False)
    items = choose_items(offered, item_ids, most)
    masked = masked_points(settings, fitted, data, items)

    def draw(axes: Any, item: Hashable) -> None:
        if item in data.item_ids:
            observed = _series(data, item)[target].astype(float)
            observed = observed if history_length is None else observed.tail(history_length)
            axes.plot(observed, **_OBSERVED_LINE)
            if item in masked and len(observed):
                points = masked[item].tz_localize(None).loc[observed.index[0] :]
                axes.plot(points, "x", color=MASKED, ms=6, label="masked")
        if predictions is not None and item in predictions.item_ids:
            ahead = _series(predictions, item)
            check_choice("point_forecast_column", name := point or ahead.columns[0], ahead.columns)
            _draw_forecast(axes, ahead, name, levels, marker="o" if len(ahead) < 3 else None)

    return _grid(items, draw)


@style()
def explanations(
    explanation: TimeSeriesDataFrame, item_ids: Sequence[Hashable] | None, most: int
) -> Figure:
    """Draw the contributions as bars that stack up and down from the baseline."""

    def draw(axes: Any, item: Hashable) -> None:
        rows = _series(explanation, item)
        stamps, baseline = rows.index, rows.iloc[:, 0]
        width = 0.7 * (np.diff(stamps).min() / np.timedelta64(1, "D") if len(rows) > 1 else 1)
        above = below = baseline
        axes.use_sticky_edges = False
        for name, part in rows.iloc[:, 1:].items():
            # A legend would leave out a label that begins with an underscore.
            text = label(name).lstrip("_")
            axes.bar(stamps, part, width, above.where(part >= 0, below), alpha=0.8, label=text)
            above, below = above + part.clip(lower=0), below + part.clip(upper=0)
        axes.plot(baseline, color=OBSERVED, ls="--", lw=1, label="baseline")
        axes.plot(rows.sum(axis=1), "o-", color=OBSERVED, ms=3, label="forecast")
        if len(rows) <= 6:  # Automatic ticks would fall between so few bars.
            axes.set_xticks(stamps)

    return _grid(choose_items(explanation.item_ids, item_ids, most), draw)


@style()
def backtests(observed: TimeSeriesDataFrame, rows: pd.DataFrame, items: list[Any]) -> Figure:
    """Draw the forecast from each cutoff, over the actual values and as many before them."""

    def draw(axes: Any, item: Hashable) -> None:
        own = rows[rows["item_id"] == item].set_index("timestamp")
        values = _series(observed, item).iloc[:, 0]
        axes.plot(values.tail(2 * own.index.nunique()), **_OBSERVED_LINE)
        for _, window in own.set_axis(_plain(own.index)).groupby("cutoff"):
            _draw_forecast(axes, window, "mean", None, marker="o", ms=3, markevery=[0], lw=1.2)

    return _grid(items, draw)


@style()
def components(parts: TimeSeriesDataFrame, item_id: Hashable | None, horizon: int) -> Figure:
    """Draw the series, and under it each part that is not zero throughout."""
    (item,) = choose_items(parts.item_ids, None if item_id is None else [item_id], 1)
    rows = _series(parts, item).select_dtypes("number")
    total = rows.sum(axis=1, skipna=False)
    panels = [
        (label(item), total),
        *rows.loc[:, rows.abs().max() > 1e-6 * total.abs().max()].items(),
    ]
    figure = _figure(0.4 + 1.45 * len(panels))
    for number, (name, values) in enumerate(panels, 1):
        if name in _SHORT_SEASONS and len(values) > _MAX_DRAWN_STEPS:  # It would be a solid band.
            values = values[values.index >= values.index[-horizon] - 4 * _SHORT_SEASONS[name]]
        axes = figure.add_subplot(len(panels), 1, number)
        axes.plot(values.iloc[: -horizon + 1 or None], color=OBSERVED, lw=0.9)
        axes.plot(values.iloc[-horizon:], color=FORECAST, lw=1.3)
        axes.set_title(str(name).replace("season_", "season of the "), loc="left")
    return figure


@style()
def scores_against_time(board: pd.DataFrame, metric: str) -> Figure:
    """Draw a leaderboard's scores against the time to fit, and against the time to forecast.

    ``board`` has a row for each model, best first, and the column "fit_time".
    """
    kind = "test" if "score_test" in board else "val"
    board = board.dropna(subset=f"score_{kind}")
    if board.empty:
        raise ValueError("No model has a validation score to plot. Pass data.")
    figure = _figure(max(4.2, 0.8 + 0.22 * len(board)))
    titles = {"fit_time": "seconds to fit", f"pred_time_{kind}": "seconds to forecast"}
    for axes, (column, title) in zip(
        figure.subplots(1, 2, sharey=True), titles.items(), strict=True
    ):
        for rank, row in enumerate(board.to_dict("records"), 1):
            point = max(row[column], _LEAST_SECONDS), row[f"score_{kind}"]
            weight = f", weight {row['weight']:.0%}" if row["weight"] > 0 else ""
            color = _SIGNIFICANTLY_WORSE if row["significant"] else FORECAST
            name, layer = f"{rank}. {label(row['model'])}{weight}", 3 + 1 / rank  # the best on top
            axes.plot(*point, "o", ms=13, color=color, mec="white", label=name, zorder=layer)
            axes.text(
                *point, rank, ha="center", va="center_baseline", c="white", size=7, zorder=layer
            )
        axes.set(xscale="log", xlabel=title)
    figure.axes[0].set_ylabel(f"score_{kind} ({label(metric)}), higher is better")
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside right upper",
        frameon=False,
        markerscale=0.6,
        title="grey: significantly worse than the first",
    )
    return figure


def _plain(times: pd.Index) -> pd.Index:
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
