"""What every registered model must do."""

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesPredictor
from forecastle.models.registry import MODELS, family_of
from tests.samples import KNOWN, assert_sound, fit, seasonal, shop

SMALL = {
    "n_estimators": 5,
    "max_num_samples": 2000,
    "max_epochs": 1,
    "num_batches_per_epoch": 2,
    "max_steps": 5,
    "num_samples": 20,
}
SETTINGS = {"known_covariates_names": KNOWN, "quantile_levels": [0.05, 0.5, 0.8]}


@pytest.fixture(params=MODELS)
def models(request):
    kind = MODELS[request.param]
    settings = {key: value for key, value in SMALL.items() if key in kind.defaults}
    if family_of(kind) == "pretrained":
        settings["model_path"] = str(request.getfixturevalue("checkpoints") / request.param)
    if request.param == "StatsForecast":
        from statsforecast.models import AutoTheta

        settings["model"] = AutoTheta(7)
    return {request.param: settings}


def test_contract(models, tmp_path):
    data = shop(4, 40)
    data.iloc[[0, 1, 17, 32, 75], 0] = np.nan
    data.iloc[[5, 38], 1] = np.nan
    history, future = data.iloc[np.r_[0:80, 95:160]].get_model_inputs_for_scoring(4, KNOWN)
    train = history.loc[["s0", "s1", "s2"]]
    predictor = fit(train, models, 4, SETTINGS)
    assert predictor.model_names() == list(models)
    assert not predictor.fit_summary()["fallbacks"]

    forecast = predictor.predict(history, future)
    assert list(forecast.columns) == ["mean", "0.05", "0.5", "0.8"]
    assert forecast.index.equals(future.index)
    assert_sound(forecast)
    pd.testing.assert_frame_equal(
        fit(train, models, 4, SETTINGS).predict(history, future), forecast, check_exact=True
    )
    predictor.save(tmp_path)
    holds_an_object = "StatsForecast" in models
    assert any(tmp_path.rglob("*.pkl")) == holds_an_object
    loaded = TimeSeriesPredictor.load(tmp_path, trusted=holds_an_object)
    pd.testing.assert_frame_equal(loaded.predict(history, future), forecast, check_exact=True)


def test_a_window_never_sees_its_own_values(models):
    data = shop(2, 36)
    changed = data.copy()
    inside = data.groupby(level=0).cumcount(ascending=False) < 4
    changed.loc[inside, ["target", "visits"]] = -1000
    fits = [
        fit(each, models, 4, SETTINGS, num_val_windows=2, val_step_size=2)
        for each in (data, changed)
    ]
    # The earlier window overlaps the changed steps, and the later one consists of two of them.
    before, after = (each.backtest_predictions()[0] for each in fits)
    pd.testing.assert_frame_equal(before, after, check_exact=True)
    assert fits[0].info()["best_model_score_val"] != fits[1].info()["best_model_score_val"]


@pytest.mark.parametrize(
    "name", [n for n, kind in MODELS.items() if family_of(kind) in ("deep", "tabular")]
)
def test_a_trained_model_is_far_better_than_naive(name):
    train, test = seasonal(10, 100).train_test_split(7)
    quick = {
        "max_epochs": 4,
        "num_batches_per_epoch": 40,
        "batch_size": 32,
        "lr": 0.002 if name == "PatchTST" else 0.01,
        "context_length": 21,
        "n_estimators": 40,
    }
    settings = {key: value for key, value in quick.items() if key in MODELS[name].defaults}
    scores = [
        fit(train, each, skip_model_selection=True).evaluate(test)["WQL"]
        for each in ({name: settings}, {"Naive": {}})
    ]
    assert scores[0] > 0.5 * scores[1]
