"""A forecast begins after the last value, and rests on the whole history."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesPredictor
from tests.samples import fit, seasonal, shop

MODELS, PRICED = {"PanelRegression": {}}, {"known_covariates_names": ["price"]}
DATA = shop(3, 70).reset_index()[["item_id", "timestamp", "target", "price", "visits"]]
DATES = DATA["timestamp"].unique()
IS_FUTURE = DATA["timestamp"] >= DATES[63]
HISTORY, FUTURE = DATA[~IS_FUTURE], DATA.loc[IS_FUTURE, ["item_id", "timestamp", "price"]]
PLANNED = pd.concat([HISTORY, FUTURE])


def first_date(forecast):
    return forecast.index.get_level_values(1).min()


@pytest.mark.parametrize("target", ["target", ["target", "visits"]])
def test_planned_rows_are_the_known_covariates(target, tmp_path):
    settings = {**PRICED, "target": target, "path": tmp_path}
    expected = fit(HISTORY, MODELS, settings=settings).predict(HISTORY, FUTURE)
    predictor = fit(PLANNED, MODELS, settings=settings)
    for forecast in (
        predictor.predict(PLANNED),
        predictor.predict(PLANNED, FUTURE),
        TimeSeriesPredictor.load(tmp_path).predict(),
    ):
        pd.testing.assert_frame_equal(forecast, expected)
    assert predictor.backtest(PLANNED, 1).forecasts["timestamp"].max() == DATES[62]


def test_the_future_is_listed_before_a_fit_too():
    rows = TimeSeriesPredictor(prediction_length=7, **PRICED).make_future_data_frame(PLANNED)
    assert rows["timestamp"].min() == DATES[63]


def test_planned_rows_of_a_column_that_was_not_named_do_not_move_the_forecast():
    assert first_date(fit(PLANNED, MODELS).predict(PLANNED)) == DATES[63]


def test_an_update_keeps_a_plan_until_its_values_arrive():
    predictor = fit(DATA[DATA["timestamp"] < DATES[60]], MODELS, 4, PRICED)
    predictor.update(PLANNED[PLANNED["timestamp"] >= DATES[60]])
    assert first_date(predictor.predict()) == DATES[63]
    predictor.update(DATA[DATA["timestamp"].isin(DATES[63:66])])
    pd.testing.assert_frame_equal(predictor.predict(), predictor.predict(None, FUTURE))
    assert first_date(predictor.predict()) == DATES[66]
    with pytest.raises(DataError, match="lacks 3 of the rows"):
        predictor.update(DATA[DATA["timestamp"] == DATES[66]]).predict()


def test_rows_that_are_wholly_blank_do_not_move_the_stored_end():
    predictor = fit(HISTORY, {"Naive": {}}).update(PLANNED.assign(price=np.nan))
    assert first_date(predictor.predict()) == DATES[63]


def test_a_coming_item_is_forecast_from_the_others_origin():
    coming = FUTURE[FUTURE["item_id"] == "s0"].assign(item_id="coming")
    forecast = fit(HISTORY, MODELS, settings=PRICED).predict(pd.concat([PLANNED, coming]))
    assert forecast.loc["coming"].index.tolist() == DATES[63:].tolist()


def test_blank_rows_are_an_outage_if_the_known_covariates_begin_after_them():
    outage = HISTORY.assign(target=HISTORY["target"].where(HISTORY["timestamp"] < DATES[60]))
    predictor = fit(outage, MODELS, settings=PRICED)
    for data in (outage, None):
        assert first_date(predictor.predict(data, FUTURE)) == DATES[63]


@pytest.mark.parametrize("is_stored", [True, False])
def test_the_latest_rows_alone_continue_the_stored_history(is_stored):
    data = seasonal(3)
    predictor = fit(data if is_stored else data.slice_by_timestep(None, -2), {"SeasonalNaive": {}})
    latest = data.slice_by_timestep(-2, None)
    pd.testing.assert_frame_equal(predictor.predict(latest), predictor.predict(data))


def test_short_series_that_contradict_the_stored_ones_stand_alone():
    data = seasonal(3)
    other = data.slice_by_timestep(-5, None) * 0 + 1000
    assert (fit(data, {"SeasonalNaive": {}}).predict(other)["mean"] == 1000).all()
