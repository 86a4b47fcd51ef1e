"""The learnt priors: how a fit uses them, and that the learner finds what was planted."""

import os
import subprocess
import sys
import tomllib
from dataclasses import asdict, replace

import numpy as np
import pytest

from benchmarks.learn_presets import learning, writing
from benchmarks.learn_presets.experience import FAMILIES, NAMES, Experience
from forecastle.automl import planner, presets, selection
from forecastle.automl.priors import Priors, properties, shipped_priors
from forecastle.models import Cost
from forecastle.models.linear.panel_regression import PanelRegression
from tests.samples import fit, seasonal, shop

CONSTANT, LENGTH, WIDTH = np.eye(6)[:3]
# Its tasks had from 20 to 500 steps, and from 1 to 100 series.
PLAIN = Priors(
    lowest=[np.log(20), 0, 0, 0, 0],
    highest=[np.log(500), np.log(100), 40, 5, 1],
    log_weights={"statistical": 0 * CONSTANT, "linear": 0 * CONSTANT},
    gains={},
    log_shrinkage_odds=0 * CONSTANT,
)
CLOSE_MODELS = {"SeasonalAverage": {}, "PanelRegression": {}}


@pytest.fixture
def use(monkeypatch):
    def replace_priors(**changes):
        for module in (planner, selection):
            monkeypatch.setattr(module, "shipped_priors", lambda: replace(PLAIN, **changes))

    return replace_priors


def weight_of_regression(count):
    board = fit(seasonal(count), CLOSE_MODELS, num_val_windows=1).leaderboard()
    return board.set_index("model")["weight"]["PanelRegression"]


def test_a_familys_weight_follows_the_shape_of_the_data(use):
    use(log_weights=PLAIN.log_weights | {"linear": 9 * WIDTH}, log_shrinkage_odds=9 * CONSTANT)
    assert weight_of_regression(2) < 0.1
    assert weight_of_regression(60) > 0.9


def test_the_learnt_shrinkage_decides_between_the_priors_and_the_validation(use):
    weights = {}
    for odds in (-9, 9):
        for favour in (-9, 9):
            log_weights = PLAIN.log_weights | {"linear": favour * CONSTANT}
            use(log_weights=log_weights, log_shrinkage_odds=odds * CONSTANT)
            weights[odds, favour] = weight_of_regression(20)
    assert weights[-9, -9] == pytest.approx(weights[-9, 9], abs=0.01)
    assert weights[9, 9] - weights[9, -9] > 0.9


@pytest.mark.parametrize(
    ("length", "optional", "slack", "tried"),
    [(300, True, 0, True), (40, True, 0, False), (40, False, 0, True), (300, True, 0.5, False)],
)
def test_an_optional_model_needs_an_expected_gain(use, tmp_path, length, optional, slack, tried):
    use(gains={"linear": 0.02 * LENGTH})
    model = f"PanelRegression = {{ ag_args = {{ optional = {str(optional).lower()} }} }}"
    text = f"forecast_slack = {slack}\n[hyperparameters]\nNaive = {{}}\n{model}"
    (preset := tmp_path / "own.toml").write_text(text)
    predictor = fit(seasonal(2, length), None, presets=preset)
    assert ("PanelRegression" in predictor.model_names()) == tried
    assert ("rarely improves" in str(predictor.fit_summary(0)["skipped_models"])) != tried


@pytest.mark.parametrize(
    ("seconds", "slack", "tried"), [(0.4, 0.04, True), (5, 0.04, False), (5, 0, True)]
)
def test_a_slow_optional_model_needs_a_larger_gain(
    use, monkeypatch, tmp_path, seconds, slack, tried
):
    use(gains={"linear": 0.02 * CONSTANT})
    monkeypatch.setattr(PanelRegression, "cost", lambda *_: Cost(predict=seconds))
    model = "PanelRegression = { ag_args = { optional = true } }"
    text = f"forecast_slack = {slack}\n[hyperparameters]\nNaive = {{}}\n{model}"
    (preset := tmp_path / "own.toml").write_text(text)
    assert ("PanelRegression" in fit(seasonal(2), None, presets=preset).model_names()) == tried


def test_the_planner_and_the_ensemble_count_no_aggregates_among_the_series(monkeypatch):
    widths = {}
    for module in (planner, selection):

        def recorded(panel, horizon, name=module.__name__):
            widths[name] = len(panel)
            return properties(panel, horizon)

        monkeypatch.setattr(module, "properties", recorded)
    models = {"Naive": {}, "SeasonalNaive": {"ag_args": {"optional": True}}}
    fit(shop(8)[["target"]], models, settings={"hierarchy": ["kind"]}, num_val_windows=1)
    assert widths == {planner.__name__: 8, selection.__name__: 8}


def test_nothing_is_extrapolated_and_an_unmeasured_family_gets_the_lowest_weight():
    priors = replace(PLAIN, log_weights={"linear": LENGTH, "trees": 2 * CONSTANT})
    longest, longer = (np.array([np.log(steps), 0, 0, 0, 0]) for steps in (500, 50_000))
    assert priors.weight("linear", longer) == priors.weight("linear", longest) == np.e
    assert priors.weight("", longest) == np.e
    assert priors.is_promising("", longest, 1.0, 0.0)


def test_the_shipped_priors_know_each_family_that_was_measured():
    assert set(shipped_priors().log_weights) == set(FAMILIES)


def planted_experience():
    """All members validate alike. On the test, WindowNet helps on long series and harms on short
    ones, RecursiveTabular helps but is very slow, and the others are a little worse than PriorNet.
    """
    count, size = 12, len(NAMES)
    properties = np.random.default_rng(0).random((count, 5))
    properties[:, 0] = np.linspace(0, 1, count)
    losses = np.full((count, size), 1.05)
    losses[:, NAMES.index("PriorNet")] = 1
    losses[:, NAMES.index("WindowNet")] = np.linspace(1.1, 0.7, count)
    losses[:, NAMES.index("RecursiveTabular")] = 0.9
    seconds = np.tile(np.where(np.isin(NAMES, "RecursiveTabular"), 80, 0.01), (count, 1))
    return Experience(
        properties=properties,
        is_fitted=np.ones((count, size), bool),
        seconds=seconds,
        predict_seconds=0 * seconds,
        num_rows=np.full(count, 4),
        losses=np.ones((count, size)),
        bags=np.tile(1 + np.eye(size), (count, 1, 1, 1)),
        test_forms=(losses[:, :, None] + losses[:, None]) / 2,
    )


def test_the_learner_finds_what_helps_and_where_and_keeps_to_the_budgets():
    experience = planted_experience()
    priors = learning.learn_priors(experience)
    short, long = experience.properties[[0, -1]]
    assert priors.weight("WindowNet", long) > priors.weight("linear", long)
    assert priors.gains["WindowNet"][1] > 0 > priors.gains["ShallowWindow"][0]
    assert priors.weight("WindowNet", long) > priors.weight("WindowNet", short)

    priors = replace(priors, gains={}, log_weights=dict.fromkeys(FAMILIES, 0 * CONSTANT))
    assert learning.choose_members(experience, priors) == {
        "medium_quality": [],
        "high_quality": ["WindowNet"],
        "best_quality": ["WindowNet", "RecursiveTabular"],
    }


def test_the_written_presets_keep_their_settings_and_name_the_members(tmp_path):
    for name in ("medium_quality", "fast_training"):
        (tmp_path / f"{name}.toml").write_text("val_budget = 5\n[hyperparameters]\nZero = {}\n")
    writing.write_presets({"medium_quality": ["PriorNetCoarse"]}, tmp_path)
    written = tomllib.loads((tmp_path / "fast_training.toml").read_text())
    assert written == presets.load_preset(tmp_path / "medium_quality.toml")
    assert written["val_budget"] == 5
    assert "Zero" not in written["hyperparameters"]
    naming = {"name_suffix": "Coarse", "optional": True}
    assert written["hyperparameters"]["PriorNet"] == [{}, {"stride": "auto", "ag_args": naming}]


def test_a_held_out_library_has_the_presets_of_its_task(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "WORK", tmp_path)
    monkeypatch.setattr(writing, "_FOLDS_FILE", tmp_path / "folds.jsonl")
    writing.write_folds(
        [
            {"tasks": [task], "members": {"medium_quality": [member]}, "priors": asdict(priors)}
            for task, member, priors in [
                ("sales", "WindowNet", shipped_priors()),
                ("visits", "PanelETS", PLAIN),
            ]
        ]
    )
    script = (
        "from forecastle.automl import presets, priors;"
        "print(list(presets.load_preset('medium_quality')['hyperparameters'])[-1],"
        "*priors.shipped_priors().log_weights)"
    )
    environment = {**os.environ, "PYTHONPATH": str(writing.held_out_library("visits"))}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.split() == ["PanelETS", "statistical", "linear"]
