"""After the models are trained: build the ensembles, and choose what forecasts by default."""

from __future__ import annotations

import collections
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from forecastle import log
from forecastle.automl.priors import properties, shipped_priors
from forecastle.automl.tuning import searched_model
from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.ensemble.fitting import COMBINERS, Ensemble, fit_ensemble
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.ensemble.plan import EnsemblePlan
from forecastle.ensemble.young_series import YoungSeries
from forecastle.evaluation.cross_validation import Recorded, cross_validate
from forecastle.fitted import FULL, Failure, Fitted, TrainedEnsemble, TrainedModel
from forecastle.pipelines import Pipelines
from forecastle.resources import Deadline

MAX_MEMBERS = 16  # the default ensemble measures every pair
# Each trial of a search gets this share of the prior weight of the next better one, so that the
# best few are averaged.
_NEXT_TRIAL = 0.5


def select(
    fitted: Fitted,
    pipelines: Pipelines,
    folds: Sequence[Fold],
    deadline: Deadline,
) -> Fitted:
    """Fit the planned ensembles afresh, then pick the best entry and a way to reconcile it.

    ``folds`` are those of the fit's windows, and ``pipelines`` made the models' forecasts of them.
    """
    ensembles: dict[str, TrainedEnsemble] = {}
    unseen: dict[str, Sequence[Forecast]] = {}
    problems = dict(fitted.problems)
    scored = {
        name: model for name, model in fitted.models.items() if math.isfinite(_unseen_score(model))
    }
    panel, task = fitted.stored_history().panel, fitted.pipelines.task
    shape = properties(panel, task.horizon)
    priors = prior_weights(scored, shape)
    # The prediction times are estimated, since measured ones would not be reproducible.
    costs = {
        name: model.candidate.build(task).cost(panel).predict
        for name, model in fitted.models.items()
        if fitted.latency_tolerance
    }
    out_of_fold = OutOfFold(
        fitted.settings.evaluator,
        folds,
        {name: model.forecasts for name, model in scored.items() if name in priors},
        fitted.bounds,
        costs,
        fitted.latency_tolerance,
        priors,
        shipped_priors().shrinkage_odds(shape),
    )
    plans = fitted.ensemble_plans if len(priors) > 1 else ()
    for number, plan in enumerate(plans):
        try:
            started, plan_deadline = time.perf_counter(), deadline.share(1 / (len(plans) - number))
            below = [other.name for other in plans if other.layer == plan.layer - 1]
            inputs = out_of_fold
            if below:
                inputs = replace(out_of_fold, forecasts={name: unseen[name] for name in below})
            ensemble, unseen[plan.name] = _fit(plan, inputs, plan_deadline, fitted.seed)
            if below:
                lower = {name: ensembles[name].ensemble for name in ensemble.blend.members}
                ensemble = replace(ensemble, below=lower)
            elif COMBINERS[plan.method].is_preferred:
                readers = [name for name in priors if scored[name].candidate.traits.reads_panel]
                ensemble = replace(ensemble, young=YoungSeries.learn(folds[-1].history, readers))
            trained = _validated(fitted, pipelines, folds, ensemble, unseen[plan.name])
            ensembles[plan.name] = replace(trained, fit_seconds=time.perf_counter() - started)
            _describe(plan.name, ensembles[plan.name])
        except Exception as error:  # a user's metric may raise anything
            problems[plan.name] = replace(Failure.of(error), details="")
            log.warning(f"{plan.name} failed: {problems[plan.name].reason}")

    fitted = replace(fitted, ensembles=ensembles, problems=problems, copula=None, originals={})
    if scored:
        best = _best(fitted)
    else:
        models = fitted.models
        best = max(models, key=lambda name: models[name].candidate.traits.fallback_priority)
    fitted = replace(fitted, best=best)
    return _reconciled(fitted, pipelines, folds) if pipelines.problem.needs_all_series else fitted


def prior_weights(models: Mapping[str, TrainedModel], shape: np.ndarray) -> dict[str, float]:
    """Return the prior weight of each model that may join an ensemble, on data of this shape.

    A model and the trials of its search share one weight. If there are too many members, all but
    the best trial are dropped first, so that a search cannot crowd out the other models.
    """
    searches = collections.defaultdict(list)
    ranked = sorted(models, key=lambda name: -_unseen_score(models[name]))
    for name in ranked:
        searches[searched_model(name)].append(name)
    weights = {}
    for names in searches.values():
        shares = _NEXT_TRIAL ** np.arange(len(names))
        for name, share in zip(names, shares / shares.sum(), strict=True):
            family = models[name].candidate.traits.family
            weights[name] = float(share) * shipped_priors().weight(family, shape)
    in_line = sorted(ranked, key=lambda name: name != searches[searched_model(name)][0])
    return {name: weights[name] for name in in_line[:MAX_MEMBERS]}


def _best(fitted: Fitted) -> str:
    """Return the entry with the best score, but prefer the default ensemble to a single model.

    The best of many models owes part of its score to luck. The ensemble is scored on rows that it
    has not seen, and it forecasts better even when its score is a little lower. A model that is far
    ahead has most of the ensemble's weight anyway.
    """
    entries = fitted.entries
    top = max(entries, key=lambda name: _unseen_score(entries[name]))
    for plan in fitted.ensemble_plans if top in fitted.models else ():
        entry, is_preferred = fitted.ensembles.get(plan.name), COMBINERS[plan.method].is_preferred
        if entry is None or not is_preferred or _unseen_score(entry) == -math.inf:
            continue
        if len(members := entry.ensemble.models) > 1 or fitted.latency_tolerance:
            if members != (top,):
                log.info(
                    f"{top} does better on unseen rows, but {plan.name} is the safer forecast."
                )
            return plan.name
    return top


def _unseen_score(entry: TrainedModel | TrainedEnsemble) -> float:
    """Return the score on rows that the entry has not learnt from, or minus infinity."""
    score = entry.score if isinstance(entry, TrainedModel) else entry.cv_score
    return -math.inf if score is None or math.isnan(score) else score


def _fit(
    plan: EnsemblePlan, inputs: OutOfFold, deadline: Deadline, seed: int
) -> tuple[Ensemble, list[Forecast]]:
    """Fit an ensemble. Also return each window's forecast by weights that have not seen it."""
    windows = plan.own_windows(len(inputs.holdouts))
    training = inputs.in_windows(windows)
    ensemble, unseen = fit_ensemble(plan.method, plan.settings, training, deadline, seed)
    forecasts = [
        ensemble.combine({k: v[number] for k, v in inputs.forecasts.items()}, holdout.history.ids)
        for number, holdout in enumerate(inputs.holdouts)
        if not windows.start <= number < windows.stop
    ]
    forecasts[windows.start : windows.start] = training.by_window(unseen)
    return ensemble, forecasts


def _validated(
    fitted: Fitted,
    pipelines: Pipelines,
    folds: Sequence[Fold],
    ensemble: Ensemble,
    unseen: Sequence[Forecast],
) -> TrainedEnsemble:
    """Score an ensemble as it would be served, using its members' stored window forecasts."""
    hidden, served, crossed = fitted.hidden_covariates(ensemble.models), [], []
    for k, fold in enumerate(folds):
        ids = fold.history.ids
        members = {
            name: Recorded(ids, fitted.models[name].forecasts[k]) for name in ensemble.models
        }
        served.append(pipelines.base(pipelines.ensemble(ensemble, members, hidden)))
        crossed.append(pipelines.served(pipelines.constrained(Recorded(ids, unseen[k]), hidden)))
    forecasts, evaluator = cross_validate(served, folds).forecasts, fitted.settings.evaluator
    score = pipelines.replay(folds, forecasts).score(evaluator)
    return TrainedEnsemble(
        ensemble, forecasts, score, 0.0, cross_validate(crossed, folds).score(evaluator)
    )


def _describe(name: str, trained: TrainedEnsemble) -> None:
    shares = sorted(trained.ensemble.blend.shares.items(), key=lambda pair: -pair[1])
    log.info(f"  {name:<26} {trained.score:>10.4f}  {trained.fit_seconds:5.1f} s")
    log.info("    weights: " + ", ".join(f"{member} {share:.2f}" for member, share in shares))
    log.info(f"    on rows that the weights have not seen, it scores {trained.cv_score:.4f}")
    if (calibration := trained.ensemble.calibration) is not None:
        log.info(f"    calibrated: intervals are {calibration.stretch.mean():.2f} times as wide")


def _reconciled(fitted: Fitted, pipelines: Pipelines, folds: Sequence[Fold]) -> Fitted:
    """Choose how to reconcile a hierarchy, and score every entry under that method.

    Of the methods that the settings allow, it is the one under which the best entry has the highest
    score, averaged over the levels. Without validation it is the first.
    """
    evaluator, base = fitted.settings.evaluator, fitted.entries[fitted.best].forecasts
    trials = [
        replace(pipelines, reconciliation=method)
        for method in fitted.settings.reconciliation_methods
    ]
    chosen = trials[0]
    if base and len(trials) > 1:
        levels = (pipelines.problem.by_level(trial.replay(folds, base)) for trial in trials)
        scores = np.array(
            [[part.score(evaluator) for part in by_level.values()] for by_level in levels]
        )
        chosen = trials[scores[:, np.isfinite(scores).all(0)].sum(1).argmax()]
    log.info(f"Reconciling the series and their aggregates by {chosen.reconciliation}.")
    return replace(fitted, reconciliation=chosen.reconciliation).with_validated(
        lambda entry: replace(entry, score=chosen.replay(folds, entry.forecasts).score(evaluator))
    )


def with_full_copies(
    fitted: Fitted, refitted: Mapping[str, TrainedModel], names: Iterable[str], make_best: bool
) -> Fitted:
    """Add a "_FULL" entry for each of ``names`` whose members were all refitted."""
    models, ensembles, originals = (
        dict(fitted.models),
        dict(fitted.ensembles),
        dict(fitted.originals),
    )
    for name in names:
        if not all(member in refitted for member in fitted.members(name)):
            continue
        originals[name + FULL] = name
        if name in fitted.models:
            models[name + FULL] = replace(refitted[name], forecasts=(), score=None)
        else:
            ensemble = fitted.ensembles[name].ensemble.of_copies(FULL)
            ensembles[name + FULL] = TrainedEnsemble(ensemble, (), None, 0.0)
    best = fitted.best + FULL
    best = best if make_best and best in originals else fitted.best
    return replace(fitted, models=models, ensembles=ensembles, originals=originals, best=best)
