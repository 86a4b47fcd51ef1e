"""Continue training fitted models, on new observations or on the steps held out for validation."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from forecastle import log
from forecastle.automl import rolling, selection
from forecastle.automl.backtester import scheduling
from forecastle.automl.jobs import Job, run_job
from forecastle.automl.planner import Planner
from forecastle.automl.preparation import in_fixed_order, learn_shared
from forecastle.automl.workload import Workload
from forecastle.core.fold import Fold
from forecastle.core.panel import Panel
from forecastle.errors import DataError, check_choice
from forecastle.fitted import Failure, Fitted, TrainedModel, new_stamp
from forecastle.history.appending import Appended, append, note_omissions
from forecastle.history.plausibility import check_values
from forecastle.history.stored import History
from forecastle.io.future_rows import split_after_last_value
from forecastle.resources import Deadline

_MIN_NEW_SHARE = 0.4  # of a full update; much shorter training would be all warm-up
# Without a stored history, an update needs this share of the rows that the models were trained on.
_MIN_RELEARNT = 0.5
_MIN_STEPS = 30  # the median length that it needs instead, if that number of rows was not saved
_REGROWING_SHARE = 0.3  # of the time, for forecasting the last window again


def checked_rows(fitted: Fitted, data: Any, overlap: str, force: bool) -> Appended:
    """Join the new rows to the stored history. Implausible ones are refused unless forced."""
    validator, stored, recorded = fitted.validator, fitted.stored, fitted.preprocessor.recorded
    if stored is None:
        new = split_after_last_value(*validator.panel_and_partial(data, check_dates=not force))[0]
        return Appended(History(new), new, np.full(len(new.values), np.nan))
    if stored.is_sample:  # the new rows of other series would be mistaken for whole histories
        frame = validator.frame(data)
        if not len(data := frame[frame.index.get_level_values(0).isin(stored.panel.ids)]):
            raise DataError(f"{stored.describe_sample()}, and these rows hold none of them.")
        log.info(f"{stored.describe_sample()}, and learns from their {len(data):,} rows.")
    joined = append(stored, validator, data, overlap, force)
    if not force:
        old = recorded(stored.panel)
        values = recorded(joined.history.panel).rows_like(joined.touched)
        check_values(old, replace(joined.touched, values=values))
        if joined.pending is not None:
            check_values(old, joined.pending)
    note_omissions(stored.panel, joined)
    return joined


def update(fitted: Fitted, joined: Appended, deadline: Deadline) -> Fitted:
    """Score the models on the new steps, warm-start them on everything, and re-weight them.

    The models have not seen the new steps, so those make one more honest validation window.
    """
    started, settings, slim = time.monotonic(), fitted.settings, fitted.history is None
    history = joined.history.panel
    panel = in_fixed_order(history)
    if not slim:
        (log.warning if joined.kinds["removed"].any() else log.info)(joined.summary())
    else:  # saved with only_best, so this may be a small part of the data
        low = min(settings.bounds_for(history)[0][0], fitted.bounds[0])
        fitted = replace(fitted, bounds=(low, fitted.bounds[1]))
        if not _is_enough_to_learn(fitted, history):
            log.warning(
                "The predictor was saved without its history, and these rows are too few to learn "
                "from, so its models stay as they are. Pass the whole history."
            )
            return replace(fitted, stamp=new_stamp())
    shared = learn_shared(settings, fitted.preprocessor, panel, fitted.seed)
    updated = replace(
        fitted,
        **({"neighbours": shared["neighbours"]} if slim else shared),
        learnt_rows=max(fitted.learnt_rows, int(history.lengths.sum())),
        interrupted=False,
        fingerprint="",
        stamp=new_stamp(),
    )
    copies = {original: copy for copy, original in fitted.originals.items()}
    models = {
        name: replace(model, state=fitted.models[copies.get(name, name)].state)
        for name, model in fitted.models.items()
        if name not in fitted.originals
    }
    grown = rolling.grown_windows(fitted, panel)
    models, grown = _forecast_again(fitted, models, grown, panel, deadline.share(_REGROWING_SHARE))
    new = rolling.new_window(fitted, panel, grown)
    workload = Workload.of(updated, panel, new, fitted)
    task = replace(workload.task, new_data_share=_new_data_share(fitted, history))
    workload = replace(workload, task=task, updating=True)
    refitted = _refitted(models, workload, deadline)
    if len(refitted) < len(models):
        new = []  # A window that some model did not forecast cannot compare them.
    if new and panel.schema.known:  # The window will be forecast again as it grows.
        updated = replace(updated, window_preprocessor=fitted.preprocessor)
        for name, model in models.items():
            refitted[name] = replace(refitted[name], window_state=model.state)
    models |= refitted
    if slim:  # so there is no backtest to re-weight by
        return replace(updated, models=models)

    kept = rolling.kept_windows(fitted, windows := grown + new)
    folds = [*map(fitted.pipelines.fold, grown), *workload.folds]
    folds = [folds[k] for k in kept]
    for name, model in models.items() if kept else ():
        forecasts = tuple(model.forecasts[k] for k in kept)
        score = fitted.pipelines.replay(folds, forecasts).score(settings.evaluator)
        models[name] = replace(model, forecasts=forecasts, score=score)
    updated = replace(
        updated, stored=joined.history, windows=tuple(windows[k] for k in kept), models=models
    )
    updated = selection.select(updated, fitted.pipelines, folds, deadline)
    if fitted.best in fitted.originals:
        updated = selection.with_full_copies(
            updated, updated.models, updated.entries, make_best=True
        )
    log.info(f"Best model: {updated.best}. The update took {time.monotonic() - started:.1f} s.")
    return updated


def _forecast_again(
    fitted: Fitted,
    models: dict[str, TrainedModel],
    windows: list[Fold],
    panel: Panel,
    deadline: Deadline,
) -> tuple[dict[str, TrainedModel], list[Fold]]:
    """Forecast the last window again, now that more of its known covariates have arrived.

    The models use their state from when the window opened, so they have not seen its values.
    """
    if any(model.window_state is None for model in models.values()):
        return models, windows
    if not (longer := rolling.longer_window(windows[-1], panel)):
        return models, windows
    then = replace(fitted, preprocessor=fitted.window_preprocessor or fitted.preprocessor)
    workload, renewed = Workload.of(fitted, panel, [longer], then), {}
    for name, model in models.items():  # in this process, as ``predict`` does
        job = Job(model.candidate, refit=False, state=model.window_state, deadline=deadline)
        if deadline.passed or isinstance(outcome := run_job(job, workload), Failure):
            return models, windows
        renewed[name] = replace(model, forecasts=model.forecasts[:-1] + outcome.forecasts)
    return renewed, [*windows[:-1], longer]


def _is_enough_to_learn(fitted: Fitted, history: Panel) -> bool:
    """Tell whether a predictor that has no stored history may be trained on this one."""
    if fitted.learnt_rows:
        return bool(history.lengths.sum() >= _MIN_RELEARNT * fitted.learnt_rows)
    return bool(np.median(history.lengths) >= _MIN_STEPS + fitted.settings.horizon)


def refit_full(fitted: Fitted, which: str, make_best: bool) -> Fitted:
    """Add "_FULL" copies that have learnt from the whole history."""
    originals = [name for name in fitted.entries if name not in fitted.originals]
    check_choice("model", which, ["all", "best", *originals])
    chosen = fitted.original(fitted.best) if which == "best" else which
    names = originals if which == "all" else list(dict.fromkeys([*fitted.members(chosen), chosen]))
    models = {name: fitted.models[name] for name in names if name in fitted.models}
    panel = in_fixed_order(fitted.stored_history().panel)
    fitted = replace(
        fitted, **learn_shared(fitted.settings, fitted.preprocessor, panel, fitted.seed)
    )
    pending = {name: model for name, model in models.items() if not model.refitted}
    models |= _refitted(pending, Workload.of(fitted, panel, [], fitted), Deadline())
    done = {name: model for name, model in models.items() if model.refitted}
    return replace(selection.with_full_copies(fitted, done, names, make_best), stamp=new_stamp())


def _refitted(
    models: Mapping[str, TrainedModel], workload: Workload, deadline: Deadline
) -> dict[str, TrainedModel]:
    """Let the models forecast any windows and then learn the whole panel. Return those that did."""
    planner, refitted = Planner(workload), {}
    with scheduling(planner, planner.end_of_training(len(models), deadline)) as scheduler:
        for model in models.values():
            if workload.folds or model.candidate.learns:
                scheduler.add(
                    Job(model.candidate, state=model.state), model.candidate.traits.priority
                )
        for job, result in scheduler.results():
            name = job.candidate.name
            if isinstance(result, Failure):
                log.warning(f"{name} is kept as it was: {result.reason}")
            else:
                refitted[name] = result.added_to(models[name])
    return refitted


def _new_data_share(fitted: Fitted, history: Panel) -> float:
    """Return the amount of new data as steps per series over the horizon, clipped to at most 1."""
    if fitted.history is None or not all(model.refitted for model in fitted.models.values()):
        return 1.0
    added = (history.lengths.sum() - fitted.history.lengths.sum()) / len(history)
    return float(np.clip(added / fitted.settings.horizon, _MIN_NEW_SHARE, 1))
