"""Families of synthetic series. Each is a story of how measurements of some kind come about."""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import lfilter

from pretraining.components import Parts
from pretraining.daily_life import calendar_effects
from pretraining.scenes import Scene


def economic(scene: Scene) -> np.ndarray:
    """Output, prices and visitors: growth that changes slowly, lasting shocks, and a season."""
    year = min(scene.frequency.per_year, 365.25)
    volatility = scene.scale(0.012, 0.2)  # of the log level, over a year
    growth = scene.random.normal(0.025, 0.03) + 0.2 * volatility * scene.random.normal(0.3, 1)
    changes = scene.chance(0.85) * growth / year + volatility / math.sqrt(year) * scene.noise()
    if scene.chance(0.65):
        memory = year * scene.scale(0.5, 8)
        momentum = min(volatility * scene.scale(0.2, 1.6), 0.08)
        changes += momentum / year * scene.reverting(memory)
    if scene.chance(0.25):
        spell = scene.spells(year * scene.scale(3, 20))
        changes += min(volatility, 0.06) / year * scene.shocks(spell[-1] + 1)[spell]
    if scene.chance(0.3):  # fast early growth, which markets outgrow
        fading = np.exp(-scene.time / (scene.length * scene.scale(0.15, 0.8)))
        changes = changes * (0.6 + fading) + scene.scale(0.03, 0.3) / year * fading
    level = np.cumsum(changes) * (scene.scale(0.1, 1) if scene.chance(0.15) else 1)
    if scene.chance(0.3):  # booms that end in a bust
        spell = scene.spells(year * scene.scale(4, 15), 4)
        age = (scene.time - np.searchsorted(spell, spell)) / np.bincount(spell)[spell]
        keep = math.exp(-1 / (year * scene.scale(0.3, 2)))
        booms = age**2 * np.abs(scene.shocks(spell[-1] + 1))[spell]
        level += volatility * scene.scale(1.5, 7) * lfilter([1 - keep], [1, -keep], booms)
    if scene.chance(0.3):
        level += volatility * scene.scale(1, 4) * scene.shifts(scene.scale(0.5, 4))
    if scene.chance(0.35):
        level += volatility * scene.scale(0.4, 2) * scene.smooth(year * scene.scale(0.5, 4))
    noise = volatility * scene.scale(0.08, 1.2 if year == 1 else 2.5) * scene.chance(0.8)
    noise = min(noise, 0.35)
    ripples = noise * scene.noise()
    for period in scene.frequency.cycles[-2:]:
        if scene.chance(0.68 if period == scene.frequency.per_year else 0.3):
            size = min(max(noise, volatility / 4) * scene.scale(0.5, 9), 0.7)
            ripples += size * scene.season(period)
            if scene.chance(0.5):
                echo = scene.echoing(round(period), scene.shocks(), scene.between(0.6, 0.98))
                ripples += size * scene.scale(0.08, 0.5) * echo
    if 10 < year < 400 and scene.chance(0.3):
        ripples += calendar_effects(scene, max(noise, volatility / 4))
    level -= level[0]
    level *= min(1, 6 / (np.ptp(level) + 1e-9))
    # A Box-Cox link: growth lies anywhere between exponential and straight.
    power = scene.between(0.01, 1) if scene.chance(0.75) else 0.01
    trend = np.exp(level.clip(max=0)) * (1 + power * level.clip(min=0)) ** (1 / power)
    return trend * np.exp(ripples) if scene.chance(0.8) else trend + np.median(trend) * ripples


def demand(scene: Scene) -> np.ndarray:
    """Sales and orders: a wandering rate, seasons, promotions and stock-outs, seen as counts."""
    year, length = min(scene.frequency.per_year, 2000), scene.length
    size = scene.scale(0.05, 15) if scene.chance(0.42) else scene.scale(15, 50_000)
    unit = scene.scale(0.012, 0.35) if size > 15 else scene.scale(0.08, 0.6)  # of the log rate
    rate = unit * scene.scale(0.2, 1.5) * scene.reverting(year * scene.scale(0.08, 4))
    rate += unit * scene.scale(0.1, 1) * scene.reverting(scene.scale(0.5, 8))
    if scene.chance(0.5):
        rate += scene.random.normal(0.02, 0.1) * np.minimum(scene.time / year, 15)
    if scene.chance(0.3):
        rate += 2 * unit * scene.shifts(scene.scale(0.5, 4))
    for period in scene.frequency.cycles[-2:]:
        if period != scene.frequency.per_year and scene.chance(0.85):
            rate += min(unit * scene.scale(0.4, 5) + scene.scale(0.005, 0.2), 0.9) * scene.season(
                period
            )
        elif period == scene.frequency.per_year and scene.chance(0.7):
            rate += min(unit * scene.scale(0.25, 3.5), 1.2) * scene.season(period)
    if 10 < scene.frequency.per_year < 9000 and scene.chance(0.6):
        rate += calendar_effects(scene, unit)
    if 20 < scene.frequency.per_year < 400 and scene.chance(0.2):
        height = min(unit * scene.scale(1.5, 9) + scene.scale(0.01, 0.3), 1.2)
        rate += height * scene.anniversaries(scene.frequency.per_year)
    if 20 < scene.frequency.per_year < 400 and scene.chance(0.1):
        period = year / 12 if scene.chance(0.65) else max(round(year / 26), 2)
        rate += unit * scene.scale(0.3, 1.5) * scene.repeat(scene.shape(30), period)
    if scene.chance(0.3):
        duration = scene.scale(0.2, max(year / 30, 0.5))
        running = scene.episodes(length * scene.scale(0.02, 0.3) / (1 + duration), duration)
        lift = running * scene.scale(0.2, 1.6) * np.exp(0.4 * scene.smooth(2 + duration))
        scene.known.append(running if scene.chance(0.5) else -lift + 0.1 * running * scene.shocks())
        # Customers who stocked up stay away afterwards.
        rate += lift - scene.chance(0.4) * 0.3 * np.roll(lift, 1) * (1 - running)
    rate += unit * scene.scale(0.15, 1.2) * scene.noise()
    expected = size * np.exp((rate - rate.mean()).clip(-8, 5)) * _availability(scene)
    if size < 30 and scene.chance(0.7):
        dispersion = scene.scale(0.7, 15)
        expected *= scene.random.gamma(dispersion, 1 / dispersion, length)
    counts = scene.random.poisson(expected).astype(float)
    if size < 2 and scene.chance(0.25):  # lumpy orders
        counts = np.ceil(counts * scene.scale(1, 30) * np.exp(0.6 * scene.shocks().clip(-4, 4)))
    return counts


def _availability(scene: Scene) -> np.ndarray:
    """The share of demand that can be met: closing days, stock-outs, launches and phase-outs."""
    share, length = np.ones(scene.length), scene.length
    if scene.frequency.cycles and scene.chance(0.12):
        period = scene.frequency.cycles[0 if scene.chance(0.75) else -1]
        closed = max(period * scene.between(0.1, 0.3 if period < 8 else 0.7), 1)
        share *= (scene.time + scene.random.integers(round(period))) % period >= closed
    if scene.chance(0.15):
        share *= 1 - scene.episodes(scene.scale(1, 12), scene.scale(0.3, max(length / 30, 1)))
    if scene.chance(0.1):
        age = scene.time - scene.between(0, 0.6) * length
        share *= -np.expm1(-age.clip(min=0) / scene.scale(0.5, max(length / 8, 1)))
    if scene.chance(0.12):
        age = scene.time - scene.between(0, 1) * length
        share *= np.exp(-age.clip(min=0) / scene.scale(max(length / 30, 1), length))
    return share


def sensor(scene: Scene) -> np.ndarray:
    """Weather, machines and the environment: disturbances of several durations, and cycles."""
    length = scene.length
    values = scene.scale(0.05, 1.2) * scene.noise()
    values += scene.scale(0.3, 1.5) * scene.reverting(scene.scale(0.7, max(length / 60, 6)))
    if scene.chance(0.8):
        values += scene.scale(0.25, 2) * scene.reverting(scene.scale(5, 2 * length + 5))
    if scene.chance(0.35):
        values += scene.scale(0.3, 2) * scene.smooth(scene.scale(3, length / 2 + 3))
    if scene.chance(0.3):
        values += scene.scale(1, 4) * scene.shifts(scene.scale(1, 12))
    if scene.chance(0.25):
        spells = scene.episodes(scene.scale(1, 15), scene.scale(1, max(length / 40, 2)))
        values += scene.random.normal(0, 3) * spells
    if scene.chance(0.12):
        values += scene.random.normal(0, 3) * scene.time / length
    if scene.chance(0.3):  # fronts of weather, which pass without a kink
        values += scene.scale(0.5, 2) * scene.smooth(
            max(scene.frequency.per_year / 365 * scene.scale(1, 5), 1)
        )
    for period in scene.frequency.cycles[-2:]:
        natural = (
            period == scene.frequency.per_year
            or abs(period * 365.25 - scene.frequency.per_year) < 1
        )
        if scene.chance(0.8 if natural else 0.35):
            size = scene.scale(0.3, 4) if natural else scene.scale(0.15, 1.2)
            season = scene.season(period)
            if period == scene.frequency.per_year and scene.chance(0.5):
                turn = scene.time / period + scene.random.random()
                season = 0.25 * season + 1.4 * np.cos(2 * np.pi * turn)
            if natural and scene.frequency.subdaily and scene.chance(0.6):
                season *= 1 + scene.between(0.1, 0.6) * scene.reverting(
                    period * scene.scale(0.5, 8)
                )
                echo = scene.reverting(period * scene.scale(0.02, 0.2))
                season += scene.scale(0.15, 0.8) * scene.echoing(
                    round(period), echo, scene.between(0.5, 0.97)
                )
            values += size * season
    if scene.chance(0.08):
        values += scene.scale(0.5, 3) * scene.season(round(scene.scale(3, length / 3 + 3)))
    return _measured(scene, values)


def activity(scene: Scene) -> np.ndarray:
    """Load, traffic and calls within the day: working days, weekends and the odd holiday."""
    day = round(scene.frequency.per_year / 365.25)
    day = day if day <= 1440 else round(scene.frequency.cycles[-2])
    number, phase = np.divmod(scene.time + scene.random.integers(7 * day), day)
    days = number[-1] + 1
    working = scene.shape(day)
    resting = working * scene.between(0, 1) + scene.scale(0.1, 0.8) * scene.shape(day)
    resting -= resting.min() - working.min() + scene.between(-0.1, 0.5)
    off = (np.arange(days) % 7 >= scene.random.choice([5, 5, 5, 5, 6, 7, 7])) * 1.0
    off[scene.random.random(days) < scene.chance(0.5) * 0.03] = 1
    off[5::7] *= scene.between(0.5, 1)
    values = working[phase] + off[number] * (resting - working)[phase]
    if scene.chance(0.5):
        values += scene.scale(0.03, 0.4) * scene.season(7 * day)
    calm = scene.scale(0.02, 0.7)  # how far days depart from the usual
    values -= values.min() * scene.between(0.3, 1)
    busy = scene.reverting(scene.scale(0.4, 15), days)[number]
    values *= np.exp(calm * scene.scale(0.15, 0.8) * busy.clip(-4, 4))
    disturbance = scene.scale(0.3, 1.3) * scene.reverting(day * scene.scale(0.03, 1))
    disturbance += scene.scale(0.1, 1) * scene.noise()
    if scene.chance(0.6):
        echo = scene.reverting(day * scene.scale(0.03, 0.3))
        disturbance += scene.scale(0.3, 1.5) * scene.echoing(day, echo, scene.between(0.5, 0.98))
    if scene.chance(0.6):
        disturbance *= 0.3 + np.abs(values) / (np.abs(values).mean() + 1e-9) * 0.7
    values += calm * (disturbance + scene.scale(0.2, 2) * scene.reverting(day * scene.scale(2, 90)))
    if scene.chance(0.2):
        values += scene.random.normal(0, 0.03) * scene.time / day * min(1, 40 / days)
    if scene.chance(0.2):
        values += scene.scale(0.3, 1.5) * scene.shifts(scene.scale(0.5, 5))
    if scene.chance(0.2):
        bursts = np.abs(scene.spikes(days * scene.scale(0.05, 1))) ** 2
        values += lfilter([1.0], [1.0, -math.exp(-1 / (day * scene.scale(0.01, 0.1)))], bursts)
    if scene.chance(0.25):  # weather that holds for days, and scales everything
        spells = scene.reverting(day * scene.scale(0.3, 3))
        values = (values - values.min()) * np.exp(scene.scale(0.1, 0.5) * spells.clip(-4, 4))
    if scene.chance(0.12):  # sunshine
        sun = np.cos(2 * np.pi * phase / day) + scene.between(-0.3, 0.3)
        clouds = scene.reverting(day * scene.scale(0.1, 2)) + 0.3 * scene.shocks()
        return sun.clip(min=0) * (1.2 + np.tanh(scene.scale(0.3, 2) * clouds + 0.7))
    return _measured(scene, values)


def regimes(scene: Scene) -> np.ndarray:
    """Systems that switch between states, at random or by a timetable, and queues that refill."""
    length, kind = scene.length, scene.random.random()
    duration = scene.scale(2, max(length / 6, 4))
    if kind < 0.45:  # a timetable, which is kept more or less
        period = round(scene.scale(6, max(length / 3, 8)))
        if scene.frequency.cycles and scene.chance(0.6):
            period = round(scene.random.choice(scene.frequency.cycles[-2:]))
        pattern = Parts(scene.random, period)
        spell = pattern.spells(max(period / scene.scale(2, 20), 1), scene.scale(1, 5))
        heights = scene.random.standard_normal(spell[-1] + 1)
        heights = np.sign(heights) if scene.chance(0.5) else heights
        plan = heights[spell] + scene.scale(0.03, 0.7) * pattern.shape(period)
        slip = scene.chance(0.5) * period * scene.scale(0.002, 0.04) * scene.smooth(period)
        values = plan[np.rint(scene.time + slip).astype(int) % period]
        values[scene.episodes(scene.scale(0.3, 6), period * scene.scale(0.05, 1)) > 0] = plan.min()
    elif kind < 0.85:
        spell = scene.spells(duration, scene.scale(0.6, 40))
        heights = scene.random.standard_normal(spell[-1] + 1)
        if scene.chance(0.6):
            heights = np.resize(heights[: scene.random.integers(2, 5)], len(heights))
        elif scene.chance(0.5):
            heights = heights.cumsum()
        values = heights[spell]
    else:
        spell = scene.spells(duration + 2, scene.scale(2, 300))
        values = (scene.time - np.searchsorted(spell, spell)) / duration * scene.random.normal(0, 3)
    if scene.chance(0.4):
        keep = math.exp(-1 / scene.scale(0.5, duration / 4 + 1))
        values = lfilter([1 - keep], [1, -keep], values - values[0]) + values[0]
    if scene.chance(0.9):
        noise = scene.noise() + scene.scale(0.2, 2) * scene.reverting(scene.scale(1, 60))
        if scene.chance(0.6):
            noise *= 0.1 + (values - values.min()) / (values.std() + 0.1)
        values = values + scene.scale(0.01, 0.4) * noise
    return values - values.min() * scene.between(0.5, 1.5)


def pipeline(scene: Scene) -> np.ndarray:
    """Work in progress: jobs arrive by a timetable, stay a while, and pile up during a stoppage."""
    length, time = scene.length, scene.time
    usable = [cycle for cycle in scene.frequency.cycles if 6 < cycle < length / 1.5]
    period = usable[-1 if scene.chance(0.7) else 0] if usable else scene.scale(8, length / 3 + 9)
    phase = (time / period + scene.random.random()) % 1
    active = phase < scene.between(0.5, 0.95) if scene.chance(0.7) else np.ones(length, bool)
    wander = scene.scale(0.05, 0.5) * scene.reverting(period * scene.scale(0.03, 1.5))
    wander += scene.scale(0.03, 0.3) * scene.smooth(period * scene.scale(1, 15))
    rate = np.exp((scene.scale(0.1, 0.8) * scene.season(period) + wander).clip(-5, 3)) * active
    stay = max(period * scene.scale(0.01, 0.25), 1)
    arrivals = scene.random.poisson(rate * scene.scale(4, 300) / stay).astype(float)
    if scene.chance(0.6):
        count = length / period * scene.scale(0.15, 2)
        stopped = scene.episodes(count, stay * scene.scale(0.4, 2)) > 0
        released = np.maximum.accumulate(np.where(stopped, 0, arrivals.cumsum()))
        arrivals = np.diff(released, prepend=0)
    if scene.chance(0.15):  # a count that starts again with each cycle
        total = arrivals.cumsum()
        return total - np.maximum.accumulate(np.where(np.diff(phase, prepend=1) < 0, total, 0))
    keep = math.exp(-1 / (stay * scene.scale(0.05, 1)))
    total = lfilter([1 - keep], [1, -keep], arrivals).cumsum()
    values = total - np.append(np.zeros(round(stay)), total)[:length]
    return np.rint(values) if scene.chance(0.5) else np.where(values < 0.05, 0, values)


def sarima(scene: Scene) -> np.ndarray:
    """A seasonal ARIMA process with random stable poles, under a slow envelope."""
    poles = [scene.between(-0.5, 0.98) + 0j for _ in range(scene.random.integers(0, 3))]
    if scene.chance(0.45):
        pole = (1 - scene.scale(0.01, 0.5)) * np.exp(2j * np.pi / scene.scale(3, 60))
        poles += [pole, pole.conjugate()]
    memory = [1.0, scene.between(-0.8, 0.8) * scene.chance(0.6)]
    values = lfilter(memory, np.atleast_1d(np.poly(poles)).real, scene.noise())
    for period in scene.frequency.cycles[-2:]:
        if period < scene.length and scene.chance(0.55):
            echo = scene.echoing(round(period), values, 1 - scene.scale(0.003, 0.6))
            values = echo + scene.chance(0.6) * scene.scale(0.1, 1) * scene.shocks() * values.std()
    values /= values.std() + 1e-9
    if scene.chance(0.45):
        walk = np.cumsum(values if scene.chance(0.3) else scene.shocks())
        values += scene.scale(0.03, 2) * walk
    if scene.chance(0.3):
        values *= np.exp(0.4 * scene.smooth(scene.length * scene.scale(0.1, 1)))
    return _measured(scene, values)


def waves(scene: Scene) -> np.ndarray:
    """Sums and products of cycles that no calendar knows, smooth curves and lines."""
    length, values = scene.length, np.zeros(scene.length)
    for _ in range(scene.random.integers(1, 4)):
        kind, period = scene.random.random(), scene.scale(2.5, max(length / 2, 4))
        if kind < 0.3:
            part = np.sin(2 * np.pi * (scene.time / period + scene.random.random()))
        elif kind < 0.65:
            part = scene.season(round(period))
        elif kind < 0.8:
            part = scene.smooth(period)
        else:
            part = scene.random.normal(0, 4) * scene.time / length
        values = values * (1 + 0.3 * part) if values.any() and scene.chance(0.25) else values + part
    return _measured(scene, values + scene.scale(0.01, 1) * scene.noise())


def curve(scene: Scene) -> np.ndarray:
    """Adoption, epidemics and life cycles, as a rate or as a running total."""
    rate = np.full(scene.length, scene.scale(1e-4, 0.3))
    for _ in range(scene.random.integers(1, 4)):
        age = (scene.time / scene.length - scene.between(0.1, 1.3)) / scene.scale(0.03, 0.4)
        rate += scene.scale(0.2, 1) / np.cosh(np.where(age > 0, age * scene.between(0.2, 1), age))
    rate *= np.exp(scene.scale(0.02, 0.3) * (scene.noise() + scene.reverting(5)).clip(-8, 8))
    counts = scene.random.poisson(rate * scene.scale(2, 10_000)).astype(float)
    return counts.cumsum() if scene.chance(0.55) else counts


def epidemic(scene: Scene) -> np.ndarray:
    """Waves that return each year, early or late, mild or severe, and pass as they came."""
    year = min(scene.frequency.per_year, 365.25)
    turns, rate = (
        scene.time / year + scene.random.random(),
        np.full(scene.length, scene.scale(0.005, 0.3)),
    )
    number, count = np.rint(turns).astype(int), int(turns[-1]) + 2
    for height in (1.0, scene.chance(0.5) * scene.scale(0.1, 0.6)):
        peaks = scene.scale(0.02, 0.09) * scene.random.standard_normal(count)
        age = (turns - number - peaks[number]) / (
            scene.scale(0.03, 0.14) * np.exp(0.25 * scene.shocks(count))
        )[number]
        sizes = height * np.exp(scene.scale(0.2, 0.7) * scene.shocks(count).clip(-3, 3))
        rate += sizes[number] / np.cosh(
            np.where(age > 0, age * scene.between(0.6, 1), age).clip(-20, 20)
        )
    error = scene.reverting(year * scene.scale(0.03, 0.3)) + scene.scale(0.2, 1) * scene.noise()
    rate *= np.exp(scene.scale(0.06, 0.35) * error.clip(-6, 6))
    if year > 20 and scene.chance(0.4):
        rate *= np.exp(calendar_effects(scene, 0.1))
    return scene.random.poisson(rate * scene.scale(20, 20_000)).astype(float)


def attention(scene: Scene) -> np.ndarray:
    """Page views, searches and trading: a drifting interest, and news that is soon forgotten."""
    length, calm = scene.length, scene.scale(0.04, 0.35)
    rate = calm * (scene.reverting(scene.scale(0.7, 6)) + scene.scale(0.3, 1) * scene.noise())
    rate += calm * scene.scale(0.5, 3) * scene.reverting(scene.scale(15, 2 * length + 20))
    for period in scene.frequency.cycles[-2:]:
        if scene.chance(0.65):
            rate += calm * scene.scale(0.2, 3) * scene.season(period)
    if 20 < scene.frequency.per_year < 400 and scene.chance(0.5):
        rate += calendar_effects(scene, calm)
    news = np.abs(scene.spikes(length * scene.scale(0.003, 0.05))) ** scene.between(1, 2.5)
    if scene.chance(0.3):  # such as quarterly reports
        news[:: round(scene.scale(12, 100))] += scene.scale(0.5, 2)
    quick, slow = (math.exp(-1 / each) for each in (scene.scale(0.4, 4), scene.scale(4, 25)))
    echo = lfilter([1], [1, -quick], news) + scene.scale(0.01, 0.2) * lfilter([1], [1, -slow], news)
    expected = np.exp(rate.clip(-6, 6)) * (1 + scene.scale(0.3, 10) * echo)
    return scene.random.poisson(expected * scene.scale(10, 100_000)).astype(float)


def server(scene: Scene) -> np.ndarray:
    """The load of a machine: a steady base, scheduled jobs, bursts, and changes of setup."""
    length = scene.length
    spell = scene.spells(length / scene.scale(0.5, 14) + 1, scene.scale(0.5, 1.5))
    level = np.exp(scene.scale(0.05, 0.8) * scene.random.standard_normal(spell[-1] + 1))[spell]
    jitter = scene.noise() + scene.chance(0.6) * scene.scale(0.2, 2) * scene.reverting(
        scene.scale(1, 200)
    )
    if scene.chance(0.3):  # readings that beat against their own sampling
        jitter = jitter - scene.between(0.3, 0.9) * np.roll(jitter, 1)
    values = level * np.exp(scene.scale(0.01, 0.35) * jitter.clip(-8, 8))
    for _ in range(scene.random.integers(0, 3)):
        period = max(round(scene.day / scene.random.choice([1, 1, 4, 24, 24, 48, 96])), 2)
        period = period if scene.chance(0.7) else round(scene.scale(2, 40))
        running = (scene.time + scene.random.integers(period)) % period < scene.scale(
            0.3, period / 6 + 0.4
        )
        values += (
            scene.scale(0.03, 3)
            * running
            * np.exp(scene.scale(0.05, 0.5) * scene.shocks().clip(-4, 4))
        )
    if scene.chance(0.55):
        busy = scene.episodes(length * scene.scale(0.001, 0.03), scene.scale(0.3, 25))
        values += busy * scene.scale(0.3, 30) * np.exp(0.6 * scene.smooth(scene.scale(2, 30)))
    if scene.chance(0.4):
        values *= np.exp(scene.scale(0.02, 0.4) * scene.season(scene.frequency.cycles[-2]))
    return np.rint(values * scene.scale(3, 100)) if scene.chance(0.25) else values


def _measured(scene: Scene, values: np.ndarray) -> np.ndarray:
    """A signal as an instrument reports it: skewed, floored, capped, offset or counted."""
    values, kind = (values - values.mean()) / (values.std() + 1e-9), scene.random.random()
    if kind < 0.3:
        values = np.exp(scene.scale(0.1, 0.9) * values.clip(-6, 6))
    elif kind < 0.42:
        values = (values + scene.between(-0.8, 1.8)).clip(min=0)
    elif kind < 0.46:
        values = (values + 1.5).clip(0, scene.between(1.5, 3.5))
    elif kind < 0.62:
        values = values * scene.random.choice([-1, 1]) + scene.random.normal(0, 1.5)
    else:
        values = values + scene.scale(2, 30)
    if values.min() >= 0 and scene.chance(0.12):
        return scene.random.poisson(values * scene.scale(0.3, 200)).astype(float)
    return np.rint(values * scene.scale(2, 100)) if scene.chance(0.15) else values
