"""Teach fitted models more: the newest observations, or the steps that validation held back."""

from __future__ import annotations

import functools
import time
import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.backtest import MAX_SCORED_VALUES, Window
from forecastle.data import tables
from forecastle.data.forecast import Forecast
from forecastle.data.frame import TimeSeriesDataFrame, all_static_features
from forecastle.data.indexing import Rows, id_type_hint, time_zone
from forecastle.data.panel import Panel, sample_series
from forecastle.ensemble.trials import Trials
from forecastle.errors import DataError, check_choice
from forecastle.metrics.holdout import Holdout
from forecastle.models.cold_start import Donors
from forecastle.models.guard import training_view
from forecastle.resources import Deadline
from forecastle.training import selection
from forecastle.training.contest import after_refit, scheduling
from forecastle.training.fitted import FULL, Fitted, TrainedModel
from forecastle.training.jobs import Failure, Job, Outcome
from forecastle.training.preparation import in_fixed_order
from forecastle.training.trainer import closing_seconds
from forecastle.training.workload import Workload

_KEPT_WINDOWS = 6
_LEAST_NOVELTY = 0.4


def update(fitted: Fitted, data: Any, deadline: Deadline) -> Fitted:
    """Score the models on the new steps, warm-start them on everything, and re-weight them.

    The models have not seen the new steps, so those make one more honest validation window.
    """
    started, settings = time.monotonic(), fitted.settings
    history = _merged(fitted, fitted.intake.frame(data))
    ordered = in_fixed_order(history)
    panel = fitted.expand(ordered)
    new = _new_window(fitted, panel)
    examiner = (
        fitted.examiner if fitted.history is None else fitted.examiner.taught(panel, fitted.seed)
    )
    workload = Workload(
        replace(settings.task(fitted.seed), novelty=_novelty(fitted, history)),
        panel,
        new,
        examiner,
        fitted.examiner,
        updating=True,
    )
    end = Deadline(deadline.at - closing_seconds(workload, len(fitted.models), deadline))
    models = {
        name: replace(model, state=fitted.models.get(name + FULL, model).state)
        for name, model in fitted.models.items()
        if not (name.endswith(FULL) and name.removesuffix(FULL) in fitted.models)
    }
    outcomes = _run(models, workload, end)
    models |= {name: after_refit(models[name], outcome) for name, outcome in outcomes.items()}
    updated = replace(
        fitted,
        bounds=settings.bounds_for(history),
        donors=Donors.learn(
            training_view(examiner.without_placeholders(ordered)), settings.horizon, fitted.seed
        ),
        models=models,
        examiner=examiner,
        fingerprint="",
        stamp=uuid.uuid4().hex,
    )
    if fitted.history is None:  # saved with only_best, so there is no backtest to re-weight by
        return updated

    updated = replace(updated, history=history)
    # A window that some model did not forecast cannot compare them, and is left out.
    if new and len(outcomes) == len(models):
        updated = _with_window(updated, new[0], outcomes, panel)
    updated = selection.select(updated, deadline)
    if fitted.best.endswith(FULL):
        updated = selection.with_full_copies(
            updated, dict(updated.models), list(updated.entries), True
        )
    log.info(f"Best model: {updated.best}. The update took {time.monotonic() - started:.1f} s.")
    return updated


def refit_full(fitted: Fitted, which: str, make_best: bool) -> Fitted:
    """Add "_FULL" copies that have learnt from the whole history."""
    originals = [name for name in fitted.entries if not name.endswith(FULL)]
    check_choice("model", which, ["all", "best", *originals])
    chosen = fitted.best.removesuffix(FULL) if which == "best" else which
    names = originals if which == "all" else list(dict.fromkeys([*fitted.members(chosen), chosen]))
    models = {name: fitted.models[name] for name in names if name in fitted.models}
    panel = fitted.expand(in_fixed_order(fitted.stored_history()))
    pending = {name: model for name, model in models.items() if not model.refitted}
    task, examiner = fitted.settings.task(fitted.seed), fitted.examiner
    outcomes = _run(pending, Workload(task, panel, [], examiner, examiner), Deadline())
    models |= {name: after_refit(models[name], outcome) for name, outcome in outcomes.items()}
    done = {name: model for name, model in models.items() if model.refitted}
    return replace(
        selection.with_full_copies(fitted, done, names, make_best), stamp=uuid.uuid4().hex
    )


def _run(
    models: Mapping[str, TrainedModel], workload: Workload, end: Deadline
) -> dict[str, Outcome]:
    outcomes: dict[str, Outcome] = {}

    def on_done(name: str, result: Outcome | Failure) -> None:
        if isinstance(result, Outcome):
            outcomes[name] = result
        else:
            log.warning(f"{name} is kept as it was: {result.reason}")

    with scheduling(workload, end) as scheduler:
        for name, model in models.items():
            if workload.windows or model.candidate.learns:
                job = Job(model.candidate, bool(workload.windows), refit=True, state=model.state)
                scheduler.add(
                    job, functools.partial(on_done, name), model.candidate.traits.priority
                )
        scheduler.run()
    return outcomes


def _novelty(fitted: Fitted, history: Panel) -> float:
    """The new steps per series, in horizons, and at most 1."""
    if fitted.history is None or not all(model.refitted for model in fitted.models.values()):
        return 1.0
    added = (history.lengths.sum() - fitted.history.lengths.sum()) / len(history)
    return float(np.clip(added / fitted.settings.horizon, _LEAST_NOVELTY, 1))


def _merged(fitted: Fitted, frame: TimeSeriesDataFrame) -> Panel:
    """The stored history, with the given rows added to it or in place of its own."""
    intake = fitted.intake
    if fitted.history is None:
        return intake.panel(frame)
    Rows.of(frame.index).refuse_repeats()
    old = tables.panel_table(fitted.history)
    if hint := id_type_hint(old.item_ids.difference(frame.item_ids, sort=False), frame.item_ids):
        raise DataError(f"The new rows do not match the stored series.{hint}")
    if frame.static_features is None and old.static_features is not None:
        frame.static_features = old.static_features
    if (time_zone(frame) is None) != (fitted.history.axis.tz is None):
        raise DataError("Only one of the stored history and the new rows has a time zone.")
    # Through the door first, so that the new rows are checked and resampled on their own.
    panel, partial = intake.panel_and_partial(frame)
    new = tables.panel_table(replace(panel, axis=fitted.history.axis))
    given = new.index.isin(frame.index) | new[intake.schema.target].notna().to_numpy()
    given[partial] = ~new.index[partial].isin(
        old.index
    )  # part of a period does not replace all of it
    table = pd.concat([old.to_data_frame(), new.to_data_frame()[given]])
    table = table[~table.index.duplicated(keep="last")]
    merged = intake.panel(TimeSeriesDataFrame(table, all_static_features(pd.concat([new, old]))))
    position = merged.ids.get_indexer(old.item_ids.append(frame.item_ids).unique())
    return merged.take(position)


def _new_window(fitted: Fitted, panel: Panel) -> list[Window]:
    """Up to a horizon of the steps that follow the old end of each series."""
    if fitted.history is None or not fitted.windows:
        return []
    old, horizon = fitted.expand(in_fixed_order(fitted.history)), fitted.settings.horizon
    history = _within(panel, old.take(old.ids.isin(panel.ids)))
    whole = panel.take(panel.ids.get_indexer(history.ids))
    full = replace(history, end=np.minimum(whole.end, history.end + horizon))
    grown = np.flatnonzero(np.isfinite(Holdout(history, full, horizon).actual).any(axis=1))
    if fitted.settings.hierarchy is None:
        grown = grown[sample_series(len(grown), MAX_SCORED_VALUES // horizon, fitted.seed)]
    return [Window(history, Holdout(history, full, horizon).take(grown))] if grown.size else []


def _with_window(
    fitted: Fitted, new: Window, outcomes: Mapping[str, Outcome], panel: Panel
) -> Fitted:
    windows = [*(_rebased(window, panel) for window in fitted.windows), new][-_KEPT_WINDOWS:]
    trials, models = Trials(fitted.judge, [window.holdout for window in windows], {}), {}
    for name, model in fitted.models.items():
        latest = outcomes[name].forecasts[0].clip(*fitted.judge.bounds)
        forecasts = (*model.forecasts, latest)[-_KEPT_WINDOWS:]
        score = trials.score(Forecast.concatenate(forecasts))
        models[name] = replace(model, forecasts=forecasts, score=score)
    return replace(fitted, windows=tuple(windows), models=models)


def _rebased(window: Window, panel: Panel) -> Window:
    """The same window as a view of the merged panel, so that old copies of the data are let go."""
    holdout = window.holdout
    if not holdout.full.ids.isin(panel.ids).all():  # the user's own tuning data
        return window
    full = _within(panel, holdout.full)
    if not np.array_equal(full.lengths, holdout.full.lengths):
        return window
    history = _within(panel, holdout.history)
    return Window(history, Holdout(history, full, holdout.horizon))


def _within(panel: Panel, part: Panel) -> Panel:
    """The series of ``part`` as ``panel`` has them, up to where they end in ``part``."""
    own, step = panel.take(panel.ids.get_indexer(part.ids)), panel.axis.step
    return own.cut(np.maximum(own.lengths - part.lengths + (own.start - part.start) // step, 0))
