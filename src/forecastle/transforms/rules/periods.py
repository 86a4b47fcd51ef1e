"""Tests of whether a series has a cycle that its frequency does not give away, or a yearly one."""

from __future__ import annotations

import numpy as np

from forecastle.core.clocks import MEAN_MONTH, SHORTEST_MONTH
from forecastle.core.nanops import (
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
from forecastle.transforms.batch import Batch
from forecastle.transforms.rules.baseline import Baseline

_SEARCHED_STEPS = 3000  # bounds the time of the search
_MIN_CYCLES = 3.5  # a random walk often seems to repeat two or three times
_MIN_SPARSE_CYCLES = 6  # a few orders can be evenly spaced by luck
_MIN_PEAKS = 3  # a height that fewer values reach is taken for outliers
_MAX_TESTED_CYCLES = 200  # more would prove cycles that are too faint to matter
_MIN_RECOVERY = 0.2  # of the autocorrelation, for a period to be tested at all
_CHANCE = 1e-6  # allows for the search over all periods
_MIN_SHARE = 0.35  # of the variance around the level, which a cycle must explain
_YEAR_BLOCKS = 26  # fortnights, which average out the noise of days
_MIN_YEAR_SHARE = 0.6  # of the variance of the changes between blocks
MAX_YEARS = 6  # older ones say little about today's season
_YEARS_FOR_SHAPE, YEARS_FOR_WAVE = 1.85, 1.35  # a shape must be seen about twice; a wave needs less
_MIN_STEPS = 20  # in fewer, no cycle can be proven
_RECOVERY_ERRORS = 4  # standard errors of an autocorrelation of noise
_WHITENING = 0.8  # full differencing would bury a long smooth cycle in the noise
_NEARLY_HIGHEST, _HILL_WIDTH = 0.7, 1.4  # of the best recovery; and of the lag, short of its double
_LONGEST_LAG = 0.6  # of the history; beyond it, a correlation rests on few pairs
_PEAK_MARGIN = 1 / 6  # of a period, within which a multiple's peak is looked for
_CYCLES_WITH_PEAK = 0.75  # a peak that fewer have is cut off
_WHOLE_BONUS = 1.05  # on the share of the variance
_NEAR_MONTHS, _NEAR_CYCLE, _NEAR_HARMONIC = 0.03, 0.08, 0.05  # about how far an estimate may be off
_MIN_FREEDOM = 1.5  # even the smoothest cycle has a size and a phase
_YEAR_CHANCE, _WAVE_CHANCE = 1e-5, 1e-4  # no search over periods precedes these tests
_MIN_WAVE = 0.5  # the variance that a wave explains, over what it leaves
_MEMORY_RANGE = (-0.4, 0.95)  # beyond it, the correction for memory would decide the test alone
_MIN_AGREEMENT = 0.2  # from -1 to 1; years that pass the test have about twice as much


def fold(values: np.ndarray, period: np.ndarray, width: int, most: int) -> np.ndarray:
    """``[series, phase, cycle]``, the latest cycle first, for a ``period`` for each series."""
    length = values.shape[1]
    cycles = np.arange(1, min(int(np.ceil(length / period.min())), most) + 1)
    alike = (period == period[0]).all()
    starts = length - np.rint(cycles * period[: 1 if alike else None, None]).astype(int)
    columns = starts[:, None] + np.arange(width)[:, None]
    columns[(columns < 0) | (columns >= length)] = length
    padded = np.hstack([values, np.full((len(values), 1), np.nan, values.dtype)])
    if alike:
        return padded.take(columns[0], axis=1)
    return along_rows(padded, columns.reshape(len(values), -1)).reshape(columns.shape)


def hidden_periods(batch: Batch, baseline: Baseline) -> np.ndarray:
    """``[series]``: a period in steps, which need not be whole, or 0 where none is proven."""
    rest = baseline.in_single_precision((baseline.rest - baseline.line)[:, -_SEARCHED_STEPS:])
    count, found = count_observed(rest), np.zeros(len(rest))
    if count.max() < _MIN_STEPS:
        return found
    # Two outliers alone would make a peak at their distance.
    capped = _capped(rest, np.full(len(rest), _MIN_PEAKS))
    # Each peak that is refined has a margin around it.
    most_lag = int(count.max() * (_LONGEST_LAG + _PEAK_MARGIN / _MIN_CYCLES)) + 3
    correlation = _whitened(autocorrelation(capped, min(most_lag, rest.shape[1])))
    recovery = correlation - np.maximum(np.minimum.accumulate(correlation, axis=1), 0)
    lags = np.arange(correlation.shape[1])
    least = np.where(baseline.sparse, _MIN_SPARSE_CYCLES, _MIN_CYCLES)
    recovery[(lags < 2) | (lags > (count / least)[:, None])] = 0
    best = recovery.max(1)
    needed = np.maximum(_MIN_RECOVERY, _RECOVERY_ERRORS / np.sqrt(count + 1))
    rows = np.flatnonzero((best > needed) & (count >= _MIN_STEPS))
    # The first hill that is nearly the highest, since a period's multiples are periods too.
    high = recovery[rows] >= _NEARLY_HIGHEST * best[rows, None]
    first = high.argmax(1)[:, None]
    hill = (lags >= first) & (lags <= _HILL_WIDTH * first)
    period = _refined(correlation[rows], np.where(hill, recovery[rows], 0).argmax(1), count[rows])

    unknown = ~_belongs_to_calendar(batch, period, count[rows])
    rows, period = rows[unknown], period[unknown]
    for width in np.unique(np.rint(period)).astype(int):
        own = np.rint(period) == width
        departures = rest[rows[own]]
        departures -= centred_mean(departures, width, 0.5)
        peaks = np.maximum(_CYCLES_WITH_PEAK * count[rows[own]] // width, _MIN_PEAKS)
        departures = _capped(departures, peaks)
        options = np.array([np.full(own.sum(), float(width)), period[own]])
        share, chance = _test(fold(departures, options[0], width, _MAX_TESTED_CYCLES))
        # A whole period is preferred, if it does about as well.
        choice = np.zeros(len(share), int)
        if (odd := np.flatnonzero(options[0] != options[1])).size:
            tested = _test(fold(departures[odd], options[1, odd], width, _MAX_TESTED_CYCLES))
            better = tested[0] > _WHOLE_BONUS * np.abs(share[odd])
            choice[odd[better]] = 1
            share[odd[better]], chance[odd[better]] = (each[better] for each in tested)
        proven = (share > _MIN_SHARE) & (chance < _CHANCE)
        found[rows[own]] = options[choice, np.arange(len(choice))] * proven
    return found


def may_be_event(batch: Batch, period: np.ndarray) -> np.ndarray:
    """Whether an event could pass for a cycle of this period.

    That is about half a month or whole months. In monthly data it is any period, since the
    weekdays and the moon both beat against the months.
    """
    months = period * batch.step_days / MEAN_MONTH
    nearest = np.where(months < 0.75, 0.5, np.rint(months))
    in_months = (batch.step_days >= SHORTEST_MONTH) & (period > 0)
    return (np.abs(months / nearest - 1) < _NEAR_MONTHS) | in_months


def _belongs_to_calendar(batch: Batch, period: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Whether it is about one of the calendar's cycles, or a harmonic of one that is taken out."""
    belongs = np.zeros(len(period), bool)
    for cycle in batch.panel.axis.cycles:
        harmonic = cycle / period
        belongs |= np.abs(harmonic - 1) < _NEAR_CYCLE
        if cycle in batch.cycles:
            whole = np.abs(harmonic - np.rint(harmonic)) < _NEAR_HARMONIC
            belongs |= whole & (harmonic > 1) & (count > 2 * cycle)
    return belongs


def _capped(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """No larger than the value of this rank, so that a peak counts only if most cycles have it."""
    sizes = -np.abs(values)
    sizes.sort(axis=1)
    limit = -along_rows(sizes, rank.astype(int)[:, None] - 1)
    return np.minimum(np.maximum(values, -limit), limit)


def _whitened(correlation: np.ndarray) -> np.ndarray:
    """The autocorrelation after most of the step-to-step memory is filtered out."""
    rho = _WHITENING * correlation[:, 1:2].clip(0, 1)
    padded = np.hstack([correlation[:, 1:2], correlation])
    filtered = (1 + rho**2) * padded[:, 1:-1] - rho * (padded[:, :-2] + padded[:, 2:])
    return filtered / (filtered[:, :1] + 1e-12)


def _refined(correlation: np.ndarray, period: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The peak at ever higher multiples of a period fixes it ever more finely."""
    period = period.astype(float)
    for multiple in (2, 4, 8, 16, 32):
        if not (rows := np.flatnonzero(multiple * period <= _LONGEST_LAG * count)).size:
            break
        due = multiple * period[rows, None]
        margin = np.maximum(_PEAK_MARGIN * period[rows, None], 1)
        lags = np.ceil(due - margin).astype(int) + np.arange(2 * int(margin.max()) + 2)
        near = (lags <= due + margin) & (lags < correlation.shape[1])
        heights = np.where(near, correlation[rows[:, None], lags * near], -1)
        period[rows] = (lags[:, 0] + heights.argmax(1)) / multiple
    return np.maximum(period, 2)


def _test(folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the variance that the phases explain, and the chance of that in mere noise.

    An analysis of variance in which neighbouring phases that move together count as one.
    """
    visits = count_observed(folded)
    noise = folded - nan_median(folded, 0.0)[..., None].astype(folded.dtype)
    if folded.shape[-1] >= 3:  # one odd cycle, or one outlier, does not disprove the rest
        reach = nan_quantiles(np.abs(noise).reshape(len(noise), -1), [0.9])[..., None]
        limit = np.where(visits[..., None] >= 3, 2 * reach, np.inf).astype(folded.dtype)
        folded = folded - noise + np.minimum(np.maximum(noise, -limit), limit)
    profile = nan_mean(folded, 0.0).astype(folded.dtype)
    noise = zero_filled(folded - profile[..., None])
    phases = count_true(visits > 0)
    cycles = visits.sum(-1) / np.maximum(phases, 1)
    profile -= (profile * visits).sum(-1, keepdims=True) / np.maximum(
        visits.sum(-1, keepdims=True), 1
    )
    energy = np.einsum("spc,spc->s", noise, noise).astype(float) + 1e-300
    between = (visits * profile**2).sum(-1) / np.maximum(phases - 1, 1)
    ratio = between / (energy / np.maximum(visits.sum(-1) - phases, 1) + 1e-12 * between)
    memory = np.abs(np.einsum("spc,spc->s", noise[:, 1:], noise[:, :-1]) / energy)
    freedom = np.maximum((phases - 1) * (1 - memory) / (1 + memory), _MIN_FREEDOM)
    share = (ratio - 1) / (ratio - 1 + cycles + 1e-9)
    if not (share > _MIN_SHARE).any():  # nothing can pass, so SciPy need not be loaded
        return share, np.ones_like(share)
    from scipy.special import fdtrc

    return share, np.nan_to_num(
        fdtrc(freedom, freedom * np.maximum(cycles - 1, 1e-3), ratio), nan=1
    )


def yearly_evidence(batch: Batch, baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """``[series]``: whether the years repeat each other, and whether one smooth wave fits them.

    Both look at the changes from fortnight to fortnight, which in a random walk are noise.
    """
    width = round(batch.year)
    size, year = max(width // _YEAR_BLOCKS, 1), np.full(len(baseline.rest), batch.year)
    folded = fold(baseline.rest, year, width // size * size, MAX_YEARS)
    folded = folded.transpose(0, 2, 1)[:, ::-1]  # [series, year, phase], the oldest first
    blocks = nan_median(folded.reshape(*folded.shape[:2], -1, size))
    changes = np.diff(blocks.reshape(len(blocks), -1), axis=1, prepend=np.nan)
    years, repeats = count_observed(changes) / blocks.shape[-1], np.zeros(len(blocks), bool)
    changes -= nan_mean(changes, 0.0)[:, None]
    # Years whose larger changes hardly agree in direction are spared the test.
    products = zero_filled(changes * shifted(changes, blocks.shape[-1]))
    sizes = np.sqrt(np.abs(products))
    agree = np.copysign(sizes, products).sum(1) > _MIN_AGREEMENT * sizes.sum(1)
    if (rows := np.flatnonzero(agree & (years >= _YEARS_FOR_SHAPE))).size:
        share, chance = _test(changes.reshape(blocks.shape)[rows].transpose(0, 2, 1))
        repeats[rows] = (share > _MIN_YEAR_SHARE) & (chance < _YEAR_CHANCE)
    return repeats, ~repeats & (years >= YEARS_FOR_WAVE) & _is_wave(changes, blocks.shape[-1])


def _is_wave(changes: np.ndarray, period: int) -> np.ndarray:
    """An F test of a sine wave, against a trend that may bend."""
    angle = 2 * np.pi * np.arange(changes.shape[1]) / period
    waves = np.column_stack([np.sin(angle), np.cos(angle), np.ones_like(angle), angle])
    seen, known = ~np.isnan(changes), zero_filled(changes)
    moments, squares = known @ waves, (waves[:, :, None] * waves[:, None]).reshape(-1, 16)
    alike = (seen == seen[:1]).all()  # one matrix then serves all series
    gram = (seen[: 1 if alike else None] @ squares).reshape(-1, 4, 4) + 1e-9 * np.eye(4)
    slopes, bend = (
        np.einsum("...jk,...k->...j", np.linalg.inv(gram[:, k:, k:]), moments[:, k:])
        for k in (0, 2)
    )
    explained = (slopes * moments).sum(1) - (bend * moments[:, 2:]).sum(1)
    left = known - slopes @ waves.T * seen
    energy, freedom = (left**2).sum(1) + 1e-300, np.maximum(seen.sum(1) - 4, 1)
    # Changes of noise alternate, and so hardly disturb a slow wave; changes that persist do.
    memory = ((left[:, 1:] * left[:, :-1]).sum(1) / energy).clip(*_MEMORY_RANGE)
    ratio = explained / 2 / (energy / freedom * (1 + memory) / (1 - memory))
    chance = (1 + 2 * ratio.clip(0) / freedom) ** (-freedom / 2)  # exact for two parameters
    return (chance < _WAVE_CHANCE) & (explained > _MIN_WAVE * energy)
