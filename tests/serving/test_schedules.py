"""Steps that never have a value get no forecast, and add nothing to a sum."""

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor, planning
from tests.samples import LOCAL, fit


def series(times, level, is_open, item="a", seed=0):
    values = np.random.default_rng(seed).normal(level, abs(level) / 50, len(times))
    return pd.DataFrame({"item_id": item, "timestamp": times, "target": values}).assign(
        target=lambda table: table["target"].where(is_open)
    )


def times_of(table):
    return table.index.get_level_values("timestamp")


DAYS = pd.date_range("2023-01-02", periods=7 * 30 + 3)  # it ends on a Wednesday
WEEKDAYS = series(DAYS, 20, DAYS.dayofweek < 5)
HOURS = pd.date_range("2024-03-01", periods=24 * 45, freq="h", tz="Europe/Oslo")
MONTHS = pd.date_range("2018-01-01", periods=63, freq="MS")
SCHEDULES = {
    "weekdays": (DAYS, 20, 14, lambda t: t.dayofweek < 5),
    "three days a week": (DAYS, 20, 14, lambda t: t.dayofweek.isin([0, 2, 4])),
    "frost by day, across summer time": (HOURS, -8, 48, lambda t: (t.hour > 6) & (t.hour < 19)),
    "office hours": (HOURS, 30, 168, lambda t: (t.hour > 7) & (t.hour < 17) & (t.dayofweek < 5)),
    "winter months": (MONTHS, 500, 12, lambda t: ~t.month.isin([6, 7, 8, 9])),
    "no Mondays for five weeks": (DAYS, 20, 14, lambda t: (t.dayofweek > 0) | (t < DAYS[-35])),
    "Sundays again": (DAYS, 20, 14, lambda t: (t.dayofweek < 6) | (t > DAYS[-21])),
}


@pytest.mark.parametrize("model", ["Naive", "PanelETS", "PriorNet"])
@pytest.mark.parametrize("name", SCHEDULES)
def test_just_the_scheduled_steps_are_forecast(name, model):
    times, level, horizon, is_open = SCHEDULES[name]
    predictor = fit(series(times, level, is_open(times)), {model: {}}, horizon, num_val_windows=1)
    forecast = predictor.predict()
    scheduled = is_open(times_of(forecast))
    assert forecast[~scheduled].isna().all(axis=None)
    np.testing.assert_allclose(forecast["mean"][scheduled], level, rtol=0.15)


@pytest.mark.parametrize("gaps", ["at random", "one long outage", "lately at random"])
def test_other_gaps_make_no_schedule(gaps):
    random, age = np.random.default_rng(0), np.arange(len(DAYS))[::-1]
    patterns = {
        "at random": lambda: random.random(len(DAYS)) > 0.4,
        "one long outage": lambda: (age < 2) | (age > 40),
        "lately at random": lambda: (age > 35) | (random.random(len(DAYS)) > 0.5),
    }
    data = pd.concat(series(DAYS, 20, patterns[gaps](), item) for item in range(60))
    assert fit(data, {"Naive": {}}).predict().notna().all(axis=None)


@pytest.mark.parametrize("bounds", ["auto", (10, 30)])
def test_totals_and_orders_count_only_the_scheduled_steps(bounds):
    predictor = fit(WEEKDAYS, LOCAL, 14, {"bounds": bounds})
    np.testing.assert_allclose(predictor.predict_total(), 10 * 20, rtol=0.05)
    np.testing.assert_allclose(predictor.predict_total(freq="W"), 5 * 20, rtol=0.05)
    (month,) = predictor.predict_total(freq="MS", prediction_length=29)["mean"]
    assert month == pytest.approx(23 * 20, rel=0.03)  # the weekdays of August 2023
    paths = predictor.sample_paths(num_samples=50)
    assert (paths.isna().any(axis=1) == (times_of(paths).dayofweek >= 5)).all()
    stock = pd.DataFrame({"item_id": ["a"], "on_hand": [0]})
    orders = planning.recommend_orders(
        paths, stock, lead_time=0, review_period=7, service_level=0.9
    )
    assert orders["order"].item() == pytest.approx(5 * 20, rel=0.06)


def test_a_begun_week_counts_its_outliers_and_no_closed_day():
    data = series(DAYS, 20, DAYS.dayofweek != 0)
    data.loc[data.index[-2], "target"] = 900
    total = fit(data, LOCAL).predict_total(freq="W")["mean"].item()
    assert total == pytest.approx(900 + 5 * 20, rel=0.02)


def test_a_closed_shop_adds_nothing_to_its_hierarchy():
    shops = [series(DAYS, 100, DAYS.dayofweek < 5, "a"), series(DAYS, 10, DAYS.dayofweek < 6, "b")]
    static = pd.DataFrame({"item_id": ["a", "b"], "town": ["x", "y"]})
    data = TimeSeriesDataFrame(pd.concat(shops), static)
    total = fit(data, LOCAL, settings={"hierarchy": ["town"]}).predict().loc["total", "mean"]
    expected = np.array([110, 110, 110, 110, 110, 10, np.nan])[total.index.dayofweek]
    np.testing.assert_allclose(total, expected, rtol=0.05)


def test_no_other_table_invents_a_value():
    data = WEEKDAYS.assign(price=np.resize([1.0, 2.0, 1.5], len(DAYS)))
    data.loc[100, "target"] = np.nan  # a Wednesday
    predictor = fit(data[:-7], LOCAL, settings={"known_covariates_names": ["price"]})
    columns = [
        predictor.explain(None, data)["baseline"],
        predictor.decompose(None, data)["remainder"].tail(7),
        predictor.impute()["target"],
        predictor.backtest_predictions()[0]["mean"],
        predictor.backtest(data, 1).forecasts.set_index("timestamp")["mean"],
    ]
    for column in columns:
        assert (column.isna() == (times_of(column).dayofweek >= 5)).all()


def test_diagnose_tells_of_the_schedule():
    found = TimeSeriesPredictor(verbosity=0).diagnose(WEEKDAYS)
    assert "not forecast there" in found["action"].tolist()
