"""Dask workers of one core each that share nothing: how they scale, and what a kill does to them.

Each worker has network and mount namespaces of its own, with an empty folder for its files, and
reaches the scheduler and an S3-compatible store over a bridge. All of that lies inside one more
network namespace, so the machine's own network is not touched. It needs Linux, root and ``ip``.
"""

from __future__ import annotations

import contextlib
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer
from pyarrow import fs

from benchmarks.results import figures
from benchmarks.suite import synthetic, timed
from forecastle import TimeSeriesPredictor

_HUB, _STORE_PORT = "10.77.0.1", 9000
_FILES, _FILE_SERIES, _LENGTH = 12, 10_000, 150
_KILLED_AFTER = 0.4  # of the time that two workers take
_STORE = {
    "AWS_ENDPOINT_URL": f"http://{_HUB}:{_STORE_PORT}",
    "AWS_ACCESS_KEY_ID": "benchmark",
    "AWS_SECRET_ACCESS_KEY": "benchmark",
    "AWS_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
_WORKER = """
mount -t tmpfs none /mnt && cd /mnt && export TMPDIR=/mnt
until ip link show "$1" >/dev/null 2>&1; do sleep 0.05; done
ip link set lo up && ip link set "$1" up && ip address add "$2/24" dev "$1"
exec "$3" -m distributed.cli.dask_worker "$4" --host "$2" --nthreads 1 --no-nanny --no-dashboard
"""


def _ip(*commands: str) -> None:
    for command in commands:
        subprocess.run(["ip", *command.split()], check=True)


@contextlib.contextmanager
def _worker(client: Client, number: int) -> Iterator[subprocess.Popen]:
    core, running = sorted(os.sched_getaffinity(0))[number % 2], len(client.nthreads())
    given = [f"inner{number}", f"10.77.0.{number + 2}", sys.executable, client.scheduler.address]
    command = ["taskset", "-c", str(core), "unshare", "--net", "--mount", "sh", "-c", _WORKER, "sh"]
    with subprocess.Popen([*command, *given], stderr=subprocess.DEVNULL) as process:
        try:
            while os.readlink(f"/proc/{process.pid}/ns/net") == os.readlink("/proc/self/ns/net"):
                time.sleep(0.01)
            _ip(
                f"link add outer{number} type veth peer name inner{number} netns {process.pid}",
                f"link set outer{number} master hub up",
            )
            client.wait_for_workers(running + 1, timeout=60)
            client.run(exec, "import forecastle.serving.partitioned")
            yield process
        finally:
            process.kill()


def _measure(client: Client, store: fs.FileSystem) -> None:
    for number in range(_FILES):
        table = synthetic(_FILE_SERIES, _LENGTH, number * _FILE_SERIES)
        table.to_parquet(f"data/in/{number:02}.parquet", filesystem=store)
    predictor = TimeSeriesPredictor(prediction_length=14, verbosity=0, num_cpus=2)
    predictor.fit(synthetic(2 * _FILE_SERIES, _LENGTH))

    def forecast(name: str) -> tuple[pd.DataFrame, float]:
        places = "s3://data/in", f"s3://data/{name}"
        seconds = timed(predictor.predict_partitioned, *places, cluster=client)[1]
        return pd.read_parquet(f"data/{name}", filesystem=store), seconds

    with _worker(client, 0):
        expected, alone = forecast("one")
        with _worker(client, 1) as second:
            by_two, together = forecast("two")
            frame = dd.read_parquet("data/in", filesystem=store)
            lazy, shuffled = timed(predictor.predict(frame).compute)
            threading.Timer(_KILLED_AFTER * together, second.kill).start()
            survived, disturbed = forecast("killed")
            assert len(client.nthreads()) == 1, "the run ended before the kill"
    for table in (by_two, survived):
        pd.testing.assert_frame_equal(table, expected, check_exact=True)
    lazy = lazy.sort_values(["item_id", "timestamp"], ignore_index=True)
    pd.testing.assert_frame_equal(lazy, expected, rtol=1e-4)
    figures(
        "cluster",
        series=_FILES * _FILE_SERIES,
        one_worker_s=alone,
        two_workers_over_one=alone / together,
        dask_frame_over_files=shuffled / together,
        killed_over_undisturbed=disturbed / together,
    )


def main() -> None:
    if "--inside" not in sys.argv:
        os.execvp("unshare", ["unshare", "--net", sys.executable, "-m", __spec__.name, "--inside"])
    _ip("link set lo up", "link add hub type bridge", f"address add {_HUB}/24 dev hub")
    _ip("link set hub up")
    os.environ.update(_STORE, PYTHONPATH=str(Path.cwd()))
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    ThreadedMotoServer(_HUB, _STORE_PORT, verbose=False).start()
    store = fs.S3FileSystem(
        endpoint_override=_STORE["AWS_ENDPOINT_URL"], allow_bucket_creation=True
    )
    store.create_dir("data")
    with (
        LocalCluster(n_workers=0, host=_HUB, protocol="tcp://", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        _measure(client, store)


if __name__ == "__main__":
    main()
