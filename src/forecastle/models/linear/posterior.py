"""Bayesian ridge regression of many series at once, robust to outliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import nan_mean
from forecastle.models.linear.columns import LEVEL, TimeColumns

_ROUNDS = 3  # of robust reweighting; each is another solve
_HUBER = 1.5  # standard deviations, beyond which a residual counts by its size and not its square
_FIRST_SHARE = 0.1  # of the target's variance, which each time column's prior starts from
_FREE = 1e4  # a prior variance that does not shrink
_SPARSITY = 0.3  # parameters, added to a group's count so that an idle group fades out
_MIN_VARIANCE = 1e-8  # for a constant series
_MAX_INFLATION = 12.0  # or errors that wander would leave the data no say
_MIN_FREEDOM = 0.2  # of the values; a short series must not seem to be fitted exactly
_MIN_ENERGY = 1e-3  # of one value's, so that a group that has faded out can come back
_MAX_MEMORY = 0.98  # at 1, an error would never fade


@dataclass(frozen=True, eq=False)
class Prior:
    """Of the covariates' coefficients, as ``[column]``."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """The time columns come first, and then the covariates."""

    slopes: np.ndarray  # [series, column]
    covariance: np.ndarray  # [series, column, column]
    variances: np.ndarray  # [series, column], of the prior
    residuals: np.ndarray  # [series, time], NaN where the target is missing
    memory: np.ndarray  # [series], their autocorrelation at one step


class Problem:
    """``target [series, time]`` on the time columns and ``covariates [series, column, time]``."""

    def __init__(self, target: np.ndarray, time: TimeColumns, covariates: np.ndarray) -> None:
        count, length = target.shape
        self.observed, self.group = ~np.isnan(target), time.group
        self.count, self.level = np.maximum(self.observed.sum(1), 1), nan_mean(target, 0.0)
        centred = np.nan_to_num(target - self.level[:, None])
        self.spread = np.maximum((centred**2).sum(1) / self.count, _MIN_VARIANCE)
        self.target = centred.astype(np.float32)
        shared = np.broadcast_to(time.values[:length].T, (count, len(time.group), length))
        self.columns = np.concatenate([shared, covariates[..., :length]], axis=1)

    def solve(self, prior: Prior, rounds: int = _ROUNDS) -> Posterior:
        """Each round reweights the steps (Huber), and refits the groups' variances (MacKay)."""
        split = len(self.group)
        mean = np.append(np.zeros(split), prior.mean)
        variances = np.tile(
            np.append(np.full(split, _FIRST_SHARE), prior.variance), (len(self.count), 1)
        )
        variances[:, :split] *= self.spread[:, None]
        variances[:, LEVEL] = _FREE
        weights, noise = self.observed.astype(np.float32), 3 * _FIRST_SHARE * self.spread
        for _ in range(rounds):
            weighted = self.columns * weights[:, None]
            gram = (weighted @ self.columns.transpose(0, 2, 1)) / noise[:, None, None]
            moment = (weighted @ self.target[..., None])[..., 0] / noise[:, None]
            for _ in range(2):  # cheap next to the products above
                root = _inverse_root(gram, 1 / variances)
                pulls = (moment + mean / variances)[..., None]
                slopes = (root.transpose(0, 2, 1) @ (root @ pulls))[..., 0]
                used = 1 - np.einsum("src,src->sc", root, root) / variances
                variances[:, LEVEL + 1 : split] = self._group_variances(slopes, used)
            fit = (slopes[:, None].astype(np.float32) @ self.columns)[:, 0]
            freedom = np.maximum(self.count - used.sum(1), _MIN_FREEDOM * self.count + 0.5)
            residuals = (self.target - fit) * self.observed * np.sqrt(self.count / freedom)[:, None]
            memory = _memory(residuals * weights)
            weights, noise = self._reweighted(residuals, memory)
        slopes[:, LEVEL] += self.level
        residuals[~self.observed] = np.nan
        return Posterior(slopes, root.transpose(0, 2, 1) @ root, variances, residuals, memory)

    def _group_variances(self, slopes: np.ndarray, used: np.ndarray) -> np.ndarray:
        """For each time column but the level: its group's energy, per parameter that it used."""
        groups = self.group[LEVEL + 1 :]
        same, own = groups[:, None] == groups, slice(LEVEL + 1, len(self.group))
        least = (_MIN_ENERGY * self.spread / self.count)[:, None]
        return (slopes[:, own] ** 2 @ same + least) / (used[:, own].clip(0) @ same + _SPARSITY)

    def _reweighted(
        self, residuals: np.ndarray, memory: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps' weights, and the variance of the noise."""
        deviation = np.sqrt(np.pi / 2) * np.abs(residuals).sum(1) / self.count
        limit = _HUBER * deviation[:, None] + 1e-6
        weights = self.observed * limit / np.maximum(np.abs(residuals), limit)
        # Residuals that move together carry less evidence than their number suggests.
        inflation = np.minimum((1 + memory) / (1 - memory), _MAX_INFLATION)
        return weights.astype(np.float32), np.maximum(deviation**2, _MIN_VARIANCE / 100) * inflation


def _inverse_root(gram: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """``root`` such that ``root.T @ root`` is the inverse, in a third of the time of that itself.

    The diagonal is raised a little further, by the rounding of products in single precision.
    """
    from scipy.linalg.lapack import dtrtri

    matrices = gram.astype(float)
    diagonal = np.einsum("scc->sc", matrices)
    diagonal += precisions + 1e-6 * diagonal
    try:
        root = np.linalg.cholesky(matrices)  # unlike SciPy's, it releases the interpreter
    except np.linalg.LinAlgError:  # rounding has outweighed the raised diagonal
        if len(gram) > 1:
            each = zip(gram[:, None], precisions[:, None], strict=True)
            return np.concatenate([_inverse_root(*one) for one in each])
        values, vectors = np.linalg.eigh(matrices)
        return vectors.transpose(0, 2, 1) / np.sqrt(values.clip(precisions.min()))[..., None]
    for number, factor in enumerate(root):
        root[number] = dtrtri(factor.T, overwrite_c=True)[0].T
    return root


def _memory(residuals: np.ndarray) -> np.ndarray:
    energy = (residuals**2).sum(1) + _MIN_VARIANCE / 1000
    return ((residuals[:, 1:] * residuals[:, :-1]).sum(1) / energy).clip(0, _MAX_MEMORY)


def learn_prior(posteriors: list[Posterior], prior: Prior) -> Prior:
    """The panel's mean and variance of each covariate's coefficient, by empirical Bayes.

    The mean is itself drawn towards zero, as if by one more series with no effect.
    """
    if not (width := len(prior.mean)):
        return prior
    slopes = np.concatenate([each.slopes[:, -width:] for each in posteriors])
    unknown = np.concatenate([np.einsum("scc->sc", p.covariance)[:, -width:] for p in posteriors])
    used = (1 - unknown / prior.variance).clip(0, 1)
    mean = (slopes - (1 - used) * prior.mean).sum(0) / (used.sum(0) + 1)
    own = slopes - prior.mean - used * (mean - prior.mean)
    variance = ((own**2).sum(0) + mean**2 + 1e-6) / (used.sum(0) + 0.5)
    return Prior(mean, variance)
