"""Series as the sum of a level, seasons, events, covariates and a remainder, with gaps or without.

The effects are those of the learner. What they leave is split by backfitting, as in MSTL.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from forecastle.analysis.attribution import Attribution
from forecastle.analysis.usual import recent_steps, regular_values
from forecastle.core.clocks import DAY, HOUR, SECOND, YEAR
from forecastle.core.nanops import (
    by_phase,
    centred_mean,
    count_observed,
    fill_both_ways,
    zero_filled,
)
from forecastle.core.regression import normal_equations, ridge_slopes
from forecastle.core.seasonality import harmonic_waves, repeated
from forecastle.core.timeaxis import TimeAxis
from forecastle.transforms.batch import MIN_CYCLES
from forecastle.transforms.effects.terms import CALENDAR, WAVE
from forecastle.transforms.effects.transform import MIN_EFFECT_FACTOR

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
_CYCLES_AVERAGED = (11, 7)  # of the shorter and of the longer cycle, so that a season may drift
_YEARLY_HARMONICS = 12  # of a year of days; finer detail is noise, or an event
_MIN_LEVEL_STEPS = 7  # the shortest moving average that is taken as the level
_ROUNDS = 3  # of backfitting


def season_names(axis: TimeAxis) -> list[str]:
    """Name the column of each of the axis' cycles, such as "season_week"."""
    spans = (period * axis.step_length for period in axis.cycles)
    nearest = (min(_CYCLE_NAMES, key=lambda size: abs(np.log(span / size))) for span in spans)
    return [f"season_{_CYCLE_NAMES[size]}" for size in nearest]


def components_of(learnt: Attribution, ahead: np.ndarray) -> dict[str, np.ndarray]:
    """Return each part ``[series, time + horizon]`` of the values, continued by ``ahead``.

    ``ahead`` must be a baseline: a forecast without events, and with the usual covariates.
    """
    batch, fit, axis = learnt.batch, learnt.fit, learnt.batch.panel.axis
    values, is_closed = np.hstack([batch.values, ahead]), learnt.is_closed
    kinds = np.array([term.kind for term in fit.model.terms], object)
    effects = {kind: fit.effect(kinds == kind) for kind in (CALENDAR, WAVE)}
    effects[COVARIATES] = np.zeros_like(values)
    for covariate, terms in learnt.covariates.items():
        usual = learnt.usual(covariate).values
        effects[COVARIATES] -= fit.effect(terms, learnt.departure(covariate, usual))
    effects[CALENDAR][:, batch.length :] = effects[COVARIATES][:, batch.length :] = 0
    whole = np.sum(list(effects.values()), axis=0)
    shift, factor = fit.shift_and_factor(whole)
    is_hidden = is_closed | (factor < MIN_EFFECT_FACTOR)
    level, seasons = _backfitted(np.where(is_hidden, np.nan, (values - shift) / factor), axis)

    plain = level + sum(seasons.values())
    # The regression may overshoot, so an effect is cut where it would lead beyond all the series'
    # values. In a gap or in the horizon, the only limit is that an amount cannot be negative.
    is_seen = ~np.isnan(values)
    is_seen[:, batch.length :] = False
    least = np.where(is_seen, np.fmin.reduce(values, 1, keepdims=True), -np.inf)
    most = np.where(is_seen, np.fmax.reduce(values, 1, keepdims=True), np.inf)
    least = np.where(learnt.is_amount, least.clip(0), least)
    added = (shift + (factor - 1) * plain).clip((least - plain).clip(max=0), (most - plain).clip(0))
    per_effect = np.divide(added, whole, out=np.zeros_like(added), where=~is_closed & (whole != 0))
    parts = {LEVEL: level, **seasons}
    parts[EVENTS], parts[COVARIATES] = (per_effect * effects[k] for k in (CALENDAR, COVARIATES))
    yearly = "season_year" if "season_year" in parts else LEVEL
    parts[yearly] = parts[yearly] + per_effect * effects[WAVE]

    # A regular closure belongs to the shortest season that has it, and any other to its covariate.
    recent = np.where(batch.steps >= 0, is_closed, np.nan)[:, : batch.length]
    recent, is_regular = recent[:, -recent_steps(batch.panel) :], np.zeros_like(is_closed)
    for name, period in zip(seasons, axis.cycles, strict=True):
        regular = regular_values(batch.panel, recent, period)
        steps = repeated(regular, batch.length, batch.horizon) == 1
        steps &= is_closed | learnt.zeros.flagged.any(1, keepdims=True)  # Only a covariate opens.
        steps |= learnt.zeros.periodic & (period == axis.cycles[-1])
        parts[name] = parts[name] - plain * (steps & ~is_regular)
        is_regular |= steps
    parts[COVARIATES] += plain * is_regular - plain * is_closed
    return parts


def _backfitted(values: np.ndarray, axis: TimeAxis) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Estimate the level and each season in turn, from what the others leave."""
    seasons = np.zeros((len(axis.cycles), *values.shape))
    shown = [count_observed(values) >= MIN_CYCLES * period for period in axis.cycles]

    def level_of(rest: np.ndarray) -> np.ndarray:
        """Average over the longest cycle that a series shows often enough, and bridge the gaps."""
        level = centred_mean(rest, _MIN_LEVEL_STEPS, least=0.0)
        for period, rows in zip(axis.cycles, shown, strict=True):
            level[rows] = centred_mean(rest[rows], max(round(period), _MIN_LEVEL_STEPS), least=0.0)
        return pd.DataFrame(level.T).interpolate(limit_direction="both").fillna(0).to_numpy().T

    for _ in range(_ROUNDS):
        departures = values - level_of(values - seasons.sum(0))
        for season, period, rows in zip(seasons, axis.cycles, shown, strict=True):
            if rows.any():
                rest = (departures - seasons.sum(0) + season)[rows]
                season[rows] = _season(rest, period, period == axis.cycles[-1])
    return level_of(values - seasons.sum(0)), dict(zip(season_names(axis), seasons, strict=True))


def _season(rest: np.ndarray, period: float, is_longest: bool) -> np.ndarray:
    """Estimate one season from values without their level.

    A long cycle that is no whole number of steps is a sum of harmonics. Any other is a moving
    average of each phase over the neighbouring cycles.
    """
    length, width = rest.shape[1], round(period)
    if period != width and width > 4 * _YEARLY_HARMONICS:
        harmonics = np.arange(1, (_YEARLY_HARMONICS if width > 100 else width // 2) + 1)
        waves = harmonic_waves(np.arange(-length, 0), period, harmonics).T
        gram, moment = normal_equations(waves, zero_filled(rest), ~np.isnan(rest))
        return ridge_slopes(gram, moment, precision=1.0) @ waves
    folded = by_phase(rest, width)  # [series, phase, cycle]
    means = centred_mean(
        folded.reshape(-1, folded.shape[-1]), _CYCLES_AVERAGED[is_longest], least=0.0
    )
    means = zero_filled(fill_both_ways(means)).reshape(folded.shape)
    means -= means.mean(1, keepdims=True)
    return means.transpose(0, 2, 1).reshape(len(rest), -1)[:, -length:]
