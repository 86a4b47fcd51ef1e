import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.ensemble.blend import Blend
from forecastle.ensemble.fitting import COMBINERS
from forecastle.models import Cost, Forecast, Model
from tests.samples import assert_sound, fit, seasonal, table


class Fixed(Model):
    """Forecasts ``at``, which may hold one value per step."""

    def predict(self, panel, future):
        mean = np.zeros((len(panel), self.task.horizon)) + self.hyperparameters["at"]
        deviation = np.full_like(mean, self.hyperparameters.get("deviation", 1.0))
        return Forecast.normal(mean, deviation, self.task.quantile_levels)


def noise(centres, length=40):
    random = np.random.default_rng(0)
    return TimeSeriesDataFrame(
        table({k: random.normal(at, 1, length) for k, at in enumerate(centres)})
    )


def blend(data, members, method, horizon=4, metric="WQL", **settings):
    models = {Fixed: [each if isinstance(each, dict) else {"at": each} for each in members]}
    return fit(
        data,
        models,
        horizon,
        {"eval_metric": metric},
        ensemble_hyperparameters={method: settings},
        num_val_windows=3,
    )


@pytest.mark.parametrize("metric", ["WQL", "MASE", "RMSE", "MAEB"])
def test_forward_selection_finds_the_right_mix(metric):
    weights = blend(noise([20] * 40), [10, 50, 90], "Greedy", metric=metric).fit_summary()[
        "ensemble_weights"
    ]
    assert sum(weights.values()) == pytest.approx(1)
    assert np.dot(
        [weights.get(name, 0) for name in ("Fixed", "Fixed_2", "Fixed_3")], [10, 50, 90]
    ) == pytest.approx(20, abs=0.3)


def test_the_default_shares_among_equals_and_drops_the_hopeless():
    weights = blend(noise([20] * 3), [19.9, 20.1, 60], "Weighted").fit_summary()["ensemble_weights"]
    assert weights.keys() == {"Fixed", "Fixed_2"}
    assert min(weights.values()) > 0.2


class Steady(Fixed):
    pass


@pytest.mark.parametrize("names", ["AAA", "ABC"])
def test_variants_whose_errors_cancel_are_judged_by_their_average_under_any_names(names):
    def weight_of_steady(forecasts):
        variants = [
            {"at": at, "ag_args": {"name": name}} for name, at in zip(names, forecasts, strict=True)
        ]
        models, ensembles = {Fixed: variants, Steady: {"at": 20}}, {"Weighted": {"shrinkage": 1.0}}
        predictor = fit(
            noise([20] * 40), models, 4, ensemble_hyperparameters=ensembles, num_val_windows=3
        )
        return predictor.fit_summary()["ensemble_weights"]["Steady"]

    assert weight_of_steady([18.8, 21.0, 20.9]) < 0.4
    assert weight_of_steady([21.2, 21.0, 20.9]) > 0.9


@pytest.mark.parametrize(("method", "expected"), [("Median", 12), ("SimpleAverage", 17)])
def test_fixed_combinations(method, expected):
    data = noise([20] * 3)
    np.testing.assert_allclose(
        blend(data, [10, 12, 29], method).predict(data, model=f"{method}Ensemble")["mean"], expected
    )


def test_per_item_weights_and_an_unseen_series():
    forecast = blend(noise([10, 30]), [10, 30], "PerItemGreedy").predict(noise([10, 30, 0]))
    np.testing.assert_allclose(forecast["mean"].groupby(level=0).mean(), [10, 30, 20], atol=1)


def test_the_stacker_weighs_by_step():
    data = noise([20] * 30)
    forecast = blend(data, [[20, 20, 30, 30], [30, 30, 20, 20]], "LinearStacker").predict(data)
    np.testing.assert_allclose(forecast["0.5"], 20, atol=1.5)


def test_an_ensemble_is_ranked_on_rows_that_its_weights_have_not_seen():
    # Each series has a perfect member of its own, which no other series can reveal.
    data, models = noise([10, 30] * 2), {Fixed: [{"at": 10}, {"at": 30}]}
    predictor = fit(
        data, models, 4, ensemble_hyperparameters={"PerItemGreedy": {}}, num_val_windows=1
    )
    validated = predictor.info()["model_info"]["PerItemGreedyEnsemble"]["cv_score"]
    assert validated < 5 * predictor.evaluate(data, "PerItemGreedyEnsemble")["WQL"]


@pytest.mark.parametrize("deviation", [0.5, 2.0])
def test_calibration_mends_the_coverage(deviation):
    train, test = noise([20] * 200).train_test_split(4)
    members = [{"at": at, "deviation": deviation} for at in (19.99, 20.01)]
    raw, mended = (
        blend(train, members, "Weighted", calibrate=on).evaluate(
            test, "WeightedEnsemble", "Coverage"
        )["Coverage"]
        for on in (False, "auto")
    )
    assert abs(mended - 0.8) < 0.08 < 0.15 < abs(raw - 0.8)


def test_members_that_disagree_widen_the_interval():
    members = {"a": 18.0, "b": 22.0}
    parts = {
        k: Forecast.normal(np.full((1, 1), at), np.ones((1, 1)), (0.1, 0.5, 0.9))
        for k, at in members.items()
    }
    mixture = Blend.of(("a", "b"), np.ones(2), disagreement_share=1.0).combine(parts, pd.Index([0]))
    np.testing.assert_allclose(
        mixture.quantiles[0, 0], 20 + np.array([-1.2816, 0, 1.2816]) * 5**0.5, atol=1e-3
    )


@pytest.mark.parametrize(("other", "best"), [(20.4, "WeightedEnsemble"), (30, "Fixed")])
def test_the_ensemble_is_preferred_only_while_it_is_close(other, best):
    predictor = blend(
        noise([20] * 20), [20, other], "Weighted", shrinkage=1.0 if other < 30 else 0.0
    )
    entries = predictor.info()["model_info"]
    assert entries["Fixed"]["val_score"] > entries["WeightedEnsemble"]["cv_score"]
    assert predictor.model_best == best


def test_a_member_whose_interval_explodes_falls_back():
    predictor = blend(noise([20] * 3), [20, {"at": 20, "deviation": 1e6}], "SimpleAverage")
    assert predictor.fit_summary()["fallbacks"] == {"Fixed_2": 3}
    assert predictor.predict(noise([20] * 3), model="SimpleAverageEnsemble")["0.9"].max() < 30


def test_every_method_survives_a_save(tmp_path):
    data = seasonal()
    predictor = fit(data, ensemble_hyperparameters={name: {} for name in COMBINERS})
    predictor.save(tmp_path)
    loaded = TimeSeriesPredictor.load(tmp_path)
    for name in COMBINERS:
        assert_sound(forecast := predictor.predict(data, model=f"{name}Ensemble"))
        assert loaded.predict(data, model=f"{name}Ensemble").equals(forecast)


class Slow(Fixed):
    def cost(self, panel):
        return Cost(predict=1000.0)


@pytest.mark.parametrize(("bias", "kept"), [(0.05, False), (0.25, True)])
def test_a_slow_member_goes_only_if_that_loses_under_a_percent(monkeypatch, bias, kept):
    monkeypatch.setattr("forecastle.automl.plan._FOR_OWN_MODELS", ())  # so the preset's slack holds
    models = {Fixed: {"at": 20 + bias}, Slow: {"at": 20}}
    weights = fit(noise([20] * 300), models, presets="medium_quality").fit_summary()
    assert ("Slow" in weights["ensemble_weights"]) == kept


@pytest.mark.parametrize(("count", "kept"), [(1, True), (600, False)])
def test_a_few_rows_do_not_show_that_a_slow_member_can_go(monkeypatch, count, kept):
    monkeypatch.setattr("forecastle.automl.plan._FOR_OWN_MODELS", ())
    data = table(dict.fromkeys(range(count), np.resize([19.0, 21.0], 40)))
    models, settings = {Fixed: {"at": 20}, Slow: {"at": 20.45}}, {"eval_metric": "MSE"}
    predictor = fit(data, models, 4, settings, presets="medium_quality", num_val_windows=3)
    assert ("Slow" in predictor.fit_summary()["ensemble_weights"]) == kept
