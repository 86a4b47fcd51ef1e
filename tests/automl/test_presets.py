"""The slow presets as they ship, on a small panel."""

from dataclasses import replace

import numpy as np
import pytest

from forecastle import space
from forecastle.automl.planner import CostEstimate, Planner
from forecastle.automl.selection import MAX_MEMBERS, prior_weights
from tests.samples import DEEP, assert_sound, fit, seasonal, table

ZOO = {
    "AutoETS",
    "AutoARIMA",
    "AutoTheta",
    "RecursiveTabular",
    "DeepAR",
    "PatchTST",
    "TemporalFusionTransformer",
}


@pytest.mark.parametrize(
    ("preset", "tried"),
    [("high_quality", {"PriorNetFineTuned", "WindowNet"}), ("best_quality", {*ZOO, "Chronos2"})],
)
def test_a_preset_runs_each_member_or_says_why_not(preset, tried):
    past, whole = seasonal(4, 36, 4, freq="QS").train_test_split(4)
    predictor = fit(past, None, 4, presets=preset, time_limit=20, num_val_windows=1)
    summary = predictor.fit_summary(0)
    assert not summary["failed_models"]
    assert tried <= {*predictor.model_names(), *summary["skipped_models"]}
    assert "PriorNetFineTuned" in predictor.model_names()
    assert_sound(predictor.predict(past))
    assert -predictor.evaluate(whole)["WQL"] < 0.03


@pytest.mark.parametrize(("count", "tried"), [(3, False), (50, True)])
def test_a_network_is_trained_from_scratch_only_on_enough_history(count, tried):
    members = {"Naive": {}, "WindowNet": {**DEEP["WindowNet"], "ag_args": {"optional": True}}}
    predictor = fit(seasonal(count), members, num_val_windows=1)
    assert ("WindowNet" in predictor.model_names()) == tried
    assert ("memorise" in str(predictor.fit_summary(0)["skipped_models"])) != tried


def test_time_that_is_left_goes_to_a_search_of_the_winners(tmp_path):
    members = "[hyperparameters]\nNaive = {}\nDirectTabular = { max_num_samples = 300 }"
    (preset := tmp_path / "own.toml").write_text(f"search_winners = true\n{members}")
    arguments = {"presets": preset, "num_val_windows": 1}
    assert "DirectTabular/T6" in fit(seasonal(2), None, time_limit=600, **arguments).model_names()
    assert "DirectTabular/T1" not in fit(seasonal(2), None, **arguments).model_names()


def test_many_trials_of_a_model_neither_outvote_nor_crowd_out_another():
    predictor = fit(
        seasonal(2),
        {"Average": {"max_ts_length": space.Int(20, 40)}, "Naive": {}},
        hyperparameter_tune_kwargs={"num_trials": 20, "searcher": "random"},
    )
    models = dict(predictor.fit_result.models)
    models["Naive"] = replace(models["Naive"], score=-1e9)
    priors = prior_weights(models)
    assert len(priors) == MAX_MEMBERS
    assert priors.pop("Naive") == models["Naive"].candidate.traits.prior_weight
    own = models["Average/T1"].candidate.traits.prior_weight
    assert sum(priors.values()) == pytest.approx(own, rel=1e-3)
    assert models[max(priors, key=priors.get)].score == max(m.score for m in models.values())


def test_a_model_that_the_ensemble_does_not_use_is_not_searched(tmp_path):
    (preset := tmp_path / "own.toml").write_text(
        """
        search_winners = true
        [hyperparameters]
        SeasonalNaive = { seasonal_period = 23 }
        RecursiveTabular = { lags = [1], disable_effects = true }
        """
    )
    data = table({"a": np.tile(np.random.default_rng(0).uniform(10, 90, 23), 3)})
    predictor = fit(data, None, presets=preset, time_limit=600, num_val_windows=1)
    assert list(predictor.fit_summary(0)["ensemble_weights"]) == ["SeasonalNaive"]
    assert "RecursiveTabular/T1" not in predictor.model_names()


def test_a_job_that_cannot_be_hurried_may_outlast_its_estimate_but_not_starve_the_rest():
    planner = Planner(workload=None, time_limit=600)
    classical, network = CostEstimate(0, 50, 0, 0), CostEstimate(0, 0, 400, 0.25)
    assert planner.allowance(classical, [network], capacity=450, wall=450) == 150
    assert planner.allowance(network, [network], capacity=800, wall=800) == 400
    network = CostEstimate(0, 0, 100, 0.5)
    assert planner.allowance(classical, [network], capacity=120, wall=120) == 70


def test_time_that_is_left_lets_earlier_windows_correct_the_weights(tmp_path):
    members = "[hyperparameters]\nNaive = {}\nAverage = {}"
    (preset := tmp_path / "own.toml").write_text(f"search_winners = true\n{members}")
    noise = np.random.default_rng(0).normal(0, 6, 101)
    values = 50 + np.diff(noise)  # each step swings back, which is the worst for Naive
    values[-13:] = 50 + 3 * np.sin(np.arange(13))
    short, long = (
        fit(table({"a": values}), None, 1, {"eval_metric": "MAE"}, presets=preset, time_limit=limit)
        for limit in (None, 600)
    )
    weights = [each.fit_summary(0)["ensemble_weights"] for each in (short, long)]
    assert weights[1]["Average"] > weights[0]["Average"] + 0.05
    scores = [each.leaderboard().set_index("model")["score_val"] for each in (short, long)]
    assert scores[0]["Average"] == scores[1]["Average"]
    assert len(long.backtest_predictions()) == len(short.backtest_predictions()) == 12


def test_without_a_limit_a_slow_extra_is_left_out_with_advice(tmp_path):
    members = "[hyperparameters]\nNaive = {}\nDeepAR = { ag_args = { optional = true } }"
    (preset := tmp_path / "own.toml").write_text(f"train_budget = 5\n{members}")
    skipped = fit(seasonal(2), None, presets=preset).fit_summary(0)["skipped_models"]
    assert "Give a time_limit" in skipped["DeepAR"]
