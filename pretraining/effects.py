"""Stand-ins for the learner of effects, whose results are right, noisy, stale or spurious.

Running the learner itself on every example would take a hundred times as long as the training.
Each function returns a shift and a factor: a series is ``shift + factor * rest``.
"""

from __future__ import annotations

import numpy as np

from forecastle.core.clocks import YEAR, weekday_of
from forecastle.core.nanops import nan_mean, zero_filled
from forecastle.core.regression import posterior, ridge_slopes
from forecastle.models.pretrained.priornet.covariate_effects import Nuisance
from forecastle.models.pretrained.priornet.summaries import short_and_long
from pretraining.components import Parts
from pretraining.covariates import draw_response, draw_signal, scaled
from pretraining.daily_life import calendar_effects
from pretraining.scenes import Scene

CALENDAR_TERMS = 9


def with_reported_effect(
    scene: Scene, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add a true effect to a series, and return the series with a more or less wrong account of it.

    This stands for effects that were pooled over a panel, and so know more than one history shows.
    """
    move = np.nan_to_num(nan_mean(np.abs(np.diff(values))) / nan_mean(np.abs(values)))
    if 1 <= scene.day < 100 and scene.chance(0.2):  # a type of day, which holds the weekly cycle
        off = scene.by_step(1.0 * ((weekday_of(scene.days) >= 5) | (scene.holidays > 0)))
        reported = scene.random.normal(-0.5, 0.4) * off
        scene.known[:1] = [off] * bool(scene.known)
    elif 10 < scene.frequency.per_year < 9000 and scene.chance(0.5):
        reported = calendar_effects(scene.sibling(), min(move * scene.scale(0.7, 3), 0.2))
    else:
        signal, is_flag = draw_signal(scene)
        if scene.known and scene.chance(0.7):
            signal, is_flag = scene.known[0], bool(np.isin(scene.known[0], (0, 1)).all())
        size = scene.random.choice([-1, 1]) * min(move * scene.scale(0.15, 10), 0.6)
        reported = size * draw_response(scene, signal, is_flag)
    reported = 1.5 * np.tanh((reported - np.median(reported)) / 1.5)

    kind = scene.random.random()
    if kind < 0.68:  # right, but no two occurrences are alike
        amount = 1 + scene.scale(0.03, 0.4) * (scene.random.normal(0, 0.7) + scene.smooth(4))
    elif kind < 0.8:  # of the wrong size for this series
        amount = scene.between(0, 1.8)
    elif kind < 0.94:  # it changes with time
        amount = 1 + scene.scale(0.3, 0.9) * scene.smooth(scene.length * scene.scale(0.05, 0.5))
    else:
        amount = 0
    true, level = reported * np.clip(amount, -0.3, 2), nan_mean(np.abs(values), 0.0)
    if not np.nanmin(values, initial=0) >= 0:
        return values + level * true, level * reported, np.ones(scene.length)
    changed = np.where(np.isnan(values), np.nan, scaled(scene, zero_filled(values), np.exp(true)))
    if scene.chance(0.15):  # an effect that scales the series, taken for one that adds to it
        return changed, level * np.expm1(reported), np.ones(scene.length)
    return changed, np.zeros(scene.length), np.exp(reported)


def calendar_terms(scene: Scene) -> np.ndarray:
    """Return ``[CALENDAR_TERMS, time]``: events and waves, some of which mean nothing."""
    terms = np.zeros((CALENDAR_TERMS, scene.length))
    if not 3 < scene.frequency.per_year < 110_000:
        return terms
    first, days = scene.random.integers(-7, 1), scene.random.integers(1, 8)
    events = [
        scene.holidays > 0,
        scene.year_end > 0.5,
        scene.around(scene.easters, first, np.ones(days)) > 0,
        scene.around(scene.anniversary(), 0, np.ones(days)) > 0,
        weekday_of(scene.days) >= 5 if scene.day < 0.1 else scene.rush() > 0.4,
    ]
    terms[: len(events)] = [scene.by_step(1.0 * each) for each in events]
    if 0.1 < scene.day < 2 and scene.length > 3 * scene.frequency.per_year:
        angle = 2 * np.pi * scene.moments / YEAR
        terms[len(events) :] = [wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin)]
    return terms


def covariate_terms(scene: Scene) -> np.ndarray:
    """Return ``[term, time]``: the known covariates, and bends and delays of the first two."""
    terms = list(scene.known)
    for known in scene.known[:2]:
        above = (known - np.quantile(known, 0.6)).clip(0)
        terms += [above, np.append(known[0], known[:-1]), scene.lagging(known, 4)]
    return np.reshape(terms, (-1, scene.length))


def estimated_effects(
    draw: Parts, history: np.ndarray, terms: np.ndarray, cycles: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each history on ``terms [series, term, time + horizon]``. Keep significant ones.

    The test ignores autocorrelation, so that some of what is kept is spurious.
    """
    count, length = history.shape
    mean, lowest = nan_mean(history)[:, None], np.fmin.reduce(history, axis=1, keepdims=True)
    logged = (lowest >= 0) & (mean > 0) & (draw.random.random((count, 1)) < 0.75)
    target = np.where(logged, np.log(np.abs(history + 0.1 * mean) + 1e-300), history)
    target = zero_filled(target - nan_mean(target)[:, None])
    size = target.std(1, keepdims=True) + 1e-300
    terms = terms - np.median(terms[..., :length], axis=-1, keepdims=True)
    terms = (terms / (np.abs(terms[..., :length]).max(-1, keepdims=True) + 1e-9)).clip(-1.5, 1.5)
    terms *= np.abs(terms[..., :length]).max(-1, keepdims=True) > 0.5

    nuisance = Nuisance(~np.isnan(history), short_and_long(cycles))
    stack = np.concatenate([(target / size)[:, None], terms[..., :length]], 1, dtype=np.float32)
    stack = nuisance.removed(stack)
    products = (stack @ stack.transpose(0, 2, 1)).astype(float)
    moment, gram = products[:, 1:, 0], products[:, 1:, 1:]
    slopes, inverse = posterior(gram, moment, 0.3, rounding=1e-3)
    noise = (products[:, 0, 0] - (slopes * moment).sum(1)) / np.maximum(nuisance.freedom, 1)
    variance = noise[:, None] * np.einsum("scc->sc", inverse)
    kept = slopes**2 > draw.scale(2.2, 4.5) ** 2 * variance + 1e-6
    slopes = kept * ridge_slopes(gram, moment, np.where(kept, 0.3, 1e12), rounding=1e-3)
    effect = size * (slopes[:, None] @ terms)[:, 0]
    return effect * ~logged, np.exp(logged * effect.clip(-1.8, 1.8))
