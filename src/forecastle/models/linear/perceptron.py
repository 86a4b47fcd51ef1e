"""A linear map plus one hidden layer, fitted to the quantile loss.

It is written in NumPy because importing PyTorch or scikit-learn takes longer than the fit.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from forecastle.core.regression import normal_equations, ridge_slopes
from forecastle.resources import Deadline

LEVELS = (0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975)
_MIN_DEVIATION = 0.1  # added to each feature's, so that a nearly constant one stays small
_MOMENTUM, _SQUARE_MOMENTUM = 0.9, 0.99


@dataclass(frozen=True, eq=False)
class Perceptron:
    """The hidden layer starts with an output of zero, and learns the linear map's residuals."""

    mean: np.ndarray  # [feature]
    deviation: np.ndarray  # [feature]
    slopes: np.ndarray  # [feature]
    offsets: np.ndarray  # [level]
    inner: np.ndarray  # [feature + 1, unit]
    outer: np.ndarray  # [unit, level]

    @classmethod
    def fit(
        cls,
        features: np.ndarray,
        target: np.ndarray,
        settings: Mapping[str, Any],
        random: np.random.Generator,
        deadline: Deadline,
    ) -> Perceptron:
        """Fit to ``features [row, feature]`` and ``target [row]``, both in single precision."""
        mean = features.mean(0)
        deviation = features.std(0) + _MIN_DEVIATION
        scores, width = (features - mean) / deviation, len(mean)
        ridge = settings["ridge"] * len(scores)
        units = settings["hidden_size"]
        slopes = ridge_slopes(*normal_equations(scores.T, target), ridge).astype(np.float32)
        errors = target - scores @ slopes
        offsets = np.quantile(errors, LEVELS).astype(np.float32)
        size = np.abs(errors - np.median(errors)).mean() + np.float32(1e-9)
        inner = (random.standard_normal((width + 1, units)) / np.sqrt(width)).astype(np.float32)
        outer = np.zeros((units, len(LEVELS)), np.float32)
        wanted = (errors[:, None] - offsets) / size
        _descend((inner, outer), _squashed(scores), wanted, settings, random, deadline)
        return cls(mean, deviation, slopes, offsets, inner, size * outer)

    def quantiles(self, features: np.ndarray) -> np.ndarray:
        """Return the quantiles at ``LEVELS``, which take the place of the features' axis."""
        scores = (features - self.mean) / self.deviation
        bends = np.maximum(_squashed(scores) @ self.inner, 0) @ self.outer
        return np.sort((scores @ self.slopes)[..., None] + self.offsets + bends)


def _squashed(scores: np.ndarray) -> np.ndarray:
    """Compress large scores, and append a constant that gives each hidden unit its bias."""
    return np.concatenate([np.arcsinh(scores), np.ones_like(scores[..., :1])], axis=-1)


def _descend(
    weights: tuple[np.ndarray, np.ndarray],
    inputs: np.ndarray,
    wanted: np.ndarray,
    settings: Mapping[str, Any],
    random: np.random.Generator,
    deadline: Deadline,
) -> None:
    """Minimise the quantile loss by AdamW with a linearly decaying rate, updating in place."""
    (inner, outer), levels = weights, np.array(LEVELS, np.float32)
    means, squares = ([np.zeros_like(array) for array in weights] for _ in range(2))
    steps, size = settings["num_steps"], settings["batch_size"]
    for step in range(1, steps + 1):
        if deadline.passed:
            return
        rows = random.integers(len(inputs), size=size)
        hidden = np.maximum((batch := inputs[rows]) @ inner, 0)
        slope = ((hidden @ outer > wanted[rows]) - levels) / size
        gradients = batch.T @ (slope @ outer.T * (hidden > 0)), hidden.T @ slope
        rate = settings["lr"] * (1 - step / steps)
        for weight, gradient, mean, square in zip(weights, gradients, means, squares, strict=True):
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _SQUARE_MOMENTUM) * (gradient**2 - square)
            weight *= 1 - rate * settings["weight_decay"]
            weight -= rate * (1 - _SQUARE_MOMENTUM**step) ** 0.5 * mean / (np.sqrt(square) + 1e-8)
