"""Encode covariates as the columns of a model, by one-hot encoding and standardisation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forecastle.core.nanops import is_flag, nan_mean
from forecastle.core.schema import Feature

MAX_ONE_HOT = 12  # each category costs a column, and a feature with more is probably an id


class Columns(NamedTuple):
    values: np.ndarray  # [..., column]
    is_indicator: np.ndarray  # [column], whether it stands for a category


def one_hot(
    matrix: np.ndarray, features: Sequence[Feature], most: int = MAX_ONE_HOT, first: int = 0
) -> Columns:
    """Keep numeric covariates, and add an indicator for each category from code ``first`` on.

    A covariate with more than ``most`` categories is left out.
    """
    source, codes = [], []  # for each column: its covariate, and its category or -1
    for k, feature in enumerate(features):
        if feature.categories is None:
            source.append(k)
            codes.append(-1)
        elif len(feature.categories) <= most:
            source += [k] * len(own := range(first, len(feature.categories)))
            codes += own
    values, is_indicator = matrix[..., source], np.array(codes, int) >= 0
    if is_indicator.any():
        values = np.where(is_indicator, values == codes, values)
    return Columns(values, is_indicator)


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean and standard deviation of a sample along its last axis, kept with size 1."""

    mean: np.ndarray
    deviation: np.ndarray  # infinite where the sample does not vary, which makes every score 0

    @classmethod
    def of(cls, sample: np.ndarray, flag_deviation: float | None = None) -> Moments:
        """Compute the moments of each row.

        A row of zeros and ones gets ``flag_deviation``, if given, so that a rare flag has a small
        score.
        """
        mean = nan_mean(sample, 0.0)[..., None]
        deviation = np.sqrt(nan_mean((sample - mean) ** 2, 0.0))[..., None]
        deviation = np.where(deviation > 1e-9 * np.abs(mean), deviation, np.inf)
        if flag_deviation is not None:
            deviation = np.where(is_flag(sample), flag_deviation, deviation)
        return cls(mean, deviation)

    def scores(self, values: np.ndarray, limit: float) -> np.ndarray:
        """Return z-scores, clipped so that a nearly constant covariate cannot explode."""
        return ((values - self.mean) / self.deviation).clip(-limit, limit)
