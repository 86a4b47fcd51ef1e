"""Clocks, gaps, bursts, and series at the start or the end of their life."""

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesPredictor
from tests.samples import LOCAL, fit, seasonal, table

PRIORNET = {"PriorNet": {}}


def rows(stamps, values):
    return pd.DataFrame({"item_id": "a", "timestamp": stamps, "target": values})


def noise(size, deviation=1.0):
    return np.random.default_rng(5).normal(0, deviation, size)


@pytest.mark.parametrize("change", ["2023-03-12", "2023-11-05"], ids=["spring", "autumn"])
@pytest.mark.parametrize("days_after", [0, 2], ids=["in the horizon", "in the history"])
def test_a_daily_pattern_keeps_to_the_wall_clock(change, days_after):
    end = pd.Timestamp(change) + pd.Timedelta(days=days_after, hours=22)
    hours = pd.date_range(end=end, periods=24 * 40, freq="h", tz="America/Chicago")
    truth = np.where((hours.hour >= 6) & (hours.hour < 15), 90, 20)
    history = rows(hours, truth + noise(len(hours)))[:-30]
    forecast = fit(history, LOCAL, 30).predict(history)
    np.testing.assert_allclose(forecast["0.5"], truth[-30:], atol=10)


def test_a_series_that_ignored_the_last_change_of_the_clocks_ignores_the_next():
    hours = pd.date_range("2023-02-01", "2023-11-06", freq="h", tz="America/Chicago")
    solar = hours.tz_convert("UTC").hour
    truth = np.where((solar >= 13) & (solar < 23), 90, 20)
    history = rows(hours, truth + noise(len(hours)))[:-30]
    forecast = fit(history, LOCAL, 30, num_val_windows=1).predict(history)
    np.testing.assert_allclose(forecast["0.5"], truth[-30:], atol=10)


def test_late_readings_hardly_move_a_window_model():
    steps = np.arange(24 * 60)
    values = 70 + 25 * np.cos(2 * np.pi * steps / 24) + noise(len(steps), 0.2).cumsum()
    data = table({"a": values}, freq="h")
    predictor = fit(data, {"LinearWindow": {}}, 12, num_val_windows=1)
    late = data.assign(target=data["target"].mask(data.index >= len(data) - 4))
    np.testing.assert_allclose(predictor.predict(late), predictor.predict(data), atol=2)


def test_the_interval_widens_before_the_stormy_season():
    days = pd.date_range("2018-01-01", "2023-10-20")
    data = rows(days, 500 + noise(len(days)) * np.where(days.month.isin([11, 12, 1]), 40, 5))
    forecast = fit(data, PRIORNET, 45, num_val_windows=1).predict(data).loc["a"]
    width = forecast["0.9"] - forecast["0.1"]
    assert width["2023-10-22"] < 30
    assert width["2023-11-25"] == pytest.approx(2.56 * 40, rel=0.3)


def test_bursts_enter_the_mean_and_the_top_quantiles_alone():
    random = np.random.default_rng(0)
    bursts = random.random(900) < 0.07
    data = table(
        {"a": np.where(bursts, random.uniform(2e4, 9e4, 900), 30 + noise(900, 4))}, freq="h"
    )
    forecast = fit(data, PRIORNET, settings={"quantile_levels": [0.1, 0.8, 0.99]}).predict(data)
    assert forecast[["0.1", "0.8"]].stack().between(15, 45).all()
    assert (forecast["0.99"] > 2e4).all()
    np.testing.assert_allclose(forecast["mean"], data["target"].mean(), rtol=0.1)


@pytest.mark.parametrize(("silent_weeks", "has_ended"), [(28, True), (6, False)])
def test_an_item_that_stopped_selling_long_ago_gets_nothing(silent_weeks, has_ended):
    sales = np.append(np.random.default_rng(0).poisson(25, 40), np.zeros(silent_weeks))
    data = table({"a": sales}, freq="W")
    assert (fit(data, PRIORNET).predict(data) == 0).all(axis=None) == has_ended


@pytest.mark.parametrize(("freq", "year", "silent"), [("MS", 12, 3), ("W", 52, 13), ("D", 365, 90)])
def test_an_item_that_stopped_three_months_ago_gets_no_seasonal_peak(freq, year, silent):
    steps = np.arange(round(2.75 * year))
    sales = np.random.default_rng(0).poisson(80 + 60 * np.cos(2 * np.pi * steps / year))
    sales[-silent:] = 0
    assert (fit(table({"a": sales}, freq=freq), LOCAL, silent).predict() == 0).all(axis=None)


def test_a_new_item_without_a_sale_yet_is_forecast_like_the_panels_items():
    random = np.random.default_rng(0)
    data = table({k: random.poisson(0.8, 90) for k in range(10)})
    new = table({99: [0]}, start=data["timestamp"].max())
    mean = fit(data, PRIORNET).predict(pd.concat([data, new])).loc[99, "mean"]
    assert mean.between(0.2, 1.6).all()


@pytest.mark.parametrize(("settings", "expected"), [({}, -12), ({"bounds": (0, None)}, 0)])
def test_only_an_automatic_floor_gives_way(settings, expected):
    balance = np.append(np.linspace(30, -12, 100), np.full(20, -12)) + noise(120, 0.2)
    predictor = fit(table({"a": balance[:60]}), {"Naive": {}}, settings=settings)
    np.testing.assert_allclose(predictor.predict(table({"a": balance}))["0.5"], expected, atol=1)


def test_an_offset_does_not_widen_the_interval():
    data, widths = seasonal(3, 120), []
    data["target"] += noise(len(data)).cumsum()
    for offset in (1e3, 1e7):
        moved = data.assign(target=data["target"] + offset)
        forecast = fit(moved, PRIORNET).predict(moved)
        widths.append((forecast["0.9"] - forecast["0.1"]).mean())
    assert widths[1] == pytest.approx(widths[0], rel=0.2)


@pytest.mark.parametrize(("factor", "amount"), [(9, 0), (1, 500)], ids=["scaled", "added"])
def test_a_weekly_pattern_after_a_large_step_is_no_outlier(factor, amount):
    values = np.tile([60.0, 70, 65, 80, 90, 20, 10], 25)
    values[-10:] = factor * values[-10:] + amount
    found = TimeSeriesPredictor().diagnose(table({"a": values + noise(len(values))}))
    assert not found["kind"].isin(["outlier", "surprise"]).any()
