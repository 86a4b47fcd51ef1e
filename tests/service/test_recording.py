"""A forecast that a request marks as issued is what the monitor scores."""

import pytest

from forecastle.monitoring import ForecastLog
from tests.samples import KNOWN, fit, shop
from tests.service.clients import assert_refused, client_of, command, post, rows

DATA = shop(4, 120)
FUTURE = DATA.slice_by_timestep(-7)[KNOWN]


@pytest.fixture
def predictor(tmp_path):
    settings = {"known_covariates_names": KNOWN, "path": tmp_path}
    return fit(DATA.slice_by_timestep(None, -7), {"LinearWindow": {}}, settings=settings)


@pytest.mark.parametrize(("issued", "tried", "exit_code"), [(0, 2, 0), (2, 0, 3)])
def test_the_issued_forecast_is_scored_and_a_scenario_is_not(predictor, issued, tried, exit_code):
    client = client_of(predictor.path)
    for price_error, record in [(issued, True), (tried, False)]:
        future = rows(FUTURE.assign(price=FUTURE["price"] + price_error))
        assert post(client, known_covariates=future, record=record).status_code == 200
    predictor.update(DATA)
    assert command("monitor", predictor.path).exit_code == exit_code


def test_items_that_are_issued_apart_are_each_recorded_once(predictor, tmp_path):
    client = client_of(predictor.path, "--log", tmp_path / "own.sqlite", "--label", "web")
    for item in ("s0", "s1", "s0"):
        body = {"known_covariates": rows(FUTURE), "item_ids": [item], "with_origin": True}
        answer = post(client, **body, record=True).json()
    assert answer["forecast"][0]["origin"] == "2023-04-24T00:00:00"
    assert answer["warnings"] == []
    forecast_log = ForecastLog(tmp_path / "own.sqlite")
    assert forecast_log.forecasts()["version"].tolist() == [answer["version"]] * 14
    assert forecast_log.scores(DATA, "MAE").set_index("label").loc["web", "values"] == 14


def test_a_forecast_that_cannot_be_recorded_is_not_sent(predictor, tmp_path):
    body = {"known_covariates": rows(FUTURE), "record": True}
    assert_refused(post(client_of(predictor.path), **body, total=3), 422, "each step")
    (tmp_path / "broken.sqlite").write_text("This is not a database." * 50)
    client = client_of(predictor.path, "--log", tmp_path / "broken.sqlite")
    assert_refused(post(client, **body), 422, "broken.sqlite")
