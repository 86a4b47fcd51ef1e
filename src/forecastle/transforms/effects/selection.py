"""Learn which effects a panel has, by forward selection.

A term is kept if it significantly improves the prediction of each of its occurrences from the
others. The threshold grows with the number of comparisons, which is the number of terms that were
as plausible before the data was seen (the risk inflation criterion of Foster and George, 1994).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from forecastle.core.clocks import DAY
from forecastle.core.nanops import count_observed
from forecastle.transforms.batch import Batch
from forecastle.transforms.effects.evidence import gains_out_of_sample
from forecastle.transforms.effects.local_level import LocalLevel
from forecastle.transforms.effects.proposals import covariate_terms, proposals
from forecastle.transforms.effects.regression import CURVATURES, EffectModel, Regression
from forecastle.transforms.effects.shared_year import SharedYear
from forecastle.transforms.effects.terms import WAVE, Term

_ROUNDS = 5  # of proposing and testing; later ones find what larger effects had hidden
_MAX_TERMS = 60  # each is a column in every forecast
_MIN_VALUES = 12
_EVIDENCE = 6.0  # squared standard errors, for a term that is the only comparison
_MIN_GROUP = 5  # series; the mean of fewer is no steadier than each model's own yearly lag
_SHARED_COMPARISONS = 20.0  # doubles the evidence needed, as each pair of years counts twice


def learn_effects(
    batch: Batch, region: str | None, allowed: Sequence[Term] | None = None
) -> EffectModel:
    """Select the calendar events and the covariates that affect the series of a batch.

    ``batch.horizon`` is the least lag at which a past covariate is of use. ``allowed`` replaces
    the covariates' plain terms, from which all their other terms are derived.
    """
    # A series that is constant since its launch would seem to prove that nothing has any effect.
    launched = np.where(np.maximum.accumulate(np.abs(batch.values) > 0, 1), batch.values, np.nan)
    varies = np.fmax.reduce(launched, 1) > np.fmin.reduce(launched, 1)
    batch = batch.take(np.flatnonzero(varies & (count_observed(batch.values) >= _MIN_VALUES)))
    if not len(batch):
        return EffectModel()
    plain, ranges = covariate_terms(batch)
    plain = plain if allowed is None else list(allowed)
    model = EffectModel(ranges=ranges, region=region, curvature=CURVATURES[1])
    fit = _refitted(batch, replace(model, stiffness=float(_stiffnesses(batch)[2])))
    latest: list[Term] = []
    tried: set[Term] = set()
    for number in range(_ROUNDS):
        latest, failed = _select(fit, proposals(fit, plain, latest, tried))
        if not latest:
            break
        tried.update(latest, failed)
        model = replace(fit.model, terms=(*fit.model.terms, *latest))
        fit = _refitted(batch, model, rescale=number < 2)
    return _with_shared_year(fit)


def _with_shared_year(fit: Regression) -> EffectModel:
    """Add the yearly course that the series share, if it is significant.

    It is tested last, so that it holds only what the named effects leave.
    """
    batch, design = fit.batch, fit.design
    if len(batch) < _MIN_GROUP or not (batch.sees_years and design.calendar_events):
        return fit.model
    if not 1 <= batch.step_days <= 7:  # longer steps have the year as their own season
        return fit.model
    left = np.where(np.isnan(fit.target), np.nan, fit.errors.rest)
    year = SharedYear.of(left, design.days[0, :, : batch.length], design.span, round(batch.year))
    trial = Regression(batch, replace(fit.model, shared_year=year)).solve()
    proposed = {Term(WAVE, "year", "shared", grid): _SHARED_COMPARISONS for grid in (1, 7)}
    if not (accepted := _select(trial, proposed)[0]):
        return fit.model
    return _refitted(batch, replace(trial.model, terms=(*fit.model.terms, *accepted))).model


def _stiffnesses(batch: Batch) -> np.ndarray:
    """Return the stiffnesses to try. The level of hourly data must not follow a single day."""
    return max(DAY / batch.panel.axis.step_length, 1) ** 2 * 4.0 ** np.arange(8)


def _refitted(batch: Batch, model: EffectModel, rescale: bool = False) -> Regression:
    """Fit with the likeliest stiffness. With ``rescale``, also choose the likeliest curvature."""
    curvatures = CURVATURES if rescale else [model.curvature]
    fits = (
        Regression(batch, replace(model, curvature=curvature)).solve(pool=True)
        for curvature in curvatures
    )
    fit = min(fits, key=Regression.misfit)
    weights, rest = fit.errors.level.weights, fit.errors.rest
    stiffness = min(
        _stiffnesses(batch), key=lambda curvature: LocalLevel(weights, curvature).deviance(rest)
    )
    if stiffness == model.stiffness:
        return fit
    return Regression(batch, replace(fit.model, stiffness=float(stiffness))).solve(pool=True)


def _select(fit: Regression, proposed: Mapping[Term, float]) -> tuple[list[Term], list[Term]]:
    """Add terms by Gram-Schmidt steps. Return the accepted ones, and those that failed a test."""
    terms, held = [*fit.model.terms, *proposed], len(fit.model.terms)
    raw = np.concatenate([fit.columns, fit.design.columns(list(proposed))])
    (columns, left), ridge = fit.whitened(raw), fit.vague_precision(raw)
    needed = _EVIDENCE + 2 * np.log([1] * held + list(proposed.values()))
    moment = (columns @ left[..., None])[..., 0].astype(float)
    energy = np.einsum("sct,sct->sc", columns, columns).astype(float)
    ridge, inflation = ridge + 1e-4 * energy, design_effect(fit.batch, left)
    basis = np.empty((len(left), _MAX_TERMS, left.shape[1]), np.float32)
    accepted: list[int] = []
    is_open = np.ones(len(terms), bool)
    while len(accepted) < _MAX_TERMS and is_open.any():
        total = energy.clip(0) + ridge
        pooled = moment.sum(0) ** 2 / total.sum(0) / inflation
        score = np.where(is_open, _score(moment**2 / total, pooled, needed), 0)
        k = len(accepted) if len(accepted) < held else int(score.argmax())
        if (k >= held and score[k] <= 0) or not is_open[k]:
            break
        is_open[k], earlier = False, basis[:, : len(accepted)]
        projection = (earlier @ columns[:, k, :, None]).transpose(0, 2, 1) @ earlier
        column = columns[:, k] - projection[:, 0]
        if k >= held:
            series_gains, shared = gains_out_of_sample(fit, terms[k], column, left, ridge[:, k])
            if _score(series_gains[:, None], shared / inflation, needed[k]) <= 0:
                continue
        basis[:, len(accepted)] = unit = column / np.sqrt((column**2).sum(1) + ridge[:, k])[:, None]
        accepted.append(k)
        overlap = (columns @ basis[:, len(accepted) - 1, :, None])[..., 0]
        explained = (unit * left).sum(1, keepdims=True)
        left = left - explained * unit
        moment -= explained * overlap
        energy -= overlap**2
    failed = [terms[k] for k in np.flatnonzero(~is_open) if k not in accepted]
    return [terms[k] for k in accepted[held:]], failed


def _score(series_gains: np.ndarray, pooled: np.ndarray | float, needed: np.ndarray) -> np.ndarray:
    """Return by how much the gains ``own [series, term]`` or the pooled gain exceed the need."""
    singled_out = np.maximum(series_gains - needed - 3 * np.log(len(series_gains)), 0).sum(0)
    return np.maximum(pooled - needed, singled_out)


def design_effect(batch: Batch, residuals: np.ndarray) -> float:
    """Return the factor by which correlated series raise the variance of a mean (Kish, 1965)."""
    ticks = batch.panel.ticks(slice(None), batch.steps[:, : batch.length]).ravel()
    together = np.bincount(np.unique(ticks, return_inverse=True)[1], residuals.ravel())
    return max(float((together**2).sum() / ((residuals**2).sum() + 1e-9)), 1.0)
