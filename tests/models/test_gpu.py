"""What must hold on a CUDA GPU. Where there is one, the other tests' networks run on it too."""

import numpy as np
import pandas as pd
import pytest
import torch

from forecastle import TimeSeriesPredictor
from forecastle.losses import DistributionLoss
from forecastle.models.registry import MODELS, family_of
from tests.samples import DEEP, KNOWN, assert_sound, fit, run_python, seasonal, shop

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")

BRIEF = {"max_epochs": 2, "num_batches_per_epoch": 15, "max_steps": 30, "num_samples": 1000}
TUNED = {"fine_tune": True, "fine_tune_steps": 10}
NETWORKS = {
    **{name: (name, {}) for name, kind in MODELS.items() if family_of(kind) == "deep"},
    "likelihood": ("WindowNet", {"loss": DistributionLoss("StudentT")}),
    "long attention": ("PatchTST", {"context_length": 2048, "batch_size": 4}),
    "PriorNet": ("PriorNet", TUNED),
    "Chronos": ("Chronos", TUNED),
    "Chronos2": ("Chronos2", TUNED | {"eval_during_fine_tune": False}),
    "Chronos3": ("Chronos3", {}),
}


@pytest.fixture(params=NETWORKS)
def models(request):
    name, own = NETWORKS[request.param]
    settings = {key: value for key, value in BRIEF.items() if key in MODELS[name].defaults}
    if name.startswith("Chronos"):
        settings["model_path"] = str(request.getfixturevalue("checkpoints") / name)
    return {name: settings | own}


def allocations():
    return torch.cuda.memory_stats().get("allocation.all.allocated", 0)


def fit_shop(models):
    history, future = shop(8, 150).get_model_inputs_for_scoring(7, KNOWN)
    settings = {"known_covariates_names": KNOWN}
    return fit(history, models, 7, settings, skip_model_selection=True), history, future


def assert_alike(forecast, other):
    """The devices draw different samples, so the gap is measured against the interval's width."""
    width = (forecast["0.9"] - forecast["0.1"]).mean()
    assert np.abs(forecast - other).to_numpy().mean() < 0.05 * width


def test_a_network_trains_on_the_gpu_and_forecasts_alike_on_the_cpu(models, tmp_path):
    before = allocations()
    predictor, history, future = fit_shop(models)
    assert allocations() > before
    assert_sound(forecast := predictor.predict(history, future))
    predictor.save(tmp_path)
    before = allocations()
    loaded = TimeSeriesPredictor.load(tmp_path, device="cpu", trusted=True)
    assert_alike(forecast, loaded.predict(history, future, use_cache=False))
    assert allocations() == before


def test_the_same_seed_gives_the_same_forecast(models):
    fits = [fit_shop(models) for _ in range(2)]
    first, second = (predictor.predict(history, future) for predictor, history, future in fits)
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_the_host_programs_gpu_settings_are_left_as_they_were(models):
    def state():
        cudnn = torch.backends.cudnn
        flags = cudnn.deterministic, cudnn.benchmark, torch.are_deterministic_algorithms_enabled()
        return torch.cuda.get_rng_state().tolist(), flags

    before = state()
    predictor, history, future = fit_shop(models)
    predictor.predict(history, future)
    assert state() == before


def test_a_child_that_is_forked_after_a_forecast_on_the_gpu_can_forecast(models, tmp_path):
    predictor, history, future = fit_shop(models)
    predictor.save(tmp_path / "predictor")
    code = """
import os, signal
from forecastle import TimeSeriesPredictor
from tests.samples import KNOWN, shop
predictor = TimeSeriesPredictor.load("predictor", trusted=True)
inputs = shop(8, 150).get_model_inputs_for_scoring(7, KNOWN)
predictor.predict(*inputs, use_cache=False)
if not os.fork():
    signal.alarm(100)
    predictor.predict(*inputs, use_cache=False).to_pickle("child.pkl")
    os._exit(0)
assert os.wait()[1] == 0
"""
    run_python(code, tmp_path)
    assert_alike(predictor.predict(history, future), pd.read_pickle(tmp_path / "child.pkl"))


@pytest.mark.parametrize("before", ["torch.ones(1).cuda()", "None"])
def test_a_forked_child_trains_on_the_gpu_unless_its_parent_has_used_it(before, tmp_path):
    code = f"""
import multiprocessing, torch
from tests.samples import DEEP, fit, seasonal
def work():
    fit(seasonal(), DEEP).predict(seasonal(2))
    print(torch.cuda.is_initialized())
    try:
        fit(seasonal(), DEEP, settings={{"device": "cuda"}})
    except ValueError as error:
        print(error)
{before}
child = multiprocessing.get_context("fork").Process(target=work)
child.start()
child.join()
assert child.exitcode == 0
"""
    output = run_python(code, tmp_path)[0]
    assert output.startswith(str(before == "None"))
    assert ("Load the predictor after the fork" in output) == (before != "None")


def test_a_predictor_from_the_gpu_forecasts_and_updates_on_a_machine_without_one(tmp_path):
    fit(seasonal().slice_by_timestep(None, 60), DEEP, settings={"device": "cuda"}).save(
        tmp_path / "p"
    )
    code = """
from forecastle import TimeSeriesPredictor
from tests.samples import seasonal
predictor = TimeSeriesPredictor.load("p")
predictor.update(seasonal().slice_by_timestep(60, None))
print(len(predictor.predict()))
"""
    assert run_python(code, tmp_path, env={"CUDA_VISIBLE_DEVICES": ""})[0].split() == ["42"]


def test_a_fit_on_the_cpu_leaves_the_gpu_alone(tmp_path):
    code = """
import torch
from tests.samples import DEEP, fit, seasonal
fit(seasonal(), DEEP, settings={"device": "cpu"}).predict(seasonal(2))
print(torch.cuda.is_initialized())
"""
    assert run_python(code, tmp_path)[0].split() == ["False"]


@pytest.mark.workers
def test_workers_share_the_gpu():
    models = {**DEEP, "DeepAR": {"max_epochs": 1}, "PriorNet": TUNED}
    predictor = fit(seasonal(), models, settings={"device": "cuda", "num_cpus": 3})
    assert set(models) <= set(predictor.model_names())
    assert_sound(predictor.predict(seasonal(2)))
