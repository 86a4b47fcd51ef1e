"""The definition of intermittent demand that the whole package shares."""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import by_phase, count_observed, count_true

# The mean number of steps between orders above which demand is intermittent (Syntetos, Boylan and
# Croston, 2005).
_MIN_DEMAND_INTERVAL = 1.32
_CYCLES_FOR_ZERO_PHASE = 4  # with fewer cycles, a phase may have had no order by chance
RECENT_STEPS = 120  # the steps that show a series' current behaviour; enough for a few rare orders


def is_intermittent(values: np.ndarray, period: int = 1) -> np.ndarray:
    """Mark the rows of ``values [series, time]`` that are often zero, at irregular times.

    A phase of the ``period`` that has always been zero, such as a closed Sunday, does not count.
    """
    steps, zeros = count_observed(values), count_true(values == 0)
    intermittent = steps > _MIN_DEMAND_INTERVAL * (steps - zeros)
    rows = np.flatnonzero(
        intermittent & (steps >= _CYCLES_FOR_ZERO_PHASE * period) & (zeros < steps)
    )
    if period > 1 and rows.size:
        folded = by_phase(values[rows], period)
        closed = (count_observed(folded) * ~(np.abs(folded) > 0).any(-1)).sum(1)
        intermittent[rows] = steps[rows] - closed > _MIN_DEMAND_INTERVAL * (steps - zeros)[rows]
    return intermittent
