"""Plots of forecasts, explanations, components and scores, each in the format of a slide.

Ids and column names are drawn as plain text.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecastle.analysis.diagnosis import masked_points
from forecastle.core.targets import labels
from forecastle.errors import DataError, check_choice, check_count, some
from forecastle.fitted import Fitted
from forecastle.io.frame import TimeSeriesDataFrame, as_frame
from forecastle.io.tables import is_level
from forecastle.serving.history import with_aggregates
from forecastle.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "figure.figsize": (12.8, 7.2),
    "figure.titlesize": 18,
    "figure.constrained_layout.w_pad": 0.12,
    "figure.constrained_layout.h_pad": 0.06,
    "font.size": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}
OBSERVED, FORECAST, MASKED, _GREY = "#30343b", "#1f6fb2", "#d1495b", "#b4bac2"
# The palette of Okabe and Ito, which colour-blind readers can tell apart.
_PALETTE = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#f0e442")
_LONGEST_LABEL = 48  # characters, which fit above a panel of half the width
_MAX_DISTINCT_STEPS = 500  # A line through more values than this is a solid band.
# The labels of ticks that lie years, months, days, hours, minutes and seconds apart
_DATES = ["%Y", "%b\n%Y", "%d %b", "%d %b\n%H:%M", "%d %b\n%H:%M", "%H:%M:%S"]
_SHORT_SEASONS = {"season_day": "4D", "season_week": "28D"}  # how much of each is drawn


@contextlib.contextmanager
def style(overrides: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Draw in our style inside the block. Every plot begins here."""
    import matplotlib

    settings: Any = {**_STYLE, **(overrides or {})}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def label(text: object) -> str:
    """Return a text on one line. A long one loses its middle, since ids often differ at the end."""
    line, half = " ".join(str(text).split()), _LONGEST_LABEL // 2
    return line if len(line) <= _LONGEST_LABEL else f"{line[:half]}…{line[1 - half :]}"


def choose_items(available: pd.Index, item_ids: Sequence[Hashable] | None, most: int) -> list[Any]:
    """Check the ids that the user gave, or else take the first ones."""
    if item_ids is None:
        return available[: check_count("max_num_item_ids", most)].tolist()
    items = [item_ids] if isinstance(item_ids, str | int) else list(item_ids)
    by_label = dict(zip(labels(available), available, strict=True))
    items = [by_label.get(item, item) for item in items]
    if not items or (unknown := [item for item in items if item not in available]):
        raise ValueError(f"There is no series {some(unknown) if items else 'in item_ids'} to plot.")
    return items


def _figure(title: str, stretch: float) -> Any:
    """Make a titled figure, which is taller than a slide if ``stretch`` is above 1."""
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    figure.set_figheight(figure.get_figheight() * max(stretch, 1))
    figure.suptitle(title, x=0.01, ha="left")
    if "inline" in pyplot.get_backend():
        # A notebook shows a cell's result, and then every open figure. This shows it only once.
        vars(figure)["_repr_html_"] = lambda: pyplot.close(figure)
    return figure


def _grid(title: str, items: Sequence[Any], draw: Callable[[Any, Any], None]) -> Figure:
    """Call ``draw`` with the axes of each item, and gather what it labels in one legend."""
    from matplotlib import dates

    columns = 1 if len(items) <= 3 else 2
    rows = -(-len(items) // columns)
    figure, entries = _figure(title, rows / 4), {}
    for number, item in enumerate(items, 1):
        draw(axes := figure.add_subplot(rows, columns, number, title=label(item)), item)
        axes.yaxis.set_major_formatter("{x:z,.12g}")
        if isinstance(locator := axes.xaxis.get_major_locator(), dates.AutoDateLocator):
            locator.minticks, locator.maxticks = 3, dict.fromkeys(locator.maxticks, 14 // columns)
            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(locator, None, _DATES, None, _DATES, show_offset=False)
            )
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True):
            entries[name] = handle
    if len(entries) > 1:  # A row of the legend holds about 120 characters, and a mark takes 8.
        per_row = 120 // (max(map(len, entries)) + 8)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=per_row)
    return figure


def _draw_observed(axes: Any, values: pd.Series) -> None:
    """Draw a line. A very long one is pale, and its moving average shows where it runs."""
    if len(values) <= _MAX_DISTINCT_STEPS:
        axes.plot(values, color=OBSERVED, lw=1.2, label="observed")
        return
    axes.plot(values, color=_GREY, lw=0.6, label="observed")
    window = values.rolling(len(values) // 10, min_periods=1, center=True, win_type="hann")
    axes.plot(window.mean().mask(values.isna()), color=OBSERVED, label="moving average")


def _draw_forecast(
    axes: Any, rows: pd.DataFrame, point: str, levels: Sequence[float] | None, **style: Any
) -> None:
    """Draw a line, and a band between each pair of levels, or else between the outermost ones."""
    axes.plot(rows[point], color=FORECAST, lw=1.8, label="forecast", **style)
    offered = sorted(filter(is_level, rows.columns), key=float)
    names = offered if levels is None else [str(level) for level in sorted(levels)]
    for name in names:
        check_choice("quantile level", name, offered)
    pairs = len(names) // 2
    draw, width = (axes.vlines, 8) if len(rows) == 1 else (axes.fill_between, 0)
    for number in range(min(pairs, 1) if levels is None else pairs):
        low, high = names[number], names[-1 - number]
        shade = {"color": FORECAST, "alpha": 0.2 + 0.1 * number, "lw": width}
        name = f"{100 * (float(high) - float(low)):g}% interval"
        draw(rows.index, rows[low], rows[high], label=name, **shade)


def _series(table: pd.DataFrame, item: Hashable) -> pd.DataFrame:
    """Return the rows of one item by their local time. There are none if the table lacks it."""
    rows = pd.DataFrame(table)[table.index.get_level_values(0).isin([item])].droplevel(0)
    return rows.tz_localize(None) if isinstance(rows.index, pd.DatetimeIndex) else rows


def _around(values: pd.Series, ahead: pd.Index, horizon: int) -> pd.Series:
    """Keep the values at the times ``ahead``, and enough before them to show the pattern."""
    first = values.index.searchsorted(ahead.min()) - max(3 * horizon, 48)
    return values.iloc[max(first, 0) : values.index.searchsorted(ahead.max(), "right")]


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
    """Draw each series or aggregate with its masked values and its forecast."""
    data, predictions, stacked = settings.by_series(
        table, None if forecast is None else as_frame(forecast)
    )
    target = stacked or (settings if fitted is None else fitted.validator.schema).target
    summed = data
    if fitted is not None and settings.problem.needs_all_series:
        with contextlib.suppress(DataError):  # Data that cannot be added up can still be drawn.
            summed = settings.by_series(with_aggregates(fitted, table), None)[0]
    offered = summed.item_ids
    if predictions is not None:  # It may also hold new items.
        offered = offered.union(predictions.item_ids, sort=False)
    items = choose_items(offered, item_ids, most)
    masked = masked_points(settings, fitted, data, items)

    def draw(axes: Any, item: Hashable) -> None:
        observed = _series(data if item in data.item_ids else summed, item)[target].astype(float)
        ahead = pd.DataFrame() if predictions is None else _series(predictions, item)
        if history_length is not None:
            observed = observed.tail(history_length)
        elif len(ahead):
            observed = _around(observed, ahead.index, len(ahead))
        _draw_observed(axes, observed)
        points = _series(masked, item)
        if len(points := points[points.index.isin(observed.index)]):
            axes.plot(points, "x", color=MASKED, ms=8, mew=2, label="masked")
        if len(ahead):
            check_choice("point_forecast_column", name := point or ahead.columns[0], ahead.columns)
            _draw_forecast(axes, ahead, name, levels, marker="o" if len(ahead) < 3 else None)

    subject = label(settings.subject(target))
    return _grid(f"{'History' if forecast is None else 'Forecast'} of {subject}", items, draw)


@style()
def explanations(
    explanation: TimeSeriesDataFrame, item_ids: Sequence[Hashable] | None, most: int
) -> Figure:
    """Draw the contributions as bars that stack up and down from the first column, the baseline.

    Each has one colour in all panels. If the colours run out, the smallest are drawn as one.
    """
    items = choose_items(explanation.item_ids, item_ids, most)
    tables = {item: _series(explanation, item) for item in items}
    sizes = pd.concat(tables.values()).iloc[:, 1:].abs().sum()
    ranked = sizes[sizes > 0].sort_values(ascending=False).index
    named, rest = ranked[: len(_PALETTE)], ranked[len(_PALETTE) :]

    def draw(axes: Any, item: Hashable) -> None:
        rows = tables[item]
        # A legend would leave out a label that begins with an underscore.
        parts = [(f" {label(name)}", rows[name]) for name in named]
        if len(rest):
            parts.append((f"{len(rest)} more", rows[rest].sum(axis=1)))
        above = below = baseline = rows.iloc[:, 0]
        width = 0.8 * np.diff(rows.index).min() if len(rows) > 1 else 0.8
        axes.use_sticky_edges = False
        for (name, part), color in zip(parts, (*_PALETTE, _GREY), strict=False):
            bottom = above.where(part >= 0, below)
            axes.bar(rows.index, part, width, bottom, color=color, label=name)
            above, below = above + part.clip(lower=0), below + part.clip(upper=0)
        line = {"color": OBSERVED, "marker": "o" if len(rows) < 3 else None}
        axes.plot(baseline, ls="--", lw=1, mfc="white", label="baseline", **line)
        axes.plot(rows.sum(axis=1, skipna=False), lw=1.8, label="forecast", **line)
        if len(rows) < 4:  # Automatic ticks would fall between so few bars.
            axes.set_xticks(rows.index, rows.index.astype(str))

    return _grid("What moves the forecast from its baseline", items, draw)


@style()
def backtests(observed: TimeSeriesDataFrame, rows: pd.DataFrame, items: list[Any]) -> Figure:
    """Draw the forecast from each cutoff over the actual values. A dot marks its first step."""

    def draw(axes: Any, item: Hashable) -> None:
        item_rows = _series(rows, item)
        windows = item_rows.groupby("cutoff")
        values = _series(observed, item).iloc[:, 0]
        _draw_observed(axes, _around(values, item_rows.index, windows.size().max() // 3))
        for _, window in windows:
            _draw_forecast(axes, window, "mean", None, marker="o", markevery=[0])

    return _grid(f"Backtest of {label(observed.columns[0])}", items, draw)


@style()
def components(parts: TimeSeriesDataFrame, item_id: Hashable | None, horizon: int) -> Figure:
    """Draw the series, and after it each part that is not zero throughout."""
    (item,) = choose_items(parts.item_ids, None if item_id is None else [item_id], 1)
    rows = _series(parts, item).select_dtypes("number")
    total = rows.sum(axis=1, skipna=False)
    is_visible = rows.abs().max() > 1e-6 * total.abs().max()
    panels = {"history and forecast": total, **rows.loc[:, is_visible]}

    def draw(axes: Any, name: str) -> None:
        values, title = panels[name], label(name).replace("season_", "season of the ")
        if name in _SHORT_SEASONS and len(values) > _MAX_DISTINCT_STEPS:
            values = values[values.index[-horizon] - pd.Timedelta(_SHORT_SEASONS[name]) :]
            title += ", at the end"
            axes.plot(values.iloc[: 1 - horizon or None], color=OBSERVED, lw=1.2)
        else:
            _draw_observed(axes, values.iloc[: 1 - horizon or None])
        axes.set_title(title)
        axes.plot(
            values.iloc[-horizon:], "-" if horizon > 1 else "o", color=FORECAST, label="forecast"
        )

    return _grid(f"Components of series {label(item)}", list(panels), draw)


@style()
def scores_against_time(board: pd.DataFrame, metric: str) -> Figure:
    """Draw a leaderboard's scores against the time to fit, and against the time to forecast.

    ``board`` has a row for each model, best first, and the column "fit_time".
    """
    kind = "test" if "score_test" in board else "val"
    board = board[np.isfinite(board[f"score_{kind}"])]
    if board.empty:
        raise ValueError("No model has a validation score to plot. Pass data.")
    figure = _figure("Accuracy against time", len(board) / 22)
    titles = {"fit_time": "seconds to fit", f"pred_time_{kind}": "seconds to forecast"}
    for axes, (column, title) in zip(
        figure.subplots(1, 2, sharey=True), titles.items(), strict=True
    ):
        for rank, row in enumerate(board.to_dict("records"), 1):
            point = max(row[column], 0.001), row[f"score_{kind}"]  # A logarithmic axis has no zero.
            weight = f", weight {row['weight']:.0%}" if row["weight"] > 0 else ""
            color = "grey" if row["significant"] else FORECAST
            name = f"{rank}. {label(row['model'])}{weight}"
            axes.plot(*point, "o", ms=9, color=color, mec="white", label=name)
        axes.set(xscale="log", xlabel=title, ymargin=0.08)
        axes.set_xlim(10 ** np.floor(np.log10(axes.get_xlim()) + np.array([0, 1])))
        axes.xaxis.set_major_formatter("{x:g}")  # Our style does not typeset the usual formulas.
        axes.minorticks_off()
        _number_points(axes)
    figure.axes[0].set_ylabel(f"score_{kind} ({label(metric)}), higher is better")
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside right center",
        alignment="left",
        title="Grey is significantly\nworse than the first.",
    )
    return figure


def _number_points(axes: Any) -> None:
    """Write each point's number near it, with a line between the two.

    Each number gets a cell of its own in a grid over the axes, so that no two overlap.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    points = np.vstack([line.get_xydata() for line in axes.lines])
    shape = np.array([10, max(len(points), 24)])  # A cell then has room for two digits.
    cells = np.argwhere(np.ones(shape)) + 0.5
    distances = cdist((axes.transData - axes.transAxes).transform(points) * shape, cells)
    # A cell that holds a point is the last choice.
    costs = distances**2 + distances.size * (distances.min(axis=0) < 0.7)
    for row, cell in zip(*linear_sum_assignment(costs), strict=True):
        axes.annotate(
            row + 1,
            points[row],
            cells[cell] / shape,
            textcoords="axes fraction",
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "-", "color": _GREY},
        )
