import threading
import time

import pytest

from forecastle.automl.executors.processes import ProcessExecutor
from forecastle.automl.jobs import Job, Outcome
from forecastle.automl.workload import Workload
from tests.samples import fit, seasonal

pytestmark = pytest.mark.workers


class SlowToPickle:
    def __init__(self):
        self.begun = threading.Event()

    def __reduce__(self):
        self.begun.set()
        time.sleep(0.2)
        return int, ()


def test_the_fit_may_add_to_the_workload_while_a_worker_receives_it():
    fitted = fit(seasonal(), {"Naive": {}})._fitted
    workload = Workload.of(fitted, fitted.history, fitted.windows, fitted)
    request = workload.folds[0].request
    slow = request.once("slow", SlowToPickle)
    request.once("next", int)
    executor = ProcessExecutor(workload, 1)
    try:
        result = executor.submit(Job(fitted.models["Naive"].candidate, backtest=True, refit=False))
        assert slow.begun.wait(60)
        request.once("late", int)
        assert isinstance(result.result(60), Outcome)
    finally:
        executor.close()
