import inspect
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from forecastle import NotFittedError, TimeSeriesPredictor, space
from forecastle.models import Forecast, Model
from tests.samples import CHEAP, FAMILIES, ROOT, TABULAR, fit, run_python, seasonal, table


class Remembers(Model):
    """Forecasts the number of steps that it was trained on."""

    def fit(self, panel, deadline):
        self.steps = int(panel.lengths.max())

    def predict(self, panel, future):
        mean = np.full((len(panel), self.task.horizon), float(self.steps))
        return Forecast.normal(mean, 0 * mean, self.task.quantile_levels)


def steps_learnt(predictor):
    return [each["mean"].iloc[0] for each in predictor.backtest_predictions()]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, [49, 56, 63]),
        ({"val_step_size": 2}, [59, 61, 63]),
        ({"refit_every_n_windows": 2}, [49, 49, 63]),
        ({"refit_every_n_windows": None}, [49, 49, 49]),
    ],
)
def test_windows_expand_and_refit_as_asked(arguments, expected):
    data = seasonal()
    predictor = fit(data, {Remembers: {}}, num_val_windows=3, **arguments)
    assert steps_learnt(predictor) == expected
    assert predictor.predict(data)["mean"].iloc[0] == 70


def test_tuning_data_is_scored_and_never_learnt():
    train, tuning = seasonal().train_test_split(7)
    predictor = fit(train, {Remembers: {}}, tuning_data=tuning)
    assert predictor.backtest_targets()[0].equals(tuning)
    assert steps_learnt(predictor) == [63] == [predictor.predict(train)["mean"].iloc[0]]


def test_refit_full_adds_copies():
    data = seasonal()
    predictor = fit(data, {Remembers: {}, "Naive": {}}, refit_full=False)
    best = predictor.model_best
    assert predictor.refit_full()["Remembers"] == "Remembers_FULL"
    assert predictor.model_best == best + "_FULL"
    assert [
        predictor.predict(data, model=m)["mean"].iloc[0] for m in ("Remembers", "Remembers_FULL")
    ] == [63, 70]
    assert fit(data, {Remembers: {}}, refit_full=True).model_names() == [
        "Remembers",
        "Remembers_FULL",
    ]


def test_backtests_reproduce_the_validation_score():
    predictor = fit(seasonal().iloc[::-1], num_val_windows=2)
    pairs = zip(predictor.backtest_targets(), predictor.backtest_predictions(), strict=True)
    scores = [predictor.eval_metric(*pair) for pair in pairs]
    assert np.mean(scores) == pytest.approx(predictor.info()["best_model_score_val"])


def test_backtests_of_new_data_agree_with_a_cutoff():
    predictor, data = fit(seasonal()), seasonal(seed=1)
    windows = {"num_val_windows": 2, "val_step_size": 3}
    score = predictor.eval_metric(
        predictor.backtest_targets(data, **windows)[0],
        predictor.backtest_predictions(data, **windows)[0],
    )
    assert score == pytest.approx(predictor.evaluate(data, cutoff=-10)["WQL"])


def test_the_leaderboard_is_ranked_and_has_test_columns_only_with_data():
    train, test = seasonal().train_test_split(7)
    predictor = fit(train)
    assert list(predictor.leaderboard()) == [
        "model",
        "score_val",
        "pred_time_val",
        "fit_time_marginal",
        "fit_order",
        "weight",
        "p_value",
        "significant",
    ]
    board = predictor.leaderboard(test, extra_metrics=["MASE"], extra_info=True)
    assert board["score_test"].is_monotonic_decreasing
    assert (
        board.set_index("model")["MASE"]["Naive"]
        == predictor.evaluate(test, "Naive", "MASE")["MASE"]
    )
    assert set(board["model"]) == {*CHEAP, "WeightedEnsemble"}


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"eval_metric": "MASEE"}, {}, 'Did you mean "MASE"'),
        ({"eval_metric": "BIAS"}, {}, "cannot rank"),
        ({"prediction_length": 0}, {}, "prediction_length"),
        ({"quantile_levels": [0.5, 1]}, {}, "quantile_levels"),
        ({"horizon_weight": [1, 2]}, {}, "horizon_weight"),
        ({"holidays": "XX"}, {}, "holiday calendar"),
        ({"target": "targets"}, {}, 'Did you mean "target"'),
        ({}, {"presets": "high_qualty"}, 'Did you mean "high_quality"'),
        ({}, {"hyperparameters": {"DeepAr": {}}}, 'Did you mean "DeepAR"'),
        ({}, {"hyperparameters": {"WindowNet": {"hiden_size": 1}}}, 'Did you mean "hidden_size"'),
        ({}, {"ensemble_hyperparameters": {"Gredy": {}}}, 'Did you mean "Greedy"'),
        (
            {},
            {"hyperparameters": {"NPTS": {"max_ts_length": space.Int(1, 9)}}},
            "hyperparameter_tune_kwargs",
        ),
        ({}, {"time_limit": -1}, "time_limit"),
        ({}, {"resume": True}, "path"),
    ],
)
def test_a_wrong_argument_is_refused_with_advice(settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        TimeSeriesPredictor(verbosity=0, **settings).fit(seasonal(), **arguments)


def test_an_unfitted_predictor_says_so():
    predictor = TimeSeriesPredictor(prediction_length=2)
    assert not predictor.is_fit
    assert len(predictor.make_future_data_frame(seasonal())) == 12
    with pytest.raises(NotFittedError):
        predictor.predict(seasonal())


def test_a_users_preset_yields_to_explicit_arguments(tmp_path):
    (path := tmp_path / "own.toml").write_text(
        "num_val_windows = 3\n[hyperparameters]\nNaive = {}\nZero = {}\n"
    )
    predictor = fit(
        seasonal(), None, presets=path, excluded_model_types=["Zero"], num_val_windows=2
    )
    assert (predictor.model_names(), predictor.info()["num_val_windows"]) == (["Naive"], 2)


@pytest.mark.parametrize("searcher", ["auto", "random"])
def test_a_search_finds_the_season(searcher):
    models = {"SeasonalNaive": {"seasonal_period": space.Categorical(2, 3, 5)}}
    search = {"num_trials": 8, "searcher": searcher}
    predictor = fit(
        seasonal(period=5), models, hyperparameter_tune_kwargs=search, enable_ensemble=False
    )
    assert len(predictor.model_names()) == 8
    assert (
        predictor.info()["model_info"][predictor.model_best]["hyperparameters"]["seasonal_period"]
        == 5
    )


def test_forecasts_are_cached_by_content(monkeypatch):
    data, calls, predict = seasonal(), [], Remembers.predict
    predictor = fit(data, {Remembers: {}})
    monkeypatch.setattr(Remembers, "predict", lambda *given: calls.append(1) or predict(*given))
    first = predictor.predict(data)
    first.iloc[:] = 0
    assert predictor.predict(data.copy())["mean"].iloc[0] == 70
    assert len(calls) == 1
    predictor.predict(data + 1), predictor.predict(data, use_cache=False)
    assert len(calls) == 3
    assert predictor.unpersist() == predictor.persist() == ["Remembers"]


def test_predict_from_several_threads():
    predictor, panels = fit(seasonal(), FAMILIES), [seasonal(seed=k) for k in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda data: predictor.predict(data, use_cache=False), panels))
    assert all(
        result.equals(predictor.predict(data)) for result, data in zip(results, panels, strict=True)
    )


@pytest.mark.parametrize("only_new_rows", [False, True])
def test_update_learns_and_reweights(only_new_rows, tmp_path):
    values = np.r_[np.tile([10, 20, 30, 40, 50, 60, 70], 8), np.full(7, 70)]
    rows = table({k: values + np.random.default_rng(k).normal(size=63) for k in range(4)})
    old = rows.groupby("item_id").head(56)
    fit(
        old,
        {Remembers: {}, "Naive": {}, "SeasonalNaive": {}, **TABULAR},
        settings={"path": tmp_path},
        num_val_windows=1,
    )
    predictor = TimeSeriesPredictor.load(tmp_path, trusted=True)
    before = predictor.fit_summary()["ensemble_weights"]
    predictor.update(rows.drop(old.index) if only_new_rows else rows)
    predictor = TimeSeriesPredictor.load(tmp_path, trusted=True)
    assert predictor.predict(rows, model="Remembers")["mean"].iloc[0] == 63
    weights = predictor.fit_summary()["ensemble_weights"]
    assert weights != pytest.approx(before, abs=0.01)
    pd.testing.assert_frame_equal(predictor.backtest_targets()[-1].reset_index(), rows)


def test_a_small_update_trains_less_than_a_large_one():
    data, trees = seasonal(4, 120), {"DirectTabular": {"n_estimators": 40}}
    sizes = []
    for steps in (1, 7):
        predictor = fit(data.slice_by_timestep(None, -steps), trees, skip_model_selection=True)
        predictor.update(data)
        sizes.append(predictor._fitted.models["DirectTabular"].state["groups"][0][0].count("Tree="))
    assert sizes == [44, 50]


def test_the_log_tells_the_story_and_can_go_to_a_file(tmp_path):
    fit(seasonal(), settings={"verbosity": 2, "log_to_file": True, "path": tmp_path})
    story = (tmp_path / "log.txt").read_text()
    assert all(
        part in story
        for part in ("6 series", "floored at zero", "PanelETS", "weights", "Best model")
    )


def test_the_wheel_works_alone_silently_and_imports_little(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist"]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))).extractall(tmp_path / "site")
    shutil.rmtree(tmp_path / "dist")
    seasonal().to_csv(tmp_path / "train.csv")
    code = """
import sys
import forecastle
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
assert "site" in forecastle.__file__.split("/")
assert not {"torch", "lightgbm", "statsforecast", "matplotlib"} & set(sys.modules)
data = TimeSeriesDataFrame.from_path("train.csv")
predictor = TimeSeriesPredictor(prediction_length=7, verbosity=0).fit(data, presets="fast_training")
assert len(predictor.predict(data)) == 42 and not predictor.fit_summary()["failed_models"]
assert "torch" not in sys.modules
predictor.report(data, "report.html")
"""
    assert run_python(code, tmp_path, env={"PYTHONPATH": str(tmp_path / "site")}) == ("", "")


def test_a_short_horizon_gets_enough_windows_even_from_the_quickest_preset():
    predictor = TimeSeriesPredictor(prediction_length=1, verbosity=0)
    assert len(predictor.fit(seasonal(3, 48), presets="instant").backtest_targets()) == 8


@pytest.mark.parametrize(
    "other",
    [
        {"tuning_data": seasonal()},
        {"num_val_windows": 2},
        {"val_step_size": 1},
        {"val_alignment": "date"},
    ],
    ids=lambda other: next(iter(other)),
)
def test_a_splitter_is_refused_with_another_choice_of_windows(other):
    with pytest.raises(ValueError, match=f"splitter or {next(iter(other))}, not both"):
        fit(seasonal(), splitter=SimpleNamespace(split=iter), **other)


@pytest.mark.parametrize("splitter", [3, "expanding"])
def test_a_splitter_needs_a_split_method(splitter):
    with pytest.raises(ValueError, match="with a split method"):
        fit(seasonal(), splitter=splitter)


def test_get_params_returns_each_argument_of_the_constructor():
    given = {"gap": 2, "holidays": "DE", "num_cpus": 1, "availability": "open", "freq": "D"}
    parameters = TimeSeriesPredictor(label="sales", **given).get_params()
    assert parameters.items() >= {**given, "target": "sales"}.items()
    absent = {"label"}  # It is another name for the target.
    assert set(inspect.signature(TimeSeriesPredictor).parameters) - set(parameters) == absent
