"""Training examples: windows of synthetic series, as the network's inputs and targets."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.clocks import DAY, STEP_ZERO, YEAR
from forecastle.models.pretrained.priornet.guides import Guide
from forecastle.models.pretrained.priornet.inputs import Context, Inputs, build_inputs
from forecastle.models.pretrained.priornet.summaries import MAX_CONTEXT
from forecastle.models.pretrained.priornet.trainable import targets_of
from forecastle.transforms.effects.transform import MIN_EFFECT_FACTOR
from pretraining.components import Parts
from pretraining.effects import (
    calendar_terms,
    covariate_terms,
    estimated_effects,
    with_reported_effect,
)
from pretraining.frequencies import Frequency, draw_frequency
from pretraining.panels import SyntheticPanel, draw_panel, panel_guides
from pretraining.scenes import Scene
from pretraining.series import draw_story, recorded

STEPS_PER_WINDOW = 12
_SERIES_PER_GROUP = 24  # they share a frequency, so that their inputs are built together
_WINDOWS_PER_SERIES = 4  # generating a series costs more than learning from one window
_SHORT_SHARE = 0.13  # of histories, which are shorter than is ordinary at their frequency
_FAR_SHARE = 0.1  # of horizons, which are longer than is ordinary
_KNOWN_SHARE, _PAST_SHARE = 0.4, 0.2  # of the groups, which have such covariates
_NOMINAL_SHARE, _UNDATED_SHARE = 0.12, 0.03  # of the series, whose dates are wrong, or absent
_MAX_KNOWN_CELLS = 6000  # covariates times steps; longer histories cost much and teach little
_PANEL_SHARES = (0.45, 0.2)  # of the groups with steps of a day or more, and with shorter ones
_YOUNG_SHARE = 0.3  # of a panel's windows, whose series began within the last cycle or so
_REPORTED_SHARE = 0.35  # of the groups, whose effects are given
_ESTIMATED_SHARE = 0.55  # of the other groups, whose effects are estimated


@dataclass(frozen=True)
class _Group:
    """Series of one frequency. Each array is ``[series, ..., time]``."""

    values: np.ndarray
    shift: np.ndarray  # of the effects that are given
    factor: np.ndarray
    known: np.ndarray
    past: np.ndarray
    terms: np.ndarray  # from which effects are estimated, if there are any
    moments: np.ndarray


def draw_group(random: np.random.Generator) -> tuple[Inputs, np.ndarray]:
    """Return the inputs of windows of one frequency, and their actual values ``[window, step]``."""
    frequency, draw = draw_frequency(random), Parts(random, 0)
    least, most = frequency.lengths
    length = draw.scale(2, least) if draw.chance(_SHORT_SHARE) else draw.scale(least, most)
    length = min(round(length) + 1, MAX_CONTEXT)
    reach = draw.scale(1, 5) if draw.chance(_FAR_SHARE) else draw.scale(0.2, 1)
    horizon = max(round(min(frequency.horizon * reach, 4 * length + 6)), 2)
    slack = length // 2 + 2 * horizon
    group, panel = _draw_series(draw, frequency, length, length + slack + horizon)

    rows = np.tile(np.arange(_SERIES_PER_GROUP), _WINDOWS_PER_SERIES)
    parts = np.arange(_WINDOWS_PER_SERIES) + random.random(_WINDOWS_PER_SERIES)
    starts = (parts * slack / _WINDOWS_PER_SERIES).astype(int)
    group = _Group(
        *(
            np.concatenate([each[..., start : start + length + horizon] for start in starts])
            for each in vars(group).values()
        )
    )
    ages = length * (1 - random.uniform(-0.3, 0.3, len(rows)))
    if panel is not None:
        oldest = min(1.5 * max(frequency.cycles[-2:], default=8), length)
        young = np.ceil(oldest * random.random(len(rows)) ** 1.5)
        ages = np.where(random.random(len(rows)) < _YOUNG_SHARE, young, ages)
    counted = np.arange(-length, horizon) >= -ages[:, None]
    values = np.where(counted, group.values, np.nan)
    values[np.isnan(values[:, :length]).all(1), length - 1] = 0

    shift, factor = group.shift, group.factor
    if group.terms.shape[1]:
        shift, factor = estimated_effects(draw, values[:, :length], group.terms, frequency.cycles)
    floor = np.where(np.fmin.reduce(values[:, :length], axis=1, keepdims=True) >= 0, 0, -np.inf)
    rest = np.where(
        factor < MIN_EFFECT_FACTOR, np.nan, np.maximum((values - shift) / factor, floor)
    )
    rest[np.isnan(rest[:, :length]).all(1), length - 1] = 0
    history, related = rest[:, :length], [None, None]
    if panel is not None:
        guides = [
            panel_guides(draw, panel, part, start + length, horizon, frequency.cycles)
            for part, start in zip(np.split(history, len(starts)), starts, strict=True)
        ]
        related = [_joined(each) for each in zip(*guides, strict=True)]

    # Near steps are drawn more often, since forecasts change fastest there.
    strata = np.arange(STEPS_PER_WINDOW) + random.random((len(rows), STEPS_PER_WINDOW))
    steps = ((strata / STEPS_PER_WINDOW) ** 1.4 * horizon).astype(int)
    context = Context(
        history,
        group.moments,
        group.known,
        group.past[..., :length],
        frequency.cycles,
        YEAR / frequency.per_year,
        [Guide.undoing(shift, factor, counted), *related],
    )
    return build_inputs(context, steps), np.take_along_axis(rest, length + steps, 1)


def _draw_series(
    draw: Parts, frequency: Frequency, length: int, total: int
) -> tuple[_Group, SyntheticPanel | None]:
    has_known = draw.chance(_KNOWN_SHARE - 0.3 * (frequency.per_year < 12))
    known = min(int(draw.scale(1, 11)) * has_known, _MAX_KNOWN_CELLS // length)
    past = int(draw.scale(1, 5)) * draw.chance(_PAST_SHARE)
    if draw.chance(_PANEL_SHARES[frequency.subdaily]):
        panel = draw_panel(Scene(draw.random, total, frequency), _SERIES_PER_GROUP)
        scenes, stories = panel.scenes, list(panel.values[:_SERIES_PER_GROUP])
    else:
        scenes = [Scene(draw.random, total, frequency) for _ in range(_SERIES_PER_GROUP)]
        panel, stories = None, [draw_story(scene) for scene in scenes]
    reported = draw.chance(_REPORTED_SHARE)
    estimated = not reported and draw.chance(_ESTIMATED_SHARE)

    rows, last_day = [], max(int(365.25 / frequency.per_year) - 1, 0) * DAY
    for scene, story in zip(scenes, stories, strict=True):
        values = recorded(scene, story, known, past)
        effects = (values, np.zeros(total), np.ones(total))
        if reported:
            effects = with_reported_effect(scene, values)
        covariates = [np.reshape(each, (-1, total)) for each in (scene.known, scene.past)]
        terms = np.vstack([calendar_terms(scene), covariate_terms(scene)]) if estimated else []
        dated = Scene(draw.random, total, frequency) if draw.chance(_NOMINAL_SHARE) else scene
        moments = dated.moments + draw.chance(0.5) * last_day  # a step's last day may label it
        moments = np.full(total, STEP_ZERO) if draw.chance(_UNDATED_SHARE) else moments
        rows.append((*effects, *covariates, np.reshape(terms, (-1, total)), moments))
    group = _Group(*(np.array(each) for each in zip(*rows, strict=True)))
    if panel is not None:  # the references have lost their effects too
        floor = np.fmin.reduce(group.values, axis=1, initial=0, keepdims=True)
        rest = np.maximum((group.values - group.shift) / group.factor, floor)
        panel = replace(panel, values=np.vstack([rest, panel.values[_SERIES_PER_GROUP:]]))
    return group, panel


def _joined(guides: tuple[Guide, ...]) -> Guide:
    return Guide(*map(np.concatenate, zip(*(vars(each).values() for each in guides), strict=True)))


def draw_examples(seed: tuple[int, ...], groups: int) -> list[dict[str, np.ndarray]]:
    """Return inputs and targets, in parts that each hold one window of each series of a group."""
    random, parts = np.random.default_rng(seed), []
    for _ in range(groups):
        with np.errstate(all="ignore"):
            inputs, actual = draw_group(random)
            arrays = inputs.arrays | targets_of(inputs, actual)
        pieces = (np.split(array, _WINDOWS_PER_SERIES) for array in arrays.values())
        parts += [dict(zip(arrays, each, strict=True)) for each in zip(*pieces, strict=True)]
    return parts
