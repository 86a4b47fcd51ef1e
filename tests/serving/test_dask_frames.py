"""Dask DataFrames whose rows lie in any partition give what the same table gives in pandas."""

import dask
import dask.dataframe as dd
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesPredictor
from forecastle.serving import distributed
from tests.samples import KNOWN, fit, seasonal, shop

MODELS = {"SeasonalNaive": {}, "LinearWindow": {}}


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
