"""Encode covariates for a network: standardised, without NaN, and with flags for the gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from forecastle.core.nanops import nan_mean, zero_filled
from forecastle.core.panel import Panel, sample_series
from forecastle.core.schema import Feature

_ONE_HOT = 16  # categories, beyond which the inputs would grow too wide


@dataclass(frozen=True)
class Encoder:
    """Encodes one covariate matrix. Each list has an entry per column; size 0 means numeric."""

    sizes: list[int]
    means: list[float]
    deviations: list[float]
    has_gaps: list[bool]

    @classmethod
    def learn(cls, sample: np.ndarray, features: Sequence[Feature]) -> Encoder:
        means = nan_mean(sample, 0.0, axis=0)
        deviations = np.sqrt(nan_mean((sample - means) ** 2, 0.0, axis=0))
        deviations = np.where(deviations > 0, deviations, np.maximum(np.abs(means), 1.0))
        sizes = [
            0 if feature.categories is None else max(len(feature.categories), 1)
            for feature in features
        ]
        return cls(sizes, means.tolist(), deviations.tolist(), np.isnan(sample).any(0).tolist())

    @property
    def cardinalities(self) -> list[int]:
        """Return the number of categories of each categorical column, plus one for unknown."""
        return [size + 1 for size in self.sizes if size]

    def numbers(self, matrix: np.ndarray) -> np.ndarray:
        """Return the numeric columns, then a flag for each that training saw missing."""
        numeric = [k for k, size in enumerate(self.sizes) if not size]
        # The matrix may have further columns, such as the learnt effects, which are not read.
        means, deviations = np.take(self.means, numeric), np.take(self.deviations, numeric)
        values = (matrix[..., numeric] - means) / deviations
        gaps = np.isnan(matrix[..., [k for k in numeric if self.has_gaps[k]]])
        return np.concatenate([zero_filled(values.clip(-10, 10)), gaps], -1, dtype=np.float32)

    def codes(self, matrix: np.ndarray) -> np.ndarray:
        """Return the categorical columns for an embedding, with 0 for unknown."""
        return np.nan_to_num(matrix[..., np.flatnonzero(self.sizes)] + 1).astype(np.int64)

    def dense(self, matrix: np.ndarray) -> np.ndarray:
        """Return the numbers, and each category as indicators, or as bits if it has many."""
        parts, codes = [self.numbers(matrix)], self.codes(matrix)
        for k, size in enumerate(self.cardinalities):
            code = codes[..., [k]]
            parts.append(
                code == np.arange(1, size)
                if size <= _ONE_HOT
                else (code >> np.arange(size.bit_length())) & 1
            )
        return np.concatenate(parts, axis=-1, dtype=np.float32)


def learn_encoders(panel: Panel, seed: int) -> dict[str, Encoder]:
    """Learn an encoder for each kind of covariate, from a sample of the recent rows."""
    rows = panel.take(sample_series(len(panel), 2000, seed)).last(1000).rows()
    schema = panel.schema
    return {
        "known": Encoder.learn(panel.known[rows], schema.known),
        "past": Encoder.learn(panel.past[rows], schema.past),
        "static": Encoder.learn(panel.static, schema.static),
    }


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """The part of a network's plan that holds an ``Encoder`` for each kind of covariate."""

    encoders: dict[str, dict[str, Any]]  # their fields, which are saved

    def encoder(self, kind: str) -> Encoder:
        return Encoder(**self.encoders[kind])


def encoder_fields(panel: Panel, seed: int) -> dict[str, dict[str, Any]]:
    return {kind: asdict(encoder) for kind, encoder in learn_encoders(panel, seed).items()}
