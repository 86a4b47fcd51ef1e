"""One self-contained HTML page about a predictor and some data."""

from __future__ import annotations

import base64
import io
from collections.abc import Hashable
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import forecastle
from forecastle import log
from forecastle.analysis import backtests, plots, scoring, summary
from forecastle.analysis.importance import Experiment, feature_importance
from forecastle.analysis.leaderboard import leaderboard
from forecastle.atomic import replacing
from forecastle.data import tables
from forecastle.data.forecast import Forecast
from forecastle.data.frame import TimeSeriesDataFrame, provenance_of
from forecastle.data.panel import Panel
from forecastle.matrices import nan_mean
from forecastle.metrics.holdout import Holdout
from forecastle.resources import Deadline
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.requests import predict_table
from forecastle.training.fitted import FULL, Fitted

_PLOTTED, _LISTED = 6, 10
_MOST_RANKED = 5000  # series on which every model is scored for the leaderboard
_IMPORTANCE_SECONDS = 20


def write_report(forecaster: Forecaster, data: Any, known_covariates: Any, path: Path) -> None:
    import jinja2

    fitted, horizon = forecaster.fitted, forecaster.fitted.settings.horizon
    frame = fitted.intake.frame(data)
    with log.collect_notes() as notes:
        panel = fitted.intake.panel(frame)
    scorable = bool((panel.lengths > horizon).any())
    test = scoring.hold_out(panel, horizon) if scorable and _is_unseen(fitted, panel) else None
    ranked = test if test is not None and len(test) <= _MOST_RANKED else None
    with plots.style():
        page = {
            "version": forecastle.__version__,
            "info": summary.info(fitted),
            "facts": _facts(panel),
            "notes": list(dict.fromkeys([*provenance_of(frame).notes, *notes, *fitted.notes])),
            "leaderboard": leaderboard(forecaster, ranked).drop(columns="fit_order"),
            "weights": summary.ensemble_weights(fitted),
            "problems": fitted.problems,
            "tested": test is not None,
            "backtest": _backtest_section(forecaster, test),
            "forecast": _forecast_picture(forecaster, panel, known_covariates),
            "importance": _importance(forecaster, panel) if scorable else None,
        }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["cell"] = _cell
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        html = environment.from_string(template).render(page)
        temporary.write_text(html, encoding="utf-8", errors="replace")
    log.info(f'Wrote the report to "{path}".')


def _is_unseen(fitted: Fitted, panel: Panel) -> bool:
    """Whether the last horizon of every series lies after what the models learnt from."""
    if (history := fitted.history) is None:
        return False
    position, step = history.ids.get_indexer(panel.ids), panel.axis.step
    learnt_until = (history.start + history.lengths * step)[position]
    scored_from = panel.start + (panel.lengths - fitted.settings.horizon) * step
    return bool((scored_from >= learnt_until)[position >= 0].all())


def _facts(panel: Panel) -> dict[str, str]:
    first = panel.wall_time(slice(None), np.zeros((len(panel), 1), int)).min()
    last = panel.wall_time(slice(None), panel.lengths[:, None] - 1).max()
    span = np.datetime_as_string(np.array([first, last], "datetime64[us]"), "D")
    return {
        "Series": f"{len(panel):,}",
        "Rows": f"{panel.lengths.sum():,}",
        "Frequency": panel.freq,
        "Period": " to ".join(span),
        "Lengths": f"{panel.lengths.min():,} to {panel.lengths.max():,}",
        "Missing values": f"{np.isnan(panel.values).mean():.1%}",
    }


def _backtest_section(forecaster: Forecaster, test: Holdout | None) -> dict[str, Any] | None:
    fitted = forecaster.fitted
    if test is not None:
        holdout = scoring.with_aggregates(fitted, test)
        forecast = forecaster.forecast(test.history, test.future, fitted.best)
    elif fitted.windows:
        holdout, forecast = backtests.stored(fitted, fitted.best.removesuffix(FULL))[-1]
    else:
        return None
    own, levels = fitted.settings.metric, fitted.settings.levels
    mae, coverage = scoring.scorers(fitted.settings, ["MAE", "Coverage"])
    # A user's metric is computed series by series, so only for those that are listed.
    errors = scoring.by_item([mae], holdout, forecast)["MAE"].to_numpy()
    worst = np.argsort(np.nan_to_num(errors), kind="stable")[:_LISTED]
    listed = scoring.by_item([own, mae, coverage], holdout.take(worst), forecast.take(worst))
    by_step = scoring.by_step([coverage], holdout, forecast)[coverage.name]
    nominal = levels[-1] - levels[0]
    return {
        "series": len(holdout),
        "score": scoring.score(own, holdout, forecast),
        "nominal": nominal,
        "coverage": scoring.score(coverage, holdout, forecast),
        "coverage_picture": _png(plots.coverage(_figure, by_step, nominal)),
        "picture": _window_picture(holdout, forecast, _largest(holdout.history)),
        "worst": listed.reset_index(),
        "worst_picture": _window_picture(holdout, forecast, worst[:4]),
    }


def _largest(panel: Panel) -> np.ndarray:
    return np.argsort(-nan_mean(np.abs(panel.tail(24)), 0.0), kind="stable")[:_PLOTTED]


def _window_picture(holdout: Holdout, forecast: Forecast, series: np.ndarray) -> str:
    part = holdout.take(series)
    index = tables.future_index(part.history, part.horizon)
    return _picture(part.full, tables.forecast_table(forecast.take(series), index), part.horizon)


def _forecast_picture(forecaster: Forecaster, panel: Panel, known_covariates: Any) -> str | None:
    fitted = forecaster.fitted
    if fitted.intake.given_known and known_covariates is None:
        return None
    if fitted.settings.hierarchy is None:
        panel = panel.take(_largest(panel))
    predictions, panel = (
        predict_table(forecaster, panel, known_covariates, None),
        fitted.expand(panel),
    )
    return _picture(panel.take(_largest(panel)), predictions, fitted.settings.horizon)


def _picture(panel: Panel, predictions: TimeSeriesDataFrame, horizon: int) -> str:
    observed, target = tables.panel_table(panel.last(max(5 * horizon, 48))), panel.schema.target
    return _png(plots.forecasts(_figure, observed, target, predictions, panel.ids.tolist(), None))


def _importance(forecaster: Forecaster, panel: Panel) -> pd.DataFrame | None:
    if not panel.schema.names("static", "known", "past"):
        return None
    best, deadline = forecaster.fitted.best, Deadline.after(_IMPORTANCE_SECONDS)
    table = feature_importance(forecaster, panel, best, None, None, Experiment(), deadline)
    return table.rename_axis("feature").reset_index()


def _figure(**options: Any) -> Any:
    """Not through pyplot, which would keep the figure and might open a window."""
    from matplotlib.figure import Figure

    return Figure(**options)


def _png(figure: Any) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Hashable) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4f}"
