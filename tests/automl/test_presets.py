"""The slow presets as they ship, on a small panel."""

import re
from dataclasses import replace

import pytest

from forecastle import space
from forecastle.automl.planner import CostEstimate, Planner
from forecastle.automl.priors import properties, shipped_priors
from forecastle.automl.selection import MAX_MEMBERS, prior_weights
from tests.samples import assert_sound, fit, seasonal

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
    # The series are long enough for the presets to expect a gain from fine-tuning.
    past, whole = seasonal(4, 100, 4, freq="QS").train_test_split(4)
    predictor = fit(past, None, 4, presets=preset, time_limit=20, num_val_windows=1)
    summary = predictor.fit_summary(0)
    assert not summary["failed_models"]
    assert tried <= {*predictor.model_names(), *summary["skipped_models"]}
    assert "PriorNetFineTuned" in predictor.model_names()
    assert_sound(predictor.predict(past))
    assert -predictor.evaluate(whole)["WQL"] < 0.03


def test_the_log_says_what_the_next_preset_would_add(caplog):
    fit(seasonal(), None, settings={"verbosity": 2}, presets="instant")
    (line,) = (text for text in caplog.messages if "would add" in text)
    assert re.fullmatch(r'The preset "medium_quality" would add Naive, .* about \d+ s\.', line)
    assert "SeasonalNaive" not in line

    caplog.clear()
    fit(seasonal(), settings={"verbosity": 2})
    assert "Best model" in caplog.text
    assert "would add" not in caplog.text


def test_many_trials_of_a_model_neither_outvote_nor_crowd_out_another():
    predictor = fit(
        seasonal(2),
        {"Average": {"max_ts_length": space.Int(20, 40)}, "Naive": {}},
        hyperparameter_tune_kwargs={"num_trials": 20, "searcher": "random"},
    )
    models = dict(predictor.fit_result.models)
    models["Naive"] = replace(models["Naive"], score=-1e9)
    shape = properties(predictor.fit_result.history, 7)
    priors, own = prior_weights(models, shape), shipped_priors().weight("statistical", shape)
    assert len(priors) == MAX_MEMBERS
    assert priors.pop("Naive") == own
    assert sum(priors.values()) == pytest.approx(own, rel=1e-3)
    assert models[max(priors, key=priors.get)].score == max(m.score for m in models.values())


def test_a_job_that_cannot_be_hurried_may_outlast_its_estimate_but_not_starve_the_rest():
    planner = Planner(workload=None, time_limit=600)
    classical, network = CostEstimate(0, 50, 0, 0), CostEstimate(0, 0, 400, 0.25)
    assert planner.allowance(classical, [network], capacity=450, wall=450) == 150
    assert planner.allowance(network, [network], capacity=800, wall=800) == 400
    network = CostEstimate(0, 0, 100, 0.5)
    assert planner.allowance(classical, [network], capacity=120, wall=120) == 70


def test_without_a_limit_a_slow_extra_is_left_out_with_advice(tmp_path):
    members = "[hyperparameters]\nNaive = {}\nDeepAR = { ag_args = { optional = true } }"
    (preset := tmp_path / "own.toml").write_text(f"train_budget = 5\n{members}")
    skipped = fit(seasonal(2), None, presets=preset).fit_summary(0)["skipped_models"]
    assert "Give a time_limit" in skipped["DeepAR"]
