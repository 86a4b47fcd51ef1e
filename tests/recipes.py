"""The examples of docs/recipes.md. They need an environment of their own: ``make test-recipes``."""

import os
import sys
import types

import numpy as np
import pytest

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
    expected = page.served.predict(page.data)["mean"].tolist()
    assert page.in_polars["mean"].to_list() == pytest.approx(expected)
    assert page.from_mlflow["mean"].tolist() == pytest.approx(expected)
    assert not page.unfitted.is_fit


def test_the_server_forecasts_and_explains_bad_input(page):
    from fastapi.testclient import TestClient

    rows = page.data.reset_index().astype({"timestamp": str}).to_dict("records")
    client = TestClient(page.app)
    means = [row["mean"] for row in client.post("/forecast", json=rows).json()]
    assert np.allclose(means, page.served.predict(page.data)["mean"])
    refused = client.post("/forecast", json=[*rows, rows[0] | {"target": 1}])
    assert refused.status_code == 422
    assert "2023-01-02" in refused.json()["detail"]


def test_fev_scores_as_the_predictor_does(page):
    own = [page.predictor.evaluate(page.data, cutoff=each, metrics="MQL") for each in (-14, -7)]
    summary = page.fev.Task(**{**page.task.to_dict(), "eval_metric": "MQL"})
    summary.load_full_dataset()
    theirs = summary.evaluation_summary(page.forecasts, model_name="forecastle")["test_error"]
    assert theirs == pytest.approx(-np.mean([each["MQL"] for each in own]), rel=1e-4)
    assert 0 < page.scores["test_error"] < 1
