"""Turn the user's table into a panel and its validation windows."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from forecastle import log
from forecastle.automl.plan import Plan
from forecastle.automl.planner import VALUES_PER_SERIES, Planner, validation_size, validation_step
from forecastle.automl.workload import Workload
from forecastle.core.fold import Fold
from forecastle.core.panel import Panel, sample_series
from forecastle.errors import DataError, some
from forecastle.evaluation import splits
from forecastle.fitted import Fitted
from forecastle.history.stored import History
from forecastle.io import limits, warnings
from forecastle.io.indexing import sort_order
from forecastle.io.validation import InputValidator
from forecastle.metrics.array_metric import count_unscalable
from forecastle.resources import allowed_threads, map_in_threads
from forecastle.settings import Settings
from forecastle.transforms import findings
from forecastle.transforms.batch import MAX_STEPS
from forecastle.transforms.cold_start import Neighbours
from forecastle.transforms.preprocessor import Preprocessor

_MAX_VALIDATED_SHARE = 0.5  # the most of a short series that the last window may take
_WHOLE_VALUES = 400_000  # up to this size, the log summarises the findings of the whole panel
_DESCRIBED_VALUES = 150_000  # the sample of a large panel from which the log summarises findings


def prepare(settings: Settings, plan: Plan, data: Any, tuning_data: Any) -> tuple[Fitted, Workload]:
    """Return a ``Fitted`` without models, and the workload that the models will share."""
    with log.collect_notes() as notes:
        frame = settings.frame(data)
        validator, panel, partial = settings.read(frame)
        stored = History.of(validator, frame, panel, partial)
        history, planned = stored.panel, stored.planned
        if planned is not None:
            log.note(
                f"The last {planned.lengths.sum():,} rows have covariates and no target, so they "
                "are the future, and the forecast begins with them."
            )
        limits.check_forecast_size(len(history), settings.horizon, len(settings.levels))
        warnings.note_early_ends(history, settings.horizon)
        _describe(history, validator.freq)
        if not len((panel := in_fixed_order(history)).observed()):
            raise DataError(f'"{validator.schema.target}" holds no value to learn from.')
        if settings.bounds is None and settings.bounds_for(panel)[0][0] == 0:
            log.note("The target is never negative, so forecasts are floored at zero (see bounds).")
        if tuning_data is None and plan.splitter is None:
            windows = _automatic_windows(settings, plan, panel)
        else:
            windows = _given_windows(settings, plan, panel, validator, tuning_data)
        if windows:
            _describe_validation(settings, windows, panel)
        # The windows are forecast with transforms that were fitted only on the data before the
        # first window.
        panels = [panel, *(window.train for window in windows[:1] if len(window.train.observed()))]
        learn = functools.partial(learn_shared, settings, settings.preprocessor, seed=plan.seed)
        shared = list(map_in_threads(learn, panels, allowed_threads()))
        fitted = Fitted(
            settings,
            validator,
            seed=plan.seed,
            stored=stored,
            windows=tuple(windows),
            ensemble_plans=tuple(plan.ensembles),
            notes=(),
            learnt_rows=int(history.lengths.sum()),
            latency_tolerance=plan.latency_tolerance,
            time_limit=plan.time_limit,
            **shared[0],
        )
        earlier = replace(fitted, **shared[-1])
        if not plan.refits:  # then the transforms too stay as they were validated
            fitted = earlier
        workload = Workload.of(fitted, panel, windows, earlier)
        workload = replace(workload, refit_every=plan.refit_interval(len(windows)))
        if ahead := Planner(workload, plan.time_limit).prepares_ahead():
            workload.prepare()
        _describe_findings(workload, ahead)
    noted = tuple(dict.fromkeys([*frame.provenance.notes, *notes]))
    return replace(fitted, notes=noted), workload


def learn_shared(
    settings: Settings, preprocessor: Preprocessor, panel: Panel, seed: int
) -> dict[str, Any]:
    """Fit the transforms that all models share, and return them as fields of ``Fitted``."""
    masked, problem = preprocessor.corrected, settings.problem
    expanded = problem.expand(masked(panel)) if problem.needs_all_series else panel
    bounds, floored = settings.bounds_for(panel)
    return {
        "preprocessor": preprocessor.fit(expanded, settings.horizon, seed),
        "bounds": bounds,
        "floored": floored,
        "neighbours": Neighbours.fit(panel.observed(), settings.horizon, seed, masked),
    }


def in_fixed_order(panel: Panel) -> Panel:
    """Sort the series by id, so that the order of the rows cannot change what is learnt."""
    if panel.ids.is_monotonic_increasing:
        return panel
    try:
        return panel.take(sort_order(panel.ids))
    except TypeError:
        return panel.take(panel.ids.astype(str).argsort())


def _describe(panel: Panel, freq: str) -> None:
    lengths = panel.lengths
    log.info(
        f'Data: {len(panel):,} series at the frequency "{freq}", {lengths.sum():,} rows, '
        f"{np.isnan(panel.values).mean():.1%} missing; "
        f"lengths from {lengths.min():,} to {lengths.max():,}."
    )
    for kind, label in (
        ("known", "Known covariates"),
        ("past", "Past covariates"),
        ("static", "Static features"),
    ):
        if names := panel.schema.names(kind):
            log.info(f"{label}: {some(names, 10)}.")


def _describe_findings(workload: Workload, has_time: bool) -> None:
    """Log a summary of what the checks of the history find, such as outliers and level shifts."""
    request, scope = workload.whole, ""
    lengths = request.panel.last(MAX_STEPS).lengths + VALUES_PER_SERIES
    if not has_time or lengths.sum() > _WHOLE_VALUES:
        most = int(_DESCRIBED_VALUES / lengths.mean())
        if len(chosen := sample_series(len(lengths), most, workload.task.seed)) < len(lengths):
            request, scope = request.take(chosen), f"In a sample of {len(chosen):,} series: "
    lines = findings.summary(workload.pipelines.preprocessor.diagnose(request).findings)
    for line in lines:
        log.note(scope + line)
    if lines:
        log.info("The method diagnose lists each finding.")


def _automatic_windows(settings: Settings, plan: Plan, panel: Panel) -> list[Fold]:
    """Cut the windows at the end of the data, as many as the series are long enough for."""
    if plan.windows == 0:
        return []
    horizon, needs_all = settings.horizon, settings.problem.needs_all_series
    count, most = validation_size(plan, panel, horizon)
    step = validation_step(plan, panel, horizon, count)
    splitter = splits.ExpandingWindowSplitter(settings.length, count, step)
    cuts = splitter.cuts(
        panel, horizon, "date" if needs_all else plan.alignment, _MAX_VALIDATED_SHARE
    )
    windows = splits.for_validation(
        (cut(panel) for cut in cuts), None if needs_all else most, plan.seed, is_given=False
    )
    if len(windows) < count:
        log.note(
            f"The series are long enough for {len(windows)} of {count} validation windows.",
            warn=True,
        )
    return windows


def _given_windows(
    settings: Settings, plan: Plan, panel: Panel, validator: InputValidator, tuning_data: Any
) -> list[Fold]:
    """Cut the windows of the user's splitter or tuning data. An unusable one is an error."""
    if tuning_data is None:
        cuts = splits.cuts_of(plan.splitter, panel, validator, settings.problem.horizon)
        source, windows = "A window of the splitter", [cut(panel) for cut in cuts]
    else:
        tuning = in_fixed_order(validator.panel(tuning_data))
        source, windows = "tuning_data", [splits.from_tuning_data(panel, tuning, settings.horizon)]
    most = None if settings.problem.needs_all_series else splits.MAX_SCORED_VALUES
    kept = splits.for_validation(windows, most, plan.seed, is_given=True)
    if not kept or len(kept) < len(windows):
        raise DataError(
            f"{source} has nothing to score: a series needs some history and then "
            f"{settings.horizon} steps that are not all missing."
        )
    return kept


def _describe_validation(settings: Settings, windows: list[Fold], panel: Panel) -> None:
    metric, last = settings.metric, windows[-1]
    count = "1 window" if len(windows) == 1 else f"{len(windows)} windows"
    log.info(
        f"Validating on {count} of {last.horizon} steps and "
        f"{len(last):,} of {len(panel):,} series. "
        f"Scores are {metric.name_with_sign}, so higher is better."
    )
    settings.warn_if_unweighted(metric)
    if settings.evaluator.shows_median:
        log.note(f'{metric.name} is lowest for the median, so the column "mean" holds the median.')
    if short := int((last.held_out.lengths < last.horizon).sum()):
        log.note(f"{short:,} short series are validated on fewer steps than the horizon.")
    if flat := count_unscalable(metric, last):
        log.note(f"{flat:,} constant series have no scale, so {metric.name} leaves them out.")
