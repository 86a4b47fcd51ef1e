"""The slow presets as they ship, on a small panel."""

import pytest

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
    past, whole = seasonal(4, 36, 4, freq="QS").train_test_split(4)
    predictor = fit(past, None, 4, presets=preset, time_limit=20, num_val_windows=1)
    summary = predictor.fit_summary(0)
    assert not summary["failed_models"]
    assert tried <= {*predictor.model_names(), *summary["skipped_models"]}
    assert "PriorNetFineTuned" in predictor.model_names()
    assert_sound(predictor.predict(past))
    assert -predictor.evaluate(whole)["WQL"] < 0.03


def test_time_that_is_left_goes_to_a_search_of_the_winners(tmp_path):
    members = "[hyperparameters]\nNaive = {}\nDirectTabular = { max_num_samples = 300 }"
    (preset := tmp_path / "own.toml").write_text(f"search_winners = true\n{members}")
    arguments = {"presets": preset, "num_val_windows": 1}
    assert "DirectTabular/T6" in fit(seasonal(2), None, time_limit=600, **arguments).model_names()
    assert "DirectTabular/T1" not in fit(seasonal(2), None, **arguments).model_names()


def test_without_a_limit_a_slow_extra_is_left_out_with_advice(tmp_path):
    members = "[hyperparameters]\nNaive = {}\nDeepAR = { ag_args = { optional = true } }"
    (preset := tmp_path / "own.toml").write_text(f"train_budget = 5\n{members}")
    skipped = fit(seasonal(2), None, presets=preset).fit_summary(0)["skipped_models"]
    assert "Give a time_limit" in skipped["DeepAR"]
