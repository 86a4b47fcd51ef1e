"""Add a model to a preset, score by a plain function, and change a predictor's arguments."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from forecastle import StorageError, TimeSeriesPredictor
from forecastle.automl import presets
from tests.samples import CHEAP, TABULAR, fit, seasonal, shop

PAIR = {"Naive": {}, "SeasonalNaive": {}}


def absolute_error(actual, forecast, sample_weight=None):
    return np.average(np.abs(actual - forecast), weights=sample_weight)


def test_added_models_join_those_of_a_preset_and_keep_their_settings():
    added = {"Average": {}, "SeasonalNaive": {"seasonal_period": 1}}
    usual = fit(seasonal(2), None, presets="instant")
    predictor = fit(seasonal(2), None, presets="instant", additional_models=added)
    assert set(predictor.model_names()) == {*usual.model_names(), "Average", "SeasonalNaive_2"}
    assert predictor.predict(model="PriorNet").equals(usual.predict(model="PriorNet"))
    assert predictor.predict(model="SeasonalNaive_2")["mean"].nunique() == 2


def test_an_added_model_can_take_the_place_of_an_excluded_one():
    added = {"Naive": {"ag_args": {"name": "Mine"}}}
    predictor = fit(seasonal(2), PAIR, excluded_model_types=["Naive"], additional_models=added)
    assert predictor.model_names()[:2] == ["SeasonalNaive", "Mine"]


@pytest.mark.parametrize(
    ("added", "message"),
    [(["Naive"], "additional_models must be a dict"), ({"Niave": {}}, 'mean "Naive"')],
)
def test_wrong_added_models_are_refused(added, message):
    with pytest.raises(ValueError, match=message):
        fit(seasonal(2), additional_models=added)


def test_the_budget_of_a_preset_does_not_shorten_an_added_network(monkeypatch):
    network = {"WindowNet": {"hidden_size": 8, "max_steps": 6, "batch_size": 8}}
    preset = {"hyperparameters": network, "train_budget": 1e-6, "num_val_windows": 0}
    monkeypatch.setattr(presets, "load_preset", lambda name: preset)
    models = fit(seasonal(2), None, additional_models=network).fit_result.models
    steps = [each.candidate.hyperparameters["max_steps"] for each in models.values()]
    assert steps[0] < steps[1] == 6


def test_a_backtest_adds_models_to_those_that_were_fitted():
    predictor = fit(seasonal(2), {"Zero": {}}, skip_model_selection=True)
    added = {"SeasonalAverage": {}}
    result = predictor.backtest(seasonal(2), 1, additional_models=added, include_members=True)
    scores = result.scores()["WQL"]
    assert scores["Zero"] < scores["Forecastle"] == pytest.approx(scores["SeasonalAverage"], 0.01)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"weight_column": "area"},
        {"weight_column": "visits", "gap": 2},
        {"horizon_weight": [3, 0, 1, 1, 1, 1, 2]},
        {"hierarchy": [["kind"]]},
    ],
    ids=str,
)
def test_a_function_scores_as_the_built_in_metric_does(settings):
    data, tables = shop(6, 60), []
    if "horizon_weight" not in settings:  # A built-in metric does not rescale those for a gap.
        data.iloc[::11, 0] = np.nan
    for metric in ("MAE", metrics.mean_absolute_error):
        own = {**settings, "eval_metric": metric}
        predictor = fit(data, PAIR, settings=own, enable_ensemble=False)
        results = (
            predictor.leaderboard(data)[["score_test", "score_val", "p_value"]],
            predictor.leaderboard(by="item")[["score_val"]],
            predictor.evaluate(data, by="step"),
            predictor.backtest(data, 2).scores(),
        )
        tables.append(np.concatenate([each.to_numpy(float).ravel() for each in results]))
    np.testing.assert_allclose(*tables, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "sign", "wants_median"),
    [
        (metrics.mean_squared_error, -1, False),
        (metrics.r2_score, 1, False),
        (absolute_error, -1, True),
        (lambda actual, stock: (3 * np.minimum(actual, stock) - stock).sum(), 1, False),
        (lambda actual, forecast: np.mean(np.abs(actual - forecast) < 3), 1, True),
    ],
)
def test_the_direction_of_a_function_is_found(function, sign, wants_median):
    predictor = fit(seasonal(3), settings={"eval_metric": function})
    metric, board = predictor.eval_metric, predictor.leaderboard().set_index("model")
    assert (metric.sign, metric.optimized_by_median) == (sign, wants_median)
    assert board["score_val"]["SeasonalNaive"] > board["score_val"]["Naive"]
    assert board["weight"]["Naive"] < 0.2
    assert not predictor.backtest(seasonal(3), 1).scores()["value_added"]["Naive"] < 0


def test_functions_of_one_name_get_a_score_each():
    pinballs = [partial(metrics.mean_pinball_loss, alpha=alpha) for alpha in (0.1, 0.9)]
    lambdas = [lambda actual, forecast: 1, lambda actual, forecast: 2]
    scores = fit(seasonal(2), PAIR).evaluate(seasonal(2), metrics=pinballs + lambdas)
    assert list(scores)[:2] == ["mean_pinball_loss(alpha=0.1)", "mean_pinball_loss(alpha=0.9)"]
    assert list(scores.values())[2:] == [-1, -2]


def test_a_function_that_takes_no_weights_gets_a_warning(caplog):
    settings = {"eval_metric": metrics.max_error, "weight_column": "area"}
    fit(shop(3), PAIR, settings=settings, verbosity=1)
    assert "max_error has no parameter sample_weight" in caplog.text


@pytest.mark.parametrize("function", [metrics.get_scorer("r2"), np.subtract, len])
def test_a_function_of_another_form_is_refused_at_once(function):
    with pytest.raises(ValueError, match="must take two arrays"):
        TimeSeriesPredictor(eval_metric=function)


@pytest.mark.workers
def test_a_lambda_goes_through_workers_and_is_loaded_only_if_trusted(tmp_path):
    settings = {"eval_metric": lambda y, p: np.abs(y - p).max(), "path": tmp_path}
    predictor = fit(data := seasonal(2), PAIR | TABULAR, settings=settings, num_val_windows=1)
    assert "DirectTabular" in predictor.model_names()
    with pytest.raises(StorageError, match=r"own code \(<lambda>\)"):
        TimeSeriesPredictor.load(tmp_path)
    loaded = TimeSeriesPredictor.load(tmp_path, trusted=True)
    assert loaded.evaluate(data) == predictor.evaluate(data)
    pd.testing.assert_frame_equal(loaded.leaderboard(), predictor.leaderboard())


def test_set_params_gives_the_predictor_that_the_constructor_would():
    predictor = fit(seasonal(2), CHEAP, settings={"eval_metric": "MAE"})
    assert predictor.set_params(prediction_length=3, quantile_levels=[0.2]) is predictor
    assert not predictor.is_fit
    expected = fit(seasonal(2), CHEAP, 3, {"eval_metric": "MAE", "quantile_levels": [0.2]})
    assert predictor.fit(seasonal(2), hyperparameters=CHEAP).predict().equals(expected.predict())


def test_set_params_changes_a_metric_and_its_settings_one_at_a_time():
    predictor = TimeSeriesPredictor("y", None, 2, None, "MASE", 3, [1, 3])
    predictor.set_params(eval_metric="SQL", label="sales")
    assert (predictor.eval_metric.name, predictor.target) == ("SQL", "sales")
    assert predictor.horizon_weight.tolist() == [[0.5, 1.5]]
    predictor.set_params(horizon_weight=None, prediction_length=5)
    assert (predictor.horizon_weight, predictor.eval_metric_seasonal_period) == (None, 3)


def test_set_params_keeps_the_fit_when_it_only_changes_how_it_runs_or_fails(tmp_path):
    predictor = fit(seasonal(2), PAIR)
    before = predictor.predict()
    for wrong in ({"prediction_lenght": 3}, {"verbosity": 1, "prediction_length": 0}):
        with pytest.raises(ValueError, match="prediction_length"):
            predictor.set_params(**wrong)
    assert predictor.verbosity == 0
    predictor.set_params(path=tmp_path, cache_predictions=False).save()
    loaded = TimeSeriesPredictor.load(tmp_path)
    assert loaded.predict().equals(before)
    assert not loaded.cache_predictions
