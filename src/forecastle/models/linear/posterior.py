"""Bayesian ridge regression of many series at once, robust to outliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import nan_mean, zero_filled
from forecastle.core.regression import inverse_root, normal_equations, penalised
from forecastle.models.linear.columns import LEVEL, TimeColumns

_ROUNDS = 3  # of robust reweighting; each is another solve
_HUBER = 1.5  # standard deviations, beyond which a residual counts by its size and not its square
_FIRST_SHARE = 0.1  # the initial prior variance of a time column, as a share of the target's
_FREE = 1e4  # a prior variance that is too large to shrink anything
_SPARSITY = 0.3  # added to a group's effective parameters, so that an unused group fades out
_MIN_VARIANCE = 1e-8  # for a constant series
# A cap, or highly autocorrelated errors would make the data count for nothing.
_MAX_INFLATION = 12.0
_MIN_FREEDOM = 0.2  # the fewest degrees of freedom per value, so that no fit looks exact
_MIN_ENERGY = 1e-3  # a floor on a group's sum of squares, so that it can return after fading out
_MAX_MEMORY = 0.98  # the highest autocorrelation; at 1, an error would never fade


@dataclass(frozen=True, eq=False)
class Prior:
    """The normal prior of the covariates' coefficients. Each array is ``[column]``."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of each series' regression. The time columns precede the covariates."""

    slopes: np.ndarray  # [series, column]
    covariance: np.ndarray  # [series, column, column]
    variances: np.ndarray  # [series, column], of the prior
    residuals: np.ndarray  # [series, time], NaN where the target is missing
    memory: np.ndarray  # [series], the residuals' autocorrelation at lag 1


def robust_posterior(
    target: np.ndarray,
    time: TimeColumns,
    covariates: np.ndarray,
    prior: Prior,
    rounds: int = _ROUNDS,
) -> Posterior:
    """Regress ``target [series, time]`` on the time columns and ``[series, column, time]``.

    Each round reweights the steps (Huber), and refits the prior variance of each group of time
    columns (MacKay), as the sum of its squared slopes over its effective number of parameters.
    """
    series, length = target.shape
    split = len(time.group)  # the position of the first covariate
    observed, level = ~np.isnan(target), nan_mean(target, 0.0)
    count = np.maximum(observed.sum(1), 1)
    centred = zero_filled(target - level[:, None])
    spread = np.maximum((centred**2).sum(1) / count, _MIN_VARIANCE)
    target = centred.astype(np.float32)
    shared = np.broadcast_to(time.values[:length].T, (series, split, length))
    columns = np.hstack([shared, covariates[..., :length]])

    mean = np.append(np.zeros(split), prior.mean)
    variances = np.tile(np.append(np.full(split, _FIRST_SHARE), prior.variance), (series, 1))
    variances[:, :split] *= spread[:, None]
    variances[:, LEVEL] = _FREE
    own_columns = slice(LEVEL + 1, split)
    same_group = time.group[own_columns, None] == time.group[own_columns]
    least_energy = (_MIN_ENERGY * spread / count)[:, None]
    weights = observed.astype(np.float32)
    noise = 3 * _FIRST_SHARE * spread
    for _ in range(rounds):
        gram, moment = normal_equations(columns, target, weights)
        gram /= noise[:, None, None]
        moment /= noise[:, None]
        for _ in range(2):  # cheap next to the products above
            root = inverse_root(penalised(gram, 1 / variances, rounding=1e-6))
            slopes = (root.mT @ (root @ (moment + mean / variances)[..., None]))[..., 0]
            used = 1 - np.einsum("src,src->sc", root, root) / variances
            energy = slopes[:, own_columns] ** 2 @ same_group + least_energy
            variances[:, own_columns] = energy / (
                used[:, own_columns].clip(0) @ same_group + _SPARSITY
            )
        fit = (slopes[:, None].astype(np.float32) @ columns)[:, 0]
        freedom = np.maximum(count - used.sum(1), _MIN_FREEDOM * count + 0.5)
        residuals = (target - fit) * observed * np.sqrt(count / freedom)[:, None]
        memory = _autocorrelation(residuals * weights)
        deviation = np.sqrt(np.pi / 2) * np.abs(residuals).sum(1) / count
        limit = _HUBER * deviation[:, None] + 1e-6
        weights = (observed * limit / np.maximum(np.abs(residuals), limit)).astype(np.float32)
        # Residuals that move together carry less evidence than their number suggests.
        inflation = np.minimum((1 + memory) / (1 - memory), _MAX_INFLATION)
        noise = np.maximum(deviation**2, _MIN_VARIANCE / 100) * inflation
    slopes[:, LEVEL] += level
    residuals[~observed] = np.nan
    return Posterior(slopes, root.mT @ root, variances, residuals, memory)


def _autocorrelation(residuals: np.ndarray) -> np.ndarray:
    """Return the autocorrelation at lag 1."""
    energy = np.vecdot(residuals, residuals) + _MIN_VARIANCE / 1000
    return (np.vecdot(residuals[:, 1:], residuals[:, :-1]) / energy).clip(0, _MAX_MEMORY)


def learn_prior(posteriors: list[Posterior], prior: Prior) -> Prior:
    """Return the panel's mean and variance of each covariate's coefficient, by empirical Bayes.

    The mean is itself drawn towards zero, as if by one more series with no effect.
    """
    width = len(prior.mean)
    slopes = np.concatenate([posterior.slopes[:, -width:] for posterior in posteriors])
    unknown = np.concatenate([np.einsum("scc->sc", p.covariance)[:, -width:] for p in posteriors])
    used = (1 - unknown / prior.variance).clip(0, 1)
    mean = (slopes - (1 - used) * prior.mean).sum(0) / (used.sum(0) + 1)
    deviations = slopes - prior.mean - used * (mean - prior.mean)
    variance = ((deviations**2).sum(0) + mean**2 + 1e-6) / (used.sum(0) + 0.5)
    return Prior(mean, variance)
