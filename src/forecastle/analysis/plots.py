"""Pictures of forecasts and explanations. Ids and column names are drawn as plain text."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecastle.core.targets import labels
from forecastle.errors import check_choice, check_count, some
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.tables import is_level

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
_LONGEST_LABEL = 48
_MAX_DRAWN_STEPS = 250  # of a short cycle
_SHORT_SEASONS = {"season_day": pd.Timedelta(days=1), "season_week": pd.Timedelta(days=7)}


@contextlib.contextmanager
def style(overrides: Mapping[str, Any] | None = None) -> Iterator[None]:
    import matplotlib

    settings: Any = {**_STYLE, **(overrides or {})}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def label(text: object) -> str:
    line = " ".join(str(text).split())
    return line if len(line) <= _LONGEST_LABEL else line[: _LONGEST_LABEL - 1] + "…"


def offered_items(data: TimeSeriesDataFrame, predictions: TimeSeriesDataFrame | None) -> pd.Index:
    """A forecast may hold aggregates and new items, which the data lacks."""
    own = data.item_ids
    return own if predictions is None else own.union(predictions.item_ids, sort=False)


def choose_items(available: pd.Index, item_ids: Sequence[Hashable] | None, most: int) -> list[Any]:
    if item_ids is None:
        return available[: check_count("max_num_item_ids", most)].tolist()
    items = [item_ids] if isinstance(item_ids, str | int) else list(item_ids)
    by_label = dict(zip(labels(available), available, strict=True))
    items = [by_label.get(item, item) for item in items]
    if not items or (unknown := [item for item in items if item not in available]):
        raise ValueError(f"There is no series {some(unknown) if items else 'in item_ids'} to plot.")
    return items


def _grid(new_figure: Callable[..., Figure], items: list[Any]) -> tuple[Figure, list[Any]]:
    columns = min(len(items), 2)
    rows = -(-len(items) // columns)
    figure = new_figure(
        figsize=(11, 0.6 + (2.3 if columns > 1 else 3.4) * rows), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(items))]
    for each, item in zip(axes, items, strict=True):
        each.set_title(label(item))
    return figure, axes


def _legend(figure: Figure, handles: Mapping[str, Any]) -> None:
    figure.legend(
        handles.values(),
        handles.keys(),
        loc="outside lower center",
        ncols=min(len(handles), 6),
        frameon=False,
    )


def _series(table: TimeSeriesDataFrame, item: Hashable) -> pd.DataFrame:
    rows = table.to_data_frame()[table.index.codes[0] == table.index.levels[0].get_loc(item)]
    return rows.set_axis(_plain(rows.index.get_level_values(1)))


def forecasts(
    new_figure: Callable[..., Figure],
    data: TimeSeriesDataFrame,
    target: Hashable,
    predictions: TimeSeriesDataFrame | None,
    items: list[Any],
    history_length: int | None,
    levels: Sequence[float] | None = None,
    point: str | None = None,
    masked: Mapping[Hashable, pd.Series] | None = None,
) -> Figure:
    """Each series with its forecast, and a band between each pair of quantiles."""
    figure, axes = _grid(new_figure, items)
    handles: dict[str, Any] = {}
    offered = [] if predictions is None else list(predictions.columns)
    bands = _bands([name for name in offered if is_level(name)], levels) if offered else []
    if offered:
        check_choice("point_forecast_column", point := point or offered[0], offered)
    for each, item in zip(axes, items, strict=True):
        if item in data.item_ids:
            observed = _series(data, item)[target].astype(float)
            observed = observed if history_length is None else observed.tail(history_length)
            handles["observed"] = each.plot(observed.index, observed, color=OBSERVED, lw=1.1)[0]
            if masked and item in masked and len(observed):
                points = masked[item].tz_localize(None).loc[observed.index[0] :]
                handles["masked"] = each.plot(points.index, points, "x", color=MASKED, ms=6)[0]
        if predictions is None or item not in predictions.item_ids:
            continue
        ahead = _series(predictions, item)
        marker = "o" if len(ahead) < 3 else None
        handles["forecast"] = each.plot(ahead.index, ahead[point], color=FORECAST, marker=marker)[0]
        for number, (low, high) in enumerate(bands):
            draw = each.vlines if len(ahead) == 1 else each.fill_between
            shade = {"color": FORECAST, "alpha": 0.16 + 0.1 * number, "lw": 6 * (len(ahead) == 1)}
            handles[f"{low} to {high}"] = draw(ahead.index, ahead[low], ahead[high], **shade)
    _legend(figure, handles)
    return figure


def _bands(offered: list[str], levels: Sequence[float] | None) -> list[tuple[str, str]]:
    if levels is None:
        names = sorted(offered, key=float)
        return [(names[0], names[-1])] if len(names) > 1 else []
    names = [str(level) for level in sorted(levels)]
    for name in names:
        check_choice("quantile level", name, offered)
    return list(zip(names[: len(names) // 2], reversed(names), strict=False))


def explanations(
    new_figure: Callable[..., Figure], explanation: TimeSeriesDataFrame, items: list[Any]
) -> Figure:
    """Contributions as bars that stack up and down from the baseline."""
    figure, axes = _grid(new_figure, items)
    handles: dict[str, Any] = {}
    for each, item in zip(axes, items, strict=True):
        rows = _series(explanation, item)
        stamps, baseline = rows.index, rows.iloc[:, 0].to_numpy()
        width = 0.7 * (np.diff(stamps).min() / np.timedelta64(1, "D") if len(rows) > 1 else 1)
        above, below = baseline.copy(), baseline.copy()
        each.use_sticky_edges = False
        for number, name in enumerate(rows.columns[1:]):
            part = rows[name].to_numpy()
            bottom = np.where(part >= 0, above, below)
            handles[label(name)] = each.bar(
                stamps, part, width, bottom, color=f"C{number}", alpha=0.8
            )
            above, below = above + part.clip(min=0), below + part.clip(max=0)
        handles["baseline"] = each.plot(stamps, baseline, color=OBSERVED, ls="--", lw=1)[0]
        handles["forecast"] = each.plot(stamps, rows.sum(axis=1), "o-", color=OBSERVED, ms=3)[0]
        if len(rows) <= 6:  # automatic ticks would fall between so few bars
            each.set_xticks(stamps)
    _legend(figure, handles)
    return figure


def backtests(
    new_figure: Callable[..., Figure],
    observed: TimeSeriesDataFrame,
    rows: pd.DataFrame,
    items: list[Any],
) -> Figure:
    """The forecast from each cutoff, over the values and as long a stretch before them."""
    figure, axes = _grid(new_figure, items)
    handles: dict[str, Any] = {}
    bands = _bands([name for name in rows.columns if is_level(name)], None)
    for each, item in zip(axes, items, strict=True):
        own = rows[rows["item_id"] == item]
        values = _series(observed, item).iloc[:, 0].tail(2 * own["timestamp"].nunique())
        handles["observed"] = each.plot(values.index, values, color=OBSERVED, lw=1.1)[0]
        for _, window in own.groupby("cutoff"):
            times = _plain(pd.Index(window["timestamp"]))
            style = {"color": FORECAST, "marker": "o", "ms": 3, "markevery": [0], "lw": 1.2}
            handles["forecast"] = each.plot(times, window["mean"], **style)[0]
            for low, high in bands:
                shade = {"color": FORECAST, "alpha": 0.16, "lw": 4 * (len(window) == 1)}
                draw = each.vlines if len(window) == 1 else each.fill_between
                handles[f"{low} to {high}"] = draw(times, window[low], window[high], **shade)
    _legend(figure, handles)
    return figure


def components(
    new_figure: Callable[..., Figure], parts: TimeSeriesDataFrame, item: Hashable, horizon: int
) -> Figure:
    """The series, and under it a panel for each part that is not zero throughout."""
    rows = _series(parts, item).select_dtypes("number")
    total = rows.sum(axis=1, skipna=False)
    panels = {
        label(item): total,
        **{n: rows[n] for n in rows if rows[n].abs().max() > 1e-6 * total.abs().max()},
    }
    figure = new_figure(figsize=(11, 0.4 + 1.45 * len(panels)), layout="constrained")
    for each, (name, values) in zip(
        figure.subplots(len(panels), squeeze=False)[:, 0], panels.items(), strict=True
    ):
        if name in _SHORT_SEASONS and len(values) > _MAX_DRAWN_STEPS:  # or it would be a solid band
            values = values[values.index >= values.index[-horizon] - 4 * _SHORT_SEASONS[name]]
        each.plot(
            values.index[: -horizon + 1 or None],
            values.iloc[: -horizon + 1 or None],
            color=OBSERVED,
            lw=0.9,
        )
        each.plot(values.index[-horizon:], values.iloc[-horizon:], color=FORECAST, lw=1.3)
        each.set_title(str(name).replace("season_", "season of the "), loc="left")
    return figure


def _plain(times: pd.Index) -> pd.Index:
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
