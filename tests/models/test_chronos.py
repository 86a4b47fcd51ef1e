"""Chronos' download and its fine-tuning, on tiny checkpoints and without a network."""

import json
import re
import shutil

import huggingface_hub
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load, save

from forecastle import FitError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.models.pretrained.chronos import Chronos2
from tests.samples import fit, seasonal, shop, table

TUNED = {"fine_tune": True, "fine_tune_mode": "full", "covariate_regressor": None}


@pytest.fixture
def online(monkeypatch):
    """As if there were a network. Set the download with the function that this gives."""
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: None)
    return lambda download: monkeypatch.setattr(huggingface_hub, "snapshot_download", download)


def test_the_weights_are_downloaded_once_and_the_log_says_so(online, checkpoints, caplog):
    asked = []
    online(lambda name, **_: asked.append(name) or checkpoints / "Chronos2")
    predictor = fit(data := seasonal(2), {"Naive": {}, "Chronos2": {}}, verbosity=2)
    predictor.predict(data, model="Chronos2")
    assert asked == ["amazon/chronos-2"]
    assert caplog.text.count("Downloading the weights") == 1


def test_the_hint_about_a_better_preset_announces_no_download(online, caplog):
    others = ["PriorNet", "ShallowWindow", "DirectTabular", "WindowNet"]
    settings = {"verbosity": 2}
    fit(seasonal(2), None, settings=settings, presets="high_quality", excluded_model_types=others)
    assert "Chronos2" in caplog.messages[-1]
    assert "Downloading" not in caplog.text


@pytest.mark.parametrize("given", [None, "main"])
def test_a_download_is_pinned_to_a_commit_unless_a_revision_is_given(online, checkpoints, given):
    asked = []
    online(lambda name, revision, **_: asked.append(revision) or checkpoints / "Chronos")
    fit(seasonal(2), {"Chronos": {"model_path": "bolt_tiny", "revision": given}})
    assert re.fullmatch(given or "[0-9a-f]{40}", *asked)


@pytest.mark.parametrize("model", ["Chronos", "Chronos2", "Chronos3"])
def test_without_a_context_length_the_checkpoint_sets_it(checkpoints, model):
    whole, longest, short = (
        fit(seasonal(2), {model: {"model_path": checkpoints / model, "context_length": length}})
        for length in (None, 2048, 16)
    )
    assert whole.predict().equals(longest.predict())
    assert not whole.predict().equals(short.predict())


def test_a_switch_of_chronos3_reaches_its_pipeline(checkpoints):
    usual = {"model_path": checkpoints / "Chronos3"}
    on, off = (
        fit(seasonal(2), {"Chronos3": each}).predict()
        for each in (usual, usual | {"symmetric_averaging": False})
    )
    assert not on.equals(off)


@pytest.mark.parametrize("regressor", [None, "PanelRegression"])
def test_a_loaded_chronos_is_backtested_with_its_saved_weights(checkpoints, tmp_path, regressor):
    folder, data = shutil.copytree(checkpoints / "Chronos2", tmp_path / "weights"), seasonal(2)
    models = {"Chronos2": {"model_path": folder, "covariate_regressor": regressor}}
    expected = TimeSeriesPredictor(prediction_length=7).backtest(data, 1, hyperparameters=models)
    fit(data, models).save(tmp_path / "saved")
    shutil.rmtree(folder)
    result = TimeSeriesPredictor.load(tmp_path / "saved").backtest(data, 1)
    pd.testing.assert_frame_equal(result.forecasts, expected.forecasts)


def test_a_backtest_never_starts_from_weights_that_were_tuned_on_its_windows(checkpoints):
    tuned = {**TUNED, "num_steps": 2, "learning_rate": 0.1, "eval_during_fine_tune": False}
    tuned |= {"model_path": checkpoints / "Chronos2", "fine_tune_context_length": None}
    data, models = seasonal(2), {"Chronos2": tuned}
    expected = TimeSeriesPredictor(prediction_length=7).backtest(data, 1, hyperparameters=models)
    pd.testing.assert_frame_equal(fit(data, models).backtest(data, 1).forecasts, expected.forecasts)


def test_without_a_network_the_fit_goes_on_with_one_line(online):
    def unreachable(name, **_):
        raise ConnectionError("a page\nof advice")

    online(unreachable)
    predictor = fit(seasonal(2), {"Naive": {}, "Chronos2": {}})
    assert predictor.model_names() == ["Naive"]
    reason = predictor.fit_summary()["failed_models"]["Chronos2"]
    assert reason.endswith('"amazon/chronos-2" could not be downloaded (ConnectionError).')


@pytest.mark.parametrize("checked", [True, False])
def test_fine_tuning_that_does_harm_is_not_kept(checkpoints, checked):
    plain = {"model_path": checkpoints / "Chronos2", "covariate_regressor": None}
    wild = {**TUNED, "fine_tune_steps": 3, "fine_tune_lr": 5.0}
    wild |= {} if checked else {"eval_during_fine_tune": False}
    data = seasonal(3)
    before, after = (fit(data, {"Chronos2": each}).predict() for each in (plain, plain | wild))
    assert np.allclose(before, after, rtol=1e-4) == checked


@pytest.mark.parametrize("labels", [[0.0, 1.0], ["off", "on"]])
def test_fine_tuning_learns_what_a_known_covariate_means(checkpoints, labels):
    on = np.random.default_rng(0).integers(0, 2, (8, 60))
    rows = table(dict(enumerate(10 + 10 * on))).assign(offer=pd.Series(labels)[on.ravel()].array)
    train, test = TimeSeriesDataFrame(rows).train_test_split(4)
    tuned = {"model_path": checkpoints / "Chronos2", **TUNED}
    tuned |= {"fine_tune_steps": 200, "fine_tune_lr": 0.01, "fine_tune_context_length": 24}
    settings = {"known_covariates_names": ["offer"], "eval_metric": "MAE", "clean": False}
    predictor = fit(train, {"Chronos2": tuned | {"context_length": 24}}, 4, settings)
    assert -predictor.evaluate(test)["MAE"] < 2.5  # without the covariate it is 5


def test_weights_that_later_steps_do_not_change_are_not_loaded_for_a_refit(
    checkpoints, monkeypatch
):
    updates = []
    monkeypatch.setattr(Chronos2, "update", lambda *_: updates.append(1))
    fit(seasonal(2), {"Chronos2": {"model_path": checkpoints / "Chronos2"}}, num_val_windows=1)
    assert not updates


LAST_LAYER = "output_patch_embedding.output_layer.weight"
DAMAGE = {
    "missing": lambda tensors: {k: v for k, v in tensors.items() if k != LAST_LAYER},
    "misnamed": lambda tensors: {f"module.{k}": v for k, v in tensors.items()},
    "misshapen": lambda tensors: tensors | {LAST_LAYER: tensors[LAST_LAYER][:1]},
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("model", ["Chronos", "Chronos2", "Chronos3"])
def test_a_checkpoint_that_lacks_weights_is_refused(checkpoints, tmp_path, model, damage):
    file = shutil.copytree(checkpoints / model, tmp_path / model) / "model.safetensors"
    file.write_bytes(save(DAMAGE[damage](load(file.read_bytes())), {"format": "pt"}))
    with pytest.raises(FitError, match="does not match its config"):
        fit(seasonal(2), {model: {"model_path": file.parent}}, skip_model_selection=True)


def test_a_configuration_with_more_layers_than_weights_is_not_fine_tuned(checkpoints, tmp_path):
    file = shutil.copytree(checkpoints / "Chronos2", tmp_path / "deeper") / "config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"num_layers": 2}))
    with pytest.raises(FitError, match=r"encoder\.block\.1"):
        fit(seasonal(2), {"Chronos2": {"model_path": file.parent, "fine_tune_steps": 1, **TUNED}})


def test_the_checkpoint_of_the_other_chronos_is_refused(checkpoints):
    with pytest.raises(FitError, match="Chronos2 for Chronos-2"):
        fit(seasonal(2), {"Chronos": {"model_path": checkpoints / "Chronos2"}})


def test_a_saved_state_that_lacks_weights_gives_no_forecast(checkpoints):
    predictor = fit(seasonal(2), {"Chronos": {"model_path": checkpoints / "Chronos"}})
    files = predictor.fit_result.models["Chronos"].state["files"]
    damaged = save(DAMAGE["missing"](load(files["model.safetensors"].tobytes())), {"format": "pt"})
    files["model.safetensors"] = np.frombuffer(damaged, np.uint8)
    predictor.unpersist()
    with pytest.raises((ValueError, FitError), match=LAST_LAYER):
        predictor.predict(seasonal(2, seed=1))


def test_a_url_as_the_model_path_is_neither_fetched_nor_kept(online, tmp_path):
    online(lambda *_, **__: pytest.fail("Nothing is to be downloaded."))
    models = {"Naive": {}, "Chronos2": {"model_path": "memory://me:opensesame@models/chronos"}}
    predictor = fit(seasonal(2), models, settings={"path": tmp_path})
    assert '"memory://models/chronos" is a URL' in str(summary := predictor.fit_summary())
    saved = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert "opensesame" not in f"{summary} {saved}"


def test_chronos3_forecasts_as_its_own_pipeline_does(checkpoints):
    from chronos import Chronos3Pipeline

    data = shop(2, 40)[["target", "price"]]
    history, future = data.get_model_inputs_for_scoring(4, ["price"])
    models = {"Chronos3": {"model_path": checkpoints / "Chronos3", "covariate_regressor": None}}
    settings = {"known_covariates_names": ["price"], "clean": False}
    ours = fit(history, models, 4, settings).predict(history, future)
    theirs = Chronos3Pipeline.from_pretrained(checkpoints / "Chronos3").predict_df(
        history.to_data_frame().reset_index(),
        future.to_data_frame().reset_index(),
        prediction_length=4,
        cross_learning=False,
    )
    np.testing.assert_allclose(ours[["0.1", "0.5", "0.9"]], theirs[["0.1", "0.5", "0.9"]], 1e-3)


def test_the_preset_chronos3_downloads_the_mini_size(online, checkpoints):
    asked = []
    online(lambda name, **_: asked.append(name) or checkpoints / "Chronos3")
    assert fit(seasonal(2), None, presets="chronos3").model_names() == ["Chronos3"]
    assert asked == ["amazon/chronos-3-mini"]


def test_chronos3_says_that_it_cannot_be_fine_tuned(checkpoints):
    with pytest.raises(FitError, match="does not support fine-tuning"):
        fit(seasonal(2), {"Chronos3": {"model_path": checkpoints / "Chronos3", "fine_tune": True}})
