"""Build the attention memory: the latest steps of a history, one by one.

Each forecast step attends to past steps that are similar in phase, date, covariates and the values
that preceded them. The network weights these similarities, and reads what happened at those steps.
"""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import shifted, zero_filled
from forecastle.models.pretrained.priornet.summaries import Decomposed

MEMORY_STEPS = 1120  # three years of days, and the weeks around them
MAX_VALUE = 30.0  # values are clipped here, in the network's units
MISSING = -1e9  # an attention score that gets no weight in a softmax
_UNLIKE = 3.0  # sets the distance to a past stretch that was not observed

Arrays = dict[str, np.ndarray]


def remember(series: Decomposed, traits: np.ndarray, traits_ahead: np.ndarray) -> Arrays:
    """Build the attention's keys, queries and values.

    ``traits [trait, series, time]`` and ``traits_ahead [trait, series, step]`` are further features
    by which past and future steps are compared.
    """
    count, length = len(series.rest), min(series.rest.shape[1], MEMORY_STEPS)
    time, recent = np.arange(-length, 0), slice(-length, None)
    rest = series.rest[:, recent] / series.unit
    narrow = max(round(series.cycles[0]) if series.cycles[1] else 0, 4)
    residuals = [
        rest - series.adjusted.mean(time - reach, time + reach + 1) / series.unit
        for reach in (narrow, 6 * narrow)
    ]
    level = (series.values[:, recent] - series.level) / series.unit
    is_zero = series.history[:, recent] == 0
    read = [*residuals, level, np.abs(residuals[0]), is_zero]
    values = zero_filled(np.stack(read, 1, dtype=np.float32)).clip(-MAX_VALUE, MAX_VALUE)

    # The queries for a step's age and residual size are 0, which favours recent and ordinary steps.
    age = np.array([np.sqrt(np.log(-time)), np.sqrt(-time / 200)], np.float32)
    priors = [*age[:, None], np.sqrt(values[:, 3] / 2)]
    keys = [*_phases(series, time), *traits[..., recent], *priors]
    queries = [*_phases(series, series.lead - 1), *traits_ahead, *np.zeros((len(priors), 1, 1))]
    return {
        "keys": _stacked(keys, (count, length)),  # [series, trait, time]
        "queries": _stacked(queries, series.lead.shape).transpose(0, 2, 1),  # [series, step, trait]
        "values": values,  # [series, value, time]
        "absent": np.where(np.isnan(rest), np.float32(MISSING), np.float32(0)),
        "rest": zero_filled(rest),
        "origins": _origins(series, rest),
        "lead": np.minimum(series.lead, length),
        "season": series.in_units(series.seasons[-1]),
    }


def _stacked(rows: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    stack = np.empty((shape[0], len(rows), shape[1]), np.float32)
    for number, row in enumerate(rows):
        stack[:, number] = row
    return stack


def _phases(series: Decomposed, positions: np.ndarray) -> list[np.ndarray]:
    """Return harmonics of each period. The higher ones distinguish neighbouring phases."""
    waves = []
    periods = (*(np.array(cycle) for cycle in series.cycles), series.periods[-1])
    for period, powers in zip(periods, [(0, 1 / 3, 0.6), (0, 1 / 3, 0.6), (0, 0.5)], strict=True):
        turns = positions / np.where(period > 0, period, np.inf)
        angle = (turns - np.floor(turns)).astype(np.float32) * np.float32(2 * np.pi)
        for power in powers:
            harmonic = np.rint(period**power).astype(np.float32) * angle
            waves += [np.cos(harmonic), np.sin(harmonic)]
    return waves


def _origins(series: Decomposed, rest: np.ndarray) -> np.ndarray:
    """Describe each past step as a forecast origin, in an array ``[series, 3, 2 * time]``.

    The first half of the last axis is padding. The rows are the level at that origin, and how its
    latest values and its latest changes differ from those of the present origin.
    """
    length, reach = rest.shape[1], max(round(series.cycles[0]) // 2, 4)
    stop = np.arange(-length, 0) + 1
    level, slower = (series.adjusted.mean(stop - span, stop) / series.unit for span in (2, reach))
    moves = [rest - shifted(rest, 1), level - slower, slower - shifted(slower, reach)]
    courses = np.array([level, slower, *moves])
    apart = np.fmin(np.abs(courses - zero_filled(courses[..., -1:])), 3 * _UNLIKE)
    origins = np.full((len(rest), 3, 2 * length), 3 * _UNLIKE, np.float32)
    origins[:, 0, :length], origins[:, 0, length:] = np.nan, level
    origins[:, 1, length:], origins[:, 2, length:] = apart[:2].mean(0), apart[2:].mean(0)
    return origins
