import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_pinball_loss, mean_squared_error

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor, metrics
from forecastle.metrics import TimeSeriesScorer
from forecastle.metrics.registry import METRICS
from tests.samples import CHEAP, fit, seasonal, table

# Errors of the mean: +1, -2 and +10, +10. Mean steps of the histories: 2 and 10.
DATA = TimeSeriesDataFrame(table({"a": [0, 2, 4, 4, 8], "b": [30, 20, 10, 20, 40]}))
FORECAST = DATA.slice_by_timestep(-2).assign(
    **{"mean": [5.0, 6, 30, 50], "0.25": [4.0, 4, 10, 30], "0.75": [6.0, 6, 40, 60]}
)[["mean", "0.25", "0.75"]]
BY_HAND = {
    "MAE": 23 / 4,
    "MSE": 205 / 4,
    "RMSE": (205 / 4) ** 0.5,
    "WAPE": 23 / 72,
    "MAPE": (1 / 4 + 2 / 8 + 10 / 20 + 10 / 40) / 4,
    "SMAPE": (2 / 9 + 4 / 14 + 20 / 50 + 20 / 90) / 4,
    "MASE": (3 / 2 + 20 / 10) / 4,
    "RMSSE": ((5 / 4 + 200 / 100) / 4) ** 0.5,
    "RMSLE": np.mean(np.log([6 / 5, 7 / 9, 31 / 21, 51 / 41]) ** 2) ** 0.5,
    "BIAS": -19 / 4,
    "MAEB": 42 / 4,
    "WAPEB": 42 / 72,
    "MQL": (0.5 + 2.5 + 7.5 + 7.5) / 4,
    "WQL": 18 / 72,
    "SQL": (3 / 2 + 15 / 10) / 4,
    "Coverage": -3 / 4,
}


@pytest.mark.parametrize("name", METRICS)
def test_matches_a_value_worked_out_by_hand(name):
    metric = getattr(metrics, name)(prediction_length=2, seasonal_period=1)
    assert metric(DATA, FORECAST) == pytest.approx(-BY_HAND[name])


def test_horizon_weights_apply_to_errors_and_to_the_denominator():
    assert metrics.MAE(2, horizon_weight=[3, 1])(DATA, FORECAST) == pytest.approx(-45 / 8)
    assert metrics.WAPE(2, horizon_weight=[1, 0])(DATA, FORECAST) == pytest.approx(-11 / 24)


def test_missing_actual_values_are_left_out():
    data = DATA.copy()
    data.iloc[-1, 0] = np.nan
    assert metrics.MAE(2)(data, FORECAST) == pytest.approx(-13 / 3)


def test_predictions_for_other_timestamps_are_refused():
    with pytest.raises(ValueError, match="last 3 timestamps"):
        metrics.MAE(3)(DATA, FORECAST)


@pytest.mark.parametrize("name", METRICS)
def test_the_array_path_agrees_with_the_table_path(name):
    train, test = seasonal().train_test_split(7)
    weights = np.arange(7) + 1
    predictor = fit(train, settings={"horizon_weight": weights})
    expected = METRICS[name](7, horizon_weight=weights)(test, predictor.predict(train))
    assert predictor.evaluate(test, metrics=name) == {name: pytest.approx(expected)}


class Squared(TimeSeriesScorer):
    def compute_metric(self, data_future, predictions, target, **kwargs):
        return mean_squared_error(data_future[target], predictions["mean"])


class Pinball(TimeSeriesScorer):
    needs_quantile = True

    def compute_metric(self, data_future, predictions, target, **kwargs):
        levels = predictions.columns.drop("mean")
        actual = data_future[target]
        return np.mean([mean_pinball_loss(actual, predictions[q], alpha=float(q)) for q in levels])


class Scaled(TimeSeriesScorer):
    optimized_by_median = True
    equivalent_tabular_regression_metric = "mean_absolute_error"

    def save_past_metrics(self, data_past, target="target", seasonal_period=1, **kwargs):
        steps = data_past[target].groupby(level=0).diff(seasonal_period)
        self.scale = steps.abs().groupby(level=0).mean()

    def clear_past_metrics(self):
        self.scale = None

    def compute_metric(self, data_future, predictions, target, **kwargs):
        errors = (data_future[target] - predictions["mean"]).abs()
        return (errors.groupby(level=0).mean() / self.scale).mean()


class Hits(TimeSeriesScorer):
    greater_is_better_internal = True
    optimum = 1.0

    def compute_metric(self, data_future, predictions, target, **kwargs):
        return ((data_future[target] - predictions["mean"]).abs() < 3).mean()


@pytest.fixture
def lines():
    start = pd.Period("2023-01-01", "D")
    entries = [{"start": start, "target": np.arange(15) + first} for first in (0, 30)]
    return TimeSeriesDataFrame.from_iterable_dataset(entries).train_test_split(3)


def test_autogluons_worked_examples(lines):
    train, test = lines
    forecast = fit(train, {"Naive": {}}, 3).predict(train)
    assert forecast.loc[0]["0.1"].round(2).tolist() == [9.72, 9.19, 8.78]
    assert forecast.loc[1]["0.7"].round(2).tolist() == [41.52, 41.74, 41.91]
    assert Squared(3)(data=test, predictions=forecast, target="target") == pytest.approx(-14 / 3)
    predictor = TimeSeriesPredictor(eval_metric=Pinball(), verbosity=0, bounds=None)
    predictor.fit(train, hyperparameters={"Naive": {}, "SeasonalNaive": {}, "Theta": {}})
    scores = predictor.leaderboard().set_index("model")["score_val"]
    assert scores[["Naive", "SeasonalNaive"]].round(4).tolist() == [-0.3323, -2.3263]


@pytest.mark.parametrize(("own", "built_in"), [(Squared, "MSE"), (Scaled, "MASE")])
def test_a_users_metric_ranks_like_its_built_in_twin(own, built_in):
    options = {"ensemble_hyperparameters": {"Greedy": {"ensemble_size": 5}}, "num_val_windows": 1}
    fits = [
        fit(seasonal(), CHEAP, 7, {"eval_metric": each}, **options) for each in (own(), built_in)
    ]
    np.testing.assert_allclose(*(each.leaderboard()["score_val"] for each in fits))


def test_a_median_optimal_metric_puts_the_median_in_the_mean_column():
    data = seasonal()
    forecast = fit(data, {"Average": {}}, settings={"eval_metric": Scaled()}).predict(data)
    assert forecast["mean"].equals(forecast["0.5"])


def test_a_metric_where_more_is_better_keeps_its_sign():
    board = fit(seasonal(), settings={"eval_metric": Hits()}).leaderboard()
    assert 1 >= board["score_val"].iloc[0] > 0.8 > board["score_val"].iloc[-1]
    assert Hits(2).error(DATA, FORECAST) == 0.5
    assert (Hits().name_with_sign, Squared().name_with_sign) == ("Hits", "-Squared")


@pytest.mark.parametrize(
    ("times", "season"),
    [
        (range(30), 1),
        (pd.date_range("2022-01-01", periods=30, freq="MS"), 12),
        (pd.Timestamp("2022-01-02") + pd.to_timedelta(np.cumsum([28, 28, 35] * 10), "D"), 12),
    ],
    ids=["counted steps", "months", "retail months"],
)
def test_a_direct_call_finds_the_season_of_any_time_axis(times, season):
    data = TimeSeriesDataFrame(pd.DataFrame({"timestamp": times, "target": np.arange(30.0)}))
    forecast = data[-1:].assign(mean=28.0).drop(columns="target")
    assert METRICS["MASE"]()(data, forecast) == pytest.approx(-1 / season)
