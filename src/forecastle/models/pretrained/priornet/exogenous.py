"""Further inputs for a fine-tuned PriorNet, whose weights for them start at zero."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forecastle.core.nanops import nan_mean
from forecastle.core.panel import Panel
from forecastle.models.neural.encoding import Encoder, learn_encoders
from forecastle.models.pretrained.priornet.context import given_features
from forecastle.models.pretrained.priornet.inputs import Inputs
from forecastle.models.pretrained.priornet.network import Weights
from forecastle.models.windows import calendar
from forecastle.models.windows.sampling import Windows

_GAIN = 3.0  # larger inputs move their new weights' effect faster, at the same learning rate
_RECENT_CYCLES = 4
_MIN_RECENT_STEPS = 8


@dataclass(frozen=True)
class ExogenousFeatures:
    """Each step's calendar features and known covariates.

    The covariates are given as they are, and relative to the recent past and to the same phase of
    the last cycle, since that is what the network's base forecasts have seen.
    """

    encoder: Encoder
    cycles: list[str]

    @classmethod
    def learn(cls, panel: Panel, seed: int) -> ExogenousFeatures:
        # The date within the year would let the network memorise the few years that it sees.
        cycles = [name for name in calendar.useful_cycles(panel) if name != "year"]
        schema = replace(panel.schema, known=given_features(panel))
        given = replace(panel, known=panel.known[:, : len(schema.known)], schema=schema)
        return cls(learn_encoders(given, seed)["known"], cycles)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> ExogenousFeatures:
        return cls(Encoder(**data["encoder"]), data["cycles"])

    def added_to(self, inputs: Inputs, windows: Windows, steps: np.ndarray) -> Inputs:
        at = windows.origin[:, None] + steps
        phases = calendar.phases(windows.panel, windows.series, at, self.cycles)
        extra = [calendar.waves(phases)]
        if self.encoder.sizes:
            extra += [_GAIN * array.clip(-5, 5) for array in self._known(windows, steps)]
        return replace(
            inputs, steps=np.concatenate([inputs.steps, *extra], axis=-1, dtype=np.float32)
        )

    def _known(self, windows: Windows, steps: np.ndarray) -> list[np.ndarray]:
        panel, rows = windows.panel, np.arange(len(windows))[:, None]
        season = panel.axis.season_length
        length = max(_RECENT_CYCLES, -(-_MIN_RECENT_STEPS // season)) * season
        before = self.encoder.dense(windows.before(panel.known, length))
        before[np.isnan(windows.before(panel.values, length))] = np.nan
        ahead, usual = self.encoder.dense(windows.future()), nan_mean(before, 0.0, axis=1)[:, None]
        phases = nan_mean(before.reshape(len(before), -1, season, before.shape[-1]), usual, axis=1)
        latest = np.where(np.isnan(before[:, -season:]), phases, before[:, -season:])
        now, previous = ahead[rows, steps], np.concatenate([latest[:, -1:], ahead], 1)[rows, steps]
        earlier = (usual, phases[rows, steps % season], latest[rows, steps % season], previous)
        overall = (latest[:, -1:], ahead.mean(1, keepdims=True))
        return [
            now,
            *(now - before for before in earlier),
            *(np.broadcast_to(level - usual, now.shape) for level in overall),
        ]


def widened(weights: Weights, inputs: Inputs) -> Weights:
    matrix = weights["step_in.weight"]
    missing = inputs.steps.shape[-1] - matrix.shape[1]
    return {**weights, "step_in.weight": np.pad(matrix, ((0, 0), (0, missing)))}
