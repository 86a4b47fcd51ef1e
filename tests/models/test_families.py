import logging
import random

import numpy as np
import pandas as pd
import pytest
import torch
from gluonts.torch.distributions import NegativeBinomialOutput, NormalOutput, QuantileOutput
from sklearn.linear_model import Ridge

from forecastle import FitError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.models import Forecast, Model
from tests.samples import DEEP, KNOWN, assert_sound, fit, seasonal, shop, table

BRIEF = {"max_epochs": 1, "num_batches_per_epoch": 2}


def wql(data, models, horizon=7, **settings):
    train, test = TimeSeriesDataFrame(data).train_test_split(horizon)
    return -fit(train, models, horizon, settings).evaluate(test)["WQL"]


@pytest.mark.parametrize(
    "models",
    [
        {"PanelETS": {}},
        {"DirectTabular": {}},
        {"RecursiveTabular": {}},
        {"WindowNet": {"hidden_size": 32}},
    ],
    ids=str,
)
def test_known_covariates_help(models):
    data = shop(10, 120)
    assert wql(data, models, known_covariates_names=KNOWN) < 0.8 * wql(data[["target"]], models)


@pytest.mark.parametrize(
    ("freq", "periods", "length", "horizon"),
    [("h", (24, 168), 900, 48), ("D", (7, 365.25), 1200, 60), ("W", (52.18,), 220, 13)],
)
def test_panel_ets_finds_the_longer_season(freq, periods, length, horizon):
    values = 100 + sum(20 * np.sin(2 * np.pi * np.arange(length) / period) for period in periods)
    rows = table({"a": values + np.random.default_rng(0).normal(0, 1, length)}, freq=freq)
    one_season = {"PanelETS": {"seasonal_period": round(periods[0]) if len(periods) > 1 else 1}}
    assert wql(rows, {"PanelETS": {}}, horizon) < 0.5 * wql(rows, one_season, horizon)


@pytest.mark.parametrize("model", ["PanelETS", "Croston", "ADIDA", "IMAPA", "NPTS"])
def test_sparse_demand_gets_skewed_quantiles(model):
    rng = np.random.default_rng(0)
    rows = table(
        {k: (rng.random(60) < 0.25) * rng.integers(1, 5, 60) for k in range(10)}, freq="MS"
    )
    average = fit(rows, {model: {}}).predict(rows).mean()
    assert average["0.4"] < 0.1 < average["mean"] < 1.5 < average["0.9"]


def test_windownet_is_sound_on_one_series():
    data = seasonal(1, 120)
    assert wql(data, {"WindowNet": {}}) < 1.3 * wql(data, {"SeasonalNaive": {}})


@pytest.mark.parametrize("model", ["DirectTabular", "RecursiveTabular", "PerStepTabular"])
def test_any_scikit_learn_regressor(model):
    data = seasonal()
    assert wql(data, {model: {"regressor": Ridge()}}) < 0.3 * wql(data, {"Naive": {}})


def test_a_series_that_a_library_model_cannot_fit_falls_back():
    long = table({"long": np.arange(40) % 7 + np.arange(40)})
    rows = pd.concat([long, table({"short": [1, 3, 2, 5]}, long["timestamp"].iloc[-4])])
    predictor = fit(rows, {"ETS": {}}, 2)
    assert predictor.fit_summary()["fallbacks"] == {"ETS": 1}
    assert_sound(predictor.predict(rows))


class Wider(NormalOutput):
    @classmethod
    def domain_map(cls, loc, scale):
        loc, scale = super().domain_map(loc, scale)
        return loc, scale + 5


def test_distr_output_takes_any_output():
    data, predictor = seasonal(), TimeSeriesPredictor(prediction_length=7, verbosity=0)
    outputs = [NormalOutput(), QuantileOutput(quantiles=predictor.quantile_levels), Wider()]
    models = {
        "PatchTST": [{"distr_output": each, **BRIEF} for each in outputs],
        "DeepAR": {"distr_output": NegativeBinomialOutput(), **BRIEF},
    }
    predictor.fit(data.round(), hyperparameters=models, num_val_windows=1, enable_ensemble=False)
    assert predictor.model_names() == ["PatchTST", "PatchTST_2", "PatchTST_3", "DeepAR"]
    widths = [
        np.ptp(predictor.predict(data, model=m).to_numpy(), axis=1).mean()
        for m in ("PatchTST", "PatchTST_3")
    ]
    assert widths[1] > 3 * widths[0]


def test_training_stops_when_validation_does_not_improve():
    noise = table({"a": np.random.default_rng(0).normal(size=60)})
    models = {
        "DLinear": {"max_epochs": 10**6, "num_batches_per_epoch": 2, "early_stopping_patience": 2}
    }
    assert fit(noise, models)._fitted.models["DLinear"].state["plan"]["steps"] < 1000


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_an_absent_device_is_refused_before_training():
    with pytest.raises(ValueError, match='device="cuda"'):
        fit(seasonal(), DEEP, settings={"device": "cuda"})


@pytest.mark.workers
def test_the_host_program_is_left_as_it_was(tmp_path, monkeypatch):
    def state():
        seeds = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return seeds, torch.get_num_threads(), logging.root.level, list(logging.root.handlers)

    monkeypatch.chdir(tmp_path)
    before, data = state(), seasonal()
    predictor = fit(data, {**DEEP, "DeepAR": BRIEF}, num_val_windows=1)
    assert len(predictor.leaderboard(data)) == 3
    assert state() == before
    assert not list(tmp_path.iterdir())


def test_chronos_without_weights_is_skipped_at_once():
    models = {"Naive": {}, "Chronos2": {"download": False, "model_path": "nobody/nothing"}}
    assert (
        "not on this machine" in fit(seasonal(), models).fit_summary()["skipped_models"]["Chronos2"]
    )


def test_chronos2_reads_covariates(checkpoints):
    history, future = shop(2).get_model_inputs_for_scoring(7, KNOWN)
    models = {"Chronos2": {"model_path": checkpoints / "Chronos2"}}
    predictor = fit(history, models, settings={"known_covariates_names": KNOWN})
    assert not predictor.predict(history, future).equals(
        predictor.predict(history, future.assign(price=90))
    )


class WrongShape(Model):
    def predict(self, panel, future):
        return Forecast.missing(1, 1, self.task.quantile_levels)


def test_a_users_model_is_told_the_shape_it_must_return():
    with pytest.raises(FitError, match=r"WrongShape.*shape \(6, 7\)"):
        fit(seasonal(), {WrongShape: {}})


@pytest.mark.parametrize("model", [{"DirectTabular": {}}, {"WindowNet": {"max_steps": 20}}])
def test_a_dormant_item_is_forecast_at_its_own_size_and_not_at_the_panels(model):
    random = np.random.default_rng(0)
    # These come and go, so the models learn that a run of zeros may end.
    selling = np.repeat(random.random((12, 8)) < 0.4, 15, axis=1)
    series = {f"s{k}": on * random.gamma(4, 25, 120) for k, on in enumerate(selling)}
    dormant = np.r_[0, 2, 0, 1, np.zeros(116)]
    bare = {"context_multiple": 2.0, "covariate_regressor": None}
    data = table({**series, "small": dormant, "large": 1000 * dormant})
    models = {name: {**own, **bare} for name, own in model.items()}
    upper = fit(data, models, settings={"clean": False}).predict()["0.9"]
    assert upper["large"].sum() > 500 * upper["small"].sum() > 0
