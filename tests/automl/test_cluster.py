import os
import signal
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from tests.automl.faulty import Plain
from tests.samples import CHEAP, TABULAR, fit, seasonal
from tests.serving.test_partitioned import partitioned

pytestmark = pytest.mark.workers


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class KillsItsWorker(Plain):
    """Once, while it is being fitted or while it forecasts."""

    def strike(self, when):
        import psutil

        lineage = {os.getpid(), *(each.pid for each in psutil.Process().parents())}
        mark = Path(self.hyperparameters["marks"], when)
        for pid in lineage.intersection(self.hyperparameters["workers"]):
            if not mark.exists():
                mark.touch()
                os.kill(pid, signal.SIGKILL)
                time.sleep(5)

    def act(self):
        self.strike("fit")

    def predict(self, panel, future):
        self.strike("predict")
        return super().predict(panel, future)


def assassin(client, folder):
    client.wait_for_workers(2)
    return {KillsItsWorker: {"marks": str(folder), "workers": list(client.run(os.getpid).values())}}


def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(client, tmp_path):
    data, models = seasonal(), {**CHEAP, **TABULAR, **assassin(client, tmp_path)}
    (tmp_path / "predict").touch()
    remote = fit(
        data, models, settings={"num_cpus": 2}, num_val_windows=1, cluster=client.scheduler.address
    )
    assert (tmp_path / "fit").exists()
    local = fit(data, models, num_val_windows=1)
    assert remote.model_names() == local.model_names()
    pd.testing.assert_frame_equal(remote.predict(data), local.predict(data), check_exact=True)


def test_partitions_on_a_cluster_survive_a_killed_worker(client, tmp_path):
    data = seasonal()
    predictor = fit(data, assassin(client, tmp_path))
    outputs = predictor.predict_partitioned(
        partitioned(data, tmp_path / "in"), tmp_path / "out", cluster=client
    )
    assert (tmp_path / "predict").exists()
    result = pd.concat(map(pd.read_parquet, outputs), ignore_index=True)
    pd.testing.assert_frame_equal(result, predictor.predict(data).reset_index())


def test_a_dask_frame_on_a_cluster_survives_a_killed_worker(client, tmp_path):
    predictor = fit(data := seasonal(), assassin(client, tmp_path))
    frame = dd.from_pandas(data.reset_index().sort_values("timestamp", ignore_index=True), 3)
    with client.as_current(), dask.config.set(scheduler=client):
        result = predictor.predict(frame).compute()
    assert (tmp_path / "predict").exists()
    result = result.astype({"item_id": object}).set_index(["item_id", "timestamp"]).sort_index()
    pd.testing.assert_frame_equal(result, predictor.predict(data), check_frame_type=False)
