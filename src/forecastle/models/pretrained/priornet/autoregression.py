"""A direct autoregression of one series, fitted at each forecast, with and without other series.

Each origin in the history is a training example, in which the means of ever longer blocks before it
predict the steps after it. This tells the network what the series has done after moments like the
present one.
"""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import nan_mean, zero_filled
from forecastle.core.regression import penalised
from forecastle.core.running_sums import RunningSums
from forecastle.models.pretrained.priornet.summaries import Decomposed, Features, squashed

_ORIGINS = 400
_STRIDES = (1, 2, 5, 11, 13, 17)  # between origins; they share no factor with a week or a day
_OTHER_SERIES = 2  # the number of other series to use, those that lead this one most
_OTHER_EDGES = -np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 14, 24])
_SCREENED_LAGS, _SCREENED_STEPS = 8, 500
_RIDGE, _OTHER_RIDGE = 12.0, 25.0  # ridge penalties, as numbers of examples
_IMPUTATIONS = 2


def autoregress(series: Decomposed, others: np.ndarray) -> Features:
    """Fit each series' autoregression, and return its forecasts and errors as features.

    ``others [series, other, time]`` are past covariates or related series.
    """
    short, long = series.cycles
    span = short if short >= 20 else 0  # a cycle with a shape of its own
    wanted = 3 if short and not span and long else 1 + span / 5
    stride = max(stride for stride in _STRIDES if stride <= wanted)
    origins = -np.arange(0, min(_ORIGINS * stride, series.rest.shape[1]), stride)
    # [block, series, origin]
    blocks = series.adjusted.block_means(_own_edges(span)[:, None, None] + origins)
    level = series.adjusted.mean(origins - max(3 * round(span), 48), origins)
    usable = ~np.isnan(blocks[0])
    # Differences of neighbouring blocks are far less collinear than the blocks themselves.
    differences = zero_filled(blocks - np.concatenate([blocks[1:], level[None]]))
    columns = np.concatenate(
        [np.ones_like(differences[:1]), differences, _other_columns(series, others, origins)]
    )
    columns = (columns * usable).transpose(1, 0, 2)  # [series, column, origin]

    positions = origins + series.lead.T[..., None] - 1
    change = series.adjusted.at(positions) - blocks[0]
    change = np.where(positions < 0, change, np.nan).transpose(1, 0, 2).copy()
    seen = ~np.isnan(change)  # [series, step, origin]
    # The target is measured from a point between the last value and the level, towards which the
    # ridge penalty then shrinks the forecast.
    keep = series.correlation[:, 1:2].clip(0, 1) ** np.sqrt(series.lead)
    anchor = ((1 - keep)[..., None] * zero_filled(level - blocks[0])[:, None]).astype(np.float32)
    target = np.where(seen, change - anchor, 0)
    count = seen.sum(-1, dtype=np.float32) + np.float32(1e-3)
    limit = 5 * np.abs(target).sum(-1, keepdims=True) / count[..., None]
    target = target.clip(-limit, limit)

    width = len(differences) + 1
    ridge = np.where(np.arange(columns.shape[1]) < width, _RIDGE, _OTHER_RIDGE)
    alone = _fitted(columns[:, :width], target, seen, ridge[:width])
    joint = _fitted(columns, target, seen, ridge) if others.shape[1] else alone
    residuals = (target - joint) * seen
    sizes = np.abs(residuals)
    own_sizes = sizes if joint is alone else np.abs(target - alone) * seen
    errors = np.array([np.einsum("sqo->sq", array) for array in (np.abs(target), own_sizes, sizes)])
    errors /= count
    forecast = series.in_units(blocks[0][:, :1] + anchor[..., 0] + alone[..., 0] - series.level)
    gain = series.in_units(joint[..., 0] - alone[..., 0])
    lately = np.exp(-np.arange(len(origins), dtype=np.float32) / 25)
    recent = sizes @ lately / (seen.astype(np.float32) @ lately + 1e-9)
    steps = [
        squashed(forecast),
        squashed(gain),
        *series.shown(np.array([errors[2], recent])),
        *(3 * (1 - (errors[1:] + 1e-5) / (errors[:-1] + 1e-5))).clip(-3, 3),
        (np.sign(residuals).sum(-1) / count) * 3,
        np.log1p(count) / 3,
    ]
    window = np.full((len(forecast), 1), min(others.shape[1], _OTHER_SERIES))
    return Features(window, np.array(steps), forecast[None], np.array([gain, forecast / 4]))


def _own_edges(span: float) -> np.ndarray:
    if not span:
        return -np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 21, 28])
    parts = np.rint(span * np.r_[np.arange(1, 9) / 8, 1.5, 2]).astype(int)
    return -np.unique(np.r_[0:5, 6, 9, parts, parts[7] + 1, parts[7] + 2, parts[7] - 1])


def _other_columns(series: Decomposed, others: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Return the leading series' block means minus their level, ``[column, series, origin]``."""
    count = len(series.rest)
    if not others.shape[1]:
        return np.empty((0, count, len(origins)), np.float32)
    others = np.where(np.isnan(series.rest)[:, None], np.nan, others)
    others = others - nan_mean(others, 0.0)[..., None]
    others = (others / (nan_mean(np.abs(others), 0.0)[..., None] + 1e-300)).clip(-8, 8)
    if others.shape[1] > _OTHER_SERIES:
        others = others[np.arange(count)[:, None], _leading(series.rest, others)]
    columns = []
    for other in others.transpose(1, 0, 2):
        history = RunningSums(other)
        level = history.mean(origins + 2 * _OTHER_EDGES[-1], origins)
        blocks = history.block_means(_OTHER_EDGES[:, None, None] + origins)
        columns.append(zero_filled(blocks - level))
    return np.concatenate(columns)


def _leading(rest: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Select the other series whose changes correlate most with this one's later changes."""
    own_changes, theirs = (
        zero_filled(np.diff(array[..., -_SCREENED_STEPS:])) for array in (rest, others)
    )
    relevance = np.zeros(others.shape[:2])
    for lag in range(1, min(_SCREENED_LAGS + 1, own_changes.shape[1])):
        relevance += (theirs[..., :-lag] @ own_changes[:, lag:, None])[..., 0] ** 2
    relevance /= (theirs**2).sum(-1) + 1e-9
    return np.argsort(-relevance, axis=1, kind="stable")[:, :_OTHER_SERIES]


def _fitted(
    columns: np.ndarray, target: np.ndarray, seen: np.ndarray, ridge: np.ndarray
) -> np.ndarray:
    """Fit the ridge regression, and return its fitted values ``[series, step, origin]``.

    All steps share one solve, since a target that is not yet observed is imputed by its own
    forecast.
    """
    gram = (columns @ columns.transpose(0, 2, 1)).astype(float)
    energy = np.einsum("scc->sc", gram)
    penalty = ridge * energy / np.maximum(energy[:, :1], 1) + 1e-6
    inverse = np.linalg.inv(penalised(gram, penalty)).astype(np.float32)
    projection, unseen = columns.mT @ inverse, (~seen).astype(np.float32)
    slopes = observed = target @ projection  # the target is 0 where it is not seen
    for _ in range(_IMPUTATIONS):
        slopes = observed + (slopes @ columns * unseen) @ projection
    return slopes @ columns
