"""An id that has lost its spelling on the way never starts a second series unnoticed."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesPredictor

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
    with pytest.raises(DataError, match=f"{stored!r} .* in the history but {given!r}"):
        getattr(predictor, method)(rows([given], slice(60, 62)))
    assert predictor.history().item_ids.tolist() == [stored, "other"]


def test_a_plan_with_a_respelt_id_names_the_id():
    predictor = fitted("Leeds/0071", "York/12", known_covariates_names=["price"])
    plan = rows(["Leeds/71", "York/12"], slice(60, 62)).drop(columns="target")
    with pytest.raises(DataError, match="but 'Leeds/71'"):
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
