"""Families of synthetic series. Each is a story of how measurements of some kind come about."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from pretraining.components import Parts
from pretraining.frequencies import Frequency

# Without upsets, the 80% interval holds about 73% of real values, and fewer within the day.
_UPSET_SHARES = (0.3, 0.45)


def economic(parts: Parts, frequency: Frequency) -> np.ndarray:
    """Output, prices and visitors: growth that changes slowly, lasting shocks, and a season."""
    year = min(frequency.per_year, 365.25)
    volatility = parts.scale(0.012, 0.2)  # of the log level, over a year
    growth = parts.random.normal(0.025, 0.03) + 0.2 * volatility * parts.random.normal(0.3, 1)
    changes = parts.chance(0.85) * growth / year + volatility / math.sqrt(year) * parts.noise()
    if parts.chance(0.65):
        memory = year * parts.scale(0.5, 8)
        momentum = min(volatility * parts.scale(0.2, 1.6), 0.08)
        changes += momentum / year * parts.reverting(memory)
    if parts.chance(0.25):
        spell = parts.spells(year * parts.scale(3, 20))
        changes += min(volatility, 0.06) / year * parts.shocks(spell[-1] + 1)[spell]
    if parts.chance(0.3):  # fast early growth, which markets outgrow
        fading = np.exp(-parts.time / (parts.length * parts.scale(0.15, 0.8)))
        changes = changes * (0.6 + fading) + parts.scale(0.03, 0.3) / year * fading
    level = np.cumsum(changes) * (parts.scale(0.1, 1) if parts.chance(0.15) else 1)
    if parts.chance(0.3):  # booms that end in a bust
        spell = parts.spells(year * parts.scale(4, 15), 4)
        age = (parts.time - np.searchsorted(spell, spell)) / np.bincount(spell)[spell]
        keep = math.exp(-1 / (year * parts.scale(0.3, 2)))
        booms = age**2 * np.abs(parts.shocks(spell[-1] + 1))[spell]
        level += volatility * parts.scale(1.5, 7) * lfilter([1 - keep], [1, -keep], booms)
    if parts.chance(0.3):
        level += volatility * parts.scale(1, 4) * parts.shifts(parts.scale(0.5, 4))
    if parts.chance(0.35):
        level += volatility * parts.scale(0.4, 2) * parts.smooth(year * parts.scale(0.5, 4))
    noise = volatility * parts.scale(0.08, 1.2 if year == 1 else 2.5) * parts.chance(0.8)
    noise = min(noise, 0.35)
    ripples = noise * parts.noise()
    for period in frequency.cycles[-2:]:
        if parts.chance(0.68 if period == frequency.per_year else 0.3):
            size = min(max(noise, volatility / 4) * parts.scale(0.5, 9), 0.7)
            ripples += size * parts.season(period)
            if parts.chance(0.5):
                echo = parts.echoing(round(period), parts.shocks(), parts.between(0.6, 0.98))
                ripples += size * parts.scale(0.08, 0.5) * echo
    level -= level[0]
    level *= min(1, 6 / (np.ptp(level) + 1e-9))
    # A Box-Cox link: growth lies anywhere between exponential and straight.
    power = parts.between(0.01, 1) if parts.chance(0.75) else 0.01
    trend = np.exp(level.clip(max=0)) * (1 + power * level.clip(min=0)) ** (1 / power)
    return trend * np.exp(ripples) if parts.chance(0.8) else trend + np.median(trend) * ripples


def demand(parts: Parts, frequency: Frequency) -> np.ndarray:
    """Sales and orders: a wandering rate, seasons, promotions and stock-outs, seen as counts."""
    year, length = min(frequency.per_year, 2000), parts.length
    size = parts.scale(0.05, 15) if parts.chance(0.42) else parts.scale(15, 50_000)
    unit = parts.scale(0.012, 0.35) if size > 15 else parts.scale(0.08, 0.6)  # of the log rate
    rate = unit * parts.scale(0.2, 1.5) * parts.reverting(year * parts.scale(0.08, 4))
    rate += unit * parts.scale(0.1, 1) * parts.reverting(parts.scale(0.5, 8))
    if parts.chance(0.5):
        rate += parts.random.normal(0.02, 0.1) * np.minimum(parts.time / year, 15)
    if parts.chance(0.3):
        rate += 2 * unit * parts.shifts(parts.scale(0.5, 4))
    for period in frequency.cycles[-2:]:
        if period != frequency.per_year and parts.chance(0.85):
            rate += min(unit * parts.scale(0.4, 5) + parts.scale(0.005, 0.2), 0.9) * parts.season(
                period
            )
        elif period == frequency.per_year and parts.chance(0.7):
            rate += min(unit * parts.scale(0.25, 3.5), 1.2) * parts.season(period)
    if 20 < frequency.per_year < 400 and parts.chance(0.55):
        height = min(unit * parts.scale(1.5, 9) + parts.scale(0.01, 0.3), 1.2)
        rate += height * parts.anniversaries(frequency.per_year)
    if 20 < frequency.per_year < 400 and parts.chance(0.25):
        period = year / 12 if parts.chance(0.65) else max(round(year / 26), 2)
        rate += unit * parts.scale(0.3, 1.5) * parts.repeat(parts.shape(30), period)
    if parts.chance(0.3):
        duration = parts.scale(0.2, max(year / 30, 0.5))
        running = parts.episodes(length * parts.scale(0.02, 0.3) / (1 + duration), duration)
        lift = running * parts.scale(0.2, 1.6) * np.exp(0.4 * parts.smooth(2 + duration))
        # Customers who stocked up stay away afterwards.
        rate += lift - parts.chance(0.4) * 0.3 * np.roll(lift, 1) * (1 - running)
    rate += unit * parts.scale(0.15, 1.2) * parts.noise()
    expected = size * np.exp((rate - rate.mean()).clip(-8, 5)) * _availability(parts, frequency)
    if size < 30 and parts.chance(0.7):
        dispersion = parts.scale(0.7, 15)
        expected *= parts.random.gamma(dispersion, 1 / dispersion, length)
    counts = parts.random.poisson(expected).astype(float)
    if size < 2 and parts.chance(0.25):  # lumpy orders
        counts = np.ceil(counts * parts.scale(1, 30) * np.exp(0.6 * parts.shocks().clip(-4, 4)))
    return counts


def _availability(parts: Parts, frequency: Frequency) -> np.ndarray:
    """The share of demand that can be met: closing days, stock-outs, launches and phase-outs."""
    share, length = np.ones(parts.length), parts.length
    if frequency.cycles and parts.chance(0.12):
        period = frequency.cycles[0 if parts.chance(0.75) else -1]
        closed = max(period * parts.between(0.1, 0.3 if period < 8 else 0.7), 1)
        share *= (parts.time + parts.random.integers(round(period))) % period >= closed
    if parts.chance(0.15):
        share *= 1 - parts.episodes(parts.scale(1, 12), parts.scale(0.3, max(length / 30, 1)))
    if parts.chance(0.1):
        age = parts.time - parts.between(0, 0.6) * length
        share *= -np.expm1(-age.clip(min=0) / parts.scale(0.5, max(length / 8, 1)))
    if parts.chance(0.12):
        age = parts.time - parts.between(0, 1) * length
        share *= np.exp(-age.clip(min=0) / parts.scale(max(length / 30, 1), length))
    return share


def sensor(parts: Parts, frequency: Frequency) -> np.ndarray:
    """Weather, machines and the environment: disturbances of several durations, and cycles."""
    length = parts.length
    values = parts.scale(0.05, 1.2) * parts.noise()
    values += parts.scale(0.3, 1.5) * parts.reverting(parts.scale(0.7, max(length / 60, 6)))
    if parts.chance(0.8):
        values += parts.scale(0.25, 2) * parts.reverting(parts.scale(5, 2 * length + 5))
    if parts.chance(0.35):
        values += parts.scale(0.3, 2) * parts.smooth(parts.scale(3, length / 2 + 3))
    if parts.chance(0.3):
        values += parts.scale(1, 4) * parts.shifts(parts.scale(1, 12))
    if parts.chance(0.25):
        spells = parts.episodes(parts.scale(1, 15), parts.scale(1, max(length / 40, 2)))
        values += parts.random.normal(0, 3) * spells
    if parts.chance(0.12):
        values += parts.random.normal(0, 3) * parts.time / length
    if parts.chance(0.3):  # fronts of weather, which pass without a kink
        values += parts.scale(0.5, 2) * parts.smooth(
            max(frequency.per_year / 365 * parts.scale(1, 5), 1)
        )
    for period in frequency.cycles[-2:]:
        natural = period == frequency.per_year or abs(period * 365.25 - frequency.per_year) < 1
        if parts.chance(0.8 if natural else 0.35):
            size = parts.scale(0.3, 4) if natural else parts.scale(0.15, 1.2)
            season = parts.season(period)
            if period == frequency.per_year and parts.chance(0.5):
                turn = parts.time / period + parts.random.random()
                season = 0.25 * season + 1.4 * np.cos(2 * np.pi * turn)
            if natural and frequency.subdaily and parts.chance(0.6):
                season *= 1 + parts.between(0.1, 0.6) * parts.reverting(
                    period * parts.scale(0.5, 8)
                )
                echo = parts.reverting(period * parts.scale(0.02, 0.2))
                season += parts.scale(0.15, 0.8) * parts.echoing(
                    round(period), echo, parts.between(0.5, 0.97)
                )
            values += size * season
    if parts.chance(0.08):
        values += parts.scale(0.5, 3) * parts.season(round(parts.scale(3, length / 3 + 3)))
    return _measured(parts, values)


def activity(parts: Parts, frequency: Frequency) -> np.ndarray:
    """Load, traffic and calls within the day: working days, weekends and the odd holiday."""
    day = round(frequency.per_year / 365.25)
    day = day if day <= 1440 else round(frequency.cycles[-2])
    number, phase = np.divmod(parts.time + parts.random.integers(7 * day), day)
    days = number[-1] + 1
    working = parts.shape(day)
    resting = working * parts.between(0, 1) + parts.scale(0.1, 0.8) * parts.shape(day)
    resting -= resting.min() - working.min() + parts.between(-0.1, 0.5)
    off = (np.arange(days) % 7 >= parts.random.choice([5, 5, 5, 5, 6, 7, 7])) * 1.0
    off[parts.random.random(days) < parts.chance(0.5) * 0.03] = 1
    off[5::7] *= parts.between(0.5, 1)
    values = working[phase] + off[number] * (resting - working)[phase]
    if parts.chance(0.5):
        values += parts.scale(0.03, 0.4) * parts.season(7 * day)
    calm = parts.scale(0.02, 0.7)  # how far days depart from the usual
    values -= values.min() * parts.between(0.3, 1)
    busy = parts.reverting(parts.scale(0.4, 15), days)[number]
    values *= np.exp(calm * parts.scale(0.15, 0.8) * busy.clip(-4, 4))
    disturbance = parts.scale(0.3, 1.3) * parts.reverting(day * parts.scale(0.03, 1))
    disturbance += parts.scale(0.1, 1) * parts.noise()
    if parts.chance(0.6):
        echo = parts.reverting(day * parts.scale(0.03, 0.3))
        disturbance += parts.scale(0.3, 1.5) * parts.echoing(day, echo, parts.between(0.5, 0.98))
    if parts.chance(0.6):
        disturbance *= 0.3 + np.abs(values) / (np.abs(values).mean() + 1e-9) * 0.7
    values += calm * (disturbance + parts.scale(0.2, 2) * parts.reverting(day * parts.scale(2, 90)))
    if parts.chance(0.2):
        values += parts.random.normal(0, 0.03) * parts.time / day * min(1, 40 / days)
    if parts.chance(0.2):
        values += parts.scale(0.3, 1.5) * parts.shifts(parts.scale(0.5, 5))
    if parts.chance(0.2):
        bursts = np.abs(parts.spikes(days * parts.scale(0.05, 1))) ** 2
        values += lfilter([1.0], [1.0, -math.exp(-1 / (day * parts.scale(0.01, 0.1)))], bursts)
    if parts.chance(0.25):  # weather that holds for days, and scales everything
        spells = parts.reverting(day * parts.scale(0.3, 3))
        values = (values - values.min()) * np.exp(parts.scale(0.1, 0.5) * spells.clip(-4, 4))
    if parts.chance(0.12):  # sunshine
        sun = np.cos(2 * np.pi * phase / day) + parts.between(-0.3, 0.3)
        clouds = parts.reverting(day * parts.scale(0.1, 2)) + 0.3 * parts.shocks()
        return sun.clip(min=0) * (1.2 + np.tanh(parts.scale(0.3, 2) * clouds + 0.7))
    return _measured(parts, values)


def regimes(parts: Parts, frequency: Frequency) -> np.ndarray:
    """Systems that switch between states, at random or by a timetable, and queues that refill."""
    length, kind = parts.length, parts.random.random()
    duration = parts.scale(2, max(length / 6, 4))
    if kind < 0.45:  # a timetable, which is kept more or less
        period = round(parts.scale(6, max(length / 3, 8)))
        if frequency.cycles and parts.chance(0.6):
            period = round(parts.random.choice(frequency.cycles[-2:]))
        pattern = Parts(parts.random, period)
        spell = pattern.spells(max(period / parts.scale(2, 20), 1), parts.scale(1, 5))
        heights = parts.random.standard_normal(spell[-1] + 1)
        heights = np.sign(heights) if parts.chance(0.5) else heights
        plan = heights[spell] + parts.scale(0.03, 0.7) * pattern.shape(period)
        slip = parts.chance(0.5) * period * parts.scale(0.002, 0.04) * parts.smooth(period)
        values = plan[np.rint(parts.time + slip).astype(int) % period]
        values[parts.episodes(parts.scale(0.3, 6), period * parts.scale(0.05, 1)) > 0] = plan.min()
    elif kind < 0.85:
        spell = parts.spells(duration, parts.scale(0.6, 40))
        heights = parts.random.standard_normal(spell[-1] + 1)
        if parts.chance(0.6):
            heights = np.resize(heights[: parts.random.integers(2, 5)], len(heights))
        elif parts.chance(0.5):
            heights = heights.cumsum()
        values = heights[spell]
    else:
        spell = parts.spells(duration + 2, parts.scale(2, 300))
        values = (parts.time - np.searchsorted(spell, spell)) / duration * parts.random.normal(0, 3)
    if parts.chance(0.4):
        keep = math.exp(-1 / parts.scale(0.5, duration / 4 + 1))
        values = lfilter([1 - keep], [1, -keep], values - values[0]) + values[0]
    if parts.chance(0.9):
        noise = parts.noise() + parts.scale(0.2, 2) * parts.reverting(parts.scale(1, 60))
        if parts.chance(0.6):
            noise *= 0.1 + (values - values.min()) / (values.std() + 0.1)
        values = values + parts.scale(0.01, 0.4) * noise
    return values - values.min() * parts.between(0.5, 1.5)


def pipeline(parts: Parts, frequency: Frequency) -> np.ndarray:
    """Work in progress: jobs arrive by a timetable, stay a while, and pile up during a stoppage."""
    length, time = parts.length, parts.time
    usable = [cycle for cycle in frequency.cycles if 6 < cycle < length / 1.5]
    period = usable[-1 if parts.chance(0.7) else 0] if usable else parts.scale(8, length / 3 + 9)
    phase = (time / period + parts.random.random()) % 1
    active = phase < parts.between(0.5, 0.95) if parts.chance(0.7) else np.ones(length, bool)
    wander = parts.scale(0.05, 0.5) * parts.reverting(period * parts.scale(0.03, 1.5))
    wander += parts.scale(0.03, 0.3) * parts.smooth(period * parts.scale(1, 15))
    rate = np.exp((parts.scale(0.1, 0.8) * parts.season(period) + wander).clip(-5, 3)) * active
    stay = max(period * parts.scale(0.01, 0.25), 1)
    arrivals = parts.random.poisson(rate * parts.scale(4, 300) / stay).astype(float)
    if parts.chance(0.6):
        count = length / period * parts.scale(0.15, 2)
        stopped = parts.episodes(count, stay * parts.scale(0.4, 2)) > 0
        released = np.maximum.accumulate(np.where(stopped, 0, arrivals.cumsum()))
        arrivals = np.diff(released, prepend=0)
    if parts.chance(0.15):  # a count that starts again with each cycle
        total = arrivals.cumsum()
        return total - np.maximum.accumulate(np.where(np.diff(phase, prepend=1) < 0, total, 0))
    keep = math.exp(-1 / (stay * parts.scale(0.05, 1)))
    total = lfilter([1 - keep], [1, -keep], arrivals).cumsum()
    values = total - np.append(np.zeros(round(stay)), total)[:length]
    return np.rint(values) if parts.chance(0.5) else np.where(values < 0.05, 0, values)


def sarima(parts: Parts, frequency: Frequency) -> np.ndarray:
    """A seasonal ARIMA process with random stable poles, under a slow envelope."""
    poles = [parts.between(-0.5, 0.98) + 0j for _ in range(parts.random.integers(0, 3))]
    if parts.chance(0.45):
        pole = (1 - parts.scale(0.01, 0.5)) * np.exp(2j * np.pi / parts.scale(3, 60))
        poles += [pole, pole.conjugate()]
    memory = [1.0, parts.between(-0.8, 0.8) * parts.chance(0.6)]
    values = lfilter(memory, np.atleast_1d(np.poly(poles)).real, parts.noise())
    for period in frequency.cycles[-2:]:
        if period < parts.length and parts.chance(0.55):
            echo = parts.echoing(round(period), values, 1 - parts.scale(0.003, 0.6))
            values = echo + parts.chance(0.6) * parts.scale(0.1, 1) * parts.shocks() * values.std()
    values /= values.std() + 1e-9
    if parts.chance(0.45):
        walk = np.cumsum(values if parts.chance(0.3) else parts.shocks())
        values += parts.scale(0.03, 2) * walk
    if parts.chance(0.3):
        values *= np.exp(0.4 * parts.smooth(parts.length * parts.scale(0.1, 1)))
    return _measured(parts, values)


def waves(parts: Parts, frequency: Frequency) -> np.ndarray:
    """Sums and products of cycles that no calendar knows, smooth curves and lines."""
    length, values = parts.length, np.zeros(parts.length)
    for _ in range(parts.random.integers(1, 4)):
        kind, period = parts.random.random(), parts.scale(2.5, max(length / 2, 4))
        if kind < 0.3:
            part = np.sin(2 * np.pi * (parts.time / period + parts.random.random()))
        elif kind < 0.65:
            part = parts.season(round(period))
        elif kind < 0.8:
            part = parts.smooth(period)
        else:
            part = parts.random.normal(0, 4) * parts.time / length
        values = values * (1 + 0.3 * part) if values.any() and parts.chance(0.25) else values + part
    return _measured(parts, values + parts.scale(0.01, 1) * parts.noise())


def curve(parts: Parts, frequency: Frequency) -> np.ndarray:
    """Adoption, epidemics and life cycles, as a rate or as a running total."""
    rate = np.full(parts.length, parts.scale(1e-4, 0.3))
    for _ in range(parts.random.integers(1, 4)):
        age = (parts.time / parts.length - parts.between(0.1, 1.3)) / parts.scale(0.03, 0.4)
        rate += parts.scale(0.2, 1) / np.cosh(np.where(age > 0, age * parts.between(0.2, 1), age))
    rate *= np.exp(parts.scale(0.02, 0.3) * (parts.noise() + parts.reverting(5)).clip(-8, 8))
    counts = parts.random.poisson(rate * parts.scale(2, 10_000)).astype(float)
    return counts.cumsum() if parts.chance(0.55) else counts


def _measured(parts: Parts, values: np.ndarray) -> np.ndarray:
    """A signal as an instrument reports it: skewed, floored, capped, offset or counted."""
    values, kind = (values - values.mean()) / (values.std() + 1e-9), parts.random.random()
    if kind < 0.3:
        values = np.exp(parts.scale(0.1, 0.9) * values.clip(-6, 6))
    elif kind < 0.42:
        values = (values + parts.between(-0.8, 1.8)).clip(min=0)
    elif kind < 0.46:
        values = (values + 1.5).clip(0, parts.between(1.5, 3.5))
    elif kind < 0.62:
        values = values * parts.random.choice([-1, 1]) + parts.random.normal(0, 1.5)
    else:
        values = values + parts.scale(2, 30)
    if values.min() >= 0 and parts.chance(0.12):
        return parts.random.poisson(values * parts.scale(0.3, 200)).astype(float)
    return np.rint(values * parts.scale(2, 100)) if parts.chance(0.15) else values


FAMILIES: dict[str, Callable[[Parts, Frequency], np.ndarray]] = {
    each.__name__: each
    for each in (economic, demand, sensor, activity, regimes, pipeline, sarima, waves, curve)
}


def _upset(parts: Parts, values: np.ndarray) -> np.ndarray:
    """Changes of regime that the family's own story lacks, since no story fits a real series."""
    length, usual = parts.length, np.median(values)
    spell = parts.spells(length / parts.scale(1, 10), parts.scale(0.6, 2))
    swing = np.exp(parts.scale(0.1, 0.5) * parts.random.standard_normal(spell[-1] + 1))[spell]
    if values.min() >= 0 and (values == 0).mean() > 0.1:
        changed = values * swing
    else:
        lag = int(parts.scale(1, length / 4 + 1))
        move = np.abs(values[lag:] - values[:-lag]).mean()
        shift = parts.shocks(spell[-1] + 1)[spell] * parts.chance(0.6)
        level = lfilter([0.5 / lag], [1, 0.5 / lag - 1], values - values[0]) + values[0]
        changed = level + (values - level) * swing + move * parts.scale(0.3, 1.5) * shift
        changed = changed.clip(min=min(values.min(), usual / 10)) if values.min() >= 0 else changed
    return np.rint(changed) if (values == np.rint(values)).all() else changed


def draw_series(random: np.random.Generator, frequency: Frequency, length: int) -> np.ndarray:
    """A series of a family that is common at this frequency, with the flaws of real records."""
    names, shares = zip(*frequency.families.items(), strict=True)
    name = names[np.searchsorted(np.cumsum(shares), random.random() * sum(shares))]
    parts = Parts(random, length)
    values = FAMILIES[name](parts, frequency)
    if name not in ("curve", "pipeline") and parts.chance(_UPSET_SHARES[frequency.subdaily]):
        values = _upset(parts, values)
    if parts.chance(0.15):
        size = parts.scale(2, 15) * np.abs(np.diff(values)).mean()
        spoilt = values + size * parts.spikes(parts.scale(0.5, 2 + length / 60))
        values = spoilt.clip(min=0) if values.min() >= 0 else spoilt
    if parts.chance(0.04):  # an outage that was recorded as zeros
        values[parts.episodes(parts.scale(0.5, 5), parts.scale(0.3, length / 50 + 1)) > 0] = 0
    if parts.chance(0.15):
        values[random.random(length) < parts.scale(0.005, 0.25)] = np.nan
    if parts.chance(0.1):
        values[parts.episodes(parts.scale(1, 10), parts.scale(1, length / 30 + 1)) > 0] = np.nan
    return values
