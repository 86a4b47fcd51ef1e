"""Where a step lies in the day, the week, the month and the year."""

from __future__ import annotations

import numpy as np

from forecastle.core import clocks
from forecastle.core.clocks import DAY, HOUR, YEAR
from forecastle.core.panel import Panel

_CYCLE_LENGTHS = {"hour": HOUR, "day": DAY, "week": 7 * DAY, "month": YEAR / 12, "year": YEAR}
_CYCLES_FOR_FEATURE = 1.25  # in a single one, the place in the cycle would just be the time


def useful_cycles(panel: Panel) -> list[str]:
    """Return the cycles that hold several steps, and that the history covers more than once."""
    step = panel.axis.step_length
    span = float(np.quantile(panel.lengths, 0.9)) * step
    return [
        name
        for name, length in _CYCLE_LENGTHS.items()
        if 2 * step <= length <= span / _CYCLES_FOR_FEATURE and (name != "month" or step >= DAY)
    ]


def phases(panel: Panel, series: np.ndarray, steps: np.ndarray, cycles: list[str]) -> np.ndarray:
    """Return the elapsed share of each cycle at ``steps [n, k]``, as ``[n, k, cycle]``."""
    result = np.empty((*steps.shape, len(cycles)), np.float32)
    if not cycles:
        return result
    moments = panel.calendar_time(series, steps)
    for position, name in enumerate(cycles):
        if name in ("month", "year"):
            days = moments // DAY
            months = clocks.month_of(days)
            shorter_than_month = panel.axis.step_length < 25 * DAY
            in_month = (days - clocks.first_day_of(months)) / 31 * shorter_than_month
            result[..., position] = in_month if name == "month" else (months % 12 + in_month) / 12
        else:  # The first day of 1970 was a Thursday, and a week begins on Monday.
            length = _CYCLE_LENGTHS[name]
            result[..., position] = (moments + 3 * DAY) % length / length
    return result


def waves(shares: np.ndarray) -> np.ndarray:
    """Turn phases into sines and cosines, which a network learns from more easily."""
    angles = np.float32(2 * np.pi) * shares
    return np.concatenate([np.sin(angles), np.cos(angles)], axis=-1)
