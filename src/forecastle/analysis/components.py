"""Series as the sum of a level, seasons, events, covariates and a remainder, with gaps or without.

The effects are those of the learner. What they leave is split by backfitting, as in MSTL.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.clocks import DAY, HOUR, SECOND, YEAR
from forecastle.core.nanops import by_phase, centred_mean, fill_both_ways, zero_filled
from forecastle.core.timeaxis import TimeAxis
from forecastle.transforms.batch import Batch
from forecastle.transforms.effects.regression import EffectModel, Regression
from forecastle.transforms.effects.terms import CALENDAR, KNOWN, PAST, WAVE

LEVEL, EVENTS, COVARIATES, REMAINDER = "level", "events", "covariates", "remainder"
_CYCLE_NAMES = {
    60 * SECOND: "minute",
    HOUR: "hour",
    8 * HOUR: "day",
    DAY: "day",
    40 * HOUR: "week",
    7 * DAY: "week",
    YEAR: "year",
}
_MIN_CYCLES = 2
_CYCLES_AVERAGED = (11, 7)  # of the shorter and of the longer cycle, so that a season may drift
_YEARLY_HARMONICS = 12  # of a year of days; finer detail is noise, or an event
_MIN_LEVEL_STEPS = 7
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Components:
    """Each part is ``[series, time + horizon]``."""

    parts: dict[str, np.ndarray]

    @property
    def total(self) -> np.ndarray:
        return np.sum(list(self.parts.values()), axis=0)


def season_names(axis: TimeAxis) -> list[str]:
    spans = (period * axis.step_length for period in axis.cycles)
    nearest = (min(_CYCLE_NAMES, key=lambda size: abs(np.log(span / size))) for span in spans)
    return [f"season_{_CYCLE_NAMES[size]}" for size in nearest]


def components_of(batch: Batch, model: EffectModel, ahead: np.ndarray) -> Components:
    """``ahead [series, horizon]`` continues the batch's values, as a forecast does."""
    values, axis = np.hstack([batch.values, ahead]), batch.panel.axis
    shift, factor, shares = np.zeros_like(values), np.ones_like(values), {}
    if model.terms:
        fit = Regression(batch, model).solve()
        kinds = np.array([term.kind for term in model.terms])
        groups = {
            EVENTS: kinds == CALENDAR,
            COVARIATES: np.isin(kinds, (KNOWN, PAST)),
            WAVE: kinds == WAVE,
        }
        effects = {name: fit.effect(terms) for name, terms in groups.items()}
        whole = sum(effects.values(), np.zeros_like(values))
        whole = np.where(np.abs(whole) < 1e-9, 1e-9, whole)
        shift, factor = fit.shift_and_factor(whole)
        shares = {name: effect / whole for name, effect in effects.items()}
    level, seasons = _backfitted((values - shift) / factor, axis)
    added = shift + (factor - 1) * (level + sum(seasons.values()))
    parts = {LEVEL: level, **seasons}
    for name in (EVENTS, COVARIATES):
        parts[name] = added * shares.get(name, 0.0)
    yearly = "season_year" if "season_year" in parts else LEVEL
    parts[yearly] = parts[yearly] + added * shares.get(WAVE, 0.0)
    return Components(parts)


def _backfitted(values: np.ndarray, axis: TimeAxis) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    count, cycles = (
        (~np.isnan(values)).sum(1, keepdims=True),
        dict(zip(season_names(axis), axis.cycles, strict=True)),
    )
    seasons = {name: np.zeros_like(values) for name in cycles}
    # The level is the mean over the longest cycle that a series shows often enough.
    widths = [
        _MIN_LEVEL_STEPS,
        *(max(round(period), _MIN_LEVEL_STEPS) for period in cycles.values()),
    ]
    shown = [count >= _MIN_CYCLES * period for period in cycles.values()]

    def level_of(rest: np.ndarray) -> np.ndarray:
        level = centred_mean(rest, widths[0], least=0.0)
        for width, rows in zip(widths[1:], shown, strict=True):
            level = (
                np.where(rows, centred_mean(rest, width, least=0.0), level) if rows.any() else level
            )
        return zero_filled(_bridged(level))

    for _ in range(_ROUNDS):
        level = level_of(values - sum(seasons.values()))
        for k, (name, period) in enumerate(cycles.items()):
            others = sum(each for other, each in seasons.items() if other != name)
            if shown[k].any():
                seasons[name] = shown[k] * _season(
                    values - level - others, period, k == len(cycles) - 1
                )
    return level_of(values - sum(seasons.values())), seasons


def _season(rest: np.ndarray, period: float, is_longest: bool) -> np.ndarray:
    length, width = rest.shape[1], round(period)
    if period != width and width > 4 * _YEARLY_HARMONICS:
        harmonics = np.arange(1, (_YEARLY_HARMONICS if width > 100 else width // 2) + 1)
        angles = 2 * np.pi / period * np.arange(-length, 0)[:, None] * harmonics
        waves, seen = np.hstack([np.cos(angles), np.sin(angles)]), ~np.isnan(rest)
        gram = (seen[:, None] * waves.T) @ waves + np.eye(waves.shape[1])
        return np.asarray(
            np.linalg.solve(gram, (zero_filled(rest) @ waves)[..., None])[..., 0] @ waves.T
        )
    folded = by_phase(rest, width)  # [series, phase, cycle]
    means = centred_mean(
        folded.reshape(-1, folded.shape[-1]), _CYCLES_AVERAGED[is_longest], least=0.0
    )
    means = zero_filled(fill_both_ways(means)).reshape(folded.shape)
    means -= means.mean(1, keepdims=True)
    return means.transpose(0, 2, 1).reshape(len(rest), -1)[:, -length:]


def neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the nearest values on either side, or -1 and the width where there is none."""
    time, seen = np.arange(values.shape[1]), ~np.isnan(values)
    before = np.maximum.accumulate(np.where(seen, time, -1), axis=1)
    return before, np.minimum.accumulate(np.where(seen, time, len(time))[:, ::-1], axis=1)[:, ::-1]


def _bridged(values: np.ndarray) -> np.ndarray:
    """With straight lines across the gaps."""
    (before, after), width = neighbours(values), values.shape[1]
    left, right = (
        np.take_along_axis(values, each.clip(0, width - 1), 1) for each in (before, after)
    )
    share = (np.arange(width) - before) / np.maximum(after - before, 1)
    return fill_both_ways(
        np.where((before >= 0) & (after < width), left + share * (right - left), np.nan)
    )
