"""A stretch of real dates in a made-up country, with its holidays and its weather."""

from __future__ import annotations

import functools
import math
from functools import cached_property

import numpy as np
from dateutil.easter import easter
from scipy.signal import lfilter

from forecastle.core.clocks import DAY, HOUR, YEAR, first_day_of, month_of, weekday_of
from pretraining.components import Parts
from pretraining.frequencies import Frequency

_FIRST_YEAR, _LAST_YEAR = 1940, 2120
_LUNAR_YEAR = 354.367  # days
# Days after 1 January, or after Easter Sunday, with the share of countries that keep them.
_FIXED = {0: 0.9, 1: 0.1, 5: 0.15, 120: 0.4, -8: 0.5, -7: 0.85, -6: 0.55, -1: 0.4}
_AROUND_EASTER = {-3: 0.1, -2: 0.55, 0: 0.6, 1: 0.55, 39: 0.25, 50: 0.25}


class Scene(Parts):
    """A family of series tells its story in a scene, and notes what a forecaster might be told."""

    def __init__(self, random: np.random.Generator, length: int, frequency: Frequency) -> None:
        super().__init__(random, length)
        self.frequency, self.day = frequency, frequency.per_year / 365.25  # the steps in a day
        self.known: list[np.ndarray] = []
        self.past: list[np.ndarray] = []

    def sibling(self) -> Scene:
        """Return a scene with the same dates and holidays, and as yet no covariates."""
        sibling = Scene(self.random, self.length, self.frequency)
        sibling.moments = self.moments
        if 10 < self.frequency.per_year < 9000:
            sibling.holidays = self.holidays
        return sibling

    @cached_property
    def moments(self) -> np.ndarray:
        """Microseconds since 1970."""
        per_year, first = self.frequency.per_year, self.random.integers(-20 * 365, 50 * 365)
        if per_year <= 12:
            months = round(12 / per_year)
            return (
                first_day_of((first // 30 // months + self.time - self.length // 2) * months) * DAY
            )
        if self.frequency.cycles[0] == 5:
            ticks = first + self.time
            return (ticks // 5 * 7 + ticks % 5 - 3) * DAY
        step = round(DAY / self.day) if self.day > 1 else round(1 / self.day) * DAY
        return first * DAY + (self.time + self.random.integers(math.ceil(self.day))) * step

    @cached_property
    def days(self) -> np.ndarray:
        """Every day from the first step's to the last step's."""
        return np.arange(self.moments[0] // DAY, self.moments[-1] // DAY + math.ceil(1 / self.day))

    @cached_property
    def hours(self) -> np.ndarray:
        return self.moments % DAY / HOUR

    @cached_property
    def day_numbers(self) -> np.ndarray:
        """The place of each step in ``days``."""
        return self.moments // DAY - self.days[0]

    def by_step(self, daily: np.ndarray) -> np.ndarray:
        """Values for each of the ``days``, repeated within a day or averaged over a longer step."""
        if self.day > 0.5:
            return daily[self.day_numbers]
        return np.add.reduceat(daily, self.day_numbers) / np.diff(
            self.day_numbers, append=len(daily)
        )

    @cached_property
    def daily(self) -> Parts:
        return Parts(self.random, len(self.days))

    def _marked(self, days: np.ndarray) -> np.ndarray:
        marks, places = np.zeros(len(self.days)), np.ravel(days) - self.days[0]
        marks[places[(places >= 0) & (places < len(marks))]] = 1
        return marks

    @cached_property
    def _years(self) -> np.ndarray:
        first, last = month_of(self.days[[0, -1]]) // 12
        return np.arange(first - 1, last + 2)

    @cached_property
    def _new_years(self) -> np.ndarray:
        return first_day_of(12 * self._years)

    @cached_property
    def easters(self) -> np.ndarray:
        return _easters().take(self._years + 1970 - _FIRST_YEAR, mode="clip")

    def around(self, occasions: np.ndarray, first: int, shape: np.ndarray) -> np.ndarray:
        """By day: ``shape``, from ``first`` days after each occasion, at a size that varies."""
        places = occasions[:, None] + first + np.arange(len(shape)) - self.days[0]
        sizes = shape * self.random.normal(1, 0.15, (len(occasions), 1))
        inside = (places >= 0) & (places < len(self.days))
        return np.bincount(places[inside], sizes[inside], len(self.days))

    def anniversary(self) -> np.ndarray:
        """The days of a yearly occasion: on a date, on a weekday near one, or by the moon."""
        days, kind = self._new_years + self.random.integers(20, 340), self.random.random()
        if kind < 0.5:
            return days + (self.random.choice([0, 0, 0, 3, 4, 6]) - weekday_of(days)) % 7
        if kind < 0.9:
            return days
        return days[0] + np.rint(np.arange(len(days) + 1) * _LUNAR_YEAR).astype(int)

    @cached_property
    def holidays(self) -> np.ndarray:
        """By day, how much of a day off each is, between 0 and 1."""
        kept = [self._new_years + day for day, share in _FIXED.items() if self.chance(share)]
        if self.chance(0.7):
            kept += [self.easters + d for d, share in _AROUND_EASTER.items() if self.chance(share)]
        minor = [self.anniversary() for _ in range(self.random.integers(1, 4))]
        kept += [self.anniversary() for _ in range(self.random.integers(1, 5))]
        off = self._marked(np.concatenate(kept))
        return np.maximum(off, self.between(0.1, 1) * self._marked(np.concatenate(minor)))

    @cached_property
    def year_end(self) -> np.ndarray:
        """By day, the lull from before Christmas into January, of depth 1."""
        before, after = self.random.integers(7, 16), self.random.integers(1, 7)
        shape = np.sin(np.linspace(0.3, np.pi - 0.3, before + after)) ** self.between(0.3, 1.2)
        return self.around(self._new_years, -before, shape)

    def rush(self, occasions: np.ndarray | None = None) -> np.ndarray:
        """By day, a rise to 1 before an occasion, which is Christmas unless one is given."""
        days = self._new_years - self.random.integers(7, 12) if occasions is None else occasions
        length = round(self.scale(10, 45) if occasions is None else self.scale(1, 14))
        return self.around(
            days, -length, (np.arange(1, length + 1) / length) ** self.between(0.5, 3)
        )

    def vacations(self) -> np.ndarray:
        """By day, 1 in the school holidays."""
        off = self.year_end > 0
        starts = [self._new_years + self.random.integers(*span) for span in ((130, 210), (35, 300))]
        for days, weeks in zip(starts, (self.random.integers(3, 13), 1), strict=True):
            off |= self.around(days - weekday_of(days), -2, np.ones(7 * weeks + 2)) > 0
        return 1.0 * off

    @cached_property
    def summer(self) -> np.ndarray:
        """From -1 in the cold season to 1 in the warm one."""
        peak = self.random.normal(0.54, 0.02) + 0.5 * self.chance(0.2)
        return np.cos(2 * np.pi * (self.moments / YEAR - peak))

    def fronts(self, days: float) -> np.ndarray:
        """Weather that turns about every so many days. It averages out in longer steps."""
        course = self.smooth(days * self.day) + 0.35 * self.reverting(days * self.day / 2)
        return course * min(1, days * self.day) ** 0.4

    @cached_property
    def clouds(self) -> np.ndarray:
        """From 0 to 1."""
        cover = self.fronts(self.scale(0.4, 2)) + 0.4 * self.reverting(self.day / 12)
        return 0.5 + 0.5 * np.tanh(self.scale(0.6, 2) * cover + self.between(-0.6, 0.4))

    @cached_property
    def temperature(self) -> np.ndarray:
        """In degrees Celsius. Clouds damp the daily swing."""
        anomaly = self.fronts(self.scale(1, 3.5)) + 0.5 * self.fronts(self.scale(5, 20))
        values = self.between(7, 21) + self.between(4, 14) * self.summer
        values = values + self.between(1.8, 4) * anomaly * (1 - 0.2 * self.summer)
        if self.day > 1:
            angle = 2 * np.pi * (self.hours - self.between(14, 16.5)) / 24
            swing = np.cos(angle) + 0.2 * np.cos(2 * angle + 0.7)
            values += (
                self.between(3, 8) * swing * (1.15 - 0.8 * self.lagging(self.clouds, self.day / 8))
            )
        return values

    @cached_property
    def sunshine(self) -> np.ndarray:
        height = self.between(0.15, 0.45) * self.summer + self.between(-0.1, 0.1)
        clear = 0.5 + height
        if self.day > 1:
            clear = (
                np.cos(2 * np.pi * (self.hours - self.between(11.5, 13.5)) / 24) + height
            ).clip(0)
        return clear * (1 - self.between(0.5, 0.9) * self.clouds)

    @cached_property
    def rain(self) -> np.ndarray:
        wet = self.clouds + 0.15 * self.random.standard_normal(self.length) - self.between(0.6, 0.9)
        return wet.clip(0) * self.random.exponential(4, self.length)

    @cached_property
    def wind(self) -> np.ndarray:
        """From 0 to 1."""
        speed = self.fronts(self.scale(0.4, 1.5)) + 0.15 * self.reverting(self.day / 8)
        return 1 / (1 + np.exp(1 + 0.4 * self.summer - 1.2 * speed.clip(-9, 9)))

    @staticmethod
    def lagging(values: np.ndarray, memory: float) -> np.ndarray:
        """As something with inertia feels them."""
        keep = math.exp(-1 / memory)
        return lfilter([1 - keep], [1, -keep], values - values[0]) + values[0]


@functools.cache
def _easters() -> np.ndarray:
    sundays = [easter(year) for year in range(_FIRST_YEAR, _LAST_YEAR)]
    return np.array(sundays, "datetime64[D]").astype(np.int64)
