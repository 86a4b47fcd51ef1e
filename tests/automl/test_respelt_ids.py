"""An id that has lost its spelling on the way is never taken for another series unnoticed."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesPredictor
from forecastle.monitoring import ForecastLog
from forecastle.planning import apply_overrides, recommend_orders

DAYS = pd.date_range("2024-01-01", periods=64, name="timestamp")
RESPELT = [
    ("0071", 71),
    ("Leeds/0071", "Leeds/71"),
    ("007/tea", "7/tea"),
    ("Leeds/71", "Leeds/71.0"),
    ("Green tea", "green tea "),
]


def rows(ids, days):
    index = pd.MultiIndex.from_product([ids, DAYS[days]], names=["item_id", "timestamp"])
    return index.to_frame(index=False).assign(target=10.0, price=np.arange(len(index)) % 3)


def fitted(*ids, **settings):
    predictor = TimeSeriesPredictor(prediction_length=2, verbosity=0, **settings)
    return predictor.fit(rows(ids, slice(60)), hyperparameters={"Naive": {}})


@pytest.mark.parametrize("method", ["update", "predict", "detect_anomalies"])
@pytest.mark.parametrize(("stored", "given"), RESPELT)
def test_the_latest_rows_of_a_respelt_id_are_refused(method, stored, given):
    predictor = fitted(stored, "other")
    with pytest.raises(DataError, match=f"{stored!r} .* is {given!r}"):
        getattr(predictor, method)(rows([given], slice(60, 62)))
    assert predictor.history().item_ids.tolist() == [stored, "other"]


def test_a_plan_with_a_respelt_id_names_the_id():
    predictor = fitted("Leeds/0071", "York/12", known_covariates_names=["price"])
    plan = rows(["Leeds/71", "York/12"], slice(60, 62)).drop(columns="target")
    with pytest.raises(DataError, match="is 'Leeds/71'"):
        predictor.predict(known_covariates=plan)


@pytest.mark.parametrize(
    ("ids", "force"), [(["71"], True), (["71", "0071"], False), (["710"], False), (["7.1"], False)]
)
def test_a_series_that_is_really_new_is_added(ids, force):
    predictor = fitted("0071", "other")
    predictor.update(rows(ids, slice(60, 62)), force=force)
    assert predictor.history().item_ids.tolist() == ["0071", "other", ids[0]]


def test_one_of_two_stored_spellings_may_be_updated_alone():
    predictor = fitted("007", "7")
    predictor.update(rows(["7"], slice(60, 62)))
    assert predictor.history().num_timesteps_per_item().tolist() == [60, 62]


def test_another_data_set_may_use_other_spellings():
    assert fitted("0071").predict(rows([71], slice(10))).item_ids.tolist() == [71]


def orders(predictor, **row):
    stock = pd.DataFrame({"item_id": ["0071", "other"], "on_hand": 0})
    paths, overrides = predictor.sample_paths(num_samples=9), pd.DataFrame([row])
    return recommend_orders(paths, stock, lead_time=1, service_level=0.9, overrides=overrides)


SECOND_TABLES = {
    "an order": lambda predictor, item: orders(predictor, item_id=item, order=7),
    "the sales so far": lambda predictor, item: apply_overrides(
        predictor.predict(),
        pd.DataFrame([{"item_id": "0071", "start": "2024-02-25", "end": "2024-03-02", "set": 99}]),
        history=rows([item, "other"], slice(60)),
    ),
    "an end": lambda predictor, item: predictor.predict(
        lifecycle=pd.DataFrame({"item_id": [item], "end": "2024-03-01"})
    ),
    "a successor": lambda predictor, item: predictor.predict(
        lifecycle=pd.DataFrame({"item_id": [item], "launch": "2024-02-25", "predecessor": "other"})
    ),
    "a forecast to compare": lambda predictor, item: predictor.backtest(
        rows(["0071", "other"], slice(62)),
        num_windows=1,
        compare=rows([item, "other"], slice(60, 62)).drop(columns="price"),
        hyperparameters={"Naive": {}},
    ),
}


@pytest.mark.parametrize("use", SECOND_TABLES.values(), ids=SECOND_TABLES)
def test_a_respelt_id_in_a_second_table_is_refused(use):
    predictor = fitted("0071", "other")
    use(predictor, "0071")
    with pytest.raises(DataError, match=r"'0071' .* is '71'"):
        use(predictor, "71")


def test_an_order_for_an_unknown_item_is_refused_unless_a_workbook_has_outlived_it():
    predictor = fitted("0071", "other")
    with pytest.raises(DataError, match='orders "gone"'):
        orders(predictor, item_id="gone", order=7)
    assert orders(predictor, item_id="gone", order=7, supply=0)["order"].tolist() == [10, 10]


@pytest.mark.parametrize("item", ["0071", "71", "unrelated"])
def test_a_log_names_the_respelt_id_that_it_cannot_score(tmp_path, caplog, item):
    (log := ForecastLog(tmp_path / "log.sqlite")).record(fitted("0071", "other").predict())
    values = log.scores(rows([item, "other"], slice(62)), "MAE")["values"].iloc[0]
    assert values == (4 if item == "0071" else 2)
    assert ("'0071' (str) is '71'" in caplog.text) == (item == "71")


def test_the_message_names_the_item_if_there_are_several_targets():
    predictor = fitted("0071", target=["target", "price"])
    with pytest.raises(DataError, match=r"'0071' \(str\) is 71 \(int\)"):
        predictor.update(rows([71], slice(60, 62)))
