"""Tests of whether a series has a cycle that its frequency does not give away, or a yearly one."""

from __future__ import annotations

import numpy as np

from forecastle.diagnosis.baseline import Baseline
from forecastle.diagnosis.batch import Batch
from forecastle.matrices import (
    along_rows,
    autocorrelation,
    centred_mean,
    count_observed,
    count_true,
    nan_mean,
    nan_median,
    nan_quantiles,
    shifted,
    zero_filled,
)

_SEARCHED_STEPS = 3000  # bounds the time of the search
_LEAST_CYCLES = 3.5  # a random walk often seems to repeat two or three times
_LEAST_SPARSE_CYCLES = 6  # a few orders can be evenly spaced by luck
_LEAST_PEAKS = 3  # a height that fewer values reach is taken for outliers
_MOST_TESTED_CYCLES = 200  # more would prove cycles that are too faint to matter
_LEAST_RECOVERY = 0.2  # of the autocorrelation, for a period to be tested at all
_CHANCE = 1e-6  # allows for the search over all periods
_LEAST_SHARE = 0.35  # of the variance around the level, which a cycle must explain
_YEAR_BLOCKS = 26  # fortnights, which average out the noise of days
_LEAST_YEAR_SHARE = 0.6  # of the variance of the changes between blocks
MOST_YEARS = 6  # older ones say little about today's season
_YEARS_FOR_SHAPE, YEARS_FOR_WAVE = 1.85, 1.35  # a shape must be seen about twice; a wave needs less


def fold(values: np.ndarray, period: np.ndarray, width: int, most: int) -> np.ndarray:
    """``[series, phase, cycle]``, the latest cycle first, for a ``period`` for each series."""
    length = values.shape[1]
    cycles = np.arange(1, min(int(np.ceil(length / period.min())), most) + 1)
    alike = (period == period[0]).all()
    starts = length - np.rint(cycles * period[: 1 if alike else None, None]).astype(int)
    columns = starts[:, None] + np.arange(width)[:, None]
    columns[(columns < 0) | (columns >= length)] = length
    padded = np.hstack([values, np.full((len(values), 1), np.nan)])
    if alike:
        return padded.take(columns[0], axis=1)
    return along_rows(padded, columns.reshape(len(values), -1)).reshape(columns.shape)


def hidden_periods(batch: Batch, baseline: Baseline) -> np.ndarray:
    """``[series]``: a period in steps, which need not be whole, or 0 where none is proven."""
    rest = (baseline.rest - baseline.line)[:, -_SEARCHED_STEPS:]
    count, found = count_observed(rest), np.zeros(len(rest))
    if count.max() < 20:
        return found
    # Two outliers alone would make a peak at their distance.
    centred = rest - nan_median(rest, 0.0)[:, None]
    capped = _capped(centred, np.full(len(rest), _LEAST_PEAKS))
    correlation = _whitened(
        autocorrelation((capped / (baseline.resolution * 1e3)).astype(np.float32))
    )
    recovery = correlation - np.maximum(np.minimum.accumulate(correlation, axis=1), 0)
    lags = np.arange(correlation.shape[1])
    least = np.where(baseline.sparse, _LEAST_SPARSE_CYCLES, _LEAST_CYCLES)
    recovery[(lags < 2) | (lags > (count / least)[:, None])] = 0
    best = recovery.max(1)
    rows = np.flatnonzero(
        (best > np.maximum(_LEAST_RECOVERY, 4 / np.sqrt(count + 1))) & (count >= 20)
    )
    # The first hill that is nearly the highest, since a period's multiples are periods too.
    high = recovery[rows] >= 0.7 * best[rows, None]
    first = high.argmax(1)[:, None]
    hill = (lags >= first) & (lags <= 1.4 * first)
    period = _refined(correlation[rows], np.where(hill, recovery[rows], 0).argmax(1), count[rows])

    unknown = ~_belongs_to_calendar(batch, period, count[rows])
    rows, period = rows[unknown], period[unknown]
    for width in np.unique(np.rint(period)).astype(int):
        own = np.rint(period) == width
        departures = rest[rows[own]] - centred_mean(rest[rows[own]], width, 0.5)
        departures = _capped(departures, np.maximum(0.75 * count[rows[own]] // width, _LEAST_PEAKS))
        options = np.array([np.full(own.sum(), float(width)), period[own]])
        share, chance = _test(fold(departures, options[0], width, _MOST_TESTED_CYCLES))
        # A whole period is preferred, if it does about as well.
        choice = np.zeros(len(share), int)
        if (odd := np.flatnonzero(options[0] != options[1])).size:
            tested = _test(fold(departures[odd], options[1, odd], width, _MOST_TESTED_CYCLES))
            better = tested[0] > 1.05 * np.abs(share[odd])
            choice[odd[better]] = 1
            share[odd[better]], chance[odd[better]] = (each[better] for each in tested)
        proven = (share > _LEAST_SHARE) & (chance < _CHANCE)
        found[rows[own]] = options[choice, np.arange(len(choice))] * proven
    return found


def may_be_event(batch: Batch, period: np.ndarray) -> np.ndarray:
    """Whether an event could pass for a cycle of this period.

    That is about half a month or whole months. In monthly data it is any period, since the
    weekdays and the moon both beat against the months.
    """
    months = period * batch.step_days / (365.25 / 12)
    nearest = np.where(months < 0.75, 0.5, np.rint(months))
    return (np.abs(months / nearest - 1) < 0.03) | (batch.step_days >= 28) & (period > 0)


def _belongs_to_calendar(batch: Batch, period: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Whether it is about one of the calendar's cycles, or a harmonic of one that is taken out."""
    belongs = np.zeros(len(period), bool)
    for cycle in batch.panel.axis.cycles:
        harmonic = cycle / period
        belongs |= np.abs(harmonic - 1) < 0.08
        if cycle in batch.cycles:
            belongs |= (
                (np.abs(harmonic - np.rint(harmonic)) < 0.05) & (harmonic > 1) & (count > 2 * cycle)
            )
    return belongs


def _capped(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """No larger than the value of this rank, so that a peak counts only if most cycles have it."""
    sizes = np.sort(-np.abs(values), axis=1)
    limit = -np.take_along_axis(sizes, rank.astype(int)[:, None] - 1, 1)
    return np.clip(values, -limit, limit)


def _whitened(correlation: np.ndarray) -> np.ndarray:
    """The autocorrelation after most of the step-to-step memory is filtered out."""
    rho = 0.8 * correlation[:, 1:2].clip(0, 1)
    padded = np.hstack([correlation[:, 1:2], correlation])
    filtered = (1 + rho**2) * padded[:, 1:-1] - rho * (padded[:, :-2] + padded[:, 2:])
    return filtered / (filtered[:, :1] + 1e-12)


def _refined(correlation: np.ndarray, period: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The peak at ever higher multiples of a period fixes it ever more finely."""
    period, lags = period.astype(float), np.arange(correlation.shape[1])
    for multiple in (2, 4, 8, 16, 32):
        if not (multiple * period <= 0.6 * count).any():
            break
        near = np.abs(lags - multiple * period[:, None]) <= np.maximum(period / 6, 1)[:, None]
        peak = np.where(near, correlation, -1).argmax(1)
        period = np.where(multiple * period <= 0.6 * count, peak / multiple, period)
    return np.maximum(period, 2)


def _test(folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the variance that the phases explain, and the chance of that in mere noise.

    An analysis of variance in which neighbouring phases that move together count as one.
    """
    from scipy.special import fdtrc

    visits = count_observed(folded)
    noise = folded - nan_median(folded, 0.0)[..., None]
    if folded.shape[-1] >= 3:  # one odd cycle, or one outlier, does not disprove the rest
        reach = nan_quantiles(np.abs(noise).reshape(len(noise), -1), [0.9])[..., None]
        limit = np.where(visits[..., None] >= 3, 2 * reach, np.inf)
        folded = folded - noise + np.clip(noise, -limit, limit)
    profile = nan_mean(folded, 0.0)
    noise = zero_filled(folded - profile[..., None])
    phases = count_true(visits > 0)
    cycles = visits.sum(-1) / np.maximum(phases, 1)
    profile -= (profile * visits).sum(-1, keepdims=True) / np.maximum(
        visits.sum(-1, keepdims=True), 1
    )
    energy = np.einsum("spc,spc->s", noise, noise) + 1e-300
    between = (visits * profile**2).sum(-1) / np.maximum(phases - 1, 1)
    ratio = between / (energy / np.maximum(visits.sum(-1) - phases, 1) + 1e-12 * between)
    memory = np.abs(np.einsum("spc,spc->s", noise[:, 1:], noise[:, :-1]) / energy)
    freedom = np.maximum((phases - 1) * (1 - memory) / (1 + memory), 1.5)
    share = (ratio - 1) / (ratio - 1 + cycles + 1e-9)
    return share, np.nan_to_num(
        fdtrc(freedom, freedom * np.maximum(cycles - 1, 1e-3), ratio), nan=1
    )


def yearly_evidence(batch: Batch, baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """``[series]``: whether the years repeat each other, and whether one smooth wave fits them.

    Both look at the changes from fortnight to fortnight, which in a random walk are noise.
    """
    width = round(batch.year)
    size, year = max(width // _YEAR_BLOCKS, 1), np.full(len(baseline.rest), batch.year)
    folded = fold(baseline.rest, year, width // size * size, MOST_YEARS)
    folded = folded.transpose(0, 2, 1)[:, ::-1]  # [series, year, phase], the oldest first
    blocks = nan_median(folded.reshape(*folded.shape[:2], -1, size))
    changes = np.diff(blocks.reshape(len(blocks), -1), axis=1, prepend=np.nan)
    years, repeats = count_observed(changes) / blocks.shape[-1], np.zeros(len(blocks), bool)
    changes -= nan_mean(changes, 0.0)[:, None]
    # Years whose larger changes do not even agree in direction are spared the test.
    products = zero_filled(changes * shifted(changes, blocks.shape[-1]))
    agree = np.copysign(np.sqrt(np.abs(products)), products).sum(1) > 0
    if (rows := np.flatnonzero(agree & (years >= _YEARS_FOR_SHAPE))).size:
        share, chance = _test(changes.reshape(blocks.shape)[rows].transpose(0, 2, 1))
        repeats[rows] = (share > _LEAST_YEAR_SHARE) & (chance < 10 * _CHANCE)
    return repeats, ~repeats & (years >= YEARS_FOR_WAVE) & _is_wave(changes, blocks.shape[-1])


def _is_wave(changes: np.ndarray, period: int) -> np.ndarray:
    """An F test of a sine wave, against a trend that may bend."""
    from scipy.special import fdtrc

    angle = 2 * np.pi * np.arange(changes.shape[1]) / period
    waves = np.column_stack([np.sin(angle), np.cos(angle), np.ones_like(angle), angle])
    seen, known = ~np.isnan(changes), zero_filled(changes)
    moments, squares = known @ waves, (waves[:, :, None] * waves[:, None]).reshape(-1, 16)
    gram = (seen @ squares).reshape(-1, 4, 4) + 1e-9 * np.eye(4)
    slopes, bend = (np.linalg.solve(gram[:, k:, k:], moments[:, k:, None])[..., 0] for k in (0, 2))
    explained = (slopes * moments).sum(1) - (bend * moments[:, 2:]).sum(1)
    left = known - slopes @ waves.T * seen
    energy, freedom = (left**2).sum(1) + 1e-300, np.maximum(seen.sum(1) - 4, 1)
    # Changes of noise alternate, and so hardly disturb a slow wave; changes that persist do.
    memory = ((left[:, 1:] * left[:, :-1]).sum(1) / energy).clip(-0.4, 0.95)
    ratio = explained / 2 / (energy / freedom * (1 + memory) / (1 - memory))
    return (fdtrc(2, freedom, ratio) < 100 * _CHANCE) & (explained > 0.5 * energy)
