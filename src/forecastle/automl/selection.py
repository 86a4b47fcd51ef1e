"""After the models are trained: build the ensembles, and choose what forecasts by default."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace

from forecastle import log
from forecastle.core.forecast import Forecast
from forecastle.ensemble.fitting import fit_ensemble
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.ensemble.plan import EnsemblePlan
from forecastle.fitted import FULL, Failure, Fitted, TrainedEnsemble, TrainedModel
from forecastle.postprocess.reconciliation import choose_method
from forecastle.resources import Deadline

MAX_MEMBERS = 16  # the default ensemble measures every pair


def select(fitted: Fitted, deadline: Deadline) -> Fitted:
    """Fit the planned ensembles afresh, then pick the best entry and a way to reconcile it."""
    ensembles: dict[str, TrainedEnsemble] = {}
    problems = dict(fitted.problems)
    scored = [name for name, model in fitted.models.items() if math.isfinite(_finite_score(model))]
    kept = sorted(scored, key=lambda name: -_finite_score(fitted.models[name]))[:MAX_MEMBERS]
    forecasts = {name: fitted.models[name].forecasts for name in scored if name in kept}
    out_of_fold = OutOfFold(
        fitted.evaluator,
        [window.holdout for window in fitted.windows],
        forecasts,
        _costs(fitted),
        fitted.latency_tolerance,
    )
    plans = fitted.ensemble_plans if len(forecasts) > 1 else ()
    for number, plan in enumerate(plans):
        try:
            own = deadline.share(1 / (len(plans) - number))
            below = {p.name: ensembles[p.name] for p in plans if p.layer == plan.layer - 1}
            ensembles[plan.name] = _train_ensemble(plan, out_of_fold, below, own, fitted.seed)
        except Exception as error:  # a user's metric may raise anything
            problems[plan.name] = replace(Failure.of(error), details="")
            log.warning(f"{plan.name} failed: {problems[plan.name].reason}")

    fitted = replace(fitted, ensembles=ensembles, problems=problems)
    best = _best(fitted) if scored else _most_trusted(fitted)
    fitted = replace(fitted, best=best, dependence=None)
    return replace(
        fitted,
        reconciliation=_reconciliation(fitted, best),
        dependence=fitted.dependence_or_default(),
    )


def _costs(fitted: Fitted) -> dict[str, float]:
    """From each model's own estimate, and not from the clock, so that a fit repeats exactly."""
    if not fitted.latency_tolerance or fitted.history is None:
        return {}
    task = fitted.settings.task(fitted.seed)
    return {
        name: model.candidate.build(task).cost(fitted.history).predict
        for name, model in fitted.models.items()
    }


def _best(fitted: Fitted) -> str:
    """The highest score, except that no single model displaces the default ensemble.

    The best of many models owes part of its score to luck. The ensemble, which is scored on rows
    that it has not seen, does not, and it makes the better forecast even from behind. If one model
    is truly far ahead, it has most of the ensemble's weight anyway.
    """
    entries = fitted.entries
    top = max(entries, key=lambda name: _finite_score(entries[name]))
    for plan in fitted.ensemble_plans if top in fitted.models else ():
        entry = fitted.ensembles.get(plan.name) if plan.method == "Weighted" else None
        if (
            entry
            and (len(entry.ensemble.blend.members) > 1 or fitted.latency_tolerance)
            and math.isfinite(_finite_score(entry))
        ):
            if list(entry.ensemble.blend.members) != [top]:
                log.info(f"{top} scores higher, but {plan.name} is the safer forecast.")
            return plan.name
    return top


def _finite_score(entry: TrainedModel | TrainedEnsemble) -> float:
    return -math.inf if entry.score is None or math.isnan(entry.score) else entry.score


def _most_trusted(fitted: Fitted) -> str:
    """With nothing to score on, one that was pretrained or that smooths is the safest choice."""
    names = [name for name in fitted.models if not name.endswith(FULL)] or list(fitted.models)
    kinds = {fitted.models[name].candidate.kind.__name__: name for name in reversed(names)}
    return kinds.get("PriorNet") or kinds.get("PanelETS") or kinds.get("SeasonalNaive") or names[0]


def _train_ensemble(
    plan: EnsemblePlan,
    out_of_fold: OutOfFold,
    below: Mapping[str, TrainedEnsemble],
    deadline: Deadline,
    seed: int,
) -> TrainedEnsemble:
    started = time.perf_counter()
    inputs = (
        replace(out_of_fold, forecasts={k: v.forecasts for k, v in below.items()})
        if below
        else out_of_fold
    )
    own = plan.own_windows(len(out_of_fold.holdouts))
    ensemble, unseen = fit_ensemble(
        plan.method, plan.settings, inputs.in_windows(own), deadline, seed
    )
    forecasts = [
        ensemble.combine({k: v[number] for k, v in inputs.forecasts.items()}, holdout.history.ids)
        for number, holdout in enumerate(out_of_fold.holdouts)
        if not own.start <= number < own.stop
    ]
    forecasts[own.start : own.start] = inputs.in_windows(own).by_window(unseen)
    if below:
        ensemble = replace(ensemble, below={k: below[k].ensemble for k in ensemble.blend.members})
    score, seconds = (
        out_of_fold.score(Forecast.concatenate(forecasts)),
        time.perf_counter() - started,
    )
    shares = sorted(ensemble.blend.shares.items(), key=lambda pair: -pair[1])
    log.info(f"  {plan.name:<26} {score:>10.4f}  {seconds:5.1f} s")
    log.info("    weights: " + ", ".join(f"{name} {share:.2f}" for name, share in shares))
    if ensemble.calibration is not None:
        log.info(
            f"    calibrated: intervals are {ensemble.calibration.stretch.mean():.2f} times as wide"
        )
    return TrainedEnsemble(ensemble, tuple(forecasts), score, seconds)


def _reconciliation(fitted: Fitted, best: str) -> str | None:
    if fitted.history is None or (tree := fitted.tree(fitted.history)) is None:
        return fitted.reconciliation
    holdouts = [window.holdout for window in fitted.windows]
    backtests = list(zip(holdouts, fitted.entries[best].forecasts, strict=False))
    method = choose_method(
        tree, tree.expand(fitted.history), backtests, fitted.evaluator, fitted.bounds
    )
    log.info(f"Reconciling the series and their {len(tree.ids):,} aggregates by {method}.")
    return method


def with_full_copies(
    fitted: Fitted, refitted: dict[str, TrainedModel], names: list[str], make_best: bool
) -> Fitted:
    """Add a "_FULL" entry for each of ``names`` whose members were all refitted."""
    models, ensembles = dict(fitted.models), dict(fitted.ensembles)
    for name in names:
        if not all(member in refitted for member in fitted.members(name)):
            continue
        if name in fitted.models:
            models[name + FULL] = replace(refitted[name], forecasts=(), score=None)
        else:
            ensemble = fitted.ensembles[name].ensemble.of_copies(FULL)
            ensembles[name + FULL] = TrainedEnsemble(ensemble, (), None, 0.0)
    best = fitted.best + FULL
    best = best if make_best and best in models | ensembles else fitted.best
    return replace(fitted, models=models, ensembles=ensembles, best=best)
