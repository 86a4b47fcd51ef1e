import os
import signal
import time

import psutil
import pytest

from forecastle import FitError, StorageError, TimeSeriesPredictor
from forecastle.resources import usable_cpus
from tests.automl.faulty import Crashes, Devours, DiesSlowly, Hangs, IsKilled, Plain, Raises
from tests.samples import FAMILIES, assert_sound, fit, run_python, seasonal, start_python

pytestmark = pytest.mark.workers


def wait_for(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("waited in vain")


def pids(trace):
    return [int(line) for line in trace.read_text().split()] if trace.exists() else []


def are_gone(trace):
    living = (p.pid for p in psutil.process_iter(["status"]) if p.info["status"] != "zombie")
    return not set(pids(trace)).intersection(living)


def test_each_fault_costs_its_own_model_alone():
    predictor = fit(seasonal(), {Raises: {}, Crashes: {}, IsKilled: {}, Devours: {}, Plain: {}})
    assert predictor.model_names() == ["Plain"]
    reasons = predictor.fit_summary()["failed_models"]
    expected = {
        "Raises": "on purpose",
        "Crashes": "SIGSEGV",
        "IsKilled": "SIGKILL",
        "Devours": "memory",
    }
    for name, word in expected.items():
        assert word in reasons[name]


def test_a_custom_model_that_fails_shows_its_traceback(caplog):
    fit(seasonal(), {Raises: {}, Plain: {}}, settings={"verbosity": 1})
    assert 'faulty.py", line' in caplog.text


def test_a_slow_death_keeps_its_cause():
    with pytest.raises(FitError, match="SIGKILL"):
        fit(seasonal(), {DiesSlowly: {}})


def test_if_all_fail_the_error_gives_each_reason():
    with pytest.raises(FitError, match=r"(?s)Raises: .*on purpose.*Devours: .*memory"):
        fit(seasonal(), {Raises: {}, Devours: {}})


def test_a_hang_is_stopped_and_leaves_nothing(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    data, trace = seasonal(), tmp_path / "trace"
    predictor = fit(data, {Hangs: {"trace": trace}}, time_limit=6)
    assert "ran out of time" in predictor.fit_summary()["skipped_models"]["Hangs"]
    assert_sound(predictor.predict(data))
    assert len(pids(trace)) == 2
    assert are_gone(trace)
    assert not list(scratch.iterdir())


def test_a_model_that_cannot_finish_is_skipped_with_a_reason():
    predictor = fit(seasonal(300, 200), {"Naive": {}, "AutoARIMA": {}}, time_limit=5)
    assert "needs about" in predictor.fit_summary()["skipped_models"]["AutoARIMA"]


SCRIPT = """
from tests.samples import fit, seasonal
from tests.automl.faulty import Hangs, Plain
models = {Plain: {"trace": "plain"}, "Naive": {}, Hangs: {"trace": "hangs"}}
predictor = fit(seasonal(), models, settings={"path": "saved"}, num_val_windows=1, resume=True)
print(*predictor.model_names())
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_or_killed_fit_goes_on_where_it_stopped(tmp_path, number):
    (scratch := tmp_path / "scratch").mkdir()
    handled = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    process = start_python(
        SCRIPT, tmp_path, env={"TMPDIR": str(scratch)}, start_new_session=True, **handled
    )
    wait_for(lambda: len(pids(tmp_path / "hangs")) == 2)
    os.killpg(process.pid, number)
    output, _ = process.communicate(timeout=60)
    if number == signal.SIGINT:
        assert output.split() == ["Plain", "Naive", "WeightedEnsemble"]
    wait_for(lambda: are_gone(tmp_path / "hangs") and not list(scratch.iterdir()))

    with pytest.raises(StorageError, match="other data or settings"):
        fit(seasonal(seed=1), settings={"path": tmp_path / "saved"}, resume=True)
    fits = len(pids(tmp_path / "plain"))
    (tmp_path / "cured").touch()
    assert run_python(SCRIPT, tmp_path)[0].split() == [
        "Plain",
        "Naive",
        "Hangs",
        "WeightedEnsemble",
    ]
    assert len(pids(tmp_path / "plain")) == fits
    assert "Hangs" in TimeSeriesPredictor.load(tmp_path / "saved", trusted=True).model_names()


def test_classes_of_a_script_without_a_main_guard_work(tmp_path):
    code = """
import os, threadpoolctl
from forecastle import TimeSeriesPredictor
from forecastle.metrics import TimeSeriesScorer
from tests.samples import fit, seasonal
from tests.automl.faulty import Plain

class Worst(TimeSeriesScorer):
    def compute_metric(self, data_future, predictions, target, **kwargs):
        return (data_future[target] - predictions["mean"]).abs().max()

class Noisy(Plain):
    def act(self):
        print("chatter"), os.write(2, b"chatter")
        assert all(pool["num_threads"] == 1 for pool in threadpoolctl.threadpool_info())

fit(seasonal(), {Noisy: {}, "Naive": {}}, settings={"eval_metric": Worst(), "path": "saved"})
"""
    assert run_python(code, tmp_path) == ("", "")
    loaded = TimeSeriesPredictor.load(tmp_path / "saved", trusted=True)
    assert loaded.evaluate(seasonal(), "Noisy")["Worst"] < 0


def test_the_same_seed_repeats_exactly_across_workers():
    data = seasonal()
    forecasts = [
        fit(data, FAMILIES, settings={"num_cpus": 2}, random_seed=seed).predict(
            data, model="WeightedEnsemble"
        )
        for seed in (1, 1, 2)
    ]
    assert forecasts[0].equals(forecasts[1])
    assert not forecasts[0].equals(forecasts[2])


def test_the_request_and_joblibs_count_cap_the_cores(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setattr(os, "getpid", lambda: -1)  # The count is kept for each process.
    assert [usable_cpus(requested) for requested in (None, 3, 20)] == [8, 3, 8]
