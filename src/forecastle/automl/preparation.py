"""From the user's table to a panel and its validation windows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from forecastle import log
from forecastle.automl.merging import partial_period_of
from forecastle.automl.plan import Plan
from forecastle.automl.workload import Workload
from forecastle.core.holdout import Holdout
from forecastle.core.panel import Panel, sample_series
from forecastle.errors import DataError, some
from forecastle.evaluation import splits
from forecastle.fitted import Fitted
from forecastle.io import limits, warnings
from forecastle.io.frame import as_frame, provenance_of
from forecastle.io.indexing import sort_order
from forecastle.io.validation import InputValidator
from forecastle.metrics.array_metric import count_unscalable
from forecastle.models.fallback import training_view
from forecastle.settings import Settings
from forecastle.transforms import findings
from forecastle.transforms.batch import MAX_STEPS, forecast_steps
from forecastle.transforms.cold_start import Neighbours

_WHOLE_VALUES = 400_000
_DESCRIBED_VALUES = 150_000  # of a large panel, from which the log summarises the findings


def prepare(settings: Settings, plan: Plan, data: Any, tuning_data: Any) -> tuple[Fitted, Workload]:
    """A fit without any model yet, and the work that the models will share."""
    with log.collect_notes() as notes:
        frame = as_frame(data, settings.target, settings.known)
        validator, history = InputValidator.learn(
            frame, settings.target, settings.known, settings.freq, settings.holidays, settings.clean
        )
        limits.check_forecast_size(len(history), settings.horizon, len(settings.levels))
        warnings.note_early_ends(history, settings.horizon)
        warnings.note_future_rows(history)
        _describe(history, validator.freq)
        if not len(observed := training_view(in_fixed_order(history))):
            raise DataError(f'"{validator.schema.target}" holds no value to learn from.')
        bounds = settings.bounds_for(history)
        if settings.bounds is None and bounds[0] == 0:
            log.note("The target is never negative, so forecasts are floored at zero (see bounds).")
        donors = Neighbours.learn(
            settings.examiner().without_placeholders(observed), settings.horizon, plan.seed
        )
        fitted = Fitted(
            settings, validator, bounds, plan.seed, donors, history, (), tuple(plan.ensembles), ()
        )
        panel = fitted.expand(in_fixed_order(history))
        windows, untaught = _windows(fitted, plan, panel, tuning_data), settings.examiner()
        examiner = untaught.taught(panel, plan.seed)
        early = untaught.taught(windows[0].train, plan.seed) if windows else examiner
        workload = Workload(
            settings.task(plan.seed),
            panel,
            windows,
            examiner,
            early,
            plan.refit_interval(len(windows)),
        )
        _describe_findings(
            workload,
            whole=workload.examine_ahead(plan.time_limit)
            and panel.last(MAX_STEPS).lengths.sum() <= _WHOLE_VALUES,
        )
    noted = tuple(dict.fromkeys([*provenance_of(frame).notes, *notes]))
    return replace(
        fitted,
        windows=tuple(windows),
        notes=noted,
        examiner=examiner,
        learnt_rows=int(history.lengths.sum()),
        partial_period=partial_period_of(frame, validator),
        latency_tolerance=plan.latency_tolerance,
        time_limit=plan.time_limit,
    ), workload


def in_fixed_order(panel: Panel) -> Panel:
    """Sorted by id, so that the order of the rows cannot change what is learnt."""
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


def _describe_findings(workload: Workload, whole: bool) -> None:
    panel, scope = workload.panel, ""
    if whole:
        diagnosis = workload.to_learn(None)
    else:
        most = int(_DESCRIBED_VALUES / panel.last(MAX_STEPS).lengths.mean())
        panel = panel.take(sample_series(len(panel), most, workload.task.seed))
        diagnosis = workload.examiner.examine_history(panel, workload.task.horizon)
        scope = f"In a sample of {len(panel):,} series: " * (len(panel) < len(workload.panel))
    for line in (lines := findings.summary(diagnosis.findings)):
        log.note(scope + line)
    if lines:
        log.info("predictor.diagnose(data) lists each finding.")


def _windows(fitted: Fitted, plan: Plan, panel: Panel, tuning_data: Any) -> list[splits.Window]:
    horizon, sample = fitted.settings.horizon, fitted.settings.hierarchy is None
    if tuning_data is not None:
        tuning = fitted.expand(in_fixed_order(fitted.validator.panel(tuning_data)))
        if not (windows := splits.from_tuning_data(panel, tuning, horizon, plan.seed)):
            raise DataError(
                f"tuning_data has nothing to score: a series needs some history and then {horizon} "
                "steps that are not all missing."
            )
    elif plan.windows == 0:
        return []
    else:
        count = plan.windows or splits.automatic_count(panel, horizon, plan.step)
        most = None
        if plan.budget is not None:
            steps = forecast_steps(panel.axis)
            count, most = splits.within_budget(panel, horizon, count, steps, plan.budget)
        date = splits.common_date(panel, horizon, plan.alignment)
        if date is not None:
            log.note("The series end on different dates, and are validated from a common one.")
        windows = splits.split(panel, horizon, count, plan.step, plan.seed, sample, date, most)
        if len(windows) < count:
            log.note(
                f"The series are long enough for {len(windows)} of {count} validation windows.",
                warn=True,
            )
    if windows:
        _describe_validation(fitted, windows[-1].holdout, len(windows), len(panel))
    return windows


def _describe_validation(fitted: Fitted, last: Holdout, count: int, total: int) -> None:
    metric = fitted.settings.metric
    log.info(
        f"Validating on {count} window{'s' * (count > 1)} of {last.horizon} steps and "
        f"{len(last):,} of {total:,} series. "
        f"Scores are {metric.name_with_sign}, so higher is better."
    )
    if metric.optimized_by_median and fitted.settings.hierarchy is None:
        log.note(f'{metric.name} is least at the median, so that is what the column "mean" holds.')
    if short := int((last.held_out.lengths < last.horizon).sum()):
        log.note(f"{short:,} short series are validated on fewer steps than the horizon.")
    if flat := count_unscalable(metric, last):
        log.note(f"{flat:,} flat series have no scale, so {metric.name} leaves them out.")
