"""The service gives the predictor's own forecasts, for every kind of predictor."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame
from tests.samples import KNOWN, fit, seasonal, shop, table
from tests.service.clients import assert_answer, assert_refused, client_of, post, rows

MODELS = {"SeasonalNaive": {}, "LinearWindow": {}}


@pytest.fixture
def serving(tmp_path):
    def serve(data, **settings):
        return fit(data, MODELS, settings={"path": tmp_path, **settings}), client_of(tmp_path)

    return serve


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """A predictor with covariates, static features and a hierarchy; its client and its tables."""
    data, folder = shop(4, 91), tmp_path_factory.mktemp("stores")
    data.static_features["kind"] = list("aabb")
    history, future = data.slice_by_timestep(None, -14), data.slice_by_timestep(-14)[KNOWN]
    settings = {"known_covariates_names": KNOWN, "hierarchy": [["kind"]], "path": folder}
    return fit(history, MODELS, settings=settings), client_of(folder), history, future


@pytest.mark.parametrize(
    "asked",
    [{}, {"prediction_length": 12}, {"quantile_levels": [0.25, 0.75]}, {"model": "LinearWindow"}],
)
def test_the_stored_history_is_forecast(stores, asked):
    predictor, client, _, future = stores
    response = post(client, known_covariates=rows(future), **asked)
    assert_answer(response, predictor.predict(None, future, **asked))
    assert response.json()["version"] == client.get("/health").json()["version"]


@pytest.mark.parametrize(("total", "asked"), [(3, {"steps": 3}), ("W", {"freq": "W"})])
def test_totals(stores, total, asked):
    predictor, client, _, future = stores
    response = post(client, known_covariates=rows(future), total=total, prediction_length=14)
    assert_answer(response, predictor.predict_total(None, future, prediction_length=14, **asked))


def test_posted_rows_get_the_stored_static_features_unless_others_are_posted(stores):
    predictor, client, history, future = stores
    data = history.assign(target=2 * history["target"])
    body = {"data": rows(data), "known_covariates": rows(future)}
    assert_answer(post(client, **body), predictor.predict(data, future))
    data.static_features = static = history.static_features.assign(kind=list("abbb"))
    assert_answer(
        post(client, **body, static_features=rows(static)), predictor.predict(data, future)
    )


def test_covariates_may_be_future_rows_of_the_data(stores):
    predictor, client, history, future = stores
    assert_answer(post(client, data=rows(history) + rows(future)), predictor.predict(None, future))


def test_missing_covariates_and_static_features_are_named(stores):
    _, client, history, future = stores
    assert_refused(post(client), 422, 'Pass known_covariates with "price"')
    assert_refused(post(client, known_covariates=rows(future)[1:]), 422, '("s0", 2023-03-20)')
    stranger = [row | {"item_id": "s9"} for row in rows(history.loc[["s0"]])]
    assert_refused(post(client, data=stranger), 422, 'static features have no row for "s9"')
    static = rows(history.static_features)
    assert_refused(post(client, static_features=static), 422, "post data too")


def test_chosen_items_keep_their_reconciled_forecasts(stores):
    predictor, client, _, future = stores
    forecast = predictor.predict(None, future)
    chosen = ["s1", forecast.item_ids[-1]]
    response = post(client, known_covariates=rows(future), item_ids=chosen)
    assert_answer(response, forecast.loc[chosen])
    assert_refused(post(client, known_covariates=rows(future), item_ids=["s9"]), 422, '"s9"')


def test_requests_at_once_get_their_own_forecasts_and_warnings(stores):
    predictor, client, _, future = stores
    plans = [(future.assign(price=2 + k / 8), 6 + k % 4) for k in range(12)]

    def ask(plan):
        return post(client, known_covariates=rows(plan[0]), prediction_length=plan[1])

    with client, ThreadPoolExecutor(6) as pool:
        responses = list(pool.map(ask, plans))
    for response, (plan, steps) in zip(responses, plans, strict=True):
        assert_answer(response, predictor.predict(None, plan, prediction_length=steps))
        untested = [each for each in response.json()["warnings"] if "untested" in each]
        assert [f"other {steps - 7} are" in each for each in untested] == [True] * (steps > 7)


def test_new_items(serving):
    predictor, client = serving(shop(4)[["target"]])
    new = pd.DataFrame({"item_id": ["new"], "kind": "k1", "area": 0.5})
    response = post(client, new_items=rows(new))
    assert_answer(response, predictor.predict(new_items=new))
    assert "little or no history" in response.json()["warnings"][0]


def test_several_targets_with_a_gap(serving):
    data = shop(3)[["target", "visits"]]
    predictor, client = serving(data, target=["target", "visits"], gap=2)
    assert_answer(post(client), predictor.predict())
    earlier = data.slice_by_timestep(None, -3)
    assert_answer(
        post(client, data=rows(earlier), total=4), predictor.predict_total(earlier, steps=4)
    )


@pytest.mark.parametrize(("freq", "end"), [("h", "2024-03-30 22:00"), ("D", "2024-03-28")])
def test_posted_times_follow_the_clock_changes_of_the_stored_zone(serving, freq, end):
    start = pd.date_range(end=end, periods=110, freq=freq, tz="Europe/Berlin")[0]
    data = table({"a": np.arange(120) % 7}, start, freq).assign(heat=np.arange(120) % 5)
    history, future = data[:110], data[110:].drop(columns="target")
    predictor, client = serving(history, known_covariates_names=["heat"])
    forecast = predictor.predict(None, future)
    assert_answer(post(client, known_covariates=rows(future)), forecast)
    response = post(client, data=rows(history), known_covariates=rows(future))
    assert_answer(response, forecast)
    assert [response.json()["forecast"][k]["timestamp"][-6:] for k in (0, -1)] == [
        "+01:00",
        "+02:00",
    ]


def test_a_request_may_name_another_zone(serving):
    predictor, client = serving(seasonal(2))
    data = table({"a": np.arange(70) % 7}, pd.Timestamp("2024-01-01", tz="America/New_York"))
    response = post(client, data=rows(data), time_zone="America/New_York")
    assert_answer(response, predictor.predict(data))


@pytest.mark.parametrize("name", ["origin", "version", "target"])
def test_a_part_of_an_id_makes_way_for_the_names_that_the_log_reads(serving, name):
    days = pd.date_range("2024-01-01", periods=60)
    own = pd.DataFrame({name: "north", "sku": 7, "timestamp": days, "qty": np.arange(60.0) % 7})
    _, client = serving(TimeSeriesDataFrame(own, id_column=[name, "sku"]), target="qty")
    first = post(client, with_origin=True).json()["forecast"][0]
    assert (first[f"{name}_"], first["origin"]) == ("north", "2024-02-29T00:00:00")


def test_rows_are_read_as_the_training_data_was(serving):
    days = pd.date_range("2024-01-01", periods=60).strftime("%d.%m.%Y")
    own = pd.DataFrame({"store": "north", "sku": 7, "day": days, "qty": np.arange(60.0) % 7})
    data = TimeSeriesDataFrame(own, id_column=["store", "sku"], timestamp_column="day")
    predictor, client = serving(data, target="qty")
    first = post(client, data=rows(own[:40])).json()["forecast"][0]
    assert (first["store"], first["sku"], first["timestamp"]) == (
        "north",
        "7",
        "2024-02-10T00:00:00",
    )
    assert first["mean"] == pytest.approx(predictor.predict(own[:40])["mean"].iloc[0])


def test_order_lines_are_summed(serving):
    lines = seasonal(2).reset_index()
    lines = pd.concat([lines, lines.assign(timestamp=lines["timestamp"] + pd.Timedelta("3h"))])
    lines["kind"] = lines["item_id"] + "k"
    predictor, client = serving(TimeSeriesDataFrame.from_transactions(lines, "D"))
    assert_answer(response := post(client, data=rows(lines)), predictor.predict())
    assert response.json()["warnings"] == []


def test_series_that_are_counted_in_steps(serving):
    data = table({1: np.arange(60) % 7}).assign(timestamp=np.arange(60))
    predictor, client = serving(data)
    assert_answer(post(client, data=rows(data), item_ids=[1]), predictor.predict())


@pytest.mark.parametrize("blank", [None, float("nan"), float("inf")])
def test_blank_values_go_in_and_come_out_as_valid_json(serving, blank):
    data = table({"a": np.arange(24 * 14) % 24}, freq="h")
    data = data[data["timestamp"].dt.hour.between(8, 17)]
    predictor, client = serving(data, prediction_length=24)
    posted, data = rows(data), data.assign(target=data["target"].mask(data.index == 10))
    posted[2]["target"] = blank
    response = post(client, data=posted)
    assert_answer(response, predictor.predict(data))
    assert json.loads(response.text, parse_constant=pytest.fail)["forecast"][0]["mean"] is None


def test_a_save_without_history_forecasts_posted_rows(tmp_path):
    (predictor := fit(data := seasonal(2), MODELS)).save(tmp_path, only_best=True)
    assert_answer(post(client := client_of(tmp_path), data=rows(data)), predictor.predict())
    assert_refused(post(client), 422, "only_best")
