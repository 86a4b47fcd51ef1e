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
    """Return the known covariates that the user supplies. The holiday covariates follow them."""
    return tuple(feature for feature in schema.known if not feature.derived)


def holiday_dates(region: str, years: range) -> np.ndarray:
    """Return the holidays of a country ("DE") or state ("DE-BY") as sorted days since 1970."""
    return np.array(sorted(_calendar(region, years)), "datetime64[D]").astype(np.int64)


def holidays_by_name(region: str, years: range, observed: bool) -> dict[str, np.ndarray]:
    """Return the days of each holiday, under its English name whatever the locale.

    With ``observed``, the days off that are given in lieu of a holiday are included.
    """
    calendar, dates = _calendar(region, years), collections.defaultdict(list)
    for date in sorted(calendar):
        for name in calendar.get_list(date):
            if observed or "observed" not in name:
                dates[_QUALIFIER.sub("", name)].append(date)
    return {name: np.array(days, "datetime64[D]").astype(np.int64) for name, days in dates.items()}


def working_days(region: str, years: range) -> np.ndarray:
    """Mark each working day of the years, by the region's own weekend and make-up workdays."""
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


def holiday_counts(
    region: str, axis: TimeAxis, ticks: np.ndarray, anchors: np.ndarray
) -> np.ndarray:
    """Count the holidays in each step, the next step and the previous one, as ``[..., 3]``.

    For steps shorter than a day, the counts are those of the day and of the days on either side.
    """
    shifts = np.array(list(_SHIFTS.values())).reshape(-1, *[1] * ticks.ndim)
    if axis.step_length < DAY:
        days = axis.days(ticks, anchors)[:, None] + shifts
    else:
        days = axis.days(ticks + shifts * axis.step, anchors)
    low, high = 1970 + clocks.month_of(np.array([days.min(), days.max()])) // 12
    before, through = holiday_dates(region, range(max(low, 1), min(high, 9999) + 1)).searchsorted(
        days
    )
    return np.stack(through - before, -1).astype(float)
