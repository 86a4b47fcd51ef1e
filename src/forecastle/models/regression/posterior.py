"""Bayesian ridge regression of many series at once, robust to outliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.models.regression.columns import LEVEL, TimeColumns

_ROUNDS = 3
_HUBER = 1.5  # standard deviations, beyond which a residual counts by its size and not its square
_LEAST_VARIANCE = 1e-8
_MOST_INFLATION = 12.0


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
        self.target = np.nan_to_num(target).astype(np.float32)
        shared = np.broadcast_to(time.values[:length].T, (count, len(time.group), length))
        self.columns = np.concatenate([shared, covariates[..., :length]], axis=1)

    def solve(self, prior: Prior, rounds: int = _ROUNDS) -> Posterior:
        """Each round reweights the steps (Huber), and refits the groups' variances (MacKay)."""
        count, split = self.observed.sum(1), len(self.group)
        mean = np.append(np.zeros(split), prior.mean)
        level = (self.target.sum(1) / np.maximum(count, 1))[:, None]
        spread = (((self.target - level) * self.observed) ** 2).sum(1) / np.maximum(count, 1)
        spread = np.maximum(spread, _LEAST_VARIANCE).astype(float)
        variances = np.hstack(
            [spread[:, None] * np.full(split, 0.1), np.tile(prior.variance, (len(count), 1))]
        )
        variances[:, LEVEL] = 1e4
        weights, noise = self.observed.astype(np.float32), 0.3 * spread
        members = self.group[:, None] == np.arange(LEVEL + 1, self.group.max() + 1)
        for number in range(rounds):
            weighted = self.columns * weights[:, None]
            gram = (weighted @ self.columns.transpose(0, 2, 1)).astype(float)
            moment = (weighted @ (self.target - level)[..., None])[..., 0].astype(float)
            # Cheap next to the products above, so the variances get two turns for each.
            for _ in range(2):
                precision = gram / noise[:, None, None]
                diagonal = np.einsum("scc->sc", precision)
                diagonal += 1 / variances + 1e-6 * diagonal
                covariance = np.linalg.inv(precision)
                pull = moment / noise[:, None] + mean / variances
                slopes = (covariance @ pull[..., None])[..., 0]
                used = 1 - np.einsum("scc->sc", covariance) / variances
                fitted = (
                    slopes[:, :split] ** 2 @ members
                    + 1e-3 * spread[:, None] / count[:, None].clip(1)
                ) / (used[:, :split].clip(0) @ members + 0.3)
                variances[:, LEVEL + 1 : split] = (fitted @ members.T)[:, LEVEL + 1 :]
            slopes[:, LEVEL] += level[:, 0]
            fit = (slopes[:, None].astype(np.float32) @ self.columns)[:, 0]
            residuals = (self.target - fit) * self.observed
            freedom = np.maximum(count - used.sum(1), 0.2 * count + 0.5)
            robust = residuals * weights
            energy = (robust**2).sum(1, dtype=float) + _LEAST_VARIANCE * 1e-3
            memory = ((robust[:, 1:] * robust[:, :-1]).sum(1) / energy).clip(0, 0.98)
            if number < rounds - 1:
                deviation = (
                    1.25
                    * np.abs(residuals).sum(1, keepdims=True)
                    / np.sqrt(freedom * count.clip(1))[:, None]
                )
                limit = (_HUBER * deviation + 1e-6).astype(np.float32)
                weights = self.observed * limit / np.maximum(np.abs(residuals), limit)
                # Residuals that move together carry less evidence than their number suggests.
                inflation = np.minimum((1 + memory) / (1 - memory), _MOST_INFLATION)
                noise = np.maximum(deviation[:, 0] ** 2, _LEAST_VARIANCE * 1e-2) * inflation
        residuals = np.where(self.observed, residuals * np.sqrt(count / freedom)[:, None], np.nan)
        return Posterior(slopes, covariance, variances, residuals, memory)


def learn_prior(posterior: Posterior, prior: Prior) -> Prior:
    """The panel's mean and variance of each covariate's coefficient, by empirical Bayes.

    The mean is itself drawn towards zero, as if by one more series with no effect.
    """
    split = posterior.slopes.shape[1] - len(prior.mean)
    slopes = posterior.slopes[:, split:]
    used = (1 - np.einsum("scc->sc", posterior.covariance)[:, split:] / prior.variance).clip(0, 1)
    mean = (slopes - (1 - used) * prior.mean).sum(0) / (used.sum(0) + 1)
    own = slopes - prior.mean - used * (mean - prior.mean)
    variance = ((own**2).sum(0) + mean**2 + 1e-6) / (used.sum(0) + 0.5)
    return Prior(mean, variance)
