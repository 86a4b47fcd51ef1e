"""Settings that reach LightGBM, GluonTS, PyTorch and Chronos, and what could go wrong there."""

import numpy as np
import pytest

from forecastle import TimeSeriesDataFrame
from tests.samples import DEEP, TABULAR, assert_sound, fit, seasonal, table

BRIEF = {"max_epochs": 1, "num_batches_per_epoch": 2, "num_samples": 20}


def forecast(models, data=None):
    data = seasonal() if data is None else data
    return fit(data, models, settings={"bounds": None}, num_val_windows=0).predict(data)


def trees(**settings):
    return forecast(
        {"DirectTabular": {**TABULAR["DirectTabular"], "model_hyperparameters": settings}}
    )


def test_an_alias_of_lightgbm_does_what_its_main_name_does():
    assert trees(eta=0.5).equals(trees(learning_rate=0.5))
    assert not trees(eta=0.5).equals(trees())


def test_a_users_objective_leaves_an_interval():
    result = trees(objective="l2")
    assert (result["0.9"] > result["0.1"]).all()


@pytest.mark.parametrize("model", ["DLinear", "DeepAR"])
@pytest.mark.parametrize(
    ("output", "arguments"),
    [("ImplicitQuantileNetwork", ()), ("ISQF", (3, [0.1, 0.5, 0.9])), ("PiecewiseLinear", (5,))],
)
def test_outputs_that_sample_in_their_own_way(model, output, arguments):
    from gluonts.torch import distributions

    output = getattr(distributions, f"{output}Output")(*arguments)
    result = forecast({model: {**BRIEF, "distr_output": output}}, seasonal(2))
    assert_sound(result)
    assert (result["0.9"] > result["0.1"]).all()


def test_a_negative_binomial_learns_from_very_rare_counts():
    from gluonts.torch.distributions import NegativeBinomialOutput

    data = TimeSeriesDataFrame(table({"rare": np.arange(900) % 400 == 0}))
    settings = {**BRIEF, "distr_output": NegativeBinomialOutput()}
    assert_sound(forecast({"DeepAR": settings}, data))


def test_a_float64_default_of_torch_is_neither_felt_nor_changed():
    import torch

    predictor = fit(seasonal(), DEEP, num_val_windows=0)
    before = predictor.predict(seasonal())
    predictor.unpersist()
    torch.set_default_dtype(torch.float64)
    try:
        assert predictor.predict(seasonal()).equals(before)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
