"""A fit is resumed only with the same data, settings and code of the user's."""

import math
import os
import subprocess
import sys

import pandas as pd
import pytest
import torch

from forecastle import StorageError, TimeSeriesPredictor
from forecastle.losses import MAE
from forecastle.metrics import TimeSeriesScorer
from tests.samples import fit, shop

SCRIPT = """
import logging
import numpy as np, pandas as pd
from forecastle import TimeSeriesPredictor
from forecastle.metrics import TimeSeriesScorer

LOGGER, PRICES = logging.getLogger("mine"), pd.Series({"a": 2.0})

def depth(count):
    return depth(count - 1) if count else 1

class Cost(TimeSeriesScorer):
    @property
    def power(self):
        return 1

    def compute_metric(self, data_future, predictions, target="target", **others):
        LOGGER.debug(target in {"target", "sales", "units", "demand"})
        errors = np.abs(data_future[target] - predictions["mean"]) ** self.power
        return float(errors.mean() * PRICES["a"] * depth(2))

data = pd.DataFrame({"timestamp": pd.date_range("2024", periods=40), "target": np.arange(40.0)})
predictor = TimeSeriesPredictor(eval_metric=Cost(), path="saved", verbosity=0, num_cpus=1)
predictor.fit(data, hyperparameters={"Naive": {}}, resume=True)
"""


def test_a_script_resumes_in_another_process_unless_its_code_changed(tmp_path):
    def run(script, seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        command = [sys.executable, "-c", script]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True).stderr

    assert run(SCRIPT, "1") == b""
    assert run(f"# A comment moves every line.{SCRIPT}", "2") == b""
    assert b"other data or settings" in run(SCRIPT.replace("return 1", "return 2"), "1")


def with_function(function):
    parts = math, function  # A module cannot be pickled, and must not hide the rest.

    class Own(TimeSeriesScorer):
        def compute_metric(self, data_future, predictions, target="target", **others):
            return parts[1](data_future[target] - predictions["mean"]).mean()

    return Own()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda error: error.abs(), lambda error: error.pow(2)),
        (lambda error, k=1: error.abs() ** k, lambda error, k=2: error.abs() ** k),
    ],
)
def test_a_changed_function_inside_a_metric_is_noticed(tmp_path, first, second):
    def resume(function):
        settings = {"path": tmp_path, "eval_metric": with_function(function)}
        fit(shop(2), {"Naive": {}}, settings=settings, resume=True)

    resume(first)
    resume(first)
    with pytest.raises(StorageError, match="other data or settings"):
        resume(second)


def test_a_loss_with_a_tensor_is_known_by_its_values(tmp_path):
    def resume(last):
        loss = MAE(horizon_weight=torch.tensor([1.0] * 6 + [last]))
        models = {"WindowNet": {"loss": loss, "max_steps": 1, "hidden_size": 4}}
        return fit(shop(2), models, settings={"path": tmp_path}, resume=True), loss

    kept = [resume(1.0), resume(1.0)]  # Both tensors stay alive, so their addresses differ.
    with pytest.raises(StorageError, match="other data or settings"):
        kept.append(resume(2.0))


def test_a_loaded_predictor_resumes_with_tables_among_its_settings(tmp_path):
    ends = pd.DataFrame({"item_id": ["s0"], "end": ["2030-01-01"]})
    settings = {"path": tmp_path, "lifecycle": ends, "horizon_weight": [1] * 7}
    settings |= {"known_covariates_names": ["price"], "hierarchy": ["kind"]}
    first = fit(shop(), {"Naive": {}}, settings=settings)
    for again in (first, TimeSeriesPredictor.load(tmp_path)):
        again.fit(shop(), hyperparameters={"Naive": {}}, resume=True)
    with pytest.raises(StorageError, match="other data or settings"):
        fit(
            shop(),
            {"Naive": {}},
            settings=settings | {"lifecycle": ends.assign(end="2031-01-01")},
            resume=True,
        )


def test_a_resumed_fit_keeps_the_validated_models_apart_from_their_full_copies(
    tmp_path, monkeypatch
):
    def resume():
        models = {"LinearWindow": {}, "Naive": {}}
        return fit(shop(2)[["target"]], models, 7, {"path": tmp_path}, refit_full=True, resume=True)

    with monkeypatch.context() as patch:
        patch.setattr(TimeSeriesPredictor, "save", lambda _: None)  # as if it were killed
        whole = resume()
    resumed = resume()
    for name in whole.model_names():
        pd.testing.assert_frame_equal(resumed.predict(model=name), whole.predict(model=name))
