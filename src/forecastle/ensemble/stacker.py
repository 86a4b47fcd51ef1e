"""Convex weights that vary with the step and the quantile level."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from forecastle.core.forecast import Levels
from forecastle.core.nanops import nan_mean
from forecastle.core.panel import sample_series
from forecastle.ensemble.blend import Blend, Combiner
from forecastle.resources import Deadline

_MAX_VALUES = 20_000  # bounds the time of each gradient step
# The share of the weight decay for the shared term, which all the data supports.
_SHARED_DECAY = 0.1
_MEMORY = 20  # epochs, over which gradients are averaged and the learning rate falls
# The axes of ``[step, column]`` along which the term of each letter in ``weights_per`` is constant.
_POOLED_AXES = {"m": (0, 1), "t": (1,), "q": (0,)}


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
        levels = self.validation.stacked[self.validation.names[0]].levels
        weights = self._descend(self._scaled_errors(rows), levels, deadline)
        shares = weights.mean((0, 1))
        kept = np.flatnonzero(shares >= min(self.settings["prune_below"], shares.max()))
        weights = weights[..., kept] / weights[..., kept].sum(-1, keepdims=True)
        names = tuple(self.validation.names[k] for k in kept)
        return Blend(names, weights.transpose(2, 0, 1)[:, None])

    def _scaled_errors(self, rows: np.ndarray) -> np.ndarray:
        """Return the errors on a sample of the rows, as ``[step, column, member, row]``.

        The columns are the quantiles and then the mean, as in a ``Blend``.
        """
        validation, horizon = self.validation, self.validation.actual.shape[1]
        chosen = np.flatnonzero(rows)[sample_series(rows.sum(), _MAX_VALUES // horizon, self.seed)]
        columns = np.stack([member.take(chosen).columns for member in validation.stacked.values()])
        errors = np.roll(columns, -1, axis=-1) - validation.actual[chosen, :, None]
        size = np.median(nan_mean(np.abs(errors[..., -1]), 0.0), axis=0)[:, None, None]
        unit = size if validation.evaluator.scale_free else size.mean()
        errors = np.nan_to_num(errors / np.where(unit > 0, unit, np.inf))
        if (step_weights := validation.evaluator.metric.horizon_weight) is not None:
            errors *= step_weights[..., None]
        return np.ascontiguousarray(errors.transpose(2, 3, 0, 1), np.float32)

    def _descend(self, errors: np.ndarray, levels: Levels, deadline: Deadline) -> np.ndarray:
        """Fit the weights ``[step, column, member]`` by RMSprop.

        The weights are convex, so the members' errors combine as their forecasts do.
        """
        from scipy.special import softmax

        settings, before = self.settings, np.inf
        letters = settings["weights_per"]
        terms, squares = np.zeros((2, len(letters), *errors.shape[:3]))
        column_levels = np.array([*levels, 0], np.float32)[:, None]
        for epoch in range(1, settings["max_epochs"] + 1):
            weights = softmax(terms.sum(0), axis=-1)
            error = (weights[:, :, None].astype(np.float32) @ errors)[:, :, 0]
            slope = (error > 0) - column_levels
            slope[:, -1] = error[:, -1] / (np.sqrt(np.mean(error[:, -1] ** 2)) + 1e-12)
            gradient = (errors @ slope[..., None])[..., 0] / errors.shape[-1]
            gradient = weights * (gradient - (weights * gradient).sum(-1, keepdims=True))
            rate = settings["lr"] / np.sqrt(1 + epoch / _MEMORY)
            for letter, term, square in zip(letters, terms, squares, strict=True):
                decay = settings["weight_decay"] * (_SHARED_DECAY if letter == "m" else 1)
                step = gradient.mean(_POOLED_AXES[letter], keepdims=True) + decay * term
                square += (step**2 - square) / min(epoch, _MEMORY)
                term -= rate * step / (np.sqrt(square) + 1e-4)
            loss = float((error * slope).mean())
            if deadline.passed or abs(before - loss) < settings["relative_tolerance"] * loss:
                break
            before = loss
        return softmax(terms.sum(0), axis=-1)
