"""A series that steps to another level for good."""

import numpy as np
import pytest

from forecastle import TimeSeriesPredictor
from forecastle.transforms.pipeline import Request
from tests.samples import LOCAL, fit, table

WEEK = np.resize([1.0, 1.2, 1.3, 1.1, 1.0, 0.8, 0.6], 224)
DAYS = np.arange(len(WEEK))


def noise(deviation, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, len(DAYS))


def steps_in(data, **settings):
    found = TimeSeriesPredictor(prediction_length=7, verbosity=0, **settings).diagnose(data)
    return found[found["kind"] == "step"]


@pytest.mark.parametrize(
    ("truth", "share", "action"),
    [
        (WEEK * np.where(DAYS < 185, 9000, 60), 0.05, "scaled"),
        (WEEK * np.where(DAYS < 200, 40, 700), 0.05, "scaled"),
        (WEEK * 50 + np.where(DAYS < 205, 0, 900), 0.002, "moved"),
    ],
    ids=["collapse", "growth", "a fixed load"],
)
def test_the_pattern_and_the_noise_are_those_of_the_new_level(truth, share, action):
    data = table({"a": (truth * (1 + noise(share)))[:-7]})
    forecast, ahead = fit(data, LOCAL).predict(), truth[-7:]
    np.testing.assert_allclose(forecast["mean"], ahead, atol=0.3 * np.ptp(ahead))
    assert (forecast["0.9"] - forecast["0.1"] < 6 * share * ahead.mean()).all()
    (found,) = steps_in(data)["action"]
    assert action in found


def test_an_item_that_falls_to_a_trickle_is_forecast_as_one():
    trickle = np.random.default_rng(1).poisson(0.7, len(DAYS))
    data = table({"a": np.where(DAYS < 170, 5000 * WEEK + noise(200), trickle)})
    assert fit(data, {"PriorNet": {}, **LOCAL}).predict()["0.9"].max() < 4


@pytest.mark.parametrize(
    "values",
    [
        100 + np.clip(DAYS - 150, 0, 21) * 30 + noise(1),
        np.where(DAYS % 56 < 28, 500, 20) + noise(2),
        np.where(DAYS < 200, 500 + noise(9), 0),
        np.where(DAYS < 220, 500, 20) + noise(2),
        100 + noise(1).cumsum(),
    ],
    ids=["a ramp", "one of many", "closed", "too recent", "a random walk"],
)
def test_what_is_no_lasting_step_is_left_alone(values):
    assert steps_in(table({"a": values})).empty


def test_a_step_that_a_covariate_made_is_left_to_the_covariate():
    data = table({"a": np.where(DAYS < 200, 100, 900) + noise(3)}).assign(offer=DAYS >= 200)
    assert steps_in(data, known_covariates_names=["offer"]).empty
    assert len(steps_in(data.drop(columns="offer"))) == 1


def test_keeping_the_other_series_effects_equals_estimating_them_again():
    offer = np.random.default_rng(2).random(len(DAYS)) < 0.1
    levels = {"a": 300, "b": np.where(DAYS < 150, 8000, 90), "c": 50}
    series = {
        name: level * WEEK * (1 + 0.5 * offer + noise(0.03, seed))
        for seed, (name, level) in enumerate(levels.items())
    }
    series["c"][60] *= 10
    data = table(series).assign(offer=np.tile(offer, 3))
    fitted = fit(data, LOCAL, settings={"known_covariates_names": ["offer"]}).fit_result
    (outliers,) = fitted.preprocessor.outliers
    masked = Request(fitted.history, np.ones((3, 7, 1)), (0.5,)).after([outliers])
    kept, afresh = outliers.effects.of(masked), outliers.effects.apply(masked)
    assert np.isnan(masked.panel.series(2)[60])
    assert [(found.kind, *found.series) for found in kept.findings].count(("step", 1)) == 1
    assert outliers.effects.model.terms
    np.testing.assert_allclose(kept.request.panel.values, afresh.request.panel.values, rtol=1e-5)
    np.testing.assert_allclose(kept.ahead, afresh.ahead, rtol=1e-5, atol=1e-6)
