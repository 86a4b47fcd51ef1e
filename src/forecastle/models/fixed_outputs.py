"""Serve any horizon and any quantile levels with a model that has learnt just one of each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.forecast import Forecast, Levels, interpolate_levels, normal_scores
from forecastle.transforms.pipeline import Forecasts, Request


@dataclass(frozen=True)
class FixedOutputs:
    """A longer horizon is forecast block by block, each from the medians of those before."""

    model: Forecasts
    horizon: int
    levels: Levels

    def __call__(self, request: Request) -> Forecast:
        if (request.horizon, request.levels) == (self.horizon, self.levels):
            return self.model(request)
        if len(self.levels) == 1 < len(request.levels):
            raise ValueError("It has learnt only the median, which says nothing of other levels.")
        panel, blocks, drift = request.panel, [], np.zeros((len(request.panel), 1))
        for first in range(0, request.horizon, self.horizon):
            # Beyond the request, the covariates stay as they last were.
            steps = np.arange(first, first + self.horizon).clip(max=request.horizon - 1)
            block = self.model(Request(panel, request.future[:, steps], self.levels))
            blocks.append(block.widened(np.sqrt(drift)))
            if first + self.horizon < request.horizon:
                drift += _accumulated_variance(block)
                known = request.future[:, steps]
                panel = panel.appended(
                    replace(panel, start=panel.stop).with_values(block.median, known)
                )
        mean = np.hstack([block.mean for block in blocks])[:, : request.horizon]
        quantiles = np.hstack([block.quantiles for block in blocks])[:, : request.horizon]
        if request.levels != self.levels:
            quantiles = interpolate_levels(quantiles, self.levels, request.levels)
        return Forecast(mean, quantiles, request.levels, blocks[0].point)


def _accumulated_variance(block: Forecast) -> np.ndarray:
    """Return the variance ``[series, 1]`` that a block passes on to the later ones.

    That is all of its variance for a random walk, and none for independent noise.
    """
    width = np.ptp(normal_scores(block.levels)) or 1.0
    variance, steps = (np.ptp(block.quantiles, axis=-1) / width) ** 2, block.mean.shape[1]
    if steps == 1:  # one step cannot tell the two apart, so the interval errs on the wide side
        return variance
    return np.maximum(variance[:, -1:] - variance[:, :1], 0) * steps / (steps - 1)
