"""PanelRegression, LinearWindow and PriorNet."""

import numpy as np
import pandas as pd
import pytest
import torch

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.models.neural.session import load_weights, tensors
from forecastle.models.pretrained.priornet import model as prior
from forecastle.models.pretrained.priornet import trainable
from forecastle.models.pretrained.priornet.network import forward
from forecastle.models.pretrained.priornet.trainable import PriorNetwork, Shape
from pretraining.examples import draw_group
from tests.samples import KNOWN, assert_sound, fit, run_python, seasonal, shop, table

MODELS = ["PanelRegression", "LinearWindow", "PriorNet"]
BARE = {"PriorNet": {"covariate_regressor": None}}  # with no effects taken out for it


def error(data, models, known=(), horizon=7):
    train, test = data.train_test_split(horizon)
    settings = {"known_covariates_names": known}
    return -fit(train, models, horizon, settings, skip_model_selection=True).evaluate(test)["WQL"]


@pytest.mark.parametrize("name", MODELS)
def test_a_season_with_gaps_is_forecast_closely(name):
    data = seasonal(6, 140)
    data.iloc[np.random.default_rng(0).choice(len(data), 80), 0] = np.nan
    assert error(data, {name: {}}) < 0.02


@pytest.mark.parametrize(
    "models",
    [
        *({name: {}} for name in MODELS),
        {"SeasonalAverage": {"covariate_regressor": "PanelRegression"}},
    ],
    ids=str,
)
def test_known_covariates_are_used(models):
    data = shop(8, 140)
    assert error(data, models, KNOWN) < 0.5 * error(data[["target"]], models)


@pytest.mark.parametrize(("effects", "right"), [("multiplicative", 2.0), ("additive", 1.25)])
def test_effects_are_additive_or_multiplicative_as_the_data_shows(effects, right):
    random = np.random.default_rng(0)
    base, deal = np.linspace(50, 400, 202), 1.0 * (random.random(202) < 0.4)
    deal[-2:] = 0, 1
    values = (
        base * (1 + deal) if effects == "multiplicative" else base + 100 * deal
    ) + random.normal(0, 2, 202)
    data = table({"a": values}, freq="W").assign(deal=deal)
    predictor = fit(data[:200], {"PanelRegression": {}}, 2, {"known_covariates_names": ["deal"]})
    without, with_deal = predictor.predict(data[:200], data[200:])["mean"]
    assert with_deal / without == pytest.approx(right, rel=0.08)


def test_a_series_that_never_had_a_deal_gets_the_panels_effect():
    random = np.random.default_rng(0)
    data = table({f"s{k}": random.normal(1, 0.03, 62) * 20 * (k + 1) for k in range(12)}, freq="W")
    ahead = data.groupby("item_id").cumcount() >= 60
    data["deal"] = 1.0 * (ahead | (random.random(len(data)) < 0.3) & (data["item_id"] != "s0"))
    data["target"] *= 1 + data["deal"]
    predictor = fit(data[~ahead], {"PanelRegression": {}}, 2, {"known_covariates_names": ["deal"]})
    assert predictor.predict(data[~ahead], data[ahead]).loc["s0"]["0.5"].between(30, 42).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_long_silent_series_keeps_its_level(name):
    data = shop(3, 400)
    history, future = data.get_model_inputs_for_scoring(7, KNOWN)
    predictor = fit(
        history.slice_by_timestep(None, 60), {name: {}}, 7, {"known_covariates_names": KNOWN}
    )
    history.iloc[40:393, 0] = np.nan
    assert predictor.predict(history, future).loc["s0"]["0.5"].between(25, 70).all()


@pytest.mark.parametrize(("length", "horizon"), [(1, 3), (3, 50), (9000, 800)])
def test_priornet_takes_any_history_and_horizon(length, horizon):
    data = table({"a": 50 + np.random.default_rng(0).normal(size=length)}, freq="h")
    models, settings = {"PriorNet": {}}, {"freq": "h"}
    predictor = fit(data, models, horizon, settings, skip_model_selection=True)
    assert_sound(forecast := predictor.predict(data))
    assert forecast["0.5"].between(40, 60).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_numpy_network_equals_the_torch_one(seed):
    weights = {name: each.astype(np.float32) for name, each in prior.shipped_weights().items()}
    with np.errstate(all="ignore"):
        inputs = draw_group(np.random.default_rng(seed))[0]
    network = PriorNetwork(Shape.of(weights))
    load_weights(network, weights)
    with torch.no_grad():
        expected = network([tensors(inputs.arrays, "cpu")])
    for own, theirs in zip(forward(weights, inputs), expected, strict=True):
        np.testing.assert_allclose(own, theirs, rtol=1e-3, atol=1e-3)


def test_the_written_out_gradient_of_the_attention_is_right():
    generator = torch.Generator().manual_seed(0)
    scores, values = (
        torch.randn(2, k, 9, dtype=torch.float64, generator=generator) for k in (4, 3)
    )
    assert torch.autograd.gradcheck(trainable._Attention.apply, (scores.requires_grad_(), values))


def test_a_series_gets_the_same_forecast_alone_as_among_longer_ones():
    history, future = shop(3, 300).get_model_inputs_for_scoring(7, KNOWN)
    history = history.iloc[200:]
    predictor = fit(history, BARE, 7, {"known_covariates_names": KNOWN})
    alone = predictor.predict(history.loc[["s0"]], future.loc[["s0"]])
    np.testing.assert_allclose(alone, predictor.predict(history, future).loc[["s0"]], rtol=1e-3)


def test_the_network_itself_reads_known_covariates():
    data = shop(8, 140)
    assert error(data, BARE, KNOWN) < 0.5 * error(data[["target"]], BARE)


def test_the_network_itself_reads_a_leading_indicator():
    random = np.random.default_rng(0)
    leads = 100 + random.normal(0, 10, (10, 303))
    data = table(dict(enumerate(leads[:, :-3] + random.normal(size=(10, 300)))))
    data = TimeSeriesDataFrame(data.assign(lead=leads[:, 3:].ravel()))
    assert error(data, BARE, horizon=3) < 0.7 * error(data[["target"]], BARE, horizon=3)


def test_the_network_itself_finds_the_end_of_the_month():
    data = table({"a": np.random.default_rng(0).normal(100, 3, 730)}, "2022-01-05")
    data.loc[data["timestamp"].dt.is_month_end, "target"] += 60
    predictor = fit(data[:-7], BARE, 7, {"clean": False})
    assert predictor.predict()["0.5"].idxmax()[1] == pd.Timestamp("2023-12-31")
    assert np.ptp(predictor.predict()["0.5"]) > 30


def test_the_weights_are_small():
    assert prior.WEIGHTS_FILE.stat().st_size <= 5_000_000


def test_the_instant_preset_imports_no_training_library(tmp_path):
    code = """
import sys
from tests.samples import fit, seasonal
fit(seasonal(), None, presets="instant").predict(seasonal())
print(sorted({"torch", "lightgbm", "sklearn"} & set(sys.modules)))
"""
    assert run_python(code, tmp_path)[0].strip() == "[]"


def test_a_saved_predictor_keeps_its_own_weights(tmp_path, monkeypatch):
    data = seasonal()
    predictor = fit(data, {"PriorNet": {}})
    predictor.save(tmp_path)
    later = {name: each * np.float16(0.9) for name, each in prior.shipped_weights().items()}
    monkeypatch.setattr(prior, "shipped_weights", lambda: later)
    loaded = TimeSeriesPredictor.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(data), predictor.predict(data), check_exact=True)
    assert loaded.update(data).predict(data).equals(predictor.predict(data))
    assert not fit(data, {"PriorNet": {}}).predict(data).equals(predictor.predict(data))


def test_fine_tuning_learns_what_no_prior_knows(tmp_path):
    """Each value follows from the one before by the logistic map."""
    values = [np.random.default_rng(0).uniform(0.1, 0.9, 40)]
    for _ in range(60):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    data = TimeSeriesDataFrame(table(dict(enumerate(np.array(values).T)), freq="YS"))
    tuned = {"PriorNet": {"fine_tune": True, "fine_tune_steps": 60}}
    assert error(data, tuned, horizon=1) < 0.6 * error(data, {"PriorNet": {}}, horizon=1)

    history, future = shop().get_model_inputs_for_scoring(7, KNOWN)
    predictor = fit(
        history, {"PriorNet": {"fine_tune": True}}, 7, {"known_covariates_names": KNOWN}
    )
    predictor.save(tmp_path)
    loaded = TimeSeriesPredictor.load(tmp_path)
    assert loaded.predict(history, future).equals(predictor.predict(history, future))


def test_a_covariate_that_was_seldom_recorded_sways_the_network_little():
    random = np.random.default_rng(0)
    data = table(dict(enumerate(random.normal(100, 5, (30, 107)))), freq="W")
    late = data.groupby("item_id").cumcount() >= 92
    for name in (names := list("abcde")):
        data[name] = np.where(late, random.lognormal(0, 1, len(data)), np.nan)
    data = TimeSeriesDataFrame(data)
    assert error(data, BARE, names) < 1.05 * error(data[["target"]], BARE)


def test_the_network_can_be_kept_from_the_known_covariates():
    blind = {"PriorNet": {**BARE["PriorNet"], "read_known_covariates": False}}
    data = shop(3)[["target", *KNOWN]]
    assert error(data, blind, KNOWN) == pytest.approx(error(data[["target"]], BARE), rel=0.01)
