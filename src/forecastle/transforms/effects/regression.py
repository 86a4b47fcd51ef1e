"""Regress each series on its effects, with the panel's effects as the prior."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from forecastle.core.intermittency import is_intermittent
from forecastle.core.nanops import nan_mean, weighted_quantiles, zero_filled
from forecastle.core.regression import normal_equations, posterior
from forecastle.transforms.batch import Batch
from forecastle.transforms.effects.local_level import Errors
from forecastle.transforms.effects.shared_year import SharedYear
from forecastle.transforms.effects.terms import Design, Ranges, Term

# The scales on which effects may be additive: linear, about the square root, and about the
# logarithm.
CURVATURES = (1e-6, 0.5, 0.95)
_RESOLUTION = 1e-3  # the floor on the noise, as a share of a series' range
_OWN_EVIDENCE = 4.0  # a series escapes the prior if it differs by this many squared standard errors
_MAX_LOG_EFFECT = 3.5  # a factor of thirty; more is extrapolation
_MIN_SHARE = 0.1  # an effect leaves at least this share of an intermittent demand

Terms = slice | list[int] | np.ndarray  # an index into the terms of a model

# The products of the normal equations are formed in single precision.
_posterior = partial(posterior, rounding=1e-5)


@dataclass(frozen=True, eq=False)
class EffectModel:
    """The terms that matter in a training panel, and the prior distribution of their slopes."""

    terms: tuple[Term, ...] = ()
    mean: np.ndarray = field(default_factory=lambda: np.zeros(0))  # [term]
    variance: np.ndarray = field(default_factory=lambda: np.zeros(0))
    ranges: Ranges = field(default_factory=dict)
    region: str | None = None
    curvature: float = CURVATURES[0]
    stiffness: float = 1.0
    shared_year: SharedYear | None = None


class Regression:
    """The regression of one batch on a model's terms.

    The batch's ``values`` must be NaN where they say nothing about the effects.
    """

    def __init__(self, batch: Batch, model: EffectModel) -> None:
        # The zeros before a launch would make the noise seem far smaller than it is.
        launched = np.maximum.accumulate(np.abs(batch.values) > 0, axis=1)
        self.batch, self.model, values = batch, model, np.where(launched, batch.values, np.nan)
        self.size = nan_mean(np.abs(values), 0.0)[:, None]
        self.size[self.size == 0] = 1
        self._sparse = is_intermittent(values)[:, None]
        straight = self._sparse | (np.fmin.reduce(values, axis=1, keepdims=True) < 0)
        self.curvature = np.where(straight, CURVATURES[0], model.curvature)
        self.target = np.log1p(self.curvature * (values / self.size - 1)) / self.curvature
        spread = np.fmax.reduce(self.target, axis=1) - np.fmin.reduce(self.target, axis=1)
        self._range = zero_filled(spread)[:, None] + 1e-9
        self.errors = self._errors_of(self.target)
        self.design = Design(batch, model.region, model.ranges, self.errors, model.shared_year)
        self.columns = self.design.columns(model.terms)  # [term, series, time + horizon]
        self.slopes = np.zeros((len(batch), len(model.terms)))
        self.covariance = self.own_covariance = self.slopes[..., None] * self.slopes[:, None]

    def _errors_of(self, rest: np.ndarray) -> Errors:
        least = _RESOLUTION * np.minimum(self._range, 1)
        return Errors.fit(rest, self.batch.period, self.model.stiffness, least)

    def vague_precision(self, columns: np.ndarray) -> np.ndarray:
        """Return the precision ``[series, column]`` of a prior as wide as a series' range."""
        peaks = (np.abs(columns) * (self.batch.steps >= 0)).max(-1).T.astype(float)
        return (peaks / (2 * self._range)) ** 2 + 1e-6

    def whitened(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whitened columns ``[series, column, time]`` and the whitened residuals."""
        rest = self.errors.rest[None].astype(np.float32)
        stack = self.errors.whitened(np.concatenate([rest, columns[..., : self.batch.length]]))
        return stack[1:].transpose(1, 0, 2), stack[0]

    def solve(self, pool: bool = False) -> Regression:
        """Estimate the slopes. With ``pool``, first learn the prior from these series."""
        vague = self.vague_precision(self.columns)
        for last in (False, True) if self.model.terms else ():
            columns, left = self.whitened(self.columns)
            gram, moment = normal_equations(columns, left)
            moment += (gram @ self.slopes[..., None])[..., 0]
            # Each series' own estimates and their variances, before any shrinkage.
            self.own, covariance = _posterior(gram, moment, vague)
            self.own_covariance, self.own_variance = covariance, np.einsum("scc->sc", covariance)
            if pool:
                mean, variance = _pooled(self.own, self.own_variance)
                self.model = replace(self.model, mean=mean, variance=variance)
            # The prior has heavy tails: a series that clearly differs from the panel keeps its own
            # effect.
            departure = covariance @ (moment - gram @ self.model.mean)[..., None]
            apart = departure[..., 0] ** 2 - _OWN_EVIDENCE * self.own_variance
            precision = 1 / np.maximum(self.model.variance, apart)
            self.slopes, self.covariance = _posterior(gram, moment, precision, self.model.mean)
            if pool or not last:
                self.errors = self._errors_of(self.target - self.effect()[:, : self.batch.length])
        return self

    def effect(self, terms: Terms = slice(None), columns: np.ndarray | None = None) -> np.ndarray:
        """Return the effect ``[series, time + horizon]`` of some terms, maybe at other columns."""
        columns = self.columns[terms] if columns is None else columns
        slopes = self.slopes[:, terms].astype(np.float32)[:, None]
        return (slopes @ columns.transpose(1, 0, 2))[:, 0].astype(float)

    def values_of(self, target: np.ndarray) -> np.ndarray:
        """Transform back to the original scale from the one on which the effects are additive."""
        return self.size * (1 + np.expm1(self.curvature * target) / self.curvature)

    def slope_at(self, values: np.ndarray) -> np.ndarray:
        """Return how much these values change with a unit of effect."""
        return self.size + self.curvature * (values - self.size)

    def shift_and_factor(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Express an effect as a shift and a factor on the values.

        Intermittent demand is only scaled, so that its zeros stay zero.
        """
        growth = np.expm1((self.curvature * effect).clip(-_MAX_LOG_EFFECT, _MAX_LOG_EFFECT))
        shift = self.size * (1 - self.curvature) * growth / self.curvature
        scaled = np.maximum(1 + effect, _MIN_SHARE)
        return np.where(self._sparse, 0, shift), np.where(self._sparse, scaled, 1 + growth)

    def misfit(self) -> float:
        """Return the negative log likelihood on the original scale, under Laplace errors."""
        count = (~np.isnan(self.target)).sum(1)
        scatter = np.abs(self.errors.residuals).sum(1) + 1e-12
        return float(count @ np.log(scatter) + np.nansum(self.curvature * self.target))


def _pooled(estimates: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the mean and variance of each term's slope in the panel, robustly by medians."""
    typical = np.quantile(variances, 0.25, axis=0)
    weights = np.minimum(typical / variances, 1)

    def median(values: np.ndarray) -> np.ndarray:
        return weighted_quantiles(values.T, weights.T, [0.5])[:, 0]

    centre, noise = median(estimates), median(variances)
    spread = np.maximum(median((estimates - centre) ** 2) / 0.455 - noise, 0)  # χ²'s median
    error = (spread + noise) / weights.sum(0)
    # The positive-part James-Stein estimate, so that weak evidence fades to nothing.
    mean = centre * np.maximum(1 - error / (centre**2 + 1e-300), 0)
    return mean, spread + error
