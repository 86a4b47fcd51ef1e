"""The kinds of situation. The lookalikes among them are real, and must not be repaired."""

from __future__ import annotations

from collections.abc import Callable

import holidays
import numpy as np
import pandas as pd

from benchmarks.situations.effects import composed
from benchmarks.situations.situation import Situation

Random = np.random.Generator
KINDS: dict[str, Callable[[Random], Situation]] = {"composed": composed}
_ANY = "h D B W MS QS"


def kind(draw: Callable[[Random], Situation]) -> Callable[[Random], Situation]:
    KINDS[draw.__name__] = draw
    return draw


def _factor(random: Random) -> float:
    return random.uniform(1.6, 5) if random.random() < 0.6 else random.uniform(0.1, 0.5)


@kind
def clean(random: Random) -> Situation:
    return Situation.ordinary(random, _ANY, signed=True)


@kind
def outlier(random: Random) -> Situation:
    case = Situation.ordinary(random, _ANY, signed=True)
    steps = case.length - np.append(random.integers(3, 9), random.integers(9, case.length, 1))
    sizes = random.choice([-10, -1, 1.5, 9, 99], 2) * case.level
    case.spoil(steps, case.truth[steps] + sizes)
    return case


@kind
def placeholder(random: Random) -> Situation:
    case = Situation.ordinary(random, _ANY, signed=True)
    code = random.choice([-999, -9999, 999_999, -99_999])
    case.scale(np.ones(len(case.truth), bool), shrink := random.uniform(5, 150) / case.level)
    case.level *= shrink
    count = int(case.length * random.uniform(0.02, 0.2)) + 1
    case.spoil(
        np.append(random.choice(case.length, count), case.length - random.integers(1, 4)), code
    )
    return case


@kind
def episode(random: Random) -> Situation:
    case = Situation.ordinary(random, _ANY)
    duration = int(random.integers(2, max(case.length // 14, 3) + 1))
    stop = case.length - int(random.integers(4, max(3 * case.horizon, 8)))
    steps = np.arange(stop - duration, stop)
    factor = random.choice([0, 0.1, 0.3, 2.5, 5])
    case.spoil(steps, (case.truth + case.errors)[steps] * factor)
    return case


@kind
def late_surprise(random: Random) -> Situation:
    """The interval has to reach at least half of the way to the surprising level."""
    case = Situation.ordinary(random, _ANY)
    steps, factor = case.length - np.arange(1, random.integers(2, 4)), random.choice([0.2, 2, 3])
    case.spoil(steps, (case.truth + case.errors)[steps] * factor)
    ahead, column = case.truth[case.length], "0.9" if factor > 1 else "0.1"
    case.also = lambda f: abs(f[column].iloc[0] - ahead) > 0.4 * min(abs(factor - 1), 1) * ahead
    case.tolerance = 0.4
    return case


@kind
def real_step(random: Random) -> Situation:
    case = Situation.ordinary(random, _ANY, trending=False)
    since = max(case.horizon, 8) * random.uniform(1, 2)
    case.scale(np.arange(len(case.truth)) >= case.length - since, random.choice([0.4, 1.8, 3]))
    case.tolerance = 0.25
    return case


@kind
def yearly_peak(random: Random) -> Situation:
    case = Situation.ordinary(random, "MS QS", (4, 9))
    peak = case.stamps.month == case.stamps.month[random.integers(12)]
    case.scale(peak, random.uniform(2, 6))
    case.end_before(peak)
    case.tolerance = 0.18
    return case


@kind
def rare_promotion(random: Random) -> Situation:
    case = Situation.ordinary(random, "h D B W MS")
    flag = np.zeros(len(case.truth), bool)
    flag[random.choice(case.length - 2 * case.horizon, random.integers(3, 5), replace=False)] = True
    flag[case.length + random.integers(case.horizon)] = True
    case.scale(flag, _factor(random))
    case.covariates, case.focus, case.tolerance = {"promotion": flag * 1.0}, flag, 0.18
    return case


@kind
def intermittent(random: Random) -> Situation:
    case = Situation.ordinary(random, "D W MS", trending=False)
    share, size = random.uniform(0.15, 0.5), 10 ** random.uniform(0.5, 2.5)
    orders = (random.random(len(case.truth)) < share) * np.ceil(
        size * random.lognormal(0, 0.5, len(case.truth))
    )
    case.truth = np.full(len(orders), orders[: case.length].mean())
    case.errors, case.level, case.tolerance = orders - case.truth, size, 1.0
    case.also = lambda forecast: forecast["0.9"].mean() > 0.3 * size
    return case


@kind
def named_holiday(random: Random) -> Situation:
    case = Situation.ordinary(random, "D D D B W h", (3.3, 5))
    case.holidays, name = [
        ("US", "Christmas Day"), ("US", "Labor Day"), ("DE", "Ascension Day"), ("GB", "Good Friday")
    ][random.integers(4)]  # fmt: skip
    calendar = holidays.country_holidays(
        case.holidays, years=set(case.stamps.year), language="en_US"
    )
    days = pd.DatetimeIndex(calendar.get_named(name, lookup="exact"))
    weekly = case.stamps.freqstr.startswith("W")
    marked = _holding(case.stamps, days)
    case.scale(marked, _factor(random) if weekly or random.random() < 0.5 else 0)
    case.end_before(marked)
    case.tolerance = 0.18
    return case


def _holding(stamps: pd.DatetimeIndex, days: pd.DatetimeIndex) -> np.ndarray:
    """The steps that hold one of the days. A week is labelled by its last day."""
    span = 7 if stamps.freqstr.startswith("W") else 1
    return np.any(
        [stamps.normalize().isin(days + pd.Timedelta(days=k)) for k in range(span)], axis=0
    )


@kind
def feast_between_months(random: Random) -> Situation:
    case = Situation.ordinary(random, "MS", (11, 16))
    case.holidays, years = "CN", set(case.stamps.year)
    calendar = holidays.country_holidays("CN", years=years, language="en_US")
    days = pd.Series(calendar.get_named("Chinese New Year (Spring Festival)", lookup="exact"))
    first = pd.to_datetime(days).groupby(pd.to_datetime(days).dt.year).min()
    marked = case.stamps.to_period("M").isin(first.dt.to_period("M"))
    case.scale(marked, random.choice([0.5, 1.7]))
    case.end_before(marked)
    case.tolerance = 0.15
    return case


@kind
def weekdays_in_month(random: Random) -> Situation:
    case = Situation.ordinary(random, "MS", (5, 10), trending=False)
    days = case.stamps.to_numpy("datetime64[M]")
    count = np.busday_count(days.astype("datetime64[D]"), (days + 1).astype("datetime64[D]"))
    case.errors *= 0.1
    case.scale(count > 0, count / 21.7)
    case.tolerance = 0.02
    return case


@kind
def short_season(random: Random) -> Situation:
    case = Situation.ordinary(random, "D W MS", (3.3, 6), trending=False)
    month = (case.stamps.month.to_numpy() - random.integers(12)) % 12
    on = month < random.integers(2, 5)
    case.scale(~on, 0 if random.random() < 0.7 else 0.1)
    starts = on & ~np.roll(on, 1)
    case.end_before(np.roll(starts, int(case.stamps.freqstr != "MS")))
    # A week or a day at the season's very edge may fall either way.
    edge = (on != np.roll(on, 1)) | (on != np.roll(on, -1))
    known = ~edge[: len(case.truth)] | (case.stamps.freqstr == "MS")
    truth, case.focus, case.tolerance = case.truth[case.length :], None, np.inf
    case.also = lambda f: (np.abs(f["mean"] - truth)[known[case.length :]] < 0.3 * case.level).all()
    return case


@kind
def closed_flag(random: Random) -> Situation:
    case = Situation.ordinary(random, "h D B W")
    closed = random.random(len(case.truth)) < random.uniform(0.03, 0.2)
    closed[[*random.choice(case.length, 3), case.length + random.integers(case.horizon)]] = True
    case.scale(closed, 0)
    spellings = [1.0 * ~closed, 1.0 * closed, np.where(closed, "shut", "open")]
    case.covariates = {"state": spellings[random.integers(3)]}
    case.also = lambda forecast: (forecast[closed[case.length :]] == 0).all(axis=None)
    return case


@kind
def night_or_rest_day(random: Random) -> Situation:
    case = Situation.ordinary(random, "h D")
    if case.stamps.freqstr == "h":
        off = (case.stamps.hour.to_numpy() + random.integers(24)) % 24 < random.integers(4, 14)
    else:
        off = case.stamps.dayofweek.to_numpy() >= random.integers(5, 7)
    case.scale(off, 0)
    case.also = lambda forecast: (forecast[off[case.length :]] == 0).all(axis=None)
    return case


@kind
def running_total(random: Random) -> Situation:
    case = Situation.ordinary(random, "h D W MS")
    fading = np.exp(-np.arange(len(case.truth)) / (case.length * random.uniform(0.1, 2)))
    total = np.cumsum(random.poisson(10 ** random.uniform(1, 3) * fading)).astype(float)
    case.truth, case.errors, case.level = total, 0 * total, total[-1]
    case.also = lambda f: (
        f.min(axis=None) >= total[case.length - 1] and f.diff().min(axis=None) >= 0
    )
    return case


@kind
def steady_level(random: Random) -> Situation:
    case = Situation.ordinary(random, "h D W", signed=True, trending=False)
    case.horizon = len(case.truth) // 2 if len(case.truth) > 130 else case.horizon
    reach = 1.28 * case.errors.std()
    case.also = lambda forecast: (forecast["0.9"] - forecast["0.1"]).max() < 4.4 * reach
    return case


@kind
def straight_line(random: Random) -> Situation:
    case = Situation.ordinary(random, "h D W", trending=False)
    case.horizon = round(len(case.truth) * random.uniform(0.05, 0.33))
    case.truth = case.truth + case.level * np.linspace(0, 1, len(case.truth)) * random.choice(
        [-0.6, 3, 8]
    )
    start, reach = case.truth[case.length :][:4].mean(), 1.5 * case.errors.std()
    case.also, case.tolerance = (
        lambda forecast: abs(forecast["mean"][:4].mean() - start) < reach,
        0.2,
    )
    return case


@kind
def rota(random: Random) -> Situation:
    case = Situation.ordinary(random, "D D h W")
    period = int(random.choice([5, 9, 10, 11, 13]))
    pattern = np.where(
        np.arange(period) < random.integers(1, period - 1), random.uniform(1.5, 2.5), 1
    )
    case.scale(np.ones(len(case.truth), bool), pattern[np.arange(len(case.truth)) % period])
    case.tolerance = 0.15
    return case


@kind
def yearly_wave(random: Random) -> Situation:
    case = Situation.ordinary(random, "D W", (2.0, 2.3), trending=False)
    case.horizon = round(len(case.truth) * 0.25)
    turns = (case.stamps - case.stamps[0]).days.to_numpy() / 365.25 + random.random()
    case.scale(turns >= 0, 1 + random.uniform(0.25, 0.5) * np.sin(2 * np.pi * turns))
    case.tolerance = 0.15
    return case
