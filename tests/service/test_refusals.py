"""Bad input, limits, and who may ask."""

from unittest import mock

import pytest

from forecastle import TimeSeriesPredictor
from forecastle.serving.forecaster import Forecaster
from tests.samples import fit, seasonal
from tests.service.clients import assert_refused, client_of, post, rows, uvicorn_call


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    fit(seasonal(3), {"Naive": {}}).save(folder := tmp_path_factory.mktemp("predictor"))
    return folder


@pytest.fixture(scope="module")
def client(folder):
    return client_of(folder, "--max-body-bytes", 50_000, "--max-horizon", 50, "--max-cells", 1000)


@pytest.fixture
def no_model_runs(monkeypatch):
    monkeypatch.setattr(Forecaster, "forecast", lambda *_: pytest.fail("A model was run."))


def days(*dates, item="a", value=1):
    return [{"item_id": item, "timestamp": date, "target": value} for date in dates]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"data": []}, "data: List should have at least 1 item"),
        ({"data": [{"target": [1]}]}, "data.0.target"),
        ({"data": days("2024-01-01", "2024-01-02", "2024-01-02")}, "2024-01-02"),
        ({"data": days("2024-01-01", "soon")}, '"soon"'),
        ({"data": days("2024-01-01", "2024-01-02", value="many")}, "'many'"),
        ({"data": days("2024-01-01", "2024-01-02", value=10**400)}, "too large"),
        ({"data": days("2024-01-01 01:00", "2024-01-01 02:00")}, "convert_frequency=D in Python"),
        ({"prediction_length": float("nan")}, "prediction_length: Input should be a valid integer"),
        ({"prediction_length": 0}, "prediction_length"),
        ({"quantile_levels": [1.5]}, "between 0 and 1"),
        ({"total": 8}, "from 1 to 7 steps"),
        ({"total": "h"}, "finer than the data"),
        ({"model": "Naiv"}, 'Did you mean "Naive"?'),
        ({"known_covariate": []}, 'Did you mean "known_covariates"?'),
    ],
)
def test_bad_input_is_named(client, body, cause):
    assert_refused(post(client, **body), 422, cause)


@pytest.mark.parametrize("body", [b"{", b"\xff", b'{"model": "\\ud800"}', b"[" * 5000], ids=len)
def test_a_body_that_is_not_json(client, body):
    assert_refused(client.post("/forecast", content=body), 422, "Invalid JSON")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"prediction_length": 51}, "limit of 50 steps"),
        ({"prediction_length": 50}, "150 forecast rows"),
        ({"new_items": [{"item_id": k} for k in range(20)]}, "161 forecast rows"),
        ({"quantile_levels": [k / 200 for k in range(1, 102)]}, "at most 100"),
        (
            {"data": days("2014-01-01", "2014-01-02", "2024-01-01", "2024-01-02")},
            "Filling the gaps",
        ),
        ({"data": [{f"c{k}": 1} for k in range(40)]}, "40 rows and 40 columns"),
        ({"total": "YS"}, "365 steps"),
        ({"total": "100000YS"}, "total"),
    ],
)
def test_a_small_request_for_much_work_is_refused_at_once(client, no_model_runs, body, cause):
    assert_refused(post(client, **body), 422, cause)


def test_the_columns_are_limited_however_few_the_rows(folder):
    response = post(client_of(folder), data=[{f"c{k}": 1 for k in range(1001)}])
    assert_refused(response, 422, "1,001 columns")


def test_the_limits_hold_only_for_requests_and_are_stated(client, folder):
    assert post(client, prediction_length=30).status_code == 200
    assert len(TimeSeriesPredictor.load(folder).predict(prediction_length=50)) == 150
    stated = client.get("/openapi.json").json()["info"]["description"]
    assert all(each in stated for each in ("50,000 bytes", "50 steps", "1,000 cells"))


@pytest.mark.parametrize("sent", [bytes, lambda body: iter([body])], ids=["whole", "in chunks"])
def test_a_large_body_is_refused(client, sent):
    assert client.post("/forecast", content=sent(b"{}".ljust(50_000))).status_code == 200
    refusal = client.post("/forecast", content=sent(b"{}".ljust(50_001)))
    assert refusal.status_code == 413
    assert "50,000 bytes" in refusal.json()["detail"]


@pytest.mark.parametrize(
    "field",
    ["data", "known_covariates", "static_features", "new_items", "lifecycle", "model", "time_zone"],
)
def test_no_request_names_a_path(client, no_model_runs, tmp_path, field):
    seasonal(2).to_csv(path := tmp_path / "private.csv")
    for value in (str(path), path.as_uri(), [str(path)]):
        response = post(client, **{field: value})
        assert response.status_code == 422
        assert "s0" not in response.text


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_any_address_but_loopback_needs_a_token(folder, monkeypatch, host):
    monkeypatch.setenv("FORECASTLE_TOKEN", "")
    with pytest.raises(ValueError, match="needs a token"):
        uvicorn_call(folder, "--host", host)
    monkeypatch.setenv("FORECASTLE_TOKEN", "secret")
    assert uvicorn_call(folder, "--host", host).kwargs["host"] == host


def test_loopback_is_the_default_and_needs_no_token(folder):
    assert uvicorn_call(folder).kwargs["host"] == "127.0.0.1"
    assert all(uvicorn_call(folder, "--host", host) for host in ("localhost", "::1"))


def test_a_token_guards_forecasts_and_is_checked_before_the_body(folder):
    client = client_of(folder, "--token", "secret")
    for given in (b"", b"Bearer secre", b"Bearer secrets", b"Basic secret", b"Bearer \xe9"):
        response = client.post("/forecast", content=b"{", headers={b"Authorization": given})
        assert_refused(response, 401, "Authorization: Bearer")
    headers = {"Authorization": "Bearer secret", "Host": "forecasts.example"}
    assert client.post("/forecast", headers=headers).status_code == 200
    assert client.get("/health").status_code == 200
    assert "secret" not in client.get("/openapi.json").text + client.get("/docs").text


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://site.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:3000"}, 403),
        ({"Host": "site.example", "Origin": "http://site.example"}, 403),
        ({"Host": "127.0.0.1.site.example"}, 403),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, 200),  # the OpenAPI page
        ({"Host": "[::1]:8000"}, 200),
    ],
)
def test_web_pages_cannot_use_a_service_without_a_token(client, headers, status):
    assert client.post("/forecast", headers=headers).status_code == status


def test_a_fault_of_the_program_is_not_blamed_on_the_request(client):
    with mock.patch.object(Forecaster, "forecast", side_effect=KeyError), pytest.raises(KeyError):
        post(client, data=rows(seasonal(1)))


def test_a_missing_predictor_or_extra_is_named(tmp_path, folder):
    with pytest.raises(FileNotFoundError, match="not a saved predictor"):
        uvicorn_call(tmp_path)
    with (
        mock.patch("importlib.util.find_spec", return_value=None),
        pytest.raises(ImportError, match='extra "serve"'),
    ):
        uvicorn_call(folder)
