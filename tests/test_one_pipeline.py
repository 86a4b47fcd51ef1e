"""Validation, forecasts, paths, totals and explanations all take the same way."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecastle import TimeSeriesDataFrame
from tests.samples import CHEAP, KNOWN, LOCAL, fit, seasonal, shop, table

HORIZON = 8
LINEUPS = [
    {"models": None, "presets": "instant"},
    {"models": None, "presets": "medium_quality"},
    {"models": CHEAP},
    {"models": {"LinearWindow": {}, "PanelTheta": {"differences": [1]}, "Naive": {}}},
]
METHODS = ["Weighted", "Greedy", "PerItemGreedy", "LinearStacker", "Median", "SimpleAverage"]


@st.composite
def panels(draw):
    """Each series has a quirk for which there is a transform."""
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    length, freq = draw(st.integers(60, 130)), draw(st.sampled_from(["h", "D", "W", "MS"]))
    price, series = random.uniform(1, 3, length), {}
    quirks = st.sampled_from(["closed", "meter", "spike", "sparse", "gaps", "priced"])
    for number, quirk in enumerate(draw(st.lists(quirks, min_size=2, max_size=4))):
        values = 90 + random.normal(0, 1, length).cumsum() + random.normal(0, 3, length)
        steps = np.arange(length)
        series[f"s{number}"] = {
            "closed": values * (steps % 7 > 0),
            "meter": values.cumsum(),
            "spike": np.where(steps == length - 20, 40 * values, values),
            "sparse": random.poisson(0.3, length),
            "gaps": np.where(steps % 11 == 4, np.nan, values),
            "priced": values - 20 * price,
        }[quirk]
    rows = table(series, "2001-01-01", freq)
    static = pd.DataFrame({"group": ["a", "b", "a", "b"][: len(series)]}, list(series))
    options = {}
    if draw(st.booleans()):
        rows["price"], options["known_covariates_names"] = np.tile(price, len(series)), ["price"]
    if draw(st.booleans()):
        options["hierarchy"] = [["group"]]
    return TimeSeriesDataFrame(rows, static.rename_axis("item_id")), options


def last_steps_held_out(data, options):
    return data.get_model_inputs_for_scoring(HORIZON, options.get("known_covariates_names"))


@settings(max_examples=25)
@given(panels(), st.sampled_from(LINEUPS), st.sampled_from(METHODS))
def test_a_windows_stored_forecast_is_what_its_models_serve(drawn, lineup, method):
    data, options = drawn
    predictor = fit(
        data,
        horizon=HORIZON,
        settings=options,
        ensemble_hyperparameters={method: {}},
        num_val_windows=1,
        refit_full=False,
        **lineup,
    )
    history, future = last_steps_held_out(data, options)
    for name, score in predictor.leaderboard().set_index("model")["score_val"].items():
        stored = predictor.backtest_predictions(model=name)[0]
        served = predictor.predict(history, future, model=name)
        np.testing.assert_allclose(stored, served.loc[stored.index], rtol=1e-4, atol=1e-3)
        assert predictor.evaluate(data, model=name)["WQL"] == pytest.approx(score, rel=1e-3)


@settings(max_examples=20)
@given(
    panels(), st.sampled_from([-999, -9999]), st.sets(st.integers(1, 30), min_size=2, max_size=4)
)
def test_a_masked_value_acts_as_a_missing_one(drawn, code, steps_back):
    data, options = drawn
    history, future = last_steps_held_out(data, options)
    predictor = fit(history, None, HORIZON, options, presets="instant")
    spoilt, missing = history.copy(), history.copy()
    rows = [len(history) - back for back in steps_back]
    spoilt.iloc[rows, 0], missing.iloc[rows, 0] = code, np.nan
    assert (predictor.diagnose(spoilt)["kind"] == "placeholder").sum() == len(rows)
    coarser = {"h": "2h", "D": "W", "W": "MS", "M": "QS"}[predictor.freq[0]]
    for ask in (
        lambda given: predictor.predict(given, future),
        lambda given: predictor.sample_paths(given, future, 20, random_seed=1),
        lambda given: predictor.predict_total(given, future),
        lambda given: predictor.predict_total(given, future, freq=coarser),
    ):
        pd.testing.assert_frame_equal(ask(spoilt), ask(missing), rtol=1e-6)


def test_a_placeholder_stays_out_of_a_begun_total_and_of_its_aggregate():
    data = seasonal(2, 100)  # it ends on 11 April
    data.static_features = pd.DataFrame({"group": ["a", "a"]}, data.item_ids)
    predictor = fit(data, LOCAL, 21, {"hierarchy": [["group"]]})
    usual = predictor.predict_total(data, freq="MS")["mean"]
    data.iloc[95, 0] = -9999
    np.testing.assert_allclose(predictor.predict_total(data, freq="MS")["mean"], usual, rtol=0.05)


@pytest.mark.parametrize("model", ["PanelETS", "PriorNet", "LinearWindow"])
def test_a_model_without_known_covariates_ignores_them(model):
    data, models = shop(), {model: [{}, {"disable_known_covariates": True}]}
    history, future = data.get_model_inputs_for_scoring(7, KNOWN)
    predictor = fit(history, models, settings={"known_covariates_names": KNOWN})
    dearer = future.assign(price=future["price"] + 1)

    def change(name):
        after, before = (predictor.predict(history, each, name) for each in (dearer, future))
        return (after - before)["mean"]

    seeing, blind = map(change, predictor.model_names()[:2])
    assert seeing.mean() == pytest.approx(-8, abs=2)
    assert (blind == 0).all()


def test_a_covariate_that_only_a_transform_reads_has_importance():
    fair = 1 * np.isin(np.arange(240), [12, 47, 66, 109, 151, 170, 203, 236])
    rows = table({"a": np.random.default_rng(0).normal(50, 2, 240) + 90 * fair}).assign(fair=fair)
    models = {"Average": {"covariate_regressor": "events"}}
    predictor = fit(rows[:-7], models, settings={"known_covariates_names": ["fair"]})
    found = predictor.feature_importance(rows).loc["fair"]
    assert found["used"]
    assert found["importance"] > 0.1


def test_a_history_that_never_fell_may_fall_with_its_covariate():
    random = np.random.default_rng(0)
    staff = 20 + random.uniform(0.1, 1, 80).cumsum()
    rows = table({"a": 9 * staff + random.normal(0, 0.05, 80)}, freq="W").assign(staff=staff)
    predictor = fit(rows, {"PanelRegression": {}}, 3, {"known_covariates_names": ["staff"]})
    future = predictor.make_future_data_frame(rows).assign(staff=staff[-1] - 5)
    assert predictor.predict(rows, future)["mean"].max() < rows["target"].iloc[-1] - 25


def test_a_hierarchy_is_scored_on_the_users_series_and_by_level_on_request():
    data = seasonal(4, noise=4)
    data.static_features = pd.DataFrame({"group": list("aabb")}, data.item_ids)
    train, test = data.train_test_split(7)
    predictor = fit(train, LOCAL, settings={"hierarchy": [["group"]], "eval_metric": "MAE"})
    actual = test.slice_by_timestep(-7, None)["target"]
    error = (predictor.predict(train)["mean"].loc[actual.index] - actual).abs().mean()
    assert predictor.evaluate(test)["MAE"] == pytest.approx(-error)
    levels = predictor.evaluate(test, by="level")["MAE"]
    assert len(levels) == 3
    assert levels.max() == pytest.approx(-error)


@pytest.mark.parametrize("model", ["PriorNet", "PanelETS", "LinearWindow"])
@pytest.mark.parametrize("steps", [3, 16])
def test_the_horizon_and_the_levels_come_with_the_request(model, steps):
    train, test = seasonal(length=100).train_test_split(16)
    predictor = fit(train, {model: {}, "SeasonalNaive": {}})
    forecast = predictor.predict(train, prediction_length=steps, quantile_levels=[0.25, 0.95])
    assert list(forecast.columns) == ["mean", "0.25", "0.95"]
    assert len(forecast) == steps * train.num_items
    np.testing.assert_allclose(forecast["mean"], test["target"].loc[forecast.index], rtol=0.1)
    assert len(predictor.predict(train)) == 7 * train.num_items
