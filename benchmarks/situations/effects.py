"""Effects that are drawn at random and combined, so that most draws are new to the library.

Each takes a situation and a size, and returns what it adds at each step, relative to the level.
"""

from __future__ import annotations

from collections.abc import Callable

import holidays
import numpy as np
import pandas as pd
from dateutil.easter import easter

from benchmarks.situations.situation import Situation

Effect = Callable[[Situation, float], np.ndarray]
EFFECTS: dict[Effect, list[str]] = {}  # and the frequencies at which each can be seen
_REGIONS = ("US", "DE", "GB", "CN", "TR", "BR", "RU", "JP", "ID", "MX")
_YEARS = {"h": (0.3, 0.6), "D": (3.3, 6), "B": (3.3, 6), "W": (4, 7), "MS": (8, 14)}


def effect(freqs: str) -> Callable[[Effect], Effect]:
    def registered(function: Effect) -> Effect:
        EFFECTS[function] = freqs.split()
        return function

    return registered


def composed(random: np.random.Generator) -> Situation:
    """Two to four effects, which scale the series or add to it. The first acts in the horizon."""
    freq = str(random.choice(["h", "D", "D", "D", "B", "W", "MS"]))
    case = Situation.ordinary(random, freq, _YEARS[freq])
    possible = [each for each, freqs in EFFECTS.items() if freq in freqs]
    chosen = random.permutation(len(possible))[: random.integers(2, 5)]
    scales, changes = random.random() < 0.6, []
    for k in chosen:
        size = random.uniform(0.3, 1.2) if random.random() < 0.6 else -random.uniform(0.2, 0.5)
        changes.append(possible[k](case, size))
        if scales:
            case.scale(np.ones(len(case.truth), bool), 1 + changes[-1])
        else:
            case.truth = case.truth + case.level * changes[-1]
    case.end_before(np.abs(changes[0]) > np.abs(changes[0]).max() / 2)
    case.tolerance, case.story = 0.18, ", ".join(possible[k].__name__ for k in chosen)
    return case


def _calendar(case: Situation) -> holidays.HolidayBase:
    case.holidays = case.holidays or str(case.random.choice(_REGIONS))
    years = range(case.stamps[0].year - 1, case.stamps[-1].year + 2)
    return holidays.country_holidays(case.holidays, years=years, language="en_US")


def _share_of(case: Situation, days: pd.DatetimeIndex) -> np.ndarray:
    """Of each step. A week is labelled by its last day."""
    span = 7 if case.stamps.freqstr.startswith("W") else 1
    dates = case.stamps.normalize()
    return np.mean([dates.isin(days + pd.Timedelta(days=k)) for k in range(span)], axis=0)


def _stretch(case: Situation, days: pd.DatetimeIndex, reach: int) -> np.ndarray:
    width = case.random.integers(1, reach + 1)
    first = case.random.choice([-width, 1 - width, 0, 1])
    offsets = pd.to_timedelta(np.arange(first, first + width), "D").to_numpy()
    return _share_of(case, pd.DatetimeIndex((days.to_numpy()[:, None] + offsets).ravel()))


def _runs(case: Situation, width: int) -> np.ndarray:
    """Each step's place in a run of this width, from 1, or 0 between the runs."""
    place = np.zeros(len(case.truth), int)
    gaps = case.random.integers(width + 3, 4 * width + 10, len(place))
    for start in (each for each in gaps.cumsum() if each + width <= len(place)):
        place[start : start + width] = np.arange(1, width + 1)
    return place


@effect("D B")
def payday(case: Situation, size: float) -> np.ndarray:
    due = case.stamps[0].replace(day=1) + pd.Timedelta(days=case.random.integers(2, 28))
    dates = pd.date_range(due, case.stamps[-1], freq=pd.DateOffset(months=1))
    workday = pd.offsets.BDay()
    if case.holidays is not None:
        workday = pd.offsets.CustomBusinessDay(holidays=list(_calendar(case)))
    move = workday.rollback if case.random.random() < 0.5 else workday.rollforward
    return size * _share_of(case, dates.map(move))


@effect("D B")
def end_of_period(case: Situation, size: float) -> np.ndarray:
    freq = case.random.choice(["BME", "BMS", "BQE", "ME", "MS", "QE"])
    return size * _stretch(case, pd.date_range(case.stamps[0], case.stamps[-1], freq=freq), 3)


@effect("D")
def days_off(case: Situation, size: float) -> np.ndarray:
    calendar = _calendar(case)
    return size * np.array([not calendar.is_working_day(day) for day in case.stamps])


@effect("D B W")
def around_a_holiday(case: Situation, size: float) -> np.ndarray:
    names = pd.Series(dict(_calendar(case))).sort_index()
    days = pd.Series(pd.to_datetime(names.index), names.to_numpy())
    years = days.dt.year.groupby(level=0).nunique()
    own = days[case.random.choice(years.index[years == years.max()])]
    return size * _stretch(case, pd.DatetimeIndex(own.groupby(own.dt.year).min()), 7)


@effect("D B W")
def around_easter(case: Situation, size: float) -> np.ndarray:
    days = pd.DatetimeIndex([easter(year) for year in case.stamps.year.unique()])
    return size * _stretch(case, days, case.random.choice([5, 30]))


@effect("D B")
def around_a_date(case: Situation, size: float) -> np.ndarray:
    month, day = case.random.integers(1, 13), case.random.integers(1, 29)
    days = [pd.Timestamp(year, month, day) for year in case.stamps.year.unique()]
    return size * _stretch(case, pd.DatetimeIndex(days), 10)


@effect("D")
def weekends_of_a_season(case: Situation, size: float) -> np.ndarray:
    months = (case.stamps.month.to_numpy() - case.random.integers(12)) % 12
    return size * ((months < case.random.integers(3, 7)) & (case.stamps.dayofweek >= 5))


@effect("h D B W MS")
def delayed_spending(case: Situation, size: float) -> np.ndarray:
    case.covariates["spend"] = spend = case.random.uniform(0, 100, len(case.truth))
    saturation = case.random.uniform(0.5, 1)
    return size * np.roll(spend / 100, case.random.integers(5)) ** saturation


@effect("h D B W MS")
def promotion_with_a_dip(case: Situation, size: float) -> np.ndarray:
    case.covariates["promotion"] = flag = 1.0 * (_runs(case, case.random.integers(1, 3)) > 0)
    after = np.roll(flag, 1) * (1 - flag)
    return abs(size) * (flag - case.random.uniform(0, 0.4) * after)


@effect("h D B W")
def campaign_with_a_shape(case: Situation, size: float) -> np.ndarray:
    place = _runs(case, width := case.random.integers(3, 9))
    case.covariates["campaign"] = 1.0 * (place > 0)
    return size * np.append(0, case.random.uniform(0.2, 1, width))[place]


@effect("h D")
def weather_at_some_times(case: Situation, size: float) -> np.ndarray:
    shocks = pd.Series(case.random.normal(size=len(case.truth))).ewm(alpha=0.3).mean().to_numpy()
    case.covariates["temperature"] = 15 + 20 * shocks
    hourly, stamps = case.stamps.freqstr == "h", case.stamps
    when = np.sin(np.pi * stamps.hour.to_numpy() / 24) ** 2 if hourly else stamps.dayofweek >= 5
    return size * shocks.clip(0, 1) * when


@effect("h D W MS")
def price_changes(case: Situation, size: float) -> np.ndarray:
    spell = (case.random.random(len(case.truth)) < 0.2).cumsum()
    case.covariates["price"] = price = case.random.uniform(0.7, 1.2, spell[-1] + 1)[spell]
    return price ** (-2 * abs(size)) - 1
