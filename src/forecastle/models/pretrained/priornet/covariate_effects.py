"""The effects of known covariates, estimated from one series alone at each forecast.

It is a Bayesian regression with automatic relevance determination (MacKay, 1992). The network is
given the history without the effects, and has learnt how far to trust them.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from forecastle.core.nanops import fill_both_ways, nan_mean, zero_filled
from forecastle.core.regression import penalised, posterior, ridge_slopes

SLOTS = 4  # the covariates with the largest effects, which the network also sees one by one
_MAX_COVARIATES = 10  # per series; those that correlate most with it are kept
_CHUNK_CELLS = 400_000  # few enough for the CPU's cache
# The prior variance of each shape of a covariate, as a share of the series' own variance.
_SHAPES = {
    "linear": 0.1,
    "above": 0.03,
    "below": 0.03,
    "before": 0.01,
    "after": 0.003,
    "recent": 0.01,
    "lasting": 0.01,
    "with the pattern": 0.01,
    "with the cosine": 0.003,
    "with the sine": 0.003,
}
_KNOT = 0.35  # standard deviations
_EFFECT_KNOTS = np.array([[-1.0], [0.0], [1.0], [2.0]], np.float32)  # also in standard deviations
# The prior variances of the recent change in the slope of the total effect, and of one covariate.
_DRIFT_VARIANCES = (0.05, 0.025)
_ROUNDS = 1  # of MacKay's updates
_MAX_WHITENING = 0.5  # more would measure only how a covariate acts from one step to the next
_LOG_OFFSET = 0.1  # as a share of the mean, so that a zero has a logarithm
_MAX_LOG_EFFECT = 3.0
_ROUNDING = 1e-5  # the relative error of a sum of squares in single precision
_HUBER = 2.5  # Huber's threshold, in mean absolute residuals


@dataclass(frozen=True)
class CovariateEffects:
    """The covariates add ``size * effect`` to a value, or to its logarithm if it is ``logged``."""

    effect: np.ndarray  # [series, time + horizon], which is 0 on average
    revision: np.ndarray  # [series, time + horizon], the correction from the latest steps
    std_error: np.ndarray  # [series, horizon], of the effect's change from the latest steps
    scores: np.ndarray  # [series, slot, time + horizon]
    size: np.ndarray  # [series, 1]
    logged: np.ndarray  # [series, 1]
    evidence: np.ndarray  # [series, 4 + 2 * slot]

    @classmethod
    def none(cls, count: int, length: int, horizon: int) -> CovariateEffects:
        def zeros(*shape: int) -> np.ndarray:
            return np.broadcast_to(np.float32(0), (count, *shape))

        steps, logged = length + horizon, np.zeros((count, 1), bool)
        courses = zeros(steps), zeros(steps), zeros(horizon), zeros(SLOTS, steps)
        return cls(*courses, zeros(1), logged, zeros(4 + 2 * SLOTS))

    @classmethod
    def of(
        cls, values: np.ndarray, known: np.ndarray, cycles: tuple[float, float]
    ) -> CovariateEffects:
        """Estimate the effects of ``known [series, covariate, time + horizon]`` on ``values``."""
        cells = min(known.shape[1], _MAX_COVARIATES) * len(_SHAPES) * known.shape[2]
        size = max(_CHUNK_CELLS // cells, 1)
        chunks = (slice(first, first + size) for first in range(0, len(values), size))
        parts = [_estimated(values[rows], known[rows], cycles) for rows in chunks]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def shift_and_factor(self) -> tuple[np.ndarray, np.ndarray]:
        effect = self.size * self.effect.astype(float)
        factor = np.exp(self.logged * effect.clip(-_MAX_LOG_EFFECT, _MAX_LOG_EFFECT))
        return effect * ~self.logged, factor


def block_length(cycles: tuple[float, float]) -> int:
    """Return the steps over which the level is assumed constant: about eight short cycles."""
    short, long = cycles
    if short and long == 7 * short:
        return 2 * round(long)
    return 8 * round(short) if short and long else max(round(short), 12)


class Nuisance:
    """Removes a local level and fixed seasonal patterns from ``[series, column, time]``."""

    _LONGEST_YEAR = 60  # in steps; a longer year has too few observations of each phase
    # The prior ratio of a seasonal pattern's variance to that of the noise. A yearly pattern is
    # less certain than a weekly one.
    _YEARLY_RATIO, _WEEKLY_RATIO = 3.0, 100.0

    def __init__(self, observed: np.ndarray, cycles: tuple[float, float]) -> None:
        short, long = cycles
        self._block, self.period = block_length(cycles), round(short or long or 1)
        ratio = self._WEEKLY_RATIO if short and long else self._YEARLY_RATIO
        self._periods = [round(short)] if short else []
        if long and (long == 7 * short or long < self._LONGEST_YEAR):
            self._periods.append(round(long))
        self.weights = observed[:, None].astype(np.float32)
        self._in_block = self._folded(self.weights, self._block).sum(-1, keepdims=True)
        self.freedom = observed.sum(1) - (self._in_block > 0).sum((1, 2, 3)).astype(float)
        self._shares = []
        for period in self._periods:
            visits = self._folded(self.weights, period).sum(-2, keepdims=True)
            # Quasi-demeaning, as for random effects. One visit alone says nothing of a pattern.
            share = 1 - (1 + ratio * np.maximum(visits - 1, 0) ** 2 / (visits + 2)) ** -0.5
            self._shares.append(share / np.maximum(visits, 1))
        if self._periods:
            self.freedom -= (1 - (1 - share) ** 2).sum((1, 2, 3))

    @staticmethod
    def _folded(array: np.ndarray, width: int) -> np.ndarray:
        """Reshape the last axis to ``[..., cycle, width]``, with zeros as padding in front."""
        if short := -array.shape[-1] % width:
            array = np.concatenate([np.zeros((*array.shape[:-1], short), array.dtype), array], -1)
        return array.reshape(*array.shape[:-1], -1, width)

    def removed(self, columns: np.ndarray, patterns: bool = True) -> np.ndarray:
        """Return the columns without their level, and without their ``patterns`` too."""
        # Pad once, so that every reshape is a view and each sum along it is a matrix product.
        length = columns.shape[-1]
        padded = np.zeros((*columns.shape[:2], length + max([self._block, *self._periods])), "f")
        inside = np.multiply(columns, self.weights, out=padded[..., -length:])

        def folded(width: int) -> np.ndarray:
            return padded[..., -(length + -length % width) :].reshape(*columns.shape[:2], -1, width)

        blocks = folded(self._block)
        blocks -= blocks @ np.ones((self._block, 1), "f") / np.maximum(self._in_block, 1)
        for period, share in zip(self._periods * patterns, self._shares, strict=False):
            inside *= self.weights
            padded[..., :-length] = 0
            cycles = folded(period)
            cycles -= np.ones((1, cycles.shape[-2]), "f") @ cycles * share
        return inside * self.weights

    def modifiers(self, target: np.ndarray, steps: int) -> list[np.ndarray]:
        """Return the shortest cycle's mean shape and its first harmonic, over ``steps`` steps."""
        sums = self._folded(self.removed(target, patterns=False), self.period).sum(-2)
        shape = sums / np.maximum(self._folded(self.weights, self.period).sum(-2), 1)
        shape /= np.sqrt((shape**2).mean(-1, keepdims=True)) + 1e-3
        phase = (np.arange(steps) - target.shape[-1]) % self.period
        angle = (2 * np.pi / self.period * phase).astype(np.float32)
        return [shape[..., phase], np.cos(angle), np.sin(angle)]


def _estimated(
    values: np.ndarray, known: np.ndarray, cycles: tuple[float, float]
) -> CovariateEffects:
    # The zeros before a launch say nothing of what moves an item.
    launched = np.maximum.accumulate(np.abs(values) > 0, axis=1)
    values = np.where(launched | ~launched[:, -1:], values, np.nan)
    observed, length = ~np.isnan(values), values.shape[1]
    nuisance, rows = Nuisance(observed, cycles), np.arange(len(values))
    targets, sizes, jacobian = _targets(values)
    scores = _screened(_scores(known, observed), nuisance, targets)
    columns = _shapes(scores, nuisance.modifiers(targets[:, :1], known.shape[-1]), nuisance.period)
    line = np.arange(-length, 0) / np.maximum(observed.sum(1), 1)[:, None, None]
    stack = np.concatenate([targets, line, columns[..., :length]], 1, dtype=np.float32)
    stack = nuisance.removed(stack)
    prior = np.tile(np.r_[100.0, np.tile(list(_SHAPES.values()), scores.shape[1])], (len(rows), 1))

    # A first fit on both scales chooses one, and shows the outliers and the autocorrelation.
    gram = (stack @ stack.transpose(0, 2, 1)).astype(float)
    noise = 0.3 * gram[:, :1, 0] / observed.sum(1, keepdims=True) + 1e-6
    ridged = penalised(gram[:, 2:, 2:], noise / prior, _ROUNDING)
    slopes = np.linalg.solve(ridged, gram[:, 2:, :2]).astype(np.float32)
    residuals = stack[:, :2] - slopes.transpose(0, 2, 1) @ stack[:, 2:]
    scatter = np.abs(residuals).sum(-1, dtype=float) + 1e-6
    logged = scatter[:, 1] * jacobian < scatter[:, 0] * sizes[:, 0]
    stack[:, 1] = stack[rows, 1 * logged]
    whitened, inflation = _whitened(stack[:, 1:], residuals[rows, 1 * logged], observed)
    slopes, covariance, explained = _posterior(whitened, prior, nuisance.freedom, inflation)

    weights = slopes.astype(np.float32)[:, None]
    shape = (len(rows), scores.shape[1], len(_SHAPES))
    by_covariate = weights[..., 1:].reshape(*shape[:2], 1, -1) @ columns.reshape(*shape, -1)
    by_covariate = by_covariate[:, :, 0]
    by_covariate -= _mean_over(by_covariate, observed)
    rest = stack[:, 1:2] - weights @ stack[:, 2:]
    effect = by_covariate.sum(1)

    lately = observed * np.exp(np.arange(-length, 0, dtype=np.float32) * 3 / block_length(cycles))
    departure = columns[..., length:] - _mean_over(columns, lately)
    variance = np.einsum(
        "sch,sch->sh", departure, covariance[:, 1:, 1:].astype(np.float32) @ departure
    )
    courses = _with_hinges(effect[:, None], observed)
    revision, surprise = _revision(rest, courses, scores, nuisance, lately, inflation)

    spreads = np.sqrt(_mean_over(by_covariate**2, observed))[..., 0]
    order = np.argsort(-spreads.round(5), axis=1, kind="stable")[:, :SLOTS]
    roughness = _mean_over(np.abs(np.diff(scores, prepend=scores[..., :1])), observed)[..., 0]
    padding = ((0, 0), (0, SLOTS - order.shape[1]))
    by_slot = [
        np.pad(np.sqrt(array[rows[:, None], order]), padding) for array in (spreads, roughness)
    ]
    overall = np.column_stack([logged, explained, np.log1p(inflation), surprise])
    return CovariateEffects(
        effect,
        revision,
        np.sqrt(variance.clip(0)),
        np.pad(scores[rows[:, None], order], (*padding, (0, 0))),
        sizes[rows, 1 * logged][:, None],
        logged[:, None],
        np.hstack([overall, *by_slot]),
    )


def _targets(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the z-scores of the values and their logs, both deviations, and a Jacobian.

    The Jacobian converts an error in the log's z-score to an error in the values. It is infinite
    for a series that has no logarithms.
    """
    mean = nan_mean(values)[:, None]
    positive = (np.fmin.reduce(values, axis=1, keepdims=True) >= 0) & (mean > 0)
    shifted = np.where(positive, values + _LOG_OFFSET * mean, 1 + 0 * values)
    both = np.stack([values, np.log(shifted)], 1)
    centres = nan_mean(both)
    both = zero_filled(both - centres[..., None])
    sizes = np.sqrt((both**2).sum(-1) / (~np.isnan(values)).sum(1, keepdims=True))
    sizes[sizes <= 1e-12 * np.abs(centres)] = 0
    jacobian = np.where(positive[:, 0], np.exp(centres[:, 1]) * sizes[:, 1], np.inf)
    return (both / np.where(sizes > 0, sizes, 1)[..., None]).astype(np.float32), sizes, jacobian


def _mean_over(courses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of each signal over the history, as ``[series, signal, 1]``."""
    shares = (weights / np.maximum(weights.sum(1, keepdims=True), 1e-30)).astype(courses.dtype)
    return courses[..., : weights.shape[1]] @ shares[..., None]


def _scores(known: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the covariates' z-scores, clipped at half their range beyond what was observed."""
    seen = np.where(observed[:, None], known[..., : observed.shape[1]], np.nan)
    low, high = (extreme.reduce(seen, axis=-1, keepdims=True) for extreme in (np.fmin, np.fmax))
    mean, reach = nan_mean(seen)[..., None], high - low
    # A rare flag would otherwise get a huge z-score.
    deviation = np.maximum(np.sqrt(nan_mean((seen - mean) ** 2))[..., None], reach / 8)
    deviation[~(reach > 1e-9 * np.abs(mean))] = np.inf
    # A covariate that was seldom recorded is mostly imputed, so it is scaled down in proportion.
    recorded = (~np.isnan(seen)).sum(-1, keepdims=True) / np.maximum(observed.sum(1), 1)[
        :, None, None
    ]
    filled = fill_both_ways(known) if np.isnan(known).any() else known
    scores = (filled.clip(low - reach / 2, high + reach / 2) - mean) / deviation
    return (zero_filled(scores) * recorded).astype(np.float32)


def _screened(scores: np.ndarray, nuisance: Nuisance, targets: np.ndarray) -> np.ndarray:
    if scores.shape[1] <= _MAX_COVARIATES:
        return scores
    rest = nuisance.removed(np.concatenate([targets[:, :1], scores[..., : targets.shape[-1]]], 1))
    moment = (rest[:, 1:] @ rest[:, 0, :, None])[..., 0]
    relevance = moment**2 / ((rest[:, 1:] ** 2).sum(-1) + 1)
    best = np.argsort(-relevance, axis=1, kind="stable")[:, :_MAX_COVARIATES]
    return scores[np.arange(len(scores))[:, None], best]


def _shapes(scores: np.ndarray, modifiers: list[np.ndarray], period: int) -> np.ndarray:
    """Expand each covariate into ``_SHAPES``: ``[series, covariate * shape, time + horizon]``."""
    count, covariates, steps = scores.shape
    shapes = np.empty((count, covariates, len(_SHAPES), steps), np.float32)
    linear, above, below, before, after, recent, lasting, *products = np.moveaxis(shapes, 2, 0)
    linear[:] = scores
    np.maximum(scores - _KNOT, 0, out=above)
    np.minimum(scores + _KNOT, 0, out=below)
    before[..., 0], before[..., 1:] = scores[..., 0], scores[..., :-1]
    after[..., -1], after[..., :-1] = scores[..., -1], scores[..., 1:]
    short, long = max(period // 6, 3), max(period, 8)
    padded = np.concatenate([np.repeat(scores[..., :1], long + 1, -1), scores], -1)
    total = padded.cumsum(-1, dtype=float)
    for course, width in ((recent, short), (lasting, long)):
        course[:] = (total[..., long:-1] - total[..., long - width : -1 - width]) / width
    for product, factor in zip(products, modifiers, strict=True):
        np.multiply(scores, factor, out=product)
    return shapes.reshape(count, -1, steps)


def _whitened(
    stack: np.ndarray, residuals: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whiten the rows by quasi-differences (Cochrane and Orcutt, 1949) and Huber's weights.

    Also return the factor by which the remaining autocorrelation inflates an estimate's variance.
    """

    def reined(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        limit = _HUBER * _mean_over(np.abs(errors)[:, None], observed)[:, 0] + np.float32(1e-6)
        kept = errors.clip(-limit, limit)
        lagged = (kept[:, 1:] * kept[:, :-1]).sum(1) / ((kept**2).sum(1) + np.float32(1e-12))
        return limit / np.maximum(np.abs(errors), limit), lagged[:, None]

    rho = reined(residuals)[1].clip(0, _MAX_WHITENING) * observed[:, 1:]
    whitened, residuals = np.empty_like(stack), residuals.copy()
    whitened[..., 0] = 0
    np.multiply(-rho[:, None], stack[..., :-1], out=whitened[..., 1:])
    whitened += stack
    residuals[:, 1:] -= rho * residuals[:, :-1]
    weights, left = reined(residuals)
    whitened *= np.sqrt(weights)[:, None]
    left = left[:, 0].clip(0, 0.9).astype(float)
    return whitened, (1 + left) / (1 - left)


def _posterior(
    stack: np.ndarray, prior: np.ndarray, freedom: np.ndarray, inflation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress the first row on the others. Return the slopes, their covariance and R²."""
    products = (stack @ stack.transpose(0, 2, 1)).astype(float)
    energy, moment, gram = products[:, 0, 0] + 1e-9, products[:, 1:, 0], products[:, 1:, 1:]
    gram = penalised(gram, 0, _ROUNDING)
    noise, variance = energy / np.maximum(freedom, 1) / 2, prior
    for _ in range(_ROUNDS + 1):
        scale = (inflation * noise)[:, None]
        slopes, covariance = posterior(gram / scale[..., None], moment / scale, 1 / variance)
        determined = (1 - np.einsum("scc->sc", covariance) / variance).clip(0, 1)
        left = energy - np.einsum(
            "sc,sc->s", slopes, 2 * moment - (gram @ slopes[..., None])[..., 0]
        )
        noise = np.maximum(left, 1e-5 * energy) / np.maximum(freedom - determined.sum(1), 1)
        # Each shape has its own prior variance, which is shrunk towards that of its covariate.
        size, count = (
            array[:, 1:].reshape(len(stack), -1, len(_SHAPES))
            for array in (slopes**2 / prior, determined)
        )
        shared = (size.sum(-1, keepdims=True) + 1e-3) / (count.sum(-1, keepdims=True) + 0.3)
        own = (size + 0.3 * shared) / (count + 0.3)
        variance = prior * np.hstack([np.ones((len(stack), 1)), own.reshape(len(stack), -1)])
    return slopes, covariance, 1 - (noise * np.maximum(freedom, 1) / energy).clip(0, 1)


def _with_hinges(effect: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Add hinge functions of the total effect, which may act nonlinearly, as on a price."""
    excess = effect - _EFFECT_KNOTS * np.sqrt(_mean_over(effect**2, observed))
    hinges = np.where(_EFFECT_KNOTS < 0, np.minimum(excess, 0), np.maximum(excess, 0))
    return np.concatenate([effect, hinges], 1)


def _revision(
    rest: np.ndarray,
    courses: np.ndarray,
    scores: np.ndarray,
    nuisance: Nuisance,
    lately: np.ndarray,
    inflation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Regress the latest residuals on the effects. Return the correction and the root of R²."""
    signals = np.concatenate([courses, scores], 1)
    stack = np.concatenate([rest, nuisance.removed(signals[..., : rest.shape[-1]])], 1)
    products = ((stack * lately[:, None]) @ stack.transpose(0, 2, 1)).astype(float)
    energy, gram = products[:, 0, 0] + 1e-9, products[:, 1:, 1:]
    noise = inflation * energy / np.maximum(lately.sum(1), 1)
    prior = np.repeat(_DRIFT_VARIANCES, [courses.shape[1], scores.shape[1]])
    slopes = ridge_slopes(gram, products[:, 1:, 0], noise[:, None] / prior, _ROUNDING)
    explained = ((slopes * products[:, 0, 1:]).sum(1) / energy).clip(0)
    return (slopes[:, None].astype(np.float32) @ signals)[:, 0], np.sqrt(explained)
