"""One row of features for each pair of a forecast origin and a step ahead."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from forecastle.data.panel import Panel
from forecastle.data.schema import Feature
from forecastle.matrices import by_phase, nan_mean, zero_share
from forecastle.models.windows import calendar
from forecastle.models.windows.anchor import Anchor
from forecastle.models.windows.sampling import Windows, context_length, typical_change
from forecastle.models.windows.units import Units

MOST_CONTEXT = 400
_SEASONS_SHOWN = 2
_NOISE_POWER = 0.7  # the unit of the target lies between the window's spread (0) and its noise (1)


@dataclass(frozen=True)
class FeatureSet:
    """Which features there are. Fixed at the first fit."""

    context: int
    lags: list[int]
    periods: list[int]
    cycles: list[str]
    empty_spread: float
    log: bool
    magnitude: bool

    @classmethod
    def plan(cls, panel: Panel, horizon: int, settings: Mapping[str, Any], log: bool) -> FeatureSet:
        context = context_length(panel, horizon, settings["context_multiple"], MOST_CONTEXT)
        periods = [round(cycle) for cycle in panel.axis.cycles if round(cycle) <= context]
        if (lags := settings["lags"]) is None:
            lags = [lag for lag in (1, 2, 3, 4, 5, 6, *periods) if lag <= context]
        if not lags or min(lags) < 1:
            raise ValueError(f"lags must be positive whole numbers, got {lags!r}.")
        spread = float(np.median(typical_change(panel)))
        lags = sorted({int(lag) for lag in lags})
        return cls(
            max(context, *lags),
            lags,
            periods,
            calendar.useful_cycles(panel),
            spread,
            log,
            settings["use_magnitude"],
        )

    def to_data(self) -> dict[str, Any]:
        return asdict(self)

    def build(self, windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, list[int], Units]:
        """Features ``[window * k, feature]`` for ``steps [window, k]``, and which are codes."""
        panel, schema = windows.panel, windows.panel.schema
        raw = windows.before(panel.values, self.context)
        season = self.periods[0] if self.periods and panel.axis.season_length > 1 else 1
        units = Units.of(raw, season, self.empty_spread, self.log)
        context = units.inward(raw).astype(np.float32)
        anchor, rows = (
            Anchor.of(context, self.periods, windows.horizon),
            np.arange(len(raw))[:, None],
        )
        base, unit = anchor.forecast[rows, steps], np.maximum(anchor.noise, 0.01) ** _NOISE_POWER
        zero = -units.centre / units.spread
        adjusted = (anchor.adjusted - anchor.level) / unit
        per_step = [
            np.stack(
                [
                    steps,
                    anchor.season[rows, steps] / unit,
                    base / unit,
                    (zero - base) / unit,
                    anchor.slope * (steps + 1) / unit,
                ],
                axis=-1,
            ),
            calendar.phases(panel, windows.series, windows.origin[:, None] + steps, self.cycles),
        ]
        per_window = [
            adjusted[:, [-lag for lag in self.lags]],
            (anchor.levels[:, :-1] - anchor.level) / unit,
            np.hstack([anchor.noise, anchor.agility, zero, anchor.slope / unit]),
            _summaries(adjusted, raw, season),
        ]
        if self.magnitude:
            per_window.append(units.size)
        for period in self.periods:
            folded = by_phase(adjusted, period)
            recent = folded[..., -2:] - nan_mean(folded[..., -2:], axis=1)[:, None]
            shown = [folded[..., -_SEASONS_SHOWN:], recent[..., -1:], nan_mean(folded)[..., None]]
            per_step.append(np.concatenate(shown, axis=-1)[rows, steps % period])
        units = Units(units.centre + units.spread * base, units.spread * unit, units.knee)
        ahead = windows.future()[rows, steps]
        if numeric := _numeric(schema.known):
            before = windows.before(panel.known, min(self.context, 60))[..., numeric]
            usual = nan_mean(before, axis=1)[:, None]
            size = nan_mean(np.abs(before), axis=1)[:, None] + 1e-12
            previous = np.concatenate([before[:, -1:], windows.future()[..., numeric]], axis=1)[
                rows, steps
            ]
            per_step += [
                (ahead[..., numeric] - usual) / size,
                (ahead[..., numeric] - previous) / size,
            ]
        if numeric := _numeric(schema.past):
            before = windows.before(panel.past, min(self.context, 12))[..., numeric]
            per_window.append(before[:, -1] - nan_mean(before, axis=1))

        given = [windows.before(panel.past, 1)[:, 0], windows.static()]
        blocks = [
            ahead,
            *(each[:, None] for each in given),
            *per_step,
            *(each[:, None] for each in per_window),
        ]
        table = np.concatenate(
            [np.broadcast_to(block, (*steps.shape, block.shape[-1])) for block in blocks],
            axis=-1,
            dtype=np.float32,
        )
        features = (*schema.known, *schema.past, *schema.static)
        categorical = [k for k, feature in enumerate(features) if feature.categories is not None]
        return table.reshape(steps.size, -1), categorical, units


def _numeric(features: Sequence[Feature]) -> list[int]:
    return [k for k, feature in enumerate(features) if feature.categories is None]


def _summaries(context: np.ndarray, raw: np.ndarray, season: int) -> np.ndarray:
    """Level, trend and noise over several spans."""
    length = context.shape[1]
    spans = sorted({min(span, length) for span in (3, 6, 2 * season, length // 2 + 1, length)})
    changes = np.diff(context, axis=1, prepend=np.nan)
    lag = min(season, length - 1)
    growth = context[:, lag:] - context[:, : length - lag]
    return np.column_stack(
        [
            *(nan_mean(context[:, -span:]) for span in spans),
            *(nan_mean(growth[:, -span:]) for span in (3, 12, length)),
            nan_mean(np.abs(changes)),
            nan_mean(np.abs(changes[:, -6:])),
            np.fmin.reduce(context, axis=1),
            np.fmax.reduce(context, axis=1),
            zero_share(raw),
            (~np.isnan(raw)).sum(axis=1),
        ]
    )
