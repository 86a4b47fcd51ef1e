"""Another horizon, a gap, several targets and weights."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import CHEAP, FAMILIES, assert_sound, fit, seasonal, stamps, table

NAIVE = {"Naive": {}}


def reopened(predictor, folder):
    predictor.save(folder)
    return TimeSeriesPredictor.load(folder)


@pytest.mark.parametrize("models", [None, FAMILIES], ids=["default", "families"])
def test_a_longer_horizon_follows_the_season_and_says_that_it_was_not_validated(models, caplog):
    past, future = seasonal(length=140).train_test_split(21)
    fitted = fit(past, models, settings={"verbosity": 1})
    forecast = fitted.predict(prediction_length=21, quantile_levels=[0.05, 0.5, 0.95])
    assert "validated" in caplog.text
    assert list(forecast.columns) == ["mean", "0.05", "0.5", "0.95"]
    assert_sound(forecast)
    assert (forecast["mean"] / future["target"] - 1).abs().mean() < 0.05
    assert fitted.sample_paths(num_samples=5, prediction_length=21).shape == (6 * 21, 5)
    total = fitted.predict_total(prediction_length=21, quantile_levels=[0.95])
    np.testing.assert_allclose(total["mean"], forecast["mean"].groupby(level=0).sum(), rtol=0.01)


def test_a_gap_is_skipped_in_forecasts_and_in_scores(tmp_path):
    data = table({"a": np.arange(60.0)})
    fitted = reopened(fit(data, NAIVE, 2, {"gap": 3, "eval_metric": "MAE"}), tmp_path)
    assert (fitted.gap, fitted.prediction_length) == (3, 2)
    dates = list(data["timestamp"].max() + pd.to_timedelta([4, 5], "D"))
    assert list(stamps(fitted.predict())) == list(stamps(fitted.sample_paths())) == dates
    assert fitted.leaderboard()["score_val"][0] == fitted.evaluate(data)["MAE"] == -4.5
    assert fitted.predict_total()["mean"].item() == pytest.approx(2 * 59, rel=0.01)
    rows = fitted.backtest(data, 2).forecasts
    assert rows["step"].tolist() == [4, 5, 4, 5]
    assert (rows["target"] - rows["0.5"]).tolist() == [4, 5, 4, 5]


def leader_and_follower(length=400):
    random = np.random.default_rng(0)
    orders = 100 + 20 * random.normal(size=length + 3)
    data = table({"a": orders[3:]}).rename(columns={"target": "orders"})
    return data.assign(deliveries=orders[:-3] + random.normal(size=length))


def test_several_targets_inform_each_other(tmp_path):
    data = leader_and_follower()
    both = fit(data[:-3], None, 3, {"target": ["orders", "deliveries"]})
    forecast = reopened(both, tmp_path).predict(data[:-3])
    assert forecast["target"].tolist() == ["orders"] * 3 + ["deliveries"] * 3
    assert set(forecast.item_ids) == {"a"}
    np.testing.assert_allclose(forecast["mean"][3:], data["deliveries"][-3:], atol=5)


def test_every_call_takes_several_targets(tmp_path):
    data = leader_and_follower(80)
    both = fit(data[:-5], CHEAP, 3, {"target": ["orders", "deliveries"]})
    named = [both.sample_paths(), both.predict_total(), both.decompose(), both.explain()]
    assert all(set(each["target"]) == {"orders", "deliveries"} for each in named)
    assert len(both.detect_anomalies(data[-5:])) == 10
    assert len(both.backtest(data, 2).forecasts) == 12
    assert {"orders", "deliveries"} <= set(both.impute(data).columns)
    assert both.evaluate(data)["WQL"] < 0
    assert len(both.plot(data, both.predict(data)).axes) >= 2
    assert both.report(data, tmp_path / "report.html").exists()
    assert stamps(both.update(data[-5:]).predict())[0] > data["timestamp"].max()


def two_habits():
    """The last value suits one series, and the mean the other."""
    random = np.random.default_rng(0)
    walk, noise = 500 + 9 * random.normal(size=200).cumsum(), random.normal(500, 40, 200)
    return table({"walk": walk, "noise": noise})


@pytest.mark.parametrize(("heavy", "best"), [("walk", "Naive"), ("noise", "Average")])
@pytest.mark.parametrize("static", [True, False])
def test_selection_follows_the_weights(heavy, best, static):
    data, weights = two_habits(), pd.Series({"walk": 1.0, "noise": 1.0, heavy: 1000.0})
    if static:
        data = TimeSeriesDataFrame(data, weights.rename_axis("item_id").to_frame("revenue"))
    else:
        data["revenue"] = data["item_id"].map(weights)
    models, settings = {"Naive": {}, "Average": {}}, {"weight_column": "revenue"}
    assert (
        fit(data, models, 5, settings, enable_ensemble=False, num_val_windows=10).model_best == best
    )


def test_a_score_is_the_weighted_mean_of_the_rows():
    data = table({"a": [0] * 20 + [1, 5]}).assign(revenue=[1.0] * 20 + [3, 1])
    fitted = fit(data[:-2], NAIVE, 2, {"weight_column": "revenue", "eval_metric": "MAE"})
    assert fitted.evaluate(data)["MAE"] == pytest.approx(-2)
    with pytest.raises(DataError, match="revenue"):
        fitted.evaluate(data.assign(revenue=-1))
