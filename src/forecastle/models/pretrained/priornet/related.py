"""Derive guides for PriorNet from the related series of a training panel.

A fit keeps the recent histories of a sample of the panel, the reference series. At a forecast, each
series weights them by their correlation with it and by the static features that they share with it.
Their weighted mean gives a seasonal profile and a common trajectory, the "course". Since the
references are fixed at the fit, a forecast does not depend on which other series are in the call.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecastle.core.nanops import along_rows, centred, centred_mean, nan_mean, shifted, zero_filled
from forecastle.core.running_sums import RunningSums
from forecastle.core.seasonality import phase_of
from forecastle.models.pretrained.priornet.guides import MIN_FACTOR, Guide
from forecastle.models.pretrained.priornet.memory import MEMORY_STEPS
from forecastle.models.pretrained.priornet.summaries import short_and_long

# The network was trained with these values, so a change needs further pretraining.
_KEPT_CYCLES = 8
_CYCLE_FADE = 0.8  # the weight of a cycle in the profile, relative to the next
_SHARPNESS = 6.0  # a reference's log weight rises by this per unit of similarity
_PRIOR_OVERLAP = 4  # with this many shared steps, a correlation is shrunk by half
_MIN_Z_SCORE = 3.0  # the significance that a static feature needs to count as a match


def reference_steps(cycles: Sequence[float]) -> int:
    """Return the number of latest steps that are kept of each reference series."""
    return min(round(_KEPT_CYCLES * max(*short_and_long(cycles), 4)), MEMORY_STEPS)


@dataclass(frozen=True)
class RelatedSeries:
    """The reference series, and how far each static feature tells which of them are related."""

    courses: np.ndarray  # [reference, time], each divided by its recent mean
    cycles: Sequence[float]  # the short and the long one, or 0
    static: np.ndarray  # [reference, static feature]
    # [match, 3]: a static feature, the distance within which two values match, and how much higher
    # the correlation of two series is when they do
    matches: np.ndarray

    @classmethod
    def learn(
        cls, values: np.ndarray, static: np.ndarray, numeric: np.ndarray, cycles: Sequence[float]
    ) -> RelatedSeries:
        """Learn from ``values [series, time]``, whose columns are the same dates for all series.

        ``numeric`` marks the static features whose values can be near each other. A series that
        has a negative value, or that has only zeros of late, gets no weight as a reference.
        """
        cycles = short_and_long(cycles)
        launched = np.maximum.accumulate(values > 0, axis=1)
        level = nan_mean(np.where(launched, values, np.nan)[:, -_width(cycles) :])[:, None]
        usable = launched & (level > 0) & ~(values < 0).any(1, keepdims=True)
        courses = np.where(usable, values / np.where(level > 0, level, 1), np.nan)
        courses = courses.clip(max=30).astype(np.float16)

        departures = _departures(courses.astype(np.float32), cycles)
        correlation, overlap = _correlations(departures, _powers(departures))
        pairs = (overlap > 2) & ~np.eye(len(values), dtype=bool)
        correlation = np.where(pairs, correlation, np.nan)
        # Some series correlate with all others, whatever their features.
        centrality = nan_mean(correlation, 0.0)
        excess = (correlation - centrality - centrality[:, None])[pairs]
        return cls(courses, cycles, static, _matches(static, numeric, pairs, excess))

    @cached_property
    def _references(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The zero-filled references, their observed mask, their ``_powers`` and precisions."""
        courses = self.courses.astype(np.float32)
        departures, observed = _departures(courses, self.cycles), ~np.isnan(courses)
        # Seasonality is not noise, so the variance of the seasonal differences is used if it is
        # smaller.
        changes = departures - shifted(departures, _width(self.cycles))
        variance = np.fmin(nan_mean(departures**2, np.inf), nan_mean(changes**2) / 2)
        precision = 1 / (variance + np.quantile(variance.clip(max=10), 0.3) + 1e-4)
        return zero_filled(courses), observed.astype(np.float32), _powers(departures), precision

    def guides(
        self,
        values: np.ndarray,
        horizon: int,
        static: np.ndarray,
        later: np.ndarray,
        itself: np.ndarray,
    ) -> tuple[Guide, Guide]:
        """Return the seasonal profile and the common course of each series' related series.

        ``values [series, time]`` ends ``later [series, 1]`` steps after the references do. If that
        is negative, the later steps of the references are not used. ``itself [series]`` is the
        number of the reference that must be left out because it is the same series, or -1.
        """
        courses, observed, powers, precision = self._references
        kept = np.arange(-courses.shape[1], 0)
        departures = _departures(_read(values, kept - later).astype(np.float32), self.cycles)
        correlation, overlap = _correlations(departures, powers)
        shared = np.zeros(correlation.shape, np.float32)
        for feature, distance, gain in self.matches:
            apart = np.abs(static[:, [int(feature)]] - self.static[:, int(feature)])
            shared += np.float32(gain) * (apart <= distance)
        # Fisher's transformation lets a few close matches outweigh many loose ones.
        likeness = np.arctanh(correlation) + 2 * shared.clip(max=1)
        weights = precision * np.exp(_SHARPNESS * likeness)
        weights[np.arange(len(courses)) == itself[:, None]] = 0
        weights = (weights / (weights.sum(1, keepdims=True) + 1e-30)).astype(np.float32)
        coverage = weights @ observed
        pooled = np.where(coverage > 1e-6, weights @ courses / coverage.clip(1e-6), np.nan)

        pooled, age = _read(pooled, kept + np.minimum(later, 0)), np.maximum(later, 0)
        positions = np.arange(-values.shape[1], horizon) + age
        season, course, facts = _decomposed(pooled, positions, self.cycles)
        usable = ~np.isnan(pooled).all(1) & ~(values < 0).any(1)
        evidence = np.column_stack(
            [
                usable,
                np.log(1 / (weights**2).sum(1).clip(1 / 50, 1)) / 2,
                2 * (weights * correlation).sum(1),
                4 * (weights * shared).sum(1),
                np.log1p((weights * overlap).sum(1)) / 3,
                np.log1p(4 * age / _width(self.cycles)).clip(max=4),
                *facts,
            ]
        )
        shift = np.zeros_like(season)
        return Guide(shift, season, evidence), Guide(shift, course, evidence)


def _width(cycles: Sequence[float]) -> int:
    """Return the number of steps over which the seasons average out."""
    return max(round(max(cycles)), 4)


def _read(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Read ``values [series, time]`` at positions of which -1 is the last. Outside it is NaN."""
    columns = positions + values.shape[1]
    inside = (columns >= 0) & (positions < 0)
    return np.where(inside, along_rows(values, columns * inside), np.nan)


def _departures(values: np.ndarray, cycles: Sequence[float]) -> np.ndarray:
    """Return each value's relative distance from the level around it."""
    level = centred_mean(values, _width(cycles), least=0.0)
    return (values / np.where(level > 0, level, np.nan) - 1).clip(-1, 3).astype(np.float32)


def _powers(values: np.ndarray) -> np.ndarray:
    """Return ``[3, series, time]``: the observed values to the powers 0, 1 and 2, and else 0."""
    filled = zero_filled(values)
    return np.array([~np.isnan(values), filled, filled**2], np.float32)


def _correlations(values: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlations with the series whose ``_powers`` are ``others``, and the overlaps.

    Both are ``[series, other]``. A correlation over few shared steps is shrunk.
    """
    has_own, deviations, squares = _powers(centred(values))
    overlap, total, energy = has_own @ others.mT
    spread = (energy - total**2 / overlap.clip(1)).clip(0)
    scale = np.sqrt((squares @ others[0].T + 1e-5) * (spread + 1e-5))
    return (deviations @ others[1].T / scale).clip(-1, 1) * overlap / (
        overlap + _PRIOR_OVERLAP
    ), overlap


def _matches(
    static: np.ndarray, numeric: np.ndarray, pairs: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """Find the static features whose equal or near values go with a higher correlation."""
    found = []
    for feature, column in enumerate(static.T):
        apart = np.nan_to_num(np.abs(column[:, None] - column)[pairs], nan=np.inf)
        near = np.quantile(apart, 0.15, method="lower") if numeric[feature] and apart.size else 0
        for distance in {0.0, float(np.nan_to_num(near, posinf=0))}:
            matched = apart <= distance
            if matched.any() and not matched.all():
                gain = excess[matched].mean() - excess[~matched].mean()
                # Each pair occurs twice.
                std_error = excess.std() * np.sqrt(2 / matched.sum() + 2 / (~matched).sum())
                if gain > _MIN_Z_SCORE * std_error:
                    found.append((feature, distance, gain))
    return np.array(found).reshape(-1, 3)


def _decomposed(
    pooled: np.ndarray, positions: np.ndarray, cycles: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the seasonal factor and the course at ``positions``, and two seasonality features.

    Where the pooled course ends, it goes on with its smoothed season and a damped trend.
    """
    time = np.arange(-pooled.shape[1], 0)
    span = pooled.shape[1] - np.isnan(pooled).argmin(1)[:, None]
    width = np.where(span >= _width(cycles), _width(cycles), _width(cycles[:1]))
    history = RunningSums(pooled + 0.01)
    growth = np.log(history.mean(-width) / history.mean(-2 * width, -width)) / width
    growth = np.where(span >= 2 * width, zero_filled(growth), 0)
    start = np.minimum(np.maximum(time - width // 2, -span), -width)
    trend = history.mean(start, start + width) * np.exp(growth * (time - start - (width - 1) / 2))
    ratio = rest = (pooled / trend).astype(np.float32)

    season, smooth, in_history = (
        np.ones(positions.shape),
        np.ones(positions.shape),
        np.ones(ratio.shape),
    )
    for period in filter(None, cycles):
        profile, from_others = _profile(np.where(span >= period, rest, np.nan), period)
        phases, inside = phase_of(positions, period), _read(from_others, positions)
        season *= np.where(np.isnan(inside), along_rows(profile, phases), inside)
        if period > 250:  # single steps of so long a cycle are noisy
            wrapped = centred_mean(np.tile(profile, 3), 13)
            profile = wrapped[:, profile.shape[1] : 2 * profile.shape[1]]
        smooth *= along_rows(profile, phases)
        fitted = profile[:, phase_of(time, period)]
        rest, in_history = (
            rest / np.where(fitted < MIN_FACTOR, np.nan, fitted),
            in_history * from_others,
        )

    level = RunningSums(rest * trend).mean(-np.maximum(width // 12, 2))
    level = np.where(np.isnan(level), history.mean(-width), level)
    beyond = level * smooth * np.exp(growth * width * -np.expm1(-positions.clip(0) / width))
    course = np.where(np.isnan(inside := _read(pooled, positions)), beyond, inside)
    missed = nan_mean(np.abs(ratio - in_history), 0.0) + 1e-3
    agreement = np.log((nan_mean(np.abs(ratio - 1), 0.0) + 1e-3) / missed).clip(-1, 3)
    return (
        season,
        np.nan_to_num(course, nan=1.0),
        [np.log(span[:, 0] / _width(cycles)).clip(-3), agreement],
    )


def _profile(ratio: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each phase's mean ratio, and at each step that mean without the step itself.

    Leaving the step out keeps a one-off shock to all series from looking like seasonality.
    """
    time = np.arange(-ratio.shape[1], 0)
    phases = phase_of(time, period)
    weights = ~np.isnan(ratio) * np.maximum(_CYCLE_FADE ** (-time / period), 0.02)
    weighted = weights * zero_filled(ratio)
    cells = (phases + round(period) * np.arange(len(ratio))[:, None]).ravel()
    total, weight = (
        np.bincount(cells, array.ravel(), len(ratio) * round(period)).reshape(len(ratio), -1)
        for array in (weighted, weights)
    )
    profile = np.where(weight > 0, total / weight.clip(1e-9), 1)
    others = weight[:, phases] - weights
    from_others = (total[:, phases] - weighted).clip(0) / others.clip(1e-9)
    return profile, np.where(others > 1e-6, from_others, profile[:, phases])
