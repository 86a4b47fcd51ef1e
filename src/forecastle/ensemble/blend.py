"""A fitted combination of models, as plain data, and the base of the methods that fit one."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast
from forecastle.core.lookup import positions_in
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.resources import Deadline


@dataclass(frozen=True, eq=False)
class Blend:
    """Convex weights over the members, or their median if ``weights`` is None.

    ``weights`` is ``[member, item, step, column]``, where any axis but the first may have size 1.
    The columns are the quantile levels and then the mean. With ``items``, the item axis follows
    them and has one more entry, for every other series. ``disagreement_share`` of the variance
    between the members' medians is added to the variance of the blend.
    """

    members: tuple[str, ...]
    weights: np.ndarray | None
    items: pd.Index | None = None
    disagreement_share: float = 0.0

    @classmethod
    def of(
        cls, names: tuple[str, ...], weights: np.ndarray, disagreement_share: float = 0.0
    ) -> Blend:
        """Make a blend from one weight per name, leaving out members whose weight is zero."""
        used = np.flatnonzero(weights > 0)
        shares = weights[used] / weights.sum()
        return cls(
            tuple(names[k] for k in used),
            shares.reshape(-1, 1, 1, 1),
            disagreement_share=disagreement_share,
        )

    @property
    def shares(self) -> dict[str, float]:
        """Each member's average weight."""
        if self.weights is None:
            return dict.fromkeys(self.members, 1 / len(self.members))
        return dict(zip(self.members, self.weights.mean((1, 2, 3)).tolist(), strict=True))

    def at(self, steps: np.ndarray, levels: np.ndarray) -> Blend:
        """Adapt the blend to other steps and levels, each given as the position of a fitted one."""
        if (weights := self.weights) is None:
            return self
        if weights.shape[2] > 1:
            weights = weights[:, :, steps]
        if weights.shape[3] > 1:
            weights = weights[..., [*levels, -1]]
        return replace(self, weights=weights)

    def combine(self, forecasts: Mapping[str, Forecast], ids: pd.Index) -> Forecast:
        """Blend the members' forecasts of the series with these ``ids``."""
        parts = [forecasts[name] for name in self.members]
        weights, levels = self.weights, parts[0].levels
        if weights is None:
            return Forecast.from_columns(np.median([part.columns for part in parts], 0), levels)
        if len(parts) == 1 and (weights == 1).all():
            return Forecast(parts[0].mean, parts[0].quantiles, levels)
        if self.items is not None:
            weights = weights[:, positions_in(self.items, ids)]
        by_level = weights.shape[-1] > 1
        mean, quantiles = np.zeros_like(parts[0].mean), np.zeros_like(parts[0].quantiles)
        for weight, part in zip(weights, parts, strict=True):
            mean += weight[..., -1] * part.mean
            quantiles += (weight[..., :-1] if by_level else weight) * part.quantiles
        combined = Forecast(mean, quantiles, levels)
        if self.disagreement_share and len(parts) > 1:
            # Averaging quantiles ignores the spread of the members' medians, so it is added here.
            scales = np.sqrt(self.disagreement_share * weights[..., -1])
            distances = (
                scale * (part.median - combined.median)
                for scale, part in zip(scales, parts, strict=True)
            )
            return combined.widened(functools.reduce(np.hypot, distances))
        return combined.ordered() if by_level else combined


class Combiner:
    """A method that fits a blend. ``fit`` is called once for each fold, and once for all rows."""

    defaults: ClassVar[Mapping[str, Any]] = {
        "calibrate": False,
        "detect_and_ignore_failures": False,
    }
    prefers_window_folds: ClassVar[bool] = False
    # If true, this ensemble is preferred even to a single model with a better score.
    is_preferred: ClassVar[bool] = False

    def __init__(self, validation: OutOfFold, settings: Mapping[str, Any], seed: int) -> None:
        self.validation, self.settings, self.seed = validation, {**self.defaults, **settings}, seed

    def prepare(self, deadline: Deadline) -> None:
        """Do the work that all folds share."""

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        """Learn from the rows of a boolean mask, and from no others."""
        raise NotImplementedError


class SimpleAverage(Combiner):
    """Give every member the same weight."""

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        return Blend.of(self.validation.names, np.ones(len(self.validation.names)))


class PerformanceWeighted(Combiner):
    """Weight each member in proportion to a power of the inverse of its loss."""

    defaults: ClassVar[Mapping[str, Any]] = {**Combiner.defaults, "weight_scheme": "sqrt"}
    powers: ClassVar[Mapping[str, float]] = {"sqrt": 0.5, "inv": 1.0, "sq": 2.0}

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        validation = self.validation.take(rows)
        losses = np.nan_to_num(validation.member_losses())
        losses = losses / (losses.max() or 1) + 1e-12
        return Blend.of(validation.names, losses ** -self.powers[self.settings["weight_scheme"]])


class Median(Combiner):
    """Take the median of the members, for the mean and for each quantile."""

    def fit(self, rows: np.ndarray, deadline: Deadline) -> Blend:
        return Blend(self.validation.names, None)
