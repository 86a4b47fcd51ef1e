"""One self-contained HTML page about a predictor and some data."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Hashable
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import forecastle
from forecastle import log
from forecastle.analysis import scoring, summary
from forecastle.analysis.baselines import Comparison
from forecastle.analysis.diagnosis import incomplete_periods, with_sizes
from forecastle.analysis.importance import Experiment, feature_importance
from forecastle.analysis.leaderboard import leaderboard
from forecastle.analysis.plots import FORECAST, MASKED, OBSERVED
from forecastle.analysis.report import chart
from forecastle.analysis.report.averages import steps_in_words
from forecastle.analysis.report.outlook import Total, horizon_sums
from forecastle.analysis.report.verdict import Verdict
from forecastle.atomic import replacing_output
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.timeaxis import iso
from forecastle.errors import require_extra
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.resources import Deadline
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.requests import Call
from forecastle.transforms import findings
from forecastle.transforms.pipeline import Request

_SERIES_LISTED = 10  # in the tables of the largest and of the worst series
_FINDINGS_LISTED = 100
_MAX_RANKED = 5000  # series on which every model is scored for the leaderboard
_IMPORTANCE_SECONDS = 20
_COLOURS = {
    "observed": OBSERVED,
    "forecast": FORECAST,
    "masked": MASKED,
    "backtest": chart.BACKTEST,
    "event": chart.EVENT,
}


def write_report(
    forecaster: Forecaster,
    data: Any,
    known_covariates: Any,
    path: Path,
    given: Comparison | None,
    forecast_log: Any = None,
) -> None:
    """Write the report. A ``given`` backtest is shown in place of the predictor's own.

    With a ``forecast_log``, or its location, the page also scores the forecasts that were issued.
    """
    require_extra("report", "A report")
    fitted, settings = forecaster.fitted, forecaster.fitted.settings
    frame = fitted.validator.frame(
        tables.given_table(fitted.stored_history().panel) if data is None else data
    )
    with log.collect_notes() as notes:
        panel, partial = fitted.validator.panel_and_partial(frame)
    scorable = bool((panel.lengths > settings.horizon).any())
    test = scoring.hold_out(panel, settings) if scorable and _is_unseen(fitted, panel) else None
    ranked = test if test and len(test) <= _MAX_RANKED else None

    if given is not None:
        compared = given
    elif test is not None:
        compared = Comparison.of(forecaster.backtest(fitted.best, [test]), fitted)
    else:
        compared = Comparison.of(fitted.backtest(fitted.original(fitted.best)), fitted)
    expanded = fitted.pipelines.problem.expand(panel)
    verdict = Verdict.of(compared, _SERIES_LISTED)
    diagnosis = fitted.pipelines.diagnose(Request.of_history(panel, settings.horizon))
    every = [incomplete_periods(panel, partial), *with_sizes(diagnosis, fitted.preprocessor)]
    found = findings.as_table(every, expanded)
    listed = found.iloc[np.argsort(~found["kind"].isin(findings.FAULTS), kind="stable")]
    listed = listed.head(_FINDINGS_LISTED)
    call = Call(forecaster, panel, known_covariates, fitted.best, settings.problem, settings.levels)
    forecast = mean = None
    if known_covariates is not None or not fitted.validator.given_known:
        forecast = call.shown(request := call.request())
        # What is shown may be the median, which cannot be added up.
        mean = np.where(
            np.isnan(forecast.mean), np.nan, forecaster.forecast(fitted.best, request).mean
        )
    total = None if len(expanded) > len(panel) else Total.of(panel, mean)
    sums = None if mean is None else horizon_sums(call, mean, total, _SERIES_LISTED)
    content = chart.Content(expanded, settings.horizon, forecast, compared.ours, diagnosis, found)
    wanted = [*(verdict.worst.index if verdict else ()), *listed["item_id"]]
    series = chart.embed(content, total, wanted)
    page = {
        "info": summary.info(fitted),
        "target": settings.subject(panel.schema.target),
        "facts": _facts(panel),
        "notes": list(dict.fromkeys([*frame.provenance.notes, *notes, *fitted.notes])),
        "tested": test is not None,
        "refitted": given is not None,
        "windows": len(compared.ours),
        "verdict": verdict,
        "track_record": _track_record(fitted, forecast_log, panel),
        "steps": steps_in_words(settings.length, panel),
        "total": total,
        "sums": sums,
        "nominal": settings.levels[-1] - settings.levels[0],
        "findings": {"summary": findings.summary(every), "count": len(found)},
        "listed": listed,
        "series": series,
        "left_out": expanded.ids.difference(series.shown, sort=False),
        "cut": bool(expanded.lengths.max() > series.history_steps),
        "dated": panel.axis.clock != "step",
        "figure": chart.empty_figure(panel),
        "leaderboard": leaderboard(forecaster, ranked).drop(columns="fit_order"),
        "problems": fitted.problems,
        "importance": _importance(forecaster, panel) if scorable else None,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing_output(path) as temporary:
        temporary.write_text(_rendered(page), encoding="utf-8", errors="replace")
    log.info(f'Wrote the report to "{path}".')


def _rendered(page: dict[str, Any]) -> str:
    """Fill in the template. Its policy lets a browser run our two scripts, and no other."""
    import jinja2

    def read(name: str) -> str:
        return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")

    scripts = [chart.library(), read("page.js")]
    digests = [base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {
        "cell": _cell,
        "amount": _amount,
        "percent": _percent,
        "when": chart.when,
    }
    return environment.from_string(read("page.html")).render(
        page, version=forecastle.__version__, colours=_COLOURS, scripts=scripts, digests=digests
    )


def _is_unseen(fitted: Fitted, panel: Panel) -> bool:
    """Return whether the last horizon of every series lies after what the models learnt from."""
    if (history := fitted.history) is None:
        return False
    position = positions_in(history.ids, panel.ids)
    scored_from = panel.stop - fitted.settings.horizon * panel.axis.step
    return bool((scored_from >= history.stop[position])[position >= 0].all())


def _facts(panel: Panel) -> dict[str, str]:
    times = tables.history_index(panel).get_level_values(1)
    return {
        "Series": f"{len(panel):,}",
        "Rows": f"{panel.lengths.sum():,}",
        "Frequency": panel.freq,
        "Period": f"{iso(times.min())} to {iso(times.max())}",
        "Lengths": f"{panel.lengths.min():,} to {panel.lengths.max():,}",
        "Missing values": f"{np.isnan(panel.values).mean():.1%}",
    }


def _track_record(fitted: Fitted, forecast_log: Any, panel: Panel) -> list[pd.DataFrame]:
    """Score the issued forecasts in all and by lag. Return no table if none has a value yet."""
    if forecast_log is None:
        return []
    from forecastle.analysis.drift import track_record  # It imports SQLAlchemy.
    from forecastle.monitoring import ForecastLog, records

    location = ForecastLog(getattr(forecast_log, "location", forecast_log)).location
    forecasts = records.listed(location)
    with log.verbosity(0):
        scores = [track_record(fitted, location, forecasts, panel, by=by) for by in (None, "lag")]
    return [] if scores[0].empty else scores


def _importance(forecaster: Forecaster, panel: Panel) -> pd.DataFrame | None:
    """Measure the importance of the features within a time limit, if there are any."""
    if not panel.schema.names("static", "known", "past"):
        return None
    best, deadline = forecaster.fitted.best, Deadline.after(_IMPORTANCE_SECONDS)
    table = feature_importance(forecaster, panel, best, None, None, Experiment(), deadline)
    return table.rename_axis("feature").reset_index()


def _amount(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.1%}" if 0 < abs(share) < 0.095 else f"{share:,.0%}"


def _cell(value: Hashable) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4f}"
