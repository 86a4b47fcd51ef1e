"""A forecast begins after the last value, and rests on the whole history."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesPredictor, log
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


FLAGS = pd.Series(np.random.default_rng(0).random(len(DATA)) < 0.3, DATA.index)


def promoted(spelling):
    """Learn a promotion, and return a function that forecasts with a plan in any spelling."""
    rows = DATA[["item_id", "timestamp"]].assign(target=DATA["target"] * (1 + FLAGS))
    rows["promotion"] = FLAGS.map(dict(zip((False, True), spelling, strict=True)))
    predictor = fit(rows[~IS_FUTURE], MODELS, settings={"known_covariates_names": ["promotion"]})

    def forecast(no, yes):
        plan = FUTURE.assign(promotion=FLAGS.map({False: no, True: yes}))
        return predictor.predict(known_covariates=plan)

    return forecast


@pytest.mark.parametrize(
    ("history", "plan"),
    [
        (("N", "Y"), (0, 1)),
        (("N", "Y"), (False, True)),
        (("no", "yes"), ("N", "Y")),
        (("off", "on"), (0.0, 1.0)),
        (("None", "Leaflet"), ("NONE", " leaflet")),
    ],
)
def test_a_plan_may_spell_a_category_in_another_way(history, plan):
    forecast = promoted(history)
    pd.testing.assert_frame_equal(forecast(*plan), forecast(*history))
    assert not forecast(*plan).equals(forecast(plan[0], plan[0]))


@pytest.mark.parametrize(("history", "label"), [(("N", "S"), "no"), (("Ab", "aB"), "AB")])
def test_a_spelling_that_may_mean_something_else_stays_unknown(history, label):
    forecast = promoted(history)
    pd.testing.assert_frame_equal(forecast(label, history[1]), forecast("other", history[1]))


def test_a_plan_without_a_known_covariate_is_told_that_it_lacks_it():
    predictor = fit(HISTORY, MODELS, settings=PRICED)
    with pytest.raises(DataError, match='lacks the known covariate "price"'):
        predictor.predict(known_covariates=FUTURE.rename(columns={"price": "cost"}))


@pytest.mark.parametrize(
    ("is_sent", "notes"),
    [
        (DATA["timestamp"] == DATES[63], []),
        (DATA["timestamp"] == DATES[62], []),
        (DATA["timestamp"] == DATES[64], ['"s0", "s1", "s2" begin after a gap']),
        ((DATA["timestamp"] == DATES[63]) & (DATA["item_id"] != "s1"), ['"s1" now end before']),
    ],
)
def test_an_update_tells_of_skipped_steps_and_of_late_series(is_sent, notes):
    predictor = fit(HISTORY, {"Naive": {}})
    with log.collect_notes() as heard:
        predictor.update(DATA[is_sent])
    told = [note for note in heard if "rows of" in note]
    assert len(told) == len(notes)
    assert all(part in note for part, note in zip(notes, told, strict=True))


def test_a_check_for_anomalies_does_not_speak_of_an_update():
    predictor = fit(HISTORY, {"Naive": {}})
    with log.collect_notes() as heard:
        predictor.detect_anomalies(
            DATA[(DATA["timestamp"] == DATES[64]) & (DATA["item_id"] == "s1")]
        )
    assert not [note for note in heard if "rows of" in note]


def test_diagnose_reads_the_stored_history_by_default():
    spiked = HISTORY.assign(target=HISTORY["target"].mask(HISTORY.index == 30, 5000))
    predictor = fit(spiked, {"Naive": {}})
    assert "outlier" in set(predictor.diagnose()["kind"])
    pd.testing.assert_frame_equal(predictor.diagnose(), predictor.diagnose(spiked))


@pytest.mark.parametrize("ensembled", [{}, {"Naive": {"disable_static_features": True}}])
def test_each_target_keeps_its_floor_without_static_features(ensembled):
    steps = HISTORY.groupby("item_id").cumcount()
    falling = HISTORY.assign(target=63.0 - steps, visits=10.0 - steps)
    models = {"PanelETS": {"disable_static_features": True}, **ensembled}
    predictor = fit(falling, models, settings={"target": ["target", "visits"]})
    for model in {"PanelETS", predictor.model_names()[-1]}:
        lowest = predictor.predict(model=model).groupby("target")["0.1"].min()
        assert lowest["target"] == 0
        assert lowest["visits"] < -50
