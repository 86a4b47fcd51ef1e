"""Training examples: windows of synthetic series, as the network's inputs and targets."""

from __future__ import annotations

import numpy as np

from forecastle.core.clocks import DAY, STEP_ZERO, YEAR
from forecastle.models.pretrained.priornet.inputs import Context, Inputs, build_inputs
from forecastle.models.pretrained.priornet.summaries import MAX_CONTEXT
from forecastle.models.pretrained.priornet.trainable import targets_of
from pretraining.components import Parts
from pretraining.frequencies import draw_frequency
from pretraining.scenes import Scene
from pretraining.series import draw_series

STEPS_PER_WINDOW = 12
WINDOWS_PER_GROUP = 96  # they share a frequency, so that their inputs are built together
_WINDOWS_PER_SERIES = 4  # generating a series costs more than learning from one window
_SHORT_SHARE = 0.13  # of histories, which are shorter than is ordinary at their frequency
_FAR_SHARE = 0.1  # of horizons, which are longer than is ordinary
_KNOWN_SHARE, _PAST_SHARE = 0.4, 0.2  # of the groups, which have such covariates
_NOMINAL_SHARE, _UNDATED_SHARE = 0.12, 0.03  # of the series, whose dates are wrong, or absent
_MAX_KNOWN_CELLS = 6000  # covariates times steps; longer histories cost much and teach little


def draw_group(random: np.random.Generator) -> tuple[Inputs, np.ndarray]:
    """The inputs of windows of one frequency, and their actual values ``[window, step]``."""
    context, steps, actual = draw_windows(random)
    return build_inputs(context, steps), actual


def draw_windows(random: np.random.Generator) -> tuple[Context, np.ndarray, np.ndarray]:
    frequency, draw = draw_frequency(random), Parts(random, 0)
    least, most = frequency.lengths
    length = draw.scale(2, least) if draw.chance(_SHORT_SHARE) else draw.scale(least, most)
    length = min(round(length) + 1, MAX_CONTEXT)
    reach = draw.scale(1, 5) if draw.chance(_FAR_SHARE) else draw.scale(0.2, 1)
    horizon = max(round(min(frequency.horizon * reach, 4 * length + 6)), 2)
    slack = length // 2 + 2 * horizon
    known = (
        int(draw.scale(1, 11)) if draw.chance(_KNOWN_SHARE - 0.3 * (frequency.per_year < 12)) else 0
    )
    known = min(known, _MAX_KNOWN_CELLS // length)
    past = int(draw.scale(1, 5)) if draw.chance(_PAST_SHARE) else 0

    # [series, row, time], whose rows are the values, the known and the past covariates.
    count, total = WINDOWS_PER_GROUP // _WINDOWS_PER_SERIES, length + slack + horizon
    table, moments = np.empty((count, 1 + known + past, total)), np.empty((count, total), np.int64)
    last_day = max(int(365.25 / frequency.per_year) - 1, 0) * DAY  # of a step, which may label it
    for number in range(count):
        scene = Scene(random, total, frequency)
        table[number] = [draw_series(scene, known, past), *scene.known, *scene.past]
        if draw.chance(_NOMINAL_SHARE):
            scene = Scene(random, total, frequency)
        labels = scene.moments + draw.chance(0.5) * last_day
        moments[number] = STEP_ZERO if draw.chance(_UNDATED_SHARE) else labels

    rows = np.tile(np.arange(count), _WINDOWS_PER_SERIES)
    part = np.arange(len(rows)) // count + random.random(len(rows))
    start = (part * slack / _WINDOWS_PER_SERIES).astype(int)
    view = np.lib.stride_tricks.sliding_window_view
    windows = view(table, length + horizon, axis=-1)[rows, :, start]
    # Near steps are drawn more often, since forecasts change fastest there.
    strata = np.arange(STEPS_PER_WINDOW) + random.random((len(rows), STEPS_PER_WINDOW))
    steps = ((strata / STEPS_PER_WINDOW) ** 1.4 * horizon).astype(int)
    actual, history = np.take_along_axis(windows[:, 0], length + steps, 1), windows[:, 0, :length]
    history[np.arange(length) < random.uniform(-0.3, 0.3, (len(rows), 1)) * length] = np.nan
    history[np.isnan(history).all(1), -1] = 0
    context = Context(
        history,
        view(moments, length + horizon, axis=-1)[rows, start],
        windows[:, 1 : 1 + known],
        windows[:, 1 + known :, :length],
        frequency.cycles,
        YEAR / frequency.per_year,
    )
    return context, steps, actual


def draw_examples(seed: tuple[int, ...], groups: int) -> list[dict[str, np.ndarray]]:
    """Inputs and targets, in parts that each hold one window of each series of a group."""
    random, parts = np.random.default_rng(seed), []
    for _ in range(groups):
        with np.errstate(all="ignore"):
            inputs, actual = draw_group(random)
            arrays = inputs.arrays | targets_of(inputs, actual)
        pieces = (np.split(array, _WINDOWS_PER_SERIES) for array in arrays.values())
        parts += [dict(zip(arrays, each, strict=True)) for each in zip(*pieces, strict=True)]
    return parts
