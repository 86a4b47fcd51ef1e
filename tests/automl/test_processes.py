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
    task, examiner = fitted.settings.task(0), fitted.examiner
    workload = Workload(task, fitted.history, fitted.windows, examiner, examiner)
    shared = workload.to_forecast(0).shared
    shared |= {"slow": (slow := SlowToPickle()), "next": 0}
    executor = ProcessExecutor(workload, 1)
    try:
        result = executor.submit(Job(fitted.models["Naive"].candidate, backtest=True, refit=False))
        assert slow.begun.wait(60)
        shared["late"] = 0
        assert isinstance(result.result(60), Outcome)
    finally:
        executor.close()
