import os
from concurrent.futures import Future

import pytest
from hypothesis import settings

from tests.databases import database, postgres, postgres_programs  # noqa: F401

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


class InlineExecutor:
    slots = 1

    def __init__(self, workload, slots):
        self.workload = workload

    def warm_up(self, count):
        pass

    def submit(self, job):
        from forecastle.automl.jobs import run_job

        result = Future()
        result.set_result(run_job(job, self.workload))
        return result

    def close(self):
        pass


@pytest.fixture(scope="session", autouse=True)
def inline_jobs():
    """A worker needs seconds to import torch, so only tests marked "workers" start any."""
    from forecastle.automl import backtester

    real = backtester.ProcessExecutor
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backtester, "ProcessExecutor", InlineExecutor)
        yield real


@pytest.fixture(autouse=True)
def real_workers(request, monkeypatch, inline_jobs):
    if request.node.get_closest_marker("workers"):
        monkeypatch.setattr("forecastle.automl.backtester.ProcessExecutor", inline_jobs)


@pytest.fixture(scope="session")
def checkpoints(tmp_path_factory):
    from tests.samples import write_chronos_checkpoints

    write_chronos_checkpoints(folder := tmp_path_factory.mktemp("chronos"))
    return folder


def pytest_terminal_summary(terminalreporter):
    if postgres_programs() is None:
        terminalreporter.write_line("PostgreSQL is not installed, so its tests were skipped.")
