"""Means, joint paths and totals, on data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from forecastle import DataError, TimeSeriesDataFrame
from tests.samples import CHEAP, DEEP, TABULAR, assert_sound, fit, seasonal, table

QUICK = {"PanelETS": {}, "Average": {}, "Naive": {}}


def sparse(count=60, length=120, seed=0):
    """An order on one day in five, for 1.0 a day on average."""
    random = np.random.default_rng(seed)
    orders = (random.random((count, length)) < 0.2) * (1 + random.poisson(4, (count, length)))
    return TimeSeriesDataFrame(table({f"s{k}": row for k, row in enumerate(orders)}))


def noise(walk, count=80, length=100):
    values = np.random.default_rng(1).normal(size=(count, length))
    values = 200 + (values.cumsum(1) if walk else values)
    return TimeSeriesDataFrame(table({f"s{k}": row for k, row in enumerate(values)}))


@pytest.mark.parametrize(
    "models",
    [
        *({name: {}} for name in ("PanelETS", "PriorNet", "LinearWindow", "PanelRegression")),
        {"DirectTabular": {**TABULAR["DirectTabular"], "transform": "log"}},
        {"WindowNet": {**DEEP["WindowNet"], "transform": "log", "max_steps": 150}},
        CHEAP,
    ],
    ids="+".join,
)
def test_the_mean_of_sparse_demand_is_not_its_median(models):
    forecast = fit(sparse(), models, num_val_windows=2).predict(sparse())
    assert forecast["mean"].mean() == pytest.approx(1.0, abs=0.25)


def test_a_metric_of_medians_shows_the_median_but_totals_use_the_mean():
    predictor = fit(sparse(), QUICK, settings={"eval_metric": "MAE"})
    forecast = predictor.predict(sparse())
    np.testing.assert_array_equal(forecast["mean"], forecast["0.5"])
    assert predictor.predict_total(sparse())["mean"].mean() == pytest.approx(7.0, rel=0.25)


def test_paths_have_the_forecast_as_their_margins_and_repeat_with_a_seed():
    data = seasonal(3)
    predictor = fit(data)
    forecast, paths = predictor.predict(data), predictor.sample_paths(data, num_samples=4000)
    assert paths.index.equals(forecast.index)
    for level in (0.1, 0.5, 0.9):
        below = paths.le(forecast[str(level)], axis=0).mean(axis=1)
        np.testing.assert_allclose(below, level, atol=0.035)
    first, same, other = (predictor.sample_paths(data, random_seed=seed) for seed in (1, 1, 2))
    assert first.equals(same)
    assert not first.equals(other)


def test_paths_of_counts_are_counts_within_the_bounds():
    data = sparse(10)
    data["target"] = data["target"].clip(upper=6)
    paths = fit(data, QUICK, settings={"bounds": (0, 6)}).sample_paths(data).to_numpy()
    assert set(np.unique(paths)) == set(range(7))
    assert (paths == 0).mean() == pytest.approx(0.8, abs=0.1)


def test_paths_keep_the_zeros_of_a_closed_day():
    data = seasonal(3, 140)
    data.loc[data.index.get_level_values(1).dayofweek == 6, "target"] = 0
    paths = fit(data).sample_paths(data)
    sunday = paths.index.get_level_values(1).dayofweek == 6
    assert (paths[sunday] == 0).all(axis=None)
    assert (paths[~sunday] > 0).all(axis=None)


@pytest.mark.parametrize(("walk", "variance"), [(False, 7), (True, 140)])
def test_a_total_is_as_wide_as_the_dependence_between_steps_makes_it(walk, variance):
    total = fit(noise(walk), QUICK).predict_total(noise(walk))
    assert_sound(total)
    truth = 2 * stats.norm.ppf(0.9) * variance**0.5
    assert (total["0.9"] - total["0.1"]).mean() == pytest.approx(truth, rel=0.2)


def test_a_period_that_has_begun_adds_its_actuals():
    data = seasonal(2, 80)  # ends on 22 March
    predictor = fit(data, horizon=45)
    total, forecast = predictor.predict_total(data, freq="MS"), predictor.predict(data)
    assert list(total.loc["s0"].index) == list(pd.to_datetime(["2023-03-01", "2023-04-01"]))
    steps = pd.concat([data.loc["s0", "target"], forecast.loc["s0", "mean"]])
    np.testing.assert_allclose(total.loc["s0", "mean"], steps.resample("MS").sum().iloc[2:4])
    first = predictor.predict_total(data, steps=1)
    np.testing.assert_allclose(first, forecast.groupby(level=0).head(1), rtol=0.01)


def test_paths_add_up_and_every_level_has_a_sound_interval():
    data = sparse(40, 127)
    data.static_features = pd.DataFrame({"shop": list("abcd") * 10}, index=data.item_ids)
    past = data.slice_by_timestep(None, -7)
    predictor = fit(past, QUICK, settings={"hierarchy": [["shop"]], "eval_metric": "MASE"})
    paths, forecast = predictor.sample_paths(past), predictor.predict(past)
    top = forecast["0.9"].groupby(level=0).mean().idxmax()
    np.testing.assert_allclose(
        paths.loc[list(data.item_ids)].groupby(level=1).sum(), paths.loc[top]
    )
    assert forecast.loc[top, "0.5"].mean() == pytest.approx(40, rel=0.2)
    width = forecast.loc[top, "0.9"] - forecast.loc[top, "0.1"]
    assert width.mean() == pytest.approx(2.56 * (40 * 4.8) ** 0.5, rel=0.35)
    actual = data.groupby(level=0).tail(7)
    own = forecast.loc[actual.index]
    assert actual["target"].between(own["0.1"] - 0.01, own["0.9"]).mean() > 0.75


@pytest.mark.parametrize(
    ("method", "arguments", "error", "words"),
    [
        ("sample_paths", {"num_samples": 10**9}, DataError, "limit"),
        ("sample_paths", {"num_samples": 0}, ValueError, "num_samples"),
        ("predict_total", {"steps": 8}, ValueError, "at most the prediction_length"),
        ("predict_total", {"freq": "h"}, ValueError, "finer"),
        ("predict_total", {"freq": "YS"}, DataError, "do not reach"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(method, arguments, error, words):
    with pytest.raises(error, match=words):
        getattr(fit(seasonal(2), {"Naive": {}}), method)(seasonal(2), **arguments)
