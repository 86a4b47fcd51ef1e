import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.automl import presets
from forecastle.automl.priors import Priors
from forecastle.ensemble.blend import Blend
from forecastle.ensemble.fitting import COMBINERS
from forecastle.ensemble.forward_selection import forward_selection
from forecastle.models import Cost, Forecast, Model
from forecastle.resources import Deadline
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


def weights_of(predictor):
    """Return the weights of the only ensemble, whether or not it is the best entry."""
    entries = predictor.info()["model_info"]
    (name,) = (name for name in entries if name.endswith("Ensemble"))
    return entries[name]["model_weights"]


@pytest.mark.parametrize("metric", ["WQL", "MASE", "RMSE", "MAEB"])
def test_forward_selection_finds_the_right_mix(metric):
    weights = weights_of(blend(noise([20] * 40), [10, 50, 90], "Greedy", metric=metric))
    assert sum(weights.values()) == pytest.approx(1)
    assert np.dot(
        [weights.get(name, 0) for name in ("Fixed", "Fixed_2", "Fixed_3")], [10, 50, 90]
    ) == pytest.approx(20, abs=0.3)


def test_the_default_shares_among_equals_and_drops_the_hopeless():
    weights = blend(noise([20] * 3), [19.9, 20.1, 60], "Weighted").fit_summary()["ensemble_weights"]
    assert weights.keys() == {"Fixed", "Fixed_2"}
    assert min(weights.values()) > 0.2


def test_forward_selection_adds_with_replacement_and_keeps_each_groups_best_step():
    forecasts, actual = np.array([[0.0, 0.0], [12.0, 12.0], [90.0, 90.0]]), np.array([3.0, 8.0])

    def select(steps, deadline):
        return forward_selection(
            forecasts, np.arange(2), lambda mix: abs(mix - actual), steps, deadline
        )

    np.testing.assert_allclose(select(5, Deadline()), [[3 / 4, 1 / 4, 0], [1 / 3, 2 / 3, 0]])
    np.testing.assert_array_equal(select(5, Deadline.after(0)), [[1, 0, 0], [0, 1, 0]])


def test_forward_selection_passes_over_undefined_losses():
    forecasts = np.array([[np.nan, np.nan], [5.0, np.nan]])
    weights = forward_selection(forecasts, np.arange(2), abs, 3, Deadline())
    np.testing.assert_array_equal(weights, [[0, 1], [0.5, 0.5]])


@pytest.mark.parametrize("metric", ["MSE", "MAEB"])
def test_the_default_selects_a_mix_of_members_whose_errors_cancel(metric):
    weights = weights_of(
        blend(noise([20] * 40), [16, 28], "Weighted", metric=metric, shrinkage=0.0)
    )
    assert weights == pytest.approx({"Fixed": 2 / 3, "Fixed_2": 1 / 3}, abs=0.08)


def two_members(advantages, worth=1.0, **ensemble):
    """Return the first member's weight, given how much lower its error is on each series.

    Both members forecast too high, so mixing them gains nothing.
    """
    advantages = np.array(advantages, float)[:, None]
    models = {Fixed: [{"at": (25 + np.maximum(sign * advantages, 0)).tolist()} for sign in (-1, 1)]}
    data = noise([20] * len(advantages))
    data.static_features = pd.DataFrame({"worth": worth}, index=data.item_ids)
    predictor = fit(
        data,
        models,
        4,
        {"eval_metric": "MAE", "weight_column": "worth"},
        ensemble_hyperparameters={"Weighted": {"shrinkage": 0.0, **ensemble}},
        num_val_windows=3,
    )
    return weights_of(predictor).get("Fixed", 0)


def test_bagging_shares_the_weight_between_members_that_are_nearly_tied():
    advantages = [5] * 5 + [-5] * 4
    assert 0.5 < two_members(advantages) < 0.9
    assert two_members(advantages, num_bags=1) in (0, 1)


def test_tempering_keeps_one_series_with_large_errors_from_deciding():
    assert two_members([300] + [-5] * 30) < 0.4


def test_tempering_leaves_the_weights_of_series_their_full_effect():
    assert two_members([5] + [-5] * 15, worth=[40.0] + [1.0] * 15) > 0.7


def test_shrinkage_hedges_a_small_lead_and_less_so_on_many_rows(monkeypatch):
    monkeypatch.setattr(Priors, "shrinkage_odds", lambda *_: 1.0)  # without the learnt factor
    few, many = (two_members([0.1] * count, shrinkage="auto") for count in (1, 100))
    assert two_members([0.1]) == 1
    assert 0.5 < few < 0.6 < 0.7 < many < 0.8


def test_a_member_that_is_well_behind_keeps_its_prior_only_on_few_rows():
    assert two_members([1.5], shrinkage=1.0) < 0.8
    assert two_members([1.5] * 100, shrinkage=1.0) > 0.9


@pytest.mark.parametrize(("shrinkage", "kept"), [(0.05, False), (0.2, True)])
def test_a_member_with_a_small_weight_is_pruned(shrinkage, kept):
    assert (two_members([0.1], shrinkage=shrinkage) < 1) == kept


def test_the_default_widens_its_interval_where_members_disagree():
    # One window of one series is too little to calibrate on.
    data, models = table({0: [19.0, 21.0, 20.0] * 10}), {Fixed: [{"at": 17}, {"at": 23}]}
    plain, widened = (
        fit(
            data,
            models,
            1,
            ensemble_hyperparameters={"Weighted": {"calibrate": on}},
            num_val_windows=1,
        )
        .predict(data, model="WeightedEnsemble")
        .iloc[0]
        for on in (False, "auto")
    )
    assert widened["0.9"] - widened["0.1"] > 1.5 * (plain["0.9"] - plain["0.1"])


@pytest.mark.parametrize(("method", "expected"), [("Median", 12), ("SimpleAverage", 17)])
def test_fixed_combinations(method, expected):
    data = noise([20] * 3)
    np.testing.assert_allclose(
        blend(data, [10, 12, 29], method).predict(data, model=f"{method}Ensemble")["mean"], expected
    )


def test_per_item_weights_and_an_unseen_series():
    forecast = blend(noise([10, 30]), [10, 30], "PerItemGreedy").predict(noise([10, 30, 0]))
    np.testing.assert_allclose(forecast["mean"].groupby(level=0).mean(), [10, 30, 20], atol=1)


def test_each_series_gets_a_mix_of_its_own():
    data = noise([15, 25])
    forecast = blend(data, [10, 30], "PerItemGreedy").predict(data, model="PerItemGreedyEnsemble")
    np.testing.assert_allclose(forecast["mean"].groupby(level=0).mean(), [15, 25], atol=1)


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


@pytest.fixture
def with_slack(monkeypatch):
    """Let the preset's ``forecast_slack`` hold for the test's own models."""
    monkeypatch.setattr(presets, "FIT_KEYS", (*presets.FIT_KEYS, "forecast_slack"))


@pytest.mark.parametrize(("bias", "kept"), [(0.05, False), (0.25, True)])
def test_a_slow_member_goes_only_if_that_loses_under_a_percent(with_slack, bias, kept):
    models = {Fixed: {"at": 20 + bias}, Slow: {"at": 20}}
    weights = fit(noise([20] * 300), models, presets="medium_quality").fit_summary()
    assert ("Slow" in weights["ensemble_weights"]) == kept


@pytest.mark.parametrize(("count", "kept"), [(1, True), (600, False)])
def test_a_few_rows_do_not_show_that_a_slow_member_can_go(with_slack, count, kept):
    data = table(dict.fromkeys(range(count), np.resize([19.0, 21.0], 40)))
    models, settings = {Fixed: {"at": 20}, Slow: {"at": 20.45}}, {"eval_metric": "MSE"}
    predictor = fit(data, models, 4, settings, presets="medium_quality", num_val_windows=3)
    assert ("Slow" in predictor.fit_summary()["ensemble_weights"]) == kept
