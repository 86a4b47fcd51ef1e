"""What the learner of effects finds. Each forecast is compared with one that does without it."""

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

from forecastle import TimeSeriesPredictor
from tests.samples import fit, table

BLIND = {"read_known_covariates": False}  # or the network would find some effects itself
WITH_AND_WITHOUT = {"PriorNet": [BLIND, {**BLIND, "disable_effects": True}]}


def rows(stamps, truth, noise=2.0, **columns):
    values = truth + np.random.default_rng(7).normal(0, noise, len(stamps))
    return pd.DataFrame({"item_id": "a", "timestamp": stamps, "target": values, **columns})


def assert_learnt(stamps, truth, horizon, known=None, past=None, **settings):
    """The worst step is within a tenth of the truth's range, and far off without the learner."""
    known, truth = known or {}, np.asarray(truth, float)
    data = rows(stamps, truth, **known, **(past or {}))
    history, future = data[:-horizon], data[-horizon:].drop(columns="target") if known else None
    settings["known_covariates_names"] = list(known)
    predictor = fit(history, WITH_AND_WITHOUT, horizon, settings, num_val_windows=1)
    learnt, plain = (
        np.abs(predictor.predict(history, future, name)["0.5"] - truth[-horizon:])
        for name in predictor.model_names()[:2]
    )
    assert learnt.max() < 0.1 * np.ptp(truth)
    assert plain.max() > 2 * learnt.max()


def around_easter(days, first, last):
    offsets = (days - pd.to_datetime([easter(year) for year in days.year])).days
    return (offsets >= first) & (offsets <= last)


def test_a_pension_day_that_waits_for_monday():
    days = pd.date_range("2020-01-01", "2023-09-20")  # 10 September is a Sunday
    paid = days.isin([pd.offsets.BDay().rollforward(day) for day in days[days.day == 10]])
    assert_learnt(days, 200 + 120 * paid, 14)


def test_a_stretch_before_a_moving_feast():
    days = pd.date_range("2018-01-01", "2023-04-12")
    assert_learnt(days, 150 + 90 * around_easter(days, -9, -1), 21)


def test_a_holiday_that_is_observed_on_another_day():
    days = pd.bdate_range("2018-01-01", "2023-01-06")  # both holidays fall on a Sunday
    off = days.isin(pd.to_datetime(list(holidays.US(years=range(2018, 2024)))))
    assert_learnt(days, 300 - 220 * off, 12, holidays="US")


def test_a_holiday_on_a_weekend_is_not_taken_off_twice():
    days = pd.date_range("2015-01-01", "2021-05-05")  # 1 May is a Saturday
    off = (days.dayofweek >= 5) | ((days.month == 5) & (days.day == 1))
    data = rows(days, np.where(off, 70, 180))
    forecast = fit(data[:-7], {"PriorNet": {}}, settings={"holidays": "DE"}).predict(data[:-7])
    assert forecast.loc[("a", "2021-05-01"), "0.5"] == pytest.approx(70, abs=10)


def test_a_covariate_that_acts_late():
    rain = np.random.default_rng(1).gamma(2, 5, 405)
    assert_learnt(pd.date_range("2022", periods=400), 40 + 6 * rain[:-5], 14, {"rain": rain[5:]})


def test_a_covariate_that_acts_by_the_hour():
    hours = pd.date_range("2024-03-01", periods=24 * 50, freq="h")
    clear = np.random.default_rng(1).uniform(0, 1, len(hours))
    strength = 100 - 90 * np.cos(2 * np.pi * hours.hour / 24)
    assert_learnt(hours, 20 + strength * clear, 24, {"clear": clear})


def test_a_faint_effect_is_mostly_found_in_a_covariate_that_the_user_has_named():
    """It is three standard errors strong, which would not do for a date of the calendar."""
    days, found = pd.date_range("2023-01-01", periods=101), 0
    members, settings = (
        {"Naive": {"covariate_regressor": "events"}},
        {"known_covariates_names": ["x"]},
    )
    for seed in range(30):
        x, noise = np.random.default_rng(seed).normal(size=(2, len(days)))
        data = rows(days, 50 + 0.3 * x + noise, noise=0, x=x)
        predictor = fit(data[:-1], members, 1, settings, num_val_windows=1)
        low, high = (predictor.predict(data[:-1], data[-1:].assign(x=each)) for each in (-1, 1))
        found += high["mean"].item() > low["mean"].item()
    assert found >= 18


def test_the_dip_that_an_offer_leaves_behind():
    offer = np.random.default_rng(2).random(180) < 0.15
    offer[-8:] = [0, 1, 0, 0, 0, 1, 0, 0]
    truth = 200 + 120 * offer - 70 * np.append(False, offer[:-1])
    assert_learnt(pd.date_range("2020", periods=180, freq="W"), truth, 8, {"offer": 1 * offer})


def test_a_past_covariate_that_leads_by_the_horizon_or_more():
    orders = np.random.default_rng(3).normal(100, 25, 309)
    assert_learnt(pd.date_range("2023", periods=300), orders[:-9], 7, past={"orders": orders[9:]})


def test_a_weekly_pattern_that_comes_with_the_summer():
    days = pd.date_range("2019-01-01", "2023-07-15")
    warmth = 1 - np.cos(2 * np.pi * days.dayofyear / 365.25)
    assert_learnt(days, 100 + 70 * warmth * (days.dayofweek >= 5), 120)


def test_a_finding_gives_the_size_and_how_often_it_was_seen():
    days = pd.date_range("2018-01-01", "2022-12-31")
    found = TimeSeriesPredictor().diagnose(rows(days, 200 + 80 * around_easter(days, -2, -1), 1))
    assert found.query("kind == 'event'")["detail"].tolist() == [
        "+40% on the 2 days before Easter, seen 5 times"
    ]


@pytest.mark.parametrize(("freq", "length"), [("D", 1200), ("W", 260), ("MS", 120), ("QS", 60)])
def test_hardly_any_series_is_told_of_a_moving_holiday_that_it_lacks(freq, length):
    random, year = np.random.default_rng(0), {"D": 365.25, "W": 52.18, "MS": 12, "QS": 4}[freq]
    angle = 2 * np.pi * (np.arange(length) / year + random.random((100, 1)))
    logs = 0.3 * np.sin(angle) + 0.1 * np.sin(3 * angle) + 0.08 * random.standard_t(5, angle.shape)
    logs += random.normal(0, 0.02, angle.shape).cumsum(1)
    data = table(dict(enumerate(100 * np.exp(logs))), "2005-01-01", freq)
    found = TimeSeriesPredictor(verbosity=0).diagnose(data)
    assert found[found["detail"].str.contains("Easter|Lunar|Thanksgiving")].item_id.nunique() <= 1


def test_one_busy_day_in_all_shops_is_no_monthly_event():
    """The shops open at different hours, and only one month in the history has some dates."""
    hours, opens = np.arange(24 * 70), np.arange(12)[:, None]
    for busy_day in range(10, 31, 3):
        visits = np.random.default_rng(busy_day).normal(100, 5, (len(opens), len(hours)))
        visits += 15 * (hours // 24 == busy_day)
        visits[hours % 24 < opens] = np.nan
        data = table(dict(enumerate(visits)), "2021-01-01", "h")
        assert "event" not in set(TimeSeriesPredictor(verbosity=0).diagnose(data)["kind"])


def test_a_spike_that_a_covariate_explains_is_no_outlier():
    fair = np.isin(np.arange(200), [31, 88, 140, 177])
    data = rows(pd.date_range("2023", periods=200), 60 + 500 * fair, fair=1 * fair)
    told = TimeSeriesPredictor(known_covariates_names=["fair"]).diagnose(data)
    untold = TimeSeriesPredictor().diagnose(data.drop(columns="fair"))
    assert (told["kind"] == "outlier").sum() == 0
    assert (untold["kind"] == "outlier").sum() == 4


@pytest.mark.parametrize(("years", "seasons"), [(4, 4), (1, 1)])
def test_validation_sees_every_season_of_a_long_history(years, seasons):
    days = pd.date_range(end="2023-12-31", periods=365 * years)
    windows = fit(rows(days, np.full(len(days), 50)), None, 3).backtest_targets()
    assert len({window.index[-1][1].quarter for window in windows}) == seasons


def test_two_spikes_are_outliers_and_no_cycle():
    values = np.random.default_rng(0).normal(100, 5, 105)
    values[[37, 61]] *= 10
    found = TimeSeriesPredictor().diagnose(table({"a": values}, "2020-01-06", "W"))
    assert found["kind"].tolist().count("outlier") == 2
    assert "cycle" not in found["kind"].tolist()


def test_a_calendar_that_has_no_bridge_day():
    values = np.random.default_rng(0).normal(100, 5, 30)
    predictor = TimeSeriesPredictor(prediction_length=3, holidays="CN", verbosity=0)
    data = table({"a": values}, "2020-01-01", "MS")
    assert predictor.fit(data, presets="instant").predict(data)["mean"].between(80, 120).all()


@pytest.mark.parametrize("repeats", [True, False])
def test_a_peak_that_noisy_series_share_is_forecast_if_it_comes_each_year(repeats):
    random, weeks = np.random.default_rng(0), np.arange(52 * 3 + 20)
    course = random.lognormal(0, 0.4, len(weeks))
    course = course[weeks % 52] if repeats else course
    data = table({k: random.poisson(2 * course[:-10]) for k in range(60)}, "2021-01-04", "W-MON")
    level = fit(data, {"PanelETS": {}}, 10).predict()["mean"].groupby(level=1).mean()
    if repeats:
        assert np.corrcoef(level, course[-10:])[0, 1] > 0.85
        assert level.std() > 0.5 * (2 * course[-10:]).std()
    else:
        assert level.std() < 0.1 * level.mean()
