"""Outages, new levels and slow sellers in ``detect_anomalies``."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError
from forecastle.analysis import anomalies
from tests.samples import fit, table

STORED = 300
WEEK = np.array([0, -20, -30, -10, 10, 70, -20.0])
LEVEL = 0.999


def visits(new=80):
    return (
        500 + np.resize(WEEK, STORED + new) + np.random.default_rng(3).uniform(-9, 9, STORED + new)
    )


def fitted_on(series, stored=STORED, model="PanelETS"):
    return fit(table({name: values[:stored] for name, values in series.items()}), {model: {}}, 7)


def flagged(predictor, values, level=LEVEL):
    """Return the steps of a single series that are anomalies."""
    found = predictor.detect_anomalies(table({"a": values}), level)
    assert found["anomaly"].equals(found["p_value"] < 1 - level)
    return (len(values) - len(found) + np.flatnonzero(found["anomaly"])).tolist()


def with_outage(values, kind, first, stop):
    values = values.copy()
    faulty = {"zeros": 0, "stuck": values[first - 1], "dropped": 0.6 * values[first:stop]}
    values[first:stop] = faulty[kind]
    return values


@pytest.fixture(scope="module")
def predictor():
    return fitted_on({"a": visits()})


@pytest.mark.parametrize("kind", ["zeros", "stuck", "dropped"])
@pytest.mark.parametrize("steps", [5, 60])
def test_an_outage_is_flagged_from_its_first_step_to_its_last(predictor, kind, steps):
    values = with_outage(visits(), kind, 310, 310 + steps)
    assert flagged(predictor, values) == list(range(310, 310 + steps))


@pytest.mark.parametrize("kind", ["zeros", "stuck", "dropped"])
@pytest.mark.parametrize("first", [260, 298])
def test_an_outage_that_began_in_the_stored_history_is_still_flagged(kind, first):
    values = with_outage(visits(20), kind, first, 310)
    assert flagged(fitted_on({"a": values}), values) == list(range(STORED, 310))


def test_an_outage_outlasts_the_history_that_a_forecast_reads(predictor, monkeypatch):
    monkeypatch.setattr(anomalies, "forecast_steps", lambda axis: 100)
    values = with_outage(visits(170), "dropped", 310, 460)
    assert flagged(predictor, values) == list(range(310, 460))


def test_missing_steps_do_not_end_an_outage(predictor):
    values = with_outage(visits(40), "dropped", 310, 330)
    values[315:318] = np.nan
    found = predictor.detect_anomalies(table({"a": values}), LEVEL)
    assert found["anomaly"].tolist() == (found["target"] < 400).tolist()


def test_closed_days_neither_end_an_outage_nor_belong_to_it():
    healthy = visits(50) * (np.arange(350) % 7 < 5)
    values = with_outage(healthy, "dropped", 310, 340)
    assert flagged(fitted_on({"a": values}), values) == np.flatnonzero(values != healthy).tolist()


def test_zeros_are_an_outage_where_a_single_zero_is_ordinary():
    sales = np.random.default_rng(0).poisson(3, 360).astype(float)
    sales[319], sales[320:340], sales[340] = 3, 0, 3
    assert flagged(fitted_on({"a": sales}), sales) == list(range(320, 340))


@pytest.mark.parametrize("change", [-80, 80, np.linspace(0, -250, 70)])
def test_a_new_level_or_a_drift_is_learnt(predictor, change):
    values = visits()
    values[310:] += change
    assert sum(step >= 340 for step in flagged(predictor, values)) <= 2


@pytest.mark.parametrize("first", [280, 305])
def test_the_return_from_a_surge_is_no_outage(first):
    values = visits()
    values[first:330] *= 2
    assert sum(step >= 360 for step in flagged(fitted_on({"a": values}), values)) <= 2


def test_a_new_weekly_peak_is_learnt(predictor):
    values = visits(210)
    values[302::7] += 60
    assert 1 <= len(flagged(predictor, values)) < 15


@pytest.mark.parametrize("noise", [0.3, 3])
def test_the_limits_follow_the_size_of_the_new_errors(noise):
    values = 500 + np.random.default_rng(0).normal(0, np.repeat([5, 5 * noise], [STORED, 80]))
    found = fitted_on({"a": values}, model="Average").detect_anomalies(table({"a": values}))
    widths = (found["upper"] - found["lower"]).to_numpy()
    assert abs(np.log(widths[-1] / widths[0] / noise)) < 0.6 * abs(np.log(noise))


def test_a_drop_of_long_ago_is_the_normal_level():
    values = with_outage(visits(30), "dropped", 150, 330)
    assert flagged(fitted_on({"a": values}), values) == []


def test_a_series_that_always_moves_in_steps_is_not_stuck():
    price = np.repeat(np.random.default_rng(0).normal(20, 1, 18), 20)
    assert set(flagged(fitted_on({"a": price}, model="Naive"), price)) <= {300, 320, 340}


@pytest.mark.parametrize(("chance", "size"), [(0.04, 25), (0.15, 6), (0.4, 40)])
def test_ordinary_sales_of_slow_sellers_are_not_flagged_but_a_huge_one_is(chance, size):
    random = np.random.default_rng(1)
    sales = random.poisson(size, (10, 350)) * (random.random((10, 350)) < chance)
    sales[0, -1] = 10 * size
    series = {f"part {number}": values for number, values in enumerate(sales)}
    found = fitted_on(series).detect_anomalies(table(series))
    assert found["anomaly"][49]
    assert found["anomaly"].mean() < 0.02


def test_a_row_years_ahead_is_refused(predictor):
    rows = table({"a": visits(5)})[-5:]
    rows.loc[rows.index[-1], "timestamp"] += pd.DateOffset(years=9)
    with pytest.raises(DataError):
        predictor.detect_anomalies(rows)


def test_too_many_steps_are_refused_before_any_is_forecast(predictor):
    hours = pd.date_range("1950-01-01", periods=500_000, freq="h")
    rows = pd.DataFrame({"item_id": "a", "timestamp": hours, "target": np.arange(len(hours)) % 24})
    with pytest.raises(DataError, match=r"499,800 steps.*fewer"):
        fit(rows[:200], {"Naive": {}}, 1).detect_anomalies(rows)
