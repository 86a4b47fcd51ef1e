"""The service follows its folder, and no request fails meanwhile."""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.samples import fit, seasonal
from tests.service.clients import assert_answer, client_of, command, post
from tests.storage.test_object_stores import bucket, endpoint  # noqa: F401

DATA = seasonal(3)


def fitted_in(place):
    return fit(DATA.slice_by_timestep(None, -3), {"Naive": {}}, settings={"path": place})


def wait_for(client, **health):
    for _ in range(3000):
        if health.items() <= client.get("/health").json().items():
            return
        time.sleep(0.01)
    pytest.fail(f"The health check never said {health}.")


def test_the_next_request_after_a_save_gets_the_new_predictor(tmp_path):
    predictor, client = fitted_in(tmp_path), client_of(tmp_path)
    before = post(client).json()
    predictor.update(DATA)
    assert_answer(post(client), predictor.predict())
    assert post(client).json()["version"] != before["version"]
    command("rollback", tmp_path)
    assert post(client).json() == before
    other = fit(seasonal(2, freq="h"), {"Average": {}}, 3, {"path": tmp_path})
    assert_answer(post(client), other.predict())


@pytest.mark.parametrize("in_store", [False, True], ids=["folder", "object store"])
def test_no_request_fails_or_mixes_versions_across_updates_and_a_rollback(
    tmp_path, request, in_store
):
    place = f"{request.getfixturevalue('bucket')}/predictor" if in_store else tmp_path
    predictor, finished = fitted_in(place), threading.Event()
    expected = {predictor.fit_result.stamp: predictor.predict()}

    def keep_asking(client):
        responses = []
        while not finished.wait(0.05):
            responses.append(post(client))
        return [*responses, post(client)]

    with client_of(place, "--poll-seconds", 0.1) as client, ThreadPoolExecutor(2) as pool:
        clients = [pool.submit(keep_asking, client) for _ in range(2)]
        try:
            for end in (-1, None):
                version = predictor.update(DATA.slice_by_timestep(None, end)).fit_result.stamp
                expected[version] = predictor.predict()
                wait_for(client, version=version)
            command("rollback", place)
            wait_for(client, version=(version := list(expected)[-2]))
        finally:
            finished.set()
        for responses in (each.result() for each in clients):
            for response in responses:
                assert_answer(response, expected[response.json()["version"]])
            assert responses[-1].json()["version"] == version


def test_a_save_that_cannot_be_loaded_leaves_the_earlier_one_until_it_is_whole(tmp_path):
    served, source = tmp_path / "served", tmp_path / "source"
    predictor = fitted_in(source)
    earlier = predictor.predict()
    shutil.copytree(source, served)
    with client_of(served, "--poll-seconds", 0.02) as client:
        predictor.update(DATA)
        shutil.copy(source / "manifest.json", served)  # as a copy that brings the manifest first
        assert_answer(post(client), earlier)
        assert client.get("/health").json()["status"] == "stale"
        shutil.copytree(source / "data", served / "data", dirs_exist_ok=True)
        wait_for(client, status="ok")
        assert_answer(post(client), predictor.predict())
        shutil.rmtree(served)
        assert_answer(post(client), predictor.predict())
        assert client.get("/health").json()["status"] == "stale"
