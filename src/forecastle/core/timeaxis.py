"""The integer time axis of a panel, and conversions to and from timestamps.

``TimeAxis.span`` says which time a step covers, and ``TimeAxis.step_of`` which step a moment falls
in. Holidays, lifecycles, totals, deliveries and overrides all rely on these two methods.
"""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from forecastle.core import clocks
from forecastle.core.clocks import (
    CLOCKS,
    DAY,
    HALF_MONTH,
    HOUR,
    LAST_DAY,
    SECOND,
    STEP_ZERO,
    YEAR,
    Clock,
)
from forecastle.core.retail import WEEKDAYS, is_retail, retail_clock
from forecastle.errors import DataError

NEVER = np.iinfo(np.int64).min  # the integer by which pandas stores NaT
_NANOSECOND_RANGE = np.iinfo(np.int64).max // 1000 - DAY
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# The clock of each pandas alias, and its number of ticks. A clock's longest unit comes last.
_ALIASES = {
    "us": ("absolute", 1),
    "ms": ("absolute", 1000),
    "s": ("absolute", SECOND),
    "min": ("absolute", 60 * SECOND),
    "h": ("absolute", HOUR),
    "bh": ("business_hour", 1),
    "B": ("business_day", 1),
    "D": ("day", 1),
    "W": ("day", 7),
    "SMS": ("half_month_start", 1),
    "SME": ("half_month_end", 1),
} | {
    pattern.format(unit): (clock, months)
    for unit, months in {"M": 1, "Q": 3, "Y": 12}.items()
    for pattern, clock in {
        "{}S": "month",
        "{}E": "month",
        "B{}S": "business_month_start",
        "B{}E": "business_month_end",
    }.items()
}


@dataclass(frozen=True)
class Placement:
    """Where rows fall on an axis."""

    ticks: np.ndarray  # [row]
    anchors: np.ndarray  # [series]
    on_grid: np.ndarray  # [row]


@dataclass(frozen=True)
class TimeAxis:
    """Every ``step``-th tick of a clock. Each series brings its own phase and anchor."""

    clock: str
    step: int
    tz: tzinfo | str | None = None

    @classmethod
    def from_freq(cls, freq: object) -> TimeAxis:
        """Return the axis of a pandas frequency, or raise a ValueError if no clock fits it."""
        offset = parse_freq(freq)
        alias = re.sub(r"^\d*|-.*", "", offset.freqstr)
        # The clocks know one set of business hours and days, and one middle of the month.
        is_moved = alias in ("bh", "SMS", "SME") and offset != type(offset)(offset.n)
        if is_moved or alias in ("C", "cbh"):
            raise ValueError(
                f"freq={offset!r} has hours or days of its own, which are not supported. Leave "
                "freq out: hours and weekdays that never have rows are then not forecast."
            )
        if alias not in _ALIASES:
            raise ValueError(
                f"freq={freq!r} is not supported. Use a multiple of a microsecond, or of days, "
                "business days, business hours, weeks, half months, months, quarters or years."
            )
        clock, ticks = _ALIASES[alias]
        return cls(clock, ticks * offset.n)

    @property
    def step_length(self) -> float:
        """The usual length of a step, in microseconds."""
        return self.step * clock_named(self.clock).tick_length

    @property
    def steps_in_year(self) -> float:
        return YEAR / self.step_length

    @property
    def season_length(self) -> int:
        """The conventional seasonal period, by which the metrics scale errors."""
        if self.clock == "absolute" and self.step % (60 * SECOND):
            return 1
        steps, rest = divmod(clock_named(self.clock).season, self.step)
        return 1 if rest else steps

    @cached_property
    def cycles(self) -> tuple[float, ...]:
        """The natural cycles in steps, shortest first: of the minute, hour, day, week or year."""
        if self.clock == "business_hour":
            return natural_cycles(self.step_length, (8 * HOUR, 40 * HOUR))
        return natural_cycles(self.step_length)

    @property
    def whole_cycles(self) -> list[int]:
        """The ``cycles`` that are a whole number of steps."""
        return [int(cycle) for cycle in self.cycles if cycle == round(cycle)]

    def place(self, stamps: pd.DatetimeIndex, bounds: np.ndarray) -> Placement:
        """Place sorted series, of which series ``i`` holds rows ``bounds[i]:bounds[i + 1]``."""
        clock, first, lengths = clock_named(self.clock), bounds[:-1], np.diff(bounds)
        moments = microseconds(stamps, wall=self.clock != "absolute")
        # Series mostly share their timestamps, so the calendar is consulted once for each.
        codes, distinct = pd.factorize(moments) if self.clock == "month" else (slice(None), moments)
        ticks, within = (part[codes] for part in clock.split(distinct))
        anchors = np.minimum.reduceat(within - within // DAY * DAY, first)
        if self.clock == "month":
            last_day = clocks.month_of(distinct // DAY + 1) > clocks.month_of(distinct // DAY)
            at_end = np.logical_and.reduceat(last_day[codes], first)
            anchors += np.where(at_end, LAST_DAY, np.maximum.reduceat(within // DAY, first)) * DAY
        expected = clock.join(ticks, np.repeat(anchors, lengths))
        on_grid = expected == moments
        if stamps.tz is not None and not on_grid.all():
            # The anchor's time of day does not exist on the day that summer time skips it.
            off = ~on_grid
            on_grid[off] = localized(expected[off], stamps.tz) == stamps[off]
        if self.step > 1:
            since = ticks - np.repeat(ticks[first], lengths)
            on_grid &= since // self.step * self.step == since  # far quicker than a remainder
        return Placement(ticks, anchors, on_grid)

    def moments(self, ticks: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Return microseconds since 1970: UTC on the absolute clock, and local time otherwise."""
        return clock_named(self.clock).join(ticks, anchors)

    def dates(self, ticks: np.ndarray, anchors: np.ndarray | int) -> pd.Index:
        """Return the timestamps of some steps, as tables show them."""
        return self.timestamps(self.moments(ticks, np.asarray(anchors)).ravel())

    def is_dated_by_end(self, ticks: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Mark the steps that end on their date: weeks not dated on a Monday, and month ends."""
        if self.clock == "day":
            return np.asarray((self.step % 7 == 0) & (clocks.weekday_of(ticks) != 0))
        at_month_end = (self.clock == "month") & (anchors // DAY == LAST_DAY)
        return np.asarray(at_month_end | self.clock.endswith("end"))

    def span(self, ticks: np.ndarray, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the moment at which each step begins, and the first moment after it.

        Steps of a day or more run from midnight to midnight, whatever their time of day. Months
        are calendar months, whichever day dates them. No business step covers a weekend or a night.
        """
        first = ticks - (self.step - 1) * self.is_dated_by_end(ticks, anchors)
        if self.clock == "half_month_end":  # A half begins on the day after the date before it.
            midnight = 0 * anchors
            return self.moments(first - 1, midnight) + DAY, self.moments(ticks, midnight) + DAY
        join = clock_named("month" if "business_month" in self.clock else self.clock).join
        time = anchors * (self.clock == "business_hour")
        if length := {"business_day": DAY, "business_hour": HOUR}.get(self.clock):
            return join(first, time), join(first + self.step - 1, time) + length
        return join(first, time), join(first + self.step, time)

    def step_of(self, moments: np.ndarray, ticks: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Count the steps from ``ticks`` to the last step that has begun at each moment."""
        steps = (clock_named(self.clock).split(moments)[0] - ticks) // self.step + 1
        for _ in range(2):  # The step is at most one away from that of the moment's own tick.
            steps = steps - (self.span(ticks + steps * self.step, anchors)[0] > moments)
        return np.asarray(steps)

    def days(self, ticks: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Return each step's first local day and the day after its last, as ``[2, ...]``."""
        if self.step_length > DAY and self.clock != "absolute":
            return np.array(self.span(ticks, anchors)) // DAY
        first = self.wall_time(ticks, anchors) // DAY
        return np.array([first, first + max(int(self.step_length // DAY), 1)])

    def middle(self, ticks: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Return the moment that decides which calendar month a whole step counts in.

        It is the middle of the step, or of the first month of a longer step.
        """
        starts, ends = self.span(ticks, anchors)
        return np.asarray(starts + np.minimum((ends - starts) // 2, HALF_MONTH * DAY))

    def calendar_time(self, ticks: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Return the local time that models read, which does not depend on how a period is dated.

        It is the last day of a week and the first day of a month, as they are most often dated.
        """
        if self.clock == "day" and self.step % 7 == 0:
            return self.span(ticks, anchors)[1] - DAY
        if "month" in self.clock:
            return self.span(ticks, anchors)[0]
        return self.wall_time(ticks, anchors)

    def wall_time(self, ticks: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Return the local time of some steps, in microseconds since 1970."""
        moments = self.moments(ticks, anchors)
        if self.clock != "absolute" or self.tz is None:
            return moments
        return microseconds(self.timestamps(moments.ravel()), wall=True).reshape(moments.shape)

    def timestamps(self, moments: np.ndarray) -> pd.Index:
        """Convert ``moments`` to timestamps, or to integers on the "step" clock."""
        if self.clock == "step":
            return pd.Index(moments - STEP_ZERO)
        if self.clock == "absolute" or self.tz is None:
            return stamps_of(moments, self.tz)
        return in_standard_unit(localized(moments, self.tz))

    def freq(self, tick: int, anchor: int) -> str:
        """Return the nearest pandas frequency alias for a series that includes this tick."""
        if is_retail(self.clock):
            return "-".join(self.clock.split()[1])
        if self.clock == "step":
            return "step" if self.step == 1 else f"{self.step} steps"
        other_edge = ("S" if anchor // DAY == LAST_DAY else "E") if self.clock == "month" else ()
        alias, size = next(
            (alias, size)
            for alias, (clock, size) in reversed(_ALIASES.items())
            if clock == self.clock and self.step % size == 0 and not alias.endswith(other_edge)
        )
        # pandas names a quarter by the first or the last month of its year.
        quarter = tick % 3 + 9 * alias.endswith("E")
        if phase := {3: _MONTHS[quarter], 7: WEEKDAYS[tick % 7], 12: _MONTHS[tick % 12]}.get(size):
            alias += f"-{phase}"
        return alias if self.step == size else f"{self.step // size}{alias}"


def clock_named(name: str) -> Clock:
    return retail_clock(name) if is_retail(name) else CLOCKS[name]


def as_stamps(times: pd.Index) -> pd.DatetimeIndex:
    """Return dates unchanged, and convert integer steps to timestamps on the "step" clock."""
    if isinstance(times, pd.DatetimeIndex):
        return times
    return pd.DatetimeIndex((times.to_numpy(np.int64) + STEP_ZERO).astype("datetime64[us]"))


def counts_steps(stamps: pd.DatetimeIndex) -> bool:
    """Tell whether the timestamps stand for integer steps, as ``as_stamps`` makes them."""
    return stamps.unit == "us" and len(stamps) > 0 and abs(stamps.asi8[0] - STEP_ZERO) < YEAR


def parse_freq(freq: object) -> offsets.BaseOffset:
    """Parse a pandas frequency, including the older aliases "H", "T", "M" and "A"."""
    if isinstance(freq, str):
        freq = re.sub(r"^(\d*)[dwb]$", lambda match: match[0].upper(), freq.strip())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            offset = to_offset(freq)
    except (ValueError, TypeError):
        offset = None
    if offset is None or offset.n < 1:
        raise ValueError(f'freq={freq!r} is not a pandas frequency such as "h", "D", "W" or "MS".')
    return offset


def microseconds(stamps: pd.DatetimeIndex, *, wall: bool) -> np.ndarray:
    """Convert timestamps to microseconds since 1970, in local time if ``wall`` or else UTC."""
    if wall and stamps.tz is not None:
        stamps = stamps.tz_localize(None)
    if stamps.unit != "ns":
        return stamps.asi8 * {"s": SECOND, "ms": 1000, "us": 1}[stamps.unit]
    moments = stamps.asi8 // 1000
    if (finer := moments * 1000 != stamps.asi8).any():
        raise DataError(
            f"The timestamp {stamps[finer.argmax()]} is finer than a microsecond. Round the "
            "timestamps, or give the data a regular frequency with convert_frequency."
        )
    return moments


def in_standard_unit(stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Convert to nanoseconds, as pandas expects, unless a date lies outside 1678 to 2261."""
    if stamps.unit == "ns":
        return stamps
    moments = microseconds(stamps, wall=False)
    if np.abs(moments).max(initial=0) < _NANOSECOND_RANGE:
        return stamps.as_unit("ns")
    return stamps.as_unit("us" if (moments % SECOND).any() else "s")


def read_moments(cells: pd.Series, axis: TimeAxis) -> np.ndarray:
    """Convert ISO dates to moments of the axis. A cell that is not a date gives ``NEVER``.

    A date without a time zone is local time. Each cell may have its own offset from UTC.
    """
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    moments = np.full(len(distinct), NEVER)
    for number, cell in enumerate(distinct):
        if pd.isna(stamp := pd.to_datetime(cell, errors="coerce", format="ISO8601")):
            continue
        stamps = pd.DatetimeIndex([stamp]).as_unit("us")
        if axis.tz is not None:
            stamps = stamps.tz_convert(axis.tz) if stamp.tz else localized(stamps.asi8, axis.tz)
        moments[number] = microseconds(stamps, wall=axis.clock != "absolute" or axis.tz is None)[0]
    return moments[codes]


def iso(stamp: pd.Timestamp | int) -> str:
    """Format a timestamp or an integer step for a message. A midnight shows only its date."""
    if not isinstance(stamp, pd.Timestamp):
        return f"step {stamp}"
    if counts_steps(as_index := pd.DatetimeIndex(np.array([stamp.asm8]))):
        return f"step {as_index.asi8[0] - STEP_ZERO}"
    wall = stamp.tz_localize(None)  # some zones skip a midnight
    return stamp.date().isoformat() if wall == wall.normalize() else stamp.isoformat(sep=" ")


def localized(moments: np.ndarray, tz: tzinfo | str | None) -> pd.DatetimeIndex:
    """Attach a time zone to local times.

    A time that summer time skips moves forward, and an ambiguous one is its first occurrence.
    """
    return pd.DatetimeIndex(moments.astype("datetime64[us]")).tz_localize(
        tz, ambiguous=np.ones(len(moments), bool), nonexistent="shift_forward"
    )


def stamps_of(moments: np.ndarray, tz: object) -> pd.DatetimeIndex:
    """Convert microseconds since 1970 to timestamps. With a time zone, they are read as UTC."""
    stamps = pd.DatetimeIndex(moments.astype("datetime64[us]"))
    return in_standard_unit(stamps if tz is None else stamps.tz_localize("UTC").tz_convert(tz))


def natural_cycles(step_length: float, lengths: tuple[float, ...] = ()) -> tuple[float, ...]:
    """Return the periods in steps of the calendar's cycles, or of cycles of the given lengths."""
    if not lengths and step_length < 60 * SECOND:
        lengths = (60 * SECOND, HOUR, DAY)
    elif not lengths:
        lengths = (DAY, 7 * DAY) if step_length < DAY else (7 * DAY, YEAR)
    periods = (round(length / step_length, 4) for length in lengths)
    return tuple(period for period in periods if period >= 2)
