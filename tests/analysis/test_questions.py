"""Decompositions, anomalies and filled gaps."""

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import fit, table

WEEK, HORIZON, NEW = np.array([0, -4, -6, -2, 2, 14, -4.0]), 7, 60


def promoted(length=360, seed=0):
    random = np.random.default_rng(seed)
    promotion = random.random(length) < 0.1
    values = 100 + np.resize(WEEK, length) + 40 * promotion + random.normal(size=length)
    return table({"a": values}).assign(promotion=1.0 * promotion)


@pytest.fixture(scope="module")
def fitted():
    return fit(promoted()[:-NEW], None, HORIZON, {"known_covariates_names": ["promotion"]})


def test_the_parts_add_up_and_are_those_that_made_the_series(fitted):
    data = promoted()
    past, future = data[:-HORIZON], data[-HORIZON:].drop(columns="target")
    parts = fitted.decompose(past, future)
    whole = [*past["target"], *fitted.predict(past, future)["mean"]]
    np.testing.assert_allclose(parts.sum(axis=1), whole)
    np.testing.assert_allclose(parts["level"], 100, atol=2.5)
    np.testing.assert_allclose(parts["season_week"], np.resize(WEEK, len(data)), atol=2)
    np.testing.assert_allclose(parts["covariates"], 40 * data["promotion"], atol=6)
    assert parts["remainder"].std() < 1.3
    assert len(fitted.plot_decomposition(parts).axes) >= 4


def test_a_holiday_is_an_event():
    data = table({"a": np.random.default_rng(0).normal(100, 1, 1100)}, "2021-01-01")
    data.loc[
        christmas := data["timestamp"].dt.strftime("%m%d").isin(["1225", "1226"]), "target"
    ] -= 60
    events = fit(data, {"PanelETS": {}}, settings={"holidays": "DE"}).decompose()["events"]
    np.testing.assert_allclose(events[: len(data)][christmas.to_numpy()], -60, atol=8)


def test_a_spike_is_an_alarm_but_no_promotion_and_none_of_the_next_steps(fitted):
    new = promoted()[-NEW:].reset_index(drop=True)
    new.loc[[10, 30], "target"] += [300, -15]
    found = fitted.detect_anomalies(new, 0.999)
    columns = "item_id timestamp target expected lower upper p_value anomaly"
    assert list(found.columns) == columns.split()
    assert new["promotion"].sum() > 2
    assert np.flatnonzero(found["anomaly"]).tolist() == [10, 30]
    assert found["anomaly"].equals(~found["target"].between(found["lower"], found["upper"]))
    both = fitted.detect_anomalies(pd.concat([promoted()[:-NEW], new]), 0.999)
    pd.testing.assert_frame_equal(both, found)


def test_a_new_level_stops_being_an_alarm(fitted):
    new = promoted()[-NEW:].reset_index(drop=True)
    new.loc[10:, "target"] += 50
    alarms = fitted.detect_anomalies(new)["anomaly"]
    assert alarms[10]
    assert alarms[30:].sum() <= 1


def test_the_first_expected_value_is_the_forecast_without_it(fitted):
    new = promoted()[-NEW:]
    forecast = fitted.predict(None, new[:1].drop(columns="target"), prediction_length=1)
    assert fitted.detect_anomalies(new)["expected"][0] == pytest.approx(forecast["0.5"].item())


def test_a_level_outside_its_range_is_refused(fitted):
    with pytest.raises(ValueError, match="level must lie"):
        fitted.detect_anomalies(promoted(), 99)


def test_gaps_are_filled_with_the_week_and_the_promotion(fitted):
    data = promoted()
    hidden = data.index.isin([*range(100, 110), *data.index[data["promotion"] > 0][3:6]])
    filled = fitted.impute(data.assign(target=data["target"].mask(hidden)))
    assert filled["imputed"].tolist() == hidden.tolist()
    np.testing.assert_array_equal(filled["target"][~hidden], data["target"][~hidden])
    np.testing.assert_allclose(filled["target"][hidden], data["target"][hidden], atol=5)


def test_missing_rows_come_back_as_counts_and_without_a_fit():
    data = table({"a": np.random.default_rng(0).poisson(np.resize([9, 9, 9, 9, 9, 30, 0], 140))})
    filled = TimeSeriesPredictor(verbosity=0).impute(TimeSeriesDataFrame(data.drop([75, 76])))
    saturday, sunday = filled["target"][filled["imputed"]]
    assert (saturday % 1, sunday) == (0, 0)
    assert 22 < saturday < 38


@pytest.mark.parametrize("target", ["target", ["target", "returns"]])
def test_impute_keeps_a_column_of_the_users_that_is_named_imputed(target):
    data = table({"a": np.arange(40) % 7}).assign(returns=1.0, imputed=np.arange(40.0))
    filled = TimeSeriesPredictor(target=target, verbosity=0).impute(data)
    assert filled["imputed_"].tolist() == data["imputed"].tolist()
