"""Training examples: windows of synthetic series, as the network's inputs and targets."""

from __future__ import annotations

import numpy as np

from forecastle.models.pretrained.priornet.inputs import MAX_CONTEXT, Inputs, build_inputs
from forecastle.models.pretrained.priornet.trainable import targets_of
from pretraining.components import Parts
from pretraining.families import draw_series
from pretraining.frequencies import draw_frequency

STEPS_PER_WINDOW = 10
WINDOWS_PER_GROUP = 96  # they share a frequency, so that their inputs are built together
_WINDOWS_PER_SERIES = 4  # generating a series costs more than learning from one window
_SHORT_SHARE = 0.13  # of histories, which are shorter than is ordinary at their frequency
_FAR_SHARE = 0.1  # of horizons, which are longer than is ordinary


def draw_group(random: np.random.Generator) -> tuple[Inputs, np.ndarray]:
    """The inputs of windows of one frequency, and their actual values ``[window, step]``."""
    frequency, draw = draw_frequency(random), Parts(random, 0)
    least, most = frequency.lengths
    context = draw.scale(2, least) if draw.chance(_SHORT_SHARE) else draw.scale(least, most)
    context = min(round(context) + 1, MAX_CONTEXT)
    reach = draw.scale(1, 5) if draw.chance(_FAR_SHARE) else draw.scale(0.3, 1)
    horizon = max(round(min(frequency.horizon * reach, 4 * context + 6)), 2)
    slack = context // 2 + 2 * horizon

    series = np.array(
        [
            draw_series(random, frequency, context + slack + horizon)
            for _ in range(WINDOWS_PER_GROUP // _WINDOWS_PER_SERIES)
        ]
    )
    rows = np.repeat(np.arange(len(series)), _WINDOWS_PER_SERIES)
    part = np.arange(len(rows)) % _WINDOWS_PER_SERIES + random.random(len(rows))
    start = (part * slack / _WINDOWS_PER_SERIES).astype(int)
    history = np.lib.stride_tricks.sliding_window_view(series, context, axis=1)[rows, start]
    history[np.arange(context) < random.uniform(-0.3, 0.3, (len(rows), 1)) * context] = np.nan
    history[np.isnan(history).all(1), -1] = 0
    # Near steps are drawn more often, since forecasts change fastest there.
    strata = np.arange(STEPS_PER_WINDOW) + random.random((len(rows), STEPS_PER_WINDOW))
    steps = ((strata / STEPS_PER_WINDOW) ** 1.4 * horizon).astype(int)
    actual = series[rows[:, None], start[:, None] + context + steps]
    return build_inputs(history, frequency.cycles, steps), actual


def draw_examples(seed: tuple[int, ...], groups: int) -> dict[str, np.ndarray]:
    """Many groups as one set of arrays, with the windows on the first axis."""
    random, arrays = np.random.default_rng(seed), {}
    for first in range(0, groups * WINDOWS_PER_GROUP, WINDOWS_PER_GROUP):
        inputs, actual = draw_group(random)
        for name, part in (inputs.arrays | targets_of(inputs, actual)).items():
            if name not in arrays:
                arrays[name] = np.empty((groups * WINDOWS_PER_GROUP, *part.shape[1:]), np.float32)
            arrays[name][first : first + WINDOWS_PER_GROUP] = part
    return arrays
