"""The real command on the loopback address: the manual's page, and Schemathesis."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys

import httpx
import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings

from tests.samples import ROOT, seasonal
from tests.service.clients import command

BLOCKS = re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs/service.md").read_text(), re.M | re.S)
FIT, SERVE, *STEPS = map(shlex.split, re.split(r"\n(?=\S)", "".join(BLOCKS)))


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Follow the page up to its ``serve``, on a port that is free. Yield the folder and the URL."""
    folder, data = tmp_path_factory.mktemp("service"), seasonal(4, 120)
    data.slice_by_timestep(None, -1).to_csv(folder / "train.csv")
    data.slice_by_timestep(-1).to_csv(folder / "today.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert command(*FIT[1:]).exit_code == 0
    arguments = [sys.executable, "-m", *(word.replace("8000", "0") for word in SERVE)]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "src")}
    with (
        (folder / "requests.log").open("w") as output,
        subprocess.Popen(
            arguments, cwd=folder, env=environment, stdout=output, stderr=subprocess.PIPE, text=True
        ) as process,
    ):
        try:
            found = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in process.stderr)
            yield folder, next(filter(None, found))[0]
        finally:
            process.terminate()


def test_the_page_runs(service, monkeypatch):
    folder, url = service
    monkeypatch.chdir(folder)
    answers = []
    for program, *arguments in STEPS:
        if program == "forecastle":
            assert command(*arguments).exit_code == 0
            continue
        target = arguments[0].replace("http://127.0.0.1:8000", url)
        answers.append(
            json.loads(subprocess.check_output([program, "--noproxy", "*", target, *arguments[1:]]))
        )
    stored, total, posted, health = answers
    assert [len(each["forecast"]) for each in (stored, total, posted)] == [28, 1, 2]
    first_days = sum(row["mean"] for row in stored["forecast"][:5])
    assert total["forecast"][0]["mean"] == pytest.approx(first_days)
    assert health["status"] == "ok"
    after = httpx.post(f"{url}/forecast", trust_env=False).json()
    assert after["forecast"][0]["timestamp"] == stored["forecast"][1]["timestamp"]


def test_a_port_in_use_is_an_error_and_not_the_exit_code_of_drift(service):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OSError, match="listen"):
        command("serve", service[0] / "predictor", "--port", taken.getsockname()[1])


def test_schemathesis_finds_no_server_error(service):
    operation = schemathesis.openapi.from_url(f"{service[1]}/openapi.json")["/forecast"]["POST"]
    statuses = set()
    for mode in schemathesis.GenerationMode:

        @settings(max_examples=15, suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy(generation_mode=mode))
        def ask(case):
            statuses.add((response := case.call()).status_code)
            assert response.status_code < 500

        ask()
    assert {200, 422} <= statuses
