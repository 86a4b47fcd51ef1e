"""ShallowWindow, and where the default tries it."""

import numpy as np
import pytest

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import fit, shop, table

SETTINGS = {"known_covariates_names": ["warmth"]}


def demand(hours=9000, seed=0):
    """Heating in the cold and cooling in the heat, so that no straight line in the warmth fits."""
    random, steps = np.random.default_rng(seed), np.arange(hours)
    weather = random.normal(0, 6, hours // 24 + 1).repeat(24)[:hours]
    warmth = 15 + 10 * np.sin(2 * np.pi * steps / 8760) + weather
    values = 200 + 6 * np.abs(warmth - 15) + random.normal(0, 3, hours)
    return TimeSeriesDataFrame(table({"grid": values}, freq="h").assign(warmth=warmth))


def test_a_bent_effect_is_learnt_and_holds_in_another_season():
    data, errors = demand(15_000), {}
    for name in ("ShallowWindow", "LinearWindow"):
        models = {name: {"disable_effects": True}}
        predictor = fit(data[:10_000], models, 96, SETTINGS, skip_model_selection=True)
        errors[name] = -sum(predictor.evaluate(data[:end])["WQL"] for end in (12_000, 13_500, None))
    assert errors["ShallowWindow"] < 0.6 * errors["LinearWindow"]


def test_it_forecasts_the_same_after_a_save(tmp_path):
    history, future = demand(1000).get_model_inputs_for_scoring(24, ["warmth"])
    predictor = fit(history, {"ShallowWindow": {"num_steps": 30}}, 24, SETTINGS)
    predictor.save(tmp_path)
    loaded = TimeSeriesPredictor.load(tmp_path)
    assert loaded.predict(history, future).equals(predictor.predict(history, future))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ShallowWindow", {"batch_size": 8}),
        ("ShallowWindow", {"lr": 0.1}),
        ("ShallowWindow", {"weight_decay": 20}),
        ("ShallowWindow", {"ridge": 5}),
        ("LinearWindow", {"max_own_maps": 0}),
        ("LinearWindow", {"pool_weight": 1}),
        ("LinearWindow", {"num_reweightings": 0}),
    ],
    ids=str,
)
def test_a_training_setting_changes_the_forecast(name, settings):
    brief = {"max_num_samples": 600} | ({"num_steps": 30} if name == "ShallowWindow" else {})
    predictor = fit(shop(3, 140)[["target"]], {name: [brief, brief | settings]}, num_val_windows=0)
    usual, changed = (predictor.predict(model=model) for model in (name, f"{name}_2"))
    assert not np.allclose(usual, changed, rtol=1e-4)
