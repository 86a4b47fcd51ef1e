"""The NumPy evaluation of fitted trees gives what LightGBM gives."""

import contextlib
import random

import lightgbm
import numpy as np
import pytest

from forecastle.models.trees.boosted_trees import BoostedTrees
from tests.samples import TABULAR, fit, run_python, seasonal


def examples(seed, categories):
    """Rows with a category, zeros and missing values. Column 3 has gaps only if the seed is 1."""
    draw = np.random.default_rng(seed)
    rows = draw.normal(size=(1500, 4)).astype(np.float32)
    rows[:, 0], rows[::4, 2] = draw.integers(0, categories, 1500), 0
    target = 9 + rows[:, 0] % 3 + rows[:, 1:].sum(1)
    rows[:, : 3 + seed][draw.random((1500, 3 + seed)) < 0.1] = np.nan
    return rows, target + 3 * np.isnan(rows[:, 1])


def boosted(settings, **options):
    data = lightgbm.Dataset(*examples(0, 40), categorical_feature=[0], **options)
    return lightgbm.train({"verbose": -1, "min_data_per_group": 5, **settings}, data, 5)


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": "quantile", "alpha": 0.8},
        {"objective": "poisson"},
        {"objective": "gamma"},
        {"objective": "tweedie"},
        {"reg_sqrt": True},
        {"zero_as_missing": True},
        {"use_missing": False},
        {"linear_tree": True},
        {"boosting": "dart", "drop_rate": 0.9},
        {"boosting": "rf", "feature_fraction": 0.6},
        {"min_gain_to_split": 1e9},
    ],
    ids=str,
)
def test_predictions_are_those_of_lightgbm(settings):
    booster, rows = boosted(settings), examples(1, 70)[0]
    trees = BoostedTrees(booster.model_to_string())
    np.testing.assert_allclose(trees.predict(rows, threads=2), booster.predict(rows), rtol=1e-10)


def test_further_trees_add_to_the_earlier_ones():
    settings, rows = {"objective": "poisson"}, examples(0, 40)[0]
    first = BoostedTrees(boosted(settings).model_to_string())
    later = boosted(settings, init_score=first.raw_scores(rows))
    both = first.followed_by(later.model_to_string())
    assert len(both) == 10
    np.testing.assert_allclose(both.predict(rows), first.predict(rows) * later.predict(rows))


def test_damaged_text_gives_an_error_or_a_number_and_never_hangs():
    words = boosted({"num_leaves": 5}).model_to_string().split(" ")
    draw, rows, passed = random.Random(0), examples(1, 70)[0][:5], 0
    for _ in range(200):
        changed = list(words)
        changed[draw.randrange(len(words))] = draw.choice(["", "-9", "99999", "0", "1 1", "nan"])
        with contextlib.suppress(ValueError, LookupError, OverflowError):
            passed += len(BoostedTrees(" ".join(changed)).predict(rows)) == 5
    assert 0 < passed < 200


def test_a_saved_tree_model_forecasts_without_loading_lightgbm(tmp_path):
    fit(seasonal(2), {"DirectTabular": TABULAR["DirectTabular"]}).save(tmp_path)
    code = """
import sys
from forecastle import TimeSeriesPredictor
predictor = TimeSeriesPredictor.load(".")
predictor.persist()
print(len(predictor.predict(use_cache=False)), "lightgbm" in sys.modules)
"""
    assert run_python(code, tmp_path)[0].split() == ["14", "False"]
