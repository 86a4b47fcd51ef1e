"""Synthetic panels, whose series share much, little or nothing, and the guides that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.models.pretrained.priornet.guides import Guide
from forecastle.models.pretrained.priornet.related import RelatedSeries, reference_steps
from pretraining.components import Parts
from pretraining.daily_life import calendar_effects
from pretraining.scenes import Scene
from pretraining.series import draw_story

_UNRELATED_SHARE = 0.2  # of the panels
_MAX_CELLS = 60_000  # series times steps, of those that are drawn only to be references


@dataclass(frozen=True)
class SyntheticPanel:
    """The first series are forecast, each in its own scene. The others are only references."""

    values: np.ndarray  # [series, time]
    static: np.ndarray  # [series, 2]: two categories, of which the second is always useless
    scenes: list[Scene]


def draw_panel(scene: Scene, count: int) -> SyntheticPanel:
    """Draw at least ``count`` series on the dates and holidays of one scene."""
    random, scenes = scene.random, [scene.sibling() for _ in range(count)]
    size = max(min(round(scene.scale(10, 160)), _MAX_CELLS // scene.length), count)
    stories = np.array([draw_story(each) for each in scenes])
    further = [
        np.roll(stories[random.integers(count)], random.integers(scene.length))
        for _ in range(size - count)
    ]
    values = np.vstack([stories, *further])
    clusters = random.integers(round(scene.scale(1, 9)), size=size)
    if not scene.chance(_UNRELATED_SHARE):
        related = random.random(size) < (1 if scene.chance(0.6) else scene.between(0.3, 1))
        values[related] = _related(scene, values[related], clusters[related])
    label = np.where(random.random(size) < scene.chance(0.55) * scene.scale(0.7, 1.3), clusters, 0)
    return SyntheticPanel(values, np.column_stack([label, random.integers(5, size=size)]), scenes)


def _in_logarithms(values: np.ndarray) -> np.ndarray:
    """Return any course as the centred logarithm of a positive one."""
    if values.min() <= 0:
        values = values - values.min() + 0.7 * values.std() + 1e-9
    logarithm = np.log(values)
    return (logarithm - logarithm.mean()).clip(-3, 3)


def _shared_course(scene: Scene) -> np.ndarray:
    """Return the logarithm of a course that several series follow."""
    if scene.chance(0.25):
        return _in_logarithms(draw_story(scene.sibling()))
    year, size = min(scene.frequency.per_year, 2000), scene.scale(0.02, 0.4)
    course = size * scene.scale(0.1, 1.5) * scene.reverting(year * scene.scale(0.2, 6))
    course += size * scene.scale(0.03, 0.6) * scene.reverting(scene.scale(0.3, 8))
    if scene.chance(0.5):
        course += scene.random.normal(0.02, 0.08) * np.minimum(scene.time / year, 12)
    if scene.chance(0.2):
        course += 2 * size * scene.shifts(scene.scale(0.5, 3))
    for period in scene.frequency.cycles[-2:]:
        if scene.chance(0.85):
            course += min(size * scene.scale(0.5, 4), 0.9) * scene.season(period)
    if 10 < year < 400 and scene.chance(0.5):
        course += calendar_effects(scene.sibling(), size / 3)
    return (course - course.mean()).clip(-3, 3)


def _related(scene: Scene, stories: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Mix each story, at a reduced size, with what its cluster and the whole panel share."""
    random, shape = scene.random, (len(stories), 1)
    of_all = _shared_course(scene) * scene.chance(0.8)
    of_clusters = np.array([_shared_course(scene) for _ in range(clusters.max(initial=0) + 1)])
    spread = scene.scale(0.05, 0.7)
    loadings = np.exp(spread * random.standard_normal((2, *shape)).clip(-2, 1.5))
    shared = loadings[0] * of_all + scene.scale(0.15, 1) * loadings[1] * of_clusters[clusters]
    own = np.array([_in_logarithms(each) for each in stories]).reshape(stories.shape)
    move = np.abs(np.diff(shared)).mean() if shared.size else 0
    own_size = scene.scale(0.1, 3) * (move + 0.005) * np.exp(0.5 * random.standard_normal(shape))
    own *= np.minimum(own_size / (np.abs(np.diff(own)).mean(1, keepdims=True) + 1e-6), 1)
    noise = scene.scale(0.1, 1) * np.minimum(own_size, 0.5) * random.standard_normal(own.shape)
    rate = np.exp((shared + own + noise).clip(-6, 4))
    if scene.chance(0.55):
        return rate
    sizes = scene.scale(0.3, 500) * np.exp(scene.scale(0.3, 1.5) * random.standard_normal(shape))
    return 1.0 * random.poisson(sizes * rate)


def panel_guides(
    draw: Parts,
    panel: SyntheticPanel,
    history: np.ndarray,
    origin: int,
    horizon: int,
    cycles: tuple[float, ...],
) -> tuple[Guide, Guide]:
    """Return the guides of the panel's first series, whose ``history`` ends before ``origin``.

    The references are a few or many, and end at the origin or some horizons before it.
    """
    count, length = history.shape
    later = 0 if draw.chance(0.45) else min(round(horizon * draw.scale(0.2, 12)), length // 2)
    kept = min(reference_steps(cycles), length - later)
    chosen = draw.random.permutation(len(panel.values))
    chosen = chosen[: round(draw.scale(2, 12))] if draw.chance(0.3) else chosen
    values = panel.values[chosen, origin - later - kept : origin - later]
    related = RelatedSeries.learn(values, panel.static[chosen], np.zeros(2, bool), cycles)
    itself = np.full(len(panel.values), -1)
    itself[chosen] = np.arange(len(chosen))
    static = panel.static[:count]
    return related.guides(history, horizon, static, np.full((count, 1), later), itself[:count])
