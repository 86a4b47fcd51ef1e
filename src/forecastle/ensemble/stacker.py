"""Convex weights that vary with the step and the quantile level."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from forecastle.core.nanops import nan_mean
from forecastle.core.panel import sample_series
from forecastle.ensemble.blend import Blend, Combiner
from forecastle.resources import Deadline

_MAX_VALUES = 20_000  # bounds the time of each gradient step
# The share of the weight decay for the shared term, which all the data supports.
_SHARED_DECAY = 0.1
_MEMORY = 20  # epochs, over which gradients are averaged and the learning rate falls


class LinearStacker(Combiner):
    """Learn weights as a softmax of three terms: by member, by step and by quantile level.

    The last two terms get the full weight decay. Quantiles are fitted by the quantile loss and the
    mean by squared error. Series are weighted as the metric weights them: by size, or equally.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        **Combiner.defaults,
        "max_epochs": 150,
        "lr": 0.1,
        "weight_decay": 0.002,
        "weights_per": "mtq",  # member, time step and quantile
        "relative_tolerance": 0.0,
        "prune_below": 0.0,
    }

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        validation, horizon = self.validation, self.validation.actual.shape[1]
        chosen = np.flatnonzero(rows)[sample_series(rows.sum(), _MAX_VALUES // horizon, self.seed)]
        members = [forecast.take(chosen) for forecast in validation.stacked.values()]
        levels = np.array(members[0].levels, np.float32)
        # [member, row, step, column]. With convex weights, errors combine as forecasts do.
        errors = np.stack([np.dstack([member.quantiles, member.mean]) for member in members])
        errors -= validation.actual[chosen, :, None]
        size = np.median(nan_mean(np.abs(errors[..., -1]), 0.0), axis=0)[:, None, None]
        unit = size if validation.evaluator.scale_free else size.mean()
        errors = np.nan_to_num(errors / np.where(unit > 0, unit, np.inf)).astype(np.float32)
        if (step_weights := validation.evaluator.metric.horizon_weight) is not None:
            errors *= step_weights[..., None].astype(np.float32)
        errors = np.ascontiguousarray(errors.transpose(2, 3, 0, 1))  # [step, column, member, row]

        shape = errors.shape[:3]
        terms = [
            np.zeros(size) for size in ((1, 1, shape[2]), (shape[0], 1, shape[2]), (1, *shape[1:]))
        ]
        squares = [np.zeros_like(term) for term in terms]
        learnt, before = [True, *(axis in self.settings["weights_per"] for axis in "tq")], np.inf
        for epoch in range(1, self.settings["max_epochs"] + 1):
            weights = _softmax(sum(terms, np.zeros(shape)))
            error = (weights[:, :, None].astype(np.float32) @ errors)[:, :, 0]
            slope = (error > 0).astype(np.float32) - np.append(levels, 0)[:, None].astype(
                np.float32
            )
            slope[:, -1] = error[:, -1] / (np.sqrt(np.mean(error[:, -1] ** 2)) + 1e-12)
            gradient = (errors @ slope[..., None])[..., 0] / len(chosen)
            gradient = weights * (gradient - (weights * gradient).sum(-1, keepdims=True))
            every = zip(terms, squares, ((0, 1), (1,), (0,)), strict=True)
            for term, square, axes in itertools.compress(every, learnt):
                decay = self.settings["weight_decay"] * (1 if len(axes) == 1 else _SHARED_DECAY)
                step = gradient.mean(axes, keepdims=True) + decay * term
                square += (step**2 - square) / min(epoch, _MEMORY)
                term -= (
                    self.settings["lr"]
                    * step
                    / (np.sqrt(square) + 1e-4)
                    / np.sqrt(1 + epoch / _MEMORY)
                )
            loss = float((error * slope).mean())
            if deadline.passed or abs(before - loss) < self.settings["relative_tolerance"] * loss:
                break
            before = loss
        weights = _softmax(sum(terms, np.zeros(shape)))
        shares = weights.mean((0, 1))
        kept = np.flatnonzero(shares >= min(self.settings["prune_below"], shares.max()))
        weights = weights[..., kept] / weights[..., kept].sum(-1, keepdims=True)
        return Blend(tuple(validation.names[k] for k in kept), weights.transpose(2, 0, 1)[:, None])


def _softmax(logits: np.ndarray) -> np.ndarray:
    weights = np.exp(logits - logits.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)
