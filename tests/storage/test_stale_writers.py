"""A predictor that was read earlier does not erase what another writer has saved since."""

import uuid

import pytest

from forecastle import StorageError, TimeSeriesPredictor
from tests.samples import fit, seasonal

load, DATA = TimeSeriesPredictor.load, seasonal(2)
EARLIER = DATA.slice_by_timestep(None, -3)
WRITES = {
    "save": lambda predictor, place: predictor.save(),
    "save by name": lambda predictor, place: predictor.save(f"{place}/"),
    "save the best": lambda predictor, place: predictor.save(only_best=True),
    "refit_full": lambda predictor, place: predictor.refit_full(),
}


@pytest.fixture(params=["folder", "store"])
def place(request, tmp_path):
    return str(tmp_path) if request.param == "folder" else f"memory://{uuid.uuid4().hex}/saved"


def is_updated(place):
    return load(place).make_future_data_frame()["timestamp"].min() > DATA.index[-1][1]


@pytest.mark.parametrize("holder", ["loaded", "fitted"])
@pytest.mark.parametrize("write", WRITES)
def test_a_stale_write_is_refused(place, write, holder):
    stale = fit(EARLIER, settings={"path": place})
    stale = load(place) if holder == "loaded" else stale
    load(place).update(DATA)
    names = stale.model_names()
    with pytest.raises(StorageError, match="Another writer"):
        WRITES[write](stale, place)
    assert is_updated(place)
    assert stale.model_names() == names


def test_a_predictor_without_a_path_remembers_where_it_saved(place):
    (stale := fit(EARLIER)).save(place)
    load(place).update(DATA)
    with pytest.raises(StorageError, match="Another writer"):
        stale.save(place)


def test_one_writer_may_go_on_and_a_new_fit_replaces(place):
    stale = fit(EARLIER, settings={"path": place})
    (writer := load(place)).update(DATA).refit_full()
    writer.save()
    assert is_updated(place)
    stale.fit(EARLIER, hyperparameters={"Naive": {}}).save()
    assert not is_updated(place)
