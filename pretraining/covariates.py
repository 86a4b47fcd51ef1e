"""Covariates for any series: some drive it, some only echo it, and some do nothing."""

from __future__ import annotations

import numpy as np

from pretraining.scenes import Scene


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() + 1e-9)


def _delayed(values: np.ndarray, steps: int) -> np.ndarray:
    return values.take(np.arange(len(values)) - steps, mode="clip")


def draw_signal(scene: Scene) -> tuple[np.ndarray, bool]:
    """A flag, a price, a spend or a measurement, and whether it is a flag."""
    kind, length = scene.random.random(), scene.length
    duration = scene.scale(0.3, max(scene.day * 12, 2))
    if kind < 0.33:
        share = scene.scale(0.015, 0.4)
        if scene.day > 1 and scene.chance(0.6):  # whole days
            return scene.by_step(scene.daily.episodes(len(scene.days) * share, 0.7)), True
        return scene.episodes(length * share / (1 + duration), duration), True
    if kind < 0.48:  # a list price that is changed now and then, with discounts
        spell = scene.spells(length / scene.scale(1, 15) + 1)
        offers = scene.episodes(length * scene.scale(0.05, 0.3) / (1 + duration), duration)
        listed = 0.04 * scene.shocks(spell[-1] + 1).cumsum()[spell]
        return listed - scene.chance(0.75) * offers * (
            0.25 + 0.1 * scene.smooth(2 + duration)
        ), False
    if kind < 0.6:
        spend = np.exp(scene.scale(0.3, 1) * scene.reverting(duration).clip(-4, 4))
        return spend * (scene.smooth(2 + duration) > scene.between(-2, 1)), False
    if kind < 0.72:
        return scene.reverting(length * scene.scale(0.1, 2)), False
    values = scene.smooth(scene.scale(1, 30) * max(scene.day / 12, 1))
    values += scene.scale(0.1, 1) * scene.reverting(scene.scale(0.5, 10))
    for period in scene.frequency.cycles[-2:]:
        if scene.chance(0.35):
            values += scene.scale(0.3, 3) * scene.season(period)
    return values, False


def draw_response(scene: Scene, signal: np.ndarray, is_flag: bool) -> np.ndarray:
    """Of about size 1: bent, late, lingering, with a dip behind, or stronger at some times."""
    response = 2 * signal if is_flag else _standardised(signal).clip(-5, 5)
    if not is_flag and scene.chance(0.5):
        bent, kind = response - scene.between(-1, 1), scene.random.random()
        shapes = np.tanh(bent) * 1.4, np.abs(bent) * 1.3, bent.clip(0) * 1.5
        response = shapes[int(3 * kind)]
    if scene.chance(0.12):
        response = _delayed(response, round(scene.scale(1, 5)))
    elif scene.chance(0.25):
        response = 1.3 * scene.lagging(response, scene.scale(0.5, 6))
    elif scene.chance(0.2):
        response = response - scene.between(0.1, 0.5) * _delayed(response, 1)
    if scene.frequency.cycles and scene.chance(0.3):
        period = scene.frequency.cycles[0]
        response = response * (
            1 + scene.between(0.2, 0.8) * scene.repeat(scene.shape(round(period)), period)
        )
    if scene.chance(0.6):  # no two promotions are alike, and no effect holds for ever
        memory = scene.scale(2, 10) if is_flag else scene.length * scene.scale(0.03, 0.5)
        response = response * np.exp(scene.scale(0.1, 0.6) * scene.smooth(memory).clip(-3, 3))
    return response


def _driven(scene: Scene, values: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """``effect`` is in units of the series' own unforeseen moves."""
    lags = [round(each) for each in (1, *scene.frequency.cycles) if each < scene.length / 2]
    move = min((np.abs(values[lag:] - values[:-lag]).mean() for lag in lags), default=0.0)
    move = max(move, 0.1 * values.std())
    if values.min() < 0 or not values.any():
        return values + move * effect
    whole = (values == np.rint(values)).all()
    if scene.chance(0.3) and values.all():
        driven = (values + move * effect).clip(0)
        return np.rint(driven) if whole else driven
    effect = effect * min(move / values.mean(), 0.35)
    return scaled(scene, values, np.exp(2.5 * np.tanh((effect - np.median(effect)) / 2.5)))


def scaled(scene: Scene, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Multiply values that are never negative by a factor. Counts stay counts."""
    if (values != np.rint(values)).any():
        return values * factor
    kept = scene.random.binomial(values.astype(int), np.minimum(factor, 1))
    return kept + 1.0 * scene.random.poisson(
        scene.lagging(values, 3).clip(0) * (factor - 1).clip(0)
    )


def with_covariates(scene: Scene, values: np.ndarray, known: int, past: int) -> np.ndarray:
    """The values under their drivers. The scene is left with so many covariates of each kind."""
    scene.known = [each for each in scene.known if scene.chance(0.9)][:known]
    scene.past = scene.past[:past]
    effect, activity = np.zeros(scene.length), scene.between(0, 1 if not scene.known else 0.5)
    while len(scene.known) < known:
        signal, is_flag = draw_signal(scene)
        if scene.known and scene.chance(0.15):  # as prices and promotions go together
            signal, is_flag = (
                _standardised(scene.known[-1]) + scene.scale(0.2, 1) * _standardised(signal),
                False,
            )
        if scene.chance(activity + 0.3 * (not scene.known)):
            response = draw_response(scene, signal, is_flag)
            if scene.known and scene.chance(0.15):
                response *= 1 + 0.5 * np.tanh(_standardised(scene.known[0]))
            effect += (
                scene.random.choice([-1, 1, 1 if is_flag else -1, 1])
                * scene.scale(0.15, 4)
                * response
            )
        elif scene.chance(0.08):  # somebody else's forecast of it
            error = scene.reverting(scene.scale(0.5, 50)) + 0.5 * scene.shocks()
            signal = _standardised(values) + scene.scale(0.1, 1.5) * error
        scene.known.append(signal * scene.random.choice([-1, 1, 1]))
    while len(scene.past) < past:
        signal, kind = _standardised(draw_signal(scene)[0]), scene.random.random()
        if kind < 0.25:  # it leads
            led = _delayed(signal, round(scene.scale(1, 14))).clip(-5, 5)
            effect += (
                scene.random.choice([-1, 1])
                * scene.scale(0.3, 8)
                * scene.lagging(led, scene.scale(0.1, 4))
            )
        elif kind < 0.45:  # it shares a factor
            effect += scene.scale(0.3, 2) * signal.clip(-5, 5)
            signal = signal + scene.scale(0.1, 1) * scene.shocks()
        elif kind < 0.75:  # it follows, or is a sibling
            own = _standardised(values)
            signal = _delayed(own, scene.random.integers(3)) + scene.scale(0.2, 2) * signal
        scene.past.append(signal)
    return _driven(scene, values, effect) if effect.any() else values
