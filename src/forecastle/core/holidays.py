"""Public holidays as known covariates."""

from __future__ import annotations

import collections
import functools
import re
from typing import Any

import numpy as np

from forecastle.core import clocks
from forecastle.core.clocks import DAY
from forecastle.core.schema import Feature, Schema
from forecastle.core.timeaxis import TimeAxis
from forecastle.errors import unknown_name

_SHIFTS = {"holiday": 0, "before_holiday": 1, "after_holiday": -1}
_QUALIFIER = re.compile(r" \((?:observed|estimated|substituted)[^)]*\)")


def holiday_features(region: str | None) -> tuple[Feature, ...]:
    if region is None:
        return ()
    return tuple(Feature(f"{name}_{region}", derived=True) for name in _SHIFTS)


def given_covariates(schema: Schema) -> tuple[Feature, ...]:
    """The known covariates that the user supplies. Those of the holidays follow them."""
    return tuple(feature for feature in schema.known if not feature.derived)


def holiday_dates(region: str, years: range) -> np.ndarray:
    """The holidays of a country ("DE") or a subdivision ("DE-BY"), as sorted days since 1970."""
    return np.array(sorted(_calendar(region, years)), "datetime64[D]").astype(np.int64)


def holidays_by_name(region: str, years: range, observed: bool) -> dict[str, np.ndarray]:
    """The days of each holiday, under one English name whatever the locale.

    With ``observed``, they include the days that are given in lieu of it.
    """
    calendar, dates = _calendar(region, years), collections.defaultdict(list)
    for date in sorted(calendar):
        for name in calendar.get_list(date):
            if observed or "observed" not in name:
                dates[_QUALIFIER.sub("", name)].append(date)
    return {name: np.array(each, "datetime64[D]").astype(np.int64) for name, each in dates.items()}


def working_days(region: str, years: range) -> np.ndarray:
    """For each day of the years, by the region's own weekend and the weekends that it works."""
    calendar = _calendar(region, years)
    days = np.arange(f"{years[0]:04}", f"{years[-1] + 1:04}", dtype="datetime64[D]")
    return np.array([calendar.is_working_day(day) for day in days.tolist()])


@functools.lru_cache(maxsize=32)
def _calendar(region: str, years: range) -> Any:
    import holidays

    country, _, wanted = str(region).partition("-")
    country = country.upper()
    try:
        known = holidays.country_holidays(country)
        # Some subdivisions are spelt in mixed case, such as "Augsburg".
        spellings = {
            part.upper(): part for part in (*known.subdivisions_aliases, *known.subdivisions)
        }
        subdivision = spellings.get(wanted.upper(), wanted) or None
        language = "en_US" if "en_US" in known.supported_languages else known.default_language
        return holidays.country_holidays(country, subdivision, years, language=language)
    except NotImplementedError:
        supported = holidays.list_supported_countries()
        choices = [f"{country}-{part}" for part in supported.get(country, ())] or supported
        raise ValueError(unknown_name("holiday calendar", region, choices)) from None


def period_edges(axis: TimeAxis, ticks: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """The first day of the period that each tick labels, for steps of a day or more."""
    if "month" in axis.clock and "half" not in axis.clock:
        ends_period = (anchors // DAY == clocks.LAST_DAY) | axis.clock.endswith("end")
        return clocks.first_day_of(ticks - ends_period * (axis.step - 1))
    return axis.wall_time(ticks, anchors) // DAY


def holiday_counts(
    region: str, axis: TimeAxis, ticks: np.ndarray, anchors: np.ndarray
) -> np.ndarray:
    """Holidays in each step, the next and the previous, as ``[..., 3]``.

    Steps shorter than a day look at their day, and at the days on either side.
    """
    if axis.step_length < DAY:
        day = axis.wall_time(ticks, anchors) // DAY
        edges = [day + shift for shift in range(-1, 3)]
    else:
        edges = [period_edges(axis, ticks + s * axis.step, anchors) for s in range(-1, 3)]
    low, high = 1970 + clocks.month_of(np.array([edges[0].min(), edges[-1].max()])) // 12
    dates = holiday_dates(region, range(max(low, 1), min(high, 9999) + 1))
    passed = [np.searchsorted(dates, edge) for edge in edges]
    return np.stack([passed[s + 2] - passed[s + 1] for s in _SHIFTS.values()], -1).astype(float)
