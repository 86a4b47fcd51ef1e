"""The default ensemble: forward selection, bagged and shrunk towards prior weights.

Thousands of selection steps would each need the metric on every row. Instead the loss of each row
is measured once for every member and every even mix of two. Those values fix a quadratic in the
weights, which is exact for squared error and close for the other metrics, and resampling the rows
then costs one matrix product.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.ensemble.blend import Blend, Combiner
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.metrics.array_metric import HoldoutLoss, is_additive
from forecastle.resources import Deadline

_MIN_WEIGHT = 0.04  # a smaller share costs a forecast, and on average adds error
_NOTICED_SECONDS = 0.5  # a quicker forecast is not worth any error
_PRICE_OF_WAITING = 0.5  # of the tolerance, for a forecast that is quicker by a factor of e
_MOST_LOST = 0.25  # of the tolerance, which for the default preset is 1% of the loss
_DISAGREEMENT_SHARE = 0.5  # a mixture has all of it, but the members' own intervals hold a part
_TEMPERING = 0.6  # at 0 a row counts by the size of its loss, and at 1 all rows count alike
_WINDOW_FADE = 0.9  # the weight of a window, relative to the next
_SHRINKAGE_RANGE = (0.5, 0.9)  # on the benchmarks, any floor from 0.3 to 0.65 does as well
_HALFWAY_ROWS = 30  # about where selection begins to beat the prior weights
_CONTENDER_MARGIN = 0.15  # of the best loss; the order within it seldom holds on the test
_ROW_SCATTER = 0.3  # of the loss, by which two members differ on a single row
_MIN_VARIANTS = 3  # to be judged together; doing so with two paid on one panel of sixteen


class Weighted(Combiner):
    defaults: ClassVar[Mapping[str, Any]] = {
        "calibrate": "auto",
        "ensemble_size": 100,
        "num_bags": 100,
        "shrinkage": "auto",
    }
    is_safest = True
    _forms: np.ndarray  # [row, member, member]; a row's loss is weights @ form @ weights

    def prepare(self, deadline: Deadline) -> None:
        members = list(self.backtests.stacked.values())
        with _row_losses(self.backtests) as losses_of:
            alone = np.column_stack([losses_of(each) for each in members])
            # Until a pair is measured, mixing it is taken to gain nothing.
            self._forms = (alone[:, :, None] + alone[:, None, :]) / 2
            ranked = np.argsort(alone.sum(0))
            for j, i in sorted(
                pair[::-1] for pair in itertools.combinations(range(len(ranked)), 2)
            ):
                if deadline.passed:
                    break
                first, second = members[a := ranked[i]], members[b := ranked[j]]
                mean, quantiles = first.mean + second.mean, first.quantiles + second.quantiles
                mixed = losses_of(
                    Forecast(mean / 2, np.divide(quantiles, 2, out=quantiles), first.levels)
                )
                self._forms[:, a, b] = self._forms[:, b, a] = 2 * mixed - self._forms[:, a, b]

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        forms, window = self._forms[rows], self.backtests.window[rows]
        alone = np.einsum("rmm->rm", forms)
        size = np.abs(np.median(alone, axis=1))
        worth = self.backtests.window_weights / self.backtests.window_weights.max()
        age = worth[::-1].cumsum()[::-1] - worth  # in whole windows
        # A few large series would decide everything, so their weight is tempered.
        plain = size / self.backtests.emphasis[rows]  # but not a weight that the user has given
        row_weight = (plain + np.quantile(plain, 0.25) + 1e-300) ** -_TEMPERING
        row_weight = row_weight / row_weight.max() * _WINDOW_FADE ** age[window]

        random, bags = np.random.default_rng(self.seed), self.settings["num_bags"]
        draws = random.standard_exponential((bags, len(forms)), np.float32) * row_weight
        draws *= random.standard_exponential((bags, window.max() + 1))[:, window]
        resampled = (draws @ forms.reshape(len(forms), -1)).reshape(bags, *forms.shape[1:])
        selected = _forward_selection(resampled, self.settings["ensemble_size"]).mean(0)

        # The number of rows of equal weight that would tell as much (Kish).
        evidence = (size @ row_weight) ** 2 / max(((size * row_weight) ** 2).sum(), 1e-300)
        if (shrinkage := self.settings["shrinkage"]) == "auto":
            shrinkage = _automatic_shrinkage(evidence)
        form = np.tensordot(row_weight, forms, 1)
        families = [self.backtests.families.get(name, name) for name in self.backtests.names]
        prior = np.array([self.backtests.priors.get(name, 1.0) for name in self.backtests.names])
        contenders = _contenders(_losses_with_variants(form, families), prior, evidence)
        weights = (1 - shrinkage) * selected + shrinkage * contenders
        kept = weights >= min(_MIN_WEIGHT, weights.max() / 2)
        weights = self._without_costly(np.where(kept, weights, 0), form, _doubt(evidence))
        disagreement_share = _DISAGREEMENT_SHARE if self.settings["calibrate"] else 0.0
        return Blend.of(self.backtests.names, weights, disagreement_share)

    def _without_costly(self, weights: np.ndarray, form: np.ndarray, doubt: float) -> np.ndarray:
        """Drop members while their time is worth more than the error that they save.

        However slow they are, the expected loss rises by no more than a part of the tolerance. On
        few rows, some members do well without the others by luck. So by the ``doubt``, a choice is
        charged what it would lose if ``weights`` were the best there are.
        """
        costs = np.array([self.backtests.costs.get(name, 0.0) for name in self.backtests.names])
        tolerance, total = self.backtests.latency_tolerance, costs @ (weights > 0)
        if not tolerance or total <= _NOTICED_SECONDS:
            return weights
        base = weights @ form @ weights / weights.sum() ** 2

        def lost(own: np.ndarray) -> float:
            moved = own / own.sum() - weights / weights.sum()
            validated = own @ form @ own / own.sum() ** 2 - base
            expected = (1 - doubt) * validated + doubt * (moved @ form @ moved)
            return float(expected) / (abs(base) + 1e-300)

        def penalised_loss(own: np.ndarray) -> float:
            # Each halving of a long wait is worth as much as the one before.
            wait = np.log(costs @ (own > 0) + _NOTICED_SECONDS)
            return lost(own) + _PRICE_OF_WAITING * tolerance * wait

        alone = np.eye(len(costs))
        options = [weights, *(a + b for a, b in itertools.combinations_with_replacement(alone, 2))]
        left = weights
        while (left > 0).sum() > 1 and (left * costs).any():
            fewer = (left * (1 - alone[k]) for k in np.flatnonzero(left * costs))
            options.append(left := min(fewer, key=penalised_loss))
        allowed = (each for each in options if lost(each) <= _MOST_LOST * tolerance)
        return min(allowed, key=penalised_loss)


def _automatic_shrinkage(evidence: float) -> float:
    """The share of the weight that goes to the good members by their priors, and not by selection.

    It falls from the most to the least as the rows grow in number.
    """
    least, most = _SHRINKAGE_RANGE
    return least + (most - least) * _doubt(evidence)


def _doubt(evidence: float) -> float:
    """From 1 without any rows towards 0 with many."""
    return 1 / (1 + evidence / _HALFWAY_ROWS)


def _losses_with_variants(form: np.ndarray, families: Sequence[str]) -> np.ndarray:
    """Each member's loss, or that of the average of its model's variants if that is lower.

    Part of a trained model's error is the noise of its training, which the average cancels. Judged
    one by one, variants that together make the best forecast would each be too far behind to count.
    """
    related = np.array(families)[:, None] == np.array(families)
    shares = related / related.sum(1, keepdims=True)
    alone, together = np.diag(form), np.einsum("ma,ab,mb->m", shares, form, shares)
    return np.where(related.sum(1) >= _MIN_VARIANTS, np.minimum(alone, together), alone)


def _contenders(losses: np.ndarray, prior: np.ndarray, evidence: float) -> np.ndarray:
    """The prior weights of the members that are close to the best, given the sampling error."""
    behind = (losses - losses.min()) / max(abs(losses.min()), 1e-300)
    margin = _CONTENDER_MARGIN + _ROW_SCATTER / np.sqrt(max(evidence, 1))
    weights = prior * np.exp(-np.square(np.minimum(behind / margin, 30)))
    return weights / weights.sum()


def _forward_selection(forms: np.ndarray, steps: int) -> np.ndarray:
    """Weights ``[bag, member]`` that make ``weights @ forms[bag] @ weights`` small."""
    bags, own = np.arange(len(forms)), np.einsum("bmm->bm", forms)
    picks, cross = np.zeros_like(own), np.zeros_like(own)
    for _ in range(steps):
        choice = (own + 2 * cross).argmin(1)
        picks[bags, choice] += 1
        cross += forms[bags, choice]
    return picks / steps


@contextlib.contextmanager
def _row_losses(backtests: OutOfFold) -> Iterator[Callable[[Forecast], np.ndarray]]:
    """Yield a function that gives each row's part in the loss of a forecast."""
    metric, present = backtests.evaluator.metric, backtests.evaluator.present
    if is_additive(metric):
        losses = [HoldoutLoss(metric, each) for each in backtests.holdouts]
        sizes = np.bincount(backtests.window)
        sizes = np.maximum(sizes, sizes.max() / 2)[backtests.window]

        def summed(forecast: Forecast) -> np.ndarray:
            pairs = zip(losses, backtests.by_window(present(forecast)), strict=True)
            cells = np.concatenate([loss.cells(part) for loss, part in pairs])
            return cells.sum(1, where=np.isfinite(cells)) / sizes

        yield summed
        return

    # Any other metric is computed on each fold of each window, whose rows share the value.
    group = np.unique(
        backtests.folds() * len(backtests.holdouts) + backtests.window, return_inverse=True
    )[1]
    worth = (backtests.window_weights / backtests.window_weights.max())[backtests.window]
    masks = [group == k for k in range(group.max() + 1)]
    with contextlib.ExitStack() as stack:
        scorers = [stack.enter_context(backtests.only([]).take(mask).scoring()) for mask in masks]

        def shared(forecast: Forecast) -> np.ndarray:
            scores = [score(forecast.take(m)) for score, m in zip(scorers, masks, strict=True)]
            errors = metric.sign * metric.optimum - np.array(scores)
            return np.where(np.isfinite(errors), errors, 0)[group] * worth

        yield shared
