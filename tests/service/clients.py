"""The service as ``forecastle serve`` builds it, called in this process."""

import json
from unittest import mock

import pandas as pd
from fastapi.testclient import TestClient
from typer.testing import CliRunner

from forecastle.cli.main import app


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def uvicorn_call(folder, *flags):
    """Run the command up to the point at which it would listen, and return that call."""
    with mock.patch("uvicorn.run") as run:
        command("serve", folder, *flags)
    return run.call_args


def client_of(folder, *flags):
    """Used as a context manager, the client also lets the service poll the folder."""
    return TestClient(uvicorn_call(folder, *flags).args[0], base_url="http://127.0.0.1")


def rows(table):
    """Convert a table as a client would. Times that have a zone are sent in UTC."""
    table = pd.DataFrame(table).reset_index(drop=table.index.names == [None])
    return json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))


def post(client, **body):
    return client.post("/forecast", content=json.dumps(body))


def assert_answer(response, forecast):
    assert response.status_code == 200, response.text
    expected = forecast.reset_index()
    expected["timestamp"] = [
        each.isoformat() if isinstance(each, pd.Timestamp) else each
        for each in expected["timestamp"]
    ]
    pd.testing.assert_frame_equal(pd.DataFrame(response.json()["forecast"]), expected, rtol=1e-6)


def assert_refused(response, status, cause):
    assert response.status_code == status, response.text
    assert cause in response.json()["detail"]
