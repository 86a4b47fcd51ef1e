"""Chronos' download and its fine-tuning, on tiny checkpoints and without a network."""

import huggingface_hub
import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame
from forecastle.models.pretrained.chronos import Chronos2
from tests.samples import fit, seasonal, table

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
