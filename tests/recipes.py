"""The examples of docs/recipes.md. They need an environment of their own: ``make test-recipes``."""

import os
import sys
import types

import numpy as np
import pytest

from forecastle import TimeSeriesPredictor
from tests.samples import ROOT, seasonal
from tests.test_docs import examples


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    os.environ |= {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "1", "HF_HOME": str(folder)}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setitem(sys.modules, "__main__", script := types.ModuleType("__main__"))
        seasonal(4, 120).to_csv("train.csv")
        for example in examples(ROOT / "docs" / "recipes.md"):
            exec(example, vars(script))
        yield script


def test_polars_and_mlflow_give_the_predictors_own_forecast(page):
    expected = TimeSeriesPredictor.load("predictor").predict(page.data)["mean"].tolist()
    assert page.in_polars["mean"].to_list() == pytest.approx(expected)
    assert page.from_mlflow["mean"].tolist() == pytest.approx(expected)
    assert not page.unfitted.is_fit


def test_fev_scores_as_the_predictor_does(page):
    own = [page.predictor.evaluate(page.data, cutoff=each, metrics="MQL") for each in (-14, -7)]
    summary = page.fev.Task(**{**page.task.to_dict(), "eval_metric": "MQL"})
    summary.load_full_dataset()
    theirs = summary.evaluation_summary(page.forecasts, model_name="forecastle")["test_error"]
    assert theirs == pytest.approx(-np.mean([each["MQL"] for each in own]), rel=1e-4)
    assert 0 < page.scores["test_error"] < 1
