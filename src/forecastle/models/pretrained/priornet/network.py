"""PriorNet's forward pass, in NumPy. ``trainable.py`` is the same network in PyTorch."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from forecastle.models.pretrained.priornet.inputs import Inputs

LEVELS = (0.005, 0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975, 0.995)
MIDDLE = LEVELS.index(0.5)
# The gaps between the quantiles of an untrained network, which are about a normal distribution's.
GAPS = (0.8, 0.7, 0.45, 0.3, 0.27, 0.25, 0.25, 0.27, 0.3, 0.45, 0.7, 0.8)
LOG_LIMIT = 9.0  # keeps the exponential finite in float32
NORM_EPSILON = 1e-5

Weights = Mapping[str, np.ndarray]


def forward(weights: Weights, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The mean ``[series, step]`` and the quantiles at ``LEVELS``, in the network's units."""
    summary = _blocks(weights, "encoder", _linear(weights, "window_in", inputs.window))
    shift, gain = np.split(_linear(weights, "condition", summary)[:, None], 2, axis=-1)
    hidden = _linear(weights, "step_in", inputs.steps)
    hidden *= 1 + gain
    hidden += shift
    outputs = _linear(weights, "head", _blocks(weights, "decoder", hidden))

    edges = np.cumsum([inputs.base_forecasts.shape[-1], inputs.slopes.shape[-1], len(GAPS), 1, 1])
    mixture, amounts, gaps, width, offset, skew = np.split(outputs, edges, axis=-1)
    mixture = np.exp(mixture - mixture.max(-1, keepdims=True))
    blend = np.einsum("...g,...g->...", mixture, inputs.base_forecasts) / mixture.sum(-1)
    blend += np.einsum("...s,...s->...", amounts, inputs.slopes)
    scale = np.exp(width.clip(-LOG_LIMIT, LOG_LIMIT))
    median = blend[..., None] + scale * offset
    gaps = np.exp((gaps + width).clip(-LOG_LIMIT, LOG_LIMIT))
    return (median + scale * skew)[..., 0], median + gaps @ increments()


def increments() -> np.ndarray:
    """``[gap, level]``: how each gap moves each quantile away from the median."""
    gap, level = np.arange(len(GAPS))[:, None], np.arange(len(LEVELS))
    signs = 1.0 * (gap < level) - (gap < MIDDLE)
    return (signs * np.array(GAPS)[:, None]).astype(np.float32)


def _linear(weights: Weights, name: str, values: np.ndarray) -> np.ndarray:
    product = values.reshape(-1, values.shape[-1]) @ weights[f"{name}.weight"].T
    product += weights[f"{name}.bias"]
    return product.reshape(*values.shape[:-1], -1)


def _blocks(weights: Weights, name: str, hidden: np.ndarray) -> np.ndarray:
    number = 0
    while f"{name}.{number}.inner.weight" in weights:
        inner = _linear(weights, f"{name}.{number}.inner", _normalised(hidden))
        hidden += _linear(weights, f"{name}.{number}.outer", np.maximum(inner, 0, out=inner))
        number += 1
    return _normalised(hidden)


def _normalised(hidden: np.ndarray) -> np.ndarray:
    centred = hidden - hidden.mean(-1, keepdims=True)
    variance = np.einsum("...h,...h->...", centred, centred) / hidden.shape[-1]
    centred /= np.sqrt(variance + NORM_EPSILON)[..., None]
    return centred
