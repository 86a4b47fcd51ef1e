"""Serve any horizon and any quantile levels with a model that has learnt just one of each."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from forecastle.core.forecast import Forecast, interpolate_levels, normal_scores
from forecastle.models.base import Task
from forecastle.transforms.pipeline import Forecasts, Request


def forecast_with_fixed_outputs(model: Forecasts, task: Task, request: Request) -> Forecast:
    """Answer a request with a model that forecasts only the horizon and the levels of its task.

    A longer horizon is forecast block by block, each from the medians of those before. Other levels
    are interpolated.
    """
    size, levels = task.horizon, task.quantile_levels
    panel, horizon = request.panel, request.horizon
    if horizon == size and request.levels == levels:
        return model(request)
    if len(levels) == 1 < len(request.levels):
        raise ValueError("It has learnt only the median, which says nothing of other levels.")
    blocks, variance = [], np.zeros((len(panel), 1))
    for first in range(0, horizon, size):
        # Beyond the request, the covariates stay as they last were.
        known = request.future.take(range(first, first + size), axis=1, mode="clip")
        block = model(Request(panel, known, levels))
        blocks.append(block.widened(np.sqrt(variance)))
        if first + size < horizon:
            variance += _accumulated_variance(block)
            medians = replace(panel, start=panel.stop).with_values(block.median, known)
            panel = panel.appended(medians)
    mean = np.hstack([block.mean for block in blocks])[:, :horizon]
    quantiles = np.hstack([block.quantiles for block in blocks])[:, :horizon]
    if request.levels != levels:
        quantiles = interpolate_levels(quantiles, levels, request.levels)
    return Forecast(mean, quantiles, request.levels, block.point)


def _accumulated_variance(block: Forecast) -> np.ndarray:
    """Return the variance ``[series, 1]`` that a block passes on to the later ones.

    That is all of its variance for a random walk, and none for independent noise.
    """
    width = np.ptp(normal_scores(block.levels)) or 1.0
    variance = (np.ptp(block.quantiles, axis=-1) / width) ** 2
    steps = block.mean.shape[1]
    if steps == 1:  # one step cannot tell the two apart, so the interval errs on the wide side
        return variance
    return np.maximum(variance[:, -1:] - variance[:, :1], 0) * steps / (steps - 1)
