"""Families of series that follow the clock, the calendar and the weather."""

from __future__ import annotations

import numpy as np

from forecastle.core.clocks import weekday_of
from pretraining.components import Parts
from pretraining.scenes import Scene


def _day_shape(scene: Scene, later: float = 0.0) -> np.ndarray:
    """For each quarter of an hour, from 0 to 1: a waking day, with peaks at some of its times."""
    hours = np.arange(96) / 4

    def edge(middle: float, width: float) -> np.ndarray:
        return np.tanh((hours - middle) / width) / 2

    rise, fall = scene.between(5, 8.5) + later, scene.between(17, 24)
    widths = scene.scale(0.6, 2.5), scene.scale(1, 3.5)
    shape = sum(edge(rise + k, widths[0]) - edge(fall + k, widths[1]) for k in (-24, 0, 24))
    for peak in (rise + 1.5, scene.between(10.5, 15), scene.between(16, 21)):
        if scene.chance(0.65):
            apart = (hours - peak + 12) % 24 - 12
            shape = shape + scene.scale(0.1, 0.9) * np.exp(-((apart / scene.scale(0.9, 3.5)) ** 2))
    return (shape - shape.min()) / np.ptp(shape)


def routine(scene: Scene, weekend: float) -> np.ndarray:
    """How active people are, about 1 at most. ``weekend`` is the log of a Sunday over a Tuesday."""
    weekday, daily = weekday_of(scene.days), scene.daily
    off = np.array([0, 0, 0, 0, scene.between(0, 0.2), scene.between(0.4, 1), 1])[weekday]
    if scene.chance(0.85):
        lull = scene.between(0.1, 0.8) * scene.year_end
        off = np.maximum(off, np.maximum(scene.between(0.6, 1.15) * scene.holidays, lull))
        if scene.chance(0.5):
            scene.known.append(scene.by_step(1.0 * (scene.holidays > 0)))
    size = weekend * off + scene.scale(0.03, 0.3) * abs(weekend) * scene.shocks(7)[weekday]
    if scene.chance(0.3):
        vacations = scene.vacations()
        size = size + weekend * scene.between(-0.2, 0.6) * vacations * (1 - off)
        if scene.chance(0.4):
            scene.known.append(scene.by_step(vacations))
    if scene.day <= 1:
        return scene.by_step(np.exp(size))
    working = _day_shape(scene)
    resting = working + scene.between(0.2, 1) * (_day_shape(scene, 1.5) - working)
    hours = scene.hours + scene.chance(0.5) * scene.scale(0.1, 0.6) * scene.smooth(15 * scene.day)
    hours = hours + 24 * scene.chance(0.12) * scene.random.random()  # kept in another time zone
    grid = np.arange(97) / 4
    shapes = [np.interp(hours % 24, grid, np.append(each, each[0])) for each in (working, resting)]
    # A day's kind takes over in the small hours.
    kind, size = (
        scene.lagging(scene.by_step(each), scene.day / 12) for each in (off.clip(0, 1), size)
    )
    if scene.chance(0.5):
        size = size + scene.scale(0.01, 0.1) * scene.by_step(daily.reverting(scene.scale(0.5, 5)))
    return (shapes[0] + kind * (shapes[1] - shapes[0])) * np.exp(size)


def _observed(scene: Scene, values: np.ndarray) -> np.ndarray:
    """Weather as a station some way off reports it."""
    error = scene.reverting(scene.day * scene.scale(0.05, 1)) + 0.4 * scene.shocks()
    return values + scene.scale(0.03, 0.4) * values.std() * error * (values != 0)


def _consumption(scene: Scene) -> np.ndarray:
    busy = routine(scene, -scene.scale(0.1, 0.8) if scene.chance(0.9) else 0.1)
    swing, comfort = scene.scale(0.2, 1.2), scene.between(12, 19)
    inertia = scene.lagging(scene.temperature, scene.day * scene.scale(0.02, 0.15))
    slow = scene.lagging(scene.temperature, scene.day * scene.scale(0.4, 2))
    felt, soft = inertia + scene.between(0.1, 0.6) * (slow - inertia), scene.scale(1, 4)
    heating, cooling = (
        soft * np.logaddexp(0, each / soft)
        for each in (comfort - felt, felt - comfort - scene.between(1, 6))
    )
    demand = scene.chance(0.85) * scene.scale(0.008, 0.06) * heating
    demand = demand + scene.chance(0.8) * scene.scale(0.02, 0.11) * cooling
    values = 1 + swing * busy + demand * (1 + scene.between(0, 1.5) * busy)
    if scene.chance(0.3):
        values -= scene.scale(0.03, 0.3) * scene.sunshine
    return values


def load(scene: Scene) -> np.ndarray:
    """Electricity, gas, heat and water: a routine, and heating and cooling that lag the weather."""
    values, rough = _consumption(scene), scene.scale(0.004, 0.09)
    if scene.chance(0.8):
        scene.known.insert(0, _observed(scene, scene.temperature))
    error = scene.smooth(scene.day * scene.scale(0.1, 0.6))
    error += scene.scale(0.3, 1.2) * scene.reverting(scene.day * scene.scale(1, 60))
    error += scene.scale(0.1, 0.5) * (rough / 0.01) ** 0.5 * scene.noise()
    if scene.day > 1 and scene.chance(0.7):
        habits = scene.smooth(scene.day * scene.scale(0.04, 0.2))
        error += scene.scale(0.3, 1.2) * scene.echoing(
            round(scene.day), habits, scene.between(0.6, 0.97)
        )
    growth = scene.random.normal(0.01, 0.03) * scene.time / scene.frequency.per_year
    return values * np.exp((rough * error).clip(-3, 3) + growth.clip(-2, 2))


def visits(scene: Scene) -> np.ndarray:
    """Traffic, passengers, calls and patients: a routine, which the weather may sway, as counts."""
    weekend = -scene.scale(0.08, 1.4) if scene.chance(0.72) else scene.scale(0.05, 0.8)
    busy, year = routine(scene, weekend), scene.frequency.per_year
    calm = scene.scale(0.01, 0.2)
    rate = (
        calm * scene.reverting(scene.day * scene.scale(0.05, 3))
        + calm * scene.scale(0.2, 1.2) * scene.noise()
    )
    rate += calm * scene.scale(0.3, 2.5) * scene.reverting(year * scene.scale(0.03, 3))
    rate += (scene.random.normal(0.02, 0.08) * scene.time / year).clip(-2, 2)
    if scene.day <= 1 and scene.chance(0.75):
        rate += scene.scale(0.02, 0.35) * scene.season(year)
    if scene.chance(0.4):
        warmth = np.tanh((scene.temperature - scene.between(5, 20)) / scene.scale(6, 25))
        wet = np.tanh(scene.rain * scene.scale(0.3, 3))
        rate += scene.scale(0.03, 1) * (
            warmth * scene.between(-0.2, 1) - wet * scene.between(0.1, 1)
        )
        scene.known += [_observed(scene, scene.temperature), _observed(scene, scene.rain)]
    if scene.chance(0.4):  # storms, strikes and festivals
        upsets = scene.daily.spikes(len(scene.days) * scene.scale(0.004, 0.04))
        rate += scene.scale(0.1, 0.7) * scene.by_step(np.where(upsets > 0, 0.4, 1) * upsets)
    if scene.chance(0.2):
        rate += 3 * calm * scene.shifts(scene.scale(0.5, 4))
    expected = (busy + scene.scale(0.01, 0.4) * (scene.day > 1)) * np.exp(rate.clip(-7, 5))
    return scene.random.poisson(expected * scene.scale(5, 50_000)).astype(float)


def price(scene: Scene) -> np.ndarray:
    """A market for power: what demand leaves after wind and sun meets a steep curve of supply."""
    demand = _consumption(scene) * (1 + 0.015 * scene.reverting(scene.day))
    green = (
        scene.scale(0.05, 0.8) * scene.wind
        + scene.chance(0.5) * scene.scale(0.1, 0.7) * scene.sunshine
    )
    scene.known[:0] = [_observed(scene, demand), _observed(scene, green)]
    left = demand / demand.mean() - green * np.exp(
        0.4 * scene.smooth(scene.day * scene.scale(10, 90))
    )
    left = (left - left.mean()) / (left.std() + 1e-9)
    left += scene.scale(0.1, 0.5) * (
        scene.reverting(scene.day * scene.scale(0.1, 2)) + 0.4 * scene.noise()
    )
    if scene.day > 1:
        habits = scene.reverting(scene.day / 12)
        left += scene.scale(0.05, 0.4) * scene.echoing(
            round(scene.day), habits, scene.between(0.6, 0.95)
        )
    left = left.clip(-4, 4)
    curve = left + scene.scale(0.05, 1) * np.logaddexp(0, 2 * (left - 1.3)) ** 2
    curve -= scene.chance(0.6) * scene.scale(0.05, 0.6) * np.logaddexp(0, -2 * (left + 1.3)) ** 2
    fuel = scene.scale(0.05, 0.4) * scene.reverting(scene.day * scene.scale(8, 200))
    slope = scene.scale(0.05, 0.4) * np.exp(0.35 * scene.smooth(scene.day * scene.scale(5, 40)))
    return np.exp(fuel.clip(-3, 3)) * (1 + slope * curve)


def pollution(scene: Scene) -> np.ndarray:
    """Emissions that follow a routine, and are blown away or linger."""
    busy = routine(scene, -scene.scale(0.1, 0.7)) + scene.scale(0.1, 1)
    mixing = scene.between(0.5, 2.5) * scene.wind + scene.between(0, 1.2) * scene.sunshine
    other = scene.reverting(scene.day * scene.scale(0.08, 0.5)) + 0.6 * scene.fronts(
        scene.scale(1, 6)
    )
    other *= scene.scale(0.15, 0.5)
    scene.known += [
        _observed(scene, each) for each in (scene.temperature, scene.clouds, scene.wind)
    ]
    scene.past.append(other - mixing + 0.3 * scene.reverting(scene.day))
    values = scene.lagging(
        busy * np.exp((other - mixing).clip(-4, 4)), scene.day * scene.scale(0.01, 0.1)
    )
    return values * np.exp(scene.scale(0.03, 0.25) * scene.noise().clip(-8, 8))


def weather(scene: Scene) -> np.ndarray:
    """The weather itself, or the power that is won from it."""
    names = ["temperature", "sunshine", "wind", "clouds", "rain"]
    name = names[scene.random.choice(5, p=[0.45, 0.25, 0.17, 0.08, 0.05])]
    values = getattr(scene, name)
    if name in ("sunshine", "wind"):
        scene.known += [_observed(scene, values), _observed(scene, scene.clouds)]
    if name == "temperature" and scene.chance(0.5):  # of a machine, or indoors
        values = scene.lagging(values, scene.day * scene.scale(0.03, 1))
        values = values + scene.scale(1, 5) * scene.reverting(scene.day * scene.scale(1, 40))
        scene.known.append(_observed(scene, scene.temperature))
    return values + scene.scale(0.005, 0.1) * values.std() * scene.noise() * (values != 0)


def calendar_effects(scene: Scene, size: float) -> np.ndarray:
    """What holidays, feasts and paydays add to the log of a trade, whose own noise has ``size``."""
    effect, strength = np.zeros(len(scene.days)), min(size * scene.scale(1, 6) + 0.03, 0.9)
    if scene.chance(0.65):
        effect += strength * scene.random.normal(-1.2, 1.2) * scene.holidays
        if scene.chance(0.4):
            effect += strength * scene.between(0, 0.7) * np.roll(scene.holidays, -1)
        if scene.chance(0.4):
            scene.known.append(scene.by_step(1.0 * (scene.holidays > 0)))
    if scene.chance(0.6):
        effect += strength * scene.random.normal(-0.9, 0.7) * scene.year_end
    if scene.chance(0.4):
        effect += strength * scene.scale(0.4, 2.5) * scene.rush()
    if scene.chance(0.25):
        effect += strength * scene.scale(0.3, 1.5) * scene.rush(scene.easters)
    for _ in range(scene.random.poisson(0.7)):
        effect += strength * scene.random.normal(0.7, 1) * scene.rush(scene.anniversary())
    if scene.chance(0.25):
        pattern = Parts(scene.random, 31).shape(31)
        if scene.chance(0.6):  # a payday, and the days after it
            pattern = np.roll(
                3 * np.exp(-np.arange(31) / scene.scale(0.5, 6)),
                scene.random.choice([0, 0, -1, -2, 14, 24]),
            )
        dates = scene.days.astype("datetime64[D]")
        effect += (
            size
            * scene.scale(0.3, 2)
            * pattern[(dates - dates.astype("datetime64[M]")).astype(int)]
        )
    if scene.day < 0.5:  # a longer step holds more weekends, or fewer
        effect += scene.random.normal(0, 0.5) * (weekday_of(scene.days) >= 5)
    return np.log(scene.by_step(np.exp(effect.clip(-5, 2.5))))
