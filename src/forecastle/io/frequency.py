"""Find the time axis of sorted series that may have gaps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from forecastle.core.clocks import DAY, HOUR
from forecastle.core.retail import find_retail_clock
from forecastle.core.timeaxis import (
    Placement,
    TimeAxis,
    clock_named,
    counts_steps,
    microseconds,
)
from forecastle.errors import DataError, option

MIN_ROWS = 5  # Fewer rows do not show the data's own step.
_MIN_MONTH = 25 * DAY  # February, less the days that weekends can take from a business month
_MIN_HALF_MONTH = 12 * DAY
_MIN_DAY = 23 * HOUR  # when summer time begins
_BUSINESS_NIGHT = 17 * HOUR  # from the last business hour to the first
_MIN_STEPS = 20  # among fewer, a third may be alike by chance
# For irregular rows, the first of these that is about as long as their usual gap is suggested.
_SUGGESTED = (
    *("1ms", "10ms", "100ms", "1s", "5s", "10s", "30s", "1min", "5min", "10min", "15min", "30min"),
    *("1h", "3h", "6h", "12h", "D", "W", "MS", "QS"),
)


def infer_axis(stamps: pd.DatetimeIndex, bounds: np.ndarray) -> tuple[TimeAxis, Placement] | None:
    """Return the first axis that holds every row and whose step is the usual one, if any."""
    wall = microseconds(stamps, wall=True)
    gaps = steps_within_series(wall, bounds)
    if not gaps.size:
        return None
    for clock in ["step"] if counts_steps(stamps) else _plausible_clocks(wall, gaps):
        moments = microseconds(stamps, wall=False) if clock == "absolute" else wall
        step = _dominant(steps_within_series(clock_named(clock).split(moments)[0], bounds))
        # A weekly series also skips weekends, but it does not count business days.
        if step is None or (step > 1 and clock in ("business_day", "business_hour")):
            continue
        axis = TimeAxis(clock, step, stamps.tz)
        if (placement := axis.place(stamps, bounds)).on_grid.all():
            return axis, placement
    return None


def irregular_error(stamps: pd.DatetimeIndex, bounds: np.ndarray) -> DataError:
    gaps = pd.Series(steps_within_series(microseconds(stamps, wall=False), bounds))
    if gaps.empty:
        return DataError(
            f"No series has two rows, so the frequency is unknown. Pass {option('freq')}."
        )
    commonest = ", ".join(
        f"{str(pd.Timedelta(gap, unit='us')).removesuffix(' 00:00:00')} ({count:,} times)"
        for gap, count in gaps.value_counts().head(4).items()
    )
    # Monthly rows may skip many months, so their shortest gap shows the frequency.
    typical = float(gaps.min() if gaps.min() >= _MIN_MONTH else gaps.median())
    suggested = next(
        (name for name in _SUGGESTED if TimeAxis.from_freq(name).step_length >= 0.9 * typical), "YS"
    )
    return DataError(
        f"The timestamps are irregular; the commonest steps are {commonest}. Choose a frequency "
        f"with {option('convert_frequency', suggested)}, say. To add up orders or events, use "
        f"{option('from_transactions')}."
    )


def steps_within_series(ticks: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.delete(np.diff(ticks), bounds[1:-1] - 1)


def _plausible_clocks(moments: np.ndarray, gaps: np.ndarray) -> Iterator[str]:
    shortest, longest = int(gaps.min()), int(gaps.max())
    if shortest >= _MIN_MONTH:
        yield from ("month", "business_month_start", "business_month_end")
        if (retail := find_retail_clock(np.unique(moments))) is not None:
            yield retail
    elif shortest >= _MIN_HALF_MONTH and longest != shortest:
        yield from ("half_month_start", "half_month_end")
    if shortest >= _MIN_DAY:
        if shortest < 6 * DAY and longest > 2 * DAY + HOUR:
            yield "business_day"
        yield "day"
    elif shortest == HOUR and longest >= _BUSINESS_NIGHT:
        yield "business_hour"
    yield "absolute"


def _dominant(steps: np.ndarray) -> int | None:
    """Return the shortest step if it makes up half of all steps, or a third and the most."""
    shortest = int(steps.min())
    if shortest <= 0:
        return None
    share = (steps == shortest).mean()
    if share >= 1 / 2:
        return shortest
    is_commonest = pd.Series(steps).mode()[0] == shortest
    return shortest if is_commonest and share >= 1 / 3 and len(steps) >= _MIN_STEPS else None
