"""One synthetic series: a family's story, its covariates, and the flaws of real records."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from pretraining import daily_life, families
from pretraining.covariates import with_covariates
from pretraining.scenes import Scene

FAMILIES: dict[str, Callable[[Scene], np.ndarray]] = {
    each.__name__: each
    for each in (
        families.economic,
        families.demand,
        families.sensor,
        families.activity,
        families.regimes,
        families.pipeline,
        families.sarima,
        families.waves,
        families.curve,
        families.epidemic,
        families.attention,
        families.server,
        daily_life.load,
        daily_life.visits,
        daily_life.price,
        daily_life.pollution,
        daily_life.weather,
    )
}
# Without upsets, the 80% interval holds about 73% of real values, and fewer within the day.
_UPSET_SHARES = (0.3, 0.45)
# These have upsets of their own, or describe systems that are too large to have many.
_STEADIER = {
    "curve": 0,
    "pipeline": 0,
    "epidemic": 0,
    "server": 0.3,
    "load": 0.3,
    "visits": 0.4,
    "weather": 0.3,
    "price": 0.5,
}


def _upset(scene: Scene, values: np.ndarray) -> np.ndarray:
    """Changes of regime that the family's own story lacks, since no story fits a real series."""
    length, usual = scene.length, np.median(values)
    spell = scene.spells(length / scene.scale(1, 10), scene.scale(0.6, 2))
    swing = np.exp(scene.scale(0.1, 0.5) * scene.random.standard_normal(spell[-1] + 1))[spell]
    if values.min() >= 0 and (values == 0).mean() > 0.1:
        changed = values * swing
    else:
        lag = int(scene.scale(1, length / 4 + 1))
        move = np.abs(values[lag:] - values[:-lag]).mean()
        shift = scene.shocks(spell[-1] + 1)[spell] * scene.chance(0.6)
        level = lfilter([0.5 / lag], [1, 0.5 / lag - 1], values - values[0]) + values[0]
        changed = level + (values - level) * swing + move * scene.scale(0.3, 1.5) * shift
        changed = changed.clip(min=min(values.min(), usual / 10)) if values.min() >= 0 else changed
    return np.rint(changed) if (values == np.rint(values)).all() else changed


def draw_story(scene: Scene) -> np.ndarray:
    """Draw a series of a family that is common at the scene's frequency."""
    names, shares = zip(*scene.frequency.families.items(), strict=True)
    name = names[np.searchsorted(np.cumsum(shares), scene.random.random() * sum(shares))]
    values = FAMILIES[name](scene)
    upsets = _UPSET_SHARES[scene.frequency.subdaily] * _STEADIER.get(name, 1)
    return _upset(scene, values) if scene.chance(upsets) else values


def recorded(scene: Scene, values: np.ndarray, known: int, past: int) -> np.ndarray:
    """Return a series under the effects of its covariates, with the flaws of real records.

    The scene is left with so many known and past covariates.
    """
    values, length = with_covariates(scene, values, known, past).copy(), scene.length
    if scene.chance(0.15):
        size = scene.scale(2, 15) * np.abs(np.diff(values)).mean()
        spoilt = values + size * scene.spikes(scene.scale(0.5, 2 + length / 60))
        values = spoilt.clip(min=0) if values.min() >= 0 else spoilt
    if values.min() >= 0 and scene.chance(0.03):  # a launch, before which all is recorded as 0
        launch = scene.random.integers(length)
        for course in (values, *scene.known[:1]):
            course[:launch] = 0
    is_counted = values.min() >= 0 and (values == np.rint(values)).all()
    if is_counted and not scene.frequency.subdaily and scene.chance(0.07):  # it is discontinued
        values[scene.random.integers(length // 3, length) :] = 0
    if scene.chance(0.04):  # an outage that was recorded as zeros
        values[scene.episodes(scene.scale(0.5, 5), scene.scale(0.3, length / 50 + 1)) > 0] = 0
    if scene.chance(0.15):
        values[scene.random.random(length) < scene.scale(0.005, 0.25)] = np.nan
    if scene.chance(0.1):
        values[scene.episodes(scene.scale(1, 10), scene.scale(1, length / 30 + 1)) > 0] = np.nan
    return values
