"""Summaries of a history, and the simple forecasts that PriorNet blends.

The network was trained on exactly these, and saved predictors hold its weights, so a change
here must leave this version in place. The plain numbers below are not tuned: they choose spans, or
bring a feature to about unit size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from forecastle.core.nanops import along_rows, autocorrelation, fit_lines, nan_mean, nan_quantiles
from forecastle.core.running_sums import RunningSums
from forecastle.core.seasonality import likeliest_period, phase_of, seasonal_profile
from forecastle.models.pretrained.priornet.seasonal_lags import SeasonalLags

MAX_CONTEXT = 8192
_MAX_LEVEL = 60.0  # a series' distance from zero is clipped at this many spreads
_LONG_CYCLE = 30  # in steps; a longer single cycle is treated like the year in daily data
_CYCLES_SHOWN = (8, 4, 4)  # of the short, the long and the detected period
_LATEST = np.arange(-24, 0)
_BLOCK_EDGES = -np.arange(11) * np.array([3, 12, 48, 256])[:, None]
_LEVEL_SPANS = np.array([1, 2, 4, 8, 16, 32, 96, 384, MAX_CONTEXT])
_SLOPE_SPANS = np.array([1, 2, 4, 12, 48])
_LAGS = 2 ** np.arange(10)
_QUANTILE_SPANS, _QUANTILES = (7, 40, 400), (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)


@dataclass(frozen=True)
class Features:
    """One group of the network's input features, in the network's units."""

    window: np.ndarray  # [series, feature]
    steps: np.ndarray  # [feature, series, step]
    base_forecasts: np.ndarray  # [base forecast, series, step], forecasts that are averaged
    slopes: np.ndarray  # [slope, series, step], trends and seasons that are added in any amount

    @classmethod
    def joined(cls, parts: Sequence[Features]) -> Features:
        arrays = {
            name: np.concatenate(
                [getattr(part, name) for part in parts], int(name == "window"), dtype=np.float32
            )
            for name in (field.name for field in fields(cls))
        }
        return cls(**arrays)


def summarise(series: Decomposed) -> Features:
    pairs = zip(series.stages, series.periods, _CYCLES_SHOWN, strict=True)
    seasonal_lags = [
        SeasonalLags.of(stage, period, series.lead, shown) for stage, period, shown in pairs
    ]
    seasonal = zip(seasonal_lags, series.seasons, strict=True)
    forecasts = [_level_forecasts(series), *(lags.base_forecasts + s for lags, s in seasonal)]
    base_forecasts = series.in_units(np.concatenate(forecasts) - series.base)
    slopes = series.in_units(_slopes(series))
    per_step = [squashed(base_forecasts), squashed(slopes), _step_features(series, seasonal_lags)]
    per_window = [
        _recent_values(series),
        _blocks(series),
        _distribution(series),
        _dependence(series),
        _cycle_features(series, seasonal_lags),
    ]
    return Features(np.hstack(per_window), np.concatenate(per_step), base_forecasts, slopes)


def short_and_long(cycles: Sequence[float]) -> tuple[float, float]:
    if len(cycles) >= 2:
        return cycles[-2], cycles[-1]
    only = cycles[0] if cycles else 0
    return (0, only) if only > _LONG_CYCLE else (only, 0)


def without_cycles(
    values: np.ndarray, cycles: tuple[float, float], lead: np.ndarray
) -> tuple[list[np.ndarray], list[RunningSums], list[np.ndarray], np.ndarray]:
    """Take the short and then the long cycle out of ``values [series, time]``.

    Return the values at the three stages, the same as histories, what was taken out by each stage
    at the steps ``lead``, and the amplitude of each cycle.
    """
    rests, stages, seasons = [values], [RunningSums(values)], [np.zeros(lead.shape, np.float32)]
    amplitudes = np.zeros((len(values), 2), np.float32)
    for slot, period in enumerate(cycles):
        stage, season = stages[-1], seasons[-1]
        if 0 < period < values.shape[1]:
            profile = seasonal_profile(values, period)
            values = values - profile.take(phase_of(np.arange(-values.shape[1], 0), period), 1)
            season = season + along_rows(profile, phase_of(lead - 1, period))
            stage, amplitudes[:, slot] = RunningSums(values), np.abs(profile).mean(1)
        rests.append(values)
        stages.append(stage)
        seasons.append(season)
    return rests, stages, seasons, amplitudes


class Decomposed:
    """A standardised history, with the calendar's cycles taken out one after the other."""

    def __init__(self, history: np.ndarray, cycles: tuple[float, float], lead: np.ndarray) -> None:
        """Decompose a history that ends in an observed value, from which ``lead`` counts."""
        self.history, self.cycles, self.lead, self.centre = history, cycles, lead, history[:, -1:]
        self.length = history.shape[1] - np.isnan(history).argmin(1)[:, None]
        self.floored = np.fmin.reduce(history, axis=1, keepdims=True) >= 0
        centred = history - self.centre
        spread, size = nan_mean(np.abs(centred))[:, None], np.abs(self.centre)
        self.flat = spread <= 1e-12 * size
        self.spread = np.where(self.flat, np.where(size > 0, 0.1 * size, 1.0), spread)
        self.zero = (-self.centre / self.spread).astype(np.float32).clip(-_MAX_LEVEL, _MAX_LEVEL)
        self.values = rest = (centred / self.spread).astype(np.float32)

        rests, self.stages, self.seasons, self.amplitudes = without_cycles(rest, cycles, lead)
        self.rest = rest = rests[-1]
        self.adjusted = self.stages[-1]
        self.correlation = autocorrelation(rest)
        detected, self.recovery = likeliest_period(self.correlation, self.length)
        self.periods = [*(np.full(detected.shape, period) for period in cycles), detected]

        self.level = self.adjusted.mean(-2)
        self.base = self.level + self.seasons[-1]
        self.changes = RunningSums(np.abs(np.diff(rest, axis=1, prepend=np.float32(np.nan))))
        noise = np.nan_to_num(self.changes.mean(np.array([-24, -200])), nan=1.0).mean(1)
        swing = nan_mean(np.abs(rest[:, -200:] - self.level))
        # The unit lies between the noise and the long-run variation, so that both near and far
        # steps are in range.
        self.unit = (np.sqrt(noise * swing)[:, None] + 0.02 + self.flat).astype(np.float32)
        pairs = -1 - np.arange(24) * np.maximum(_LAGS // 3, 1)[:, None, None]
        moves = self.adjusted.at(pairs) - self.adjusted.at(pairs - _LAGS[:, None, None])
        self.variogram = nan_mean(np.abs(moves)).T  # [series, lag]
        self.quantiles = [nan_quantiles(self.values[:, -n:], _QUANTILES) for n in _QUANTILE_SPANS]

    def in_units(self, values: np.ndarray) -> np.ndarray:
        """Convert to the network's units, with 0 for missing values."""
        scaled = (values / self.unit).astype(np.float32, copy=False)
        scaled[np.isnan(scaled)] = 0
        return scaled

    def shown(self, values: np.ndarray) -> np.ndarray:
        return squashed(self.in_units(values))


def squashed(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.log(1 + np.abs(values)), values)


def _level_forecasts(series: Decomposed) -> np.ndarray:
    """Return simple forecasts: recent levels plus the season, the last value, medians and zero."""
    lead, season, adjusted = series.lead, series.seasons[-1], series.adjusted
    levels = adjusted.mean(-_LEVEL_SPANS[:, None, None]) + season
    matched = [adjusted.mean(-lead) + season, adjusted.mean(-4 * lead) + season]
    recent = nan_quantiles(series.rest[:, -5:], [0.5]) + season
    plain = [np.zeros_like(series.zero), *(quantile[:, 3:4] for quantile in series.quantiles)]
    plain.append(np.where(series.floored, np.maximum(series.zero, -20), np.nan))
    return np.concatenate(
        [levels, matched, [recent], np.broadcast_to(plain, (len(plain), *lead.shape))],
        dtype=np.float32,
    )


def _slopes(series: Decomposed) -> np.ndarray:
    """Return damped trends and the seasons. A trend fades over a few times its own span."""
    lead, spans, adjusted = series.lead, _SLOPE_SPANS[:, None, None], series.adjusted
    local = (adjusted.mean(-spans) - adjusted.mean(-2 * spans, -spans)) / spans
    start, slope = (array[:, None] for array in fit_lines(series.rest))
    reach = 3 * series.length * -np.expm1(-lead / (3 * series.length))
    to_line = start + slope * (series.rest.shape[1] - 1) - series.level
    _, short, both = series.seasons
    others = [slope * reach, np.broadcast_to(to_line, lead.shape), short, both - short]
    return np.concatenate([local * 2 * spans * -np.expm1(-lead / (2 * spans)), others]) / 4


def _step_features(series: Decomposed, seasonal_lags: list[SeasonalLags]) -> np.ndarray:
    lead = series.lead
    octave = np.log2(lead)
    nearest = np.minimum(np.rint(octave).astype(int), len(_LAGS) - 1)
    lag = np.minimum(lead, series.correlation.shape[1] - 1)
    features = [
        octave / 3 - 1,
        1 / lead,
        np.log(lead / series.length) / 3,
        series.shown(along_rows(series.variogram, nearest)),
        2 * along_rows(series.correlation, lag),
        series.shown(series.zero - series.base) / 2,
    ]
    for lags, period, known in zip(seasonal_lags, series.periods, series.seasons, strict=True):
        features += [
            *series.shown(lags.bounds + known - series.base),
            series.shown(lags.bounds[:2].mean(0) + known - series.zero) / 2,
            series.shown(lags.scatter),
            lags.seen,
            np.where(period > 0, np.log(1 + 4 * lead / np.maximum(period, 1)) / 2, 0),
        ]
    return np.stack(features, dtype=np.float32)


def _recent_values(series: Decomposed) -> np.ndarray:
    adjusted = series.adjusted.at(_LATEST)
    return np.hstack(
        [
            series.shown(adjusted - series.level),
            series.shown(2 * np.diff(adjusted[:, -13:])),
            series.shown(series.stages[0].at(_LATEST[-14:-1])),
            np.isnan(adjusted),
        ]
    )


def _blocks(series: Decomposed) -> np.ndarray:
    """Describe the level and the noise in ever longer blocks of the past."""
    start, stop = _BLOCK_EDGES[:, 1:].ravel(), _BLOCK_EDGES[:, :-1].ravel()
    levels, noise = series.adjusted.mean(start, stop), series.changes.mean(start, stop)
    return np.hstack([series.shown(levels - series.level), series.shown(noise), np.isnan(levels)])


def _distribution(series: Decomposed) -> np.ndarray:
    """Describe the quantiles, and the shares of zeros, whole numbers, repeats and rises."""
    recent = series.history[:, -_QUANTILE_SPANS[-1] :]
    changes = np.diff(recent, axis=1, prepend=np.nan)
    traits = np.stack([recent == 0, recent == np.rint(recent), changes == 0, changes > 0])
    observed = ~np.isnan(recent)
    shares = [(traits[..., -n:].sum(-1) / observed[:, -n:].sum(-1)).T * 2 for n in _QUANTILE_SPANS]
    whole = shares[-1][:, 1:2] == 2
    return np.hstack(
        [
            *(series.shown(quantile - series.level) for quantile in series.quantiles),
            *(share[:, [0, 2, 3]] for share in shares),
            whole / (1 + series.spread * series.unit),
            series.shown(series.zero - series.level) / 2,
            series.floored,
            series.flat,
            np.log(series.unit) / 2,
            np.log(series.length) / 2 - 2,
            3 / (2 + series.length),
        ]
    )


def _dependence(series: Decomposed) -> np.ndarray:
    lags = np.minimum([1, 2, 3, 4, 6, 8, 16, 32, 64], series.correlation.shape[1] - 1)
    changes = np.diff(series.rest[:, -100:], axis=1, prepend=np.float32(np.nan))
    drift = nan_mean(changes, 0.0)[:, None]
    size = np.sqrt(nan_mean((changes - drift) ** 2, 0.0))[:, None] + 1e-4
    scores = (changes - drift) / size
    moments = [nan_mean(scores[:, k:] * scores[:, :-k], 0.0) for k in (1, 2, 3)]
    moments += [nan_mean(np.abs(scores), 0.0), nan_mean(scores * np.abs(scores), 0.0)]
    return np.hstack(
        [
            series.shown(series.variogram),
            2 * series.correlation[:, lags],
            2 * np.column_stack(moments),
            squashed(3 * drift / size),
        ]
    )


def _cycle_features(series: Decomposed, seasonal_lags: list[SeasonalLags]) -> np.ndarray:
    features = [series.shown(series.amplitudes), 3 * series.recovery]
    features.append(squashed(series.recovery * np.sqrt(series.length)))
    for lags, period in zip(seasonal_lags, series.periods, strict=True):
        features += [
            series.shown(lags.cycle_levels - series.level),
            series.shown(lags.mismatches),
            period > 0,
            np.log(1 + period) / 3,
            np.where(period > 0, np.log(1 + series.length / np.maximum(period, 1)) / 2, 0),
        ]
    return np.hstack(features)
