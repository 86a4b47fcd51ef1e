"""PriorNet's forward pass, in NumPy. ``trainable.py`` is the same network in PyTorch."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecastle.models.pretrained.priornet.inputs import Inputs
from forecastle.models.pretrained.priornet.memory import MAX_VALUE, Arrays
from forecastle.models.pretrained.priornet.summaries import squashed

LEVELS = (0.005, 0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975, 0.995)
MIDDLE = LEVELS.index(0.5)
# The gaps between the quantiles of an untrained network, which are about those of a normal
# distribution.
GAPS = (0.8, 0.7, 0.45, 0.3, 0.27, 0.25, 0.25, 0.27, 0.3, 0.45, 0.7, 0.8)
LOG_LIMIT = 9.0  # keeps the exponential finite in float32
NORM_EPSILON = 1e-5
HEADS = 4
READINGS = 9  # per head: the means of the five values, two of the change and two of the match
MAX_SHARPNESS = 4.0  # on the log scale; sharper scores would lose precision in float32
_MIN_SCORE = -30.0  # relative to the best; smaller weights would be subnormal, which is slow
_CHUNK_SCORES = 200_000  # few enough for the CPU's cache

Weights = Mapping[str, np.ndarray]


def forward(weights: Weights, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean ``[series, step]`` and the quantiles at ``LEVELS``, in network units."""
    summary = _blocks(weights, "encoder", _linear(weights, "window_in", inputs.window))
    shift, gain = np.split(_linear(weights, "condition", summary)[:, None], 2, axis=-1)
    hidden = _linear(weights, "step_in", inputs.steps)
    hidden *= 1 + gain
    hidden += shift
    sharpness = _linear(weights, "sharpness", _blocks(weights, "reader", hidden))
    readings = _attended(np.exp(sharpness.clip(-LOG_LIMIT, MAX_SHARPNESS)), inputs.memory)
    hidden += _linear(weights, "readings_in", squashed(readings))
    base_forecasts = np.concatenate([inputs.base_forecasts, readings[..., : 2 * HEADS]], -1)
    slopes = np.concatenate([inputs.slopes, readings[..., 2 * HEADS : 4 * HEADS]], -1)
    outputs = _linear(weights, "head", _blocks(weights, "decoder", hidden))

    edges = np.cumsum([base_forecasts.shape[-1], slopes.shape[-1], len(GAPS), 1, 1])
    mixture, amounts, gaps, width, offset, skew = np.split(outputs, edges, axis=-1)
    mixture = np.exp(mixture - mixture.max(-1, keepdims=True))
    blend = np.einsum("...g,...g->...", mixture, base_forecasts) / mixture.sum(-1)
    blend += np.einsum("...s,...s->...", amounts, slopes)
    scale = np.exp(width.clip(-LOG_LIMIT, LOG_LIMIT))
    median = blend[..., None] + scale * offset
    gaps = np.exp((gaps + width).clip(-LOG_LIMIT, LOG_LIMIT))
    return (median + scale * skew)[..., 0], median + gaps @ increments()


def _attended(sharpness: np.ndarray, memory: Arrays) -> np.ndarray:
    """Return what the attention heads read in the memory, as ``[series, step, reading * head]``.

    A head's score of a past step is minus its weighted squared distance from the forecast step. The
    square is expanded, so that one matrix product gives the scores.
    """
    (count, steps), length = sharpness.shape[:2], memory["rest"].shape[1]
    sharpness = sharpness.reshape(count, steps, HEADS, -1)
    of_traits, of_course, queries = sharpness[..., 2:], sharpness[..., :2], memory["queries"]
    ones = np.ones((count, steps, HEADS, 1), np.float32)
    terms = np.concatenate([2 * of_traits * queries[:, :, None], -of_traits, ones], -1)
    # Each past step is paired with the origin from which it has the same lead time as the forecast
    # step.
    origins = sliding_window_view(memory["origins"], length, -1).transpose(0, 2, 1, 3)

    sums = np.empty((count, steps, HEADS, 10), np.float32)
    across = max(_CHUNK_SCORES // (HEADS * length), 1)
    down = max(across // steps, 1)
    for rows in np.split(np.arange(count), range(down, count, down)):
        keys, rest = memory["keys"][rows], memory["rest"][rows, None]
        keys = np.concatenate([keys, keys**2, memory["absent"][rows, None]], 1)
        values = np.concatenate([memory["values"][rows], np.ones_like(rest)], 1)
        for part in (slice(first, first + across) for first in range(0, steps, across)):
            seen_from = origins[rows[:, None], length - memory["lead"][rows, part]]
            scores = terms[rows, part].reshape(len(rows), -1, keys.shape[1]) @ keys
            scores = scores.reshape(len(rows), -1, HEADS, length)
            scores -= of_course[rows, part] @ seen_from[:, :, 1:]
            sums[rows, part] = _weighted_sums(scores, values, rest, seen_from)

    best, squares, total = np.moveaxis(sums[..., -3:], -1, 0)
    moved, distance, near, wide, level, noise, zeros = np.moveaxis(sums[..., :-3], -1, 0) / total
    mass = best + np.log(total) - (of_traits @ queries[..., None] ** 2)[..., 0]
    level, focus = level - memory["season"][..., None], np.log(squares / total**2)
    readings = [level, moved, near, wide, noise, 3 * zeros, distance, mass / 2, focus]
    return np.concatenate(readings, -1)


def _weighted_sums(
    scores: np.ndarray, values: np.ndarray, rest: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """Weigh the past steps by ``scores [series, step, head, time]``, and add them up.

    The last axis holds the sums of the change since the origin, of its size and of the five
    values, then the best score, and the sums of the squared weights and of the weights. The scores
    and the ``origins [series, step, 3, time]`` are overwritten.
    """
    best = scores.max(-1, keepdims=True)
    scores -= best
    shares = np.exp(np.maximum(scores, _MIN_SCORE, out=scores), out=scores)
    change, size = origins[:, :, 0], origins[:, :, 1]
    np.subtract(rest, change, out=change).clip(-MAX_VALUE, MAX_VALUE, out=change)
    np.copyto(change, 0, where=np.isnan(change))
    np.abs(change, out=size)
    sums = shares.reshape(len(shares), -1, shares.shape[-1]) @ values.mT
    sums, squares = sums.reshape(*best.shape[:-1], -1), np.vecdot(shares, shares)[..., None]
    parts = [shares @ origins[:, :, :2].mT, sums[..., :-1], best, squares, sums[..., -1:]]
    return np.concatenate(parts, -1)


def increments() -> np.ndarray:
    """Return ``[gap, level]``: how far each gap moves each quantile from the median."""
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
    width = hidden.shape[-1]
    centred = hidden - np.einsum("...h->...", hidden)[..., None] / width
    centred *= (np.vecdot(centred, centred)[..., None] / width + NORM_EPSILON) ** -0.5
    return centred
