"""Turn windows of a panel into the context that PriorNet forecasts from."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from forecastle.core.covariates import MAX_ONE_HOT, one_hot
from forecastle.core.nanops import centred_mean, zero_filled
from forecastle.core.panel import Panel, sample_series
from forecastle.core.schema import EFFECT_FEATURES, Feature
from forecastle.models.pretrained.priornet.guides import Guide
from forecastle.models.pretrained.priornet.inputs import Context
from forecastle.models.pretrained.priornet.related import RelatedSeries, reference_steps
from forecastle.models.windows.sampling import Windows

MAX_REFERENCES = 500  # a fit compares each pair of them
_LEVEL_STEPS = 57  # the window for the local mean from which a category's effect is measured
_PRIOR_VISITS = 3  # with this many observations, a category's mean is shrunk by half


@dataclass(frozen=True)
class PanelContext:
    """The reference series of a training panel, with their ids and the date at which they end."""

    ids: list[str]
    stop: int  # the number of the step after their last
    related: RelatedSeries

    @classmethod
    def learn(cls, panel: Panel, seed: int) -> PanelContext | None:
        """Keep a sample of the panel. Return None if no series has another to learn from."""
        if len(panel) < 2:
            return None
        panel = panel.take(sample_series(len(panel), MAX_REFERENCES, seed))
        every = np.arange(len(panel))
        stops = _step_numbers(panel, every, panel.lengths)
        stop = int(np.quantile(stops, 0.9, method="lower"))  # a few later series are cut here
        kept = min(reference_steps(panel.axis.cycles), (panel.lengths + stop - stops[:, 0]).max())
        steps = panel.lengths[:, None] + stop - stops + np.arange(-kept, 0)
        numeric = np.array([feature.categories is None for feature in panel.schema.static])
        values = panel.gather(panel.values, every, steps)
        related = RelatedSeries.learn(values, panel.static, numeric, panel.axis.cycles)
        return cls(list(map(str, panel.ids)), stop, related)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> PanelContext:
        return cls(data["ids"], data["stop"], RelatedSeries(**data["related"]))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.ids)}

    def guides(self, windows: Windows, values: np.ndarray) -> tuple[Guide, Guide]:
        panel = windows.panel
        later = _step_numbers(panel, windows.series, windows.origin) - self.stop
        itself = np.array([self._numbers.get(str(name), -1) for name in panel.ids[windows.series]])
        return self.related.guides(values, windows.horizon, windows.static(), later, itself)


def _step_numbers(panel: Panel, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return ``[series, 1]`` numbers that are equal for the steps of one date or local time."""
    moments = panel.wall_time if panel.axis.clock == "absolute" else panel.ticks
    return moments(series, steps[:, None]) // panel.axis.step


def context_of(
    windows: Windows, most: int, reads_known: bool, related: PanelContext | None, stride: int = 1
) -> Context:
    """Read about ``most`` steps of each window, split into ``stride`` interleaved series.

    A window without any value gets a zero.
    """
    panel, length = windows.panel, math.ceil(min(most, windows.origin.max()) / stride) * stride
    values = windows.before(panel.values, length)
    values[np.isnan(values).all(1), -1] = 0
    # Before a series begins, its covariates keep their first values, however long the batch is.
    begun = panel.gather(panel.known, windows.series, windows.steps(-length, 0).clip(0))
    known, features = np.concatenate([begun, windows.future()], 1), given_features(panel)
    effects = None
    if len(features) < known.shape[-1]:
        shift, factor = np.nan_to_num(known[..., -2]), np.nan_to_num(known[..., -1], nan=1.0)
        effects = Guide.undoing(shift, factor, windows.steps(-length, windows.horizon) >= 0)
    context = Context(
        values,
        panel.calendar_time(windows.series, windows.steps(-length, windows.horizon)),
        _as_numbers(known, features if reads_known else (), values),
        _as_numbers(windows.before(panel.past, length), panel.schema.past, values),
        panel.axis.cycles,
        panel.axis.step_length,
        [effects, *(related.guides(windows, values) if related else (None, None))],
    )
    return context if stride == 1 else context.interleaved(stride)


def given_features(panel: Panel) -> tuple[Feature, ...]:
    """Return the known covariates without the learnt effects, which may follow them."""
    return tuple(feature for feature in panel.schema.known if feature not in EFFECT_FEATURES)


def _as_numbers(matrix: np.ndarray, features: Sequence[Feature], values: np.ndarray) -> np.ndarray:
    """Encode covariates as ``[series, column, time]``, one-hot or by target encoding."""
    columns = [one_hot(matrix, features).values.transpose(0, 2, 1)]
    for k, feature in enumerate(features):
        if len(feature.categories or ()) > MAX_ONE_HOT:
            columns.append(_target_encoded(matrix[..., k], values)[:, None])
    return np.concatenate(columns, 1)


def _target_encoded(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Encode each category by its mean effect, leaving out a step's own value to avoid leakage."""
    departures = values - centred_mean(values, _LEVEL_STEPS, least=0.0)
    departures = np.pad(
        departures, ((0, 0), (0, codes.shape[1] - values.shape[1])), constant_values=np.nan
    )
    seen, departures = ~np.isnan(departures), zero_filled(departures)
    groups = np.nan_to_num(codes, nan=-1).astype(int) + 1
    groups += (groups.max() + 1) * np.arange(len(groups))[:, None]
    groups = np.unique(groups, return_inverse=True)[1].reshape(groups.shape)
    total, visits = (
        np.bincount(groups.ravel(), array.ravel())[groups] for array in (departures, seen)
    )
    return (total - departures) / (visits - seen + _PRIOR_VISITS)
