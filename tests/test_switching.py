"""What scripts written for AutoGluon rely on, and what other libraries do."""

import logging

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.automl import presets
from forecastle.automl.candidates import list_candidates
from forecastle.models.statistical.panel_models import PanelETS
from tests.samples import CHEAP, KNOWN, TABULAR, assert_sound, fit, seasonal, shop, table


@pytest.mark.parametrize(("short", "name"), [("mq", "medium_quality"), ("best", "best_quality")])
def test_a_preset_has_short_names(short, name):
    assert presets.load_preset(short) == presets.load_preset([name]) == presets.load_preset(name)


def test_a_setting_without_meaning_is_noted_and_a_misspelt_one_refused(caplog):
    with caplog.at_level(logging.INFO, "forecastle"):
        fit(
            seasonal(),
            {"Naive": {"target_scaler": "robust"}, "Toto": {}},
            settings={"verbosity": 2},
        )
    assert 'Naive ignores "target_scaler"' in caplog.text
    assert "Toto is left out" in caplog.text
    with pytest.raises(ValueError, match='Did you mean "n_estimators"'):
        fit(seasonal(), {"DirectTabular": {"n_estimator": 5}})


def test_errors_are_of_the_calls_in_types_too(tmp_path):
    with pytest.raises(FileNotFoundError):
        TimeSeriesPredictor.load(tmp_path / "absent")
    with pytest.raises(AssertionError, match="not fitted"):
        TimeSeriesPredictor().predict(seasonal())
    with pytest.raises(KeyError, match="sales"):
        fit(seasonal(), settings={"target": "sales"})
    with pytest.raises(KeyError, match=r'^Unknown model "Niave"'):
        fit(seasonal()).predict(seasonal(), model="Niave")


def test_differences_are_summed_again():
    steps = np.arange(77.0)
    values = 2 * steps + np.tile([0, 5, 1, 9, 3, 3, 7], 11)
    data = table({"a": values[:70]})
    forecast = fit(data, {"Average": {"differences": [7]}}).predict(data)
    assert forecast["mean"].tolist() == pytest.approx(values[70:])


def test_a_disabled_covariate_does_not_reach_the_forecast():
    history, future = shop(3).get_model_inputs_for_scoring(7, KNOWN)
    own = TABULAR["DirectTabular"]
    models = {"DirectTabular": [own, {**own, "disable_known_covariates": True}]}
    predictor = fit(history, models, settings={"known_covariates_names": KNOWN})

    def moves(model):
        pair = (future, future.assign(price=4.0))
        return not pd.DataFrame.equals(*(predictor.predict(history, f, model) for f in pair))

    assert moves("DirectTabular")
    assert not moves("DirectTabular_2")


def test_a_date_feature_is_a_known_covariate():
    data = table({"a": 50 + np.random.default_rng(0).normal(size=300)})
    data["target"] += 30 * (data["timestamp"].dt.dayofyear % 61 < 9)
    own = {"date_features": [lambda dates: dates.dayofyear % 61 < 9], "covariate_regressor": None}
    forecast = fit(data, {"PanelRegression": own}, settings={"clean": False}).predict(data)["mean"]
    assert (forecast > 65).tolist() == [False] * 3 + [True] * 4


@pytest.mark.parametrize("method", ["Tabular", "PerQuantileTabular"])
def test_trees_correct_what_all_members_get_wrong(method, tmp_path):
    noise = np.random.default_rng(0).normal(size=(60, 60))
    train, test = TimeSeriesDataFrame(
        table(dict(enumerate(50 + np.arange(60) + noise)))
    ).train_test_split(7)
    models = {"Naive": {}, "SeasonalNaive": {}}
    predictor = fit(train, models, ensemble_hyperparameters={method: {}}, num_val_windows=2)
    predictor.save(tmp_path)
    loaded, name = TimeSeriesPredictor.load(tmp_path), f"{method}Ensemble"
    assert loaded.evaluate(test, name)["WQL"] > 0.7 * loaded.evaluate(test, "Naive")["WQL"]
    pd.testing.assert_frame_equal(
        *(each.predict(train, model=name) for each in (loaded, predictor))
    )


def test_ensembles_stack_in_layers(tmp_path):
    walks = np.random.default_rng(0).normal(size=(8, 97)).cumsum(1)
    data, later = (table(dict(enumerate(each))) for each in (walks[:, :90], walks))
    layers = [{"Greedy": {}, "Median": {}}, {"SimpleAverage": {}}]
    fit(
        data,
        CHEAP,
        settings={"path": tmp_path},
        ensemble_hyperparameters=layers,
        num_val_windows=(3, 2),
    )
    predictor = TimeSeriesPredictor.load(tmp_path)
    assert len(predictor.backtest_targets()) == 5
    names = ("GreedyEnsemble", "MedianEnsemble", "SimpleAverageEnsemble_L3")
    first, second, top = (predictor.predict(data, model=name)["mean"] for name in names)
    assert top.tolist() == pytest.approx(((first + second) / 2).tolist())
    assert_sound(predictor.update(later).predict(data, model=names[2]))
    with pytest.raises(ValueError, match="2 layers"):
        fit(data, ensemble_hyperparameters=layers, num_val_windows=2)


@pytest.mark.parametrize(("kind", "mode"), [("Chronos", "full"), ("Chronos2", "lora")])
def test_chronos_is_fine_tuned_and_exported(kind, mode, checkpoints, tmp_path):
    rising = table({k: (k + 1) * np.arange(70.0) for k in range(4)})
    train, test = TimeSeriesDataFrame(rising).train_test_split(7)
    plain = {"model_path": checkpoints / kind, "covariate_regressor": None}
    tuned = {"fine_tune": True, "fine_tune_mode": mode, "fine_tune_steps": 30, "fine_tune_lr": 0.02}
    predictor = fit(train, {kind: [plain, plain | tuned]}, enable_ensemble=False, num_val_windows=1)
    before, after = (predictor.evaluate(test, name)["WQL"] for name in (kind, f"{kind}_2"))
    assert after > before
    exported = predictor.export_model(tmp_path / "tuned", f"{kind}_2")
    assert fit(train, {kind: plain | {"model_path": exported}}).evaluate(test)[
        "WQL"
    ] == pytest.approx(after)


@pytest.mark.parametrize("cross_learning", [False, True])
def test_chronos2_looks_across_series_only_when_asked(cross_learning, checkpoints):
    data, own = seasonal(4), {"model_path": checkpoints / "Chronos2"}
    predictor = fit(data, {"Chronos2": own | {"cross_learning": True} if cross_learning else own})
    alone, among = (predictor.predict(each).loc["s0"] for each in (data.loc[["s0"]], data))
    assert (np.abs(alone - among).max(axis=None) > 1e-3) == cross_learning


def test_the_leaderboard_times_a_real_forecast(monkeypatch):
    data, calls = seasonal(), []
    predictor, real = fit(data, {"PanelETS": {}}), PanelETS.predict
    monkeypatch.setattr(PanelETS, "predict", lambda *given: calls.append(1) or real(*given))
    predictor.leaderboard(data)
    predictor.leaderboard(data)
    assert len(calls) == 2


def test_polars_goes_in_and_comes_out():
    data = pl.from_pandas(seasonal().reset_index())
    forecast = fit(data).predict(data)
    converted = forecast.to_polars()
    assert converted.columns == ["item_id", "timestamp", *forecast.columns]
    assert converted["mean"].to_list() == forecast["mean"].tolist()


def test_a_clone_has_the_settings_but_not_the_fit_or_the_folder(tmp_path):
    settings = {"eval_metric": "MASE", "horizon_weight": range(1, 8), "bounds": (1, None)}
    predictor = fit(seasonal(), settings={**settings, "path": tmp_path})
    copy = clone(predictor)
    assert (copy.is_fit, copy.path) == (False, None)
    board = copy.fit(seasonal(), hyperparameters=CHEAP).leaderboard()
    assert board["score_val"].tolist() == predictor.leaderboard()["score_val"].tolist()


def test_reprs_tell_the_state_and_keep_text_as_text():
    data = seasonal().rename(columns={"target": "<b>"})
    assert "is_fit=False" in repr(TimeSeriesPredictor())
    predictor = fit(data, settings={"target": "<b>"})
    assert f"model_best='{predictor.model_best}'" in repr(predictor)
    assert "PanelETS" in predictor._repr_html_()
    assert "6 series" in repr(data)
    assert "<b>" not in predictor._repr_html_() + data._repr_html_()


def test_a_pickled_frame_keeps_its_static_features(tmp_path):
    (data := shop(3)).to_pickle(tmp_path / "data.pkl")
    read = TimeSeriesDataFrame.from_pickle(tmp_path / "data.pkl")
    pd.testing.assert_frame_equal(read, data)
    pd.testing.assert_frame_equal(read.static_features, data.static_features)


def test_the_aliases_that_autogluon_still_has_are_accepted():
    (candidate,) = list_candidates({"DeepAR": {"epochs": 1, "learning_rate": 0.01}}, None)
    assert candidate.hyperparameters == {"max_epochs": 1, "lr": 0.01}


def test_a_misspelt_argument_is_refused():
    with pytest.raises(TypeError, match="prediction_lenght"):
        TimeSeriesPredictor(prediction_lenght=3)
