"""Dask DataFrames whose rows lie in any partition give what the same table gives in pandas."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.serving import distributed
from tests.samples import KNOWN, fit, seasonal, shop

MODELS = {"SeasonalNaive": {}, "LinearWindow": {}}
NAIVE = {"Naive": {}}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def scattered(table, partitions=3, seed=0):
    return dd.from_pandas(table.sample(frac=1, random_state=seed, ignore_index=True), partitions)


def assert_same(lazy, expected, keys=("item_id", "timestamp")):
    assert list(lazy.columns) == list(expected.columns)
    computed = lazy.compute()
    assert computed.dtypes.astype(str).to_dict() == lazy.dtypes.astype(str).to_dict()
    found, expected = (
        pd.DataFrame(each).sort_values(list(keys), ignore_index=True)
        for each in (computed, expected)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, check_dtype=False)


@pytest.mark.parametrize("lazy_future", [True, False])
def test_a_forecast_with_every_kind_of_covariate(lazy_future):
    history, future = shop().get_model_inputs_for_scoring(7, KNOWN)
    predictor = fit(history, MODELS, settings={"known_covariates_names": KNOWN})
    rows = history.reset_index().join(history.static_features, on="item_id")
    known = scattered(future.reset_index(), 2) if lazy_future else future
    expected = predictor.predict(history, future, quantile_levels=[0.25]).reset_index()
    assert_same(predictor.predict(scattered(rows), known, quantile_levels=[0.25]), expected)


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda t: t.assign(item_id=t["item_id"].str[1:].astype(int)), {}),
        (lambda t: t.assign(timestamp=t["timestamp"].dt.tz_localize("Europe/Rome")), {}),
        (lambda t: t.assign(timestamp=t["timestamp"].astype(str)), {}),
        (lambda t: t.set_axis(["unique_id", "ds", "y"], axis=1), {}),
        (lambda t: t.assign(other=2 * t["target"]), {"target": ["target", "other"]}),
    ],
)
def test_other_ids_times_and_targets_in_more_partitions_than_series(change, settings):
    rows = change(seasonal(3).reset_index())
    predictor = fit(frame := scattered(rows, 5), MODELS, settings=settings)
    expected = fit(rows, MODELS, settings=settings).predict(rows).reset_index()
    assert_same(predictor.predict(frame), expected, list(expected)[:3])


def test_nothing_is_computed_before_it_is_asked_for():
    predictor, rows = fit(seasonal(), MODELS), seasonal().reset_index()
    lazy = predictor.predict(dd.from_delayed([dask.delayed(lambda: 1 / 0)()], meta=rows[:0]))
    with pytest.raises(ZeroDivisionError):
        lazy.compute()


def test_a_fit_gathers_only_a_sample_of_whole_series_however_they_lie(monkeypatch):
    monkeypatch.setattr(distributed, "SAMPLED_ROWS", 1500)
    rows = seasonal(200, 30).reset_index()
    one, other = (
        fit(scattered(rows, partitions, partitions), MODELS).backtest_targets()[-1].sort_index()
        for partitions in (2, 5)
    )
    assert 30 < one.num_items < 70
    assert (one.num_timesteps_per_item() == 30).all()
    pd.testing.assert_frame_equal(one, other)


def test_a_backtest_gives_the_scores_and_the_forecasts_of_pandas():
    rows, predictor = (
        seasonal().reset_index(),
        TimeSeriesPredictor(prediction_length=5, verbosity=0),
    )
    lazy, plain = (
        predictor.backtest(each, 2, refit_every=1, hyperparameters=MODELS)
        for each in (scattered(rows), rows)
    )
    pd.testing.assert_series_equal(lazy.scores()["WQL"], plain.scores()["WQL"])
    assert_same(lazy.forecasts, plain.forecasts, ["item_id", "cutoff", "timestamp"])


def test_a_backtest_forecasts_the_series_outside_its_sample_too(monkeypatch):
    monkeypatch.setattr(distributed, "SAMPLED_ROWS", 1)
    frame = scattered(seasonal(50, 30).reset_index())
    result = fit(seasonal(), MODELS).backtest(frame, 2)
    assert len(result.scores(by="item").loc[:, "Forecastle", :]) == 20
    assert len(result.forecasts.compute()) == 50 * 2 * 7


def test_what_needs_all_series_at_once_is_refused():
    predictor, frame = fit(seasonal(), MODELS), scattered(seasonal().reset_index())
    with pytest.raises(ValueError, match="new_items does not work with a Dask"):
        predictor.predict(frame, new_items=pd.DataFrame(index=["new"]))
    with pytest.raises(DataError, match="only as the data of fit, predict and backtest"):
        predictor.evaluate(frame)
    with pytest.raises(DataError, match='Call that column "item_id"'):
        predictor.predict(frame.rename(columns={"item_id": "shop"}))


def as_text(zone, freq="D", start="2024-03-01"):
    def change(rows):
        steps = rows.groupby("item_id").cumcount()
        stamps = pd.date_range(start, periods=steps.max() + 1, freq=freq, tz=zone)
        return rows.assign(timestamp=stamps.astype(str)[steps])

    return change


def numbered(rows, kind):
    return rows.assign(item_id=rows["item_id"].str[1:].astype(int).astype(kind))


def zoned(rows):
    return rows.assign(timestamp=rows["timestamp"].dt.tz_localize("Pacific/Auckland"))


def in_two_parts(rows):
    return numbered(rows, int).rename(columns={"item_id": "sku"}).assign(shop="a/b")


FORMS = {
    "text with one offset": as_text("Asia/Kolkata"),
    "daily text across a change of clocks": as_text("Europe/Rome"),
    "hourly text across a change of clocks": as_text("Europe/Rome", "h", "2024-03-30 12:00"),
    "text as categories": lambda t: as_text("Asia/Kolkata")(t).astype({"timestamp": "category"}),
    "dates as objects": lambda t: t.assign(timestamp=t["timestamp"].dt.date),
    "seconds with a zone": lambda t: zoned(t.astype({"timestamp": "M8[s]"})),
    "Arrow's timestamps": lambda t: zoned(t).convert_dtypes(dtype_backend="pyarrow"),
    "the sixteenth century": lambda t: t.assign(
        timestamp=t["timestamp"].to_numpy("M8[s]") - np.timedelta64(180_000, "D")
    ),
    "another column with a zone": lambda t: t.assign(loaded=pd.Timestamp("2024", tz="Asia/Baku")),
    "months as numbers": lambda t: t.assign(
        timestamp=(k := t.groupby("item_id").cumcount()) // 12 * 100 + k % 12 + 201001
    ),
    "ids as categories of numbers": lambda t: numbered(t, "category"),
    "ids as nullable numbers": lambda t: numbered(t, "Int16"),
}


def assert_written(lazy, expected, folder, keys=("item_id", "timestamp")):
    lazy.to_parquet(folder, write_index=False)
    for found in (pd.read_parquet(folder), lazy.compute()):
        found, wanted = (
            pd.DataFrame(each).sort_values(list(keys), ignore_index=True)
            for each in (found, expected)
        )
        for key in keys:  # As text, times differ if their zones do.
            assert list(map(str, found[key])) == list(map(str, wanted[key]))
        assert found["item_id"].tolist() == wanted["item_id"].tolist()
        np.testing.assert_allclose(found["mean"], wanted["mean"], rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_written_forecasts_have_the_ids_and_times_of_pandas(form, tmp_path):
    rows = FORMS[form](seasonal(3, 40).reset_index())
    predictor = fit(rows, NAIVE)
    assert_written(predictor.predict(scattered(rows)), predictor.predict().reset_index(), tmp_path)


@pytest.mark.parametrize("form", ["text with one offset", "ids as categories of numbers"])
def test_written_backtests_have_the_ids_and_times_of_pandas(form, tmp_path):
    rows = FORMS[form](seasonal(3, 40).reset_index())
    predictor = TimeSeriesPredictor(prediction_length=3, verbosity=0)
    lazy, plain = (
        predictor.backtest(each, 2, hyperparameters=NAIVE).forecasts
        for each in (scattered(rows), rows)
    )
    assert_written(lazy, plain, tmp_path, ["item_id", "cutoff", "timestamp"])


def test_the_types_follow_the_data_and_not_the_fit(tmp_path):
    rows = seasonal(3, 40).reset_index()
    predictor, later = fit(rows, NAIVE), numbered(as_text("Asia/Tokyo")(rows), int)
    frame = scattered(later).astype({"item_id": "category"})  # Dask does not know the categories.
    assert_written(predictor.predict(frame), predictor.predict(later).reset_index(), tmp_path)


def test_dates_in_the_index_keep_their_zone(tmp_path):
    rows = zoned(seasonal(3, 40).reset_index())
    predictor = fit(rows, NAIVE)
    frame = dd.from_pandas(rows.set_index("timestamp").rename_axis(None), 2)
    assert_written(predictor.predict(frame), predictor.predict().reset_index(), tmp_path)


@pytest.mark.parametrize("form", ["joined ids", "parts of ids", "lazy floats", "parquet", "no ids"])
def test_known_covariates_reach_their_series_in_any_form(form, tmp_path):
    rows = shop(1 if form == "no ids" else 6, 40).reset_index()
    rows = rows[["item_id", "timestamp", "target", "price"]]
    is_composite = form in ("joined ids", "parts of ids")
    rows = in_two_parts(rows) if is_composite else numbered(rows, int)
    data = TimeSeriesDataFrame(rows, id_column=["shop", "sku"] if is_composite else None)
    predictor = fit(data, {"LinearWindow": {}}, settings={"known_covariates_names": ["price"]})
    known = predictor.make_future_data_frame().assign(price=lambda t: 2 + t.index % 5 / 2)
    expected = predictor.predict(data, known).reset_index()
    if form == "parts of ids":
        known = known.assign(shop="a/b", sku=known.pop("item_id").str[-1].astype(int))
    elif form == "lazy floats":
        known = scattered(known.astype({"item_id": float}), 2)
    elif form == "parquet":
        known.to_parquet(known := tmp_path / "known.parquet")
    elif form == "no ids":
        known = known.drop(columns="item_id")
    assert_written(predictor.predict(scattered(rows, 4), known), expected, tmp_path / "out")


def test_flags_with_a_blank_are_flags_in_a_fit_and_in_lazy_covariates():
    rows = seasonal(3, 40).reset_index()
    rows["offer"] = [None, *(rows.index[1:] % 3 == 0)]
    rows["target"] += 20 * rows["offer"].eq(True)
    lazy, plain = (
        fit(each, {"LinearWindow": {}}, settings={"known_covariates_names": ["offer"]})
        for each in (dd.from_pandas(rows, 2), rows)
    )
    known = plain.make_future_data_frame().assign(offer=[None, *[True] * 20])
    expected = plain.predict(rows, known).reset_index()
    assert_same(plain.predict(scattered(rows), scattered(known)), expected)
    as_numbers = known.astype({"offer": float})
    assert_same(lazy.predict(scattered(rows), as_numbers), expected)


def test_static_features_go_with_an_id_of_two_parts_and_a_renamed_time(tmp_path):
    rows = in_two_parts(seasonal(4, 40).reset_index()).rename(columns={"timestamp": "sold"})
    static = pd.DataFrame({"shop": "a/b", "sku": range(4), "size": [1.0, 2.0, 3.0, 4.0]})
    predictor = fit(TimeSeriesDataFrame(rows, static, ["shop", "sku"], "sold"), NAIVE)
    frame = scattered(rows.merge(static).assign(shipped=pd.Timestamp("2030", tz="UTC")))
    assert_written(predictor.predict(frame), predictor.predict().reset_index(), tmp_path)


@pytest.fixture
def sampled(monkeypatch, tmp_path):
    """A predictor that was fitted on a sample of 40 series, saved and loaded; and all the rows."""
    monkeypatch.setattr("forecastle.serving.distributed.SAMPLED_ROWS", 100)
    rows = seasonal(40, 30).reset_index()
    past = dd.from_pandas(rows.groupby("item_id").head(29), 2)
    fit(past, {"SeasonalNaive": {}}).save(tmp_path)
    return TimeSeriesPredictor.load(tmp_path), rows


@pytest.mark.parametrize(
    "method", ["predict", "sample_paths", "predict_total", "make_future_data_frame", "impute"]
)
def test_a_stored_sample_does_not_pass_for_all_series(sampled, method):
    predictor, rows = sampled
    for _ in range(2):
        with pytest.raises(ValueError, match="only a sample"):
            getattr(predictor, method)()
        predictor.update(rows.groupby("item_id").tail(1))


def test_an_update_of_a_sample_stores_no_series_of_one_row(sampled):
    predictor, rows = sampled
    before = predictor.backtest_targets()[-1].item_ids
    history = predictor.update(rows.groupby("item_id").tail(1))._fitted.history
    assert history.ids.equals(before.rename(history.ids.name))
    assert len(before) < 40
    assert (history.lengths == 30).all()


def test_future_rows_are_the_known_covariates():
    data = TimeSeriesDataFrame(shop(4)[["target", "price"]].reset_index())
    history, future = data.get_model_inputs_for_scoring(7, ["price"])
    predictor = fit(history, MODELS, settings={"known_covariates_names": ["price"]})
    rows = pd.concat([history.reset_index(), future.reset_index()])
    expected = predictor.predict(history, future).reset_index()
    assert_same(predictor.predict(scattered(rows)), expected)
    with pytest.raises(DataError, match="Pass known_covariates"):
        predictor.predict(scattered(history.reset_index())).compute()
